"""Number counts of point sources."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import number, quantity
from instrusim.declarations.ranges import FLUXES
from instrusim.declarations.units import shown
from instrusim.running.memory import require_memory

_SQUARE_DEGREE = np.radians(1) ** 2


@frozen(kw_only=True)
class Counts(HasKeys):
    """Number counts: sources at random places, with dN/dS ∝ S^slope."""

    per_square_degree: float = number(positive=True, doc="How many there are within flux_range.")
    flux_range: Quantity = quantity(
        u.Jy, positive=True, within=FLUXES, shape=(2,), doc="The flux densities of the faintest and the brightest."
    )
    slope: float = number(minimum=-5, maximum=5, default=-2.0, doc="Of dN/dS. A static Euclidean universe has −2.5.")

    def __attrs_post_init__(self) -> None:
        if self.flux_range[0] >= self.flux_range[1]:
            raise InputError(f"is {shown(self.flux_range)}. Put the fainter flux first.", "flux_range")

    @property
    def shot_noise(self) -> float:
        """The sources' angular power, ∫ S² dN, in Jy²/sr."""
        return self.per_square_degree / _SQUARE_DEGREE * self._moment(2) / self._moment(0)

    def draw(self, bounds: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw a Poisson number of sources.

        Parameters
        ----------
        bounds
            The south-west and the north-east corner of the patch, in radians, (2, 2).
        random
            The source of random numbers.

        Returns
        -------
        offsets
            Floats: East and north in radians, (n, 2).
        fluxes
            Floats: In Jy, (n,).
        """
        mean = self.per_square_degree / _SQUARE_DEGREE * float(np.prod(bounds[1] - bounds[0]))
        require_memory(300 * mean, f"{mean:,.0f} sources in a field", "Raise the faint end of flux_range.")
        count, (low, high), power = random.poisson(mean), self.flux_range.to_value(u.Jy), self.slope + 1
        offsets, rank = random.uniform(bounds[0], bounds[1], (count, 2)), random.random(count)
        # The inverse of the cumulative counts, which go as S^power, or as ln S if that is 0.
        if not power:
            return offsets, low * (high / low) ** rank
        return offsets, (low**power + rank * (high**power - low**power)) ** (1 / power)

    def _moment(self, order: int) -> float:
        (low, high), power = self.flux_range.to_value(u.Jy), self.slope + 1 + order
        return float((high**power - low**power) / power if power else np.log(high / low))
