"""The modes of T, E and B that some data see: Fourier modes on a flat sky, and a_ℓm on the sphere.

Modes are arrays (3, ...) in µK. An emission's power S is a 3 × 3 matrix at each mode, so the Wiener filter and the
drawing of mock skies are the same in both geometries.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve

from instrusim.base.physics import SPECTRA
from instrusim.base.types import Complexes, Floats, Mask
from instrusim.covariance.model import SED, IndependentPart, PowerModel
from instrusim.covariance.sphere.response import SphereResponse
from instrusim.numerics.geometry import length
from instrusim.numerics.sphere import on_parallels, on_sphere
from instrusim.observing.curved import SphereGrid, highest_multipole
from instrusim.observing.flat import FlatSky
from instrusim.response.sampling import ModeSampler
from instrusim.running.random_streams import complex_normal
from instrusim.sky.harmonics import Harmonics, multipoles
from instrusim.sky.modes import SkyModes


class ModeSpace(ABC):
    """The sky of one part of the data. Emissions are numbered as in the `model`, where the CMB is 0."""

    # |w| = ℓ/2π of each mode, and its C_ℓ for D_ℓ = 1.
    _radius: Floats
    _unit_power: Floats

    def __init__(self, part: IndependentPart, model: PowerModel) -> None:
        self._part, self._model = part, model
        self._responses: dict[SED, Any] = {}
        self.reach = part.response.kernels.reach

    def wiener(self, filtered: Complexes, emission: int) -> Complexes:
        """S Rᵀ C⁻¹d, from C⁻¹d."""
        modes = self.back_project(filtered, self._model.seds[emission])
        return self._mixed(self._power[emission], modes) * self._unit_power

    def draw(self, emission: int, random: np.random.Generator) -> Complexes:
        """A Gaussian sky with the power S."""
        return self._mixed(self._root_power[emission], self._white(random)) * np.sqrt(self._unit_power)

    def within_reach(self, modes: Complexes) -> Complexes:
        """Less the multipoles that no baseline sees, or that are not used."""
        low, high = self.reach
        return modes * ((self._radius > low) & (self._radius < high))

    @abstractmethod
    def observe(self, modes: Complexes, sed: SED) -> Complexes:
        """R, which gives (rows, stokes) in Jy."""

    @abstractmethod
    def back_project(self, values: Complexes, sed: SED) -> Complexes:
        """Rᵀ on (rows, stokes)."""

    @abstractmethod
    def image(self, modes: Complexes, east: Floats, north: Floats, *, stokes: bool = False) -> Floats:
        """T, E and B on a grid of offsets, (3, north, east); or with `stokes`, T, Q and U about the field's north."""

    @abstractmethod
    def holds(self, east: Floats, north: Floats) -> Mask:
        """The pixels that are on this sky, (north, east). Images are zero at the others."""

    @abstractmethod
    def _white(self, random: np.random.Generator) -> Complexes:
        """Independent real skies with C_ℓ = 1."""

    @cached_property
    def _power(self) -> Floats:
        """D_ℓ as matrices, (emissions, segments, 3, 3). A last segment of zeros stands for all other multipoles."""
        emissions, _, segments = self._model.fiducial.shape
        matrices = np.zeros((emissions, segments + 1, 3, 3))
        for name, power in zip(SPECTRA, self._model.fiducial.swapaxes(0, 1), strict=False):
            first, second = map("TEB".index, name)
            matrices[:, :-1, first, second] = matrices[:, :-1, second, first] = power
        return matrices

    @cached_property
    def _root_power(self) -> Floats:
        variances, axes = np.linalg.eigh(self._power)
        return axes * np.sqrt(np.maximum(variances, 0))[..., None, :] @ axes.swapaxes(-1, -2)

    @cached_property
    def _segment(self) -> Any:
        # The nudge puts a whole multipole at which a band begins into that band.
        return np.searchsorted(self._model.edges, self._radius + 1e-7) - 1

    def _mixed(self, matrices: Floats, modes: Complexes) -> Complexes:
        """Each mode's T, E and B times its segment's matrix."""
        result = np.zeros_like(modes)
        for first, second in np.argwhere(matrices.any(axis=0)):
            result[first] += matrices[:, first, second][self._segment] * modes[second]
        return result


