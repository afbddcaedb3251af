"""Kernels on the sky: a term weighs the point x from its pointing by A(x − offset) exp(2πi u·x), along its sweep."""

from collections.abc import Callable

import numpy as np

from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.hardware.dish import beam_tail_angle
from instrusim.numerics.geometry import length, rotate
from instrusim.numerics.grouping import batches, label_close, label_points, label_rows
from instrusim.numerics.quadrature import unit_rule
from instrusim.numerics.sphere import basis, on_parallels, seen_from, transport_angle
from instrusim.response.kernels import SAME_ANGLE, Kernels
from instrusim.response.response import Response
from instrusim.response.w_term import w_phase

_VALUES_AT_ONCE = 2_000_000
# The beam is cut where the rest of it would add this share of a Gaussian sky's rms.
_LEFT_OUT, _UNFADED = 1e-4, 3e-4
_NEAR_HORIZON = 0.7


def beam_radius(kernels: Kernels) -> float:
    """How far from a pointing the sky matters, as the sine of the angle."""
    lowest = float(kernels.terms.frequency.min())
    # The sphere's beam fades over its outer 30%, which must spare the main lobe even of a Gaussian.
    unfaded = max(beam_tail_angle(dish, lowest, _UNFADED) for dish in kernels.dishes)
    radius = float(max(_tail(kernels, _LEFT_OUT) * 1.1, unfaded / 0.7) + length(kernels.spread) / 2)
    # Near the horizon a small step in the sine is much sky, over which the fringe hardly turns.
    return radius if radius < _NEAR_HORIZON else 1.0


def beam_reach(kernels: Kernels, left_out: float) -> float:
    """The same for a beam that is cut sharply, where the rest of it would add this share of a white sky's rms."""
    return _tail(kernels, left_out) + float(length(kernels.spread)) / 2


def _tail(kernels: Kernels, left_out: float) -> float:
    angle = np.linspace(0, min(100 * kernels.beam_scale, 1), 4001)
    lowest = float(kernels.terms.frequency.min())
    power = np.sum([dish.beam(angle, lowest) ** 2 for dish in kernels.dishes], axis=0) * angle
    beyond = np.cumsum(power[::-1])[::-1] / power.sum()
    return float(angle[beyond > left_out**2][-1])


def beam_shapes(kernels: Kernels) -> Indices:
    """The same number for terms that differ only in their fringe."""
    terms = kernels.terms
    turning = np.where(terms.stopped, 0, (terms.uv * terms.sweep).sum(axis=1))
    places = label_points(np.hstack([terms.offset, terms.sweep]), SAME_ANGLE)
    others = (label_close(each, 1e-9) for each in (turning, terms.angle, terms.w))
    return label_rows(label_close(terms.frequency, 1e-3), places, terms.dish, *others)


def swept_beam(
    kernels: Kernels, term: int, east: Floats, north: Floats, beam: Callable[..., Floats] | None = None
) -> Floats:
    """The term's weight without its fringe. It is complex if the fringe turns during the sweep, or w is not zero.

    `beam(dish, angle, frequency)` can stand in for a round dish's own.
    """
    terms = kernels.terms
    dish, w = kernels.dishes[terms.dish[term]], float(terms.w[term])
    offset, sweep, frequency = terms.offset[term], terms.sweep[term], float(terms.frequency[term])
    turning = 0.0 if terms.stopped[term] else float(terms.uv[term] @ sweep)
    turns = abs(turning) + float(length(sweep)) * kernels.term_radius[term]
    total = np.zeros(np.broadcast_shapes(east.shape, north.shape), complex if turning or w else float)
    for node, weight in zip(*unit_rule(int(2.5 + 4 * turns) if turns else 1), strict=True):
        x, y = offset + sweep * node / 2
        share = weight / 2 * np.exp(-1j * np.pi * turning * node) if turning else weight / 2
        sine_squared = (east - x) ** 2 + (north - y) ** 2
        if not dish.is_round:
            on_sky = np.stack(np.broadcast_arrays(east - x, north - y), axis=-1)
            pattern = dish.beam_2d(*np.moveaxis(rotate(on_sky, -terms.angle[term]), -1, 0), frequency)
        else:
            pattern = (beam or type(dish).beam)(dish, np.sqrt(sine_squared), frequency)
        total += share * pattern * (w_phase(w, sine_squared) if w else 1)
    return total


