"""Measured profiles and patterns against closed forms, and the instruments that are declared from published figures."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from helpers import ARCMIN, C, baselines_of, planck_slope, rms, samples, small
from scipy.special import j0

from instrusim import (
    AiryDish,
    Campaign,
    InputError,
    Instrument,
    InstrusimWarning,
    ListedArray,
    MeasuredDish,
    TabulatedDish,
)
from instrusim.declarations.config import build, to_table
from instrusim.hardware.dish import Dish

HERTZ = 95e9
STEPS = np.arange(-30, 31) * 4.0  # arcmin
PROBES = np.random.default_rng(1).uniform(-40, 40, (2, 200)) * ARCMIN


def lopsided(east, north):
    """A tilted ellipse with a shoulder to the north-east, which no mirror or turn leaves the same."""

    def power(x, y):
        return np.exp(-(x * x + 0.4 * x * y + 0.8 * y * y) / 24**2) + 0.2 * np.exp(
            -((x - 22) ** 2 + (y - 9) ** 2) / 24**2
        )

    return power(east / ARCMIN, north / ARCMIN) / power(0, 0)


SKY_IMAGE = lopsided(-STEPS * ARCMIN, STEPS[:, None] * ARCMIN)


def axes(first, second, step, unit="arcmin", origin=(0, 0)):
    cards = {"CTYPE1": first, "CTYPE2": second, "CDELT1": step, "CDELT2": abs(step), "CRPIX1": 31, "CRPIX2": 31}
    return cards | {"CRVAL1": origin[0], "CRVAL2": origin[1], "CUNIT1": unit, "CUNIT2": unit, "FREQ": HERTZ}


def from_image(folder, image, cards, **keys):
    fits.writeto(folder / "beam.fits", image, fits.Header(list(cards.items())), overwrite=True)
    return MeasuredDish(**{"diameter": "0.6 m", "file": folder / "beam.fits"} | keys)


def table(fwhm):
    return [[x, 0.5 ** (2 * x / fwhm) ** 2] for x in np.arange(0, 150.0, 2)]


def test_a_profile_ends_at_its_aperture_and_its_two_forms_agree(caplog):
    with caplog.at_level("INFO", "instrusim"):
        dish = TabulatedDish(diameter="0.9 m", frequency="31 GHz", unit="arcmin", profile=table(45))
    # A Gaussian's Ã has this share beyond D/λ, and bringing it to zero there takes less than as much again.
    beyond = 100 * np.exp(-((np.pi * 45 * ARCMIN * 0.9 * 31e9 / C) ** 2) / (4 * np.log(2)))
    assert beyond < float(caplog.text.split("cuts off ")[1].split("%")[0]) < 2 * beyond
    assert dish.uv_radius(36e9) == pytest.approx(0.9 * 36e9 / C)
    radius, angle = np.linspace(0, dish.uv_radius(36e9), 4001), np.linspace(0, 0.1, 50)
    back = np.trapezoid(
        2 * np.pi * radius * dish.uv_beam(radius, 36e9) * j0(2 * np.pi * np.outer(angle, radius)), radius
    )
    assert back[0] == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(dish.beam(angle, 36e9), back, atol=1e-5)


def test_a_real_apertures_profile_is_kept_and_a_narrower_one_gets_a_warning():
    airy, angle = AiryDish(diameter="0.9 m"), np.arange(0, 1500.0, 3)
    profile = np.column_stack([angle, airy.beam(angle * ARCMIN, 31e9)])
    dish = TabulatedDish(diameter="0.9 m", frequency="31 GHz", unit="arcmin", profile=profile)
    np.testing.assert_allclose(dish.beam(angle[:300] * ARCMIN, 31e9), profile[:300, 1], atol=3e-4)
    with pytest.warns(InstrusimWarning, match="too narrow"):
        TabulatedDish(diameter="0.9 m", frequency="31 GHz", unit="arcmin", profile=table(30))


@pytest.mark.parametrize(
    ("image", "cards", "keys"),
    [
        (SKY_IMAGE, axes("RA---SIN", "DEC--SIN", -4 / 60, "deg", (0.1, 70)), {}),
        (10 * np.log10(SKY_IMAGE[:, ::-1]), axes("L", "M", 4) | {"BUNIT": "dB"}, {}),
        (SKY_IMAGE[:, ::-1].T, axes("NORTH", "EAST", 4), {}),
        (3 * np.sqrt(SKY_IMAGE), axes("AZ", "EL", 4), {"scale": "amplitude"}),
        (SKY_IMAGE[:, ::-1], axes("X", "Y", 4), {"east": "right"}),
        (SKY_IMAGE[::-1], axes("-L", "-M", 4), {}),
        (SKY_IMAGE[::-1].T, axes("SOUTH", "WEST", 4), {}),
        (SKY_IMAGE[::-1], axes("-X", "-Y", 4), {}),
        (np.where(SKY_IMAGE > 1e-7, SKY_IMAGE, np.nan), {}, {"pixel": "4 arcmin", "frequency": "95 GHz"}),
    ],
    ids=["sky", "dB", "transposed", "azimuth", "plain", "minus", "opposites", "plain-minus", "bare"],
)
def test_an_image_reads_the_same_on_any_axes(tmp_path, image, cards, keys):
    dish = from_image(tmp_path, image, cards, **keys)
    np.testing.assert_allclose(dish.beam_2d(*PROBES, 100e9), lopsided(*PROBES * 100 / 95), atol=2e-4)


@pytest.mark.parametrize(
    ("image", "cards", "keys", "message"),
    [
        (SKY_IMAGE, axes("X", "Y", 4), {}, 'east = "right"'),
        (SKY_IMAGE, {"FREQ": HERTZ}, {}, "size of its pixels"),
        (SKY_IMAGE, axes("L", "M", 4), {"frequency": "30 GHz"}, "key frequency says 30"),
        (10 * np.log10(SKY_IMAGE), axes("L", "M", 4), {}, "not linear power"),
        (SKY_IMAGE, axes("L", "M", 4, "deg"), {}, "too coarse"),
        (SKY_IMAGE[:36], axes("L", "M", 4), {}, "where it ends"),
        (SKY_IMAGE, axes("L", "M", 4) | {"CRPIX1": 1}, {}, "on its axis"),
        (np.where(SKY_IMAGE > 0.5, SKY_IMAGE, 0), axes("L", "M", 4), {}, "where it ends"),
        (np.maximum(SKY_IMAGE, 0.2), axes("L", "M", 4), {}, "still 0.2 of its peak"),
        (SKY_IMAGE, axes("L", "M", 4) | {"FREQ": 95000.0}, {}, "unit is not clear"),
        (SKY_IMAGE[None], axes("L", "M", 4) | {"CTYPE3": "STOKES", "CRVAL3": 2}, {}, "needs I"),
        (np.array([SKY_IMAGE] * 2), axes("L", "M", 4) | {"CTYPE3": "FREQ", "GFREQ1": HERTZ}, {}, "GFREQn"),
        (SKY_IMAGE, axes("L", "M", 4) | {f"GL{n + 1}": x**3 for n, x in enumerate(STEPS)}, {}, "even grid"),
    ],
)
def test_an_unclear_image_is_refused(tmp_path, image, cards, keys, message):
    with pytest.raises(InputError, match=message):
        from_image(tmp_path, image, cards, **keys)


def test_an_image_in_casas_own_format_is_told_how_to_export(tmp_path):
    (tmp_path / "table.dat").touch()
    with pytest.raises(InputError, match="exportfits"):
        MeasuredDish(diameter="0.6 m", file=tmp_path)


def test_a_cube_is_mixed_between_its_frequencies(tmp_path):
    cards = axes("L", "M", -4) | {"CTYPE3": "FREQ", "CRVAL3": 100, "CDELT3": -10, "CRPIX3": 1, "CUNIT3": "GHz"}
    dish = from_image(tmp_path, np.array([SKY_IMAGE, SKY_IMAGE[::-1]]), cards)
    east, north = PROBES
    wanted = 0.2 * lopsided(east * 0.92, north * 0.92) + 0.8 * lopsided(east * 92 / 90, -north * 92 / 90)
    np.testing.assert_allclose(dish.beam_2d(east, north, 92e9), wanted, atol=3e-4)


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE3": "FREQ", "CRVAL3": 80e9, "CDELT3": 1e9, "GFREQ1": 80e9, "GFREQ2": HERTZ, "GFREQ3": 99e9},
        {"CTYPE3": "FREQ", "CRVAL3": 90, "CDELT3": 1, "PC3_3": 5, "CUNIT3": "GHZ"},
        {"CTYPE3": "FREQ-LOG", "CRVAL3": 50e9, "CDELT3": 50e9 * np.log(1.9)},
        {"CTYPE3": "VRAD", "CRVAL3": 0, "CDELT3": 0.05 * C, "CUNIT3": "m/s", "RESTFRQ": 100e9},
    ],
    ids=["listed", "scaled", "logarithmic", "velocity"],
)
def test_a_cubes_planes_are_at_the_frequencies_of_its_header(tmp_path, cards):
    cube = np.array([SKY_IMAGE[::-1], SKY_IMAGE, np.full_like(SKY_IMAGE, np.nan)])
    dish = from_image(tmp_path, cube, axes("L", "M", -4) | {"CRPIX3": 1} | cards)
    np.testing.assert_allclose(dish.beam_2d(*PROBES, HERTZ), lopsided(*PROBES), atol=2e-4)


@pytest.mark.parametrize("card", [(95.0, "[GHz]"), (95000, "in MHz"), "95 GHz", 95])
def test_a_frequency_card_has_its_own_unit(tmp_path, card):
    image = fits.PrimaryHDU(SKY_IMAGE)
    image.header.update(axes("L", "M", -4) | {"FREQ": card})
    image.writeto(tmp_path / "beam.fits")
    dish = MeasuredDish(diameter="0.6 m", file=tmp_path / "beam.fits")
    np.testing.assert_allclose(dish.beam_2d(*PROBES, HERTZ), lopsided(*PROBES), atol=2e-4)


def test_a_peak_off_the_axis_is_warned_of(tmp_path):
    image = 0.5 ** ((STEPS**2 + (STEPS[:, None] - 8) ** 2) / 16**2)
    with pytest.warns(InstrusimWarning, match=r"peak (7\.[89]|8\.[012]?)\d?′ from its axis.*gain of 1.19"):
        from_image(tmp_path, image, axes("L", "M", 4))
    ring = [[x, (1 + (x / 25) ** 2) * 0.5 ** (x / 35) ** 2] for x in np.arange(0, 200.0, 2)]
    with pytest.warns(InstrusimWarning, match="from its axis"):
        TabulatedDish(diameter="2 m", frequency="31 GHz", unit="arcmin", profile=ring)


@pytest.mark.parametrize(("level", "outside", "margin"), [(0.2, np.nan, 0), (0.2, 0, 0), (0.05, np.nan, 0), (0, 0, 24)])
def test_a_gaussian_that_is_cut_off_is_continued(tmp_path, caplog, level, outside, margin):
    """By a level, as CASA cuts it, or by the edge of the image."""

    def gaussian(east, north):
        return 0.5 ** (((east + 0.3 * north) / 14) ** 2 + (north / 16) ** 2)

    image = gaussian(STEPS, STEPS[:, None])
    image = np.where(image > level, image, outside)[margin:]
    with caplog.at_level("INFO", "instrusim"):
        dish = from_image(tmp_path, image, axes("L", "M", 4) | {"CRPIX2": 31 - margin})
    assert "continued by a fit" in caplog.text
    np.testing.assert_allclose(dish.beam_2d(*PROBES, HERTZ), gaussian(*PROBES / ARCMIN), atol=1e-3)


@pytest.mark.parametrize("level", [0.2, 0.01])
def test_an_airy_beam_that_is_cut_off_loses_little_but_its_sidelobes(tmp_path, level):
    airy = AiryDish(diameter="0.6 m")
    image = airy.beam(np.hypot(STEPS, STEPS[:, None]) * ARCMIN, HERTZ)
    dish = from_image(tmp_path, np.where(image > level, image, np.nan), axes("L", "M", 4))
    found = dish.beam_2d(STEPS * ARCMIN, STEPS[:, None] * ARCMIN, HERTZ)
    # The first sidelobe is 0.0175, and the signal's variance goes as the integral of A².
    assert np.abs(found - image).max() < 0.0175
    assert (found**2).sum() == pytest.approx((image**2).sum(), rel=0.02)


@pytest.mark.slow
def test_a_real_power_beam_of_two_feeds_is_read_as_their_mean(tmp_path):
    pyuvdata = pytest.importorskip("pyuvdata")
    azimuth, zenith_angle = np.radians(np.arange(0, 360, 10.0)), np.arange(0, 120, 2.0) * ARCMIN
    beam = pyuvdata.GaussianBeam(sigma=0.01).to_uvbeam(
        freq_array=np.array([HERTZ, 2 * HERTZ]), beam_type="efield", axis1_array=azimuth, axis2_array=zenith_angle
    )
    beam.efield_to_power(calc_cross_pols=False)
    widths = np.array([[16, 9], [20, 12]]) * ARCMIN  # feed, frequency
    beam.data_array = 0.5 ** (zenith_angle[:, None] / widths[None, :, :, None, None]) ** 2 * np.ones(len(azimuth))
    beam.write_beamfits(str(tmp_path / "power.fits"))
    dish = MeasuredDish(diameter="0.6 m", file=tmp_path / "power.fits")
    wanted = np.mean(0.5 ** (np.hypot(*PROBES) / widths[:, :1]) ** 2, axis=0)
    np.testing.assert_allclose(dish.beam_2d(*PROBES, HERTZ), wanted, atol=2e-4)
    fits.setval(tmp_path / "power.fits", "CTYPE3", value=3)
    with pytest.raises(InputError, match="not a beamfits file that pyuvdata can read"):
        MeasuredDish(diameter="0.6 m", file=tmp_path / "power.fits")


@pytest.mark.slow
def test_a_uvbeam_has_its_azimuth_from_east_through_north(tmp_path):
    pyuvdata = pytest.importorskip("pyuvdata")
    azimuth, zenith_angle = np.radians(np.arange(0, 360, 5.0)), np.arange(0, 120, 2.0) * ARCMIN
    beam = pyuvdata.GaussianBeam(sigma=0.01).to_uvbeam(
        freq_array=np.array([HERTZ]), beam_type="efield", axis1_array=azimuth, axis2_array=zenith_angle
    )
    sine = np.sin(zenith_angle)[:, None]
    beam.data_array[:] = 1j * np.sqrt(lopsided(sine * np.cos(azimuth), sine * np.sin(azimuth)))
    beam.efield_to_power(inplace=False).write_beamfits(str(tmp_path / "power.fits"))
    from_object = MeasuredDish.from_uvbeam(beam, diameter="0.6 m")
    for dish in build(Dish, to_table(from_object)), MeasuredDish(diameter="0.6 m", file=tmp_path / "power.fits"):
        np.testing.assert_allclose(dish.beam_2d(*PROBES, HERTZ), lopsided(*PROBES), atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("pixels", ["healpix", "orthoslant_zenith"])
def test_a_uvbeam_on_other_pixels(pixels):
    pyuvdata, healpy = pytest.importorskip("pyuvdata"), pytest.importorskip("healpy")
    steps = np.arange(-60, 61) * 2 * ARCMIN
    beam = pyuvdata.GaussianBeam(sigma=0.01).to_uvbeam(
        freq_array=np.array([HERTZ]), beam_type="power", axis1_array=steps - steps[0], axis2_array=steps - steps[0]
    )
    beam.pixel_coordinate_system = pixels
    if pixels == "healpix":
        beam.nside, beam.ordering, beam.pixel_array = 4096, "ring", np.arange(50_000)
        beam.Npixels, beam.Naxes1, beam.Naxes2, beam.axis1_array, beam.axis2_array = 50_000, None, None, None, None
        power = lopsided(*healpy.pix2vec(beam.nside, beam.pixel_array)[:2])
    else:
        beam.axis1_array = beam.axis2_array = steps
        power = lopsided(steps, steps[:, None])
    beam.data_array = np.ones((1, beam.Npols, 1, *power.shape), beam.data_array.dtype) * power
    beam._set_cs_params()
    dish = MeasuredDish.from_uvbeam(beam, diameter="0.6 m")
    # HEALPix is interpolated linearly, which errs by about (pixel/24′)².
    np.testing.assert_allclose(dish.beam_2d(*PROBES, HERTZ), lopsided(*PROBES), atol=1.3e-3)


def test_a_turned_pattern_gives_the_direct_sum(tmp_path):
    dish = from_image(tmp_path, SKY_IMAGE, axes("L", "M", -4), efficiency=0.15)
    strategy = {"type": "single-pointing", "orientations": ["35 deg"]}
    campaign = small(strategy, fields=1, instrument__dish=dish, simulation__noise="none")
    x = np.arange(-70, 71) / 2000
    sky = campaign._pipeline.engine.sky_modes(campaign.seed, 0).image(x, x)
    on_platform = (x + 1j * x[:, None]) * np.exp(1j * np.radians(35))
    found = samples(campaign)[0].reshape(21, 2, 3)
    for channel, hertz in enumerate((90e9, 100e9)):
        beam = lopsided(on_platform.real * hertz / HERTZ, on_platform.imag * hertz / HERTZ)
        uv = baselines_of(campaign.instrument, np.radians(35)) * hertz / C
        across, down = (np.exp(2j * np.pi * np.outer(x, each)) for each in uv.T)
        wanted = np.einsum("syx,xb,yb->bs", sky * beam, across, down) * planck_slope(hertz) / 2000**2
        assert rms(found[:, channel] - wanted) < 1e-3 * rms(wanted)


def test_a_layouts_heights_are_kept_on_the_ground_alone(tmp_path):
    (tmp_path / "layout.txt").write_text("east north up\n0 0 0\n2 0 0.5\n0 3 -0.25\n")
    on_ground = ListedArray(file=tmp_path / "layout.txt", mount="ground")
    assert on_ground.heights.to_value(u.m).tolist() == [0, 0.5, -0.25]
    with pytest.warns(InstrusimWarning, match="platform is flat"):
        assert ListedArray(file=tmp_path / "layout.txt").heights is None


def test_the_declarations_have_their_published_figures():
    vsa, cbi = Instrument.load("vsa"), Instrument.load("cbi-pol")
    assert vsa.dish.fwhm(33e9) / ARCMIN == pytest.approx(120, rel=0.005)
    assert cbi.dish.fwhm(31e9) / ARCMIN == pytest.approx(45, rel=0.005)
    first, second = np.array(cbi.correlator.hands)[cbi.array.pairs].T
    assert (first != second).sum() == 42


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vsa-tracked", "sza-tracked", "cbi-pol-single"])
def test_their_campaigns_recover_the_spectrum(name):
    result = Campaign.load(name).run()
    assert np.abs((result.power - result.expected) / result.error).max() < 4