class FlatSpace(ModeSpace):
    """The Fourier modes of a periodic patch. Its rows lie `shear` · north further east than the field's."""

    def __init__(self, part: IndependentPart, model: PowerModel, shear: float) -> None:
        super().__init__(part, model)
        self._flat, self._shear = FlatSky(part.response), shear
        self._patch = self._flat.patch
        self._radius = length(self._patch.wavevectors)
        self._unit_power = 1 / (2 * np.pi * np.maximum(self._radius, 1e-9) ** 2)

    def observe(self, modes: Complexes, sed: SED) -> Complexes:
        sky, samplers = SkyModes(self._patch, modes).teb(), self._samplers(sed)
        if self._part.response.kernels.is_mixed:
            return np.sum([sampler(sky, np.array([stokes])) for stokes, sampler in enumerate(samplers)], axis=0)
        return samplers[0](sky, np.array(self._part.stokes_indices))

    def back_project(self, values: Complexes, sed: SED) -> Complexes:
        modes = np.zeros((3, *self._patch.shape), complex)
        modes[self._part.stokes_indices] = np.concatenate([each.adjoint(values) for each in self._samplers(sed)])
        return SkyModes(self._patch, _of_real_sky(modes) / np.prod(self._patch.period)).teb().coefficients

    def image(self, modes: Complexes, east: Floats, north: Floats, *, stokes: bool = False) -> Floats:
        sky = SkyModes(self._patch, modes)
        # A strip's patch is narrower than its field, in which it would otherwise appear again.
        held = self.holds(east, north)
        lines, columns = np.flatnonzero(held.any(axis=1)), np.flatnonzero(held.any(axis=0))
        own = (sky.teb() if stokes else sky).image(east[columns], north[lines], self._shear)
        image = np.zeros((3, *held.shape))
        image[:, lines[:, None], columns] = own * held[np.ix_(lines, columns)]
        return image

    def holds(self, east: Floats, north: Floats) -> Mask:
        x, y = np.meshgrid(east, north)
        return self._flat.holds(np.stack([x + self._shear * y, y], axis=-1))

    def _white(self, random: np.random.Generator) -> Complexes:
        return _of_real_sky(complex_normal(random, (3, *self._patch.shape))) / np.sqrt(np.prod(self._patch.period))

    def _samplers(self, sed: SED) -> list[ModeSampler]:
        """One, or for mixed products one for each of T, Q and U."""
        if sed not in self._responses:
            kernels = self._part.kernels_for(sed)
            seen_through = [kernels.of_stokes(stokes) for stokes in range(3)] if kernels.is_mixed else [kernels]
            self._responses[sed] = [
                ModeSampler(evolve(self._part.response, kernels=each), self._patch) for each in seen_through
            ]
        return self._responses[sed]


def _of_real_sky(modes: Complexes) -> Complexes:
    """The sky is real, so its mode at −w is the conjugate of that at w."""
    return (modes + modes[:, ::-1, ::-1].conj()) / 2


class SphereSpace(ModeSpace):
    """The a_ℓm in the field's frame, in healpy's order and with its signs. None above `highest` is recovered."""

    def __init__(self, part: IndependentPart, model: PowerModel, highest: int | None = None) -> None:
        super().__init__(part, model)
        self._highest = (highest or highest_multipole(part.response.kernels)) + 0.5
        self.reach = self.reach[0], min(self.reach[1], self._highest / (2 * np.pi))
        self.lmax, self._latitude = highest_multipole(part.response.kernels), part.response.latitude or 0.0
        ell = multipoles(self.lmax)
        self._radius, self._unit_power = ell / (2 * np.pi), 2 * np.pi / np.maximum(ell * (ell + 1.0), 1)

    def wiener(self, filtered: Complexes, emission: int) -> Complexes:
        return super().wiener(filtered, emission) * (self._radius < self._highest / (2 * np.pi))

    def harmonics(self, modes: Complexes) -> Harmonics:
        """A recovered sky."""
        return Harmonics(modes, self.lmax).up_to(int(self._highest))

    def observe(self, modes: Complexes, sed: SED) -> Complexes:
        response = self._response(sed)
        values = response.observe(modes[None, ["TEB".index(mode) for mode in response.modes]])
        return values.astype(float).reshape(len(self._part.response), -1).view(complex)

    def back_project(self, values: Complexes, sed: SED) -> Complexes:
        response, modes = self._response(sed), np.zeros((3, len(self._radius)), complex)
        real = np.ascontiguousarray(values, complex).view(float).reshape(-1, 1)
        modes[["TEB".index(mode) for mode in response.modes]] = response.transpose(real)[0]
        return modes

    def image(self, modes: Complexes, east: Floats, north: Floats, *, stokes: bool = False) -> Floats:
        offsets, held = np.stack(np.meshgrid(east, north), axis=-1), self.holds(east, north)
        sky, images = Harmonics(modes, self.lmax), np.zeros((3, *held.shape))
        places = on_parallels(offsets[held], self._latitude)
        images[:, held] = sky.at(*places) if stokes else sky.scalars_at(*places)
        return images

    def holds(self, east: Floats, north: Floats) -> Mask:
        return on_sphere(np.stack(np.meshgrid(east, north), axis=-1), self._latitude)

    def _white(self, random: np.random.Generator) -> Complexes:
        alm = complex_normal(random, (3, len(self._radius))) / np.sqrt(2)
        alm[:, : self.lmax + 1] = np.sqrt(2) * alm[:, : self.lmax + 1].real  # those with m = 0 are real
        return alm

    def _response(self, sed: SED) -> SphereResponse:
        if sed not in self._responses:
            response = evolve(self._part.response, kernels=self._part.kernels_for(sed), latitude=self._latitude)
            self._responses[sed] = SphereResponse(response, self._part.stokes, SphereGrid(response))
        return self._responses[sed]


def mode_space(part: IndependentPart, model: PowerModel, shear: float, highest: int | None) -> ModeSpace:
    """The modes of a part in its own geometry. `shear` is as for `FlatSpace`, and `highest` as for `SphereSpace`."""
    return SphereSpace(part, model, highest) if part.on_sphere else FlatSpace(part, model, shear)
