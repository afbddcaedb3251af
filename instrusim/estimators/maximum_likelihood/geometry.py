"""Whether to estimate on the sphere or on locally flat strips."""

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.strips import flatness_matters
from instrusim.base.errors import InputError
from instrusim.covariance.choice import sphere_costs
from instrusim.running.memory import memory_limit, require_memory

# A Fisher matrix of this many operations takes some minutes. Beyond it, the sphere has to be asked for.
_PATIENCE = 2e13


def in_geometry(analysis: Analysis, geometry: str, solver: str) -> Analysis:
    """`analysis`, or its twin on the sphere, for `geometry`: "auto", "flat" or "sphere"."""
    if analysis.on_sphere or geometry == "flat":
        return analysis
    return analysis.cached(("geometry", geometry, solver), lambda: _settled(analysis, geometry, solver))


def _settled(analysis: Analysis, geometry: str, solver: str) -> Analysis:
    sphere = analysis.sphere
    if geometry == "auto":
        if sphere is None or solver == "iterative" or not any(flatness_matters(part.response) for part in sphere.parts):
            return analysis
        operations, size = sphere_costs(sphere.parts, sphere.model)
        # Otherwise the flat strips say for themselves if they are too wide.
        return sphere if operations < _PATIENCE and size < memory_limit() else analysis

    if sphere is None:
        raise InputError(
            'is "sphere", but these visibilities are of a flat sky. Set sky.geometry = "curved", or leave this out.',
            "estimator.geometry",
        )
    if solver == "iterative":
        raise InputError('is "iterative", which is flat. On the sphere, leave it out.', "estimator.solver")
    require_memory(
        sphere_costs(sphere.parts, sphere.model)[1],
        f"the covariance of {max(part.size for part in sphere.parts):,} data on the sphere",
        'Bin the data more coarsely (pixelizer.uv_cell), use a smaller field, or set estimator.geometry = "flat".',
    )
    return sphere
