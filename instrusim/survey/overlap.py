"""How much sky fields have in common, which every estimator takes to be none.

A field weighs the sky's power by W(x) = Σ A²(x − y), summed over its pointings y. The cosmic variance of two fields
has the correlation

    ρ = ∫ W₁ W₂ / √(∫ W₁² ∫ W₂²),

so N fields of equal weight are worth N²/Σρ independent ones. The effective area of one is (∫ W)²/∫ W². Each beam is
taken as a Gaussian of its own FWHM, which makes every integral a sum over pairs of pointings.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy import sparse

from instrusim.base.errors import warn
from instrusim.base.types import Floats, Indices, Mask
from instrusim.numerics.grouping import first_of_each, label_rows, mean_of_each
from instrusim.numerics.sphere import Frame, basis, on_parallels
from instrusim.response.response import Response
from instrusim.response.visibilities import FieldGroup, Visibilities

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
# In units of a beam's σ: pointings within a cell are merged, and those beyond the range have ρ < 0.003.
_CELL, _RANGE = 0.5, 3.5
# Beams whose widths differ by less than this fraction are taken as one.
_SAME_WIDTH = 0.02
# A large field is smoothed to this fraction of its narrower side, which bounds the number of its cells.
_FINEST_DETAIL = 0.01
# A field whose ρ with all the others adds up to this has an error from cosmic variance that is 5% too small.
_OVERLAP_WARNED_OF = 0.1
# The area of a scan of the whole sky is known to about a per cent.
_MOST_SKIES = 1.02
_WHOLE_SKY = 4 * np.pi
FIELDS_OVERLAP = "Fields overlap, but are counted as independent"


def warn_of_overlap(visibilities: Visibilities, placed: Collection[int], cure: str) -> None:
    """Warn of fields that overlap, and end with the `cure`; or of fields that need more sky than there is.

    Only the fields whose numbers are in `placed` have true places.
    """
    for groups in _seeing_the_same_modes(visibilities.groups):
        numbers, overlaps = field_overlaps(groups, placed)
        skies = _skies_needed(groups)
        if (overlaps > _OVERLAP_WARNED_OF).any():
            count = sum(len(group.fields) for group in groups)
            warn(f"{_overlap_message(count, numbers, overlaps, skies)} {cure}")
        elif skies:
            warn(
                f"{FIELDS_OVERLAP}. Their area is {skies:,.2f} times the whole sky, so they "
                f"must overlap by {100 * (1 - 1 / skies):.3g}% or more. Errors from cosmic variance are at least "
                f"{np.sqrt(skies):.3g} times too small. Use fewer or smaller fields."
            )


def field_overlaps(groups: Sequence[FieldGroup], placed: Collection[int]) -> tuple[Indices, Floats]:
    """The numbers of the fields that are `placed`, and for each the sum of its ρ with the others."""
    fields = [
        (number, frame, index)
        for index, group in enumerate(groups)
        for number, frame in zip(group.fields, group.frames, strict=True)
        if number in placed
    ]
    if len(fields) < 2:
        return np.zeros(0, int), np.zeros(0)
    numbers, frames, of_group = zip(*fields, strict=True)
    responses = {index: groups[index].response for index in of_group}
    overlaps = np.zeros(len(fields))
    near = np.flatnonzero(_have_neighbours(frames, max(map(_radius, responses.values()))))
    if len(near):
        footprints = {index: _footprint(response) for index, response in responses.items()}
        sigmas = {index: _sigma(response) for index, response in responses.items()}
        places = [_on_sky(footprints[of_group[field]], frames[field]) for field in near]
        overlaps[near] = _summed_correlations(places, np.array([sigmas[of_group[field]] for field in near]))
    return np.array(numbers), overlaps


def effective_area(response: Response) -> float:
    """(∫ W)²/∫ W² of one field, in steradians. For one pointing it is the solid angle of the beam."""
    weights, products = _cells([_footprint(response)], np.array([_sigma(response)]))
    return float(weights.sum() ** 2 / (weights @ products @ weights.T).sum())


def _overlap_message(count: int, numbers: Indices, overlaps: Floats, skies: float | None) -> str:
    independent = count / (1 + overlaps.sum() / count)
    overlapping = np.count_nonzero(overlaps > _OVERLAP_WARNED_OF)
    worst = numbers[overlaps.round(6).argmax()]
    size = f" Their areas add up to {skies:,.1f} times the whole sky." if skies else ""
    return (
        f"{FIELDS_OVERLAP}: {overlapping:,} of {count:,} do, and field {worst} the most. "
        f"The overlap is {100 * (1 - independent / count):.3g}% of the total area, so the {count:,} fields are worth "
        f"about {independent:,.1f}, and errors from cosmic variance are about {np.sqrt(count / independent):.3g} times "
        f"too small.{size}"
    )


def _seeing_the_same_modes(groups: Sequence[FieldGroup]) -> Iterator[list[FieldGroup]]:
    """Sets of groups, such that no two sets see the same multipole. Those are independent even at one place."""
    current: list[FieldGroup] = []
    highest = 0.0
    for group in sorted(groups, key=lambda group: group.response.kernels.reach[0]):
        low, high = group.response.kernels.reach
        if current and low > highest:
            yield current
            current = []
        current.append(group)
        highest = max(highest, high)
    yield current


def _skies_needed(groups: Sequence[FieldGroup]) -> float | None:
    """The fields' total area over the whole sky's, if that is more than 1."""
    upper_limit = sum(len(group.fields) * np.pi * _radius(group.response) ** 2 for group in groups)
    if upper_limit < _WHOLE_SKY:
        return None
    skies = sum(len(group.fields) * effective_area(group.response) for group in groups) / _WHOLE_SKY
    return skies if skies > _MOST_SKIES else None


def _sigma(response: Response) -> float:
    """The σ of the widest beam at the mean frequency, or that to which a large field is smoothed, in radians."""
    kernels = response.kernels
    of_beam = kernels.dish.fwhm(float(kernels.terms.frequency.mean())) / _FWHM_PER_SIGMA
    return float(max(of_beam, _FINEST_DETAIL * response.extent.min()))


def _radius(response: Response) -> float:
    """Fields do not overlap if their centres are further apart than the sum of these angles."""
    furthest = np.abs(response.pointings).max(axis=0) + response.kernels.spread
    return float(np.hypot(*furthest)) + _RANGE / 2 * _sigma(response)


def _have_neighbours(frames: Sequence[Frame], radius: float) -> Mask:
    from scipy.spatial import KDTree

    centres = basis(*np.array([(frame.ra, frame.dec) for frame in frames]).T)[0]
    # A tree is slow on many copies of one point.
    distinct, centre, copies = np.unique(centres, axis=0, return_inverse=True, return_counts=True)
    nearest = KDTree(distinct).query(distinct, 2)[0][:, 1]
    return ((copies > 1) | (nearest < 2 * radius))[centre.ravel()]


def _footprint(response: Response) -> Floats:
    """Where the dishes point, as offsets (n, 2). A datum can mix several places, such as a lead and its trail."""
    terms = response.kernels.terms
    step = _CELL * _sigma(response)
    if response.kernels.spread.max() < 4 * step:
        return response.pointings
    moves = np.round(np.column_stack([terms.offset, terms.sweep]) / step).astype(int)
    moves = moves[first_of_each(label_rows(*moves.T))] * step
    count = int(np.ceil(np.abs(terms.sweep).max() / step)) or 1
    along_sweep = (np.arange(count) + 0.5) / count - 0.5
    shifts = (moves[:, None, :2] + along_sweep[:, None] * moves[:, None, 2:]).reshape(-1, 2)
    return (response.pointings[:, None] + shifts).reshape(-1, 2)


def _on_sky(offsets: Floats, frame: Frame) -> Floats:
    """Celestial unit vectors, (n, 3)."""
    return basis(*on_parallels(offsets, frame.latitude))[0] @ frame.rotation.T


def _summed_correlations(places: Sequence[Floats], sigmas: Floats) -> Floats:
    """Each field's sum of ρ with the others. No matrix of all the pairs of fields is made."""
    weights, products = _cells(places, sigmas)
    norm = np.sqrt((weights @ products).multiply(weights).sum(axis=1))
    total = weights.T @ (1 / norm)
    return np.maximum(weights @ (products @ total) / norm - 1, 0)


