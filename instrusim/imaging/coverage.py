"""The weight that a field's data give to a point source at each pixel.

With t the visibilities of a 1 Jy source, that is tᵀN⁻¹t: the weight aimed at each pixel, convolved with the square of
the beam. Measurements are sorted into families with nearly the same beam, and each family is convolved with its own.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import fft

from instrusim.base.physics import STOKES
from instrusim.base.types import Floats, Indices
from instrusim.numerics.geometry import rotate
from instrusim.numerics.grouping import label_rows
from instrusim.response.kernels import Kernels
from instrusim.response.visibilities import FieldGroup

# One family spans this much in the logarithm of the frequency, in the beam's angle (radians), and in the turns by
# which a channel smears the fringe at λ/D from the pointing. Its beam is that of its mean, which errs by under 1%.
_FREQUENCY_STEP, _ANGLE_STEP, _SMEARING_STEP = 0.05, 0.15, 0.2
_BEAM_RADIUS_IN_BEAMS = 3


def coverage_of(group: FieldGroup, east: Floats, north: Floats) -> Floats:
    """Re tᵢᴴN⁻¹tⱼ for sources of unit T, Q or U on an even grid of offsets, (3, 3, north, east), in Jy⁻².

    It is diagonal unless a product mixes Stokes parameters. The smearing by cells and by sweeps is left out.
    """
    response, kernels, pixel = group.response, group.response.kernels, east[1] - east[0]
    term, row = kernels.terms_of(response.kernel)
    aim = response.pointings[response.pointing[row]] + kernels.terms.offset[term]
    place, shape = (aim - [east[0], north[0]]) / pixel, (len(north), len(east))
    entries, weights = _weights(group, term, row)

    half = int(_BEAM_RADIUS_IN_BEAMS * kernels.beam_scale / pixel)
    offsets = pixel * np.stack(np.meshgrid(*[np.arange(-half, half + 1)] * 2), axis=-1)
    # scipy.signal would do the convolutions, but takes longer to import than all the maps take to make.
    padded = [fft.next_fast_len(size + 2 * half, real=True) for size in shape]
    family, beams = _families(kernels)
    transform = np.zeros((len(entries), padded[0], padded[1] // 2 + 1), complex)
    for number, (dish, frequency, angle, *smearing) in enumerate(beams):
        own = family[term] == number
        beam = kernels.dishes[round(dish)].beam_2d(*np.moveaxis(rotate(offsets, -angle), -1, 0), frequency)
        squared = (beam * np.sinc(offsets @ smearing)) ** 2
        transform += fft.rfft2(_aimed(place[own], weights[:, own], shape), padded) * fft.rfft2(squared, padded)

    coverage = np.zeros((3, 3, *shape))
    for (first, second), image in zip(entries, fft.irfft2(transform, padded), strict=True):
        coverage[first, second] = coverage[second, first] = image[half : half + shape[0], half : half + shape[1]]
    return coverage


def _weights(group: FieldGroup, term: Indices, row: Indices) -> tuple[list[tuple[int, int]], Floats]:
    """The entries of the 3 × 3 matrix that are not zero, and each term's weight in them, (entries, terms)."""
    kernels = group.response.kernels
    weight = np.abs(kernels.weight[term]) * group.weight[row].T
    if not kernels.is_mixed:
        return [(STOKES.index(name),) * 2 for name in group.stokes], weight
    factors = kernels.terms.stokes[term].T
    overlaps = {(i, j): (factors[i].conj() * factors[j]).real for i, j in combinations_with_replacement(range(3), 2)}
    entries = [entry for entry, overlap in overlaps.items() if overlap.any()]
    return entries, weight * np.array([overlaps[entry] for entry in entries])


def _families(kernels: Kernels) -> tuple[Indices, Floats]:
    """The family of each term; and each family's dish, frequency, angle and smearing east and north, (families, 5).

    Over a top-hat channel the baseline stretches by Δu, the smearing, and the mean fringe at x falls as sinc(Δu·x).
    """
    terms = kernels.terms
    # An even spread of width Δ has the variance Δ²/12.
    relative_width = np.sqrt(12 * kernels.mean((terms.frequency / terms.channel - 1) ** 2))
    smearing = np.repeat(kernels.centre * relative_width[:, None], np.diff(kernels.start), axis=0)
    steps = (
        np.log(terms.channel) / _FREQUENCY_STEP,
        terms.angle / _ANGLE_STEP,
        *smearing.T * kernels.beam_scale / _SMEARING_STEP,
    )
    family = label_rows(terms.dish, *(np.unique(np.round(each), return_inverse=True)[1] for each in steps))
    values = (terms.dish, terms.channel, terms.angle, *smearing.T)
    return family, np.column_stack([np.bincount(family, each) / np.bincount(family) for each in values])


def _aimed(place: Floats, weights: Floats, shape: tuple[int, int]) -> Floats:
    """Each weight, shared bilinearly among the four pixels around its place, (entries, north, east)."""
    aimed = np.zeros((len(weights), shape[0] * shape[1]))
    for step in ([0, 0], [0, 1], [1, 0], [1, 1]):
        corner = np.floor(place) + step
        pixel = np.ravel_multi_index(corner.astype(int).T[::-1], shape, mode="clip")
        share = (1 - np.abs(place - corner)).prod(axis=1)
        for image, weight in zip(aimed, weights, strict=True):
            image += np.bincount(pixel, weight * share, len(image))
    return aimed.reshape(-1, *shape)
