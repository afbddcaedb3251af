"""Which fields count as having one track: across formats, files and nuisances."""

import astropy.units as u
import numpy as np
import pytest
from attrs import evolve, frozen

from instrusim import Campaign, Correlator, InstrusimWarning, Nuisance, Schedule, Strategy, Templates, null_test, read

INSTRUMENT = {
    "dish": {"type": "airy", "diameter": "0.9 m"},
    "array": {"type": "positions", "unit": "m", "positions": [[0, 0], [1.1, 0], [2.2, 0], [0.3, 1.4]]},
    "correlator": {
        "type": "dual-polarization",
        "stokes": ["T"],
        "band": ["29 GHz", "31 GHz"],
        "system_temperature": "30 K",
        "accumulation": "300 s",
    },
    "site": {"latitude": "37 deg", "longitude": "0 deg"},
}
TRACKED = {"type": "single-pointing", "fields": 3, "time_per_field": "4 h", "centres": [["0 deg", "30 deg"]]}
CALENDAR = {"start": "2026-10-01"}
PICKUP = [{"type": "ground-pickup", "amplitude": "5 Jy"}]


def campaign(strategy, **keys):
    bands = {"spectra": ["TT"], "u_edges": [20, 330], "shape": "fiducial"}
    usual = {"seed": 1, "instrument": INSTRUMENT, "bands": bands, "nuisances": [{"type": "ground"}]}
    return Campaign(strategy=strategy, **(usual | {"estimator": {"weights": "smooth"}} | keys))


def assert_same(found, wanted):
    np.testing.assert_allclose(found.power, wanted.power, atol=0.02 * wanted.error.min())
    np.testing.assert_allclose(found.error, wanted.error, rtol=0.01)


@pytest.mark.slow
def test_a_mosaic_across_zero_right_ascension_has_the_track_of_the_others(tmp_path):
    mosaic = TRACKED | {"type": "mosaic", "pattern": "square", "shape": [2, 1], "spacing": "30 arcmin"}
    dated = campaign(mosaic, calendar=CALENDAR, effects=PICKUP)
    dated.write_visibilities(tmp_path / "mosaic.uvh5")
    assert_same(dated.estimate(tmp_path / "mosaic.uvh5"), dated.run())


@pytest.mark.slow
def test_a_file_whose_dates_blur_the_track_gets_a_warning(tmp_path):
    dated = campaign(TRACKED, calendar=CALENDAR, instrument=INSTRUMENT | {"atmosphere": {"zenith_opacity": 0.03}})
    dated.write_visibilities(tmp_path / "dated.uvh5")
    with pytest.warns(InstrusimWarning, match="hour angles only roughly"):
        read(tmp_path / "dated.uvh5", keep_samples=True)


def test_a_raw_file_is_compared_with_a_pixelized_one(tmp_path):
    first = campaign(TRACKED | {"fields": 1}, effects=PICKUP, simulation={"noise": "per-sample"})
    second = first.changed({"seed": 2, "strategy.centres": [["40 deg", "30 deg"]]})
    first.write_visibilities(tmp_path / "first.h5")
    second.write_visibilities(tmp_path / "second.h5")
    second.write_visibilities(tmp_path / "raw.h5", raw=True)
    found, wanted = (first.estimate(tmp_path / "first.h5", tmp_path / name) for name in ("raw.h5", "second.h5"))
    assert_same(found, wanted)


@frozen(kw_only=True)
class OwnTracks(Strategy):
    def schedule(self, instrument):
        hour_angles = [[0, 0.5]] * self.declination
        return Schedule(pointings=[[0, 0]] * u.deg, durations=self.time_per_field, hour_angles=hour_angles)


def test_tracks_part_the_fields_only_for_a_nuisance_that_needs_samples():
    strategy = OwnTracks(fields=3, time_per_field="4 h", centres=[[0, 30], [20, 35], [40, 40]] * u.deg)
    assert len(campaign(strategy, nuisances=[]).observe().groups) == 1
    groups = campaign(strategy).observe().groups
    assert len(groups) == 3
    response = groups[0].response
    assert evolve(response, ground=None).ground is None
    assert evolve(response, ground=response.ground).is_like(response)


def test_a_split_by_baselines_keeps_the_ground_out_of_a_scan():
    scan = TRACKED | {"type": "drift-scan", "size": ["3 deg", "0.6 deg"], "row_spacing": "0.3 deg", "fields": 1}
    found, wanted = (null_test(campaign(scan, effects=each), split="baselines") for each in (PICKUP, []))
    assert_same(found, wanted)


@frozen
class WithOwnKeys(Nuisance):
    check_design: bool = True
    aligned_fields: tuple = (0, 1)

    def templates(self, group):
        yield Templates(values=np.ones((1, *group.weight.shape), complex))


@frozen(kw_only=True)
class CountsItsFeeds(Correlator):
    dish_feeds: int = 2

    def sensitivity(self, dish, ell):
        return 8 * u.Jy * u.s**0.5


def test_a_subclass_keeps_keys_that_are_named_like_later_methods():
    instrument = INSTRUMENT | {"correlator": CountsItsFeeds(band=["29 GHz", "31 GHz"])}
    own = campaign(TRACKED, instrument=instrument, nuisances=[WithOwnKeys()])
    assert_same(own.estimate(own.observe()), own.run())
