"""The algebra of nuisance templates. Vectors are whitened complex arrays, (count, rows, stokes), with real amplitudes.

A *coupled* template has one amplitude in several fields. In the data of a whole set of fields it is the outer product
h ⊗ z of its factors h over the fields and its pattern z. Let Z hold these as columns, and let an operator M act on each
field alike. Then

    (Zᵀ M Z)_jk = (h_j · h_k) (z_jᵀ M z_k),

so only the patterns are ever transformed, however many fields there are.
"""

from functools import cached_property

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats

# Templates are dependent where their Gram matrix has an eigenvalue below this fraction of its largest. Rounding gives
# about 10⁻¹⁶ times their number.
_DEPENDENT = 1e-11


def inner_products(first: Complexes, second: Complexes) -> Floats:
    """Σ Re(x y*) for each x in `first` and y in `second`."""
    return _real_rows(first) @ _real_rows(second).T


def combined(amplitudes: Floats, vectors: Complexes) -> Complexes:
    """The sum of the vectors for each row of `amplitudes`, (combinations, vectors)."""
    return (amplitudes @ _real_rows(vectors)).view(complex).reshape(len(amplitudes), *vectors.shape[1:])


def independent_combinations(gram: Floats, least_scale: float = 0.0) -> Floats:
    """T with Tᵀ · gram · T = 1. Eigenvalues that are rounding beside the largest, or `least_scale`, are left out."""
    eigenvalues, eigenvectors = np.linalg.eigh((gram + gram.T) / 2)
    independent = eigenvalues > _DEPENDENT * eigenvalues.max(initial=least_scale)
    return eigenvectors[:, independent] / np.sqrt(eigenvalues[independent])


@frozen(eq=False)
class Coupling:
    """The `patterns` z, (templates, rows, stokes), and their `factors` h, (templates, fields)."""

    patterns: Complexes
    factors: Floats

    @cached_property
    def overlaps(self) -> Floats:
        """h_j · h_k."""
        return self.factors @ self.factors.T

    @cached_property
    def plain_fit(self) -> "TemplateFit":
        """The fit with the noise's weights, which is an orthogonal projection."""
        return TemplateFit(self, self.patterns)

    @property
    def rank(self) -> int:
        """The degrees of freedom that the templates take from a set of fields."""
        return self.plain_fit.rank

    def gram(self, first: Complexes, second: Complexes) -> Floats:
        """(h ⊗ x)ᵀ (h ⊗ y), where `first` and `second` have one x and one y for each template."""
        return self.overlaps * inner_products(first, second)


class TemplateFit:
    """The least-squares fit of coupled templates with a weighting W. `weighted` holds Wz.

    `covariance` is that of the amplitudes: the pseudo-inverse of ZᵀWZ, which has this `rank`.
    """

    def __init__(self, coupling: Coupling, weighted: Complexes) -> None:
        self._patterns = coupling.patterns
        self._factors = coupling.factors
        self.weighted = weighted
        root = independent_combinations(coupling.gram(coupling.patterns, weighted))
        self.covariance = root @ root.T
        self.rank = root.shape[1]

    def amplitudes(self, white: Complexes) -> Floats:
        """The best amplitudes in each set of fields, (sets, templates)."""
        templates, fields = self._factors.shape
        in_fields = inner_products(white, self.weighted).reshape(len(white) // fields, fields, templates)
        return (in_fields * self._factors.T).sum(axis=1) @ self.covariance

    def cleaned(self, white: Complexes) -> Complexes:
        """Whole sets of fields, less the templates that fit them best."""
        in_fields = self.amplitudes(white)[:, None] * self._factors.T
        return white - combined(in_fields.reshape(len(white), -1), self._patterns)


def _real_rows(values: Complexes) -> Floats:
    """(count, ...) as (count, real numbers)."""
    return np.ascontiguousarray(values, complex).reshape(len(values), int(np.prod(values.shape[1:]))).view(float)
