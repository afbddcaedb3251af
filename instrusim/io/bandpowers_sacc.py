"""Band powers in SACC, for likelihood codes."""

from pathlib import Path

import numpy as np

from instrusim.base.extras import import_extra
from instrusim.base.physics import SPECTRA
from instrusim.base.version import package_version
from instrusim.results.band_powers import BandPowers
from instrusim.running.atomic import atomic
from instrusim.running.progress import inform

_KINDS = {
    "TT": ("cl_00", 0, 0),
    "TE": ("cl_0e", 0, 2),
    "EE": ("cl_ee", 2, 2),
    "BB": ("cl_bb", 2, 2),
    "TB": ("cl_0b", 0, 2),
    "EB": ("cl_eb", 2, 2),
}
_TRACER = "instrusim"


def write_sacc(result: BandPowers, path: Path) -> None:
    """A SACC window acts on its own spectrum alone, so what the other spectra add to a band is taken off its value.

    That is done at the fiducial spectrum. Each data point's tags keep the band power and what was taken off.
    """
    sacc = import_extra("sacc", "sacc")
    own_fiducial = result.fiducial[[SPECTRA.index(name) for name in result.spectrum]]
    windows = result.own_windows
    from_others = result.expected - (windows * own_fiducial).sum(axis=1)
    power = result.expected if result.power is None else result.power
    inform(
        f"{path.name} holds each band less what the other spectra add to it at the fiducial spectrum: up to "
        f"{np.abs(from_others / result.error).max():.2g}σ."
    )

    file = sacc.Sacc()
    file.metadata.update(
        quantity="D_ell",
        unit="uK^2",
        forecast=result.power is None,
        creator=f"instrusim {package_version()}",
        formatv=3,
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
        for place, band in enumerate(bands):
            tags = {"band_power": power[band], "from_other_spectra": from_others[band]}
            if result.power is not None:
                tags |= {tag: getattr(result, tag)[band] for tag in ("lower", "upper", "limit")}
            file.add_data_point(
                kind,
                (f"{_TRACER}_s{first}", f"{_TRACER}_s{second}"),
                power[band] - from_others[band],
                ell=result.ell_eff[band],
                window=window,
                window_ind=place,
                **tags,
            )
    file.add_covariance(result.fit_covariance)
    with atomic(path) as scratch:
        file.save_fits(str(scratch))
