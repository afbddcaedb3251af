"""Band powers in SACC, for likelihood codes."""

from pathlib import Path

import numpy as np

from instrusim.base.atomic import atomic
from instrusim.base.extras import import_extra
from instrusim.base.physics import SPECTRA
from instrusim.base.version import package_version
from instrusim.estimators.results import BandPowers

_KINDS = {"TT": ("cl_00", 0, 0), "TE": ("cl_0e", 0, 2), "EE": ("cl_ee", 2, 2), "BB": ("cl_bb", 2, 2)}
_TRACER = "instrusim"


def write_sacc(result: BandPowers, path: Path) -> None:
    """A SACC window acts on its own spectrum alone. What other spectra add at the fiducial power is folded into it."""
    sacc = import_extra("sacc", "sacc")
    own = result.fiducial[[SPECTRA.index(name) for name in result.spectrum]]
    windows = result.own_windows
    others = result.expected - (windows * own).sum(axis=1)
    shape = np.abs(windows) * own
    size = (shape * own).sum(axis=1)
    windows = windows + shape * np.divide(others, size, out=np.zeros(len(result)), where=size > 0)[:, None]
    # Where the band's own fiducial power is zero there is nothing to fold it into, so it is taken off the value.
    values = (result.expected if result.power is None else result.power) - others * (size == 0)

    file = sacc.Sacc()
    file.metadata.update(
        quantity="D_ell",
        unit="uK^2",
        forecast=result.power is None,
        creator=f"instrusim {package_version()}",
        formatv=1,
    )
    middle, (low, high) = np.mean(band := result.provenance.get("band_ghz", [0.0, 0.0])), band
    for spin, quantity in ((0, "cmb_temperature"), (2, "cmb_polarization")):
        file.add_tracer(
            "NuMap",
            f"{_TRACER}_s{spin}",
            quantity=quantity,
            spin=spin,
            nu=np.array([low, middle, high]),
            bandpass=np.ones(3),
            ell=result.ell,
            beam=np.ones(len(result.ell)),
            nu_unit="GHz",
            map_unit="uK_CMB",
        )
    for name in dict.fromkeys(result.spectrum):
        bands, (kind, first, second) = np.flatnonzero(np.array(result.spectrum) == name), _KINDS[name]
        window = sacc.BandpowerWindow(result.ell, windows[bands].T)
        file.add_ell_cl(
            kind, f"{_TRACER}_s{first}", f"{_TRACER}_s{second}", result.ell_eff[bands], values[bands], window=window
        )
    file.add_covariance(result.covariance)
    with atomic(path) as scratch:
        file.save_fits(str(scratch))
