"""The likelihood of a theory, given band powers."""

from typing import TYPE_CHECKING

import numpy as np

from instrusim.base.errors import InputError, suggest
from instrusim.base.types import Floats
from instrusim.sky.spectrum import Spectrum

if TYPE_CHECKING:
    from instrusim.estimators.results import BandPowers

_FORMS = ("gaussian", "offset-lognormal")


class BandLikelihood:
    """Call it with a Spectrum to get ln L, which is 0 for a theory that predicts the band powers exactly.

    The offset-lognormal form (Bond, Jaffe & Knox 2000) is Gaussian in ln(power + offset) for TT, EE and BB, and
    in the power itself for TE. A forecast stands in its expected values for the data.
    """

    def __init__(self, result: "BandPowers", form: str = "gaussian") -> None:
        if form not in _FORMS:
            raise InputError(f'is "{form}", which is unknown. {suggest(form, _FORMS)}', "form")
        self._result = result
        self._data = result.expected if result.power is None else result.power
        self._whitening = np.linalg.inv(np.linalg.cholesky(result.correlation)) / result.error
        self._offset, self._logarithmic = np.zeros(len(result)), np.zeros(len(result), bool)
        if form == "offset-lognormal":
            if result.offset is None:
                raise InputError(
                    'is "offset-lognormal", but these band powers have no offsets. Use "gaussian".', "form"
                )
            self._offset = result.offset
            # Strongly correlated neighbours can push a band below its offset, where it has no logarithm.
            self._logarithmic = (np.array(result.spectrum) != "TE") & (self._data + self._offset > 0)

    def __call__(self, theory: Spectrum) -> float:
        return self.of_band_powers(self._result.predict(theory))

    def of_band_powers(self, predicted: Floats) -> float:
        """ln L of a theory that has already been through the windows."""
        residual, chosen = predicted - self._data, self._logarithmic
        scale = (self._data + self._offset)[chosen]
        if (residual[chosen] <= -scale).any():
            return -np.inf
        residual[chosen] = scale * np.log1p(residual[chosen] / scale)
        return float(-np.sum((self._whitening @ residual) ** 2) / 2)
