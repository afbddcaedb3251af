"""What the report says of the survey and the result, and which maps it shows."""

import re
from html import unescape

import astropy.units as u
import numpy as np
import pytest
from helpers import HEXAGON, small
from matplotlib.figure import Figure

from instrusim import Campaign
from instrusim.report.summary import area_within, signal_to_noise


def entries(folder):
    """The text of each labelled entry of a report."""
    pairs = re.findall(r"<dt>(.*?)</dt><dd>(.*?)</dd>", (folder / "report.html").read_text("utf-8"), re.S)
    return {label: " ".join(unescape(re.sub("<.*?>", "", text)).split()) for label, text in pairs}


def titles(figure):
    return [panel.get_title() for panel in figure.axes if panel.get_title()]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    campaign, folder = small(fields=4, time="50 h", seed=1), tmp_path_factory.mktemp("run")
    return campaign, campaign.run(folder), folder


def test_a_run_states_its_survey(run):
    campaign, result, folder = run
    said = entries(folder)
    assert (said["Strategy"], said["Fields"]) == ("single-pointing", "4")
    assert said["Time on the sky"] == "200 h (50 h per field)"
    beam = np.degrees(campaign.instrument.dish.fwhm(campaign.instrument.correlator.band.mean().to_value(u.Hz)))
    assert float(said["Area"].split()[0]) == pytest.approx(4 * np.pi * beam**2 / 4, rel=0.01)
    assert float(said["PTE"].split()[0]) == pytest.approx(result.pte, rel=0.05)
    assert re.findall(r"([TEB]{2}) \d", said["S/N"]) == list(dict.fromkeys(result.spectrum))


def test_data_are_counted_in_one_way(run):
    _, result, folder = run
    # Fields, distinct baselines, channels, T Q U, and the real and imaginary parts.
    count = f"{4 * 9 * 2 * 3 * 2} real numbers"
    assert entries(folder)["Data"].startswith(count)
    assert entries(folder)["Fit to the data"].endswith(count)
    assert count in repr(result)


def test_an_estimate_does_not_claim_the_campaigns_strategy(run, tmp_path):
    small(HEXAGON, fields=9).estimate(run[2] / "visibilities.h5", output=tmp_path)
    said = entries(tmp_path)
    assert "not known" in said["Strategy"]
    assert "Time on the sky" not in said
    assert all(said[label] == entries(run[2])[label] for label in ("Fields", "Area", "Data"))


def test_the_signal_to_noise_of_one_band_is_its_power_over_its_error():
    result = small(bands__u_edges=[10, 640]).forecast()
    assert list(signal_to_noise(result).values()) == pytest.approx(np.abs(result.expected) / result.error)


def test_the_signal_to_noise_is_the_inverse_error_of_a_fitted_amplitude():
    result = small(bands__spectra=["TT"]).forecast()
    # ln L of an amplitude A is −(A − 1)² (S/N)²/2.
    ln_l = result.likelihood().of_band_powers(2 * result.expected)
    assert signal_to_noise(result)["TT"] == pytest.approx(np.sqrt(-2 * ln_l))


@pytest.mark.parametrize("angle", [0, 0.7, np.pi / 2])
@pytest.mark.parametrize("apart", [0, 0.5, 1.5, 2, 30])
def test_the_area_of_two_beams_is_that_of_two_discs_less_their_lens(apart, angle):
    half = min(apart / 2, 1)
    lens = 2 * np.arccos(half) - 2 * half * np.sqrt(1 - half**2)
    places = np.outer([0, apart], [np.cos(angle), np.sin(angle)]) - 5
    assert area_within(places, 1.0) == pytest.approx(2 * np.pi - lens, rel=0.005)


def test_a_blank_b_map_is_left_out_unless_the_axes_are_the_users(run):
    (maps,) = run[0].maps(fields=[0])
    assert titles(maps.plot()) == ["Input T", "Input E", "Recovered T", "Recovered E"]
    everything = [f"{row} {name}" for row in ("Input", "Recovered") for name in "TEB"]
    assert titles(maps.plot(Figure().subplots(2, 3))) == everything
    assert "B is left out" in (run[2] / "report.html").read_text("utf-8")


def test_a_sky_with_b_modes_has_its_b_map():
    sky = {"spectrum": {"ell": [2, 7000], "TT": 1000.0, "EE": 100.0, "BB": 100.0}}
    assert "Recovered B" in titles(small(fields=1, sky=sky).maps()[0].plot())


def test_a_survey_of_t_alone_shows_t_alone():
    (maps,) = Campaign.load("cbi-single", {"strategy.fields": 1, "seed": 1}).maps()
    assert titles(maps.plot()) == ["Input T", "Recovered T"]
