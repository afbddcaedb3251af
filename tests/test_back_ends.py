"""The contract of the covariance interface, which every back end keeps in both geometries.

The reference is plain numpy on explicit matrices of all the fields together.
"""

from functools import cache

import numpy as np
import pytest
from horns import MOSAIC, horns, narrow_horns

from instrusim import Analysis, Nuisance, Templates
from instrusim.covariance.iterative import SolverSettings
from instrusim.covariance.moments.bands import BandStatistic
from instrusim.covariance.moments.diagonal import DiagonalStatistic
from instrusim.covariance.moments.statistic import Probes
from instrusim.covariance.plans import Needs
from instrusim.running.random_streams import complex_normal

FIELDS = 3
SLOW = pytest.mark.slow
BACK_ENDS = [
    ("flat", "dense"),
    ("flat", "modes"),
    pytest.param("flat", "iterative", marks=SLOW),
    ("sphere", "dense"),
    pytest.param("sphere", "modes", marks=SLOW),
]
# Each probe on the sphere takes two harmonic transforms.
FOR_PRODUCTS = [*BACK_ENDS, pytest.param("sphere", "iterative", marks=SLOW)]
FOR_TRACES = [*BACK_ENDS, pytest.param("sphere", "iterative", marks=pytest.mark.validation)]
# Relative to the largest entry. The periodic patch softens the edges of bands, and probes scatter.
TOLERANCE = {"dense": 1e-4, "modes": 0.02, "iterative": 0.06}


class Patterns(Nuisance):
    """One random template in every field. If `coupled`, two that they share and one more for each field alone."""

    def __init__(self, coupled):
        self.coupled = coupled

    def values(self, shape):
        return complex_normal(np.random.default_rng(0), (3 + FIELDS, *shape))

    def templates(self, group):
        values = self.values(group.weight.shape)
        yield Templates(values=values[:1])
        if self.coupled:
            yield Templates(values=values[1:3], shared=True)
            yield from (Templates(values=values[3 + field, None], fields=(field,)) for field in group.fields)


@cache
def survey(geometry):
    if geometry == "sphere":
        array = {"type": "positions", "unit": "cm", "positions": [[0, 0], [1.3, 0], [0.65, 1.13]]}
        strategy = MOSAIC | {"shape": [1, 2], "time_per_field": "50 h"}
        bands = {"spectra": ["TT", "EE", "TE"], "ell_edges": [20.5, 70.5]}
        campaign = horns(strategy, fields=FIELDS, instrument__array=array, bands=bands)
    else:
        bands = {"spectra": ["TT", "EE", "TE"], "ell_edges": [60.5, 230.5, 420.5]}
        campaign = narrow_horns({}, strategy__fields=FIELDS, sky={}, bands=bands)
    return campaign, campaign.observe()


@cache
def analysis_of(geometry, solver, coupled):
    campaign, observed = survey(geometry)
    analysis = Analysis(observed, campaign.bands, campaign.sky.power, [Patterns(coupled)], geometry=geometry)
    return analysis.changed("analysis", solver=solver, settings=SolverSettings(precision=0.012, draws_per_field=64))


def real(white):
    """All the fields as one real vector."""
    return np.ascontiguousarray(white, complex).view(float).ravel()


class Plain:
    """Whitened matrices of all the fields together."""

    def __init__(self, geometry, coupled):
        campaign, observed = survey(geometry)
        analysis = Analysis(observed, campaign.bands, campaign.sky.power, geometry=geometry)
        (block,), (group,) = analysis.blocks, observed.groups
        self.model, self.shape = analysis.model, (FIELDS, *group.weight.shape)
        self.data = real(group.data * np.sqrt(group.weight))
        self.signal = self._stacked(block, block.signal_covariance())
        self.derivatives = np.array([self._stacked(block, each) for each in block.derivatives()])
        self.total = self.signal + np.eye(len(self.data))

        values, each_field = Patterns(coupled).values(group.weight.shape) * np.sqrt(group.weight), np.eye(FIELDS)
        pairs = [(own, values[0]) for own in each_field]
        if coupled:
            pairs += [(np.ones(FIELDS), each) for each in values[1:3]]
            pairs += list(zip(each_field, values[3:], strict=True))
        self.templates = np.transpose([real(np.multiply.outer(*pair)) for pair in pairs])

    def _stacked(self, block, matrix):
        return np.kron(np.eye(FIELDS), matrix / np.outer(block.noise, block.noise))

    def weight(self, total):
        inverse = np.linalg.inv(total)
        weighted = inverse @ self.templates
        return inverse - weighted @ np.linalg.solve(self.templates.T @ weighted, weighted.T)

    def pair_traces(self, first, second):
        return np.einsum("pij,qji->pq", first, second) / 2


