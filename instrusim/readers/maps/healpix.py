"""Reading HEALPix maps and a_ℓm."""

import re
from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import STOKES
from instrusim.base.types import Floats, Mask
from instrusim.numerics.sphere import angles_of, basis
from instrusim.readers.maps.alm import holds_alm, read_alm
from instrusim.readers.maps.headers import MapHeader
from instrusim.readers.maps.keys import SkyMap
from instrusim.readers.maps.layers import Layer, choose_layers, described, extension_name, leave_extensions, role_of
from instrusim.readers.reading import Reading
from instrusim.running.memory import require_memory
from instrusim.running.threads import thread_count
from instrusim.sky.harmonics import Harmonics, multipoles

_PIXEL_COLUMN = re.compile(r"I?PIX(EL)?S?(_?(ID|INDEX|NUM(BER)?))?|HPX(_?INDEX)?|HEALPIX(_?(ID|INDEX))?|INDEX")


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


def read_sphere(keys: SkyMap, hdus: Any, numbers: list[int], lmax: int, reading: Reading) -> tuple[SphericalMap, str]:
    """The sky up to `lmax` in the tables of these numbers, and what it is."""
    reading.leave("key", ["channel"] if keys.channel is not None else [])
    if coefficients := [number for number in numbers if holds_alm(hdus[number])]:
        leave_extensions(hdus, coefficients, reading)
        system = MapHeader(keys, hdus, coefficients[0], reading).system()
        harmonics, contents = read_alm(keys, hdus, coefficients, lmax, reading)
        return SphericalMap(harmonics, rotation_to(system), None), f"{contents}, {system}"

    maps = [number for number in numbers if _is_map(hdus[number])]
    if not (maps := maps or [number for number in numbers if "NSIDE" in hdus[number].header]):
        raise InputError("has no table with the length of a HEALPix map. Give such a map, a_ℓm or an image.")
    chosen = choose_layers(keys, [layer for number in maps for layer in _layers(keys, hdus, number)], "column", reading)
    leave_extensions(hdus, [layer.number for layer in chosen.values()], reading)
    systems = {MapHeader(keys, hdus, layer.number, reading).system() for layer in chosen.values()}
    if len(systems) > 1:
        raise InputError("has extensions in different coordinates. If they are in fact alike, add the key coordinates.")
    system = systems.pop()
    values, contents = _pixels(keys, hdus, chosen, reading)
    nside = round(np.sqrt(values.shape[1] / 12))
    missing = _fill_holes(values, reading)
    if 2 * nside < lmax:
        warn(
            f"{keys.file.name} is too coarse for the baselines: NSIDE = {nside} is good to ℓ = {2 * nside}, and they "
            f"reach ℓ = {lmax}. Nothing above ℓ = {3 * nside - 1} is observed."
        )
    harmonics = _analysed(values, nside, min(lmax, 3 * nside - 1), keys.pixel_window)
    return SphericalMap(harmonics, rotation_to(system), missing if missing.any() else None), f"{contents}, {system}"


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


def _names(table: Any) -> list[str]:
    return [(name or "").upper() for name in table.columns.names]


