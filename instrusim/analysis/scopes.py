"""Nuisances that act on some groups of fields only, as those of one survey among several do."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from attrs import evolve, frozen

from instrusim.analysis.nuisance import Emission, Nuisance
from instrusim.covariance.model import SED, IndependentPart
from instrusim.response.kernels import Kernels


@frozen(eq=False)
class Scope:
    """A nuisance, its place in its list, its emissions, and the numbers of the groups that it acts on."""

    nuisance: Nuisance
    place: int
    emissions: list[Emission]
    groups: list[int]


@frozen(eq=False)
class PartWithout(IndependentPart):
    """A part that holds none of the emissions whose SEDs are `absent`."""

    absent: tuple[SED, ...] = ()

    def kernels_for(self, sed: SED) -> Kernels:
        if any(sed is each for each in self.absent):
            return evolve(self.response.kernels, weight=np.zeros_like(self.response.kernels.weight))
        return super().kernels_for(sed)


def scopes_of(nuisances_of_groups: Sequence[Sequence[Nuisance]]) -> list[Scope]:
    """Equal nuisances in several groups are one, with one fitted amplitude."""
    scopes: list[Scope] = []
    for number, nuisances in enumerate(nuisances_of_groups):
        for place, nuisance in enumerate(nuisances):
            others = (scope for scope in scopes if number not in scope.groups)
            scope = next((scope for scope in others if scope.nuisance is nuisance or scope.nuisance == nuisance), None)
            if scope is None:
                # Parts know an emission by its law, so no two may have the same object for it.
                emissions = [evolve(each, law=partial(each.law)) for each in nuisance.emissions()]
                scopes.append(scope := Scope(nuisance, place, emissions, []))
            scope.groups.append(number)
    return scopes
