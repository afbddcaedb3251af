"""The class that Cobaya loads for exported band powers. Exported folders name it, so it must stay here."""

from pathlib import Path
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood

from instrusim.base.physics import EVEN_SPECTRA
from instrusim.io.bandpowers_hdf5 import read_band_powers
from instrusim.parameters.fisher import whitening
from instrusim.parameters.model import rotated, through_windows


class BandPowerLikelihood(Likelihood):
    """Gaussian in the band powers, with their `fit_covariance`, as for instrusim's own best fit.

    `file` is a bandpowers.h5, and `lensed` says which spectra to ask for. `calibration` and `birefringence` are the
    names that those parameters have in Cobaya, if they are wanted.
    """

    type = "CMB"
    file: str = "bandpowers.h5"
    lensed: bool = True
    calibration: str | None = None
    birefringence: str | None = None

    def initialize(self) -> None:
        self._bands = bands = read_band_powers(Path(self.file))
        self._data = bands.expected if bands.power is None else bands.power
        self._whiten = whitening(bands)
        # The windows' far tails would cost time, and move no band. They keep the fiducial spectrum.
        self._needed = bands.ell <= bands._ell_needed[1]
        self._ell = np.rint(bands.ell[self._needed]).astype(int)

    def get_requirements(self) -> dict[str, Any]:
        spectra = {name.lower(): int(self._ell[-1]) for name in EVEN_SPECTRA}
        own = dict.fromkeys(name for name in (self.calibration, self.birefringence) if name)
        return {"Cl" if self.lensed else "unlensed_Cl": spectra, **own}

    def logp(self, **_: float) -> float:
        spectra = self.provider.get_Cl if self.lensed else self.provider.get_unlensed_Cl
        theory = spectra(ell_factor=True, units="muK2")
        power = self._bands.fiducial.copy()
        power[: len(EVEN_SPECTRA), self._needed] = [theory[name.lower()][self._ell] for name in EVEN_SPECTRA]
        power[len(EVEN_SPECTRA) :, self._needed] = 0
        if self.birefringence:
            power = rotated(power, self.provider.get_param(self.birefringence))
        if self.calibration:
            power = power * self.provider.get_param(self.calibration) ** 2
        deviates = self._whiten @ (through_windows(self._bands, power) - self._data)
        return float(-deviates @ deviates / 2)
