"""Reading FITS images."""

from typing import Any

import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import STOKES
from instrusim.readers.fits_headers import axis_frequencies, further_axes, image_wcs, is_spectral
from instrusim.readers.maps.headers import MapHeader, warn_of_overruling
from instrusim.readers.maps.keys import SkyMap
from instrusim.readers.maps.layers import Layer, choose_layers, described, extension_name, leave_extensions, role_of
from instrusim.readers.maps.restoring_beams import beams_extension, listed_beam
from instrusim.readers.reading import Reading
from instrusim.running.memory import require_memory
from instrusim.sky.images import FlatImage, Projection

# The values along a STOKES axis. Those below 0 are products of feeds, such as RR.
_STOKES_CODES = {1: "T", 2: "Q", 3: "U", 4: "V"}
_SYSTEMS = {"RA": "equatorial", "GLON": "galactic", "ELON": "ecliptic", "SLON": "supergalactic"}


def read_image(keys: SkyMap, hdus: Any, numbers: list[int], lmax: int, reading: Reading) -> tuple[FlatImage, str]:
    """The sky in the image HDUs of these numbers, and what it is."""
    layers = [layer for number in numbers for layer in _layers(keys, hdus, number, reading)]
    chosen = choose_layers(keys, layers, "image", reading)
    if keys.ordering:
        reading.leave("key", ["ordering"])
    first = min(chosen.values(), key=lambda layer: layer.number)
    projection, shape = projection_of(keys, hdus, first.number, reading), hdus[first.number].shape[-2:]
    planes = 1 if list(chosen) == ["T"] else 3
    require_memory(80.0 * planes * np.prod(shape, dtype=float), f"an image of {shape}", "Cut out a smaller one.")

    values, per_pixel, units, blanks = np.zeros((planes, *shape)), np.zeros(planes, bool), [], 0
    signs = ""
    shared_unit = MapHeader(keys, hdus, first.number, reading).text("BUNIT")
    for stokes, layer in chosen.items():
        hdu, header, place = hdus[layer.number], MapHeader(keys, hdus, layer.number, reading), STOKES.index(stokes)
        if layer.number != first.number:
            _check_same_grid(keys, hdus, layer, first, projection, reading)
        if not (keys.unit or header.text("BUNIT")) and shared_unit:
            reading.assume(f"{layer.name} has the unit of {first.name}")
        hertz = _axis_frequency(hdu, layer.index)
        stated = header.text("BUNIT") or shared_unit
        factor, per_pixel[place], unit = header.to_microkelvin(stated, hertz, listed_beam(hdus, layer))
        if stokes != "T":
            convention = header.convention("iau")
            signs = f", with the {convention.upper()} sign of U"
            factor *= -1 if (stokes, convention) == ("U", "cosmo") else 1
        null = _blank_value(hdu.header)
        plane = np.array(hdu.data[layer.index], float)
        blank = header.missing(plane, null)
        values[place], blanks = np.where(blank, 0, plane) * factor, blanks + int(blank.sum())
        units.append(unit)

    beams = beams_extension(hdus)
    uses_beams = keys.beam_fwhm is None and "beam" in units[0].lower()
    leave_extensions(hdus, [*numbers, beams] if beams is not None and uses_beams else numbers, reading)
    if blanks == len(chosen) * values[0].size:
        raise InputError("has no pixel with a value.")
    if blanks:
        reading.assume(f"{blanks:,} blank values are zero")
        warn(f"{keys.file.name} has {blanks:,} blank values. They are taken as zero.")
    if (size := np.linalg.norm(projection.sides(projection.middle), axis=-1).max()) * lmax > np.pi:
        warn(
            f"{keys.file.name} is too coarse for the baselines: its pixels hold ℓ up to {np.pi / size:.0f}, and "
            f"they reach ℓ = {lmax}."
        )
    contents = (
        f"a flat image of {described(chosen)}, {shape[1]} × {shape[0]} pixels, in {'; '.join(dict.fromkeys(units))}"
    )
    return FlatImage(values, per_pixel, projection, keys.pixel_window), contents + signs


