"""Wiener maps on the sphere, against healpy and the engine."""

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from helpers import NO_CMB, command, json_of, rms
from horns import GRID, MOSAIC, SCAN, SEEN_SKY, horns
from scipy import special
from scipy.ndimage import map_coordinates

from instrusim import InputError, InstrusimWarning
from instrusim.running.random_streams import complex_normal

pytestmark = pytest.mark.filterwarnings("ignore:The spectrum ends")

HANDS = {"type": "circular-feeds", "hands": ["R", "L", "R", "L"]}
CASES = {
    "mosaic": lambda: horns(MOSAIC),
    "scan": lambda: horns(SCAN),
    "hands": lambda: horns(MOSAIC, correlator=HANDS, bands__spectra=["TT"]),
    "sources": lambda: horns(MOSAIC, nuisances=[{"type": "known-sources", "offsets": [["3 deg", "1 deg"]]}]),
    "flat modes": lambda: horns(GRID, sky__geometry="flat", estimator__solver="modes"),
}


def spherical_harmonic(ell, m, colatitude, longitude):
    """scipy 1.15 renamed it, and changed the order of its arguments."""
    if hasattr(special, "sph_harm_y"):
        return special.sph_harm_y(ell, m, colatitude, longitude)
    return special.sph_harm(m, ell, longitude, colatitude)


@pytest.mark.filterwarnings("ignore:A field is")
@pytest.mark.parametrize("case", CASES)
def test_the_filter_inverts_the_noise_plus_the_sky_through_the_response(case):
    """With w = S Rᵀ C⁻¹d the Wiener map, d − R w = N C⁻¹d, up to the nuisances' templates."""
    survey = CASES[case]()._filter(())
    (part,), (data,), space = survey.analysis.parts, survey.data, survey.space(0)
    assert survey.analysis.geometry == ("flat" if case == "flat modes" else "sphere")
    filtered = survey.inverse(0, data)
    left = data - space.observe(space.wiener(filtered[0], 0), None) - filtered / part.weight
    assert rms(part.whiten(left)) < 2e-3 * rms(part.whiten(data))


@pytest.mark.parametrize("case", ["scan", "hands"])
def test_the_response_gives_the_engines_visibilities_and_has_its_transpose(case):
    campaign = CASES[case]().changed({"simulation.noise": "none"})
    survey, alm = campaign._filter(()), campaign._pipeline.true_sky(campaign.seed, 0, "sphere").harmonics.alm
    space, data = survey.space(0), survey.data[0][0]
    seen = space.observe(alm, None)
    assert (np.abs(seen - data).max(axis=0) < 2e-3 * np.abs(data).max(axis=0)).all()
    values = complex_normal(np.random.default_rng(0), data.shape) / np.abs(data).max(axis=0)
    twice = np.where(healpy.Alm.getlm(space.lmax)[1] > 0, 2, 1)
    assert np.vdot(space.back_project(values, None), twice * alm).real == pytest.approx(
        np.vdot(values, seen).real, rel=1e-4
    )


def c_ell(lmax):
    """TT, EE and BB of SEEN_SKY."""
    ell = np.arange(lmax + 1)
    return np.outer([1000, 10, 10], 2 * np.pi / np.maximum(ell * (ell + 1), 1) * (ell >= 30) * (ell <= 70))


@pytest.mark.parametrize(
    ("strategy", "system"),
    [(MOSAIC, "G"), pytest.param(SCAN, "C", marks=pytest.mark.slow)],
    ids=["tracked", "drifting"],
)
def test_the_written_maps_are_those_of_the_sky_that_healpy_made(tmp_path, strategy, system):
    ell, m = healpy.Alm.getlm(191)
    white = complex_normal(np.random.default_rng(3), (3, len(m)))
    alm = np.where(m > 0, white / np.sqrt(2), white.real) * np.sqrt(c_ell(191))[:, ell]
    stored = healpy.Rotator(coord=["C", system]).rotate_alm(alm) if system != "C" else alm
    healpy.write_alm(str(tmp_path / "sky.fits"), list(stored))
    keys = {
        "file": tmp_path / "sky.fits",
        "unit": "uK_CMB",
        "coordinates": {"G": "galactic", "C": "equatorial"}[system],
    }
    # Two orientations fill the ring of the uv-plane.
    campaign = horns(strategy | {"orientations": ["0 deg", "30 deg"]}, sky={"spectrum": SEEN_SKY, "map": keys})
    (tmp_path / "c.toml").write_text(campaign.to_toml())
    (file,) = json_of("maps", tmp_path / "c.toml", "-o", tmp_path / "maps.fits")["healpix"]
    maps, header = healpy.read_map(file, field=None, h=True)
    assert {("COORDSYS", "C"), ("POLCCONV", "COSMO"), ("ORDERING", "RING")} <= set(header)

    nside = healpy.get_nside(maps)
    truth = np.vstack([healpy.alm2map(alm, nside), healpy.alm2map(alm[1:], nside, pol=False)])
    covered = maps[0] > healpy.UNSEEN / 2
    centre = healpy.query_disc(nside, healpy.ang2vec(40, -40, lonlat=True), np.radians(8))
    assert covered[centre].all()
    assert not covered.all()
    for found, written, wanted in zip(maps[:5], maps[5:], truth, strict=True):
        assert rms((written - wanted)[covered]) < 1e-4 * rms(wanted)
        assert np.corrcoef(found[centre], wanted[centre])[0, 1] > 0.7


