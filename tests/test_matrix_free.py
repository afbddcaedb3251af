"""The matrix-free covariance against the dense one."""

import numpy as np
import pytest
from helpers import DRIFT, HEXAGON, rms, small, square

from instrusim import Campaign, InstrusimWarning, Schedule
from instrusim.covariance.dense.block import build_blocks
from instrusim.covariance.dense.parity import split
from instrusim.covariance.matrix_free import fourier, transforms
from instrusim.covariance.matrix_free.flat_operator import FlatOperator
from instrusim_strategies import DriftScan, Mosaic

T_ONLY = {"instrument__correlator__stokes": ["T"], "bands__spectra": ["TT"]}
pytestmark = pytest.mark.filterwarnings("ignore:The schedule of GappedScan spends")


class GappedScan(DriftScan):
    """Loses a fifth of its cells, and spends more time in the east."""

    def schedule(self, instrument):
        whole = super().schedule(instrument)
        kept = np.repeat(np.random.default_rng(5).random(len(whole) // 5) > 0.2, 5)
        tilt = 1 + whole.pointings[kept, 0].to_value("deg") / 2
        return Schedule(
            pointings=whole.pointings[kept], durations=whole.durations[kept] * tilt, sweeps=whole.sweeps[kept]
        )


class Wandering(Mosaic):
    """Every pointing has its own angle."""

    def schedule(self, instrument):
        plain = super().schedule(instrument)
        angles = np.arange(len(plain)) * 7 * plain.orientations.unit
        return Schedule(pointings=plain.pointings, durations=plain.durations, orientations=angles)


def irregular(count, width):
    places = np.random.default_rng(2).uniform(-width / 2, width / 2, (count, 2))
    return {"type": "mosaic", "pattern": "offsets", "offsets": [[f"{x} arcmin", f"{y} arcmin"] for x, y in places]}


LAYOUTS = {
    "square": (square(3), transforms.OnLattice),
    "turned": (square(2) | {"orientations": ["0 deg", "25 deg"]}, transforms.OnLattice),
    "hexagon": (HEXAGON, transforms.OnLattice),
    "gaps": (DRIFT | {"type": GappedScan}, transforms.OnLattice),
    "irregular": (irregular(8, 40), transforms.OffLattice),
    "nufft": (irregular(8, 40), transforms.OffLattice),
    "wandering": (HEXAGON | {"type": Wandering}, transforms.RowByRow),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_operator_is_the_dense_covariance(layout, monkeypatch):
    if layout == "nufft":
        monkeypatch.setattr(transforms, "_POINTINGS_SUMMED_DIRECTLY", 0)
    strategy, kind = LAYOUTS[layout]
    analysis = small(strategy, pixelizer={"sky_cell": "10 arcmin"} if layout == "gaps" else {})._pipeline.analysis
    (part,), model = analysis.parts, analysis.model
    operator, (space,) = FlatOperator(part, model), build_blocks(part, model, split(part, whole=True))
    assert isinstance(operator.transform, kind)
    vectors = np.random.default_rng(1).normal(size=(4, *part.weight.shape, 2)).view(complex)[..., 0]
    applied = operator.signal(operator.modes.covariance(model.fiducial, operator.real), operator.columns(vectors))
    wanted = space.signal(None) @ space.take(vectors)
    assert rms(space.take(np.moveaxis(applied, -1, 0)) - wanted) < 0.01 * rms(wanted)


@pytest.mark.parametrize("sites", [(4, 7), (5, 2), (1, 6)])
def test_the_sums_over_a_small_lattice_are_the_fft_and_its_adjoint(sites):
    random = np.random.default_rng(3)
    grid, table = (random.normal(size=(*shape, 6)).view(complex) for shape in ((9, 12), sites))
    about_middle = np.roll(np.fft.fft2(grid, axes=(0, 1)), np.array(sites) // 2, axis=(0, 1))
    found = fourier.patch_to_sites(grid, sites)
    np.testing.assert_allclose(found, about_middle[: sites[0], : sites[1]], atol=1e-12)
    assert np.vdot(fourier.sites_to_patch(table, (9, 12)), grid) == pytest.approx(np.vdot(table, found))


def assert_solvers_agree(campaign):
    dense, iterative = (campaign.changed({"estimator.solver": solver}).run() for solver in ("dense", "iterative"))
    apart, ratio = rms((iterative.power - dense.power) / dense.error), np.abs(iterative.error / dense.error - 1).max()
    print(f"band powers differ by {apart:.3f}σ rms, and errors by at most {ratio:.1%}")
    assert iterative.converged
    assert apart < 0.2
    assert ratio < 0.03


def test_iterative_band_powers_are_the_dense_ones_in_temperature():
    assert_solvers_agree(small(square(2), fields=4, time="200 h", **T_ONLY))


@pytest.mark.slow
def test_iterative_band_powers_are_the_dense_ones():
    assert_solvers_agree(small(square(3), fields=4, time="200 h", bands__spectra=["TT", "EE"]))


@pytest.mark.slow
def test_traces_are_made_precise_again_when_rough_ones_have_led_the_fit_astray():
    """With this seed they stop 2σ from the maximum, in a band that comes out negative."""
    campaign = small(square(3), fields=4, time="200 h", bands__spectra=["TT", "EE"], seed=2)
    keys = {"solver": "iterative", "draws_per_field": 64, "precision": 0.03}
    dense, iterative = campaign.run(), campaign.changed({"estimator": keys}).run()
    assert (np.abs(iterative.power - dense.power) < 3 * np.array(iterative.diagnostics["monte_carlo_error"])).all()


@pytest.mark.validation
@pytest.mark.parametrize(
    "changes",
    [
        {"strategy": square(5) | {"fields": 5, "time_per_field": "150 h"}},
        {},
        {
            "strategy": DRIFT
            | {"type": GappedScan, "size": ["80 arcmin", "60 arcmin"], "fields": 6, "time_per_field": "200 h"},
            "pixelizer.sky_cell": "10 arcmin",
            # At the defaults one error is 3.1% off, from the probes' scatter in it and in its band power.
            "estimator": {"draws_per_field": 512, "precision": 0.005},
        },
        {"strategy": irregular(24, 70) | {"fields": 6, "time_per_field": "300 h"}},
    ],
    ids=["square-5", "hexagon-19", "drift-with-gaps", "irregular"],
)
def test_iterative_band_powers_are_the_dense_ones_on_surveys(changes):
    assert_solvers_agree(Campaign.load("amiba-hex-19", changes))


def test_monte_carlo_scatter_is_reported_and_repeats_with_the_seed():
    first, second = (
        small(
            square(2),
            fields=4,
            estimator={"solver": "iterative", "precision": 0.05, "draws_per_field": 64},
            **T_ONLY,
        ).run()
        for _ in range(2)
    )
    np.testing.assert_array_equal(first.power, second.power)
    share = np.array(first.diagnostics["monte_carlo_error"]) / first.error
    assert ((share > 0.03) & (share < 0.2)).all()


def test_a_solve_that_does_not_converge_says_so():
    with pytest.warns(InstrusimWarning, match="solves did not converge"):
        assert (
            not small(square(3), estimator={"solver": "iterative", "solver_steps": 3, "precision": 0.1})
            .forecast()
            .converged
        )
