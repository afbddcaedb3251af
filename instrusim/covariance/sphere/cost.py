"""What an estimate on the sphere would cost, found without building it. The counts are rough."""

from collections.abc import Sequence

import numpy as np

from instrusim.base.types import Floats, Indices
from instrusim.covariance.dense.likelihood import LARGEST_BLOCK_SIDE_BY_SIDE
from instrusim.covariance.model import Count, IndependentPart, PowerModel
from instrusim.covariance.sphere.annuli import TrialSkies
from instrusim.covariance.sphere.compressed import window_batch_bytes
from instrusim.covariance.sphere.whole import MULTIPOLES_IN_ANNULUS, halves_of
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import first_of_each, label_close, label_rows
from instrusim.observing.curved import highest_multipole
from instrusim.response.kernels import SAME_ANGLE
from instrusim.response.real_space import beam_radius

# The response is gathered in small pieces, and the heap keeps up to this much of their memory.
_HEAP = 5e8
# A harmonic transform takes as long as this many operations of a matrix product, for each ring and ℓ_max².
_TRANSFORM_OPERATIONS = 12.0
# The share of the combinations' response that is neither negligible nor thinned away.
_RESPONSE_KEPT = 0.45


def _parallels(part: IndependentPart) -> Indices:
    """A number for each row, which those with the same kernel on the same parallel share."""
    response = part.response
    return label_rows(label_close(response.pointings[:, 1], SAME_ANGLE)[response.pointing], response.kernel)


def whole_cost(part: IndependentPart, model: PowerModel, *, whole: bool = False) -> Count:
    """The operations to build the matrices of the data and find one Fisher matrix, and the bytes of an estimate."""
    halves = len(halves_of(part, whole=whole))
    response, kernels = part.response, part.response.kernels
    lmax, columns = highest_multipole(kernels), 3 if kernels.is_mixed else 2 * len(part.stokes) - ("T" in part.stokes)
    size, maps = part.size / halves, _parallels(part).max() + 1
    # The multipoles that a row sees, each with 2ℓ + 1 modes.
    width, ell = 4 * np.pi * kernels.radius[response.kernel], 2 * np.pi * length(response.uv)
    values = 2 * columns * float(((width + 2 * MULTIPOLES_IN_ANNULUS) * (2 * ell + width / 2)).sum()) / halves
    share_seeing = min(float(width.mean()) / lmax * 1.5, 1)
    operations = 4 * values * size * share_seeing + halves * size**3 * (1 + 2 * len(model) * share_seeing)
    stored = len(model.seds) * (4 * values + 16.0 * maps * columns * lmax**2)
    peak = stored + 8 * size**2 * (halves * (0.6 * len(model) + 4) + 4)
    return Count(operations, peak, halves * size**2)


def compressed_cost(part: IndependentPart, model: PowerModel, skies: Sequence[TrialSkies]) -> Count:
    """The same, for matrices of the combinations that these trial skies would give."""
    halves = len(halves_of(part))
    baselines, emissions = length(part.response.uv), len(model.seds)
    on_parallels = baselines[first_of_each(_parallels(part))]
    # Each sample of a scan's cell has a north of its own, so that Q and U each see both.
    links = 2 if part.response.kernels.terms.offset.any() else 1
    rings_per_multipole = min(np.ptp(part.response.pointings[:, 1]) / np.pi, 1)
    operations = kept = passing = size = span = 0.0
    for kind in skies:
        itemsize, pair, combinations = np.dtype(kind.precision).itemsize, 1 + kind.paired, 0.0
        modes_seen, reach = _modes_seen(part, kind), np.arcsin(kind.radius)
        for annulus in kind.annuli:
            shortest, longest = annulus.reaching
            data, below = (2 * len(kind.columns) * np.count_nonzero(baselines < each) for each in (longest, shortest))
            added = min(modes_seen[annulus.first : annulus.stop].sum(), data - combinations)
            combinations += added
            pixels = 2 / np.pi * (1 - np.cos(reach)) * annulus.lmax**2
            rings = annulus.lmax * min(rings_per_multipole + 2 * reach / np.pi, 1)
            one_sky = 2 * links * (data - below) * pixels + _TRANSFORM_OPERATIONS * rings * annulus.lmax**2
            projections = 12 * data * combinations * added / halves**2
            operations += (2 * emissions * one_sky * added / halves + projections) / pair * itemsize / 8

            response = len(kind.modes) * (annulus.lmax**2 - annulus.lowest**2) * added / halves
            kept += itemsize * (data * added / halves / pair + _RESPONSE_KEPT * emissions * response)
            kernels = np.count_nonzero((on_parallels >= shortest) & (on_parallels < longest))
            weights = 2 * emissions * kernels * pixels * (3 if links == 2 or part.response.kernels.is_mixed else 1)
            passing = max(passing, itemsize * (weights + response + 4 * data * added / halves / pair))
            span = max(span, added * (annulus.lmax - annulus.lowest) / (annulus.stop - annulus.first))
        size += combinations
    size, span = size / halves, min(span, size) / halves
    operations += halves * size**2 * (size + len(model) * span / 4)
    itemsize = max(np.dtype(kind.precision).itemsize for kind in skies)
    # A band's matrix and its root each cover the combinations that see it, which are fewer at lower ℓ.
    derivatives = itemsize * len(model) * min(span**2, 0.8 * size**2) * (0.4 if span < size else 1)
    # The windows take a batch, and three matrices for each W B W.
    windows = (halves if size <= LARGEST_BLOCK_SIDE_BY_SIDE else 1) * (
        window_batch_bytes(size) + 3 * itemsize * size**2
    )
    fit = halves * (derivatives + 8 * size**2) + windows
    return Count(operations, kept + min(2 * kept, _HEAP) + max(passing, fit), halves * size**2)


def operator_cost(part: IndependentPart, model: PowerModel) -> tuple[float, float]:
    """The operations of one product with S through `SphereResponse`, and the bytes of one vector's skies."""
    kernels = part.response.kernels
    lmax = highest_multipole(kernels)
    reach = np.arcsin(beam_radius(kernels))
    pixels_in_beam = 2 / np.pi * (1 - np.cos(reach)) * lmax**2
    rings = lmax * min((part.response.extent[1] + 2 * reach) / np.pi, 1)
    one_way = 4 * part.size * pixels_in_beam + 3 * _TRANSFORM_OPERATIONS * rings * lmax**2
    # T, E and B in double precision, as a_ℓm and as maps, each with its copies.
    skies = 3 * 8 * (6 * lmax**2 + 3 * rings * 2 * lmax)
    return 2 * len(model.seds) * one_way, len(model.seds) * skies


def _modes_seen(part: IndependentPart, kind: TrialSkies) -> Floats:
    """How many modes of each ℓ are above κ: those of the sky out to where the beam brings them down to it."""
    kernels, (east, north) = part.response.kernels, part.response.extent
    angles = np.linspace(0, kind.radius, 300)
    beam = kernels.dish.beam(angles, float(kernels.terms.frequency.min()))
    envelope = np.maximum.accumulate(beam[::-1] ** 2)[::-1]
    worth = kind.worth / kind.relief
    if kind.paired:
        worth = np.tile(worth.sum(axis=0), (2, 1))
    reach = np.arcsin(np.interp(-kind.loss / np.maximum(worth, 1e-300), -envelope, angles))
    area = np.minimum(east * north + 2 * reach * (east + north) + np.pi * reach**2, 4 * np.pi) * (worth > kind.loss)
    return area.sum(axis=0) * (2 * np.arange(worth.shape[1]) + 1) / (4 * np.pi)
