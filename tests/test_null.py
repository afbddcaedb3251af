"""Null tests: the difference of two halves, against its closed form, clean skies and known faults."""

import numpy as np
import pytest
from attrs import evolve, frozen
from helpers import DRIFT, command, json_of, pulls, small
from scipy.stats import kstest

from instrusim import Effect, InputError, InstrusimWarning, null_test
from instrusim.campaign.authorship import REPORT, written_as

SPLITS = ["time", "channels", "orientations", "baselines"]
TURNED = {"type": "single-pointing", "orientations": ["0 deg", "15 deg"]}
# A turn of 60° brings the hexagon back onto its own baselines.
RETURNING = {"type": "single-pointing", "orientations": ["0 deg", "60 deg"]}
GROUND = [{"type": "ground-pickup", "amplitude": "0.2 Jy"}]
ONE_BAND = {"bands__spectra": ["TT"], "bands__u_edges": [10, 640]}


@frozen
class GainDrift(Effect):
    """The gain falls from 1 + change on the first visit to 1 − change on the last."""

    change: float

    def corrupt(self, signal, observation):
        return signal * np.linspace(1 + self.change, 1 - self.change, len(signal))[:, None, None]


def test_a_gain_drift_leaves_its_square_times_the_sky():
    """Half the difference of (1 + g) and (1 − g) times the sky is g times it."""
    campaign = small(RETURNING, fields=100, time="1e5 h", effects=[GainDrift(0.1)], **ONE_BAND)
    found = null_test(campaign)
    assert found.pte < 1e-10
    assert not found.expected.any()
    # The sky's band powers, with the weights of noise alone, and to their sample variance.
    faint = small(RETURNING, fields=60, time="1e-3 h", **ONE_BAND).forecast()
    np.testing.assert_allclose(found.power, 0.1**2 * faint.expected, rtol=0.1)


def test_where_the_sky_cancels_the_errors_are_those_of_noise_alone():
    campaign = small(fields=5)
    no_sky = campaign.changed({"sky.spectrum": {"ell": [2, 7000]}, "bands.outside": "fiducial"}).forecast()
    np.testing.assert_allclose(null_test(campaign).covariance, no_sky.covariance, rtol=1e-6, atol=1e-9)


def test_ground_pickup_fails_the_test_unless_it_is_projected_out():
    campaign = small(fields=6)
    assert null_test(campaign).pte > 0.01
    assert null_test(campaign.changed({"effects": GROUND})).pte < 1e-6
    assert null_test(campaign.changed({"effects": GROUND, "nuisances": [{"type": "ground"}]})).pte > 0.01


def test_halves_that_share_no_sky_have_all_its_power_as_their_residue():
    """One baseline at right angles to itself."""
    crossed = {"type": "single-pointing", "orientations": ["0 deg", "90 deg"]}
    pair = {"type": "positions", "unit": "m", "positions": [[0, 0], [1.5, 0]]}
    campaign = small(
        crossed, fields=100, time="1e5 h", instrument__array=pair, **ONE_BAND | {"bands__u_edges": [1, 900]}
    )
    with pytest.warns(InstrusimWarning, match="share little of the sky"):
        found = null_test(campaign, split="orientations")
    forecast = campaign.forecast()
    # A forecast takes off the power that is not fitted, and a residue holds it.
    whole_sky = np.tensordot(forecast.windows + forecast.leakage, forecast.fiducial, 2)
    np.testing.assert_allclose([found.expected, found.error], [whole_sky, forecast.error], rtol=1e-3)
    assert np.abs(pulls(found)).max() < 3.5


@pytest.mark.parametrize("lost", [{"dead_dishes": [0]}, {"flagged_baselines": [[0, 1], [0, 2], [0, 3]]}])
def test_orientations_are_split_as_if_a_lost_dish_had_never_been_built(lost):
    def errors(positions, **keys):
        array = {"type": "positions", "unit": "m", "positions": positions}
        changes = {f"instrument__correlator__{key}": value for key, value in keys.items()}
        campaign = small(TURNED, fields=2, instrument__array=array, **ONE_BAND, **changes)
        return null_test(campaign, split="orientations").error

    working = [[0, 0], [0.65, 0], [0.2, 0.7]]
    np.testing.assert_allclose(errors([[-0.7, 0.1], *working], **lost), errors(working), rtol=0.01)


