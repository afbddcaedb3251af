"""Cutting a survey into parts whose fields are independent and share one covariance."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, located
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.model import Part
from instrusim.estimators.nuisance import Nuisance, Templates
from instrusim.observing.visibilities import FieldGroup, Visibilities


@frozen(eq=False)
class Source:
    """A part's data are these fields of a group, combined by the orthonormal rows of `mixture` if there is one."""

    group: int
    fields: list[int]
    mixture: Floats | None = None

    def data(self, visibilities: Visibilities) -> Complexes:
        data = visibilities.groups[self.group].data
        if data is None:
            raise InputError("these visibilities are a design without data. Observe first, or ask for a forecast.")
        return data[self.fields] if self.mixture is None else np.tensordot(self.mixture, data[self.fields], 1)


def cut_into_parts(design: Visibilities, nuisances: Sequence[Nuisance]) -> Iterator[tuple[Part, Source]]:
    for number, group in enumerate(design.groups):
        templates = list(_templates(group, nuisances))
        kinds = defaultdict(list)
        for place, field in enumerate(group.fields):
            kinds[tuple(each for each in templates if each.fields is None or field in each.fields)].append(place)
        for present, places in kinds.items():
            own = [each for each in present if not each.shared]
            if len(own) == len(present) or len(places) == 1:
                yield _part(group, len(places), present), Source(number, places)
            else:
                from scipy.linalg import helmert

                # What all fields share is in their mean alone, and their contrasts are free of it.
                mean, contrasts = np.split(helmert(len(places), full=True), [1])
                yield _part(group, 1, present), Source(number, places, mean)
                yield _part(group, len(contrasts), own), Source(number, places, contrasts)


def _templates(group: FieldGroup, nuisances: Sequence[Nuisance]) -> Iterator[Templates]:
    for index, nuisance in enumerate(nuisances):
        with located(table=f"nuisances.{index}"):
            for each in nuisance.templates(group):
                if each.values.shape[1:] != group.weight.shape or not np.isfinite(each.values).all():
                    raise InputError(f"must give finite templates, each of the shape {group.weight.shape}.")
                if len(each.values):
                    yield each


def _part(group: FieldGroup, fields: int, templates: Sequence[Templates]) -> Part:
    values = np.concatenate([each.values for each in templates]) if templates else None
    return Part(group.response, group.stokes, group.weight, fields, values)
