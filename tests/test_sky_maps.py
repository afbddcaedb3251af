"""Sky files in the forms that people have them: each is read as the plain form is, or refused with the way out."""

import gzip
import logging

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import planck_slope
from hypothesis import given, settings
from hypothesis import strategies as st

from instrusim import InputError, InstrusimWarning, SkyMap
from instrusim.readers.maps.files import read_map

NSIDE, LMAX = 16, 20
TQU = np.random.default_rng(1).normal(size=(3, 12 * NSIDE**2))
PLANES = np.random.default_rng(2).normal(size=(3, 6, 5))
GRID = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10, "CRVAL2": 20, "CRPIX1": 3, "CRPIX2": 3}
GRID |= {"CDELT1": -0.01, "CDELT2": 0.01, "BUNIT": "uK_CMB"}
quick = settings(max_examples=20, derandomize=True, deadline=None, database=None)


def table(columns, name="", unit="uK_CMB", **cards):
    formats = {key: "K" if key == "PIXEL" else "D" for key in columns}
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column(key, formats[key], unit, array=values) for key, values in columns.items()], name=name or None
    )
    hdu.header.update({"ORDERING": "RING", "NSIDE": NSIDE, "COORDSYS": "C"} | cards)
    return hdu


def image(values, name=None, **cards):
    hdu = fits.ImageHDU(values, name=name)
    hdu.header.update(GRID | cards)
    return hdu


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("sky") / "sky.fits"

    def read(*hdus, primary=None, **keys):
        first = fits.PrimaryHDU()
        first.header.update(primary or {})
        fits.HDUList([first, *hdus]).writeto(path, overwrite=True)
        return read_map(SkyMap(file=path, **keys), LMAX)

    return read


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO, logger="instrusim")
    return lambda: caplog.messages[-1]


def assert_is(sky, tqu):
    """healpy's own analysis is the reference."""
    wanted = hp.map2alm([tqu[0] - tqu[0].mean(), tqu[1], tqu[2]], LMAX, iter=0)
    found = np.zeros_like(wanted)
    found[: len(sky.harmonics.alm)] = sky.harmonics.alm
    np.testing.assert_allclose(found, wanted, atol=1e-5 * np.abs(wanted).max())


NAMES = st.sampled_from(
    [
        ("I_STOKES", "Q_STOKES", "U_STOKES"),
        ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"),
        ("t", "q", "u"),
        ("Stokes I", "StokesQ", "U-pol"),
        ("I_MEAN", "Q_MEAN", "U_MEAN"),
        ("CMB_T", "CMB_Q", "CMB_U"),
    ]
)
NOT_SKY = st.lists(
    st.sampled_from(["TMASK", "HITS", "N_OBS", "II_COV", "QU", "Q_ERR", "I_RMS", "IVAR", "U_SIGMA", "WEIGHT", "T_VAR"]),
    unique=True,
    max_size=3,
)
PRESENT = st.sets(st.integers(0, 2), min_size=1)


@quick
@given(NAMES, NOT_SKY, PRESENT, st.booleans(), st.booleans(), st.randoms(use_true_random=False))
def test_columns_go_by_their_names(read, names, others, present, nested, partial, random):
    values = hp.reorder(TQU, r2n=True) if nested else TQU
    columns = [(names[each], values[each]) for each in present] + [(name, values[0] ** 2) for name in others]
    if partial:
        columns = [(name, each[::-1]) for name, each in [*columns, ("PIXEL", np.arange(TQU.shape[1]))]]
    random.shuffle(columns)
    sky = read(table(dict(columns), ORDERING="NESTED" if nested else "RING"))
    assert_is(sky, TQU * np.isin(range(3), list(present))[:, None])


@quick
@given(NAMES, NOT_SKY, PRESENT, st.randoms(use_true_random=False))
def test_images_go_by_their_names(read, names, others, present, random):
    hdus = [image(PLANES[each], names[each]) for each in present] + [image(PLANES[0] ** 2, name) for name in others]
    random.shuffle(hdus)
    found = read(*hdus).values
    np.testing.assert_allclose(found, (PLANES * np.isin(range(3), list(present))[:, None, None])[: len(found)])
    assert len(found) == (1 if present == {0} else 3)


def test_what_is_not_used_is_named(read, said):
    columns = dict(zip(["I_STOKES", "Q_STOKES", "U_STOKES"], TQU, strict=True))
    beam = table({"INT_BEAM": np.ones(7)}, "BEAMTF")
    assert_is(read(table(columns | {"TMASK": TQU[0], "I_STOKES_INP": TQU[1]}), beam), TQU)
    assert said().endswith("Not used: columns TMASK, I_STOKES_INP; extension BEAMTF.")
    assert "Assumed: the COSMO sign of U" in said()
    read(image(PLANES[0], "SCI"), image(PLANES[1], "ERR"), fits.BinTableHDU(np.rec.fromarrays([[1]]), name="LOG"))
    assert said().endswith("Not used: image ERR; extension LOG.")


