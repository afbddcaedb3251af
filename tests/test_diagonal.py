"""The noise trace and the signal variance, which need no table, against the table of every kernel on every ring."""

import numpy as np
import pytest
from attrs import evolve
from helpers import REFERENCE

from instrusim import Campaign
from instrusim.covariance import diagonal, polar
from instrusim.covariance.diagonal import Diagonal, noise_trace, signal_variance

TURNED = {"strategy.orientations": ["0 deg", "7 deg", "19 deg", "41 deg"]}


@pytest.mark.parametrize(
    ("name", "changes", "tolerance"),
    [("amiba-single", TURNED, 1e-3), ("amiba-single", {}, 1e-3), ("one-hand-each", {}, 1e-12)],
)
def test_they_agree_with_the_table(monkeypatch, name, changes, tolerance):
    monkeypatch.setattr(diagonal, "_MANY_KERNELS", 1)
    analysis = Campaign.load(REFERENCE / f"{name}.toml", changes)._pipeline.analysis
    (part,), model = analysis.parts, analysis.model
    # A turned beam meets other nodes. These are close enough that the quadrature adds no error of its own.
    monkeypatch.setattr(polar, "MARGIN_IN_BEAMS", 30.0 if name == "amiba-single" else 10.0)
    # Unequal weights on Q and U make the trace depend on each baseline's direction.
    part = evolve(part, weight=part.weight * np.random.default_rng(1).uniform(0, 2, part.weight.shape))
    kernels = part.response.kernels
    if changes:
        assert sum(len(few) for few, _ in diagonal._stand_ins(kernels)) < len(kernels) / 2
    table = Diagonal(part, model.edges, model.edges[:0], ("TT", "EE", "BB"))

    weight = np.zeros((len(kernels), len(part.stokes)))
    np.add.at(weight, part.response.kernel, part.weight)
    expected = 2 * part.fields * table.traces(weight[:, :, None] * np.eye(len(part.stokes)))
    found = noise_trace(part, model.edges)[0][:3]
    np.testing.assert_allclose(found, np.maximum(expected, 0), atol=tolerance * expected.max())

    power = model.fiducial[0, :3]
    variance = np.einsum("kaa->ka", table.covariance(power))
    np.testing.assert_allclose(signal_variance(part, model.edges, model.edges[:0], power), variance, rtol=3 * tolerance)