def _pixel_column(table: Any) -> int | None:
    """The column that numbers the pixels of a partial map."""
    named = next((place for place, name in enumerate(_names(table)) if _PIXEL_COLUMN.fullmatch(name)), None)
    explicit = str(table.header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
    partial = str(table.header.get("OBJECT", "")).strip().upper() == "PARTIAL" and "INDXSCHM" not in table.header
    return 0 if named is None and (explicit or partial) else named


def _is_map(table: Any) -> bool:
    """Files also hold tables of beams and of bandpasses."""
    import healpy

    size = table.data.field(0).size if len(table.columns) else 0
    return _pixel_column(table) is not None or bool(size and healpy.isnpixok(size))


def _layers(keys: SkyMap, hdus: Any, number: int) -> list[Layer]:
    """A table's columns. HEALPix's own partial maps have a SIGNAL in each extension, whose name tells what that is."""
    table, layers = hdus[number], []
    of_table = role_of(table.name)
    for place, name in enumerate(table.columns.names):
        role, plain = role_of(name)
        if of_table[0] == "other" and number > 1:
            role = "other"
        elif of_table[0] in STOKES and of_table[1] and (name.upper() == "SIGNAL" or len(table.columns) == 1):
            # healpy calls every lone column T.
            role, plain = of_table if role in ("", "T") else (role, plain)
        if place != _pixel_column(table):
            repeated = sum(name.upper() in _names(hdu) for hdu in hdus[1:] if hasattr(hdu, "columns")) > 1
            label = f"{extension_name(hdus, number)}.{name}" if repeated and keys.extension is None else name
            layers.append(Layer(label, role, plain, number, place))
    if not layers:
        raise InputError("has a table with no column of values. Give a HEALPix map, a_ℓm or an image.")
    return layers


def _pixels(keys: SkyMap, hdus: Any, chosen: dict[str, Layer], reading: Reading) -> tuple[Floats, str]:
    """T, or T, Q and U, in RING order, in µK and with HEALPix's own sign of U. Missing values are NaN."""
    first = next(iter(chosen.values()))
    shared_unit = hdus[first.number].columns[first.index].unit
    maps, forms, units, signs = {}, [], [], ""
    for stokes, layer in chosen.items():
        header, column = MapHeader(keys, hdus, layer.number, reading), hdus[layer.number].columns[layer.index]
        values, form = _column(hdus[layer.number], layer.index, header)
        stated = column.unit or hdus[layer.number].header.get("BUNIT")
        if not (keys.unit or stated) and shared_unit:
            reading.assume(f"{layer.name} has the unit of {first.name}")
        factor, per_pixel, unit = header.to_microkelvin(stated or shared_unit)
        if stokes != "T":
            convention = header.convention("cosmo")
            signs = f", with the {convention.upper()} sign of U"
            factor *= -1 if (stokes, convention) == ("U", "iau") else 1
        null = None if column.null in (None, "") else float(column.null) * (column.bscale or 1) + (column.bzero or 0)
        values[header.missing(values, null)] = np.nan
        values *= factor * len(values) / (4 * np.pi) if per_pixel else factor
        maps[stokes] = values
        forms.append(form)
        units.append(unit)
    if len({len(values) for values in maps.values()}) > 1:
        raise InputError("has extensions of different NSIDE. Choose one with the key extension.")
    if all(np.isnan(values).all() for values in maps.values()):
        raise InputError("has no pixel with a value.")
    wanted = STOKES[:1] if list(maps) == ["T"] else STOKES
    stacked = np.stack([maps.pop(stokes) if stokes in maps else np.zeros(len(values)) for stokes in wanted])
    return stacked, f"a {forms[0]}, of {described(chosen)}, in {'; '.join(dict.fromkeys(units))}{signs}"


def _column(table: Any, place: int, header: MapHeader) -> tuple[Floats, str]:
    """One column as a whole RING map, and the form that it had."""
    import healpy
    from astropy.io import fits

    ordering = header.ordering()
    size, numbered = table.data.field(place).size, _pixel_column(table)
    if numbered is not None and not header.text("NSIDE"):
        raise InputError("numbers its pixels, and has no NSIDE. Add that to its header.")
    nside = int(float(header.text("NSIDE") or round(np.sqrt(size / 12))))
    count = 12 * nside**2
    if not healpy.isnsideok(nside, nest=ordering == "nested") or (numbered is None and size != count):
        raise InputError(f"has {size:,} values, which is not a whole {ordering.upper()} map of NSIDE = {nside}.")
    require_memory(72.0 * count, f"a map of NSIDE = {nside}", "Use a coarser one.")

    if numbered is not None:
        pixels = np.ravel(table.data.field(numbered))
        valid = (pixels >= 0) & (pixels < count) & (pixels == np.round(pixels))
        if not valid.all() or len(np.unique(pixels)) != size or len(pixels) != size:
            raise InputError(f"has pixel numbers that repeat, or are not whole numbers from 0 to {count - 1:,}.")
        # healpy takes the first column for the pixels' numbers.
        table = fits.BinTableHDU(np.rec.fromarrays([pixels, np.ravel(table.data.field(place))]))
        place = 0
    # healpy reads these words from the table's own header alone, and only in these spellings.
    scheme, coverage = ("IMPLICIT", "FULLSKY") if numbered is None else ("EXPLICIT", "PARTIAL")
    table.header.update(NSIDE=nside, ORDERING=ordering.upper(), INDXSCHM=scheme, OBJECT=coverage)
    values = np.require(healpy.read_map(table, field=place, dtype=np.float64), requirements=["W", "O"])
    return values, f"{'' if numbered is None else 'partial '}{ordering.upper()} map, NSIDE = {nside}"


def _fill_holes(values: Floats, reading: Reading) -> Mask:
    """Take the mean off T, and put zero in missing pixels. Returns where those were."""
    holes = np.isnan(values)
    # An interferometer does not see the mean, but it would see the step from the mean to a hole.
    if not holes[0].all():
        values[0] -= values[0, ~holes[0]].mean()
    values[holes] = 0
    empty = holes.all(axis=1)
    for stokes in np.array(STOKES[: len(values)])[empty]:
        reading.assume(f"{stokes} = 0, as all its pixels are unseen")
    missing = np.asarray(holes[~empty].any(axis=0))
    if missing.any():
        reading.assume(f"{missing.sum():,} unseen pixels have the mean T and no polarization")
    return missing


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
