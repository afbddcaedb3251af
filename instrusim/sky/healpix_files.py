"""Reading HEALPix maps and a_ℓm."""

import re
from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.memory import require_memory
from instrusim.base.sphere import angles_of, basis
from instrusim.base.threads import thread_count
from instrusim.base.types import Floats, Mask
from instrusim.sky.harmonics import Harmonics, multipoles
from instrusim.sky.map_keys import SkyMap

# HEALPix marks a missing pixel with −1.6375e30.
_UNSEEN = 1e29


@frozen(eq=False)
class SphericalMap:
    """`rotation` takes celestial axes to the map's. `missing` marks RING pixels that had no value."""

    harmonics: Harmonics
    rotation: Floats
    missing: Mask | None

    def missing_share(self, ra: Floats, dec: Floats) -> float:
        if self.missing is None:
            return 0.0
        grid = _grid(round(np.sqrt(len(self.missing) / 12)))
        return float(self.missing[grid.vec2pix(basis(ra, dec)[0] @ self.rotation.T)].mean())


def read_sphere(keys: SkyMap, tables: list[Any], lmax: int) -> tuple[SphericalMap, str]:
    """The sky up to `lmax`, and how it was read."""
    header = tables[0].header
    system, told = keys.system(header)
    if {"index", "real", "imag"} <= {name.lower() for name in tables[0].columns.names}:
        harmonics, reading = _coefficients(keys, tables, lmax)
        return SphericalMap(harmonics, rotation_to(system), None), f"{reading}, {told}"

    values, reading = _pixels(keys, tables[0])
    nside = round(np.sqrt(values.shape[1] / 12))
    missing = np.asarray(~(np.abs(values) < _UNSEEN).all(axis=0))
    if missing.all():
        raise InputError("has no pixel with a value.")
    # An interferometer does not see the mean, but it would see the step from the mean to a hole.
    values[0] -= values[0, ~missing].mean()
    values[:, missing] = 0
    if 2 * nside < lmax:
        warn(
            f"{keys.file.name} is too coarse for the baselines: NSIDE = {nside} is good to ℓ = {2 * nside}, and they "
            f"reach ℓ = {lmax}. Nothing above ℓ = {3 * nside - 1} is observed."
        )
    harmonics = _analysed(values, nside, min(lmax, 3 * nside - 1), keys.pixel_window)
    reading += f", {told}" + f", {missing.sum():,} unseen pixels set to the mean" * bool(missing.any())
    return SphericalMap(harmonics, rotation_to(system), missing if missing.any() else None), reading


def rotation_to(system: str) -> Floats:
    from astropy.coordinates import SkyCoord

    if system == "equatorial":
        return np.eye(3)
    axes = SkyCoord(*angles_of(np.eye(3)), unit="rad")
    return axes.transform_to("galactic" if system == "galactic" else "barycentricmeanecliptic").cartesian.xyz.value


def pixel_window(nside: int, lmax: int) -> Floats:
    """The rms transform of the pixels, each taken as a flat parallelogram. healpy's tables would need a download."""
    fine, chosen = _grid(2 * nside, "NEST"), np.linspace(0, 12 * nside**2 - 1, 1009).astype(np.int64)
    south, east, west, north = (fine.pix2vec(4 * chosen + child) for child in range(4))
    _, *axes = basis(*angles_of(south + east + west + north))
    turn = np.pi * (np.arange(16)[:, None, None] + 0.5) / 16
    direction = np.cos(turn) * axes[0] + np.sin(turn) * axes[1]
    first, second = (
        (direction * side).sum(axis=-1) for side in (east - south + north - west, west - south + north - east)
    )
    ell = np.linspace(0, lmax + 1, 65)
    power = [np.mean((np.sinc(first * k / (2 * np.pi)) * np.sinc(second * k / (2 * np.pi))) ** 2) for k in ell]
    return np.exp(np.interp((np.arange(lmax + 1) + 0.5) ** 2, ell**2, np.log(power)) / 2)


def _grid(nside: int, scheme: str = "RING") -> Any:
    from ducc0.healpix import Healpix_Base

    return Healpix_Base(nside, scheme)


