"""Gaussian skies and noise, observed through the data's own response and filtered as the data are."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from instrusim.base.types import Complexes, Floats
from instrusim.imaging.filtering import FieldFilter, Filter
from instrusim.running.random_streams import complex_normal


class AlikeFields:
    """Fields with one response and one covariance, or one flat strip of them.

    If a nuisance is shared by the `fields`, the filter `mixes` them, and so needs a whole set of them. Otherwise it
    takes any number. Images lie on `east` and `north`.
    """

    def __init__(self, survey: Filter, parts: list[int]) -> None:
        self._survey, self._parts = survey, parts
        self._origin = origin = survey.analysis.sources[parts[0]]
        self.group, self.space = survey.visibilities.groups[origin.group], survey.space(parts[0])
        self.fields = [self.group.fields[place] for place in origin.fields]
        self.mixes = origin.mixture is not None or bool(survey.analysis.parts[parts[0]].coupled)
        self.name = f"part {parts[0]}"
        example = FieldFilter(survey, self.fields[0])
        self.east, self.north, self.pixel = example.east, example.north, example.pixel

    def data(self) -> Complexes:
        """The real ones, (fields, rows, stokes)."""
        assert self.group.data is not None
        return self.group.data[self._origin.fields][:, self._origin.rows]

    def mock(self, random: np.random.Generator) -> tuple[list[Complexes], Complexes]:
        """One field: the modes of each emission, and the data that they and the noise give, (rows, stokes)."""
        seds, weight = self._survey.analysis.model.seds, self.group.weight[self._origin.rows]
        skies = [self.space.draw(emission, random) for emission in range(len(seds))]
        data = complex_normal(random, weight.shape) / np.sqrt(np.where(weight > 0, weight, 1))
        for sky, sed in zip(skies, seds, strict=True):
            data += self.space.observe(sky, sed)
        return skies, data

    def filtered(self, data: Complexes) -> Complexes:
        """C⁻¹ on (fields, rows, stokes)."""
        if self._origin.mixture is None:
            return self._survey.inverse(self._parts[0], data)
        result = np.zeros(data.shape, complex)
        for part in self._parts:
            mixture = self._survey.analysis.sources[part].mixture
            assert mixture is not None
            result += np.tensordot(mixture.T, self._survey.inverse(part, np.tensordot(mixture, data, 1)), 1)
        return result

    def image(self, modes: Complexes) -> Floats:
        """T, E and B, (3, north, east)."""
        return self.space.image(modes, self.east, self.north)


def alike_fields(survey: Filter, fields: Iterable[int]) -> list[AlikeFields]:
    """The sets that hold any of these fields."""
    wanted, parts_of = set(fields), defaultdict(list)
    for part, origin in enumerate(survey.analysis.sources):
        numbers = survey.visibilities.groups[origin.group].fields
        if not wanted.isdisjoint(numbers[place] for place in origin.fields):
            parts_of[origin.group, origin.shear, *origin.fields].append(part)
    return [AlikeFields(survey, parts) for parts in parts_of.values()]
