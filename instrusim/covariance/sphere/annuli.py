"""What a compressed survey on the sphere needs: its multipoles, the data that see them, and the precision of the sums.

The multipoles are cut into annuli as wide as the uv-beam's FWHM. They end half of that beyond the last band, since
modes any further out are told from the band's own without being measured. Longer baselines are not used.
"""

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from instrusim.base.physics import MIXED, SPECTRA
from instrusim.base.types import Floats, Indices
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.modes.probes import Worth, rough_noise_trace
from instrusim.covariance.sphere.weights import stokes_seen
from instrusim.numerics.geometry import length
from instrusim.observing.curved import highest_multipole
from instrusim.response.real_space import beam_reach

# κ of orthonormal.py: the variance that a mode may lose, in units of its noise, or of a typical mode's signal in a band
# that is below the noise. Errors grow by about half of this. A third as much takes some 8% more combinations.
_LOSS = 6e-3
# A mode that is far above the noise may lose more, by the root of its signal-to-noise variance up to this factor.
_MOST_RELIEF = 5.0
# The amplitude, over their peak, at which beams and kernels are cut. The least is where the kernels themselves end. The
# most still serves a band that is seen only by their wings.
_LEAST_TOLERANCE, _MOST_TOLERANCE = 1e-5, 3e-3
# Up to this signal-to-noise variance of a mode, single precision moves C by under a hundredth of the noise.
_SINGLE_PRECISION_LIMIT = 2e4
# A guard band, or a fitted emission, is first seen where the data's weight reaches this share of its peak there.
_FIRST_SEEN = 0.01


@frozen(eq=False)
class TrialAnnulus:
    """Trial skies have the multipoles from `first` up to `stop`.

    `seen_by` is the range of baseline lengths, in wavelengths, that sees those skies. The response of the combinations
    that they give is kept from ℓ = `lowest` to `lmax`, and `reaching` is the range of baselines that it depends on.
    """

    first: int
    stop: int
    lowest: int
    lmax: int
    seen_by: tuple[float, float]
    reaching: tuple[float, float]


@frozen(eq=False)
class TrialSkies:
    """For the `columns` of the data that see the same `modes`: "T", "EB" or "TEB".

    Attributes
    ----------
    paired
        Whether they are Q and U with the same weights. Then Q + iU responds to E + iB alone, and is combined as one
        complex number, at half the cost.
    power
        C_ℓ in µK², (emissions, modes, ℓ from 0). It is the fiducial power, raised in a band that is below the noise
        until its typical mode has a signal-to-noise of 1. Power that is held is raised as the nearest band is.
    worth
        That signal-to-noise variance, (modes, ℓ from 0).
    loss
        κ, which is larger than usual only where the signal-to-noise is beyond what the kernels' precision can follow.
    radius
        The sine of the angle from a pointing out to which the sky matters.
    """

    columns: list[int]
    modes: str
    paired: bool
    power: Floats
    worth: Floats
    loss: float
    radius: float
    annuli: list[TrialAnnulus]

    @property
    def relief(self) -> Floats:
        """The trial skies have `power` over this, (modes, ℓ from 0). So a mode loses this many times κ."""
        return np.sqrt(self.worth).clip(1, _MOST_RELIEF)

    @property
    def precision(self) -> type:
        return np.float32 if self.worth.max() < _SINGLE_PRECISION_LIMIT else np.float64


def segment_of(ell: Indices, model: PowerModel) -> Indices:
    """The model's segment of each multipole. The nudge puts one at which a band begins into that band."""
    return np.searchsorted(model.edges, (ell + 1e-6) / (2 * np.pi)) - 1


