"""Messages that describe a campaign or advise a key must be true of it, and following the advice must help."""

import re

import astropy.units as u
import numpy as np
import pytest
from helpers import SINGLE, small
from horns import horns

from instrusim import InputError, InstrusimWarning, plan

DUST = {"type": "dust", "frequency": "95 GHz", "TT": 10}
COUNTS = {"per_square_degree": 10, "flux_range": ["1 mJy", "10 mJy"]}
POLARIZED = {"stokes": ["Q", "U"]}


def left_out(**changes):
    return small(**changes).forecast().to_dict().get("not_in_forecast", [])


def test_a_forecast_does_not_leave_out_a_foreground_that_is_also_a_nuisance():
    synchrotron = DUST | {"type": "synchrotron"}
    assert left_out(sky__components=[DUST], nuisances=[DUST]) == []
    assert left_out(sky__components=[DUST, synchrotron, synchrotron], nuisances=[DUST]) == ["the component synchrotron"]


def test_unresolved_sources_stand_for_counts_and_not_for_a_list():
    nuisances = [{"type": "unresolved-sources", "frequency": "95 GHz", "counts": COUNTS}]
    listed = {"type": "point-sources", "offsets": [["0 deg", "0 deg"]], "fluxes": ["1 Jy"]}
    assert left_out(sky__components=[{"type": "point-sources", "counts": COUNTS}], nuisances=nuisances) == []
    assert left_out(sky__components=[listed], nuisances=nuisances) == ["the component point-sources"]


def test_dishes_are_numbered_as_dead_dishes_numbers_them():
    array = {"type": "positions", "unit": "m", "positions": [[0, 0], [2, 0], [2.1, 0]]}
    with pytest.raises(InputError, match="puts dishes 1 and 2 "):
        small(instrument__array=array)


def test_a_sphere_that_does_not_fit_is_not_advised(monkeypatch):
    campaign = horns(SINGLE, bands__shape="fiducial")
    with pytest.warns(InstrusimWarning, match='exact with analysis.geometry = "sphere"'):
        campaign.changed({"estimator.geometry": "flat"}).forecast()
    monkeypatch.setenv("INSTRUSIM_MEMORY_GB", "0.45")
    with pytest.warns(InstrusimWarning, match="The sphere would need about") as caught:
        horns(SINGLE, bands__shape="fiducial").forecast()
    assert not any(".geometry" in str(each.message) for each in caught)
    with pytest.raises(InputError, match="on the sphere would need") as refusal:
        campaign.changed({"estimator.geometry": "sphere"}).forecast()
    assert "solver" not in str(refusal.value)


STEEP = {
    "wide beam": lambda: horns(
        SINGLE,
        correlator=POLARIZED,
        sky__spectrum="planck-2018",
        bands={"spectra": ["EE", "BB"], "ell_edges": [2, 45, 130]},
    ),
    "deep survey": lambda: small(fields=5000, time="1e5 h", sky__spectrum="planck-2018", bands__spectra=["EE", "BB"]),
}


@pytest.mark.parametrize(
    ("case", "job"), [("wide beam", "forecast"), ("wide beam", "run"), ("deep survey", "forecast")]
)
def test_flat_bands_that_expect_an_impossible_power_get_a_warning_whose_advice_cures_it(case, job):
    campaign = STEEP[case]()
    with pytest.warns(InstrusimWarning, match='Set bands.shape = "fiducial"') as caught:
        flat = getattr(campaign, job)()
    stated = float(re.search(r"expects (\S+)", str(caught[0].message))[1])
    assert np.isclose(flat.expected, stated, rtol=0.01).any()
    assert (getattr(campaign.changed({"bands.shape": "fiducial"}), job)().expected > 0).all()


def test_a_plans_exact_errors_are_those_of_the_campaigns_geometry():
    campaign = horns(SINGLE, correlator=POLARIZED | {"system_temperature": "60 K"})
    found = plan(campaign, "300 h", sigma=1)
    survey = found.single_pointing

    def error(**changes):
        bands = {"spectra": ["EE"], "ell_edges": [found.ell_min, found.ell_max]}
        own = campaign.changed({"strategy.time_per_field": survey.hours_per_field * u.h, "bands": bands} | changes)
        return own.forecast().error[0] / np.sqrt(survey.fields)

    assert survey.exact_error == pytest.approx(error(), rel=1e-5)
    with pytest.warns(InstrusimWarning, match="wide with its beam"):
        flat = error(**{"estimator.geometry": "flat"})
        planned = plan(campaign.changed({"estimator.geometry": "flat"}), "300 h", sigma=1)
    assert planned.single_pointing.exact_error == pytest.approx(flat, rel=1e-5)
    assert flat != pytest.approx(survey.exact_error, rel=1e-3)


def test_a_plans_mosaic_that_outgrows_the_sphere_has_no_exact_error():
    with pytest.warns(InstrusimWarning) as caught:
        found = plan(horns(SINGLE, correlator=POLARIZED), "1000 h", time_per_field="1 h")
    assert any("past both poles" in str(each.message) for each in caught)
    assert (found.mosaic.side > 180, found.mosaic.exact_error) == (True, None)
    assert found.single_pointing.exact_error > 0
