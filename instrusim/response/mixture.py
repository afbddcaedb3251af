"""Fixed mixtures of rows of data, such as a pixelizer makes.

A mixture is linear over the real numbers: the cells hold A d + B d*, for the rows d and two sparse complex matrices.
If the real and the imaginary part of row r each have the independent variance σ_r², and Σ = diag σ², the cells have

    ⟨n n†⟩ = 2 (A Σ A† + B Σ B†),    ⟨n nᵀ⟩ = 2 (A Σ Bᵀ + B Σ Aᵀ).
"""

from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats, Indices, Mask

# A correlation coefficient below this is rounding.
_UNCORRELATED = 1e-9


@frozen(eq=False)
class Mixture:
    """A sparse map from rows to cells. A row may enter any number of cells, as itself or as its complex conjugate.

    Attributes
    ----------
    direct, conjugated
        A and B: sparse and complex, (cells, rows).
    pointings
        The place of each cell, east and north of the field's centre in radians, (cells, 2).
    """

    direct: Any
    conjugated: Any
    pointings: Floats

    def entries(self) -> tuple[Indices, Indices, Complexes, Mask]:
        """The cell, the row and the coefficient of each entry of A and B, and whether the entry is one of B."""
        both = sparse.hstack([self.direct, self.conjugated], format="csr").tocoo()
        conjugate, row = np.divmod(both.col, self.direct.shape[1])
        return both.row, row, both.data, conjugate.astype(bool)

    def apply(self, data: Complexes) -> Complexes:
        """(fields, rows, stokes) to (fields, cells, stokes)."""
        # B d* is (B* d)*, which needs no copy of the rows.
        conjugated = self.conjugated.conj()
        return np.stack([self.direct @ field + (conjugated @ field).conj() for field in data])

    def noise_moments(self, variance: Floats) -> tuple[Any, Any]:
        """⟨n n†⟩/2 and ⟨n nᵀ⟩/2, each sparse and (cells, cells), from the σ² of the rows, (rows,)."""
        of_rows = sparse.diags_array(variance)
        direct = self.direct @ of_rows
        conjugated = self.conjugated @ of_rows
        covariance = direct @ self.direct.conj().T + conjugated @ self.conjugated.conj().T
        pseudo_covariance = direct @ self.conjugated.T + conjugated @ self.direct.T
        return covariance, pseudo_covariance

    def weight(self, weight: Floats) -> Floats:
        """The inverse variance of each cell, 1/Σ |coefficient|² σ² (eq. 27): (rows, stokes) to (cells, stokes).

        Weights describe only independent noise, so cells that share rows must have been whitened.
        """
        variance = np.divide(1, weight, out=np.full(weight.shape, np.inf), where=weight > 0)
        if self._shares_rows():
            for column in np.where(weight > 0, variance, 0).T:
                self._require_independent_noise(column)
        return 1 / (abs(self.direct).power(2) @ variance + abs(self.conjugated).power(2) @ variance)

    def _shares_rows(self) -> bool:
        rows = np.concatenate([self.direct.tocsr().indices, self.conjugated.tocsr().indices])
        return bool(np.bincount(rows).max() > 1)

    def _require_independent_noise(self, variance: Floats) -> None:
        covariance, pseudo_covariance = self.noise_moments(variance)
        of_cells = covariance.diagonal().real
        others = (abs(covariance - sparse.diags_array(of_cells)) + abs(pseudo_covariance)).tocoo()
        if (others.data > _UNCORRELATED * np.sqrt(of_cells[others.row] * of_cells[others.col])).any():
            raise InputError("the mixture correlates the noise of its cells, which weights cannot describe. Whiten it.")


@frozen(eq=False)
class Binning:
    """A linear map from rows of data to cells. Each row enters at most one cell, so the noise stays independent.

    Row r adds coefficient[r] times its value (conjugated first, where `conjugate`) to cell[r].

    Parameters
    ----------
    cell
        The cell of each row, (rows,), numbered from 0 without gaps. A row whose cell is negative is dropped.
    coefficient
        The complex factor of each row, (rows,).
    conjugate
        Whether each row is conjugated, which takes its baseline from u to −u, (rows,).
    pointings
        The place of each cell, east and north of the field's centre in radians, (cells, 2).
    """

    cell: Indices
    coefficient: Complexes
    conjugate: Mask
    pointings: Floats

    @cached_property
    def mixture(self) -> Mixture:
        """The same map as sparse matrices."""
        kept = self.cell >= 0
        rows_in_cell = np.bincount(self.cell[kept])
        if len(rows_in_cell) != len(self.pointings) or not rows_in_cell.all():
            raise InputError("a Binning must number its cells from 0 without gaps, and have one pointing for each.")
        conjugate = np.asarray(self.conjugate, bool)
        return Mixture(self._matrix(kept & ~conjugate), self._matrix(kept & conjugate), self.pointings)

    def _matrix(self, chosen: Mask) -> Any:
        rows = np.flatnonzero(chosen)
        shape = (len(self.pointings), len(self.cell))
        return sparse.csr_array((self.coefficient[rows], (self.cell[rows], rows)), shape, dtype=complex)
