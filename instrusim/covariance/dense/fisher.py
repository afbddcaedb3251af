"""The Fisher matrix F_pq = ½ tr(W B_p W B_q) of one dense block, with W = C⁻¹ and B_p = ∂S/∂θ_p.

`exact_fisher` forms the products B_p W and contracts them in pairs. It holds one Stokes block of them at a time,
which for T, Q and U is a ninth of the memory. If every B_p is L_p L_pᵀ with a narrow L_p, as bands of one spectrum
are, F_pq is half the sum of the squares of L_qᵀ W L_p, which is far less work.

`hutchinson_fisher` estimates the trace from random probes. If ⟨y yᵀ⟩ = W, then ⟨(B_p y)ᵀ W (B_q y)⟩ = tr(W B_p W B_q).
That costs N² for each probe and band, and not N³. It only steers a fit: an error in F changes the path to the
likelihood's maximum, and not its place.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from instrusim.base.types import Floats, Indices
from instrusim.covariance.dense.signal_matrix import SignalMatrix
from instrusim.covariance.symmetric import any_root
from instrusim.running.progress import track
from instrusim.running.random_streams import stream

# The relative error of a diagonal entry is about √(2 / (probes · modes in the band)): under 9% even for one mode.
_PROBES = 256


def exact_fisher(derivatives: Sequence[SignalMatrix], weight: Floats, elements: int) -> Floats:
    """F, (parameters, parameters), for any symmetric `weight`, (stokes · elements, stokes · elements)."""
    stokes, parameters = len(weight) // elements, len(derivatives)
    if all(each.has_root for each in derivatives):
        return _fisher_of_roots(derivatives, weight, elements)
    # For TE and TB, B = H + Hᵀ with H its first row of Stokes blocks. Both give the same traces, so only H is used.
    is_cross = np.array([all(a == 0 and b > 0 for a, b in each.blocks) for each in derivatives])

    def products(row: int, column: int) -> tuple[Indices, Floats]:
        """The parameters that need this Stokes block of BW, and that block for each."""
        needed = np.array([each.touches(row) for each in derivatives])
        if row > 0 and column > 0:
            needed &= ~is_cross
        chosen = np.flatnonzero(needed)
        columns_of_weight = weight[:, column * elements : (column + 1) * elements]
        blocks = np.empty((len(chosen), elements, elements), weight.dtype)
        for parameter, target in zip(chosen, blocks, strict=True):
            derivatives[parameter].write_product(row, columns_of_weight, target)
        return chosen, blocks

    # traces[a, b, p, q] = tr((B_p W)_ab (B_q W)_ba)
    traces = np.zeros((stokes, stokes, parameters, parameters))
    for a, b in track(list(combinations_with_replacement(range(stokes), 2)), "Fisher matrix"):
        first, blocks_ab = products(a, b)
        second, blocks_ba = (first, blocks_ab) if a == b else products(b, a)
        traces[a, b][np.ix_(first, second)] = np.tensordot(blocks_ab, blocks_ba, ((1, 2), (2, 1)))
        traces[b, a] = traces[a, b].T
    fisher = traces.sum(axis=(0, 1)) / 2
    fisher[is_cross] = traces[0].sum(axis=0)[is_cross]
    fisher[:, is_cross] = fisher[is_cross].T
    return (fisher + fisher.T) / 2


def _fisher_of_roots(derivatives: Sequence[SignalMatrix], weight: Floats, elements: int) -> Floats:
    fisher = np.zeros((len(derivatives), len(derivatives)))
    for p, first in enumerate(track(derivatives, "Fisher matrix")):
        weighted = first.reduced(weight, elements).T  # W L_p
        for q, second in enumerate(derivatives[: p + 1]):
            fisher[p, q] = fisher[q, p] = np.square(second.reduced(weighted, elements), dtype=float).sum() / 2
    return fisher


def hutchinson_fisher(derivatives: Sequence[SignalMatrix], weight: Floats, elements: int, dtype: type) -> Floats:
    """F roughly. The probes are the same on every call, and the largest product is done in the precision `dtype`."""
    root = any_root(weight)
    random_signs = stream(0, 0, "steering").choice([-1.0, 1.0], (root.shape[1], _PROBES))
    probes = root @ random_signs
    products = np.zeros((len(derivatives), *probes.shape))  # B_p y
    for derivative, product in zip(derivatives, products, strict=True):
        derivative.add_product(probes, elements, product)
    weighted: Floats = weight.astype(dtype, copy=False) @ products.astype(dtype, copy=False)
    return np.tensordot(products, weighted, ((1, 2), (1, 2))) / (2 * _PROBES)
