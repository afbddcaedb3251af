"""Several surveys in one campaign."""

import numpy as np
import pytest
from astropy.table import Table
from helpers import command, json_of, pulls, small, square

from instrusim import Campaign, InputError, optimize

DEEP = {"type": "single-pointing", "fields": 3, "time_per_field": "200 h"}
WIDE = {**square(2), "fields": 4, "time_per_field": "8 h"}
DUST = {"type": "dust", "frequency": "95 GHz", "TT": 600, "EE": 30}
GROUND = {"type": "ground"}
T_ONLY = {"surveys.0.instrument.correlator.stokes": ["T"]}
ONE_HAND = {"type": "circular-feeds", "hands": list("RLRLRLR")}
TOML = """
seed = 5
[bands]
spectra = ["TT"]
u_edges = [10, 200, 330, 640]
[[nuisances]]
type = "ground"
[[surveys]]
instrument = "amiba"
strategy = { type = "single-pointing", fields = 3, time_per_field = "200 h" }
[[surveys]]
instrument = "amiba"
nuisances = []
[surveys.strategy]
type = "mosaic"
pattern = "square"
shape = [2, 2]
spacing = "15 arcmin"
fields = 2
time_per_field = "8 h"
"""


def joint(*surveys, **changes):
    surveys = surveys or ({"strategy": DEEP}, {"strategy": WIDE})
    return small(**{"bands__spectra": ["TT"], "surveys": list(surveys), **changes})


def fisher(campaign):
    return np.linalg.inv(campaign.forecast().covariance)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "two.toml").write_text(TOML)
    return tmp_path / "two.toml"


@pytest.mark.parametrize("nuisances", [[], [GROUND], [DUST]], ids=["plain", "templates", "emission"])
def test_a_joint_forecast_is_the_sum_of_the_fisher_matrices(nuisances):
    """The bands span all that the data see, so no guard band is marginalized. A nuisance acts on its survey alone."""
    common = {"bands__spectra": ["TT", "EE"], "bands__u_edges": [0.5, 200, 330, 1500]}
    both = joint({"strategy": DEEP, "nuisances": nuisances}, {"strategy": WIDE}, **common)
    wanted = fisher(small(DEEP, nuisances=nuisances, **common)) + fisher(small(WIDE, **common))
    scale = np.sqrt(np.outer(np.diag(wanted), np.diag(wanted)))
    np.testing.assert_allclose(fisher(both) / scale, wanted / scale, atol=1e-6)


@pytest.mark.parametrize("solver", ["dense", pytest.param("iterative", marks=pytest.mark.validation)])
def test_an_instrument_for_t_joins_one_with_mixed_products(solver):
    common = {"bands__spectra": ["TT", "EE"], "bands__u_edges": [0.5, 200, 330, 1500]}
    both = joint({"strategy": DEEP, "nuisances": [DUST]}, {"strategy": DEEP}, **common).changed(T_ONLY)
    correlator = both.instrument.correlator
    kept = {name: getattr(correlator, name) for name in ("band", "channels", "system_temperature")}
    both = both.changed({"surveys.1.instrument.correlator": kept | ONE_HAND, "estimator.solver": solver})
    first, second = both.changed({"estimator.solver": "dense"})._each_survey()
    wanted = fisher(second)
    wanted[:3, :3] += fisher(first.changed({"bands.spectra": ["TT"]}))
    np.testing.assert_allclose(np.diag(fisher(both)), np.diag(wanted), rtol=1e-6 if solver == "dense" else 0.1)
    assert np.abs(pulls(both.run())).max() < 4


def test_surveys_have_their_own_draws_and_change_no_others():
    first, second = joint({"strategy": DEEP}, {"strategy": DEEP}).observe().groups
    assert (first.fields, second.fields) == ((0, 1, 2), (3, 4, 5))
    np.testing.assert_array_equal(first.data, small(DEEP).observe().groups[0].data)
    assert abs(np.corrcoef(first.data.real.ravel(), second.data.real.ravel())[0, 1]) < 0.4