plain_of = cache(Plain)


def assert_close(found, wanted, tolerance):
    assert np.abs(found - wanted).max() < tolerance * np.abs(wanted).max()


def assert_same_matrix(found, wanted, tolerance, from_probes=0):
    scale = np.sqrt(np.abs(np.diag(wanted)))
    np.testing.assert_array_less(np.abs(found - wanted), tolerance * np.outer(scale, scale) + from_probes)


def scatter_of_mean(draws):
    """Over the fields. Exact traces have no draws."""
    return 0 if draws is None else FIELDS * draws.std(axis=0) / np.sqrt(len(draws))


COUPLED = pytest.mark.parametrize("coupled", [False, True], ids=["independent", "coupled"])


@COUPLED
@pytest.mark.parametrize(("geometry", "solver"), FOR_PRODUCTS)
def test_it_applies_solves_and_differentiates(geometry, solver, coupled):
    analysis, plain, tolerance = analysis_of(geometry, solver, coupled), plain_of(geometry, coupled), TOLERANCE[solver]
    (covariance,), power = analysis.covariances(), analysis.model.fiducial
    assert (covariance.name, covariance.part.on_sphere) == (solver, geometry == "sphere")
    white = plain.data.view(complex).reshape(plain.shape)
    assert_close(real(covariance.signal(power)(white)), plain.signal @ plain.data, tolerance)
    assert_close(real(covariance.inverse(power)(white)), plain.weight(plain.total) @ plain.data, tolerance)
    for parameter, derivative in enumerate(plain.derivatives):
        assert_close(real(covariance.derivative(parameter)(white)), derivative @ plain.data, 2 * tolerance)


@pytest.mark.parametrize(("geometry", "solver"), FOR_PRODUCTS)
def test_its_mocks_have_its_covariance(geometry, solver):
    analysis, plain = analysis_of(geometry, solver, False), plain_of(geometry, False)
    mocks = analysis.covariances()[0].draw(analysis.model.fiducial, 0, "test")(range(FIELDS * 100))
    vectors = real(mocks).reshape(100, -1)
    chi_squared = np.sum(vectors.T * np.linalg.solve(plain.total, vectors.T))
    assert chi_squared == pytest.approx(vectors.size, abs=4 * np.sqrt(2 * vectors.size))
    np.testing.assert_allclose(vectors.var(axis=0).sum(), np.trace(plain.total), rtol=0.1)


@COUPLED
@pytest.mark.parametrize(("geometry", "solver"), FOR_TRACES)
def test_it_gives_the_likelihood(geometry, solver, coupled):
    analysis, plain, tolerance = analysis_of(geometry, solver, coupled), plain_of(geometry, coupled), TOLERANCE[solver]
    (covariance,), (data,) = analysis.covariances(), analysis.data(survey(geometry)[1])
    inverse = covariance.given(data, seed=0).at(None)
    inverse.refine_traces()
    weight = plain.weight(plain.total)
    products = weight @ plain.derivatives
    fisher = plain.pair_traces(products, products)
    gradient = (plain.data @ products @ weight @ plain.data - np.einsum("pii->p", products)) / 2
    information = inverse.information()
    assert_same_matrix(FIELDS * information.fisher, fisher, tolerance, 4 * scatter_of_mean(information.draws))
    np.testing.assert_array_less(np.abs(inverse.score().gradient - gradient), 4 * tolerance * np.sqrt(np.diag(fisher)))
    if covariance.highest_multipole is None:
        assert inverse.score().chi_squared == pytest.approx(plain.data @ weight @ plain.data, rel=tolerance)
        assert FIELDS * covariance.degrees_of_freedom == pytest.approx(len(plain.data) - plain.templates.shape[1])


