"""Whether to estimate on the sphere or on locally flat strips."""

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.strips import flatness_matters, has_wide_beam
from instrusim.base.errors import InputError
from instrusim.covariance.sphere.cost import SpherePlan, total_cost
from instrusim.running.memory import memory_limit, require_memory

# A forecast of this many operations takes some minutes. Beyond it, the sphere has to be asked for. Flat strips serve a
# wide beam so badly that its sphere is worth an hour.
_PATIENCE, _PATIENCE_WITH_WIDE_BEAM = 2e13, 3e14


def in_geometry(analysis: Analysis, geometry: str, solver: str) -> Analysis:
    """`analysis`, or its twin on the sphere, for `geometry`: "auto", "flat" or "sphere"."""
    if analysis.on_sphere or geometry == "flat":
        return analysis
    return analysis.shared(("geometry", geometry, solver), lambda: _settled(analysis, geometry, solver))


def sphere_plans(sphere: Analysis, solver: str) -> list[SpherePlan]:
    """How each part of an analysis on the sphere is solved."""
    return sphere.shared(
        ("plans", solver), lambda: [SpherePlan(part, sphere.model, sphere.reported, solver) for part in sphere.parts]
    )


def _settled(analysis: Analysis, geometry: str, solver: str) -> Analysis:
    sphere = analysis.sphere
    if geometry == "auto":
        if sphere is None or solver == "iterative" or not any(flatness_matters(part.response) for part in sphere.parts):
            return analysis
        cost = total_cost(sphere_plans(sphere, solver))
        patience = _PATIENCE_WITH_WIDE_BEAM if any(has_wide_beam(part.response) for part in sphere.parts) else _PATIENCE
        # Otherwise the flat strips say for themselves if they are too wide.
        return sphere if cost.operations < patience and cost.bytes < memory_limit() else analysis

    if sphere is None:
        raise InputError(
            'is "sphere", but these visibilities are of a flat sky. Leave this out, or simulate a curved sky: set '
            'sky.geometry = "curved", or give a HEALPix map in place of an image.',
            "estimator.geometry",
        )
    if solver == "iterative":
        raise InputError('is "iterative", which is flat. On the sphere, leave it out.', "estimator.solver")
    ways = 'End the bands at a lower ℓ, use a smaller field, or accept flat strips with estimator.geometry = "flat".'
    if total_cost(sphere_plans(sphere, "auto")).bytes <= memory_limit():
        ways = 'It fits with estimator.solver = "auto".'
    require_memory(
        total_cost(sphere_plans(sphere, solver)).bytes,
        f"the covariance of {max(part.size for part in sphere.parts):,} data on the sphere",
        ways,
    )
    return sphere
