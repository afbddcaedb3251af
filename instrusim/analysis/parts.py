"""Cutting a survey into parts whose fields are independent and share one covariance.

A group of fields that were observed alike is cut in two ways. Its fields are sorted by the nuisance templates that they
have, and a wide field on the curved sky is cut into locally flat strips.

A template whose amplitude is shared by all the fields would correlate them. So the fields are first rotated, by a
Helmert matrix, into their mean and their contrasts. These are as independent as the fields were, with the same
covariance, and only the mean holds what is shared.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from attrs import frozen

from instrusim.analysis.nuisance import Templates
from instrusim.analysis.scopes import PartWithout, Scope
from instrusim.analysis.strips import flat_strips
from instrusim.base.errors import InputError, located, warn
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.model import IndependentPart
from instrusim.response.visibilities import FieldGroup, Visibilities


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
        for templates, places, mixture in _sets_of_fields(group, list(_templates(group, acting))):
            patterns = [each.values for each in templates if each.values is not None]
            if len(patterns) < len(templates):
                continue  # every possible pattern is projected out of these fields
            fields = len(places if mixture is None else mixture)
            for rows, shear, response in strips:
                in_strip = np.concatenate([each[:, rows] for each in patterns]) if patterns else None
                part = PartWithout(response, group.stokes, group.weight[rows], fields, in_strip, absent)
                if part.degrees_of_freedom > 0:
                    parts.append((part, PartOrigin(number, rows, shear, places, mixture)))
    if not parts:
        raise InputError(
            "remove all of the data. What is the same across fields can be told apart only with two or more fields "
            "that have the same pointings, baselines and track, and what is constant within one only with several "
            "pointings.",
            "nuisances",
        )
    return parts


def warn_of_lost_fields(design: Visibilities, origins: Sequence[PartOrigin]) -> None:
    """Warn of fields that are in none of the parts."""
    kept = {design.groups[origin.group].fields[place] for origin in origins for place in origin.fields}
    if lost := [field for group in design.groups for field in group.fields if field not in kept]:
        warn(
            f"The nuisances remove all the data of {len(lost):,} of the {design.fields:,} fields, first of field "
            f"{min(lost)}. What is the same across fields is found only among those with the same pointings, "
            "baselines and track, and with much the same weight."
        )


def _sets_of_fields(
    group: FieldGroup, templates: list[Templates]
) -> Iterator[tuple[list[Templates], list[int], Floats | None]]:
    """The sets of fields that have the same templates: those templates, the fields' places, and any mixture."""
    from scipy.linalg import helmert

    of_field = [[each for each in templates if each.fields is None or field in each.fields] for field in group.fields]
    places_with = defaultdict(list)
    for place, present in enumerate(of_field):
        shared = tuple(each for each in present if each.shared)
        places_with[shared or tuple(present)].append(place)
    for common, places in places_with.items():
        if not any(each.shared for each in common):
            yield list(common), places, None
            continue
        # What these fields share is in their mean alone, and their contrasts are free of it. Mixing the fields
        # spreads each one's own templates over all of them.
        present = list(dict.fromkeys(each for place in places for each in of_field[place]))
        mean, contrasts = np.split(helmert(len(places), full=True), [1])
        yield present, places, mean
        if len(contrasts):
            yield [each for each in present if not each.shared], places, contrasts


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
