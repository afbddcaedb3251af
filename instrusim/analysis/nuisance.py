"""The base class of nuisances: what is in the data but should not be in the band powers."""

from collections.abc import Callable, Iterable
from typing import ClassVar

from attrs import frozen

from instrusim.base.types import Complexes, Floats
from instrusim.declarations.plugins import Plugin
from instrusim.response.visibilities import FieldGroup, Visibilities


@frozen(kw_only=True, eq=False)
class Templates:
    """Patterns of visibilities whose real amplitudes are unknown, and so get infinite variance.

    Parameters
    ----------
    values
        Complex, (count, rows, stokes), with the rows and Stokes products of the group. Their scale does not matter, and
        they need not be independent. For an unknown complex amplitude, give the pattern and i times it. None stands for
        every possible pattern.
    fields
        The numbers of the fields that have them. Default: all those of the group.
    shared
        Whether all those fields have the same amplitudes. Otherwise each has its own.
    """

    values: Complexes | None
    fields: tuple[int, ...] | None = None
    shared: bool = False


@frozen(kw_only=True, eq=False)
class Emission:
    """Gaussian, isotropic power other than the CMB's, which is added to the covariance.

    Parameters
    ----------
    name
        What a fitted factor is called in `BandPowers.amplitudes`.
    power
        Takes multipoles, (multipoles,). Returns D_ℓ of TT, EE, BB and TE in µK², (4, multipoles), where `law` is 1.
        TB and EB may follow, as (6, multipoles).
    law
        The spectral energy distribution. Takes frequencies in Hz, and returns the relative brightness in CMB
        temperature units, in the same shape.
    fitted
        Whether the power is multiplied by a free factor, which starts at 1.
    """

    name: str
    power: Callable[[Floats], Floats]
    law: Callable[[Floats], Floats]
    fitted: bool = False


class Nuisance(Plugin):
    """What is in the data, but should not be in the band powers.

    A subclass defines `templates`, `emissions` or both. Every estimator and forecast then allows for them.

    One whose templates depend on `group.response.samples` sets `needs_samples`. Files are then read with each pair of
    antennas and each hour angle apart, which takes memory in proportion to the file.
    """

    __slots__ = ()
    entry_point_group = "instrusim.nuisances"
    needs_samples: ClassVar[bool] = False

    def templates(self, group: FieldGroup) -> Iterable[Templates]:
        """What to project out of fields that were observed alike.

        Parameters
        ----------
        group
            The fields, with their response and weights. Their data are not to be used: that would bias the estimate.

        Returns
        -------
        Any number of `Templates`. The default is none.
        """
        return ()

    def emissions(self) -> Iterable[Emission]:
        """What to add to the covariance.

        Returns
        -------
        Any number of `Emission`s, which are independent of each other and of the CMB. The default is none.
        """
        return ()

    def __aligned_fields__(self, groups: list[FieldGroup], *, halves: bool = False) -> list[FieldGroup]:
        """Give a common response to stored fields that must be compared. Each of their rows is still one sample.

        With `halves`, a row of the result must still be one pair of antennas in the earlier or the later half of time.
        """
        return groups

    def __check_design__(self, visibilities: Visibilities) -> None:
        """Warn of data that this cannot clean."""
