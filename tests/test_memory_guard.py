"""The memory that the matrix-free solver and the beams are said to need, against what they take."""

import tracemalloc

import numpy as np
import pytest
from helpers import HEXAGON, rms, small, square
from test_matrix_free import T_ONLY, Wandering, irregular
from test_real_effects import SQUINT, campaign_of

from instrusim import InputError
from instrusim.covariance.dense.block import build_blocks
from instrusim.covariance.dense.parity import split
from instrusim.covariance.iterative import IterativeCovariance, SolverSettings
from instrusim.covariance.matrix_free import circulant, sizes
from instrusim.covariance.matrix_free.system import LinearSystem, Solver
from instrusim.hardware import transforms

TURNED = HEXAGON | {"orientations": [f"{angle} deg" for angle in range(0, 60, 10)]}


def part_and_model(strategy, **changes):
    analysis = small(strategy, **changes)._pipeline.analysis
    return analysis.parts[0], analysis.model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "changes"),
    [
        (square(4), {}),
        (TURNED, T_ONLY),
        (square(3), T_ONLY | {"fields": 40}),
        (irregular(8, 40), T_ONLY),
        (HEXAGON | {"type": Wandering}, T_ONLY),
    ],
    ids=["lattice", "turned", "many fields", "irregular", "wandering"],
)
def test_a_fit_takes_less_than_is_estimated(strategy, changes):
    part, model = part_and_model(strategy, **changes)
    estimate = sizes.matrix_free_bytes([part], model)
    tracemalloc.start()
    try:
        covariance = IterativeCovariance(part, model, model.fiducial, SolverSettings(precision=0.3, solver_steps=2))
        inverse = covariance.given(np.ones((part.fields, *part.weight.shape), complex), seed=1).at(model.start)
        inverse.information()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    print(f"{peak / 1e6:.0f} MB of {estimate / 1e6:.0f} MB")
    assert peak < estimate


def test_leaner_preconditioners_give_the_same_answer(monkeypatch):
    part, model = part_and_model(square(4), **T_ONLY)
    (dense,) = build_blocks(part, model, split(part, whole=True))
    data = np.random.default_rng(1).normal(size=(2, *part.weight.shape, 2)).view(complex)[..., 0]
    wanted, used = dense.weight(None) @ dense.take(data), []
    for limit, largest_block in [(1e9, 1500), (1e9, 0), (3e6, 0), (1e3, 1500)]:
        monkeypatch.setattr(sizes, "memory_limit", lambda limit=limit: limit)
        monkeypatch.setattr(sizes, "_MAX_CIRCULANT_BLOCK", largest_block)
        system = LinearSystem(part, model, model.fiducial, 500)
        rows = sizes.rows_in_cluster(part, np.dtype(system.operator.real).itemsize)
        used.append("circulant" if system.operator.sizes.is_circulant else rows)
        found = Solver(system).solve_all(system.reference, system.operator.columns(data))
        assert rms(dense.take(np.moveaxis(found, -1, 0)) - wanted) < 0.01 * rms(wanted)
    assert used == ["circulant", 400, 100, None]


def test_circulant_blocks_are_the_same_a_row_at_a_time(monkeypatch):
    part, model = part_and_model(square(2))
    found = []
    for numbers in (1e9, 1):
        monkeypatch.setattr(circulant, "CIRCULANT_NUMBERS_AT_ONCE", numbers)
        found.append(LinearSystem(part, model, model.fiducial, 1).conjugate_gradients._preconditioner._blocks)
    np.testing.assert_allclose(*found, atol=1e-5)


def test_beam_errors_on_the_ground_are_refused_before_their_tables_are_made(monkeypatch):
    monkeypatch.setenv("INSTRUSIM_MEMORY_GB", "0.04")
    monkeypatch.delattr(transforms.PlaneTransform, "__init__")
    with pytest.raises(InputError, match="the 12 beams of beam-errors would need"):
        campaign_of(SQUINT | {"width_rms": 0.02}, ground=True, source=None).observe()
