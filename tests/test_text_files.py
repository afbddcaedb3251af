"""Spectra, layouts and TOML as people really save them."""

from importlib.metadata import version

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from helpers import small
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from instrusim import Campaign, Cosmology, InputError, InstrusimWarning, ListedArray, Sky, TabulatedDish
from instrusim.base import text
from instrusim.declarations.units import to_quantity
from instrusim.readers.layouts import read_layout
from instrusim.readers.spectra.files import read_spectrum
from instrusim.readers.text.tables import parse_table

quick = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)

ELL = np.arange(2, 1500.0)
TT, EE, BB, TE = TRUTH = Sky(spectrum="planck-2018").power(ELL)
TO_C, NO_UNIT, PP = 2 * np.pi / ELL / (ELL + 1), 2.725e6**-2, 1e6 * np.exp(-ELL / 500)
CLASS = (
    "# -> if you prefer output in CAMB/HealPix/LensPix units/order, "
    "set 'format' to 'camb'\n# C_l^dd = l(l+1) C_l^phi-phi\n"
)

FORMS = {
    "camb": ("#    L    TT    EE    BB    TE\n", [TT, EE, BB, TE], {}),
    "camb-without-header": ("", [TT, EE, BB, TE], {}),
    "camb-scalar": ("# L TT EE TE PP TP\n", [TT, EE, TE, PP, PP * np.cos(ELL)], {}),
    "camb-scalar-without-header": ("", [TT, EE, TE, PP, PP * np.cos(ELL)], {}),
    "camb-potential-without-header": ("", [TT, EE, BB, TE, PP, PP, PP], {}),
    "planck": ("   L  TT  TE  EE  BB  PP\n", [TT, TE, EE, BB, PP * 1e-13], {}),
    "planck-without-header": ("", [TT, TE, EE, BB, PP * 1e-13], {}),
    "class-camb": ("# total lensed [l(l+1)/2pi] C_l's (units: [microK]^2)\n#\n# 1:l 2:TT 3:EE 4:BB 5:TE\n", TRUTH, {}),
    "class": (
        f"# dimensionless total [l(l+1)/2pi] C_l's\n{CLASS}# 1:l 2:TT 3:EE 4:TE 5:BB\n",
        TRUTH[[0, 1, 3, 2]] * NO_UNIT,
        {},
    ),
    "asides": ("# D_l. The original was in mK^2; the potential is dimensionless\n# L TT EE BB TE\n", TRUTH, {}),
    "band-powers": ("# D_l band powers in K^2 derived from CAMB\n# L TT EE BB TE\n", TRUTH * 1e-12, {}),
    "converted": ("# D_l, converted from uK^2 to K^2\n# L TT EE BB TE\n", TRUTH * 1e-12, {}),
    "cmbfast": ("", np.array([TT, EE, TE]) * NO_UNIT, {"unit": "dimensionless"}),
    "c-ell-by-heading": ("ell Cl_TT[K^2] Cl_EE[K^2] Cl_BB[K^2] Cl_TE[K^2]\n", TRUTH * TO_C * 1e-12, {}),
    "c-ell-by-size": ("ell tt ee bb te\n", TRUTH * TO_C, {}),
    "units-row": ("Spectrum of run 7\n\nl TT EE BB TE\n- mK² mK² mK² mK²\n", TRUTH * 1e-6, {}),
    "keys": (
        "a b c d e\n",
        TRUTH[::-1] * TO_C * 1e-12,
        {"columns": ["L", "TE", "BB", "EE", "TT"], "unit": "K2", "quantity": "C_ell"},
    ),
}


