"""What the Monte Carlo estimates of matrix-free work share."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.interface import Information
from instrusim.covariance.matrix_free.operator import Operator
from instrusim.covariance.model import PowerModel

_FEWEST_DRAWS = 4
_MOST_DRAWS = 4096
_ROUND_OF_DRAWS = 64


class BandMixer:
    """Each parameter's ∂mixing, on the modes of an operator."""

    def __init__(self, operator: Operator, model: PowerModel) -> None:
        self._operator, self._mixings, profiles = operator, [], []
        for law, profile in zip(model.emission, model.profiles, strict=True):
            power = np.zeros_like(model.fixed_power)
            power[law] = profile
            mixing = operator.modes.mixing(power, operator.real)
            used = np.flatnonzero(np.diff(mixing.indptr))
            self._mixings.append((used, mixing[used][:, used]))
            profiles.append(sparse.csr_array(operator.modes.variances(power).reshape(1, -1)))
        self._profiles = sparse.vstack(profiles, format="csr")

    def products(self, first: Complexes, second: Complexes) -> Floats:
        """firstᵀ (∂mixing) second, (columns, parameters)."""
        per_mode = self._operator.modes.mode_products(first, second)
        return (self._profiles @ per_mode.reshape(-1, per_mode.shape[-1])).T

    def apply(self, amplitudes: Complexes, columns: Indices, parameters: Indices) -> Complexes:
        """Each of `parameters` applied to the matching one of `columns`."""
        flat = amplitudes.reshape(-1, amplitudes.shape[-1])
        result = np.zeros((len(flat), len(columns)), flat.dtype)
        for place, (column, parameter) in enumerate(zip(columns, parameters, strict=True)):
            used, mixing = self._mixings[parameter]
            result[used, place] = mixing @ flat[used, column]
        return result.reshape(*amplitudes.shape[:2], -1)


def error_scatter(fisher: Floats, draws: Floats) -> Floats:
    """The Monte Carlo error of each σ, relative to it. `fisher` is the whole matrix, and `draws` one share's draws."""
    size = np.sqrt(np.maximum(np.abs(np.diag(fisher)), 1e-300))
    scale = size * size[:, None]
    inverse = np.linalg.pinv(fisher / scale, 1e-9, hermitian=True)
    shifts = np.einsum("ij,dji->di", inverse, draws / scale @ inverse) / np.maximum(np.abs(np.diag(inverse)), 1e-300)
    return shifts.std(axis=0, ddof=1) / np.sqrt(len(draws)) / 2


def mean_information(
    draw: Callable[[range], tuple[Floats, Floats]], model: PowerModel, precision: float
) -> Information:
    """Draw until the rms relative error of the σ's is `precision`. `draw` gives summed sensitivities, and Fishers."""
    total, draws = draw(range(_FEWEST_DRAWS))
    while len(draws) < _MOST_DRAWS:
        mean = draws.mean(axis=0)
        excess = np.mean(error_scatter((mean + mean.T) / 2, draws) ** 2) / precision**2
        if excess <= 1:
            break
        more = min(int(np.ceil(len(draws) * (min(excess, 4) - 1))) + 1, _ROUND_OF_DRAWS)
        sensitivity, fishers = draw(range(len(draws), len(draws) + more))
        total, draws = total + sensitivity, np.concatenate([draws, fishers])
    mean = draws.mean(axis=0)
    return Information((mean + mean.T) / 2, total / len(draws), draws)
