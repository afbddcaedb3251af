"""P, the covariance of the sky's modes, in any geometry.

Modes are independent of each other, so P has one small block for each. Each emission (the CMB, and each foreground with
a spectral energy distribution of its own) has its own copy of the modes.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.model import PowerModel
from instrusim.sky.spectrum import mode_amplitudes


class Modes(ABC):
    """Amplitudes are complex arrays (emissions · modes, components, columns).

    `rotation`, (components, 3, modes), gives each mode's components from its T, E and B. A `power` is D_ℓ in µK², as
    (emissions, spectra, segments), with the spectra and the segments of the `model`.
    """

    def __init__(self, model: PowerModel, rotation: Floats) -> None:
        self._emissions = len(model.seds)
        self._pairs = [("TEB".index(first), "TEB".index(second)) for first, second in map(tuple, model.spectra)]
        self._rotation = rotation
        self._count = rotation.shape[-1]

    def __len__(self) -> int:
        return self._emissions * self._count

    @abstractmethod
    def variances(self, power: Floats) -> Floats:
        """Each spectrum's variance of each mode's real part, (spectra, emissions · modes)."""

    @abstractmethod
    def _onto_segments(self, cross_power: Floats) -> Floats:
        """The transpose of `variances` for one emission and spectrum: from (modes, columns) to (segments, columns)."""

    def stokes_covariance(self, power: Floats) -> Floats:
        """The blocks of P, (emissions · modes, components, components)."""
        return self._blocks(self.variances(power), np.arange(len(self)))

    def covariance_among(self, variances: Floats, dtype: DTypeLike) -> tuple[Indices, sparse.csr_array]:
        """The places of the amplitudes that have any of these `variances`, and P among them."""
        modes, components = np.flatnonzero(variances.any(axis=0)), len(self._rotation)
        places = (modes[:, None] * components + np.arange(components)).ravel()
        covariance = _block_diagonal(self._blocks(variances[:, modes], modes), dtype)
        used = np.flatnonzero(np.diff(covariance.indptr))  # the rows that are not empty
        return places[used], covariance[used][:, used]

    def covariance(self, power: Floats, dtype: DTypeLike) -> sparse.csr_array:
        """P, the covariance of the amplitudes, as a square matrix of side emissions · modes · components."""
        return _block_diagonal(self.stokes_covariance(power), dtype)

    def covariance_root(self, power: Floats, dtype: DTypeLike) -> sparse.csr_array:
        """L with L Lᵀ = P. It turns three unit draws for each mode into amplitudes with this power."""
        t_own, e_own, b_own, e_from_t, *odd = mode_amplitudes(self.variances(power))
        zero = np.zeros_like(t_own)
        b_from_t, b_from_e = odd or (zero, zero)
        cholesky = np.array([[t_own, zero, zero], [e_from_t, e_own, zero], [b_from_t, b_from_e, b_own]])
        rotation = np.tile(self._rotation, self._emissions)
        return _block_diagonal(np.einsum("axm,xgm->mag", rotation, cholesky), dtype)

    def cross_power(self, first: Complexes, second: Complexes) -> Floats:
        """What multiplies each mode's variance in firstᵀ P second, (spectra, emissions · modes, columns)."""
        left = self._as_teb(first)
        right = left if second is first else self._as_teb(second)
        products = np.empty((len(self._pairs), len(self), first.shape[-1]), left.dtype)
        for product, (a, b) in zip(products, self._pairs, strict=True):
            parts = left[a] * right[b]
            if a != b:
                parts += left[b] * right[a]
            np.add(parts[:, 0::2], parts[:, 1::2], out=product)  # Re(x y*) = Re x Re y + Im x Im y
        return products

    def segment_products(self, first: Complexes, second: Complexes) -> Floats:
        """firstᵀ (∂P/∂D) second for the D of every segment, (columns, emissions, spectra, segments)."""
        return self.onto_segments(self.cross_power(first, second))

    def onto_segments(self, cross_power: Floats) -> Floats:
        """The transpose of `variances`, applied to each column of a cross power."""
        columns = cross_power.shape[-1]
        per_segment = np.stack([self._onto_segments(each) for each in cross_power.reshape(-1, self._count, columns)])
        return per_segment.reshape(len(self._pairs), self._emissions, -1, columns).transpose(3, 1, 0, 2)

    def _blocks(self, variances: Floats, modes: Indices) -> Floats:
        """The blocks of P of some modes, from their variances."""
        rotation = self._rotation[..., modes % self._count]
        blocks = np.zeros((len(rotation), len(rotation), len(modes)))
        for variance, (a, b) in zip(variances, self._pairs, strict=True):
            product = variance * rotation[:, None, a] * rotation[:, b]
            blocks += product if a == b else product + product.swapaxes(0, 1)
        return np.moveaxis(blocks, -1, 0)

    def _as_teb(self, amplitudes: Complexes) -> Floats:
        """T, E and B, (3, emissions · modes, 2 · columns), with real and imaginary parts alternating."""
        real = amplitudes.real.dtype
        parts = np.ascontiguousarray(amplitudes).reshape(-1, amplitudes.shape[-1]).view(real)
        return (self._to_teb.astype(real, copy=False) @ parts).reshape(3, len(self), -1)

    @cached_property
    def _to_teb(self) -> sparse.csr_array:
        """The transpose of the rotation. A component that is missing counts as zero."""
        rotation = np.tile(self._rotation, self._emissions).swapaxes(0, 1)
        return sparse.vstack([_block_diagonal(row.T[:, None], float) for row in rotation], format="csr")


def _block_diagonal(blocks: Floats, dtype: DTypeLike) -> sparse.csr_array:
    count, height, width = blocks.shape
    stored = (np.ascontiguousarray(blocks, dtype), np.arange(count), np.arange(count + 1))
    matrix = sparse.bsr_array(stored, (count * height, count * width)).tocsr()
    matrix.eliminate_zeros()
    return matrix
