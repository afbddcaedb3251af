"""The likelihood of a theory, given band powers."""

from collections.abc import Callable

import numpy as np

from instrusim.base.errors import InputError, suggest
from instrusim.base.types import Floats
from instrusim.results.intervals import SamplingDistribution
from instrusim.sky.spectrum import Spectrum

_FORMS = ("gaussian", "offset-lognormal")


class BandLikelihood:
    """The likelihood of a theory, as `BandPowers.likelihood` gives it. Call it with a Spectrum to get ln L.

    ln L = −χ²/2, which is 0 for a theory that predicts the band powers exactly. The offset-lognormal form (Bond, Jaffe
    & Knox 2000) is Gaussian in ln(power + offset) for TT, EE and BB, and in the power itself for the rest. As they
    advise, it is applied to decorrelated bands. A forecast stands in its expected values for the data.

    Parameters
    ----------
    scatter
        The band powers, with their covariance and offsets.
    predict
        Takes a Spectrum through the windows, to (bands,) in µK².
    form
        "gaussian" or "offset-lognormal".
    """

    def __init__(self, scatter: SamplingDistribution, predict: Callable[[Spectrum], Floats], form: str) -> None:
        if form not in _FORMS:
            raise InputError(f'is "{form}", which is unknown. {suggest(form, _FORMS)}', "form")
        self._scatter, self._predict = scatter, predict
        self._logarithmic = np.isfinite(scatter.modes) & (form == "offset-lognormal")

    def __call__(self, theory: Spectrum) -> float:
        """ln L of a theory's spectra.

        Parameters
        ----------
        theory
            Its D_ℓ in µK², over all the multipoles that the windows reach.

        Returns
        -------
        float
            ln L, at most 0. In the offset-lognormal form it is −∞ if a band's power plus offset is not positive.
        """
        return self.of_band_powers(self._predict(theory))

    def of_band_powers(self, predicted: Floats) -> float:
        """ln L of a theory that has already been through the windows.

        Parameters
        ----------
        predicted
            Its band powers in µK², (bands,), as `BandPowers.predict` gives them.

        Returns
        -------
        float
            ln L, at most 0. In the offset-lognormal form it is −∞ if a band's power plus offset is not positive.
        """
        deviates = self._scatter.decorrelated(predicted)
        # Power plus offset, in units of its error.
        total = np.sqrt(self._scatter.modes[self._logarithmic] / 2)
        if (deviates[self._logarithmic] <= -total).any():
            return -np.inf
        deviates[self._logarithmic] = total * np.log1p(deviates[self._logarithmic] / total)
        return -float(deviates @ deviates) / 2
