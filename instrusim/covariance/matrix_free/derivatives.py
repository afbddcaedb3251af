"""The derivative of the modes' covariance by each parameter, ∂P/∂p_a.

P is linear in the parameters, so ∂P/∂p_a is the P of that parameter's own profile in ℓ, and is zero outside its band.
Since B_a = R (∂P/∂p_a) Rᵀ, a product xᵀ B_a y is a weighted sum of the cross power of Rᵀx and Rᵀy over the band's
modes. One gridding of x and one of y therefore serve all the parameters.
"""

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.matrix_free.operator import SkyOperator
from instrusim.covariance.model import PowerModel


class BandDerivatives:
    """Each parameter's ∂P/∂p, on the modes of an operator. Amplitudes are (emissions · modes, stokes, columns)."""

    def __init__(self, operator: SkyOperator, model: PowerModel) -> None:
        self._modes = operator.modes
        # For each parameter, the amplitudes that are in its band, and ∂P/∂p among those.
        self._matrices: list[tuple[Indices, sparse.csr_array]] = []
        variances = []
        for parameter in range(len(model)):
            own = self._modes.variances(model.derivative(parameter))
            self._matrices.append(self._modes.covariance_among(own, operator.real))
            variances.append(sparse.csr_array(own.reshape(1, -1)))
        self._variances = sparse.vstack(variances, format="csr")

    def products(self, first: Complexes, second: Complexes) -> Floats:
        """firstᵀ (∂P/∂p) second, (columns, parameters)."""
        return self.onto_parameters(self._modes.cross_power(first, second))

    def onto_parameters(self, cross_power: Floats) -> Floats:
        """The same, from the two sets' cross power."""
        return (self._variances @ cross_power.reshape(-1, cross_power.shape[-1])).T

    def apply(self, amplitudes: Complexes, columns: Indices, parameters: Indices) -> Complexes:
        """Column i of the result is ∂P/∂p of `parameters[i]`, applied to the column `columns[i]` of the amplitudes."""
        flat = amplitudes.reshape(-1, amplitudes.shape[-1])
        result = np.zeros((len(flat), len(columns)), flat.dtype)
        for place, (column, parameter) in enumerate(zip(columns, parameters, strict=True)):
            in_band, derivative = self._matrices[parameter]
            result[in_band, place] = derivative @ flat[in_band, column]
        return result.reshape(*amplitudes.shape[:2], -1)
