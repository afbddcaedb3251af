"""What a file of visibilities holds: enough to describe it, and to say why it cannot give band powers."""

from pathlib import Path
from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.fits import open_fits
from instrusim.base.geometry import length
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats, Indices

# On one platform w is zero. This share of a baseline's length is allowed for errors.
_FLAT = 0.01
# AIPS numbers them from 1 up for the Stokes parameters, and from −1 down for products of feeds.
_PRODUCTS = dict(enumerate(["yx", "xy", "yy", "xx", "lr", "rl", "ll", "rr", "", "pI", "pQ", "pU", "pV"], -8))


@frozen(kw_only=True, eq=False)
class Outline:
    """`antennas` is (records, 2) and `uvw` (records, 3) in metres."""

    telescope: str
    antennas: Indices
    uvw: Floats
    times: int
    centres: int
    frequencies: Floats
    products: list[str]
    unit: str

    @classmethod
    def of_uvdata(cls, file: Any) -> "Outline":
        return cls(
            telescope=file.telescope.name,
            antennas=np.column_stack([file.ant_1_array, file.ant_2_array]),
            uvw=np.nan_to_num(file.uvw_array),
            times=file.Ntimes,
            centres=file.Nphase,
            frequencies=np.ravel(file.freq_array),
            products=file.get_pols(),
            unit=str(file.vis_units),
        )

    @classmethod
    def of_random_groups(cls, path: Path) -> "Outline":
        """For older UVFITS, whose order of axes or whose antenna table pyuvdata does not take."""
        with open_fits(path) as hdus:
            header, groups = hdus[0].header, hdus[0].data
            names = {name.strip("- ").partition("-")[0]: name for name in groups.parnames}
            axes = {header[f"CTYPE{n}"].strip(): _axis(header, n) for n in range(2, header["NAXIS"] + 1)}
            offsets = np.ravel(hdus["AIPS FQ"].data["IF FREQ"][0]) if "AIPS FQ" in hdus else np.zeros(1)
            return cls(
                telescope=str(header.get("TELESCOP", "unnamed")),
                antennas=np.column_stack(np.divmod(groups.par("BASELINE").astype(int), 256)),
                uvw=np.nan_to_num(np.column_stack([groups.par(names[n]) for n in ("UU", "VV", "WW")])) * SPEED_OF_LIGHT,
                times=len(np.unique(groups.par("DATE"))),
                centres=len(np.unique(groups.par("SOURCE"))) if "SOURCE" in names else 1,
                frequencies=np.add.outer(offsets, axes["FREQ"]).ravel(),
                products=[_PRODUCTS[round(code)] for code in axes["STOKES"]],
                unit=str(header.get("BUNIT", "uncalib")).lower(),
            )

    def __str__(self) -> str:
        gigahertz = self.frequencies / 1e9
        return (
            f"{self.telescope}, {len(np.unique(self.antennas))} antennas, baselines up to "
            f"{length(self.uvw[:, :2]).max():.3g} m, {self.times:,} times, {self.centres:,} phase centres, "
            f"{len(gigahertz):,} channels at {gigahertz.min():.4g}–{gigahertz.max():.4g} GHz, "
            f"products {' '.join(self.products)}, unit {self.unit}."
        )

    def refuse_unusable(self, *, in_jansky: bool) -> None:
        reasons, uvw = [], self.uvw[self.antennas[:, 0] != self.antennas[:, 1]]
        if not len(uvw):
            reasons.append("It has only autocorrelations.")
        elif (np.abs(uvw[:, 2]) > _FLAT * length(uvw)).any():
            reasons.append(
                f"Its antennas are not co-mounted: w reaches {np.abs(uvw[:, 2]).max():.3g} m, "
                "and on one platform it is zero."
            )
        if self.unit.lower() != "jy" and not in_jansky:
            reasons.append(
                f'It is uncalibrated: its unit is "{self.unit}". If the data are in Jy, set data.in_jansky = true.'
            )
        if reasons:
            raise InputError(f"cannot be used for band powers. {' '.join(reasons)}")


def _axis(header: Any, number: int) -> Floats:
    steps = np.arange(1, header[f"NAXIS{number}"] + 1) - header.get(f"CRPIX{number}", 1)
    return header.get(f"CRVAL{number}", 0) + steps * header.get(f"CDELT{number}", 1)
