"""The antenna theorem, A_eff Ω ≤ λ², against closed forms."""

import re

import numpy as np
import pytest
from attrs import frozen
from helpers import ARCMIN, C, small
from horns import HORN

from instrusim import AiryDish, Campaign, Dish, Instrument, InstrusimWarning, TaperedDish
from instrusim.campaign.campaign import bundled_campaigns
from instrusim.declarations.plugins import registered
from instrusim.hardware.throughput import throughput

GAUSSIAN_AREA = np.pi / np.log(16)
WIDE = {"type": "gaussian", "diameter": "0.6 m", "beam_fwhm": "26 arcmin", "frequency": "95 GHz"}
NORTH, EAST = 4.0 * (np.indices((61, 61)) - 30)


def gaussian_throughput(major, minor, diameter=0.6, hertz=95e9):
    """At the default efficiency, with the widths in arcmin."""
    return 0.8 * np.pi * diameter**2 / 4 * GAUSSIAN_AREA * major * minor * ARCMIN**2 * (hertz / C) ** 2


def stated(caught):
    (message,) = {str(each.message) for each in caught}
    return float(re.search(r"A_eff Ω = ([\d.]+)", message)[1]), float(re.search(r"efficiency to ([\d.]+)", message)[1])


@frozen(kw_only=True)
class OnlyABeam(Dish):
    def beam(self, angle, frequency):
        return 0.5 ** (angle * frequency / 95e9 / (13 * ARCMIN)) ** 2


@frozen(kw_only=True)
class OnlyAnOvalBeam(Dish):
    def beam_2d(self, east, north, frequency):
        return 0.5 ** (((east / 12) ** 2 + (north / 15) ** 2) * (frequency / 95e9 / ARCMIN) ** 2)


DISHES = {
    "gaussian": (WIDE, 26, 26),
    "elliptical": (WIDE | {"type": "elliptical", "beam_fwhm": ["30 arcmin", "24 arcmin"]}, 30, 24),
    "tabulated": (
        {"type": "tabulated", "diameter": "0.6 m", "frequency": "95 GHz", "unit": "arcmin"}
        | {"profile": [[x, 0.5 ** (x / 13) ** 2] for x in range(0, 60, 2)]},
        26,
        26,
    ),
    "measured": (
        {"type": "measured", "diameter": "0.6 m", "frequency": "95 GHz", "pixel": "4 arcmin"}
        | {"patterns": [(0.5 ** ((EAST / 12) ** 2 + (NORTH / 15) ** 2)).tolist()]},
        30,
        24,
    ),
    "round plugin": (OnlyABeam(diameter="0.6 m"), 26, 26),
    "oval plugin": (OnlyAnOvalBeam(diameter="0.6 m"), 30, 24),
}


@pytest.mark.parametrize("kind", DISHES)
def test_a_beam_too_wide_for_its_area_gets_a_warning_and_a_cure(kind):
    dish, major, minor = DISHES[kind]
    with pytest.warns(InstrusimWarning, match="throughput of dish") as caught:
        campaign = small(instrument__dish=dish)
    ratio, efficiency = stated(caught)
    assert ratio == pytest.approx(gaussian_throughput(major, minor), rel=0.01)
    assert 0.97 < ratio * efficiency / 0.8 < 1.005
    campaign.changed({"instrument.dish.efficiency": efficiency})


def test_results_carry_the_warning():
    with pytest.warns(InstrusimWarning, match="1.53 λ².* 2.35 times too low"):
        horns = small(instrument__dish=HORN | {"efficiency": 0.8})
    assert any("1.53 λ²" in message for message in horns._provenance(1, [], None)["warnings"])
    with pytest.warns(InstrusimWarning, match="throughput"):
        result = small(instrument__dish=WIDE).forecast()
    assert ["throughput" in message for message in result.provenance["warnings"]] == [True]


def test_each_kind_of_dish_is_named():
    amiba = Instrument.load("amiba")
    array = {"type": "hexagonal", "rings": 1, "spacing": "65 cm", "dishes": ["plain"] * 6 + ["wide"]}
    with pytest.warns(InstrusimWarning, match=r"Set dishes\.wide\.efficiency"):
        Instrument(dishes={"plain": amiba.dish, "wide": WIDE}, array=array, correlator=amiba.correlator)


def test_noise_that_is_given_in_jansky_does_not_use_the_area():
    campaign = Campaign.load("two-element", {"instrument.dish": WIDE | {"diameter": "0.2 m", "beam_fwhm": "2 deg"}})
    assert throughput(campaign.instrument.dish, 95e9) > 2


def test_an_aperture_reaches_the_limit_at_its_own_efficiency():
    assert throughput(AiryDish(diameter="1 m", efficiency=1), 30e9) == pytest.approx(1)
    # The efficiency of Gaussian illumination, with the field exp(−α) at the rim.
    alpha = 15 / 20 * np.log(10)
    efficiency = 2 / alpha * np.tanh(alpha / 2)
    tapered = TaperedDish(diameter="1 m", edge_taper=15, efficiency=efficiency)
    assert throughput(tapered, 30e9) == pytest.approx(1, rel=1e-4)


def test_all_that_is_bundled_is_physical():
    instruments = [Instrument.load(name) for name in registered("instrusim.instruments")]
    instruments += [Campaign.load(name).instrument for name in bundled_campaigns()]
    assert max(throughput(each.dish, each.correlator.band.si.value.mean()) for each in instruments) <= 1
