"""Spectra of sources that are no power laws: polynomials, as WSClean writes them, and tables of fluxes.

Either is followed where the file can be trusted. Beyond that it goes on as a power law.
"""

from abc import ABC, abstractmethod

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats, Mask

# No radio source has a steeper spectrum. A fit that gives one has fitted noise, and would blow up if extrapolated.
_STEEPEST_SLOPE = 4
# A plain spectral index may be as steep as the key spectral_index.
STEEPEST_INDEX = 10
# A file does not say over which band its polynomials were fitted. No receiver is wider than this factor to each side.
POLYNOMIAL_REACH = 2
# A table's first and last fluxes stand for channels, which reach this factor further.
_TABLE_REACH = 1.1


class Curves(ABC):
    """The spectra of n sources. `reference` is each one's frequency in Hz, and `index` the slope of its power law."""

    @property
    @abstractmethod
    def size(self) -> Floats:
        """A typical |flux| of each source in Jy, (n,)."""

    @abstractmethod
    def flux(self, hertz: float, reference: Floats, index: Floats) -> Floats:
        """Stokes I in Jy, (n,)."""

    @abstractmethod
    def extrapolated(self, hertz: float, reference: Floats) -> Mask:
        """The sources for which a power law stands in for the file's spectrum, (n,)."""

    @property
    def has_polarization(self) -> bool:
        """Whether the file gives the polarization at each frequency. Otherwise it is a fixed fraction."""
        return False

    def polarization(self, hertz: float) -> Complexes:
        """(Q + iU)/I, (n,), if the curves have it."""
        return np.zeros(len(self.size), complex)


@frozen(eq=False)
class Polynomials(Curves):
    """S = S₀ + Σ c_k (ν/ν₀ − 1)^(k+1), or where `is_logarithmic`, lg S = lg S₀ + Σ c_k lg(ν/ν₀)^(k+1).

    `at_reference` is S₀ in Jy, (n,), and `terms` are the c_k, (n, k).
    """

    at_reference: Floats
    terms: Floats
    is_logarithmic: Mask

    @property
    def size(self) -> Floats:
        linear_terms = np.abs(self.terms).max(axis=1) * ~self.is_logarithmic
        return np.maximum(np.abs(self.at_reference), linear_terms)

    @property
    def is_curved(self) -> Mask:
        """The sources that are not plain power laws of a believable slope."""
        first = self.terms[:, 0]
        unusual_first = np.where(self.is_logarithmic, np.abs(first) > STEEPEST_INDEX, first != 0)
        return unusual_first | self.terms[:, 1:].any(axis=1)

    @property
    def slopes(self) -> Floats:
        """d ln S/d ln ν at ν₀, or 0 where that is steeper than any source."""
        divisor = np.where(self.is_logarithmic, 1, self.at_reference)
        steepest = np.where(self.is_curved, _STEEPEST_SLOPE, STEEPEST_INDEX)
        is_believable = (np.abs(self.terms[:, 0]) <= steepest * np.abs(divisor)) & (divisor != 0)
        return np.divide(self.terms[:, 0], divisor, out=np.zeros(len(divisor)), where=is_believable)

    def flux(self, hertz: float, reference: Floats, index: Floats) -> Floats:
        ratio = hertz / reference
        variable = np.where(self.is_logarithmic, np.log10(ratio), ratio - 1)
        series = variable * np.polynomial.polynomial.polyval(variable, self.terms.T, tensor=False)
        # The clip only keeps the branch that is not taken from overflowing.
        logarithmic = self.at_reference * 10 ** series.clip(-100, 100)
        followed = np.where(self.is_logarithmic, logarithmic, self.at_reference + series)
        return np.where(self.extrapolated(hertz, reference), self.at_reference * ratio**index, followed)

    def extrapolated(self, hertz: float, reference: Floats) -> Mask:
        return self.is_curved & (np.abs(np.log(hertz / reference)) > np.log(POLYNOMIAL_REACH))


@frozen(eq=False)
class FluxTable(Curves):
    """`fluxes` in Jy, (n, m), at m > 1 rising `frequencies` in Hz, and perhaps `fractions` (Q + iU)/I of that shape.

    Between two frequencies a flux is a power law, or a straight line if it changes sign. Fractions are straight lines.
    """

    frequencies: Floats
    fluxes: Floats
    fractions: Complexes | None

    @classmethod
    def with_gaps_filled(cls, frequencies: Floats, fluxes: Floats, polarized: Complexes) -> "FluxTable":
        """From `fluxes` that are NaN where they were not measured, and Q + iU. Each source needs one flux."""
        is_known = np.isfinite(fluxes)
        fractions = np.divide(polarized, fluxes, out=np.zeros_like(polarized), where=is_known & (fluxes != 0))
        fluxes = fluxes.copy()
        for source in np.flatnonzero(~is_known.all(axis=1)):
            known = np.isfinite(fluxes[source])
            for values in (fluxes[source], fractions[source]):
                values[:] = np.interp(frequencies, frequencies[known], values[known])
        return cls(frequencies, fluxes, fractions if fractions.any() else None)

    @property
    def size(self) -> Floats:
        return np.abs(self.fluxes).max(axis=1)

    @property
    def slopes(self) -> Floats:
        """The least-squares slope of ln S against ln ν, or 0 where that is undefined or steeper than any source."""
        is_positive = (self.fluxes > 0).all(axis=1, keepdims=True)
        logarithms = np.log(np.where(is_positive, self.fluxes, 1))
        centred = np.log(self.frequencies) - np.log(self.frequencies).mean()
        slopes = logarithms @ centred / (centred @ centred)
        return np.where(np.abs(slopes) <= _STEEPEST_SLOPE, slopes, 0)

    def flux(self, hertz: float, reference: Floats, index: Floats) -> Floats:
        below, nearest = self._interval(hertz)
        low, high = self.frequencies[below : below + 2]
        first, second = self.fluxes[:, below : below + 2].T
        same_sign = first * second > 0
        growth = np.divide(second, first, out=np.ones(len(first)), where=same_sign)
        power_law = first * growth ** (np.log(nearest / low) / np.log(high / low))
        line = first + (second - first) * (nearest - low) / (high - low)
        return np.where(same_sign, power_law, line) * (hertz / nearest) ** index

    def extrapolated(self, hertz: float, reference: Floats) -> Mask:
        is_covered = self.frequencies[0] / _TABLE_REACH <= hertz <= self.frequencies[-1] * _TABLE_REACH
        return np.full(len(self.fluxes), not is_covered)

    @property
    def has_polarization(self) -> bool:
        return self.fractions is not None

    def polarization(self, hertz: float) -> Complexes:
        if self.fractions is None:
            return super().polarization(hertz)
        below, nearest = self._interval(hertz)
        low, high = self.frequencies[below : below + 2]
        first, second = self.fractions[:, below : below + 2].T
        return first + (second - first) * (nearest - low) / (high - low)

    def _interval(self, hertz: float) -> tuple[int, float]:
        """The index of the lower of two neighbouring frequencies, and the frequency between them nearest to this."""
        nearest = float(np.clip(hertz, self.frequencies[0], self.frequencies[-1]))
        return min(int(np.searchsorted(self.frequencies, nearest, "right")), len(self.frequencies) - 1) - 1, nearest
