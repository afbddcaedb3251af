"""From bands to the parameters of a model of the power."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from attrs import frozen

from instrusim.analysis.bands import Bands, measurable
from instrusim.analysis.nuisance import Emission
from instrusim.base.errors import InputError
from instrusim.base.physics import SPECTRA
from instrusim.base.types import Floats, Mask
from instrusim.covariance.model import PowerModel
from instrusim.running.memory import require_memory
from instrusim.sky.spectrum import Spectrum

# Shares of the data's whole sensitivity to a spectrum: below these a band is refused, and a guard band left out.
_UNSEEN = 1e-6
_WORTH_A_GUARD = 1e-3
_TE = SPECTRA.index("TE")


@frozen
class Band:
    """Limits are in wavelengths. A guard band is fitted but not reported."""

    spectrum: int
    low: float
    high: float
    guard: bool = False


class Segments:
    """The multipoles from 2 up, each cut again where a band's edge falls within it."""

    def __init__(self, reach: float, cuts: Sequence[float] = ()) -> None:
        last = int(2 * np.pi * reach) + 2
        require_memory(2e4 * last, f"an analysis out to ℓ = {last:,}", "Use shorter baselines or lower frequencies.")
        self.ell = np.arange(2, last + 1)
        whole = np.arange(1.5, last + 1) / (2 * np.pi)
        self.edges = np.union1d(
            whole, [cut for cut in cuts if whole[0] < cut < whole[-1] and np.abs(whole - cut).min() > 1e-9]
        )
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

    def share(band: Band) -> float:
        total = np.cumsum(sensitivity[band.spectrum])
        return float(np.diff(np.interp([band.low, band.high], u + 0.25 / np.pi, total, left=0))[0] / total[-1])

    listed = []
    for name in bands.spectra or ():
        division, key = bands.division(name)
        for low, high in pairwise(division.listed):  # type: ignore[arg-type]
            listed.append(Band(SPECTRA.index(name), low, high))
            if not share(listed[-1]) >= _UNSEEN:
                seen = u[sensitivity[SPECTRA.index(name)] > 0]
                raise InputError(
                    f"has a band at ℓ = {2 * np.pi * low:.0f}–{2 * np.pi * high:.0f} (u = {low:.4g}–{high:.4g}) "
                    "that the "
                    f"array cannot see. Its baselines reach ℓ = {2 * np.pi * seen[0]:.0f}–{2 * np.pi * seen[-1]:.0f} "
                    f"(u = {seen[0]:.0f}–{seen[-1]:.0f}), perhaps with gaps. Remove the band, "
                    "or join it to a neighbour.",
                    key,
                )
    guards = _guards(listed, stokes) if bands.outside == "fit" else ()
    return listed + [guard for guard in guards if share(guard) > _WORTH_A_GUARD]


def _guards(bands: list[Band], stokes: tuple[str, ...]) -> Iterator[Band]:
    for spectrum in map(SPECTRA.index, measurable(stokes)):
        own = [band for band in bands if band.spectrum == spectrum]
        for low, high in [(0.0, own[0].low), (own[-1].high, np.inf)] if own else [(0.0, np.inf)]:
            yield Band(spectrum, low, high, guard=True)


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
    require_memory(
        200.0 * size * len(ell) * (1 + len(emissions)), f"{size:,} bands out to ℓ = {ell[-1]:,.0f}", "Use fewer."
    )
    fiducial = np.stack([spectrum(ell), *(emission.power(ell) for emission in emissions)])[..., segments.multipole]
    held, profiles, start = fiducial.copy(), np.zeros((size, *fiducial.shape[1:])), np.ones(size)
    for index, band in enumerate(bands):
        place = band.spectrum, segments.within(band)
        start[index] = mean = np.average(fiducial[0][place], weights=weight[place] + 1e-12 * weight.max())
        follows = shaped or band.guard
        # TE changes sign, so a multiple of it would say little: it keeps its shape and gets an offset.
        profiles[index][place] = fiducial[0][place] / mean if follows and band.spectrum != _TE and mean > 0 else 1
        held[0][place] = fiducial[0][place] - mean if follows and band.spectrum == _TE else 0
    profiles[len(bands) :], held[fitted] = fiducial[fitted], 0

    ends = (np.array([np.ceil(spectrum.ell[0]) - 0.5, np.floor(spectrum.ell[-1]) + 0.5])) / (2 * np.pi)
    return PowerModel(
        edges=segments.edges,
        breaks=np.unique([*ends, *(limit for band in bands for limit in (band.low, band.high))]),
        seds=(None, *(emission.law for emission in emissions)),
        fiducial=fiducial,
        fixed_power=held,
        profiles=profiles,
        emission=np.array([0] * len(bands) + fitted),
        start=start,
    )
