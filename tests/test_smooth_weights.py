"""The quadratic estimator with smooth weights: against plain algebra, the maximum, and a wrong fiducial spectrum."""

from functools import cached_property

import numpy as np
import pytest
from attrs import evolve, frozen
from helpers import HEXAGON, pulls, small, square, textbook

import instrusim
from instrusim import InputError, InstrusimWarning, Spectrum
from instrusim.estimators.quadratic import QuadraticEstimator

SMOOTH = {"estimator.weights": "smooth"}
FLAT = Spectrum([2, 7000], TT=1000, EE=30, BB=10)
SPECTRA = {"bands.spectra": ["TT", "EE", "BB", "TE"]}


def deep(spectrum=FLAT, strategy=HEXAGON, fields=2, **changes):
    return small(strategy, fields=fields, time="1e5 h", sky__spectrum=spectrum, **SPECTRA | changes)


def test_a_sky_like_the_fiducial_one_gets_one_step_from_that():
    campaign = deep(**SMOOTH)
    result = campaign.run(seed=1)
    data, held, derivatives = textbook(campaign.changed({"seed": 1}))
    held += np.eye(len(held))
    weight = np.linalg.inv(held + np.tensordot(result.expected, derivatives, 1))
    weighted = weight @ derivatives @ weight
    fields = data.shape[1]
    fisher = fields * np.einsum("aij,bji->ab", weighted, derivatives) / 2
    statistics = (np.einsum("if,aij,jf->a", data, weighted, data) - fields * np.einsum("aij,ji->a", weighted, held)) / 2
    assert result.diagnostics["iterations"] == 1
    np.testing.assert_allclose(result.error, np.sqrt(np.diag(np.linalg.inv(fisher))), rtol=1e-3)
    assert np.abs((result.power - np.linalg.solve(fisher, statistics)) / result.error).max() < 1e-2


@pytest.mark.parametrize(
    "wrong",
    [
        Spectrum([2, 7000], TT=100, EE=3),
        Spectrum([2, 7000], TT=2e4, EE=3000, BB=500, TE=4000),
        Spectrum([2, 700, 2500, 7000], TT=[1e4, 1e4, 100, 100], EE=[1, 1, 300, 300], BB=10),
    ],
    ids=["low", "high", "tilted"],
)
def test_a_wrong_fiducial_spectrum_gives_way_to_the_data(wrong):
    keys = {"fields": 6, "bands.u_edges": [10, 200, 330, 800]}
    observed = deep(**keys).observe(seed=2)
    result, maximum = deep(wrong, **keys, **SMOOTH).estimate(observed), deep(**keys).estimate(observed)
    assert result.converged
    assert result.diagnostics["iterations"] > 1
    assert result.pte < 1e-6
    assert np.abs((result.power - maximum.power) / maximum.error).max() < 1
    np.testing.assert_allclose(result.error, maximum.error, rtol=0.3)


@pytest.mark.filterwarnings("ignore:χ² is")
def test_weights_that_have_not_settled_are_reported():
    wrong = deep(Spectrum([2, 7000], TT=1e7, EE=1e6, BB=1e6), **SMOOTH, estimator__max_iterations=1)
    with pytest.warns(InstrusimWarning, match="have not settled"):
        assert not wrong.estimate(deep().observe(seed=2)).converged


def test_the_likelihood_and_the_intervals_are_those_of_the_maximum_and_survive_a_file(tmp_path):
    observed = deep(fields=4).observe(seed=3)
    result, maximum = deep(fields=4, **SMOOTH).estimate(observed), deep(fields=4).estimate(observed)
    instrusim.write(result, tmp_path / "bands.h5")
    stored = instrusim.read(tmp_path / "bands.h5")
    assert np.abs(result.error / maximum.error - 1).max() > 0.1
    is_auto = np.array(result.spectrum) != "TE"
    np.testing.assert_allclose((stored.upper - stored.lower)[is_auto], (maximum.upper - maximum.lower)[is_auto], 0.1)
    theory = Spectrum([2, 7000], TT=1500, EE=20, BB=15)
    found, wanted = (each.likelihood("offset-lognormal")(theory) for each in (stored, maximum))
    assert found == pytest.approx(wanted, rel=0.1)


@pytest.mark.slow
def test_the_matrix_free_solver_gives_the_same():
    def estimated(solver):
        keys = {"fields": 3, "time": "400 h", "estimator": {"weights": "smooth", "solver": solver}}
        observed = small(square(4), **keys, sky__spectrum=FLAT).observe(seed=1)
        return small(square(4), **keys, sky__spectrum=Spectrum([2, 7000], TT=400, EE=30)).estimate(observed)

    dense, iterative = estimated("dense"), estimated("iterative")
    assert iterative.diagnostics["iterations"] > 1
    assert np.abs((iterative.power - dense.power) / dense.error).max() < 0.3
    np.testing.assert_allclose(iterative.error, dense.error, rtol=0.05)


def one_pointing(**changes):
    six = ["TT", "EE", "BB", "TE", "TB", "EB"]
    return deep(Spectrum([2, 7000], TT=1000, EE=30), square(1), 1, **{"bands.spectra": six} | changes)


@pytest.mark.parametrize("seed", [0, 35, 7], ids=["singular on the way", "singular at the end", "no valid step"])
def test_smooth_weights_stand_in_where_the_likelihood_has_no_maximum(seed):
    with pytest.warns(InstrusimWarning, match="no maximum: it rises"):
        result = one_pointing().run(seed=seed)
    np.testing.assert_allclose(result.power, one_pointing(**SMOOTH).run(seed=seed).power)
    assert np.abs(pulls(result)).max() < 4


def test_they_do_not_stand_in_if_the_maximum_is_asked_for():
    with pytest.raises(InputError, match="cannot all be measured"):
        one_pointing(estimator__weights="estimate").run(seed=0)


@pytest.mark.parametrize("seed", [41, 51, 81])
def test_weights_that_would_swing_to_and_fro_settle(seed):
    result = one_pointing(**SMOOTH).run(seed=seed)
    assert result.converged
    assert 1 < result.diagnostics["iterations"] < 8


def test_a_subclass_keeps_its_own_cached_property_of_that_name():
    @frozen(kw_only=True)
    class Older(QuadraticEstimator):
        @cached_property
        def weights(self):
            return [self.tolerance]

    estimator = Older(tolerance=0.05)
    assert estimator.weights == [0.05]
    assert estimator.weights is estimator.weights
    assert "last_step" in evolve(small(), estimator=estimator).run().diagnostics


@pytest.mark.validation
def test_errors_stay_honest_if_the_fiducial_spectrum_is_a_third_too_low():
    truth, wrong = deep(), deep(Spectrum([2, 7000], TT=670, EE=20, BB=6.7), **SMOOTH)
    results = [wrong.estimate(truth.observe(seed=seed)) for seed in range(200)]
    residuals = np.array([(each.power - each.predict(FLAT)) / each.error for each in results])
    print(f"mean / σ: {residuals.mean(axis=0).round(2)}\nscatter / σ: {residuals.std(axis=0).round(2)}")
    assert np.abs(residuals.mean(axis=0)).max() < 0.3
    assert np.abs(residuals.std(axis=0) - 1).max() < 0.2
