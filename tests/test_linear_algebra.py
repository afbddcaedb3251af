"""The public data vectors, covariances and quadratic statistics."""

import json
import re

import astropy.units as u
import numpy as np
import pytest
from attrs import evolve, frozen
from helpers import ARCMIN, REFERENCE, ROOT, C, rms, small, square
from scipy.sparse.linalg import aslinearoperator

import instrusim
from instrusim import AiryDish, Analysis, Bands, FieldGroup, InputError, Response, Sky, Spectrum, Visibilities
from instrusim.response.kernels import Beams, Kernels
from instrusim.testing import assert_conforms

SOURCE = {"type": "known-sources", "offsets": [["5 arcmin", "0 arcmin"]]}
DUST = {"type": "dust", "frequency": "95 GHz", "TT": 600, "EE": 30, "fit": True}


def analysis_of(campaign, visibilities):
    return Analysis(visibilities, campaign.bands, campaign.sky.power, campaign.nuisances)


def with_group(visibilities, **changes):
    (group,) = visibilities.groups
    return evolve(visibilities, groups=(evolve(group, **changes),))


def optimal(block):
    weight = block.inverse_covariance()
    return weight @ block.derivatives() @ weight


@pytest.fixture(scope="module")
def cross_power():
    """The estimator as the manual prints it."""
    page = (ROOT / "docs" / "plugins.md").read_text("utf-8")
    names = {"frozen": frozen, "instrusim": instrusim, "np": np, "__name__": __name__}
    exec(re.search(r"```python\n(@frozen\nclass CrossPower.*?)```", page, re.S)[1], names)
    return names["CrossPower"]()


@pytest.fixture(scope="module")
def mosaic():
    """Four pointings with uneven weights, flags, a known source and fitted dust."""
    campaign = small(square(2), fields=3, bands__u_edges=[10, 250, 640], nuisances=[SOURCE, DUST])
    observed = campaign.observe()
    weight = observed.groups[0].weight
    observed = with_group(observed, weight=weight * np.random.default_rng(1).choice([0, 0.5, 1, 1], weight.shape))
    return analysis_of(campaign, observed), observed


@pytest.fixture(scope="module")
def single():
    campaign = small(fields=400, bands__u_edges=[10, 250, 640])
    observed = campaign.observe()
    return analysis_of(campaign, observed), observed


def test_each_entry_is_the_visibility_that_its_labels_name(mosaic):
    analysis, observed = mosaic
    (block,), (group,) = analysis.blocks, observed.groups
    response = group.response
    assert block.size == 2 * np.count_nonzero(group.weight) < group.size
    assert block.fields == group.fields
    np.testing.assert_allclose(block.frequency, np.array([90e9, 100e9])[block.channel])
    places = np.hstack([response.pointings[response.pointing], response.uv])
    for entry, values in enumerate(block.data(observed)):
        (row,) = np.flatnonzero((places == [*block.pointing[entry], *block.uv[entry]]).all(axis=1))
        product = group.stokes.index(block.stokes[entry])
        visibility = group.data[:, row, product]
        np.testing.assert_array_equal(values, visibility.imag if block.imaginary[entry] else visibility.real)
        assert block.noise[entry] ** -2 == pytest.approx(group.weight[row, product])


