"""Where the sphere matters: pixel areas, position angles, the poles, and the templates of sources."""

from contextlib import nullcontext

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from helpers import NO_CMB, SINGLE, C, baselines_of, rms, samples, small
from scipy.ndimage import map_coordinates

from instrusim import InstrusimWarning
from instrusim.numerics.sphere import on_sphere
from instrusim.observing import observation

QUIET = {"fields": 1, "simulation__noise": "none", "instrument__correlator__channels": 1}


def dishes(diameter):
    """Three dishes at 30 GHz, where λ is 1 cm."""
    return {
        "dish": {"type": "airy", "diameter": f"{diameter} cm"},
        "array": {"type": "positions", "positions": np.array([[0, 0], [1.1, 0], [0.3, 1.5]]) * diameter, "unit": "cm"},
        "correlator": {
            "type": "dual-polarization",
            "band": ["29 GHz", "31 GHz"],
            "system_temperature": "20 K",
            "accumulation": "300 s",
        },
    }


def at(strategy, place):
    return strategy | {"centres": [[place.icrs.ra, place.icrs.dec]]}


def catalogue(folder, place, q=0.3, uu=-0.1):
    (folder / "one.txt").write_text(
        f"ra dec flux[Jy] q[Jy] u[Jy]\n{place.icrs.ra.deg:.12f} {place.icrs.dec.deg:.12f} 1 {q:.12f} {uu:.12f}\n"
    )
    return {"spectrum": NO_CMB, "components": [{"type": "point-sources", "file": folder / "one.txt"}]}


def seen_from(centre, place, campaign, polarization, hertz):
    """Eq. 1 for a source of 1 Jy and this Q + iU about its own north, by astropy's spherical trigonometry."""
    sine, bearing = np.sin(centre.separation(place).rad), centre.position_angle(place).rad
    carried = polarization * np.exp(2j * (bearing - place.position_angle(centre).rad))
    phase = baselines_of(campaign.instrument) @ [sine * np.sin(bearing), sine * np.cos(bearing)] * hertz / C
    fringe = np.exp(2j * np.pi * phase) * campaign.instrument.dish.beam(np.array(sine), hertz)
    return np.outer(fringe, [1, carried.real, carried.imag])


@pytest.mark.parametrize(
    ("axes", "projection", "frame", "longitude", "latitude"),
    [
        (("RA--", "DEC-"), "CAR", "icrs", 190, -60),
        (("RA--", "DEC-"), "CAR", "icrs", 20, 88),
        (("RA--", "DEC-"), "CEA", "icrs", 300, 50),
        (("RA--", "DEC-"), "SFL", "fk4", 70, 50),
        (("GLON", "GLAT"), "AIT", "galactic", 120, -40),
        (("ELON", "ELAT"), "CAR", "barycentricmeanecliptic", 40, 30),
    ],
)
@pytest.mark.parametrize("swapped", [False, True])
def test_a_pixel_far_from_the_reference_point_keeps_its_place_flux_and_angle(
    tmp_path, axes, projection, frame, longitude, latitude, swapped
):
    wcs, order = WCS(naxis=2), slice(None, None, -1 if swapped else 1)
    wcs.wcs.ctype, wcs.wcs.cdelt = [f"{axis}-{projection}" for axis in axes][order], [-0.01, 0.01][order]
    wcs.wcs.radesys = "FK4" if frame == "fk4" else ""
    middle = wcs.wcs_world2pix([[longitude, latitude][order]], 0)[0]
    own = [wcs.wcs_pix2world([middle + step], 0)[0][order] for step in ([0, 0], [9, 12])]
    centre, place = (SkyCoord(*each, unit="deg", frame=frame) for each in own)
    header = wcs.to_header()
    header.update(CRPIX1=20 - middle[0], CRPIX2=20 - middle[1], BUNIT="Jy/pixel", FREQ=95e9)
    if longitude == 190:
        header[f"CRPIX{1 + swapped}"] += 36_000  # the same meridians, counted the long way round
    values = np.zeros((3, 41, 41))
    values[:, 32, 29] = 1, 0.3, -0.1
    fits.writeto(tmp_path / "image.fits", values, header)

    campaign = small(at(SINGLE, centre), sky__map=tmp_path / "image.fits", **QUIET)
    north = place.icrs.position_angle(place.directional_offset_by(0, 1e-6).icrs).rad
    wanted = seen_from(centre.icrs, place.icrs, campaign, (0.3 - 0.1j) * np.exp(2j * north), 95e9)
    assert rms(samples(campaign)[0] - wanted) < 1e-3 * rms(wanted)