def trial_skies(part: IndependentPart, model: PowerModel, bands: int) -> list[TrialSkies]:
    """For temperature and for polarization. The first `bands` of the model's parameters are those to be reported."""
    trace, kernels = rough_noise_trace(part, model), part.response.kernels
    ell = np.arange(highest_multipole(kernels) + 1)
    segment = segment_of(ell, model).clip(0, len(model.edges) - 2)
    to_c_ell = (ell > 1) * 2 * np.pi / np.maximum(ell * (ell + 1.0), 1)
    last = 2 * np.pi * _last_needed(model, trace, bands)

    found = []
    for names in (MIXED, ("T",), ("Q", "U")):
        if columns := [place for place, name in enumerate(part.stokes) if name in names]:
            modes = stokes_seen(names).replace("QU", "EB")
            spectra = [SPECTRA.index(2 * mode) for mode in modes]
            worths = [Worth(part, model, [spectrum], trace, typical=True) for spectrum in spectra]
            power = np.abs(model.fiducial[:, spectra])
            power[0] = [np.maximum(each.power, _floor_of_held_power(each, worths)) for each in worths]
            worth = (power[0] * [each.per_power for each in worths])[:, segment]
            highest = max(float(worth[:, ell < last].max(initial=0)), 1)
            # What is cut off at this amplitude has a tenth of the variance that may be lost.
            tolerance = float(np.clip(np.sqrt(_LOSS / highest / 10), _LEAST_TOLERANCE, _MOST_TOLERANCE))
            loss, radius = max(10 * highest * tolerance**2, _LOSS), min(beam_reach(kernels, tolerance), 1.0)
            annuli = list(_annuli(part, last, tolerance, radius))
            paired = len(columns) == 2 and np.array_equal(*part.weight[:, columns].T)
            # Q comes first, whatever the order of the data.
            columns.sort(key=lambda column: part.stokes[column])
            c_ell = power[..., segment] * to_c_ell
            found.append(TrialSkies(columns, modes, paired, c_ell, worth, loss, radius, annuli))
    return found


def _floor_of_held_power(own: Worth, every: list[Worth]) -> Floats:
    """Power that is held must leak into the bands rightly even if its fiducial value is zero. So it is raised too."""
    level = np.max([each.raised_to for each in every], axis=0)
    if not len(in_bands := np.flatnonzero(level)):
        return level
    return np.interp(np.arange(len(level)), in_bands, level[in_bands]) * (own.raised_to == 0)


def _last_needed(model: PowerModel, trace: Floats, bands: int) -> float:
    """The |w| at which the last band ends, or beyond it where the data first see each of the other parameters."""
    ends, weight = [], trace.sum(axis=0) * model.edges[1:] ** 2
    for parameter, profile in enumerate(model.profiles):
        within = weight * profile.any(axis=0)
        if within.any():
            seen = np.flatnonzero(within > (0 if parameter < bands else _FIRST_SEEN * within.max()))
            ends.append(model.edges[1 + seen[-1 if parameter < bands else 0]])
    return float(max(ends, default=0))


def _annuli(part: IndependentPart, last: float, tolerance: float, radius: float) -> Iterator[TrialAnnulus]:
    kernels = part.response.kernels
    frequency = float(kernels.terms.frequency.max())
    width = 2 * np.pi * kernels.dish.uv_fwhm(frequency)
    reach = float(kernels.radius.max())
    if len(kernels.dishes) == 1 and kernels.dish.is_round:
        distance = np.linspace(0, kernels.dish.uv_radius(frequency), 400)
        profile = np.abs(kernels.dish.uv_beam(distance, frequency))
        reach -= distance[-1] - distance[profile > tolerance * profile.max()][-1]
    # Away from the pointing a baseline is foreshortened, and sees lower multipoles.
    foreshortening = max(np.sqrt(1 - radius**2), 1e-3)
    baselines, lmax = length(kernels.centre), highest_multipole(kernels)

    start, end = max(2 * np.pi * (baselines.min() - reach) * foreshortening, 2), min(last + width / 2, lmax + 1)
    edges = np.unique(np.linspace(start, max(end, start), int(max(end - start, 0) / width) + 2).astype(int))
    for first, stop in zip(edges.tolist(), edges[1:].tolist(), strict=False):
        # A combination has next to no response to the modes that earlier annuli have taken.
        lowest = max(int(first - width), 2)
        # The uv-beam and the foreshortening each take a baseline that far only at their edge, and not both at once.
        longest = stop / (2 * np.pi) + float(np.hypot(stop / (2 * np.pi) * (1 / foreshortening - 1), reach))
        seen_by, reaching = ((each / (2 * np.pi) - reach, longest) for each in (first, lowest))
        if len(seeing := baselines[(baselines >= seen_by[0]) & (baselines < longest)]):
            highest = min(int(2 * np.pi * (seeing.max() + reach)) + 2, lmax)
            yield TrialAnnulus(first, min(stop, highest + 1), lowest, highest, seen_by, reaching)
