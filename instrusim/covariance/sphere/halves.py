"""The combinations of one parity's data, and the real modes of the sky that it sees.

A survey that is symmetric about its centre has two independent halves (see `dense.parity`). They see the parts of the
sky that are even and odd under a half turn about the centre. Any other survey is one block, which sees both.
"""

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats, FloatsOrComplexes, Indices
from instrusim.covariance.dense.parity import ParityBlock
from instrusim.covariance.model import IndependentPart
from instrusim.covariance.sphere.annuli import TrialSkies
from instrusim.covariance.sphere.orthonormal import Orthonormal
from instrusim.numerics.geometry import length


class Combined:
    """The combinations of a parity's data in the columns of one `kind`.

    Real data are the parity's elements, whitened, each with its columns side by side. If the kind is paired, an element
    is one complex datum for `orthonormal`, and each of its combinations gives two: the real and the imaginary part.
    """

    def __init__(self, part: IndependentPart, parity: ParityBlock, kind: TrialSkies) -> None:
        self.parity, self.kind, self.orthonormal = parity, kind, Orthonormal()
        self._baselines = length(part.response.uv)[parity.row]
        self._root_weight = np.sqrt(part.weight[:, kind.columns])

    def __len__(self) -> int:
        return len(self.orthonormal) * (1 + self.kind.paired)

    def from_visibilities(self, rows: Indices, baselines: tuple[float, float]) -> tuple[slice, sparse.csr_array]:
        """The stretch of the data within these baselines, and the matrix to their real numbers from those of `rows`."""
        parity, columns = self.parity, len(self.kind.columns)
        own = slice(*np.searchsorted(self._baselines, baselines).tolist())
        place, entries, factors = np.arange((own.stop - own.start) * columns), [], []
        for row, sign in ((parity.row[own], 1), (parity.mirror[own], parity.sign[own])):
            among_rows = np.searchsorted(rows, row)[:, None]
            entries.append((among_rows * columns + np.arange(columns)) * 2 + parity.imaginary[own, None])
            factors.append((sign * parity.scale[own] / 2)[:, None] * self._root_weight[row])
        matrix = sparse.csr_array(
            (np.ravel(factors).astype(self.kind.precision), (np.tile(place, 2), np.ravel(entries))),
            (len(place), 2 * columns * len(rows)),
        )
        return (own if self.kind.paired else slice(own.start * columns, own.stop * columns)), matrix

    def joined(self, real: Floats) -> FloatsOrComplexes:
        """Rows of real numbers, as `orthonormal` takes them."""
        return real[::2] + 1j * real[1::2] if self.kind.paired else real

    def parted(self, values: FloatsOrComplexes) -> Floats:
        """The reverse."""
        if not self.kind.paired:
            return values.real
        return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), values.shape[1])


class Half:
    """All the combinations of one parity: first those of T, and then those of Q and U."""

    def __init__(self, part: IndependentPart, parity: ParityBlock, kinds: list[Combined]) -> None:
        self._parity, self._stokes, self._kinds = parity, len(part.stokes), kinds

    def __len__(self) -> int:
        return sum(map(len, self._kinds))

    def take(self, white: Complexes) -> Floats:
        by_column, found = self._parity.take(white).reshape(self._stokes, -1, len(white)), []
        for each in self._kinds:
            real = by_column[each.kind.columns].swapaxes(0, 1).reshape(-1, len(white))
            found.append(each.parted(each.orthonormal.take(each.joined(real))))
        return np.vstack(found)

    def add_to(self, white: Complexes, values: Floats) -> None:
        by_column = np.zeros((self._stokes, len(self._parity), len(white)))
        pieces = np.split(values, np.cumsum([len(each) for each in self._kinds])[:-1])
        for each, own in zip(self._kinds, pieces, strict=True):
            total = each.joined(np.zeros((len(self._parity) * len(each.kind.columns), len(white))))
            each.orthonormal.add_to(total, each.joined(own))
            by_column[each.kind.columns] = each.parted(total).reshape(len(self._parity), -1, len(white)).swapaxes(0, 1)
        self._parity.add_to(white, by_column.reshape(-1, len(white)))


class RealModes:
    """The real modes of unit C_ℓ that a parity sees at the multipoles `ell`, (rings, modes), padded with zeros.

    A half turn about the centre takes a_ℓm to (−1)^(ℓ + m) a_ℓm*. So an even sky has only the real part where ℓ + m is
    even, and only the imaginary part where it is odd. An odd sky has the others.
    """

    def __init__(self, multipoles: Indices, lmax: int, parity: ParityBlock) -> None:
        ell = multipoles[:, None, None]
        m, quadrature = np.arange(ell.max() + 1)[:, None], np.array(parity.quadratures)
        imaginary = (ell + m + quadrature) % 2
        exists = (m <= ell) & (ell <= lmax) & ((m > 0) | (imaginary == 0))
        coefficient = m * (2 * lmax + 1 - m) // 2 + ell
        self._place = np.where(exists, 2 * coefficient + imaginary, 0).reshape(len(ell), -1)
        self._scale = (exists * np.where(m > 0, np.sqrt(2), 1)).reshape(len(ell), -1)
        self.shape = self._place.shape

    def of(self, alm: Complexes) -> Floats:
        """From (skies, T or E or B, coefficients) to (T or E or B, rings, modes, skies)."""
        parts = alm.view(alm.real.dtype)
        return np.moveaxis(parts.take(self._place, axis=-1) * self._scale.astype(parts.dtype), 0, -1)