def _cells(places: Sequence[Floats], sigmas: Floats) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Each field's pointings in each cell, (fields, cells), and ∫ W₁ W₂ of two cells' beams, each with ∫ W = 1."""
    from scipy.spatial import KDTree

    field = np.repeat(np.arange(len(places)), [len(each) for each in places])
    points = np.concatenate(places)
    kind_of_field = label_rows(np.round(np.log(sigmas) / _SAME_WIDTH).astype(int))
    widths = mean_of_each(kind_of_field, sigmas)
    kind = kind_of_field[field]
    cell = label_rows(kind, *np.round(points / (_CELL * widths[kind, None])).astype(int).T)
    weights = sparse.csr_array((np.ones(len(cell)), (field, cell)))

    centres = np.column_stack([mean_of_each(cell, column) for column in points.T])
    kind_of_cell = kind[first_of_each(cell)]
    trees = [KDTree(centres[kind_of_cell == each]) for each in range(len(widths))]

    def products(first: int, second: int) -> sparse.coo_array:
        variance = (widths[first] ** 2 + widths[second] ** 2) / 2
        pairs = trees[first].sparse_distance_matrix(trees[second], _RANGE * np.sqrt(variance), output_type="ndarray")
        values = np.exp(-(pairs["v"] ** 2) / (2 * variance)) / (2 * np.pi * variance)
        return sparse.coo_array((values, (pairs["i"], pairs["j"])), (trees[first].n, trees[second].n))

    kinds = range(len(widths))
    return weights, sparse.csr_array(sparse.bmat([[products(first, second) for second in kinds] for first in kinds]))
