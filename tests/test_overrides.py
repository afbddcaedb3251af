"""A documented method has the same effect on a built-in class as on its base, and the checks judge it rightly."""

import astropy.units as u
import numpy as np
import pytest
from attrs import evolve, frozen
from helpers import small

import instrusim as sim
from instrusim.testing import assert_conforms, check

HERTZ = 95e9
DISHES = {
    sim.AiryDish: {},
    sim.GaussianDish: {},
    sim.TaperedDish: {},
    sim.EllipticalDish: sim.EllipticalDish.example,
    sim.TabulatedDish: sim.TabulatedDish.example,
}


def subclass(base, *methods):
    return frozen(kw_only=True)(type("Own", (base,), {method.__name__: method for method in methods}))


def errors(**changes):
    return small(bands={"spectra": ["TT"], "u_edges": [10, 300, 640]}, **changes).forecast().error


def sigma(dish, frequency):
    return 0.7 / dish.wavelengths(frequency)


def beam(self, angle, frequency):
    return np.exp(-0.5 * (angle / sigma(self, frequency)) ** 2)


def uv_beam(self, radius, frequency):
    width = sigma(self, frequency)
    return 2 * np.pi * width**2 * np.exp(-2 * (np.pi * width * radius) ** 2)


def beam_2d(self, east, north, frequency):
    return beam(self, np.hypot(east, north), frequency)


@pytest.mark.parametrize("method", [beam, uv_beam, beam_2d])
@pytest.mark.parametrize("base", DISHES)
def test_a_new_beam_displaces_the_closed_forms_of_a_built_in_dish(base, method):
    dish = subclass(base, method)(diameter="60 cm", **DISHES[base])
    radius = np.array([0.0, 40, 90])
    np.testing.assert_allclose(dish.uv_beam_2d(radius, 0 * radius, HERTZ), uv_beam(dish, radius, HERTZ), rtol=2e-3)
    assert dish.beam(np.array(sigma(dish, HERTZ)), HERTZ) == pytest.approx(np.exp(-0.5), rel=1e-3)
    assert dish.fwhm(HERTZ) == pytest.approx(np.sqrt(8 * np.log(2)) * sigma(dish, HERTZ), rel=1e-3)


def test_a_new_beam_on_a_built_in_dish_reaches_the_forecast():
    gaussian = sim.GaussianDish(diameter="60 cm", efficiency=0.3)
    width = np.sqrt(8 * np.log(2)) * sigma(gaussian, HERTZ) * u.rad
    wanted = errors(instrument__dish=evolve(gaussian, beam_fwhm=width, frequency=HERTZ * u.Hz))
    np.testing.assert_allclose(
        errors(instrument__dish=subclass(sim.AiryDish, beam)(diameter="60 cm", efficiency=0.3)), wanted, 1e-3
    )


@frozen
class Squared(sim.GaussianDish):
    def beam(self, angle, frequency):
        return super().beam(angle, frequency) ** 2


@frozen
class WithSkirt(sim.GaussianDish):
    def beam(self, angle, frequency):
        return 0.9 * super().beam(angle, frequency) + 0.1 * self.skirt(angle, frequency)

    def skirt(self, angle, frequency):
        return np.exp(-((angle / self.fwhm(frequency)) ** 2))


@frozen
class Stretched(sim.GaussianDish):
    def beam_2d(self, east, north, frequency):
        return self.beam(np.hypot(east, 1.3 * north), frequency)


@pytest.mark.parametrize("cls", [Squared, WithSkirt, Stretched])
def test_a_new_beam_may_be_built_on_the_inherited_one(cls):
    assert_conforms(cls(diameter="60 cm"))


def test_a_new_width_alone_changes_a_gaussian_beam():
    def fwhm(self, frequency):
        return 0.01

    assert subclass(sim.GaussianDish, fwhm)(diameter="60 cm").beam(0.005, HERTZ) == pytest.approx(0.5)


def test_new_positions_on_a_two_element_array_are_used():
    class Upright(sim.TwoElementArray):
        @property
        def positions(self):
            return super().positions[:, ::-1]

    np.testing.assert_allclose(Upright(separations=["70 cm"]).baselines().to_value(u.m), [[0, 0.7]])


def uv_cut(base, least, most):
    def binning(self, response, weight):
        merged = sim.AutoPixelizer.binning(self, response, weight) if base is sim.AutoPixelizer else None
        merged = merged or sim.GridPixelizer().binning(response, weight)
        length = np.hypot(*response.uv.T)
        kept = np.unique(merged.cell[(least < length) & (length < most)])
        cell = np.where(np.isin(merged.cell, kept), np.searchsorted(kept, merged.cell), -1)
        return evolve(merged, cell=cell, pointings=merged.pointings[kept])

    return subclass(base, binning)()


def test_a_new_binning_on_the_default_pixelizer_is_used():
    on_base, on_built_in = (errors(pixelizer=uv_cut(base, 0, 400)) for base in (sim.Pixelizer, sim.AutoPixelizer))
    np.testing.assert_allclose(on_built_in, on_base)
    assert on_base[1] > 1.05 * errors()[1]


@pytest.mark.parametrize(("least", "most"), [(250, np.inf), (1000, np.inf), (0, 50)])
def test_a_uv_cut_conforms(least, most):
    assert_conforms(uv_cut(sim.Pixelizer, least, most))


def test_a_pixelizer_that_drops_everything_is_refused():
    pixelizer = uv_cut(sim.Pixelizer, 0, 0)
    assert "drops every row" in repr(check(pixelizer))
    with pytest.raises(sim.InputError, match="drops all of a field's data"):
        errors(pixelizer=pixelizer)


@pytest.mark.parametrize(
    ("base", "keys", "written", "meant"),
    [
        (sim.Effect, {}, "corupt", "corrupt"),
        (sim.GainErrors, {}, "pick_up", "pickup"),
        (sim.AiryDish, {"diameter": "60 cm"}, "beam_2D", "beam_2d"),
        (sim.GridPixelizer, {}, "bining", "binning"),
        (sim.DualPolarization, {"band": ["85 GHz", "105 GHz"], "noise": "1 Jy"}, "sensitivty", "sensitivity"),
    ],
)
def test_a_misspelt_method_does_not_conform(base, keys, written, meant):
    plugin = type("Misspelt", (base,), {written: lambda *_: None})(**keys)
    assert f"{written}(). Did you mean {meant}()?" in repr(check(plugin))


def test_an_effect_that_does_nothing_is_warned_of():
    effect = type("Idle", (sim.Effect,), {"apply": lambda *_: None})()
    assert not check(effect).passed
    with pytest.warns(sim.InstrusimWarning, match="Idle defines none of"):
        small(effects=[effect]).observe()
