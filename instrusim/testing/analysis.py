"""Checks of estimators and nuisances."""

from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import evolve

from instrusim.analysis.nuisance import Nuisance
from instrusim.estimators.estimator import Estimator
from instrusim.results.band_powers import BandPowers
from instrusim.sky.spectrum import Spectrum
from instrusim.testing.trials import Scan, demand, mismatch, trial

_REALIZATIONS = 40
_STANDARD_ERRORS = 4.0


def _small(estimator: Estimator) -> Any:
    return trial(estimator=estimator, strategy=Scan(steps=2, fields=25, time_per_field="100 h"))


def it_returns_the_bands_and_repeats_with_the_seed(estimator: Estimator) -> None:
    first, second = (_small(estimator).run() for _ in range(2))
    demand(first.power is not None, "fit() returned no power.")
    demand(first.spectrum == _small(estimator).forecast().spectrum, "fit() and forecast() give different bands.")
    demand(
        np.array_equal(first.power, second.power),
        "Two runs with one seed differ. Draw only from the seed that fit() is given.",
    )
    demand(np.linalg.eigvalsh(first.correlation).min() > 0, "Its covariance is not positive definite.")


def it_is_unbiased_and_its_errors_are_honest(estimator: Estimator) -> None:
    """The sky is not the fiducial one, so that an estimator cannot pass by returning what it expects."""
    campaign = _small(estimator)
    power, analysis = campaign.sky.power, campaign._pipeline.analysis
    truth = Spectrum(power.ell, *1.3 * power(power.ell))
    observer = campaign.changed({"sky.spectrum": truth})
    results: list[BandPowers] = [
        estimator.fit(analysis, observer.observe(seed=seed), seed) for seed in range(_REALIZATIONS)
    ]
    demand(all(result.power is not None for result in results), "fit() must return band powers, not a forecast.")
    residuals = np.array([result.power for result in results]) - [result.predict(truth) for result in results]
    error = np.sqrt(np.mean([result.error**2 for result in results], axis=0))
    bias, width = residuals.mean(axis=0) / error, residuals.std(axis=0, ddof=1) / error
    worst = np.abs(bias).argmax()
    demand(
        abs(bias[worst]) < _STANDARD_ERRORS * max(width[worst], 1) / np.sqrt(_REALIZATIONS),
        f"{analysis.band_model.label(worst)} is biased by {bias[worst]:+.2f}σ over {_REALIZATIONS} realizations.",
    )
    worst = np.abs(np.log(np.maximum(width, 1e-9))).argmax()
    demand(
        abs(np.log(max(width[worst], 1e-9))) < _STANDARD_ERRORS / np.sqrt(2 * _REALIZATIONS),
        f"{analysis.band_model.label(worst)} scatters by {width[worst]:.2f} times its stated error.",
    )


def emissions_are_powers_that_a_sky_can_have(nuisance: Nuisance) -> None:
    ell, hertz = np.arange(2.0, 5000), np.linspace(20e9, 200e9, 10)
    for emission in nuisance.emissions():
        power, law = np.asarray(emission.power(ell)), np.asarray(emission.law(hertz))
        demand(
            power.shape in ((4, len(ell)), (6, len(ell))),
            f"The power of {emission.name} has the shape {power.shape}, and not (4, multipoles) or (6, multipoles).",
        )
        demand(
            law.shape == hertz.shape and np.isfinite(law).all(),
            f"The law of {emission.name} must give a finite value for each frequency.",
        )
        Spectrum(ell, *power)


def it_costs_precision_and_removes_its_templates(nuisance: Nuisance) -> None:
    campaign = trial(
        nuisances=[nuisance],
        estimator={"type": "fast-unbiased", "mocks": 0},
        strategy=Scan(fields=3, time_per_field="200 h"),
    )
    observed = campaign.observe()
    (group,) = observed.groups
    templates = list(nuisance.templates(group))
    demand(templates or list(nuisance.emissions()), "It gives neither templates nor emissions.")
    again = list(nuisance.templates(evolve(group, data=None)))
    same = len(again) == len(templates) and all(
        np.array_equal(np.asarray(a.values), np.asarray(b.values)) for a, b in zip(again, templates, strict=True)
    )
    demand(same, "Its templates depend on the data or on chance, which biases the estimate.")
    plain, treated = (
        campaign.changed({"estimator": {}, "nuisances": each}).forecast().error for each in ([], [nuisance])
    )
    demand((treated > 0.999 * plain).all(), "Errors are smaller with it than without.")
    added = sum(
        each.values.sum(axis=0) / np.abs(each.values).max()
        for each in templates
        if each.values is not None and each.fields is None
    )
    dirty = evolve(observed, groups=(evolve(group, data=np.asarray(group.data) + added),))
    demand(
        mismatch(campaign.estimate(dirty).power, campaign.estimate(observed).power) < 1e-4,
        "Its own templates change the estimate.",
    )


CHECKS: dict[str, list[Callable[[Any], None]]] = {
    "estimator": [it_returns_the_bands_and_repeats_with_the_seed, it_is_unbiased_and_its_errors_are_honest],
    "nuisance": [emissions_are_powers_that_a_sky_can_have, it_costs_precision_and_removes_its_templates],
}
