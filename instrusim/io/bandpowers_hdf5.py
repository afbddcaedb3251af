"""Band powers in HDF5."""

from pathlib import Path

import numpy as np
from attrs import asdict

from instrusim.base.physics import spectra_axis
from instrusim.io.hdf5 import BAND_POWERS, creating, get_json, opening, put, put_json, read_provenance
from instrusim.io.hdf5_checksums import check_chunk_index, put_checked
from instrusim.results.band_powers import BandPowers
from instrusim.results.parameter_fit import ParameterFit

_UNITS = {
    "ell_min": "",
    "ell_max": "",
    "power": "uK2",
    "covariance": "uK4",
    "offset": "uK2",
    "bounds": "",
    "fiducial_covariance": "uK4",
    "smooth_covariance": "uK4",
    "ell": "",
    "fiducial": "uK2",
}
_OPTIONAL = ("power", "offset", "bounds", "fiducial_covariance", "smooth_covariance")
_WINDOWS = ("windows", "leakage", "noise_windows")
# These follow from the rest, and are stored for other programs.
_DERIVED = {"ell_eff": "", "pte": ""} | dict.fromkeys(("error", "expected", "lower", "upper", "limit"), "uK2")


def write_band_powers(result: BandPowers, path: Path) -> None:
    with creating(path, BAND_POWERS, result.provenance) as file:
        file.attrs.update(converged=result.converged, window_spectra=list(spectra_axis(result.spectrum)))
        file["spectrum"] = list(result.spectrum)
        for name, unit in (_UNITS | _DERIVED).items():
            if (values := getattr(result, name)) is not None:
                (put_checked if np.ndim(values) else put)(file, name, values, unit)
        for name in _WINDOWS:
            put_checked(file, name, getattr(result, name), compression="gzip", compression_opts=1)
        put_json(file, "amplitudes", dict(result.amplitudes))
        put_json(file, "diagnostics", dict(result.diagnostics))
        if result.parameters:
            put_json(file, "parameters", asdict(result.parameters))


def read_band_powers(path: Path) -> BandPowers:
    with opening(path, BAND_POWERS) as file:
        check_chunk_index(file)
        provenance = read_provenance(file)
        if file.attrs["format_version"] == 1 and "offset" in file:
            provenance["offset_is_noise_alone"] = True
        arrays = {name: file[name][()] for name in (*_UNITS, *_WINDOWS) if name not in _OPTIONAL}
        for name in _OPTIONAL:
            arrays[name] = file[name][()] if name in file else None
        diagnostics = get_json(file, "diagnostics")
        # The built-in estimators, which name their solver, used to keep the fiducial covariance only in small surveys.
        is_older = file.attrs["format_version"] < 3
        if is_older and "solver" in diagnostics and "power" in file and "fiducial_covariance" not in file:
            provenance["covariance_is_at_estimate"] = True
        return BandPowers(
            spectrum=tuple(file["spectrum"].asstr()),
            **arrays,
            amplitudes={name: (value, error) for name, (value, error) in get_json(file, "amplitudes").items()},
            parameters=ParameterFit(**get_json(file, "parameters")) if "parameters" in file else None,
            converged=bool(file.attrs["converged"]),
            diagnostics=diagnostics,
            provenance=provenance,
        )
