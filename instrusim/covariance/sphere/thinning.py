"""Fewer samples in the cells of a scan.

A cell holds hundreds of samples along a parallel, and a sample's weight on the sky changes smoothly from one to the
next. So each short run of them is replaced by two, at their mean place plus and minus their scatter. That keeps the
first three moments of an even run, as Gauss's rule does. A weight that turns by φ along the run is off by φ⁴/4320.
"""

import numpy as np
from attrs import evolve

from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import first_of_each, label_rows
from instrusim.response.kernels import Kernels

# The turn along a run, in radians, of the weight's finest detail. It is then right to 2 × 10⁻⁴, and the rest better.
_TURN = 1.0


def fewer_samples(kernels: Kernels, latitude: float) -> Kernels:
    """Nearly the same binned kernels, on the parallel at `latitude` in radians, with fewer terms if that can be."""
    terms, east = kernels.terms, kernels.terms.offset[:, 0]
    # The beam slides along the parallel, and the fringes turn with north by tan(latitude) for each radian.
    fringe_turn = length(terms.uv).max() * kernels.beam_scale * abs(np.tan(latitude))
    step = _TURN / (2 * np.pi * (kernels.term_radius.max() + fringe_turn))
    owner = np.repeat(np.arange(len(kernels)), np.diff(kernels.start))
    alike = evolve(terms, offset=terms.offset * [0, 1]).labels()
    run = label_rows(owner, alike, np.floor((east - east.min()) / step).astype(int))
    first = first_of_each(run)
    if 2 * len(first) >= len(run):
        return kernels

    share = np.maximum(np.abs(kernels.weight), 1e-100)
    mean = np.bincount(run, share * east) / np.bincount(run, share)
    scatter = np.sqrt(np.bincount(run, share * (east - mean[run]) ** 2) / np.bincount(run, share))
    total = np.zeros(len(first), complex)
    np.add.at(total, run, kernels.weight)
    runs = np.repeat(np.argsort(owner[first], kind="stable"), 2)
    places = mean[runs] + scatter[runs] * np.resize([-1, 1], len(runs))
    pairs = evolve(terms[first[runs]], offset=np.column_stack([places, terms.offset[first[runs], 1]]))
    start = np.searchsorted(owner[first[runs]], np.arange(len(kernels) + 1))
    return Kernels(kernels.dishes, pairs, total[runs] / 2, start)
