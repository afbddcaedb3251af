"""Cutting a survey into parts whose fields are independent and share one covariance.

A group of fields that were observed alike is cut in two ways. Its fields are sorted by the nuisance templates that they
have, and a wide field on the curved sky is cut into locally flat strips.

A template whose amplitude is shared by all the fields would correlate them. So the fields are first rotated, by a
Helmert matrix, into their mean and their contrasts. These are as independent as the fields were, with the same
covariance, and only the mean holds what is shared.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from attrs import frozen

from instrusim.analysis.nuisance import Nuisance, Templates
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


def cut_into_parts(design: Visibilities, nuisances: Sequence[Nuisance]) -> list[tuple[IndependentPart, PartOrigin]]:
    """Every part that has any data left once the nuisances are taken out, and where its data are."""
    parts = []
    for number, group in enumerate(design.groups):
        strips = list(flat_strips(group.response))
        for templates, places, mixture in _sets_of_fields(group, list(_templates(group, nuisances))):
            patterns = [each.values for each in templates if each.values is not None]
            if len(patterns) < len(templates):
                continue  # every possible pattern is projected out of these fields
            fields = len(places if mixture is None else mixture)
            for rows, shear, response in strips:
                in_strip = np.concatenate([each[:, rows] for each in patterns]) if patterns else None
                part = IndependentPart(response, group.stokes, group.weight[rows], fields, in_strip)
                if part.degrees_of_freedom > 0:
                    parts.append((part, PartOrigin(number, rows, shear, places, mixture)))
    if not parts:
        raise InputError(
            "remove all of the data. What is the same across fields can be told apart only with two or more fields "
            "that have the same pointings, baselines, flags and weights, and what is constant within one only with "
            "several pointings.",
            "nuisances",
        )
    kept = {origin.group for _, origin in parts}
    if lost := [field for number, group in enumerate(design.groups) if number not in kept for field in group.fields]:
        warn(
            f"The nuisances remove all the data of {len(lost):,} of the {design.fields:,} fields, first of field "
            f"{min(lost)}. What is the same across fields is found only among those with the same pointings, "
            "baselines, flags and weights."
        )
    return parts


def _sets_of_fields(
    group: FieldGroup, templates: list[Templates]
) -> Iterator[tuple[list[Templates], list[int], Floats | None]]:
    """The sets of fields that have the same templates: those templates, the fields' places, and any mixture."""
    from scipy.linalg import helmert

    if any(each.shared for each in templates):
        # What all fields share is in their mean alone, and their contrasts are free of it. Mixing the fields
        # spreads each one's own templates over all of them.
        places = list(range(len(group.fields)))
        mean, contrasts = np.split(helmert(len(places), full=True), [1])
        yield templates, places, mean
        if len(contrasts):
            yield [each for each in templates if not each.shared], places, contrasts
        return
    places_with = defaultdict(list)
    for place, field in enumerate(group.fields):
        present = tuple(each for each in templates if each.fields is None or field in each.fields)
        places_with[present].append(place)
    for present, places in places_with.items():
        yield list(present), places, None


def _templates(group: FieldGroup, nuisances: Sequence[Nuisance]) -> Iterator[Templates]:
    for index, nuisance in enumerate(nuisances):
        with located(table=f"nuisances.{index}"):
            for each in nuisance.templates(group):
                if each.values is not None and (
                    each.values.shape[1:] != group.weight.shape or not np.isfinite(each.values).all()
                ):
                    raise InputError(f"must give finite templates, each of the shape {group.weight.shape}.")
                if each.values is None or len(each.values):
                    yield each