@pytest.mark.parametrize("spot", json.loads((REFERENCE / "spot-values.json").read_text())["covariance"])
def test_the_signal_covariance_has_the_spot_value(spot):
    pair = spot["a"], spot["b"]
    frequency = np.array([each["ghz"] * 1e9 for each in pair])
    uv = np.array([each["baseline_m"] for each in pair]) * frequency[:, None] / C
    beams = Beams(uv, frequency, 0 * uv, 0 * uv, np.ones(2, bool))
    kernels = Kernels.of_single_beams(AiryDish(diameter=0.6 * u.m), beams)
    response = Response(np.array([each["pointing_arcmin"] for each in pair]) * ARCMIN, kernels, *[np.arange(2)] * 2)
    weight = np.array([[100.0 * (each["stokes"] == name) for name in "TQU"] for each in pair])
    design = Visibilities((FieldGroup(response, tuple("TQU"), weight, (0,)),))
    bands = Bands(spectra=["TT" if spot["a"]["stokes"] == "T" else "EE"], u_edges=[0, 700])
    signal = Analysis(design, bands, Sky().power).blocks[0].signal_covariance()
    a, b = np.array([[1, 1j, 0, 0], [0, 0, 1, 1j]])
    scale = np.sqrt(np.trace(signal[:2, :2]) * np.trace(signal[2:, 2:]))
    assert abs(a @ signal @ b.conj() - complex(*spot["a_conj_b_jy2"])) < 1e-3 * scale
    assert abs(a @ signal @ b - complex(*spot["a_b_jy2"])) < 1e-3 * scale


def test_simulated_vectors_have_the_covariance(single):
    analysis, observed = single
    (block,) = analysis.blocks
    white = np.linalg.solve(np.linalg.cholesky(block.covariance()), block.data(observed))
    fields = white.shape[1]
    # Each entry of a Wishart matrix has the variance 1/fields, and twice that on the diagonal.
    pulls = (white @ white.T / fields - np.eye(block.size)) * np.sqrt(fields / (1 + np.eye(block.size)))
    assert np.abs(pulls).max() < 5
    assert rms(pulls) == pytest.approx(1, abs=0.03)


def test_the_covariance_is_linear_in_the_parameters_and_its_inverse_is_blind_to_templates(mosaic):
    analysis, _ = mosaic
    (block,) = analysis.blocks
    values = np.array([2000, 300, 20, 10, -5, 3, 1.5])
    assert len(analysis.parameter_names) == 7
    assert analysis.parameter_names[-1] == "dust"
    total, templates = block.covariance(values), block.templates
    summed = block.covariance(0 * values) + np.tensordot(values, block.derivatives(), 1)
    assert rms(summed - total) < 1e-12 * rms(total)
    assert templates.shape[1] > 0
    wanted = np.linalg.inv(total + 1e8 * templates @ templates.T)
    assert rms(block.inverse_covariance(values) - wanted) < 1e-5 * rms(wanted)


def test_operators_agree_with_matrices(mosaic):
    (block,) = mosaic[0].blocks
    vectors = np.random.default_rng(2).normal(size=(block.size, 40))
    values = [2000, 300, 20, 10, -5, 3, 1.5]

    def mismatch(operator, matrix):
        return rms(operator @ vectors - matrix @ vectors) / rms(matrix @ vectors)

    assert mismatch(block.noise_covariance(operator=True), block.noise_covariance()) < 1e-12
    for method in (block.signal_covariance, block.covariance, block.inverse_covariance):
        assert mismatch(method(operator=True), method()) < 0.01
        assert mismatch(method(values, operator=True), method(values)) < 0.03
    assert max(map(mismatch, block.derivatives(operator=True), block.derivatives())) < 0.03
    solve = block.inverse_covariance(operator=True)
    assert (solve.T @ vectors[:, 0]).shape == (block.size,)
    assert rms(solve @ block.templates) < 1e-6 * rms(solve @ (vectors * rms(block.templates)))
    assert rms(solve @ (1e-30 * vectors) * 1e30 - solve @ vectors) < 1e-3 * rms(solve @ vectors)


def test_optimal_statistics_reach_the_fisher_bound_and_ignore_templates(mosaic):
    analysis, observed = mosaic
    result = analysis.band_powers(observed, optimal)
    bound = instrusim.QuadraticEstimator().forecast(analysis, 0)
    np.testing.assert_allclose(analysis.band_powers(None, optimal).error, bound.error, rtol=1e-6)
    np.testing.assert_allclose(result.windows, bound.windows, atol=1e-6 * np.abs(bound.windows).max())

    def unprojected(block):
        return [each / np.outer(block.noise, block.noise) ** 2 for each in block.derivatives()]

    (group,) = observed.groups
    (source,) = small(nuisances=[SOURCE]).nuisances[0].templates(group)
    dirty = with_group(observed, data=group.data + 100 * source.values.sum(axis=0))
    clean = analysis.band_powers(observed, unprojected)
    assert np.abs((analysis.band_powers(dirty, unprojected).power - clean.power) / clean.error).max() < 1e-6


