"""From bands to the parameters θ of a model of the power, D = D_fixed + Σ_p θ_p · profile_p.

Within a band whose fiducial power D₀ has the mean m, weighted by the data's sensitivity:

    a flat band               D = θ
    a shaped or guard band    D = θ · D₀/m
    the same for TE, TB, EB   D = θ + D₀ − m

A cross-spectrum changes sign, so a multiple of it would say little: it keeps its shape and gets an offset. Outside all
bands the power is fixed at D₀. A fitted emission is θ times its own power.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from attrs import frozen

from instrusim.analysis.bands import Bands, measurable
from instrusim.analysis.nuisance import Emission
from instrusim.base.errors import InputError
from instrusim.base.physics import SPECTRA, is_cross, spectra_axis
from instrusim.base.types import Floats, Mask
from instrusim.covariance.model import PowerModel
from instrusim.running.memory import require_memory
from instrusim.sky.spectrum import Spectrum

# Shares of the data's whole sensitivity to a spectrum: below these a band is refused, and a guard band left out.
_UNSEEN = 1e-6
_WORTH_A_GUARD = 1e-3
# In wavelengths. A band's edge that is this near to a multipole's edge is the same edge.
_SAME_EDGE = 1e-9
# Rough sizes of an analysis's tables, in bytes: for each multipole, and for each multipole, parameter and emission.
_BYTES_PER_MULTIPOLE, _BYTES_PER_PROFILE_ENTRY = 2e4, 200.0


@frozen
class Band:
    """`spectrum` indexes SPECTRA, and the limits are in wavelengths. A guard band is fitted but not reported."""

    spectrum: int
    low: float
    high: float
    guard: bool = False


class Segments:
    """The multipoles `ell` from 2 up, each cut again where a band's edge falls within it.

    Multipole ℓ stands for 2π|u| from ℓ − ½ to ℓ + ½. `reach`, `cuts`, `edges` and `middle` are in wavelengths.
    `multipole` is each segment's index into `ell`.
    """

    def __init__(self, reach: float, cuts: Sequence[float] = ()) -> None:
        last = int(2 * np.pi * reach) + 2
        way_out = "Use shorter baselines or lower frequencies."
        require_memory(_BYTES_PER_MULTIPOLE * last, f"an analysis out to ℓ = {last:,}", way_out)
        self.ell = np.arange(2, last + 1)
        whole = np.arange(1.5, last + 1) / (2 * np.pi)
        further = [cut for cut in cuts if whole[0] < cut < whole[-1] and np.abs(whole - cut).min() > _SAME_EDGE]
        self.edges = np.union1d(whole, further)
        self.middle = (self.edges[:-1] + self.edges[1:]) / 2
        self.multipole = np.searchsorted(whole, self.middle) - 1

    def within(self, band: Band) -> Mask:
        return (self.middle >= band.low) & (self.middle < band.high)

    def summed(self, values: Floats) -> Floats:
        """Per segment to per multipole, along the last axis."""
        return np.add.reduceat(values, np.searchsorted(self.multipole, np.arange(len(self.ell))), axis=-1)

    def spread(self, density: Floats) -> Floats:
        """The reverse, for a quantity that is even within a multipole."""
        return density[..., self.multipole] * np.diff(self.edges) * 2 * np.pi


def list_bands(bands: Bands, stokes: tuple[str, ...], u: Floats, sensitivity: Floats) -> list[Band]:
    """The bands of resolved `bands`, then any guard bands. `sensitivity` is (spectra, multipoles), at `u`."""

    upper_edges = u + 0.25 / np.pi  # half a multipole above the middles

    def share(band: Band, weight: Floats | float = 1.0) -> float:
        """Of the sensitivity to its spectrum."""
        cumulative = np.cumsum(sensitivity[band.spectrum] * weight)
        at_low, at_high = np.interp([band.low, band.high], upper_edges, cumulative, left=0)
        return float((at_high - at_low) / cumulative[-1])

    listed = []
    for name in bands.spectra or ():
        division, key = bands.division(name)
        edges = division.listed
        assert edges is not None, "the bands are resolved"
        for low, high in pairwise(edges):
            band = Band(SPECTRA.index(name), low, high)
            # Sensitivity to D_ℓ falls as 1/u², so the longest baselines' bands are judged by that to C_ℓ.
            if not max(share(band), share(band, u**2)) >= _UNSEEN:
                raise _unseen(band, u[sensitivity[band.spectrum] > 0], key)
            listed.append(band)
    guards = _guards(listed, stokes) if bands.outside == "fit" else ()
    return listed + [guard for guard in guards if share(guard) > _WORTH_A_GUARD]


def _unseen(band: Band, seen: Floats, key: str) -> InputError:
    low, high = band.low, band.high
    return InputError(
        f"has a band at ℓ = {2 * np.pi * low:.0f}–{2 * np.pi * high:.0f} (u = {low:.4g}–{high:.4g}) that the array "
        f"cannot see. Its baselines reach ℓ = {2 * np.pi * seen[0]:.0f}–{2 * np.pi * seen[-1]:.0f} "
        f"(u = {seen[0]:.0f}–{seen[-1]:.0f}), perhaps with gaps. Remove the band, or join it to a neighbour.",
        key,
    )


def _guards(bands: list[Band], stokes: tuple[str, ...]) -> Iterator[Band]:
    """A band below and one above those of each spectrum, or one for the whole of a spectrum that has none.

    TB and EB get guard bands only if one of them is asked for.
    """
    axis = spectra_axis(SPECTRA[band.spectrum] for band in bands)
    for spectrum in (axis.index(name) for name in measurable(stokes) if name in axis):
        own = [band for band in bands if band.spectrum == spectrum]
        for low, high in [(0.0, own[0].low), (own[-1].high, np.inf)] if own else [(0.0, np.inf)]:
            yield Band(spectrum, low, high, guard=True)


def fitted_names(emissions: Sequence[Emission]) -> list[str]:
    """The names of the fitted emissions, numbered where several are the same."""
    names = [emission.name for emission in emissions if emission.fitted]
    return [
        f"{name} {names[: index + 1].count(name)}" if names.count(name) > 1 else name
        for index, name in enumerate(names)
    ]


def _power_of(emission: Emission, ell: Floats) -> Floats:
    power = np.asarray(emission.power(ell))
    if power.shape not in ((4, len(ell)), (6, len(ell))):
        raise InputError(
            f"The power of {emission.name} has the shape {power.shape} at {len(ell)} multipoles. "
            "Give a row for each of TT, EE, BB and TE, and if need be for TB and EB."
        )
    return power


def build_model(
    bands: Sequence[Band],
    shaped: bool,
    segments: Segments,
    spectrum: Spectrum,
    weight: Floats,
    emissions: Sequence[Emission],
) -> PowerModel:
    """`weight`, (spectra, segments), is the sensitivity within the bands. `shaped` bands follow the spectrum."""
    ell = segments.ell.astype(float)
    fitted = [index + 1 for index, emission in enumerate(emissions) if emission.fitted]
    size = len(bands) + len(fitted)
    needed = _BYTES_PER_PROFILE_ENTRY * size * len(ell) * (1 + len(emissions))
    require_memory(needed, f"{size:,} bands out to ℓ = {ell[-1]:,.0f}", "Use fewer.")
    powers = [spectrum(ell), *(_power_of(emission, ell) for emission in emissions)]
    rows = max(len(spectra_axis(SPECTRA[band.spectrum] for band in bands)), *map(len, powers))
    fiducial = np.stack([np.pad(power, [(0, rows - len(power)), (0, 0)]) for power in powers])[..., segments.multipole]
    fixed_power = fiducial.copy()
    profiles = np.zeros((size, *fiducial.shape[1:]))
    start = np.ones(size)
    for index, band in enumerate(bands):
        in_band = band.spectrum, segments.within(band)
        cmb = fiducial[0][in_band]
        # The floor keeps the mean defined where the band has no weight at all.
        start[index] = mean = np.average(cmb, weights=weight[in_band] + 1e-12 * weight.max())
        profiles[index][in_band] = 1
        fixed_power[0][in_band] = 0
        if shaped or band.guard:
            if is_cross(SPECTRA[band.spectrum]):
                fixed_power[0][in_band] = cmb - mean
            elif mean > 0:
                profiles[index][in_band] = cmb / mean
    profiles[len(bands) :] = fiducial[fitted]
    fixed_power[fitted] = 0

    # The spectrum drops to zero beyond its table.
    ends = np.array([np.ceil(spectrum.ell[0]) - 0.5, np.floor(spectrum.ell[-1]) + 0.5]) / (2 * np.pi)
    return PowerModel(
        edges=segments.edges,
        breaks=np.unique([*ends, *(limit for band in bands for limit in (band.low, band.high))]),
        seds=(None, *(emission.law for emission in emissions)),
        fiducial=fiducial,
        fixed_power=fixed_power,
        profiles=profiles,
        emission=np.array([0] * len(bands) + fitted),
        start=start,
    )