def test_a_temperature_counts_by_the_area_of_its_own_pixel(tmp_path):
    header = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -0.01, "CDELT2": 0.01, "CRVAL1": 0, "CRVAL2": 0}
    header |= {"CRPIX1": 21, "CRPIX2": 21 - 8900, "FREQ": 95e9}
    values, found = np.zeros((41, 41)), []
    values[35, 20] = 1
    for unit in ("Jy/sr", "Jy/pixel"):
        fits.writeto(tmp_path / "image.fits", values, fits.Header(header | {"BUNIT": unit}), overwrite=True)
        found.append(samples(small(sky__map=tmp_path / "image.fits", **QUIET))[..., 0])
    np.testing.assert_allclose(found[0] / found[1], np.radians(0.01) ** 2 * np.cos(np.radians(89.15)), rtol=1e-4)


@pytest.mark.parametrize(("geometry", "apart", "diameter"), [("flat", 0.1, 150), ("curved", 2, 12)])
def test_a_catalogue_s_angles_are_about_each_source_s_own_north(tmp_path, geometry, apart, diameter):
    centre = SkyCoord(10, -88, unit="deg")
    place = centre.directional_offset_by(70 * u.deg, apart * u.deg)
    sky = catalogue(tmp_path, place) | {"geometry": geometry}
    campaign = small(at(SINGLE, centre), instrument=dishes(diameter), sky=sky, **QUIET)
    wanted = seen_from(centre, place, campaign, 0.3 - 0.1j, 30e9)
    assert rms(samples(campaign)[0] - wanted) < (1e-5 if geometry == "flat" else 1e-9) * rms(wanted)


def test_a_source_behind_the_dishes_is_not_seen(tmp_path):
    sky = catalogue(tmp_path, SkyCoord(180, 0, unit="deg")) | {"geometry": "curved"}
    assert not samples(small(instrument=dishes(8), sky=sky, **QUIET)).any()


SCAN = {"type": "drift-scan", "size": ["4 deg", "2 deg"], "row_spacing": "1 deg", "centres": [["30 deg", "55 deg"]]}
BRIGHT = {"offsets": [["80 arcmin", "25 arcmin"]]}


def on_scan(*components, **changes):
    sky = {"geometry": "curved", "components": list(components)}
    return small(SCAN, fields=1, instrument=dishes(24), sky=sky, bands={"u_edges": [1, 70]}, **changes)


@pytest.mark.parametrize("pixelizer", ["auto", "grid"])
def test_a_projected_source_leaves_nothing_on_the_sphere(pixelizer):
    source = BRIGHT | {"type": "point-sources", "fluxes": ["1e5 Jy"], "polarization": 0.5}
    changes = {"nuisances": [BRIGHT | {"type": "known-sources"}]}
    changes |= {"pixelizer": {"type": "grid", "sky_cell": "1 deg"}} if pixelizer == "grid" else {}
    clean, dirty = (on_scan(*each, **changes).run() for each in ([], [source]))
    assert np.abs((dirty.power - clean.power) / clean.error).max() < 1e-3


