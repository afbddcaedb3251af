"""Observing a flat, periodic sky."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from instrusim.base.errors import warn
from instrusim.base.types import Complexes, Floats, Mask
from instrusim.response.response import Response
from instrusim.response.sampling import ModeSampler, bilinear
from instrusim.running.memory import require_memory
from instrusim.sky.modes import GaussianSky, Patch, SkyModes
from instrusim.sky.spectrum import Spectrum

# The patch repeats. Its margin holds the beam's sidelobes (in λ/D), and the CMB's own correlations (in radians).
_MARGIN_IN_BEAMS = 12.0
_LEAST_MARGIN = np.radians(5.0)
_BYTES_PER_MODE = 300
_KERNEL_VALUES_KEPT = 5e7
_VALIDATED_WIDTH, _VALIDATED_DECLINATION = np.radians(10.5), np.radians(60.5)
FOR_A_CURVED_SKY = (
    'The sky was simulated flat too. A curved one needs sky.geometry = "curved", or a HEALPix map in place of an image.'
)


def is_too_wide(response: Response) -> bool:
    """Whether a field is beyond where the flat approximation has been measured against the sphere."""
    near_pole = response.extent.any() and abs(response.latitude or 0.0) > _VALIDATED_DECLINATION
    return bool(_width(response) > _VALIDATED_WIDTH or near_pole)


def _width(response: Response) -> float:
    kernels = response.kernels
    return float(response.extent.max() + kernels.dish.fwhm(float(kernels.terms.frequency.min())))


def warn_if_wide(response: Response, on_curved_sky: Callable[[], str] = str) -> None:
    """Warn of a field that is too wide to be taken as flat. `on_curved_sky` gives the advice for such a field."""
    if is_too_wide(response):
        width, declination = _width(response), response.latitude or 0.0
        scan = f" and drifts at declination {np.degrees(declination):.0f}°" if declination else ""
        way_out = FOR_A_CURVED_SKY if response.latitude is None else on_curved_sky()
        warn(
            f"A field is {np.degrees(width):.1f}° wide with its beam{scan}. Estimation is locally flat, and its bias "
            f"has been measured only up to 10° wide and 60° in declination. {way_out}"
        )


class FlatSky:
    """The patch that a response needs. It follows from the response as planned, so that no effect changes a draw."""

    def __init__(self, response: Response, interpolated: bool = False, period: Floats | None = None) -> None:
        self._planned, self._interpolated = response, interpolated
        if period is None:
            period = response.extent + max(_MARGIN_IN_BEAMS * response.kernels.beam_scale, _LEAST_MARGIN)
        # One more step of the grid holds the outermost nodes of bilinear sampling.
        self.patch = Patch.reaching(period, response.kernels.reach[1] + np.hypot(*1 / period))
        self.middle = (response.pointings.min(axis=0) + response.pointings.max(axis=0)) / 2
        modes = float(self.patch.shape[0]) * self.patch.shape[1]
        require_memory(_BYTES_PER_MODE * modes, f"a sky of {modes:,.0f} modes", "Use a smaller field.")
        self._recurring: set[int] = set()
        self._gaussian: tuple[Spectrum, GaussianSky] | None = None
        self._others: dict[int, tuple[Response, ModeSampler]] = {}

    def draw(self, spectrum: Spectrum, random: np.random.Generator) -> SkyModes:
        if not (self._gaussian and self._gaussian[0] is spectrum):
            self._gaussian = spectrum, GaussianSky(spectrum, self.patch)
        return self._gaussian[1].draw(random)

    def holds(self, offsets: Floats) -> Mask:
        """Whether each place is on the patch. One that is not would come in from its other side."""
        return (np.abs(offsets - self.middle) < np.array(self.patch.period) / 2).all(axis=-1)

    def observe(self, response: Response, modes: SkyModes) -> Complexes:
        """(rows, 3) in Jy."""
        if response is self._planned:
            return self._sampler(modes, np.arange(3))
        if id(response) not in self._others:
            # The nodes of top-hat channels come again in every field, and are kept. A distorted response does not.
            self._others = {key: each for key, each in self._others.items() if key in self._recurring}
            self._others[id(response)] = response, self._sampler_of(response)
        return self._others[id(response)][1](modes, np.arange(3))

    def expect_again(self, responses: Sequence[Response]) -> "FlatSky":
        """Keep the samplers of these responses, if they are small enough."""
        modes_in_kernel = np.prod(2 * self._planned.kernels.radius.max() * np.array(self.patch.period))
        if len(responses) * len(self._planned.kernels) * modes_in_kernel < _KERNEL_VALUES_KEPT:
            self._recurring = {id(each) for each in responses}
        return self

    @cached_property
    def _sampler(self) -> ModeSampler:
        return self._sampler_of(self._planned)

    def _sampler_of(self, response: Response) -> ModeSampler:
        return ModeSampler(bilinear(response, self.patch) if self._interpolated else response, self.patch)
