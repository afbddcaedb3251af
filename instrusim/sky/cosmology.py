"""Spectra from cosmological parameters, through CAMB."""

import threading
from functools import cache

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.extras import import_extra
from instrusim.base.physics import CMB_TEMPERATURE
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import flag, integer, number
from instrusim.sky.spectrum import Spectrum

# CAMB keeps its state in Fortran globals, and crashes if two threads call it at once, as a Dask worker's would.
_CAMB_LOCK = threading.Lock()


@frozen(kw_only=True)
class Cosmology(HasKeys):
    """ΛCDM under CAMB's names. The defaults are the best fit of Planck 2018 (TT, TE, EE + lowE + lensing)."""

    H0: float = number(minimum=20, maximum=150, default=67.32, doc="The Hubble constant in km/s/Mpc.")
    ombh2: float = number(minimum=0.001, maximum=0.1, default=0.022383, doc="The density of baryons, Ω_b h².")
    omch2: float = number(minimum=0, maximum=1, default=0.12011, doc="The density of cold dark matter, Ω_c h².")
    omk: float = number(minimum=-0.5, maximum=0.5, default=0.0, doc="The curvature, Ω_k.")
    tau: float = number(minimum=0, maximum=0.8, default=0.0543, doc="The optical depth. 0 means no reionization.")
    As: float = number(positive=True, maximum=1e-6, default=2.1005e-9, doc="The scalar amplitude at 0.05/Mpc.")
    ns: float = number(minimum=0, maximum=2, default=0.96605, doc="The scalar index.")
    r: float = number(minimum=0, default=0.0, doc="The tensor-to-scalar ratio.")
    mnu: float = number(minimum=0, maximum=10, default=0.06, doc="The sum of the neutrino masses in eV.")
    YHe: float | None = number(positive=True, maximum=0.5, default=None, doc="Helium by mass. Default: from BBN.")
    lensed: bool = flag(default=True, doc="Whether the spectra are lensed.")
    ell_max: int = integer(minimum=100, default=7000, doc="The highest multipole.")

    def spectrum(self) -> Spectrum:
        """The Spectrum (D_ℓ in µK²) from ℓ = 2 to `ell_max`. It needs the extra `camb`, and is computed only once."""
        with _CAMB_LOCK:
            return _computed(self)

    def _accuracy(self) -> dict[str, int]:
        """The damping tail is mostly lensing, which needs small scales and a margin in ℓ."""
        return {"lmax": self.ell_max + 1000, "lens_potential_accuracy": 4 if self.lensed else 0}

    def _tensor_accuracy(self) -> dict[str, float]:
        """CAMB stops tensors at ℓ = 600 unless it is told otherwise. kη must reach beyond 2ℓ."""
        last = self.ell_max + 200
        return {"max_l_tensor": last, "max_eta_k_tensor": 2.5 * max(last, 2000)}


@cache
def _computed(cosmology: Cosmology) -> Spectrum:
    camb = import_extra("camb", "camb")
    if cosmology.ell_max > 20_000:
        raise InputError(f"is {cosmology.ell_max}. It must be at most 20000.", "ell_max")
    passed = ("H0", "ombh2", "omch2", "omk", "As", "ns", "r", "mnu", "YHe")
    try:
        parameters = camb.set_params(
            **{name: getattr(cosmology, name) for name in passed},
            **({"tau": cosmology.tau} if cosmology.tau else {"Reion.Reionization": False}),
            num_massive_neutrinos=int(cosmology.mnu > 0),
            TCMB=CMB_TEMPERATURE,
            WantTensors=cosmology.r > 0,
            DoLensing=cosmology.lensed,
        )
        parameters.set_for_lmax(**cosmology._accuracy())
        for name, value in cosmology._tensor_accuracy().items():
            setattr(parameters, name, value)
        kind = "total" if cosmology.lensed else "unlensed_total"
        power = camb.get_results(parameters).get_cmb_power_spectra(CMB_unit="muK", spectra=[kind])[kind]
    except (camb.CAMBError, camb.CAMBValueError, camb.baseconfig.CAMBFortranError) as error:
        raise InputError(f"is refused by CAMB: {error}") from error
    ell = np.arange(2, cosmology.ell_max + 1)
    return Spectrum(ell, *power[ell].T)
