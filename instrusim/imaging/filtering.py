"""One field's data weighted by C⁻¹, and taken back to the sky. Maps and the source finder are made from this."""

from collections.abc import Callable, Iterator

import numpy as np
from attrs import evolve
from scipy import fft

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import InputError
from instrusim.base.physics import intensity_per_microkelvin
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.interface import Covariance
from instrusim.covariance.model import IndependentPart
from instrusim.numerics.geometry import length
from instrusim.observing.flat import FlatSky
from instrusim.response.sampling import ModeSampler
from instrusim.response.visibilities import Visibilities
from instrusim.sky.modes import SkyModes

_PIXELS_PER_FRINGE = 3
_BORDER_IN_BEAMS = 1.2


class Filter:
    """C⁻¹ at the fiducial power, for a whole survey."""

    def __init__(self, analysis: Analysis, covariances: list[Covariance], visibilities: Visibilities) -> None:
        self.analysis, self.visibilities, self.data = analysis, visibilities, analysis.data(visibilities)
        self._covariances, self._inverses = covariances, dict[int, Callable[[Complexes], Complexes]]()
        self._samplers: dict[tuple[int, float | None], tuple[FlatSky, ModeSampler]] = {}

    def inverse(self, part: int, data: Complexes) -> Complexes:
        if part not in self._inverses:
            self._inverses[part] = self._covariances[part].inverse()
        return self._inverses[part](data)

    def back_project(self, part: IndependentPart, values: Complexes, spectral_index: float | None) -> SkyModes:
        """Rᵀ values for T, Q and U. With a spectral index, R takes Jy/sr at the mean frequency, and not µK."""
        if (key := (id(part.response), spectral_index)) not in self._samplers:
            middle = part.response.kernels.terms.frequency.mean()
            law = (
                None
                if spectral_index is None
                else lambda f: (f / middle) ** spectral_index / intensity_per_microkelvin(f)
            )
            flat = FlatSky(part.response)
            self._samplers[key] = flat, ModeSampler(evolve(part.response, kernels=part.kernels_for(law)), flat.patch)
        flat, sampler = self._samplers[key]
        modes = np.zeros((3, *flat.patch.shape), complex)
        modes[part.stokes_indices] = sampler.adjoint(values)
        return SkyModes(flat.patch, (modes + modes[:, ::-1, ::-1].conj()) / (2 * np.prod(flat.patch.period)))


class FieldFilter:
    """Arrays of visibilities are (rows, stokes) on the field's own response. Images lie on `east` and `north`."""

    def __init__(self, survey: Filter, field: int) -> None:
        found = [(n, g) for n, g in enumerate(survey.visibilities.groups) if field in g.fields]
        if not found:
            raise InputError(f"there is no field {field}. The fields are numbered from 0.")
        ((number, self.group),) = found
        place, self._survey = self.group.fields.index(field), survey
        self.frame = self.group.frames[place]
        self._pieces = [
            (part, source, source.share_of(place))
            for part, source in enumerate(survey.analysis.sources)
            if source.group == number and place in source.fields
        ]
        response, kernels = self.group.response, self.group.response.kernels
        self.pixel = 1 / (_PIXELS_PER_FRINGE * kernels.reach[1])
        border = kernels.spread / 2 + _BORDER_IN_BEAMS * kernels.beam_scale
        low, high = (
            (response.pointings.min(axis=0) - border) / self.pixel,
            (response.pointings.max(axis=0) + border) / self.pixel,
        )
        self.east, self.north = (
            self.pixel * np.arange(np.floor(a), np.ceil(b) + 1) for a, b in zip(low, high, strict=True)
        )

    def filtered(self) -> Complexes:
        """C⁻¹d."""
        return self._gathered(self._survey.inverse)

    def weighted(self) -> Complexes:
        """N⁻¹d, less what is projected out."""
        parts = self._survey.analysis.parts
        return self._gathered(lambda part, data: parts[part].whiten(data) * np.sqrt(parts[part].weight))

    def inverse(self, patterns: Complexes) -> Complexes:
        """C⁻¹ on (count, rows, stokes) that are in this field alone."""
        result = np.zeros(patterns.shape, complex)
        for part, source, share in self._pieces:
            result[:, source.rows] += share @ share * self._survey.inverse(part, patterns[:, source.rows])
        return result

    def back_project(self, values: Complexes, spectral_index: float | None = None) -> Iterator[tuple[SkyModes, float]]:
        """The modes of each locally flat strip, with its shear."""
        strips = {source.shear: (part, source) for part, source, _ in self._pieces}
        for shear, (part, source) in strips.items():
            yield (
                self._survey.back_project(self._survey.analysis.parts[part], values[source.rows], spectral_index),
                shear,
            )

    def source_image(self, values: Complexes, spectral_index: float = 0.0) -> Floats:
        """tᵀ values, with t the pattern of a 1 Jy source at each pixel, (3, north, east)."""
        return np.sum(
            [modes.image(self.east, self.north, shear) for modes, shear in self.back_project(values, spectral_index)],
            axis=0,
        )

    def coverage(self) -> Floats:
        """tᵀN⁻¹t for each Stokes product and pixel, with the beam of the mean frequency and no smearing."""
        response, kernels = self.group.response, self.group.response.kernels
        term, row = kernels.terms_of(response.kernel)
        place = (
            response.pointings[response.pointing[row]] + kernels.terms.offset[term] - [self.east[0], self.north[0]]
        ) / self.pixel
        shape, weight = (
            (len(self.north), len(self.east)),
            np.abs(kernels.weight[term])[:, None] * self.group.weight[row],
        )
        aimed = np.zeros((len(self.group.stokes), shape[0] * shape[1]))
        for corner in np.floor(place) + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]:
            pixel = np.ravel_multi_index(corner.astype(int).T[::-1], shape, mode="clip")
            for target, each in zip(aimed, weight.T, strict=True):
                target += np.bincount(pixel, each * (1 - np.abs(place - corner)).prod(axis=1), len(target))
        half = int(3 * kernels.beam_scale / self.pixel)
        angle = self.pixel * length(np.moveaxis(np.mgrid[-half : half + 1, -half : half + 1], 0, -1))
        beam = kernels.dish.beam(angle, float(kernels.terms.frequency.mean()))
        # scipy.signal would do this, but takes longer to import than all the maps take to make.
        padded = [fft.next_fast_len(size + 2 * half, real=True) for size in shape]
        spread = fft.irfft2(fft.rfft2(aimed.reshape(-1, *shape), padded) * fft.rfft2(beam**2, padded), padded)
        return spread[:, half : half + shape[0], half : half + shape[1]]

    def _gathered(self, weigh: Callable[[int, Complexes], Complexes]) -> Complexes:
        result = np.zeros(self.group.weight.shape, complex)
        for part, source, share in self._pieces:
            result[source.rows] += weigh(part, np.tensordot(share, self._survey.data[part], 1)[None])[0]
        return result