def write(path, header, columns, rows=slice(None)):
    path.write_text(
        header
        + "\n".join(
            f"{row[0]:.0f} " + " ".join(f"{x:.7e}" for x in row[1:]) for row in np.column_stack([ELL, *columns])[rows]
        )
    )
    return path


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_spectrum_is_read_right(tmp_path, form):
    header, columns, keys = FORMS[form]
    spectrum, reading = read_spectrum(write(tmp_path / "cl.dat", header, columns), **keys)
    scalar = form == "cmbfast" or "scalar" in form
    np.testing.assert_allclose(spectrum(ELL), [TT, EE, BB * (not scalar), TE], rtol=1e-6)
    assert reading.startswith("Read cl.dat as")
    assert "\n" not in reading


@pytest.mark.parametrize(
    ("header", "columns", "key"),
    [
        ("", [TT, EE, BB], "columns"),
        ("l Dl -dDl +dDl\n", [TT, EE, EE], "columns"),
        ("L TT EE BB TE\n", TRUTH * 1e-12, "unit"),
        ("L TT[K2]\n", [TT * 1e-22], "quantity"),
    ],
)
def test_an_unclear_spectrum_is_refused_with_the_key_that_settles_it(tmp_path, header, columns, key):
    with pytest.raises(InputError, match=f"cl.dat: .*key {key}"):
        read_spectrum(write(tmp_path / "cl.dat", header, columns))


def test_a_stated_form_that_the_values_contradict_is_warned_of(tmp_path):
    with pytest.warns(InstrusimWarning, match="look like C_ℓ in µK²"):
        read_spectrum(write(tmp_path / "cl.dat", "L TT\n", [TT * TO_C]), unit="uK2", quantity="D_ell")


def test_sparse_rows_in_any_order_keep_the_peaks(tmp_path):
    spectrum = read_spectrum(write(tmp_path / "cl.dat", "L TT EE BB TE\n", TRUTH, slice(None, None, -30)))[0]
    ell, rows = ELL[100:], slice(None, None, -30)
    straight = np.interp(ell, ELL[rows][::-1], TT[rows][::-1])
    assert np.std(spectrum(ell)[0] - TT[100:]) < 0.5 * np.std(straight - TT[100:])


def test_ecsv_and_healpy_files(tmp_path):
    Table([ELL, *TRUTH * 1e-12], names=["ell", "TT", "EE", "BB", "TE"], units=[None, *["K2"] * 4]).write(
        tmp_path / "cl.ecsv"
    )
    np.testing.assert_allclose(read_spectrum(tmp_path / "cl.ecsv")[0](ELL), TRUTH)
    hp.write_cl(tmp_path / "cl.fits", np.pad(TRUTH * TO_C * 1e-6, [(0, 0), (2, 0)]), dtype=np.float64)
    np.testing.assert_allclose(Sky(spectrum=tmp_path / "cl.fits", unit="mK^2").power(ELL), TRUTH)
    with pytest.raises(InputError, match="key unit"):
        Sky(spectrum=tmp_path / "cl.fits")


def test_cosmological_parameters_give_the_bundled_spectrum():
    found = Sky(
        cosmology=Cosmology(
            H0=82, ombh2=0.03, omch2=0.17172, tau=0, As=4e-9, ns=0.975, mnu=0, YHe=0.24, lensed=False, ell_max=600
        )
    )
    # The bundled spectrum is from CAMB 2. CAMB 1 differs from it by 1.4% in the trough of EE at ℓ = 220.
    tolerance = 0.02 if version("camb").startswith("1.") else 0.01
    np.testing.assert_allclose(found.power(ELL[:500])[:2], 2 * Sky().power(ELL[:500])[:2], rtol=tolerance)