def test_probes_of_operators_agree_with_exact_traces(mosaic):
    analysis, observed = mosaic
    exact, draws = analysis.band_powers(observed, optimal), 64
    probed = analysis.band_powers(observed, lambda block: map(aslinearoperator, optimal(block)), draws=draws)
    assert np.abs((probed.power - exact.power) / exact.error).max() < 4 / np.sqrt(draws)
    np.testing.assert_allclose(probed.error, exact.error * np.sqrt(1 + 1 / draws), rtol=0.08)


def test_shared_templates_give_the_mean_and_the_contrasts_of_the_fields():
    @frozen
    class Offset(instrusim.Nuisance):
        def templates(self, group):
            yield instrusim.Templates(values=np.ones((1, *group.weight.shape), complex), shared=True)

    campaign = small(fields=3)
    observed = campaign.observe()
    plain = analysis_of(campaign, observed).blocks[0].data(observed)
    mean, contrasts = Analysis(observed, campaign.bands, campaign.sky.power, [Offset()]).blocks
    assert (mean.templates.shape[1], contrasts.templates.shape[1]) == (1, 0)
    np.testing.assert_allclose(mean.data(observed)[:, 0], plain.sum(axis=1) / np.sqrt(3))
    np.testing.assert_allclose(contrasts.data(observed), plain @ contrasts.mixture.T)


@pytest.mark.validation
def test_the_cross_power_of_the_manual_conforms(cross_power):
    assert_conforms(cross_power)


def test_the_cross_power_has_no_noise_bias(cross_power, single):
    analysis, observed = single
    (group,) = observed.groups
    noise = np.random.default_rng(3).normal(size=(*group.data.shape, 2)) @ [1, 1j] / np.sqrt(group.weight)
    # No sky at all, and noise that the weights understate.
    noisy, no_sky = with_group(observed, data=1.2 * noise), Spectrum([2, 7000], *np.zeros((4, 2)))
    cross, auto = cross_power.fit(analysis, noisy, 0), analysis.band_powers(noisy, optimal)
    assert np.abs((cross.power - cross.predict(no_sky)) / cross.error).max() < 4
    assert np.abs((auto.power - auto.predict(no_sky)) / auto.error).max() > 8


@pytest.mark.parametrize(
    ("statistics", "message"),
    [
        (lambda block: block.derivatives()[1:], "must give 7 matrices"),
        (lambda block: [np.nan * each for each in block.derivatives()], "finite"),
        (lambda block: [1j * each for each in block.derivatives()], "real"),
        (lambda block: [aslinearoperator(np.triu(each, 1)) for each in block.derivatives()], "symmetric"),
        (lambda block: [block.noise_covariance()] * 7, "cannot all be measured"),
    ],
)
def test_statistics_that_cannot_be_used_are_refused(mosaic, statistics, message):
    with pytest.raises(InputError, match=message):
        mosaic[0].band_powers(None, statistics)


def test_values_and_data_that_do_not_fit_are_refused(mosaic, single):
    (block,) = mosaic[0].blocks
    with pytest.raises(InputError, match="values must be 7 finite numbers"):
        block.covariance([1, 2])
    with pytest.raises(InputError, match="not positive definite"):
        block.inverse_covariance(np.full(7, -1e6))
    with pytest.raises(InputError, match="draws is 1"):
        mosaic[0].band_powers(None, optimal, draws=1)
    with pytest.raises(InputError, match="not observed as the analysis expects"):
        block.data(single[1])
