"""The shift of the band powers between simulations that differ only by one effect.

If the effect changes the data d by δ, a quadratic estimate dᵀEd moves by 2 δᵀEd + δᵀEδ. Much of the first term has no
mean, and yet its scatter would hide a bias of 0.1σ. So each sky is observed several times, in ways that cancel it:

- The sky is drawn from three independent parts: T with the E that follows it, the rest of E, and B. They are given the
  signs of SKY_SIGNS, in which each part and each product of two sums to zero. That cancels their products with each
  other and with any pickup.
- An effect that makes normal draws is also simulated with their opposites, which cancels all that is odd in them.
- Noise adds nothing to the mean, and is left out where the estimate is known to be quadratic.

What is left scatters by a share of the bias itself, and not by a share of σ.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, partial
from typing import Any

import numpy as np
from attrs import evolve

from instrusim.base.types import Complexes, Floats
from instrusim.campaign.campaign import Campaign
from instrusim.campaign.stages.joint import survey_seed
from instrusim.campaign.stages.survey import SurveyStages
from instrusim.covariance.moments.bands import BandStatistic
from instrusim.covariance.moments.statistic import Moments, Probes
from instrusim.estimators.maximum_likelihood.forecast import forecast_and_inverse_fisher
from instrusim.observing.backgrounds import Background
from instrusim.observing.effect import Effect
from instrusim.response.response import Response
from instrusim.response.visibilities import FieldGroup, Visibilities, average_repeats
from instrusim.running.memory import memory_limit
from instrusim.running.random_streams import derived_seed, reflecting
from instrusim.sky.modes import SkyModes
from instrusim.systematics.sizes import scaled

SKY_SIGNS = ((1, 1, 1), (-1, -1, 1), (1, -1, -1), (-1, 1, -1))
# Of fields that are alike, a realization simulates only enough to hold this many real numbers.
_DATA_IN_A_REALIZATION = 2000
_SHARE_OF_MEMORY = 0.1
# Statistics are only measured here. Their mean cancels between the two simulations.
_NO_PROBES = Probes(per_field=0)


class PairedRuns:
    """Realizations of one campaign with and without each effect. `forecast` holds the errors of its estimator."""

    def __init__(self, campaign: Campaign) -> None:
        pipeline, estimator = campaign._pipeline, campaign.estimator
        self._pipeline, self._estimator, self._seed = pipeline, estimator, campaign.seed
        estimator.check(pipeline.analysis)
        self._analysis = analysis = pipeline.analysis

        covariances = estimator.__likelihood_covariances__(analysis)
        self._statistics: list[Moments] | None = None
        if covariances is None:
            self.forecast = estimator.forecast(pipeline.analysis, self._seed)
        else:
            self.forecast, self._inverse_fisher = forecast_and_inverse_fisher(analysis, covariances, self._seed)
            self._statistics = [
                each.moments(BandStatistic(each.part, each.model.fiducial), _NO_PROBES) for each in covariances
            ]

        # A map has no parts to turn over, and without polarization only the sign of T matters.
        is_polarized = pipeline.design.stokes != ("T",)
        self._sky_signs = SKY_SIGNS[: 1 if campaign.sky.map else 4 if is_polarized else 2]
        self._skies = pipeline.each(lambda survey, _: _RememberedSky(survey, len(pipeline.surveys)))
        self._effect_has_drawn = False
        self._steady: set[int] = set()  # effects whose draws change nothing, such as those with a scatter of zero
        self._without_effect = cache(
            lambda realization: self._estimate(self._observed(None, realization, mirrored=False))
        )

    def shift(self, effect: Effect, factor: float, realization: int) -> Floats:
        """That of each band in µK², (bands,), for one of the campaign's effects with its sizes times `factor`."""
        resized = scaled(effect, factor)
        self._effect_has_drawn = False
        observed = self._observed((effect, resized), realization, mirrored=False)
        if self._effect_has_drawn and id(effect) not in self._steady:
            mirrored = self._observed((effect, resized), realization, mirrored=True)
            if realization == 0 and all(map(_are_equal, observed, mirrored)):
                self._steady.add(id(effect))
            observed += mirrored
        if not effect.size_keys and factor != 1:
            clean = self._observed(None, realization, mirrored=False)
            observed = [_between(clean[index % len(clean)], each, factor) for index, each in enumerate(observed)]
        return self._estimate(observed) - self._without_effect(realization)

    def _observed(
        self, change: tuple[Effect, Effect] | None, realization: int, *, mirrored: bool
    ) -> list[Visibilities]:
        """The data for each of the sky's signs. `change` is a campaign's effect, and what to simulate in its place."""
        seed, found = derived_seed(self._seed, realization, "budget"), []
        for sky_signs in self._sky_signs:
            groups: list[FieldGroup] = []
            for index, (survey, sky) in enumerate(zip(self._pipeline.surveys, self._skies, strict=True)):
                engine = copy(survey.simulator)
                engine.effects = (
                    [change[1]] if change and any(change[0] is each for each in survey.keys.effects) else []
                )
                engine.simulation = evolve(engine.simulation, noise="none" if self._statistics else "per-visit")
                engine._background, sky.signs = sky, sky_signs
                with reflecting(partial(self._signs_for, sky_signs, mirrored)):
                    for planned in survey.design.visibilities.groups:
                        fields = self._fields_to_simulate(planned, len(groups), realization)
                        chunks = engine.chunks(survey_seed(seed, index), fields=fields)
                        groups += survey.design.compressor.compress(average_repeats(chunks)).groups
            found.append(Visibilities(tuple(groups)))
        return found

    def _signs_for(self, sky_signs: Sequence[int], mirrored: bool, purpose: str) -> Floats | None:
        if purpose == "cmb":
            return np.reshape(sky_signs, (3, 1, 1)).astype(float)
        if purpose.startswith("effects "):
            self._effect_has_drawn = True
            return np.array(-1.0) if mirrored else None
        return None

    def _fields_to_simulate(self, planned: FieldGroup, group: int, realization: int) -> Sequence[int]:
        """A few stand for all if the statistic is one sum over fields that are alike. They change with each sky."""
        count, needed = len(planned.fields), -(-_DATA_IN_A_REALIZATION // planned.size)
        are_alike = all(
            origin.mixture is None and not part.coupled and len(origin.fields) == count
            for part, origin in zip(self._analysis.parts, self._analysis.sources, strict=True)
            if origin.group == group
        )
        if self._statistics is None or not are_alike or needed >= count:
            return planned.fields
        shuffled = np.random.default_rng(derived_seed(self._seed, group, "budget fields")).permutation(planned.fields)
        return np.roll(shuffled, -realization * needed)[:needed].tolist()

    def _estimate(self, observed: Sequence[Visibilities]) -> Floats:
        """The mean of the band powers of these data, but for a constant."""
        if self._statistics is None:
            return np.mean([self._fitted(each) for each in observed], axis=0)
        # One step from the fiducial spectrum, F⁻¹q, is the maximum of the likelihood to first order in the shift.
        analysis, total = self._analysis, np.zeros(len(self._inverse_fisher))
        for part, origin, statistic in zip(analysis.parts, analysis.sources, self._statistics, strict=True):
            simulated = len(observed[0].groups[origin.group].fields)
            if simulated < len(origin.fields):
                origin = evolve(origin, fields=list(range(simulated)))
            data = np.concatenate([origin.data(each) for each in observed])
            total += part.fields * statistic.measure(part.whiten(data)).mean(axis=0)
        return (self._inverse_fisher @ total)[: analysis.band_model.reported]

    def _fitted(self, observed: Visibilities) -> Any:
        # The design's groups have the fields' numbers in the whole campaign.
        pairs = zip(self._pipeline.design.groups, observed.groups, strict=True)
        whole = evolve(self._pipeline.design, groups=tuple(evolve(planned, data=own.data) for planned, own in pairs))
        return self._estimator.fit(self._pipeline.analysis, whole, self._seed).power


def _are_equal(first: Visibilities, second: Visibilities) -> bool:
    pairs = zip(first.groups, second.groups, strict=True)
    return all(np.all(ours.data == theirs.data) for ours, theirs in pairs)


def _between(clean: Visibilities, changed: Visibilities, factor: float) -> Visibilities:
    """The data with `factor` times the change."""
    groups = []
    for before, after in zip(clean.groups, changed.groups, strict=True):
        assert before.data is not None and after.data is not None
        groups.append(evolve(before, data=before.data + factor * (after.data - before.data)))
    return Visibilities(tuple(groups))


class _RememberedSky(Background):
    """Keeps the sky's visibilities through the planned response, which most effects leave as it is."""

    def __init__(self, survey: SurveyStages, surveys: int) -> None:
        self._sky, self._visits = survey.simulator._background, survey.simulator.survey.visits
        self._kept: dict[tuple[Any, ...], Complexes] = {}
        self._room = _SHARE_OF_MEMORY * memory_limit() / surveys
        self.signs: Sequence[int] = SKY_SIGNS[0]

    def modes(self, seed: int, field: int) -> SkyModes:
        return self._sky.modes(seed, field)

    def observer(self, seed: int, field: int) -> Callable[[Response], Complexes]:
        planned = {id(response) for _, response in self._visits[field].single_beams}
        drawn = cache(lambda: self._sky.observer(seed, field))

        def observe(response: Response) -> Complexes:
            key = seed, field, self.signs, id(response)
            if key in self._kept:
                return self._kept[key].copy()
            seen = drawn()(response)
            if id(response) in planned and seen.nbytes < self._room:
                self._kept[key] = seen.copy()
                self._room -= seen.nbytes
            return seen

        return observe
