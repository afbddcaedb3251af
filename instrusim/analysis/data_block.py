"""The linear algebra of an analysis, for those who write estimators: real data vectors and their covariance."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from instrusim.analysis.block_algebra import BlockAlgebra
from instrusim.base.errors import InputError
from instrusim.base.physics import STOKES
from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.covariance.likelihood import NotPositiveError
from instrusim.numerics.grouping import label_close
from instrusim.response.visibilities import Visibilities

# In Hz. Mean frequencies that are closer than this differ by rounding.
_SAME_CHANNEL = 1.0


class DataBlock:
    """Independent real data vectors that share one covariance, C = S + N. Take them from `Analysis.blocks`.

    A vector has N entries: the real and the imaginary part of each of a field's visibilities, in Jy. Flagged
    visibilities are left out. The methods give the covariance as numpy matrices, or with `operator=True` as scipy
    `LinearOperator`s, which never hold N × N numbers.

    Attributes
    ----------
    size : int
        N.
    fields : tuple of int
        The numbers of the fields. Each gives one vector, unless there is a `mixture`.
    mixture : ndarray or None
        Where a nuisance is shared by fields, vectors are these orthonormal combinations of them: (vectors, fields).
    pointing : ndarray
        Each entry's pointing, east and north of the field's centre, in radians: (N, 2).
    uv : ndarray
        Its baseline, east and north, in wavelengths: (N, 2). For binned data it is the mean.
    frequency : ndarray
        Its frequency in Hz: (N,). For binned data it is the mean.
    channel : ndarray
        The rank of that frequency among those of this block, from 0: (N,).
    stokes : ndarray
        The name of its Stokes product, such as "T", or "mixed" where each baseline has a single product: (N,).
    stokes_weights : ndarray
        The complex factors with which T, Q and U enter its visibility, such as (0, 1, i) for RL: (N, 3).
    imaginary : ndarray
        Whether it is an imaginary part: (N,). Each follows its real part.
    noise : ndarray
        The standard deviation of its noise, in Jy: (N,).
    templates : ndarray
        A basis Z of the nuisance templates, in Jy: (N, templates). It is scaled so that Z / noise is orthonormal.
    """

    def __init__(
        self,
        algebra: BlockAlgebra,
        fields: tuple[int, ...],
        mixture: Floats | None,
        pointings: Floats,
        read: Callable[[Visibilities], Complexes],
    ) -> None:
        self._algebra = algebra
        self._model = algebra.model
        self._read = read
        part, layout = algebra.part, algebra.vectors
        row, product, imaginary = np.unravel_index(layout.kept, (*part.weight.shape, 2))
        self.size = len(row)
        self.fields = fields
        self.mixture = None if mixture is None else mixture.copy()
        self.pointing: Floats = pointings[row]
        self.uv: Floats = part.response.uv[row]
        self.frequency: Floats = part.response.frequency[row]
        self.channel: Indices = label_close(self.frequency, _SAME_CHANNEL)
        self.stokes: NDArray[np.str_] = np.array(part.stokes)[product]
        mixed = part.response.stokes_weights
        self.stokes_weights: Complexes = (self.stokes[:, None] == STOKES) + 0j if mixed is None else mixed[row]
        self.imaginary: Mask = imaginary == 1
        self.noise: Floats = layout.sigma.copy()
        self.templates: Floats = layout.to_vectors(part.template_basis) * layout.sigma[:, None]

    def __repr__(self) -> str:
        return f"<DataBlock: {self._algebra.part.fields:,} vectors of {self.size:,} real numbers>"

    def data(self, visibilities: Visibilities) -> Floats:
        """The data vectors, with nothing taken out of them.

        Parameters
        ----------
        visibilities
            Any that were observed in the way that the analysis was made for.

        Returns
        -------
        One column for each vector, in Jy: (N, vectors).
        """
        return self._algebra.vectors.to_vectors(self._read(visibilities))

    def signal_covariance(self, values: ArrayLike | None = None, *, operator: bool = False) -> Any:
        """S, from the CMB and any emissions of the nuisances.

        Parameters
        ----------
        values
            One for each of `Analysis.parameter_names`: D_ℓ in µK² for a band, and a factor for an emission.
            Default: the fiducial spectrum itself, with its shape within the bands.
        operator
            Whether to return a `LinearOperator` in place of a matrix.

        Returns
        -------
        S in Jy²: (N, N).
        """
        return self._algebra.signal(self._power(values), operator=operator)

    def noise_covariance(self, *, operator: bool = False) -> Any:
        """N, which is diagonal.

        Parameters
        ----------
        operator
            Whether to return a `LinearOperator` in place of a matrix.

        Returns
        -------
        N in Jy²: (N, N).
        """
        return self._algebra.noise(operator=operator)

    def covariance(self, values: ArrayLike | None = None, *, operator: bool = False) -> Any:
        """C = S + N. The templates are not in it, since their variance is infinite.

        Parameters
        ----------
        values, operator
            As for `signal_covariance`.

        Returns
        -------
        C in Jy²: (N, N).
        """
        return self.signal_covariance(values, operator=operator) + self.noise_covariance(operator=operator)

    def inverse_covariance(self, values: ArrayLike | None = None, *, operator: bool = False) -> Any:
        """C⁻¹ with the templates Z marginalized: W = C⁻¹ − C⁻¹Z (ZᵀC⁻¹Z)⁻¹ ZᵀC⁻¹, so that WZ = 0.

        As an operator, it solves by preconditioned conjugate gradients each time that it is applied.

        Parameters
        ----------
        values, operator
            As for `signal_covariance`.

        Returns
        -------
        W in 1/Jy²: (N, N).
        """
        try:
            return self._algebra.inverse(self._power(values), operator=operator)
        except NotPositiveError:
            raise InputError(
                "give a covariance that is not positive definite. Use powers that a sky can have.", "values"
            ) from None

    def derivatives(self, *, operator: bool = False) -> list[Any]:
        """∂C/∂θ for each of `Analysis.parameter_names`. C is linear in them, so these are constant.

        Parameters
        ----------
        operator
            Whether to return `LinearOperator`s in place of matrices.

        Returns
        -------
        A list of (N, N), in Jy²/µK² for a band and in Jy² for an emission.
        """
        if not operator:
            self._algebra.require_room(len(self._model))
        powers = map(self._model.derivative, range(len(self._model)))
        return [self._algebra.signal(power, operator=operator) for power in powers]

    def _power(self, values: ArrayLike | None) -> Floats:
        if values is None:
            return self._model.fiducial
        numbers = np.asarray(values, float)
        if numbers.shape != (len(self._model),) or not np.isfinite(numbers).all():
            raise InputError(
                f"must be {len(self._model)} finite numbers, one for each of the analysis's parameter_names, but are "
                f"{np.array2string(numbers, threshold=12)}.",
                "values",
            )
        return self._model.power(numbers)
