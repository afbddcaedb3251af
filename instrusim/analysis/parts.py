"""Cutting a survey into parts whose fields are independent and share one covariance.

A group of fields that were observed alike is cut in two ways. Its fields are sorted by the nuisance templates that they
have, and a wide field on the curved sky is cut into locally flat strips.

A template whose amplitude is shared by all the fields would correlate them. So the fields are first rotated, by a
Helmert matrix, into their mean and their contrasts. These are as independent as the fields were, with the same
covariance, and only the mean holds what is shared.

A template that only one of those fields has, such as a source, is then in several contrasts with one amplitude. It
becomes a coupled template of their part (see `covariance.coupled`).
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from attrs import evolve, frozen

from instrusim.analysis.nuisance import Templates
from instrusim.analysis.scopes import PartWithout, Scope
from instrusim.analysis.strips import flat_strips
from instrusim.base.errors import InputError, located, warn
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.coupled import coupling_bytes
from instrusim.covariance.model import CoupledTemplates, IndependentPart
from instrusim.response.visibilities import FieldGroup, Visibilities
from instrusim.running.memory import require_memory


@frozen(eq=False)
class PartOrigin:
    """A part's data are these rows and fields of a group, combined by the orthonormal rows of any `mixture`.

    `fields` are places in the group, and not the fields' own numbers. `shear` is that of the part's strip.
    """

    group: int
    rows: Indices | slice
    shear: float
    fields: list[int]
    mixture: Floats | None = None

    def data(self, visibilities: Visibilities) -> Complexes:
        """The part's data, (fields, rows, stokes) in Jy."""
        data = visibilities.groups[self.group].data
        if data is None:
            raise InputError("these visibilities are a design without data. Observe first, or ask for a forecast.")
        data = data[self.fields][:, self.rows]
        return data if self.mixture is None else np.tensordot(self.mixture, data, 1)

    def share_of(self, place: int) -> Floats:
        """How much of the group's field at `place` is in each of the part's."""
        own = np.equal(self.fields, place).astype(float)
        return own if self.mixture is None else self.mixture @ own


def cut_into_parts(
    design: Visibilities, scopes: Sequence[Scope], *, flat: bool, advice: Callable[[], str]
) -> list[tuple[IndependentPart, PartOrigin]]:
    """Every part that has any data left once the nuisances are taken out, and where its data are.

    Unless they are to be `flat`, fields on the curved sky stay whole. `advice` is as for `flat_strips`.
    """
    parts: list[tuple[IndependentPart, PartOrigin]] = []
    for number, group in enumerate(design.groups):
        strips = list(flat_strips(group.response, advice)) if flat else [(slice(None), 0.0, group.response)]
        acting = [scope for scope in scopes if number in scope.groups]
        absent = tuple(each.law for scope in scopes if scope not in acting for each in scope.emissions)
        for each in _sets_of_fields(group, list(_templates(group, acting))):
            fields = len(each.places if each.mixture is None else each.mixture)
            for rows, shear, response in strips:
                in_strip = np.concatenate([own[:, rows] for own in each.patterns]) if each.patterns else None
                coupled = tuple(evolve(own, patterns=own.patterns[:, rows]) for own in each.coupled)
                weight = group.weight[rows]
                part = PartWithout(
                    response, group.stokes, weight, fields, in_strip, absent, on_sphere=not flat, coupled=coupled
                )
                part = _with_checked_coupling(part)
                if part.fields * part.degrees_of_freedom > (part.coupling.rank if part.coupled else 0):
                    parts.append((part, PartOrigin(number, rows, shear, each.places, each.mixture)))
    if not parts:
        raise InputError(
            "remove all of the data. What is the same across fields can be told apart only with two or more fields "
            "that have the same pointings, baselines and track, and what is constant within one only with several "
            "pointings.",
            "nuisances",
        )
    return parts