def test_a_fitted_nuisance_that_surveys_share_has_one_amplitude():
    assert list(joint(nuisances=[DUST | {"fit": True}]).forecast().amplitudes) == ["dust"]


def test_a_key_within_what_a_survey_takes_from_the_campaign_changes_that_survey_alone():
    for campaign in (
        joint({}, {}, surveys__0__strategy__fields=2),
        joint({}, {}).changed({"surveys.0.strategy.fields": 2}),
    ):
        assert [each.strategy.fields for each in campaign._each_survey()] == [2, 20]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"strategy.fields": 2}, "each survey has its own strategy"),
        ({"surveys.1.instrument": None}, "surveys.1.instrument is missing"),
        ({"surveys.1.strategy": None}, "surveys.1.strategy is missing"),
        ({"surveys.1.nuisances": [{"type": "grund"}]}, "surveys.1.nuisances.0.type"),
        ({"surveys.0.sky": {}}, "surveys.0.sky is not a known key"),
        ({"surveys.2.strategy.fields": 1}, "cannot be set"),
    ],
)
def test_bad_surveys_are_refused(file, changes, words):
    with pytest.raises(InputError, match=words):
        Campaign.load(file, changes).forecast()


def test_a_run_repeats_from_its_folder_and_from_its_visibilities(file, tmp_path):
    folder = tmp_path / "out"
    wanted = json_of("run", file, "-o", folder, "--set", "surveys.0.strategy.fields=4")["bands"]
    assert json_of("run", folder / "campaign.toml", "-o", tmp_path / "again")["bands"] == wanted
    found = Campaign.load(file).estimate(folder / "visibilities.h5")
    np.testing.assert_allclose(found.power, [band["power"] for band in wanted], rtol=1e-9)
    page = (folder / "report.html").read_text()
    assert "Fields: 4, numbered from 0" in page
    assert "Fields: 2, numbered from 4" in page


@pytest.mark.slow
def test_other_formats_get_a_file_for_each_survey(file, tmp_path):
    campaign = Campaign.load(file)
    assert command("observe", file, "-o", tmp_path / "x.uvh5").exit_code == 0
    found, wanted = campaign.estimate(tmp_path / "x-0.uvh5", tmp_path / "x-1.uvh5"), campaign.run()
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 1e-3 * wanted.error)
    with pytest.raises(InputError, match="one file for each survey"):
        campaign.estimate(tmp_path / "x-0.uvh5")


def test_maps_and_sources_number_the_fields_of_all_surveys():
    source = {"type": "point-sources", "offsets": [["5 arcmin", "0 arcmin"]], "fluxes": ["2 Jy"]}
    campaign = joint({"strategy": DEEP | {"fields": 1}}, {"strategy": WIDE | {"fields": 1}})
    (found,), (wanted,) = campaign.maps(fields=[1]), campaign._each_survey()[1].maps()
    assert found.field == 1
    np.testing.assert_allclose(found.input, wanted.input)
    np.testing.assert_allclose(found.wiener, wanted.wiener, atol=1e-3 * np.abs(wanted.wiener).max())
    assert list(campaign.changed({"sky.components": [source]}).find_sources()["field"]) == [0, 1]


def test_a_search_keeps_the_time_of_each_survey():
    best = optimize(joint(), {"surveys.0.strategy.fields": [2, 30]}, "snr:TT", total_time="1264 h")
    assert best.settings == {"surveys.0.strategy.fields": 30}
    assert "30 × 40 h, and 4 × 16 h" in repr(best)


def test_a_sweep_varies_one_survey(file, tmp_path):
    arguments = "--vary", "surveys.0.strategy.fields=2,9", "--forecast", "--workers", 1, "-o", tmp_path / "sweep"
    assert command("sweep", file, *arguments).exit_code == 0
    table = Table.read(tmp_path / "sweep" / "summary.ecsv")
    wanted = Campaign.load(file, {"surveys.0.strategy.fields": 9}).forecast().error
    np.testing.assert_allclose(table["error"][table["surveys.0.strategy.fields"] == 9], wanted)