def projection_of(keys: SkyMap, hdus: Any, number: int, reading: Reading) -> Projection:
    """From an image's WCS, or else from that of the primary header."""
    header = hdus[number if "CTYPE1" in hdus[number].header else 0].header
    wcs = image_wcs(header, hdus) if _has_sky_axes(header) else None
    scaled = all(
        any(f"{word}{axis}" in header for word in ("CDELT", "CD1_", "CD2_", "PC1_", "PC2_")) for axis in (1, 2)
    )
    if wcs is None or not scaled or not wcs.has_celestial:
        raise InputError("has no celestial WCS on its first two axes. Add CTYPE, CRVAL, CRPIX and CDELT to its header.")
    if absent := [word for word in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2") if word not in header]:
        reading.assume(f"{' = '.join(absent)} = 0")
    projection = Projection(wcs, _system(keys, wcs, header, reading), hdus[number].shape[-2:])
    if not np.isfinite(projection.sides(projection.middle)).all():
        raise InputError("has a WCS that puts its middle off the sphere. Check CRPIX, CRVAL and CDELT.")
    return projection


def _has_sky_axes(header: Any) -> bool:
    kinds = sorted(str(header.get(f"CTYPE{axis}", ""))[:4].rstrip("-") for axis in (1, 2))
    return kinds == ["DEC", "RA"] or [kind[1:] for kind in kinds] == ["LAT", "LON"]


def _system(keys: SkyMap, wcs: Any, header: Any, reading: Reading) -> Any:
    """The astropy frame of an image's axes."""
    from astropy.coordinates import ICRS, BarycentricMeanEcliptic, Galactic, Supergalactic
    from astropy.wcs.utils import wcs_to_celestial_frame

    stated = _SYSTEMS.get(wcs.wcs.lngtyp.strip())
    system = keys.coordinates or stated
    if stated and system != stated:
        warn_of_overruling(keys, "coordinates", f"{stated} axes", system)
    if system == "galactic":
        return Galactic()
    if system == "supergalactic":
        return Supergalactic()
    if system == "ecliptic":
        return BarycentricMeanEcliptic(equinox=f"J{wcs.wcs.equinox if np.isfinite(wcs.wcs.equinox) else 2000}")
    if stated == "equatorial" and wcs.wcs.radesys in ("ICRS", "FK5", "FK4", "FK4-NO-E"):
        if not {"RADESYS", "RADECSYS"} & set(header):
            reading.assume(f"RADESYS = {wcs.wcs.radesys}")
        return wcs_to_celestial_frame(wcs)
    if keys.coordinates:
        return ICRS()
    raise InputError(
        f"has the axes {', '.join(wcs.wcs.ctype)} in {wcs.wcs.radesys or 'a system of its own'}, which cannot be "
        'placed on the sky. Add the key coordinates: "equatorial" (ICRS), "galactic" or "ecliptic".'
    )


def _layers(keys: SkyMap, hdus: Any, number: int, reading: Reading) -> list[Layer]:
    """One for each Stokes plane of an HDU."""
    hdu, name = hdus[number], extension_name(hdus, number)
    role, plain = role_of(hdu.name)
    if not role and isinstance(stated := hdu.header.get("STOKES"), str):
        role, plain = role_of(stated)
    index = [0] * (len(hdu.shape) - 2)
    if role == "other":
        return [Layer(name, role, plain, number, tuple(index))]

    stokes_axis, roles = 0, [role]
    for axis, kind, values in further_axes(hdu):
        if f"CRVAL{axis}" in hdu.header and f"CRPIX{axis}" not in hdu.header:
            reading.assume(f"CRPIX{axis} = 1")
        if kind == "STOKES":
            stokes_axis, roles = axis, [_STOKES_CODES.get(code, "other") for code in values.round(6)]
        elif not kind and len(values) in (3, 4) and not stokes_axis and keys.channel is None:
            stokes_axis, roles = axis, list(_STOKES_CODES.values())[: len(values)]
            reading.assume(f"the planes of {name} are {', '.join('IQUV'[: len(values)])} in that order")
        elif len(values) > 1:
            if keys.channel is None or keys.channel >= len(values) or any(index):
                raise InputError(
                    f"has {len(values)} planes along its axis {axis} ({kind or 'unnamed'}). Choose one with the key "
                    f"channel, from 0 to {len(values) - 1}."
                )
            index[2 - axis] = keys.channel
            reading.leave("channel", [f"0 to {len(values) - 1}, but for {keys.channel}"])
    if len(roles) > 1:
        layers = []
        for plane, own in enumerate(roles):
            index[2 - stokes_axis] = plane
            layers.append(Layer(f"{name}[{plane}]", own, True, number, tuple(index)))
        return layers
    if role and plain and role != roles[0] and not (keys.T or keys.Q or keys.U):
        raise InputError(f"has an image called {name}, whose STOKES axis disagrees. Name it with the key T, Q or U.")
    return [Layer(name, roles[0], plain or bool(stokes_axis), number, tuple(index))]


def _axis_frequency(hdu: Any, index: tuple[int, ...]) -> float | None:
    """In Hz, of one plane, if the image has a spectral axis."""
    for axis, kind, values in further_axes(hdu):
        if is_spectral(kind):
            plane = index[2 - axis] if len(values) > 1 else 0
            hertz = float(axis_frequencies(hdu.header, axis, kind, values)[plane])
            # One plane at a velocity, with no rest frequency, leaves it to the other cards.
            return None if np.isnan(hertz) and len(values) == 1 and not kind.startswith("FREQ") else hertz
    return None


def _blank_value(header: Any) -> float | None:
    """What BLANK becomes on scaling. astropy makes it NaN only in some integer images."""
    if not isinstance(header.get("BLANK"), int | float):
        return None
    return float(header["BLANK"] * header.get("BSCALE", 1) + header.get("BZERO", 0))


def _check_same_grid(
    keys: SkyMap, hdus: Any, layer: Layer, first: Layer, projection: Projection, reading: Reading
) -> None:
    same = hdus[layer.number].shape[-2:] == hdus[first.number].shape[-2:]
    if "CTYPE1" not in hdus[layer.number].header:
        reading.assume(f"{layer.name} has the WCS of {first.name}")
    elif same:
        probes = projection.middle + projection.size * np.array([[0, 0], [0.25, 0], [0, 0.25]])
        own = projection_of(keys, hdus, layer.number, reading).directions(probes)
        same = np.allclose(projection.pixels(own), probes, rtol=0, atol=0.01)
    if not same:
        raise InputError(f"has the images {first.name} and {layer.name} on different grids. Reproject them onto one.")
