"""The two geometries of a survey, flat and on the sphere, and the choice between them."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from functools import cache, cached_property, partial
from typing import Any, Self

from attrs import evolve

from instrusim.analysis.band_model import BandModel
from instrusim.analysis.parts import PartOrigin, cut_into_parts, warn_of_lost_fields
from instrusim.analysis.scopes import Scope
from instrusim.analysis.strips import flatness_matters, has_wide_beam
from instrusim.base.errors import InputError, noting_warnings
from instrusim.covariance.choice import BackEnds
from instrusim.covariance.model import IndependentPart
from instrusim.covariance.plans import LIKELIHOOD, Needs
from instrusim.response.visibilities import Visibilities
from instrusim.running.memory import gigabytes, memory_limit

# In seconds. If the sphere is expected to take longer, it has to be asked for. The flat-sky approximation serves a wide
# beam so badly that its sphere is worth an hour.
_PATIENCE, _PATIENCE_WITH_WIDE_BEAM = 270.0, 4000.0

Cut = Callable[[], list[tuple[IndependentPart, PartOrigin]]]


class Geometry:
    """A survey's independent parts in one geometry, with their back ends. `work` keeps all else that is shared."""

    def __init__(self, name: str, cut: Cut, band_model: BandModel, warnings: list[str]) -> None:
        self.name = name
        self.band_model = band_model
        self.warnings = warnings
        self.work: dict[Hashable, Any] = {}
        self._cut = cut

    @classmethod
    def of(cls, name: str, cut: Cut, band_model: BandModel) -> Self:
        """One that is cut once, when it is first used, and that keeps the `warnings` of that."""
        warnings: list[str] = []
        return cls(name, cache(noting_warnings(warnings)(cut)), band_model, warnings)

    @cached_property
    def parts(self) -> tuple[IndependentPart, ...]:
        return tuple(part for part, _ in self._cut())

    @cached_property
    def origins(self) -> tuple[PartOrigin, ...]:
        return tuple(origin for _, origin in self._cut())

    @cached_property
    def back_ends(self) -> BackEnds:
        return BackEnds(self.parts, self.band_model.model, self.band_model.reported)

    def with_model(self, band_model: BandModel) -> Self:
        """The same parts, with another power."""
        return type(self)(self.name, self._cut, band_model, self.warnings)

    def separated(self) -> Self:
        """The same, with each part's coupled templates projected out of all its fields."""
        return type(self)(self.name, cache(partial(_separated, self._cut)), self.band_model, self.warnings)


def _separated(cut: Cut) -> list[tuple[IndependentPart, PartOrigin]]:
    return [(part.separated(), origin) for part, origin in cut()]


class Geometries:
    """`sphere` is None unless every field was observed on a curved sky."""

    def __init__(self, design: Visibilities, scopes: Sequence[Scope], band_model: BandModel) -> None:
        without_data = evolve(design, groups=tuple(evolve(group, data=None) for group in design.groups))
        cut = partial(cut_into_parts, without_data, scopes)
        self.sphere: Geometry | None = None
        if all(group.response.latitude is not None for group in design.groups):
            self.sphere = Geometry.of("sphere", partial(cut, flat=False, advice=str), band_model)
        # Flat strips warn of a field that is too wide, so they are cut only if they are used.
        advice = partial(_advice, self.sphere)
        self.flat = Geometry.of("flat", partial(cut, flat=True, advice=advice), band_model)
        warn_of_lost_fields(design, (self.sphere or self.flat).origins)

    def mapped(self, change: Callable[[Geometry], Geometry]) -> Self:
        """A copy with each geometry changed."""
        other = copy(self)
        other.flat = change(self.flat)
        other.sphere = self.sphere and change(self.sphere)
        return other

    def chosen(self, geometry: str, solver: str, needs: Needs, key: str) -> Geometry:
        """The one for `geometry`, which may be "auto". An error names the `key` that set it."""
        if geometry == "flat":
            return self.flat
        if geometry == "auto":
            if self.sphere is None:
                return self.flat
            if (decision := ("is worthwhile", solver, needs)) not in self.sphere.work:
                self.sphere.work[decision] = _is_worthwhile(self.sphere, solver, needs)
            return self.sphere if self.sphere.work[decision] else self.flat
        if self.sphere is None:
            raise InputError(
                'is "sphere", but these visibilities are of a flat sky. Leave this out, or simulate a curved sky: set '
                'sky.geometry = "curved", or give a HEALPix map in place of an image.',
                key,
            )
        return self.sphere


def _advice(sphere: Geometry | None) -> str:
    """What to tell a user whose field is too wide for the flat-sky approximation."""
    if sphere is None:
        return "The sphere cannot be used, because other fields are of a flat sky."
    needed = sphere.back_ends.preferred("auto").memory(LIKELIHOOD)
    if needed > memory_limit():
        return (
            f"The sphere would need about {gigabytes(needed)} of memory, and there is {gigabytes(memory_limit())}. "
            "To bring it within reach, end the bands at a lower ℓ or use a smaller field."
        )
    return 'The analysis is exact with analysis.geometry = "sphere", if the job fits in memory there.'


def _is_worthwhile(sphere: Geometry, solver: str, needs: Needs) -> bool:
    """Whether flatness matters, and both this calculation and the likelihood, which maps need, are affordable."""
    responses = [part.response for part in sphere.parts]
    if not any(map(flatness_matters, responses)):
        return False
    patience = _PATIENCE_WITH_WIDE_BEAM if any(map(has_wide_beam, responses)) else _PATIENCE
    plans = {each: sphere.back_ends.preferred(solver, each) for each in (LIKELIHOOD, needs)}
    return all(plan.seconds(each) < patience and plan.memory(each) < memory_limit() for each, plan in plans.items())