@pytest.mark.slow
def test_the_residual_is_as_large_as_the_wiener_filter_predicts():
    """Its variance at a place is ⟨s²⟩ − gᵀC⁻¹g, with g the covariance of the data with the sky there."""
    campaign = horns(MOSAIC, fields=12, sky__spectrum=SEEN_SKY)
    maps, survey = campaign.maps(), campaign._filter(())
    space, radius = survey.space(0), np.radians(10)
    inner = np.hypot(*np.meshgrid(maps[0].east, maps[0].north)) < radius
    residual = np.mean([(each.input - each.wiener)[:, inner] ** 2 for each in maps], axis=(0, 2))

    (ell, m), power = healpy.Alm.getlm(space.lmax), c_ell(space.lmax)
    prior, predicted = power @ (2 * np.arange(space.lmax + 1) + 1) / (4 * np.pi), []
    seen = power[0, ell] > 0  # Before version 1.15, scipy's harmonics overflow at higher multipoles.
    for place in radius * np.sqrt((np.arange(12) + 0.5) / 12) * np.exp(2.4j * np.arange(12)):  # a sunflower
        point = np.zeros(len(ell), complex)
        point[seen] = spherical_harmonic(ell[seen], m[seen], np.pi / 2 - place.imag, place.real).conj()
        g = np.array([space.observe(plane[:, None] * power[:, ell] * point, None) for plane in np.eye(3)])
        predicted.append(prior - (g.conj() * survey.inverse(0, g)).real.sum(axis=(1, 2)))
    assert (residual < prior / 2).all()
    # There are about 350 independent values, which leave 8% of scatter.
    np.testing.assert_allclose(residual, np.mean(predicted, axis=0), rtol=0.25)


def test_the_flat_images_agree_with_healpix_and_with_a_flat_analysis():
    campaign = horns(MOSAIC, sky__spectrum=SEEN_SKY)
    (maps,) = campaign.maps()
    place = maps.wcs.pixel_to_world(*np.meshgrid(np.arange(len(maps.east)), np.arange(len(maps.north))))
    inner = place.separation(SkyCoord(40, -40, unit="deg")).deg < 10
    with pytest.warns(InstrusimWarning, match="locally flat"):
        (flat,) = campaign.changed({"estimator.geometry": "flat"}).maps()
    assert flat.healpix is None
    for image, whole, other in zip(maps.wiener, maps.healpix.wiener[[0, 3, 4]], flat.wiener, strict=True):
        interpolated = healpy.get_interp_val(whole, place.ra.deg[inner], place.dec.deg[inner], lonlat=True)
        assert rms(interpolated - image[inner]) < 0.15 * rms(image[inner])
        assert np.corrcoef(other[inner], image[inner])[0, 1] > 0.95
    with pytest.raises(InputError, match="TQUEB"):
        maps.healpix.plot("V")


def test_a_source_at_the_end_of_a_scan_is_in_its_place_in_the_dirty_map_and_is_found(tmp_path):
    (tmp_path / "one.txt").write_text("ra dec flux[Jy] q[Jy] u[Jy]\n58 -36 1e4 3e3 -1e3\n")
    sky = {
        "spectrum": NO_CMB,
        "geometry": "curved",
        "components": [{"type": "point-sources", "file": tmp_path / "one.txt"}],
    }
    campaign = horns(SCAN, sky=sky)
    (maps,) = campaign.maps()
    column, row = maps.wcs.world_to_pixel(SkyCoord(58, -36, unit="deg"))
    fluxes = [map_coordinates(np.nan_to_num(image), [[row], [column]], order=5)[0] for image in maps.dirty]
    np.testing.assert_allclose(fluxes, [1e4, 3e3, -1e3], rtol=0.06)
    found = campaign.find_sources(threshold=10)[0]
    np.testing.assert_allclose([found["ra"], found["dec"], found["flux"]], [58, -36, 1e4], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A field is")
def test_a_run_writes_healpix_beside_its_maps_and_keeps_only_its_own(tmp_path):
    campaign, beside = horns(MOSAIC), tmp_path / "maps-healpix-0.fits"
    campaign.run(tmp_path)
    np.testing.assert_array_equal(healpy.read_map(beside, field=range(5)), campaign.maps()[0].healpix.wiener)
    flat = ("maps", tmp_path / "campaign.toml", "-o", tmp_path / "maps.fits", "--set", "estimator.geometry=flat")
    assert command(*flat).exit_code == 0
    assert not beside.exists()
    healpy.write_map(beside, np.zeros(12))
    with pytest.raises(InputError, match="did not write it"):
        campaign.run(tmp_path)
