"""Small campaigns, and sums that share no code with the package."""

import json
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from typer.testing import CliRunner

from instrusim import Campaign
from instrusim.cli import app
from instrusim.covariance.dense.block import build_blocks
from instrusim.covariance.dense.parity import split

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
ARCMIN = np.radians(1 / 60)
C = 299_792_458.0

SINGLE = {"type": "single-pointing"}
HEXAGON = {"type": "mosaic", "pattern": "hexagonal", "rings": 1, "spacing": "15 arcmin"}
DRIFT = {"type": "drift-scan", "size": ["40 arcmin", "30 arcmin"], "row_spacing": "10 arcmin"}
NO_CMB = {"ell": [2, 7000]}
FLAT_BAND = "ignore:.*The fiducial spectrum is far from flat"


def square(side):
    return {"type": "mosaic", "pattern": "square", "shape": [side, side], "spacing": "15 arcmin"}


def small(strategy=SINGLE, *, fields=20, time="50 h", **changes):
    """AMiBA with three wide bands. In the names of changes, __ stands for a dot."""
    keys = {"strategy": {"fields": fields, "time_per_field": time, **strategy}, "bands.u_edges": [10, 200, 330, 640]}
    return Campaign.load("amiba-single", keys | {name.replace("__", "."): value for name, value in changes.items()})


def with_slow(cases, *slow):
    """The names of a test's cases, for parametrize. Those in `slow` are left to `make test-slow`."""
    assert set(slow) <= set(cases)
    return [pytest.param(case, marks=pytest.mark.slow if case in slow else ()) for case in cases]


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def json_of(*arguments):
    result = command(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def pulls(result):
    return (result.power - result.expected) / result.error


def samples(campaign, field=0):
    """One value for each visit, (visits, baselines · channels, stokes)."""
    chunks = campaign._pipeline.engine.chunks(campaign.seed)
    return np.concatenate([chunk.data for chunk in chunks if chunk.field == field])


def textbook(campaign):
    """The whitened data, the held covariance and each band's derivative, as whole matrices."""
    analysis = campaign._pipeline.analysis
    (part,), model = analysis.parts, analysis.model
    (space,) = build_blocks(part, model, split(part, whole=True))
    data = space.take(part.whiten(campaign.observe().groups[0].data))
    return data, space.signal(0 * model.start), np.array([space.assemble([each]) for each in space.derivatives])


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def planck_slope(hertz):
    """∂B/∂T in Jy/sr/µK, from a difference of astropy's black bodies."""
    from astropy.modeling.physical_models import BlackBody

    warm, cold = (BlackBody(kelvin * u.K)(hertz * u.Hz) for kelvin in (2.7251, 2.7249))
    return (warm - cold).to_value(u.Jy / u.sr) / 200


def baselines_of(instrument, angle=0.0, configuration=0):
    """East and north in metres, for a platform turned from north through east."""
    places = instrument.array.configurations[configuration].to_value(u.m) @ [1, 1j] * np.exp(-1j * angle)
    return np.array([[(b - a).real, (b - a).imag] for i, a in enumerate(places) for b in places[i + 1 :]])


def assert_honest(results, *, bias=0.3, scatter=0.2):
    """Each band's mean is near its expected value, and its scatter near its stated error."""
    residuals = np.array([result.power - result.expected for result in results])
    error = np.sqrt(np.mean([result.error**2 for result in results], axis=0))
    mean, width = residuals.mean(axis=0) / error, np.std([result.power for result in results], axis=0, ddof=1) / error
    print(f"{len(results)} realizations\nmean / σ: {mean.round(2)}\nscatter / σ: {width.round(2)}")
    assert all(result.converged for result in results)
    assert np.abs(mean).max() < bias
    assert np.abs(width - 1).max() < scatter