def _with_checked_coupling(part: PartWithout) -> PartWithout:
    """Refuse coupled templates that would not fit, and drop them if the part's other templates already span them."""
    if not part.coupled:
        return part
    count = sum(len(each.patterns) for each in part.coupled)
    require_memory(
        coupling_bytes(part, 0),
        f"the {count:,} templates of {part.fields:,} fields that share a nuisance",
        "Give the sources a spectral_index or fewer stokes, leave the faint ones to unresolved-sources, or compare "
        "fewer fields at a time.",
    )
    return part if len(part.coupling.patterns) else evolve(part, coupled=())


def warn_of_lost_fields(design: Visibilities, origins: Sequence[PartOrigin]) -> None:
    """Warn of fields that are in none of the parts."""
    kept = {design.groups[origin.group].fields[place] for origin in origins for place in origin.fields}
    if lost := [field for group in design.groups for field in group.fields if field not in kept]:
        warn(
            f"The nuisances remove all the data of {len(lost):,} of the {design.fields:,} fields, first of field "
            f"{min(lost)}. What is the same across fields is found only among those with the same pointings, "
            "baselines and track, and with much the same weight."
        )


@frozen(eq=False)
class _SetOfFields:
    """The fields at these `places` of a group, or a `mixture` of them. `patterns` are projected out of each one."""

    places: list[int]
    mixture: Floats | None
    patterns: list[Complexes]
    coupled: Sequence[CoupledTemplates] = ()


def _sets_of_fields(group: FieldGroup, templates: list[Templates]) -> Iterator[_SetOfFields]:
    """Fields that share templates make one set, and so do the others that have the same templates."""
    of_place = {}
    places_with = defaultdict(list)
    for place, field in enumerate(group.fields):
        present = [each for each in templates if each.fields is None or field in each.fields]
        if any(each.values is None and not each.shared for each in present):
            continue  # every possible pattern is projected out of this field
        of_place[place] = present
        places_with[tuple(each for each in present if each.shared) or tuple(present)].append(place)
    for places in places_with.values():
        yield from _with_shared(places, [of_place[place] for place in places])


def _with_shared(places: list[int], of_fields: list[list[Templates]]) -> Iterator[_SetOfFields]:
    """The sets that these fields make. `of_fields` has the templates of each, among which are the same shared ones."""
    from scipy.linalg import helmert

    shared = [each for each in of_fields[0] if each.shared]
    in_all = [each for each in of_fields[0] if not each.shared and all(each in own for own in of_fields)]
    in_some = [_patterns([each for each in own if not each.shared and each not in in_all]) for own in of_fields]

    def coupled(factors: Floats) -> list[CoupledTemplates]:
        """Those that only some fields have. `factors` holds a column for each field."""
        return [
            CoupledTemplates(np.concatenate(own), each) for own, each in zip(in_some, factors.T, strict=True) if own
        ]

    mean, contrasts = np.split(helmert(len(places), full=True), [1])
    if not shared:
        yield _SetOfFields(places, None, _patterns(in_all))
    elif any(each.values is None for each in shared):
        # Nothing is left of the mean.
        if len(contrasts):
            yield _SetOfFields(places, contrasts, _patterns(in_all), coupled(contrasts))
    elif any(in_some):
        # A field's own templates would couple the mean to the contrasts, so nothing is gained by taking those.
        of_all = CoupledTemplates(np.concatenate(_patterns(shared)), mean[0])
        yield _SetOfFields(places, None, _patterns(in_all), [of_all, *coupled(np.eye(len(places)))])
    else:
        yield _SetOfFields(places, mean, _patterns(of_fields[0]))
        if len(contrasts):
            yield _SetOfFields(places, contrasts, _patterns(in_all))


def _patterns(templates: list[Templates]) -> list[Complexes]:
    return [each.values for each in templates if each.values is not None]


def _templates(group: FieldGroup, scopes: Sequence[Scope]) -> Iterator[Templates]:
    for scope in scopes:
        with located(table=f"nuisances.{scope.place}"):
            for each in scope.nuisance.templates(group):
                if each.values is not None and (
                    each.values.shape[1:] != group.weight.shape or not np.isfinite(each.values).all()
                ):
                    raise InputError(f"must give finite templates, each of the shape {group.weight.shape}.")
                if each.values is None or len(each.values):
                    yield each
