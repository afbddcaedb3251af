import astropy.units as u
import numpy as np
import pytest
from attrs import frozen
from helpers import ARCMIN

from instrusim import AiryDish, Dish, GaussianDish, Instrument, TaperedDish

AIRY = AiryDish(diameter="60 cm")


@pytest.mark.parametrize(
    ("name", "hertz", "width"), [("cbi", 31e9, 2 * 36.4), ("amiba", 95e9, 2 * 76.8), ("two-element", 95e9, 51.2)]
)
def test_uv_beams_have_the_papers_widths(name, hertz, width):
    dish = Instrument.load(name).dish
    assert dish.uv_fwhm(hertz if name != "cbi" else 30e9) == pytest.approx(width, rel=3e-3)


def test_airy_beam_of_amiba_is_18_6_arcmin_wide():
    assert AIRY.fwhm(95e9) / ARCMIN == pytest.approx(18.6, abs=0.02)


def test_gaussian_width_is_that_of_the_power_pattern():
    dish = GaussianDish(diameter="60 cm", beam_fwhm="20 arcmin", frequency="95 GHz")
    assert dish.beam(np.array(10 * ARCMIN), 95e9) == pytest.approx(0.5)


def test_an_untapered_aperture_is_the_airy_dish():
    dish, radius, angle = TaperedDish(diameter="60 cm", edge_taper=0), np.linspace(0, 200, 50), np.linspace(0, 0.03, 50)
    np.testing.assert_allclose(dish.uv_beam(radius, 95e9), AIRY.uv_beam(radius, 95e9), atol=1e-10)
    np.testing.assert_allclose(dish.beam(angle, 95e9), AIRY.beam(angle, 95e9), atol=1e-9)


def test_a_subclass_gives_one_form_and_gets_the_other():
    gaussian = GaussianDish(diameter="60 cm")

    @frozen
    class OnTheSky(Dish):
        def beam(self, angle, frequency):
            return gaussian.beam(angle, frequency)

    @frozen
    class InUV(Dish):
        def uv_beam(self, radius, frequency):
            return AIRY.uv_beam(radius, frequency)

    radius, angle = np.linspace(0, 300, 40), np.linspace(0, 0.02, 40)
    wanted = gaussian.uv_beam(radius, 95e9)
    np.testing.assert_allclose(OnTheSky(diameter="60 cm").uv_beam(radius, 95e9), wanted, atol=1e-5 * wanted[0])
    np.testing.assert_allclose(InUV(diameter="60 cm").beam(angle, 95e9), AIRY.beam(angle, 95e9), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "dishes", "distinct", "shortest"),
    [("amiba", 7, 9, 0.65), ("cbi", 13, 78, 1.13), ("dasi", 13, 78, 0.251), ("amiba-13", 13, 21, 1.4)],
)
def test_bundled_arrays(name, dishes, distinct, shortest):
    array = Instrument.load(name).array
    assert len(array.positions) == dishes
    assert len(set(array.redundancy())) == distinct
    assert np.hypot(*array.baselines().to_value(u.m).T).min() == pytest.approx(shortest, rel=2e-3)
