"""Reading a beam's 2-D pattern from pyuvdata's UVBeam, whose zenith is the dish's axis."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from instrusim.base.errors import InputError, located
from instrusim.base.extras import import_extra
from instrusim.base.types import Floats
from instrusim.readers.beam_images import Pattern, image_pattern
from instrusim.readers.fits import open_fits
from instrusim.readers.reading import Reading

# pyuvdata's numbers for pseudo-Stokes I, and for a feed with itself: rr, ll, xx and yy.
_INTENSITY, _ONE_FEED = 1, (-1, -2, -5, -6)


def read_beamfits(path: Path) -> list[Pattern]:
    """A pattern for each frequency of a beamfits file."""
    with located(source=str(path)):
        pyuvdata = import_extra("pyuvdata", "uvdata")
        with _repaired(path) as readable:
            try:
                beam = pyuvdata.UVBeam.from_file(str(readable), file_type="beamfits")
            # pyuvdata meets a header that it does not expect with errors of every kind.
            except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
                raise InputError(f"is not a beamfits file that pyuvdata can read ({error}).") from error
        return uvbeam_patterns(beam, Reading(path))


def uvbeam_patterns(beam: Any, reading: Reading) -> list[Pattern]:
    """The response to unpolarized light at each frequency of a UVBeam, which is left as it is."""
    polnum2str = import_extra("pyuvdata", "uvdata").utils.polnum2str
    kind = "the E-field" if beam.beam_type == "efield" else "power"
    if beam.beam_type == "efield":
        beam = beam.efield_to_power(calc_cross_pols=False, inplace=False)
    present = beam.polarization_array.tolist()
    used = [_INTENSITY] if _INTENSITY in present else [each for each in present if each in _ONE_FEED]
    if not used:
        raise InputError(f"has only the products {', '.join(polnum2str(present))}. It needs pI, xx, yy, rr or ll.")
    reading.leave("product", [polnum2str(each) for each in present if each not in used])
    reading.assume("its zenith is the dish's axis, and its east and north are the platform's at 0°")
    if len(used) > 1:
        reading.assume(f"both feeds have the mean of {' and '.join(polnum2str(used))}")
    beam = beam.select(polarizations=used, inplace=False)
    patterns = [_pattern(beam, channel) for channel in range(beam.Nfreqs)]
    low, high = beam.freq_array.min() / 1e9, beam.freq_array.max() / 1e9
    where = f"{low:g} GHz" if beam.Nfreqs == 1 else f"{beam.Nfreqs} frequencies from {low:g} to {high:g} GHz"
    reading.report(f"a UVBeam of {kind} on {beam.pixel_coordinate_system} pixels, at {where}")
    return patterns


@contextmanager
def _repaired(path: Path) -> Iterator[Path]:
    """The file, or a temporary copy that pyuvdata can read.

    pyuvdata 3.2.8 writes the products of a real power beam along the axis IF, and gives STOKES a length of 1.
    Exchanging the two lengths leaves the data in the same order.
    """
    from astropy.io import fits

    with open_fits(path) as hdus:
        shape = _shape_with_products_moved(hdus[0])
    if shape is None:
        yield path
        return
    with TemporaryDirectory() as folder, fits.open(path) as hdus:
        copy = Path(folder) / "repaired.beamfits"
        hdus[0].data = hdus[0].data.reshape(shape)
        hdus.writeto(copy, output_verify="ignore")
        yield copy


def _shape_with_products_moved(hdu: Any) -> list[int] | None:
    """The right shape of the data, if pyuvdata wrote their products along IF."""
    shape = list(hdu.shape)
    kinds = [str(hdu.header.get(f"CTYPE{axis}", "")).strip().upper() for axis in range(len(shape), 0, -1)]
    if "IF" not in kinds or "pyuvdata" not in str(hdu.header.get("HISTORY", "")):
        return None
    window = kinds.index("IF")
    if kinds[window + 1 : window + 2] != ["STOKES"] or shape[window] == 1 or shape[window + 1] > 1:
        return None
    shape[window : window + 2] = 1, shape[window]
    return shape


def _pattern(beam: Any, channel: int) -> Pattern:
    frequency = float(beam.freq_array[channel])
    if beam.pixel_coordinate_system == "orthoslant_zenith":
        image = beam.data_array[:, :, channel].real.sum(axis=0).mean(axis=0)
        return image_pattern(image, partial(_on_orthoslant_axes, beam.axis1_array, beam.axis2_array), frequency)
    if beam.pixel_coordinate_system == "healpix":
        import healpy

        pixel = healpy.nside2resol(beam.nside)
        zenith_angle, _ = healpy.pix2ang(beam.nside, beam.pixel_array, nest=beam.ordering == "nested")
        return Pattern(frequency, pixel, partial(_on_healpix, beam, channel, zenith_angle.max()))
    azimuth, zenith_angle = beam.axis1_array, beam.axis2_array
    if min(len(azimuth), len(zenith_angle)) < 4 or np.ptp(azimuth) + 1.01 * np.diff(azimuth).max() < 2 * np.pi:
        raise InputError('does not cover all azimuths. For one cut through a round beam, use type = "tabulated".')
    if zenith_angle.min() > 1e-9:
        raise InputError(f"starts at a zenith angle of {np.degrees(zenith_angle.min()):.3g}°. It must hold the axis.")
    return Pattern(frequency, float(np.diff(zenith_angle).max()), partial(_on_az_za, beam, channel))


def _on_orthoslant_axes(x: Floats, y: Floats, east: Floats, north: Floats) -> tuple[Floats, Floats]:
    return (east - x[0]) / (x[1] - x[0]), (north - y[0]) / (y[1] - y[0])


def _angles(east: Floats, north: Floats) -> tuple[Floats, Floats]:
    """UVBeam's azimuth, which runs from east through north, and the zenith angle."""
    return np.arctan2(north, east) % (2 * np.pi), np.arcsin(np.minimum(np.hypot(east, north), 1))


def _on_az_za(beam: Any, channel: int, east: Floats, north: Floats) -> Floats:
    azimuth, zenith_angle = _angles(east, north)
    azimuth = (azimuth - beam.axis1_array[0]) % (2 * np.pi) + beam.axis1_array[0]
    inside = zenith_angle <= beam.axis2_array.max()
    values = beam.select(freq_chans=[channel], inplace=False).interp(
        az_array=azimuth[inside], za_array=zenith_angle[inside], return_basis_vector=False
    )[0]
    power = np.full(east.shape, np.nan)
    power[inside] = values.real.sum(axis=0).mean(axis=0)[0]
    return power


def _on_healpix(beam: Any, channel: int, widest: float, east: Floats, north: Floats) -> Floats:
    import healpy

    azimuth, zenith_angle = _angles(east, north)
    pixels, weights = healpy.get_interp_weights(
        beam.nside, zenith_angle.ravel(), azimuth.ravel(), nest=beam.ordering == "nested"
    )
    # The map may hold only the pixels about the zenith.
    order = np.argsort(beam.pixel_array)
    place = order[np.minimum(np.searchsorted(beam.pixel_array[order], pixels), len(order) - 1)]
    values = beam.data_array[:, :, channel].real.sum(axis=0).mean(axis=0)[place]
    power = (np.where(beam.pixel_array[place] == pixels, values, np.nan) * weights).sum(axis=0)
    return np.where(zenith_angle <= widest, power.reshape(east.shape), np.nan)
