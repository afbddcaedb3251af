"""Cutting a survey into parts whose fields are independent and share one covariance."""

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
    """A part's data are these rows and fields of a group, combined by the orthonormal rows of any `mixture`."""

    group: int
    rows: Indices | slice
    shear: float
    fields: list[int]
    mixture: Floats | None = None

    def data(self, visibilities: Visibilities) -> Complexes:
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
    parts = []
    for number, group in enumerate(design.groups):
        strips = list(flat_strips(group.response))
        for templates, places, mixture in _sets_of_fields(group, list(_templates(group, nuisances))):
            if all(each.values is not None for each in templates):
                fields = len(places if mixture is None else mixture)
                for rows, shear, response in strips:
                    values = np.concatenate([each.values[:, rows] for each in templates]) if templates else None  # type: ignore[index]
                    parts.append(
                        (
                            IndependentPart(response, group.stokes, group.weight[rows], fields, values),
                            PartOrigin(number, rows, shear, places, mixture),
                        )
                    )
    if not (parts := [each for each in parts if each[0].degrees_of_freedom > 0]):
        raise InputError(
            "remove all of the data. What is the same across fields can be told apart only with two or more fields "
            "that have the same pointings, baselines, flags and weights, and what is constant within one only with "
            "several pointings.",
            "nuisances",
        )
    kept = {source.group for _, source in parts}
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
    kinds = defaultdict(list)
    for place, field in enumerate(group.fields):
        kinds[tuple(each for each in templates if each.fields is None or field in each.fields)].append(place)
    for present, places in kinds.items():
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