@pytest.mark.validation
@pytest.mark.parametrize("split", SPLITS)
def test_the_ptes_of_clean_skies_are_uniform(split):
    campaign = small(TURNED, fields=2, time="500 h")
    found = [null_test(campaign, split=split, seed=seed) for seed in range(200)]
    ptes, deviates = [each.pte for each in found], np.array([pulls(each) for each in found])
    print(f"{split}: KS p = {kstest(ptes, 'uniform').pvalue:.2f}; {np.mean(np.less(ptes, 0.05)):.1%} are below 0.05")
    assert kstest(ptes, "uniform").pvalue > 0.01
    assert np.abs(deviates.mean(axis=0)).max() < 0.25
    assert np.abs(deviates.std(axis=0) - 1).max() < 0.25


@pytest.mark.parametrize("split", ["time", pytest.param("baselines", marks=pytest.mark.validation)])
def test_mocks_and_operators_agree_with_matrices(split):
    keys = {"fields": 1, "bands__spectra": ["TT"], "instrument__correlator__stokes": ["T"]}
    strategy = DRIFT | {"size": ["30 arcmin", "20 arcmin"]}
    exact = null_test(small(strategy, analysis__solver="dense", **keys), split=split)
    probed = null_test(small(strategy, analysis__solver="iterative", **keys), split=split)
    assert not np.array_equal(probed.error, exact.error)
    np.testing.assert_allclose(probed.error, exact.error, rtol=0.15)
    np.testing.assert_allclose(pulls(probed), pulls(exact), atol=0.5)
    np.testing.assert_array_less(np.abs(probed.expected - exact.expected), 0.5 * exact.error)


@pytest.mark.parametrize("suffix", [".h5", pytest.param(".uvh5", marks=pytest.mark.slow)])
def test_stored_samples_give_what_the_simulation_does(suffix, tmp_path):
    campaign = small(TURNED, fields=2, time="160 s", simulation__noise="per-sample", effects=GROUND)
    campaign.write_visibilities(file := tmp_path / f"raw{suffix}", raw=True)
    for split in SPLITS:
        simulated, stored = null_test(campaign, split=split), null_test(campaign, file, split=split)
        np.testing.assert_allclose(stored.error, simulated.error, rtol=1e-3)
        np.testing.assert_allclose(pulls(stored), pulls(simulated), atol=1e-2)


def test_pixelized_visibilities_split_only_by_channels_that_are_kept_apart():
    campaign = small(fields=2)
    observed = campaign.observe()
    found = null_test(campaign, observed, split="channels")
    np.testing.assert_allclose(found.error, null_test(campaign, split="channels").error, rtol=1e-6)
    with pytest.raises(InputError, match=r"pixelized.*--raw"):
        null_test(campaign, observed)
    with pytest.raises(InputError, match="channels are merged"):
        null_test(campaign, campaign.changed({"pixelizer.uv_cell": 100}).observe(), split="channels")


def test_surveys_add_their_information():
    one = small(fields=2)
    two = one.changed({"surveys": [{}, {}]})
    np.testing.assert_allclose(null_test(two).error, null_test(one).error / np.sqrt(2))


def test_lead_and_trail_are_differenced_in_each_half():
    strategy = {"type": "lead-trail", "separation": "2 deg"}
    campaign = small(strategy, fields=3, effects=GROUND)
    assert null_test(campaign).pte < 1e-6
    assert null_test(campaign.changed({"pixelizer": {"type": "difference"}})).pte > 0.01


@pytest.mark.parametrize(
    ("split", "changes", "message"),
    [
        ("chanels", {}, 'Did you mean "channels"'),
        ("orientations", {}, "more than one orientation"),
        ("channels", {"instrument__correlator__channels": 1}, "more than one channel"),
        ("time", {"simulation__noise": "none"}, "with its noise"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(split, changes, message):
    with pytest.raises(InputError, match=message):
        null_test(small(fields=1, **changes), split=split)


@pytest.mark.slow
def test_the_command_adds_its_section_to_the_report_of_the_same_campaign_alone(tmp_path):
    campaign = evolve(small(fields=2, bands__spectra=["TT"]), description="</section></body>")
    (file := tmp_path / "mine.toml").write_text(campaign.to_toml())
    campaign.forecast(folder := tmp_path / "out")
    for _ in range(2):
        printed = json_of("null", file, "-o", folder)
    assert printed["pte"] == null_test(campaign).pte
    assert set(printed["bands"][0]) >= {"spectrum", "power", "error", "expected"}
    page = (folder / "report.html").read_text("utf-8")
    assert page.count('<section id="null-time">') == page.count("</section>") == 1
    assert page.index('id="checks"') < page.index('id="null-time"') < page.index('id="provenance"')
    assert written_as(folder / "report.html") == REPORT
    assert "another campaign" in command("null", file, "-o", folder, "--set", "strategy.fields=3").stderr
