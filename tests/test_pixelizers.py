import numpy as np
import pytest
from helpers import DRIFT, HEXAGON, NO_CMB, SINGLE, rms, small

from instrusim import GridPixelizer
from instrusim.response.sampling import ModeSampler

TURNED = SINGLE | {"orientations": [f"{angle} deg" for angle in range(0, 180, 4)]}
CASES = {
    "redundant": (HEXAGON, {}),
    "uv": (TURNED, {"uv_cell": 30}),
    "position": (DRIFT, {"sky_cell": "10 arcmin"}),
    "both": (DRIFT | {"orientations": ["0 deg", "3 deg", "180 deg"]}, {"sky_cell": "20 arcmin", "uv_cell": 30}),
}


@pytest.mark.parametrize("case", CASES)
def test_binned_data_are_their_own_response_applied_to_the_sky(case):
    strategy, cells = CASES[case]
    campaign = small(strategy, fields=1, pixelizer=cells, simulation__noise="none")
    (group,), sky = campaign.observe().groups, campaign._pipeline.engine.sky_modes(1, 0)
    assert rms(ModeSampler(group.response, sky.patch)(sky, np.arange(3)) - group.data[0]) < 1e-9 * rms(group.data)


@pytest.mark.parametrize("case", CASES)
def test_binned_noise_has_its_stated_weight_and_no_time_is_lost(case):
    strategy, cells = CASES[case]
    campaign = small(strategy, fields=30, pixelizer=cells, sky__spectrum=NO_CMB)
    (group,), (raw,) = campaign.observe().groups, campaign._pipeline.engine.design().groups
    assert np.mean(np.abs(group.data) ** 2 * group.weight) / 2 == pytest.approx(1, abs=4 / np.sqrt(group.data.size))
    assert group.weight.sum() == pytest.approx(raw.weight.sum())


@pytest.mark.parametrize("case", ["uv", "position"])
def test_samples_in_a_cell_add_coherently(case):
    strategy, cells = CASES[case]
    binned, plain = (
        small(strategy, pixelizer=each, simulation__noise="none").observe().groups[0] for each in (cells, {})
    )
    kept = np.sum(np.abs(binned.data) ** 2 * binned.weight) / np.sum(np.abs(plain.data) ** 2 * plain.weight)
    assert 0.8 < kept <= 1


def test_opposite_baselines_are_one_measurement():
    (group,) = small(SINGLE | {"orientations": ["0 deg", "180 deg"]}).observe().groups
    assert len(group.response) == 9 * 2


def test_a_pixelizer_works_by_itself_on_chunks():
    campaign = small(DRIFT, fields=2, time="1 h", simulation__noise="per-sample", pixelizer__sky_cell="10 arcmin")
    alone = GridPixelizer(sky_cell="10 arcmin").pixelize(campaign.chunks())
    np.testing.assert_allclose(alone.groups[0].data, campaign.observe().groups[0].data, rtol=1e-12)


def test_defaults_follow_from_the_beam():
    resolved = small(DRIFT).changed({"pixelizer": None, "bands": {}}).resolved()
    assert 4 <= resolved.pixelizer.sky_cell.to_value("arcmin") <= 9.3
    assert resolved.bands.spectra == ("TT", "EE", "TE")
    assert 30 < np.diff(resolved.bands.u_edges).min() < 77