def statistic_and_matrices(kind, part, plain):
    """The statistic, what it needs, and its E for all the fields together."""
    projector = plain.weight(np.eye(len(plain.data)))
    if kind == "noise":
        return BandStatistic(part), Needs(), projector @ plain.derivatives @ projector
    if kind == "diagonal":
        statistic = DiagonalStatistic(part, plain.model)
        blocks = statistic.whitened(slice(None))
        of_field = np.einsum("prab,rs,ij->praisbj", blocks, np.eye(blocks.shape[1]), np.eye(2))
        matrices = np.kron(np.eye(FIELDS), of_field.reshape(len(blocks), part.size, part.size))
        return statistic, Needs(basis="data"), projector @ matrices @ projector
    signs = np.resize([1.0, -1.0], len(part.weight))
    weight = real((1 + 1j) * np.broadcast_to(signs[:, None], plain.shape))[:, None] * plain.weight(plain.total)
    return BandStatistic(part, plain.model.fiducial, signs), Needs(basis="whole"), weight.T @ plain.derivatives @ weight


@COUPLED
@pytest.mark.parametrize(("geometry", "solver"), FOR_TRACES)
@pytest.mark.parametrize("kind", ["noise", "diagonal", "signs"])
def test_it_gives_the_moments_of_a_statistic(geometry, solver, coupled, kind):
    analysis, plain = analysis_of(geometry, solver, coupled), plain_of(geometry, coupled)
    (part,), (data,), power = analysis.parts, analysis.data(survey(geometry)[1]), analysis.model.fiducial
    statistic, needs, matrices = statistic_and_matrices(kind, part, plain)
    (covariance,) = analysis.covariances(needs)
    moments, tolerance = covariance.moments(statistic, Probes(per_field=200)), 2 * TOLERANCE[covariance.name]

    wanted = plain.pair_traces(matrices @ plain.total, matrices @ plain.total)
    # A band on the sphere has as little as one mode, whose variance n probes give to √(2/n).
    few_modes = (geometry, covariance.name) == ("sphere", "iterative")
    assert_same_matrix(FIELDS * moments.covariance(power, 0), wanted, 4 * np.sqrt(2 / 600) if few_modes else tolerance)
    allowed = 2 * tolerance * np.sqrt(np.diag(wanted))
    measured = moments.measure(part.whiten(data)).sum(axis=0)
    np.testing.assert_array_less(np.abs(measured - plain.data @ matrices @ plain.data / 2), allowed)
    mean = np.einsum("pij,ji->p", matrices, plain.total) / 2
    np.testing.assert_array_less(np.abs(FIELDS * moments.mean(power, 0).value - mean), allowed)
    noise_bias = np.einsum("pii->p", matrices) / 2
    np.testing.assert_array_less(np.abs(FIELDS * moments.mean(0 * power, 0).value - noise_bias), allowed)
    sensitivity = moments.sensitivity(0)
    mixing, scatter = analysis.model.onto_parameters(sensitivity.value), scatter_of_mean(sensitivity.mixing_draws)
    assert_same_matrix(FIELDS * mixing, plain.pair_traces(matrices, plain.derivatives), tolerance, 4 * scatter)
    applied = moments.apply(part.whiten(data))
    assert_close(real(applied[0]), matrices[0] @ plain.data, tolerance)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_a_negative_power_gives_the_covariance_of_its_formula(solver):
    """The fast estimator's intervals need it, and no mock can have it."""
    analysis, plain = analysis_of("flat", solver, False), plain_of("flat", False)
    statistic, needs, matrices = statistic_and_matrices("noise", analysis.parts[0], plain)
    moments = analysis.covariances(needs)[0].moments(statistic, Probes(per_field=300))
    total = np.eye(len(plain.data)) - plain.signal
    wanted = plain.pair_traces(matrices @ total, matrices @ total)
    assert_same_matrix(FIELDS * moments.covariance(-analysis.model.fiducial, 0), wanted, 0.2)