def test_faint_sources_and_clusters_are_on_the_sphere_too(monkeypatch):
    quiet = {"sky__spectrum": NO_CMB, "simulation__noise": "none"}
    offsets = np.random.default_rng(1).uniform(-2, 2, (300, 2)) * u.deg
    many = {"type": "point-sources", "offsets": offsets, "fluxes": ["1 Jy"], "polarization": 0.5}
    direct = samples(on_scan(many, **quiet))
    monkeypatch.setattr(observation, "_VALUES_SUMMED_DIRECTLY", 0)
    assert rms((samples(on_scan(many, **quiet)) - direct)[..., 1:]) < 1e-3 * rms(direct[..., 1:])

    cluster = {"type": "sz-cluster", "y0": 1e-4, "core_radius": "1 arcsec", "beta": 3, "offset": BRIGHT["offsets"][0]}
    point = BRIGHT | {"type": "point-sources", "fluxes": ["1 Jy"]}
    found, wanted = (samples(on_scan(each, **quiet))[..., 0] for each in (cluster, point))
    assert rms(found / rms(found) + wanted / rms(wanted)) < 1e-3


@pytest.mark.validation
def test_a_gaussian_foreground_has_the_same_power_on_the_sphere():
    dust = {"type": "dust", "frequency": "30 GHz", "TT": 100, "EE": 5}
    mosaic = {"type": "mosaic", "pattern": "square", "shape": [8, 8], "spacing": "0.9 deg"}
    found = []
    for geometry in ("flat", "curved"):
        sky = {"spectrum": NO_CMB, "geometry": geometry, "components": [dust]}
        found.append(np.abs(samples(small(mosaic, instrument=dishes(40), sky=sky, **QUIET))) ** 2)
    # Each has about 300 independent values, so the ratio scatters by 8%.
    np.testing.assert_allclose(*(each.sum(axis=(0, 1)) @ [[1, 0], [0, 1], [0, 1]] for each in found), rtol=0.25)


@pytest.mark.parametrize("latitude", [0, 1.4])
def test_offsets_that_are_on_the_sphere_cover_it_once(latitude):
    steps = np.arange(-4, 4, 0.01)
    area = on_sphere(np.stack(np.meshgrid(steps, steps), axis=-1), latitude).sum() * 0.01**2
    assert area == pytest.approx(4 * np.pi, rel=1e-3)


@pytest.mark.parametrize("declination", [90, 89.999999, 89.9999, 89.8, -89.9999, -90])
def test_a_dirty_map_at_a_pole_has_its_source_s_place_and_angle(tmp_path, declination):
    place = SkyCoord(120, np.sign(declination) * 89.9, unit="deg")
    strategy = SINGLE | {"centres": [["100 deg", f"{declination} deg"]]}
    (maps,) = small(strategy, sky=catalogue(tmp_path, place), **QUIET).maps()
    column, row = WCS(maps.wcs.to_header()).world_to_pixel(place)
    found = [map_coordinates(np.nan_to_num(plane), [[row], [column]], order=5)[0] for plane in maps.dirty]
    np.testing.assert_allclose(found, [1, 0.3, -0.1], atol=0.03)


@pytest.mark.parametrize("geometry", ["flat", "curved"])
@pytest.mark.parametrize(("diameter", "spacing", "wide"), [(1, 0, True), (8, 0, False), (8, 4, True)])
def test_a_field_is_wide_with_its_beam_counted(geometry, diameter, spacing, wide):
    pair = {"type": "mosaic", "pattern": "offsets", "offsets": [["0 deg", "0 deg"], [f"{spacing} deg", "0 deg"]]}
    changes = {"instrument": dishes(diameter), "sky__geometry": geometry, "bands": {"u_edges": [0.5, 3 * diameter]}}
    changes["estimator"] = {"geometry": "flat"}
    with pytest.warns(InstrusimWarning, match="wide with its beam") if wide else nullcontext():
        small(pair if spacing else SINGLE, fields=1, **changes).forecast()