@quick
@given(
    values=st.lists(
        st.lists(st.floats(-1e30, 1e30).map(lambda x: float(f"{x:.5e}")), min_size=3, max_size=3),
        min_size=2,
        max_size=6,
    ),
    delimiter=st.sampled_from([" ", "   ", "\t", ",", ", ", ";", "|"]),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac_roman"]
    ),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    exponent=st.sampled_from("eEdD"),
    flags=st.fixed_dictionaries(dict.fromkeys(["comma", "quoted", "index", "title", "upper", "hash"], st.booleans())),
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, values, delimiter, encoding, end, exponent, flags):
    comma = flags["comma"] and (flags["quoted"] or "," not in delimiter)
    rows = [
        ["a [µK]", "b", "c"],
        *([f"{x:.5e}".replace("e", exponent).replace(".", "," if comma else ".") for x in row] for row in values),
    ]
    rows[0] = [cell.replace("b", "B") for cell in rows[0]] if flags["upper"] else rows[0]
    rows = (
        [[str(number - 1) if number else "index", *row] for number, row in enumerate(rows)] if flags["index"] else rows
    )
    lines = [delimiter.join(f'"{cell}"' if flags["quoted"] else cell for cell in row) for row in rows]
    content = "Results of 3 March, 2026\n\n" * flags["title"] + "# " * flags["hash"] + "\n".join(lines) + "\n"
    (tmp_path / "t.txt").write_bytes(content.replace("\n", end).encode(encoding))
    table = parse_table(text.read_text(tmp_path / "t.txt"))
    assert (table.headings, table.units[0]) == (("a", "b", "c"), "μK")
    assert np.column_stack([table.numbers(column) for column in range(3)]).tolist() == values


