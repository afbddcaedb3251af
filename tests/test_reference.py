"""Forecasts and covariances against values that an independent program computed."""

import json

import astropy.units as u
import numpy as np
import pytest
from helpers import ARCMIN, REFERENCE, C, json_of, with_slow

from instrusim import AiryDish, Response, Sky
from instrusim.analysis.parameters import Band, Segments, build_model
from instrusim.base.physics import STOKES, intensity_per_microkelvin
from instrusim.covariance.dense.block import build_blocks
from instrusim.covariance.dense.parity import split
from instrusim.covariance.model import IndependentPart
from instrusim.response.kernels import Beams, Kernels

SPOT = json.loads((REFERENCE / "spot-values.json").read_text())
CASES = sorted(file.stem for file in REFERENCE.glob("*.toml"))


SLOW = ("amiba-square-5", "amiba-square-12", "cbi-turned-6", "on-the-ground", "horns-single", "horns-mosaic")


@pytest.mark.parametrize("case", with_slow(CASES, *SLOW))
def test_forecast_matches_the_reference(case):
    wanted = json.loads((REFERENCE / f"{case}.json").read_text())
    covariance = np.array(json_of("forecast", REFERENCE / f"{case}.toml")["covariance"])
    error = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(error, wanted["error"], rtol=wanted["tolerance"])
    if "correlation_with_next" in wanted:
        found = np.diag(covariance, 1) / error[1:] / error[:-1]
        np.testing.assert_allclose(found, wanted["correlation_with_next"], atol=wanted["tolerance"])


def response_of(*measurements):
    frequency = np.array([each["ghz"] * 1e9 for each in measurements])
    uv = np.array([each["baseline_m"] for each in measurements]) * frequency[:, None] / C
    beams = Beams(uv, frequency, 0 * uv, 0 * uv, np.ones(len(uv), bool))
    pointings = np.array([each.get("pointing_arcmin", [0, 0]) for each in measurements]) * ARCMIN
    rows = np.arange(len(uv))
    return Response(pointings, Kernels.of_single_beams(AiryDish(diameter=0.6 * u.m), beams), rows, rows)


def test_intensity_per_microkelvin_matches_the_spot_values():
    for frequency, value in SPOT["jy_per_sr_per_uk"].items():
        assert intensity_per_microkelvin(u.Quantity(frequency).to_value(u.Hz)) == pytest.approx(value, rel=2e-6)


@pytest.mark.parametrize("spot", SPOT["one_jansky_source"])
def test_a_source_has_the_spot_visibility(spot):
    kernels, offset = response_of(spot).kernels, np.array(spot["offset_arcmin"]) * ARCMIN
    east, north = np.meshgrid(*[np.arange(-450.0, 450)] * 2)
    modes = np.exp(2j * np.pi * (east * offset[0] + north * offset[1])) / intensity_per_microkelvin(95e9)
    found = (kernels.evaluate(np.array([0]), east[None], north[None]) * modes).sum()
    assert found == pytest.approx(complex(*spot["visibility_jy"]), abs=1e-5)


@pytest.mark.parametrize("spot", SPOT["covariance"])
def test_covariance_matches_the_spot_value(spot):
    part = IndependentPart(response_of(spot["a"], spot["b"]), STOKES, np.ones((2, 3)), 1)
    segments = Segments(700)
    model = build_model([Band(0, 0, 700)], False, segments, Sky().power, np.ones((4, len(segments.middle))), [])
    (space,) = build_blocks(part, model, split(part, whole=True))
    a, b = np.zeros((2, 3, len(space.half)), complex)
    for row, (vector, name) in enumerate([(a, "a"), (b, "b")]):
        vector[STOKES.index(spot[name]["stokes"])] = (space.half.row == row) * np.where(space.half.imaginary, 1j, 1)
    a, b, signal = a.ravel(), b.ravel(), space.signal(None)
    scale = np.sqrt((a @ signal @ a.conj()).real * (b @ signal @ b.conj()).real)
    assert abs(a @ signal @ b.conj() - complex(*spot["a_conj_b_jy2"])) < 1e-3 * scale
    assert abs(a @ signal @ b - complex(*spot["a_b_jy2"])) < 1e-3 * scale
