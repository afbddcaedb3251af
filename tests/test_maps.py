"""Maps out, and flat images in."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from helpers import DRIFT, HEXAGON, NO_CMB, SINGLE, command, planck_slope, rms, samples, small, square
from scipy.ndimage import map_coordinates

from instrusim import InputError, InstrusimWarning

SOURCE = {
    "type": "point-sources",
    "offsets": [["6 arcmin", "-4 arcmin"]],
    "fluxes": ["1 Jy"],
    "polarization": 0.3,
    "polarization_angle": "20 deg",
}


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_the_wiener_map_is_uncorrelated_with_its_own_error(solver):
    """That defines the filter: ⟨recovered · input⟩ = ⟨recovered²⟩."""
    maps = small(square(3), fields=12, time="1000 h", estimator__solver=solver).maps()
    found, truth = (np.array([getattr(each, name) for each in maps]) for name in ("wiener", "input"))
    for plane in (0, 1):
        assert np.vdot(found[:, plane], truth[:, plane]) / np.vdot(found[:, plane], found[:, plane]) == pytest.approx(
            1, abs=0.1
        )


@pytest.mark.parametrize("strategy", [HEXAGON, DRIFT], ids=["tracked", "drifting"])
@pytest.mark.parametrize("declination", [0, -70])
def test_a_source_is_at_its_coordinates_in_the_dirty_map(tmp_path, strategy, declination):
    place = SkyCoord(0.2, declination - 0.1, unit="deg")
    (tmp_path / "one.txt").write_text(f"ra dec flux[Jy]\n0.2 {declination - 0.1} 2.0\n")
    sky = {"spectrum": NO_CMB, "components": [{"type": "point-sources", "file": tmp_path / "one.txt"}]}
    campaign = small(strategy | {"centres": [["0 deg", f"{declination} deg"]]}, fields=1, sky=sky, pixelizer=None)
    (tmp_path / "c.toml").write_text(campaign.to_toml())
    assert command("maps", tmp_path / "c.toml", "-o", tmp_path / "maps.fits").exit_code == 0
    with fits.open(tmp_path / "maps.fits") as hdus:
        image, wcs = hdus["DIRTY_T"].data, WCS(hdus["DIRTY_T"].header)
        assert {"WIENER_T", "WIENER_E", "WIENER_B", "DIRTY_Q", "DIRTY_U"} < {hdu.name for hdu in hdus}

        column, row = wcs.world_to_pixel(place)
        assert map_coordinates(np.nan_to_num(image), [[row], [column]], order=5)[0] == pytest.approx(2, rel=0.06)


def image_file(path, values, *, turn=0.0, galactic=False, unit="Jy/pixel", pixel=1.0):
    wcs, (cos, sin) = WCS(naxis=2), (np.cos(turn), np.sin(turn))
    wcs.wcs.ctype = ["GLON-TAN", "GLAT-TAN"] if galactic else ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = [40, 30], [51, 51], [-pixel / 60, pixel / 60]
    wcs.wcs.pc = [[cos, -sin], [sin, cos]]
    header = wcs.to_header()
    header.update(BUNIT=unit, FREQ=90e9)
    fits.writeto(path, values, header)
    return wcs


@pytest.mark.parametrize(("turn", "galactic"), [(0, False), (0.5, False), (0, True)])
def test_a_pixel_of_an_image_is_a_source_at_its_place(tmp_path, turn, galactic):
    values = np.zeros((3, 101, 101))
    values[:, 46, 44] = 1, 0.3, 0
    wcs = image_file(tmp_path / "image.fits", values, turn=turn, galactic=galactic)
    centre, place = wcs.pixel_to_world(50, 50), wcs.pixel_to_world(44, 46)
    offset = centre.icrs.spherical_offsets_to(place.icrs)
    angle = centre.icrs.position_angle(centre.directional_offset_by(0, 1e-4).icrs)
    source = SOURCE | {"offsets": [list(offset)], "polarization_angle": angle}
    changes = {"fields": 1, "simulation__noise": "none"}
    found = samples(small(HEXAGON, sky__map=tmp_path / "image.fits", **changes))
    wanted = samples(small(HEXAGON, sky={"spectrum": NO_CMB, "components": [source]}, **changes))
    assert rms(found[:, ::2] - wanted[:, ::2]) < 1e-3 * rms(wanted)
    # The image has the CMB's frequency law.
    assert rms(found[:, 1::2] - wanted[:, 1::2] * planck_slope(100e9) / planck_slope(90e9)) < 1e-3 * rms(wanted)


def test_a_coarse_image_is_warned_of_and_a_field_off_it_refused(tmp_path):
    image_file(tmp_path / "image.fits", np.ones((101, 101)), unit="K", pixel=5)
    with pytest.warns(InstrusimWarning, match="too coarse"):
        samples(small(fields=1, sky__map=tmp_path / "image.fits"))
    image_file(tmp_path / "fine.fits", np.ones((101, 101)), unit="K")
    with pytest.raises(InputError, match="off the image"):
        samples(small(SINGLE | {"centres": [["0 deg", "0 deg"]]}, fields=1, sky__map=tmp_path / "fine.fits"))


@pytest.mark.slow
def test_a_source_appears_once_in_a_scan_that_is_cut_into_strips():
    """A strip's patch repeats after about 7°, and the scan is 9° long."""
    scan = DRIFT | {"size": ["9 deg", "10 arcmin"], "centres": [["0 deg", "55 deg"]]}
    source = SOURCE | {"offsets": [["4 deg", "0 deg"]]}
    sky = {"spectrum": NO_CMB, "geometry": "curved", "components": [source]}
    one_baseline = {"type": "two-element", "separations": ["60 cm"]}
    keys = {
        "simulation__noise": "none",
        "instrument__array": one_baseline,
        "bands": {"spectra": ["TT"], "u_edges": [100, 300]},
    }
    (maps,) = small(scan, fields=1, sky=sky, instrument__correlator__channels=1, **keys).maps()
    along = np.nan_to_num(np.abs(maps.dirty[0])).max(axis=0)
    assert along[maps.east < np.radians(2)].max() < 0.02 * along.max()