@quick
@given(st.one_of(st.binary(max_size=80), st.text('0123456789.,;e- \t\n"#LTExy[]', max_size=80).map(str.encode)))
@pytest.mark.filterwarnings("ignore::instrusim.InstrusimWarning")
def test_any_bytes_are_read_or_refused_with_a_message(tmp_path, content):
    (tmp_path / "junk").write_bytes(content)
    for read, finite in ((read_spectrum, lambda found: found.TT), (read_layout, lambda found: found)):
        try:
            assert np.isfinite(finite(read(tmp_path / "junk")[0])).all()
        except InputError as error:
            assert str(error).startswith(str(tmp_path / "junk"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("x y\n1.0 2.o\n3 4\n5 6\n", 'line 2 has "2.o"'),
        ("x,y\n1,2\n3,\n5,6\n", "line 3 has an empty cell"),
        ("x y\n1 2\n3 4 5\n5 6\n", "line 3 has 3 cells"),
        ("x;y\n1,5;2\n3.25;4\n", "both decimal points"),
        ("x\ty\n1,500\t2\n3\t4\n", "decimals or thousands"),
        ("1 0.0 0.0\n2 0.7 0.0\n5 0.0 0.7\n", "dishes' numbers"),
        ("name lat lon\na 19.5 -155.5\nb 19.6 -155.5\n", "latitudes"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, content, words):
    (tmp_path / "layout.txt").write_text(content)
    with pytest.raises(InputError, match=words):
        read_layout(tmp_path / "layout.txt")


def test_a_file_over_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(InputError, match="over 20 MB"):
        read_spectrum(tmp_path / "huge.txt")


LAYOUTS = {
    "pyuvsim": "Name Number   BeamID   E    N    U\n\nANT1  0  0  0.0  0.0  0.0\nANT2  4  0  1.5  0.0  0.0\nANT7 "
    " 9  0  -0.25  2.0  0.0\n",
    "casa": "# observatory=X\n# coordsys=LOC (local tangent plane)\n# x y z diam pad#\n0.0\t0.0\t0.0  1. "
    " A1\t\n1.5\t0.0\t0.0  1.  A2\t\n-0.25\t2.0\t0.0  1.  B7\t\n",
    "casa-with-asides": "# coordsys=LOC\n# converted from coordsys=XYZ; errors in mm\n0.0 0 0 1. A\n1.5 0 0 1. B\n"
    "-0.25 2 0 1. C\n",
    "unit-beside-an-aside": "# Diameters in m. Positions in cm\nx y\n0 0\n150 0\n-25 200\n",
    "unit-of-both": "# positions and diameters in cm\nx y\n0 0\n150 0\n-25 200\n",
    "rare-unit-in-row": "east north delay\ncm cm ns\n0 0 1\n150 0 2\n-25 200 3\n",
    "oskar": "0,0\n1.5,0\n-0.25,2\n",
    "comma-and-space": "x [cm], y [cm]\n0, 0.0\n150, 0.0\n-25, 200.0\n",
    "oskar-with-errors": "0.0, 0, 0, 0, 0, 0\n1.5, 0, 0, 0, 0, 0\n-0.25, 2, 0, 0, 0, 0\n",
    "centimetres": "dish;North (cm);East (cm)\na;0;0\nb;0;150\nc;200;-25\n",
    "suffixes": ",x_mm,y_mm\n0,0,0\n1,1500,0\n2,-250,2000\n",
    "named-without-header": "ANT2 0 0\nANT5 1.5 0\nANT9 -0.25 2\n",
}


@pytest.mark.parametrize("form", LAYOUTS)
def test_each_form_of_layout_is_read_right(tmp_path, form):
    (tmp_path / "layout.csv").write_text(LAYOUTS[form])
    np.testing.assert_allclose(
        ListedArray(file=tmp_path / "layout.csv").positions.to_value(u.m), [[0, 0], [1.5, 0], [-0.25, 2]]
    )


@pytest.mark.parametrize(
    "comment", ["", "# made from a coordsys=UTM file\n", "# coordsys=LOC would do too\n", "# original was in feet\n"]
)
def test_geocentric_positions_become_east_and_north(tmp_path, comment):
    rows = "0.0 6378137 0 1 A\n-3.0 6378137 0 1 B\n0.0 6378137 6 1 C\n"
    (tmp_path / "itrf.cfg").write_text(f"# coordsys=XYZ\n{comment}{rows}")
    np.testing.assert_allclose(
        ListedArray(file=tmp_path / "itrf.cfg").baselines().to_value(u.m)[:2], [[3, 0], [0, 6]], atol=1e-6
    )


@pytest.mark.parametrize(
    "comment",
    [
        "Antenna names and positions in cm",
        "Positions and their errors in cm",
        "W-band positions in cm",
        "Positions were measured in cm",
        "Precise positions in cm",
        "Name X Y (cm)",
        "x [cm] y [cm] diam [mm]",
        "Positions in cm (see the drawing)",
        "Positions in cm derived from photogrammetry",
        "Positions in cm from the original drawing",
        "Positions in cm rather than metres",
        "Positions in cm with 0.5 mm accuracy",
    ],
)
def test_a_comment_that_says_more_than_the_unit_still_gives_it(tmp_path, comment):
    (tmp_path / "layout.txt").write_text(f"# {comment}\nx y\n0 0\n150 0\n")
    np.testing.assert_allclose(np.abs(ListedArray(file=tmp_path / "layout.txt").baselines().to_value(u.m)), [[1.5, 0]])


UTM_ROWS = "500000.5 6350000 80 1 A\n500003.5 6350000 80 1 B\n"


def test_a_utm_northing_is_not_the_earths_radius(tmp_path):
    (tmp_path / "utm.cfg").write_text(f"# observatory=X coordsys=UTM\n# not coordsys=XYZ\n{UTM_ROWS}")
    np.testing.assert_allclose(np.abs(ListedArray(file=tmp_path / "utm.cfg").baselines().to_value(u.m)), [[3, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (UTM_ROWS, "geocentric or UTM"),
        (f"# coordsys=XYZ\n# coordsys=UTM\n{UTM_ROWS}", "Keep the right one"),
        ("# dish diameters in cm\nx y\n0 0\n1.5 0\n", "key unit"),
        ("# diameters and their errors in cm\nx y\n0 0\n1.5 0\n", "key unit"),
        ("# positions in feet from the old survey were converted\nx y\n0 0\n1.5 0\n", "key unit"),
        ("# accuracy of the positions in mm\nx y\n0 0\n1.5 0\n", "key unit"),
        ("# converted from a survey in feet\nx y\n0 0\n1.5 0\n", "key unit"),
    ],
)
def test_a_layout_whose_comments_leave_a_doubt_is_refused(tmp_path, content, message):
    (tmp_path / "layout.txt").write_text(content)
    with pytest.raises(InputError, match=message):
        ListedArray(file=tmp_path / "layout.txt")


def test_an_aside_does_not_give_a_profile_its_unit(tmp_path):
    rows = "".join(f"{x} {0.5 ** (x / 10) ** 2:.6f}\n" for x in range(40))
    (tmp_path / "beam.txt").write_text(f"# pointing offsets in arcsec were removed\nangle power\n{rows}")
    dish = TabulatedDish(diameter="120 cm", frequency="95 GHz", file=tmp_path / "beam.txt", unit="arcmin")
    assert np.degrees(dish.fwhm(95e9)) * 60 == pytest.approx(20, rel=1e-4)


def test_a_beam_profile_is_read_from_a_table(tmp_path):
    (tmp_path / "beam.csv").write_text(
        "angle;power\n" + "".join(f"{x};{0.5 ** (x / 10) ** 2:.6f}\n".replace(".", ",") for x in range(40))
    )
    dish = TabulatedDish(diameter="120 cm", frequency="95 GHz", file=tmp_path / "beam.csv", unit="arcmin")
    assert np.degrees(dish.fwhm(95e9)) * 60 == pytest.approx(20, rel=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "cp850"])
def test_toml_in_any_encoding(tmp_path, encoding):
    content = (
        'seed = 1\r\ninstrument = "amiba"\r\n[strategy]\r\ntype = "single-pointing"\r\ntime_per_field = "2 '
        'days"\r\norientations = ["30°"]\r\n'
    )
    (tmp_path / "c.toml").write_bytes(content.encode(encoding))
    assert (
        Campaign.load(tmp_path / "c.toml").strategy
        == small(fields=1, time="48 h", strategy__orientations=["30 deg"]).strategy
    )


@pytest.mark.parametrize(
    ("spellings", "value"),
    [
        (["30 arcmin", "30′", "30'", "0.5°", "0.5 deg", ".5 Degrees"], 0.5 * u.deg),
        (["48 h", "48hr", "48 hours", "2 days", "2 d"], 48 * u.h),
        (["5 uK", "5 µK", "5 μK"], 5 * u.uK),
        (["3 um", "3 µm", "3D-6 m"], 3 * u.um),
    ],
)
def test_usual_spellings_of_units(spellings, value):
    for spelling in spellings:
        assert u.isclose(to_quantity(spelling, value.unit), value, rtol=1e-12)


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("east,north\n#DIV/0!,1\n2.5,3\n4.5,5\n", 'line 2 has "#DIV/0!"'),
        ("name\teast\tnorth\nA\t#DIV/0!\t1\nB\t2.5\t3\nC\t4.5\t5\n", 'line 2 has "#DIV/0!"'),
        ("name east north up\nA ? ? 0\nB 2.5 3 0\nC 4.5 5 0\n", "line 2.* not a whole row"),
        (",0\n2.5,3\n4.5,5\n", "line 1 has an empty cell"),
        ("name,east,north\nA,0.5,1\nB,2.5,3\nTotal,3,4\n", "line 4 sums up"),
    ],
)
def test_a_row_is_never_dropped_or_added_in_silence(tmp_path, content, fault):
    (tmp_path / "places.csv").write_text(content)
    with pytest.raises(InputError, match=fault):
        read_layout(tmp_path / "places.csv")


def test_points_that_mark_thousands_of_multipoles_are_refused(tmp_path):
    (tmp_path / "cl.csv").write_text("L;TT\n2;1000.5\n500;2000.5\n1.002;1000.5\n2.004;200.5\n")
    with pytest.raises(InputError, match="mark thousands"):
        read_spectrum(tmp_path / "cl.csv")
