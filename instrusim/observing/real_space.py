"""Kernels on the sky: a term weighs the point x from its pointing by A(x − offset) exp(2πi u·x), along its sweep."""

from collections.abc import Callable

import numpy as np

from instrusim.base.geometry import length
from instrusim.base.grouping import batches, label_close, label_points, label_rows
from instrusim.base.quadrature import unit_rule
from instrusim.base.sphere import on_parallels, seen_from
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.observing.kernels import SAME_ANGLE, Kernels
from instrusim.observing.response import Response

_VALUES_AT_ONCE = 2_000_000
# The beam is cut where the rest of it would add this share of a Gaussian sky's rms.
_LEFT_OUT = 1e-4
_NEAR_HORIZON = 0.7


def beam_radius(kernels: Kernels) -> float:
    """How far from a pointing the sky matters, as the sine of the angle."""
    angle = np.linspace(0, min(100 * kernels.beam_scale, 1), 4001)
    power = kernels.dish.beam(angle, float(kernels.terms.frequency.min())) ** 2 * angle
    beyond = np.cumsum(power[::-1])[::-1] / power.sum()
    radius = float(angle[beyond > _LEFT_OUT**2][-1] * 1.1 + length(kernels.spread) / 2)
    # Near the horizon a small step in the sine is much sky, over which the fringe hardly turns.
    return radius if radius < _NEAR_HORIZON else 1.0


def beam_shapes(kernels: Kernels) -> Indices:
    """The same number for terms that differ only in their fringe."""
    terms = kernels.terms
    turning = np.where(terms.stopped, 0, (terms.uv * terms.sweep).sum(axis=1))
    places = label_points(np.hstack([terms.offset, terms.sweep]), SAME_ANGLE)
    return label_rows(label_close(terms.frequency, 1e-3), places, label_close(turning, 1e-9))


def swept_beam(
    kernels: Kernels, term: int, east: Floats, north: Floats, beam: Callable[..., Floats] | None = None
) -> Floats:
    """The term's weight without its fringe. It is complex if the fringe turns during the sweep."""
    terms, beam = kernels.terms, beam or kernels.dish.beam
    offset, sweep, frequency = terms.offset[term], terms.sweep[term], float(terms.frequency[term])
    turning = 0.0 if terms.stopped[term] else float(terms.uv[term] @ sweep)
    turns = abs(turning) + float(length(sweep)) * kernels.term_radius[term]
    total = np.zeros(np.broadcast_shapes(east.shape, north.shape), complex if turning else float)
    for node, weight in zip(*unit_rule(int(2.5 + 4 * turns) if turns else 1), strict=True):
        x, y = offset + sweep * node / 2
        share = weight / 2 * np.exp(-1j * np.pi * turning * node) if turning else weight / 2
        total += share * beam(np.sqrt((east - x) ** 2 + (north - y) ** 2), frequency)
    return total


def source_patterns(response: Response, offsets: Floats, spectrum: Callable[[float], Floats]) -> Complexes:
    """The visibilities of sources at (n, 2) offsets, (n, rows). `spectrum` gives their fluxes at a frequency in Hz."""
    from scipy import sparse

    kernels = response.kernels
    east, north = _local(response, offsets)
    term, row = kernels.terms_of(response.kernel)
    shape = beam_shapes(kernels)[term]
    order = np.argsort(shape, kind="stable")
    result = np.zeros((len(response), len(offsets)), complex)
    for chosen in np.split(order, np.flatnonzero(np.diff(shape[order])) + 1):
        example = term[chosen[0]]
        if not np.any(flux := spectrum(float(kernels.terms.frequency[example]))):
            continue
        used, pointing = np.unique(response.pointing[row[chosen]], return_inverse=True)
        x, y = east[used], north[used]
        seen = swept_beam(kernels, example, x, y) * flux
        for part in batches(len(chosen), _VALUES_AT_ONCE / len(offsets)):
            at, each = pointing[part], term[chosen[part]]
            uv = kernels.terms.uv[each]
            values = seen[at] * np.exp(2j * np.pi * (uv[:, :1] * x[at] + uv[:, 1:] * y[at]))
            rows, place = np.unique(row[chosen[part]], return_inverse=True)
            result[rows] += sparse.csr_array((kernels.weight[each], (place, np.arange(len(each))))) @ values
    return result.T


def _local(response: Response, offsets: Floats) -> tuple[Floats, Floats]:
    """East and north of each source from each pointing, (pointings, sources)."""
    if response.latitude is None:
        east, north = np.moveaxis(offsets - response.pointings[:, None], -1, 0)
        return east, north
    (lon, lat), (own_lon, own_lat) = (on_parallels(each, response.latitude) for each in (offsets, response.pointings))
    east, north, outward = seen_from(lon - own_lon[:, None], lat, own_lat[:, None])
    # What is behind the dishes goes to their horizon.
    return np.where(outward > 0, east, 1), north
