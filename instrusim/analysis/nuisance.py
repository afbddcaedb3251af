"""The base class of nuisances: what is in the data but should not be in the band powers."""

from collections.abc import Callable, Iterable

from attrs import frozen

from instrusim.base.types import Complexes, Floats
from instrusim.declarations.plugins import Plugin
from instrusim.response.visibilities import FieldGroup, Visibilities


@frozen(kw_only=True, eq=False)
class Templates:
    """Patterns of visibilities, (count, rows, stokes), whose real amplitudes are unknown and get infinite variance.

    They are in all the group's fields, or in those that `fields` names. Each field has its own amplitudes, unless
    they are `shared` by all the fields. `values` of None stands for every possible pattern.
    """

    values: Complexes | None
    fields: tuple[int, ...] | None = None
    shared: bool = False


@frozen(kw_only=True, eq=False)
class Emission:
    """Gaussian power other than the CMB's.

    `power` gives D_ℓ of TT, EE, BB and TE in µK², (4, multipoles), where `law` is 1. `law` gives the brightness in
    CMB units against frequency in Hz. If `fitted`, the power is multiplied by a free factor that starts at 1.
    """

    name: str
    power: Callable[[Floats], Floats]
    law: Callable[[Floats], Floats]
    fitted: bool = False


class Nuisance(Plugin):
    """A subclass defines `templates`, `emissions` or both. Every estimator and forecast then allows for them."""

    __slots__ = ()
    entry_point_group = "instrusim.nuisances"

    def templates(self, group: FieldGroup) -> Iterable[Templates]:
        """What to project out of fields that were observed alike. The group's data are not to be used."""
        return ()

    def emissions(self) -> Iterable[Emission]:
        """What to add to the covariance."""
        return ()

    def _check(self, visibilities: Visibilities) -> None:
        """Warn of data that this cannot clean."""