def _pixels(keys: SkyMap, table: Any) -> tuple[Floats, str]:
    """T, or T, Q and U, in RING order, in µK and with HEALPix's own sign of U."""
    header, names = table.header, [name.lower() for name in table.columns.names]
    ordering = keys.ordering or {"RING": "ring", "NEST": "nested"}.get(
        str(header.get("ORDERING", "")).strip().upper()[:4]
    )
    if not ordering:
        raise InputError('does not say how its pixels are ordered. Add the key ordering: "ring" or "nested".')
    partial = names[0] == "pixel" or str(header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
    columns = _stokes_columns(names, int(partial))
    count = 12 * int(header["NSIDE"]) ** 2 if partial or "NSIDE" in header else table.data.field(0).size
    nside = round(np.sqrt(count / 12))
    if count != 12 * nside**2 or not (partial or table.data.field(0).size == count):
        raise InputError(f"has {table.data.field(0).size:,} values, which is not a whole HEALPix map.")
    require_memory(24.0 * count * len(columns), f"a map of NSIDE = {nside}", "Use a coarser one.")

    pixels = np.ravel(table.data.field(0)).astype(np.int64) if partial else np.arange(count)
    pixels = _grid(nside, "NEST").nest2ring(pixels) if ordering == "nested" else pixels
    values = np.full((len(columns), count), np.nan)
    for target, column in zip(values, columns, strict=True):
        stated = table.columns.units[column] or table.columns.units[columns[0]] or header.get("BUNIT")
        factor, unit = keys.to_microkelvin(stated, header, 4 * np.pi / count)
        target[pixels] = np.ravel(table.data.field(column))
        target[np.abs(target) > _UNSEEN] = np.nan
        target *= factor
    convention = keys.convention(header, "cosmo")
    if convention == "iau":
        values[2:] *= -1
    what = "T" if len(columns) == 1 else f"T, Q and U ({convention.upper()})"
    return values, f"a {ordering.upper()} map of {what}, NSIDE = {nside}, in {unit}"


def _stokes_columns(names: list[str], first: int) -> list[int]:
    found = [[place for place, name in enumerate(names) if re.match(rf"{x}(_?pol|_?stokes|_|$)", name)] for x in "qu"]
    if all(found):
        return [first, found[0][0], found[1][0]]
    if len(names) - first >= 3 and not any(
        re.search("obs|hit|cov|err|var|rms", name) for name in names[first + 1 : first + 3]
    ):
        if len(names) - first > 3:
            raise InputError(
                f"has the columns {', '.join(names)}, and none is called Q or U. Keep only T, or T, Q and U."
            )
        return [first, first + 1, first + 2]
    return [first]


def _analysed(values: Floats, nside: int, lmax: int, averaged: bool) -> Harmonics:
    """A plain sum over the pixels, so that visibilities are that sum too."""
    from ducc0 import sht

    ell, layout = multipoles(lmax), _grid(nside).sht_info()
    parts = [
        sht.adjoint_synthesis(map=part, lmax=lmax, spin=spin, nthreads=thread_count(), **layout)
        for part, spin in ((values[:1], 0), (values[1:], 2))
        if len(part)
    ]
    alm = np.concatenate(parts) * (np.pi / 3 / nside**2)
    return Harmonics(alm / pixel_window(nside, lmax)[ell] if averaged else alm, lmax)


def _coefficients(keys: SkyMap, tables: list[Any], lmax: int) -> tuple[Harmonics, str]:
    if len(tables) not in (1, 3):
        raise InputError(f"has {len(tables)} tables of a_ℓm. Give T alone, or T, E and B.")
    if keys.pixel_window or keys.convention(tables[0].header, "cosmo") == "iau":
        raise InputError("holds a_ℓm, which are taken with healpy's signs and no pixel window. Remove those keys.")
    alm, highest = np.zeros((len(tables), len(multipoles(lmax))), complex), 0
    for target, table in zip(alm, tables, strict=True):
        factor, unit = keys.to_microkelvin(table.columns["real"].unit, tables[0].header, np.nan)
        index = table.data["index"].astype(np.int64) - 1
        ell = np.sqrt(index).astype(np.int64)
        m, values = index - ell * (ell + 1), factor * (table.data["real"] + 1j * table.data["imag"].astype(float))
        if not np.isfinite(values).all():
            raise InputError("has a coefficient that is not finite.")
        kept, highest = (ell <= lmax) & (m >= 0), max(highest, int(ell.max()))
        target[(m * (2 * lmax + 1 - m) // 2 + ell)[kept]] = values[kept]
    if highest < lmax:
        warn(f"{keys.file.name} is too coarse for the baselines: it ends at ℓ = {highest}, and they reach ℓ = {lmax}.")
    return Harmonics(alm, lmax), f"a_ℓm of {'T' if len(tables) == 1 else 'T, E and B'} to ℓ = {highest}, in {unit}"