@pytest.mark.parametrize("column", ["SIGNAL", "T"])
def test_each_extension_may_hold_one_stokes_map(read, column):
    names = {2: "U_POLARISATION", 0: "TEMPERATURE", 1: "Q_POLARISATION"}
    assert_is(read(*(table({column: TQU[place]}, name) for place, name in names.items())), TQU)


@pytest.mark.parametrize(
    ("hdus", "keys"),
    [
        ([table({"F090": TQU[1], "F150": TQU[0], "F220": TQU[2]})], {"T": "f150"}),
        ([table({"I_ML": TQU[1], "I_MEAN": TQU[0]})], {"T": "I_MEAN"}),
        ([table({"MASK": TQU[0]})], {"T": "MASK"}),
        ([table({"T": TQU[0], "E": TQU[1], "B": TQU[2]})], {"T": "T"}),
        ([table({"T": TQU[1]}, "HALF1"), table({"T": TQU[0]}, "HALF2")], {"extension": "half2"}),
        ([table({"T": TQU[1]}), table({"T": TQU[0]})], {"extension": 2}),
        ([table({"T": TQU[0]}, COORDSYS="FK4")], {"coordinates": "equatorial"}),
        ([table({"T": TQU[0]}, TEMPTYPE="PHYSICAL", unit="uK")], {"unit": "uK_CMB"}),
        ([table({"T": TQU[0]}, unit="MJY/SR")], {"unit": "uK_CMB"}),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_key_that_settles_it(read, hdus, keys):
    with pytest.raises(InputError, match=f"keys? {next(iter(keys))}"):
        read(*hdus)
    assert_is(read(*hdus, **keys), TQU * [[1], [0], [0]])


def test_wide_rows_gzip_and_a_unit_for_each_column(tmp_path):
    path = tmp_path / "sky.fits.gz"
    hp.write_map(path, TQU * [[1e-6], [1e-3], [1]], column_units=["K_CMB", "mK_CMB", "uK_CMB"], dtype=np.float32)
    assert fits.getheader(path, 1)["TFORM1"] == "1024E"
    assert_is(read_map(SkyMap(file=path), LMAX), TQU)


def test_the_primary_header_speaks_for_the_table(read):
    hdu = table(dict(zip("TQU", TQU * [[1], [1], [-1]], strict=True)), unit=None)
    del hdu.header["COORDSYS"], hdu.header["ORDERING"]
    sky = read(hdu, primary={"COORDSYS": "GALACTIC", "POLCCONV": "IAU", "BUNIT": "uK", "ORDERING": "RING"})
    assert_is(sky, TQU)
    np.testing.assert_allclose(sky.rotation, hp.Rotator(coord="CG").mat, atol=1e-5)


@pytest.mark.parametrize(
    "cards",
    [
        {"FREQ": (408.0, "[MHz]")},
        {"FREQ": (408, "central frequency in MHz")},
        {"FREQ": "408 MHz"},
        {"FREQ": "0.408GHz"},
        {"FREQ": 4.08e8},
        {"RESTFRQ": 4.08e8},
        {"NU_REF": "0.408 GHz"},
    ],
)
def test_a_frequency_has_the_unit_that_the_header_gives(read, cards):
    assert_is(read(table({"T": TQU[0] * planck_slope(408e6)}, unit="Jy/sr", **cards)), TQU * [[1], [0], [0]])


def test_temptype_is_followed_and_a_bare_408_refused(read):
    antenna = (planck_slope(95e9) * u.Jy / u.sr).to_value(u.mK, u.brightness_temperature(95 * u.GHz))
    assert_is(read(table({"T": TQU[0] * antenna}, unit="mK", TEMPTYPE="ANTENNA", FREQ=95)), TQU * [[1], [0], [0]])
    with pytest.raises(InputError, match="key frequency"):
        read(table({"T": TQU[0]}, unit="K_RJ", FREQ=408))


@pytest.mark.parametrize(("value", "cards"), [(-9999.9, {"BAD_DATA": -9999.9}), (hp.UNSEEN, {}), (np.nan, {})])
def test_a_hole_in_q_is_not_sky_and_takes_nothing_from_t(read, value, cards):
    holed, wanted = TQU.copy(), TQU.copy()
    holed[1, :50], wanted[1, :50] = np.float32(value), 0
    assert_is(read(table(dict(zip("TQU", holed, strict=True)), **cards)), wanted)


@pytest.mark.parametrize("pixels", [[0, 0], [-1, 3], [1, 12 * NSIDE**2]])
def test_impossible_pixel_numbers_are_refused(read, pixels):
    with pytest.raises(InputError, match="pixel numbers"):
        read(table({"PIXEL": pixels, "T": [1.0, 2.0]}))


def test_coefficients_go_by_the_names_of_their_tables(read):
    alm, (ell, m) = hp.map2alm(TQU, LMAX), hp.Alm.getlm(LMAX)
    e, b = (table({"REAL": each.real, "IMAG": each.imag, "INDEX": ell**2 + ell + m + 1}) for each in alm[1:])
    with pytest.raises(InputError, match="which is which"):
        read(b, e)
    e.name, b.name = "ALM_E", "CURL"
    np.testing.assert_allclose(read(b, e).harmonics.alm, alm * [[0], [1], [1]])


@pytest.mark.parametrize(("first", "step", "order"), [(1, 1, [0, 1, 2]), (3, -1, [2, 1, 0]), (2, 1, [1, 2])])
def test_a_stokes_axis_and_a_frequency_axis_are_followed(read, first, step, order):
    axes = {"CTYPE3": "FREQ", "CRVAL3": 90, "CDELT3": 10, "CRPIX3": 1, "CUNIT3": "GHz", "RESTFRQ": 115e9}
    axes |= {"CTYPE4": "STOKES", "CRVAL4": first, "CDELT4": step, "CRPIX4": 1}
    beam = {"BUNIT": "JY/BEAM", "BMAJ": 0.03, "BMIN": 0.02}
    area = 2 * np.pi * np.radians(0.03) * np.radians(0.02) / 2.354820**2
    cube = image(np.stack([0 * PLANES, PLANES * planck_slope(100e9) * area], axis=1)[order], **axes, **beam)
    with pytest.raises(InputError, match="key channel"):
        read(cube)
    wanted = PLANES * np.isin(range(3), order)[:, None, None]
    np.testing.assert_allclose(read(cube, channel=1).values, wanted, rtol=1e-5)


def beams_table(major, minor, channels, products):
    columns = [fits.Column(name, "E", "arcsec", array=each) for name, each in (("BMAJ", major), ("BMIN", minor))]
    columns += [fits.Column(name, "J", array=each) for name, each in (("CHAN", channels), ("POL", products))]
    return fits.BinTableHDU.from_columns(columns, name="BEAMS")


@pytest.mark.parametrize(
    "spectral",
    [
        {"CTYPE3": "FREQ", "CRVAL3": 90e9, "CDELT3": 10e9},
        {"CTYPE3": "FREQ", "CRVAL3": 90e9, "CDELT3": 1e9, "GFREQ1": 90e9, "GFREQ2": 100e9},
        {"CTYPE3": "VRAD", "CRVAL3": 0, "CDELT3": -299792458 / 9, "CUNIT3": "m/s", "RESTFRQ": 90e9},
    ],
    ids=["frequency", "listed", "velocity"],
)
def test_each_plane_of_a_casa_cube_has_its_own_beam_and_frequency(read, said, spectral):
    major = np.array([[150, 100], [160, 110], [170, 120]])  # Stokes parameter, channel
    area = 2 * np.pi * np.radians(major[:, 1] / 3600) * np.radians(80 / 3600) / 2.354820**2
    planes = np.stack([0 * PLANES, PLANES * planck_slope(100e9) * area[:, None, None]], axis=1)
    cube = image(planes, BUNIT="Jy/beam", CRPIX3=1, CTYPE4="STOKES", CRVAL4=1, CRPIX4=1, **spectral)
    products, channels = np.indices((3, 2)).reshape(2, -1)[:, ::-1]
    beams = beams_table(major[products, channels], [80] * 6, channels, products)
    np.testing.assert_allclose(read(cube, beams, channel=1).values, PLANES, rtol=1e-5)
    assert "BEAMS" not in said()
    with pytest.raises(InputError, match="no beam for this plane"):
        read(cube, beams_table([100, 100], [80, 80], [0, 2], [0, 0]), channel=1)


def test_units_in_capitals_are_taken_and_a_bad_wcs_is_not_called_damage(read):
    plain, shouted = read(image(PLANES[0])), read(image(PLANES[0], CUNIT1="DEG", CUNIT2="Degrees"))
    corner = np.zeros((1, 2))
    np.testing.assert_allclose(shouted.projection.directions(corner), plain.projection.directions(corner))
    with pytest.raises(InputError, match=r"WCS that cannot be used \(Unrecognized projection"):
        read(image(PLANES[0], CTYPE1="RA---XXX", CTYPE2="DEC--XXX"))


def test_aips_gives_its_beam_in_the_history(read):
    hdu = image(PLANES[0], BUNIT="JY/BEAM", FREQ=9e10)
    hdu.header.add_history("AIPS   CLEAN BMAJ=  9.0000E-02 BMIN=  9.0000E-02 BPA=   0.00")
    hdu.header.add_history("AIPS   CLEAN BMAJ=  3.0000E-02 BMIN=  2.0000E-02 BPA= -15.06")
    found = read(hdu).values
    np.testing.assert_allclose(found, read(image(PLANES[0], BUNIT="JY/BEAM", FREQ=9e10, BMAJ=0.03, BMIN=0.02)).values)


def healpix(**cards):
    return table({"T": TQU[0], "Q": TQU[1]}, **cards)


@pytest.mark.parametrize(
    ("hdu", "key", "agreeing", "differing"),
    [
        (healpix(unit="uK_RJ", NU_REF="545 GHz"), "frequency", "545 GHz", "353 GHz"),
        (healpix(FREQ=408), "frequency", "408 MHz", "353 GHz"),
        (image(PLANES[:1], CTYPE3="FREQ", CRVAL3=9e10), "frequency", "90 GHz", "95 GHz"),
        (healpix(unit="K", FREQ=30), "unit", "K_RJ", "mK"),
        (healpix(unit="K", TEMPTYPE="THERMO", FREQ=30), "unit", "K_CMB", "K_RJ"),
        (healpix(unit="MJy/sr", FREQ=30), "unit", "1e6 Jy/sr", "uK"),
        (healpix(), "ordering", "ring", "nested"),
        (healpix(), "coordinates", "equatorial", "galactic"),
        (image(PLANES[0]), "coordinates", "equatorial", "galactic"),
        (healpix(POLCCONV="COSMO"), "polarization", "cosmo", "iau"),
        (image(PLANES[0], BUNIT="Jy/beam", FREQ=9e10, BMAJ=0.04, BMIN=0.01), "beam_fwhm", "0.02 deg", "2 arcmin"),
    ],
)
def test_a_key_that_contradicts_the_header_is_warned_of(read, hdu, key, agreeing, differing):
    read(hdu, **{key: agreeing})
    with pytest.warns(InstrusimWarning, match=f"The key {key} overrules"):
        read(hdu, **{key: differing})


def test_an_axis_without_crpix_starts_at_its_crval(read, said):
    np.testing.assert_allclose(read(image(PLANES, CTYPE3="STOKES", CRVAL3=1)).values, PLANES)
    assert "CRPIX3 = 1" in said()


@pytest.mark.parametrize(
    ("hdus", "message"),
    [
        ([image(PLANES[0]), image(PLANES[1]), image(PLANES[2])], "keys T, Q and U"),
        ([image(PLANES[0], "I"), image(PLANES[1], "Q", CRVAL1=11)], "different grids"),
        ([image(PLANES[:2], CTYPE3="STOKES", CRVAL3=-1, CDELT3=-1, CRPIX3=1)], "none is named"),
        ([image(PLANES[:1], "Q", CTYPE3="STOKES", CRVAL3=1, CRPIX3=1)], "disagrees"),
        ([image(PLANES[0], BUNIT="Jy/beam", FREQ=9e10)], "key beam_fwhm"),
        ([image(PLANES[0], RADESYS="GAPPT")], "key coordinates"),
        ([image(PLANES[0], CTYPE1="X", CTYPE2="Y")], "no celestial WCS"),
    ],
)
def test_an_unclear_image_is_refused(read, hdus, message):
    with pytest.raises(InputError, match=message):
        read(*hdus)


@pytest.mark.parametrize(
    ("kind", "value", "cards"),
    [(np.int16, 0, {"BLANK": 0}), (np.int32, -9, {"BLANK": -9}), (float, -9, {"BAD_DATA": -9}), (float, hp.UNSEEN, {})],
)
def test_blank_pixels_are_zero(read, kind, value, cards):
    with pytest.warns(InstrusimWarning, match="1 blank"):
        assert read(image(np.array([[value, 1], [2, 3]], kind), **cards)).values.tolist() == [[[0, 1], [2, 3]]]


@quick
@given(st.integers(1, 5 * 2880 + 200).filter(lambda size: size % 2880), st.booleans())
def test_a_file_that_is_cut_short_is_refused(tmp_path_factory, size, zipped):
    path = tmp_path_factory.mktemp("cut") / "sky.fits"
    fits.HDUList([fits.PrimaryHDU(), *(image(np.ones((18, 20)), name) for name in "IQU")]).writeto(path)
    whole = path.read_bytes()
    packed = gzip.compress(whole)
    path.write_bytes(packed[: len(packed) * size // len(whole)] if zipped else whole[:size])
    with pytest.raises(InputError, match="damaged"):
        read_map(SkyMap(file=path), LMAX)