def source_patterns(response: Response, offsets: Floats, spectrum: Callable[[float], Floats]) -> Complexes:
    """The visibilities of unpolarized sources at (n, 2) offsets, (n, rows), in data that may have been binned.

    `spectrum` gives their fluxes at a frequency in Hz.
    """
    return _patterns(response, offsets, spectrum, binned=True, polarized=False)[0]


def stokes_patterns(
    response: Response, offsets: Floats, spectrum: Callable[[float], Floats], *, binned: bool
) -> tuple[Complexes, Complexes, Complexes]:
    """The same for polarized sources: T from I; Q from Q, or U from U; and Q from U, or −U from Q.

    A source's Q and U are about the frame's north at its place. On the sphere they turn on the way to each pointing.
    If the data are `binned`, a term's offset is where its sample pointed, and otherwise it is an error of pointing.
    """
    if response.latitude is None:
        plain = source_patterns(response, offsets, spectrum)
        return plain, plain, np.broadcast_to(0j, plain.shape)
    plain, kept, turned = _patterns(response, offsets, spectrum, binned=binned, polarized=True)
    return plain, kept, turned


def _patterns(
    response: Response, offsets: Floats, spectrum: Callable[[float], Floats], *, binned: bool, polarized: bool
) -> Complexes:
    """(1 or 3, n, rows): the plain patterns, and if `polarized` those times cos and sin of twice the turn of north."""
    from scipy import sparse

    kernels = response.kernels
    term, row = kernels.terms_of(response.kernel)
    shape = beam_shapes(kernels)[term]
    order = np.argsort(shape, kind="stable")
    result = np.zeros((3 if polarized else 1, len(response), len(offsets)), complex)
    for chosen in np.split(order, np.flatnonzero(np.diff(shape[order])) + 1):
        example = term[chosen[0]]
        if not np.any(flux := spectrum(float(kernels.terms.frequency[example]))):
            continue
        used, pointing = np.unique(response.pointing[row[chosen]], return_inverse=True)
        # Each sample of a cell saw the sphere about its own pointing and its own north, and not about the cell's.
        shift = kernels.terms.offset[example] if binned else np.zeros(2)
        east, north, in_front, turn = _local(response.pointings[used] + shift, offsets, response.latitude)
        east, north = east + shift[0], north + shift[1]
        seen = swept_beam(kernels, example, east, north) * flux * in_front
        spin = (np.cos(2 * turn), np.sin(2 * turn)) if polarized else ()
        for part in batches(len(chosen), _VALUES_AT_ONCE / len(offsets)):
            at, each = pointing[part], term[chosen[part]]
            uv = kernels.terms.uv[each]
            values = seen[at] * np.exp(2j * np.pi * (uv[:, :1] * east[at] + uv[:, 1:] * north[at]))
            rows, place = np.unique(row[chosen[part]], return_inverse=True)
            onto_rows = sparse.csr_array((kernels.weight[each], (place, np.arange(len(each)))))
            result[0, rows] += onto_rows @ values
            for target, factor in zip(result[1:], spin, strict=True):
                target[rows] += onto_rows @ (values * factor[at])
    return result.transpose(0, 2, 1)


def _local(pointings: Floats, offsets: Floats, latitude: float | None) -> tuple[Floats, Floats, Mask, Floats]:
    """Each source from each pointing: east, north, whether it is in front of the dishes, and the turn of north."""
    if latitude is None:
        east, north = np.moveaxis(offsets - pointings[:, None], -1, 0)
        return east, north, np.ones((1, 1), bool), np.zeros((1, 1))
    (lon, lat), (own_lon, own_lat) = (on_parallels(each, latitude) for each in (offsets, pointings))
    apart = lon - own_lon[:, None]
    east, north, outward = seen_from(apart, lat, own_lat[:, None])
    return east, north, outward > 0, transport_angle(apart, lat, own_lat[:, None])


def within_beams(response: Response, offsets: Floats) -> Mask:
    """Whether each of (n, 2) offsets is near enough to the pointings to matter."""
    from scipy.spatial import KDTree

    pointings, radius = response.pointings, beam_radius(response.kernels)
    if response.latitude is None:
        middle = (pointings.min(axis=0) + pointings.max(axis=0)) / 2
        return (np.abs(offsets - middle) < np.ptp(pointings, axis=0) / 2 + radius).all(axis=1)
    aimed, sources = (basis(*on_parallels(each, response.latitude))[0] for each in (pointings, offsets))
    chord = 2 * np.sin(np.arcsin(radius) / 2)
    return KDTree(aimed).query(sources)[0] < chord
