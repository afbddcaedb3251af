"""Values as people type them in TOML and after --set, and values that no job could use."""

import astropy.units as u
import numpy as np
import pytest
from helpers import small
from hypothesis import given, settings
from hypothesis import strategies as st

from instrusim import Campaign, Cosmology, InputError, hexagon
from instrusim.base.physics import CMB_TEMPERATURE
from instrusim.declarations.config import parse_value
from instrusim.declarations.units import to_quantity

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        (".8", 0.8),
        ("-.5e1", -5.0),
        ("5.", 5.0),
        ("[.1, 2.]", [0.1, 2.0]),
        ('{a=.5, b=".5 m"}', {"a": 0.5, "b": ".5 m"}),
        (".5 deg", ".5 deg"),
        ("./1.txt", "./1.txt"),
        ("1.2.3", "1.2.3"),
    ],
)
def test_numbers_may_have_a_bare_point_and_text_stays_text(typed, value):
    assert parse_value(typed) == value


@quick
@given(st.text("0123456789.e+-", min_size=1, max_size=7))
def test_a_typed_number_has_the_value_that_python_gives_it(typed):
    value = parse_value(typed)
    assert value == (typed if isinstance(value, str) else float(typed))


def test_a_whole_number_may_be_written_as_a_float():
    fields = small().changed({"strategy.fields": parse_value("1e1")}).strategy.fields
    assert (fields, type(fields)) == (10, int)
    for wrong in (2.5, 1e300, 10**400):
        with pytest.raises(InputError, match=r"strategy\.fields"):
            small().changed({"strategy.fields": wrong})


@pytest.mark.parametrize("depth", [40, 3000])
def test_deep_values_are_refused(tmp_path, depth):
    nested, dotted = "[" * depth + "]" * depth, ".".join("a" * min(depth, 500))
    for content in (f"seed = {nested}", f"{dotted} = 1"):
        (tmp_path / "deep.toml").write_text(content)
        with pytest.raises(InputError, match=r"deep\.toml: .*levels deep"):
            Campaign.load(tmp_path / "deep.toml")
    with pytest.raises(InputError, match="levels deep"):
        small().changed({"bands.u_edges": parse_value(nested)})
    with pytest.raises(InputError, match="levels deep"):
        small().changed({dotted: 1})


@pytest.mark.parametrize("name", ["x" * 5000, "a\0b", "~nobody-of-this-name/cl.txt"], ids=["long", "null", "home"])
def test_an_impossible_path_is_refused(name):
    with pytest.raises(InputError, match="no file"):
        small().changed({"sky.spectrum": name})


def test_units_that_lost_their_case():
    assert to_quantity("408 MHZ", u.Hz) == 408 * u.MHz
    with pytest.raises(InputError, match="milli- or megajansky"):
        to_quantity("5 MJY", u.Jy)


@pytest.mark.parametrize(
    ("rings", "channels", "words"),
    [(3000, 1, "rings is 3,000"), (1, 10**6, "channels is 1000000"), (20, 8000, "fewer dishes or channels")],
)
def test_hopeless_hardware_is_refused_before_it_is_built(monkeypatch, rings, channels, words):
    monkeypatch.setenv("INSTRUSIM_MEMORY_GB", "16")
    array = {"type": "hexagonal", "rings": rings, "spacing": "1 m"}
    with pytest.raises(InputError, match=words):
        small().changed({"instrument.array": array, "instrument.correlator.channels": channels})
    with pytest.raises(InputError, match="fewer rings"):
        hexagon(3000)


@pytest.mark.slow
def test_tensors_reach_the_highest_multipole():
    import camb

    ell = np.array([620, 800])
    found = Cosmology(r=0.05, lensed=False, ell_max=800).spectrum()(ell)[2]
    names = ("H0", "ombh2", "omch2", "tau", "As", "ns", "mnu")
    parameters = camb.set_params(**{name: getattr(Cosmology(), name) for name in names}, r=0.05, TCMB=CMB_TEMPERATURE)
    parameters.WantTensors, parameters.WantScalars, parameters.DoLensing = True, False, False
    parameters.max_l_tensor, parameters.max_eta_k_tensor = 1500, 6000
    np.testing.assert_allclose(
        found, camb.get_results(parameters).get_tensor_cls(800, CMB_unit="muK")[ell, 2], rtol=0.02
    )
