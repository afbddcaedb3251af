"""Layouts, beam profiles and spectra go by their headings, and say what they assumed and what they left."""

import bz2
import gzip
import logging
import lzma

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from instrusim import InputError, InstrusimWarning, ListedArray, Sky, TabulatedDish
from instrusim.base import text
from instrusim.readers.layouts import read_layout
from instrusim.readers.spectra.files import read_spectrum

quick = settings(
    max_examples=50,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
PLACES = [[0, 0], [0.7, 0], [0, 0.9]]
ELL = np.arange(2, 400.0)
TRUTH = Sky(spectrum="planck-2018").power(ELL)
ANGLE = np.arange(0, 40.0, 2)
POWER = 0.5 ** (ANGLE / 10) ** 2  # 20′ across at half power


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "file.txt"

    return save


def table(header, columns, delimiter=" "):
    return "\n".join([header, *(delimiter.join(f"{x:.9g}" for x in row) for row in np.column_stack(columns))])


@pytest.mark.parametrize(
    "content",
    [
        "N x y\n1 0.0 0.0\n2 0.7 0.0\n3 0.0 0.9\n",
        "N north east\n1 0 0\n2 0 0.7\n3 0.9 0\n",
        "x_err y_err x_pos y_pos\n1 1 0 0\n1 1 0.7 0\n1 1 0 0.9\n",
        "north east\n# as surveyed\n0 0\n0 0.7\n0.9 0\n",
        "# columns: north east\n0 0\n0 0.7\n0.9 0\n",
        "name east north\ncm cm\na 0 0\nb 70 0\nc 0 90\n",
        "Dish no.  North (cm)  East (cm)\n1 0 0\n2 0 70\n3 90 0\n",
        "x [cm],y [cm]\ncm,cm\n0,0\n70,0\n0,90\n",
        "My layout,\n0,0\n0.7,0\n0,0.9\n",
        "# Positions [mm]\nx,y\n0,0\n700,0\n0,900\n",
    ],
)
def test_a_layout_goes_by_its_headings(saved, content):
    np.testing.assert_allclose(read_layout(saved(content))[0], PLACES)


@pytest.mark.parametrize(
    "content",
    [
        "west south\n0 0\n0 0.7\n0.9 0\n",
        "a b\n0 0\n0 0.7\n0.9 0\n",
        "# north and east of the centre\n0 0\n0 0.7\n0.9 0\n",
    ],
)
def test_a_layout_whose_headings_are_unclear_needs_the_key_columns(saved, content):
    with pytest.raises(InputError, match="key columns"):
        ListedArray(file=saved(content))
    found = ListedArray(file=saved(content), columns=["north", "east"])
    np.testing.assert_allclose(found.positions.to_value(u.m), PLACES)


def test_a_layout_says_what_it_does_not_follow(saved):
    with pytest.warns(InstrusimWarning, match="differ in diameter"):
        line = read_layout(saved("x y z diam pad\n0 0 0 0.6 A\n2 0 0 1.2 B\n"))[1]
    assert "lengths in m" in line
    assert line.endswith("Not used: columns z, diam, pad.")
    with pytest.warns(InstrusimWarning, match='in "cm". The key unit overrules'):
        read_layout(saved("x[cm] y[cm]\n0 0\n2 0\n"), unit=u.m)
    with pytest.raises(InputError, match="geocentric"):
        read_layout(saved("# ECEF offsets\nx y z\n0 0 0\n2 1 0\n"))


@quick
@given(
    places=st.lists(st.tuples(st.integers(-999, 999), st.integers(-999, 999)), min_size=2, max_size=5),
    names=st.sampled_from([("east", "north", "N"), ("X", "Y", "N"), ("E", "N", "Number"), ("pos_x", "pos_y", "id")]),
    unit=st.sampled_from([(" [cm]", 0.01), ("_mm", 0.001), ("(m)", 1), ("", 1)]),
    order=st.permutations(range(4)),
    delimiter=st.sampled_from([" ", "\t", ",", ";"]),
)
def test_a_layout_reads_the_same_in_any_order(saved, places, names, unit, order, delimiter):
    headings = [names[0] + unit[0], names[1] + unit[0], names[2], "diameter"]
    columns = [*np.transpose(places), 1 + np.arange(len(places)), np.full(len(places), 0.6)]
    content = table(delimiter.join(headings[each] for each in order), [columns[each] for each in order], delimiter)
    np.testing.assert_allclose(read_layout(saved(content))[0], np.multiply(places, unit[1]))


def width(**keys):
    return np.degrees(TabulatedDish(diameter="120 cm", frequency="95 GHz", **keys).fwhm(95e9)) * 60


@quick
@given(
    angle=st.sampled_from([("angle [arcmin]", 1), ("Theta_deg", 1 / 60), ("offset (arcsec)", 60)]),
    values=st.sampled_from(
        [
            ("power", POWER),
            ("Gain [dBi]", 55 + 10 * np.log10(POWER)),
            ("amplitude_dB", 20 * np.log10(np.sqrt(POWER))),
            ("Amplitude", 3 * np.sqrt(POWER)),
            ("voltage", np.sqrt(POWER)),
        ]
    ),
    order=st.permutations(range(3)),
    step=st.sampled_from([1, -1]),
)
def test_a_beam_reads_the_same_in_any_order_and_scale(saved, angle, values, order, step):
    headings, columns = [angle[0], values[0], "power_err"], [ANGLE * angle[1], values[1], 0.01 * POWER]
    content = table(",".join(headings[each] for each in order), [columns[each][::step] for each in order], ",")
    assert width(file=saved(content)) == pytest.approx(20, rel=1e-3)


@pytest.mark.parametrize(
    ("header", "columns", "wrong", "right", "key"),
    [
        ("angle[deg] power", [ANGLE / 60, POWER], {"unit": "arcmin"}, {"unit": "deg"}, "unit"),
        ("angle power", [ANGLE, POWER], {}, {"unit": "arcmin"}, "unit"),
        ("angle[arcmin] amplitude", [ANGLE, POWER**0.5], {"scale": "power"}, {}, "scale"),
        ("# The voltage pattern\nangle[arcmin] beam", [ANGLE, POWER**0.5], {}, {"scale": "amplitude"}, "scale"),
        ("angle[arcmin] power", [ANGLE, 10 * np.log10(POWER)], {}, {"scale": "dB"}, "scale"),
        ("", [ANGLE, ANGLE, POWER], {"unit": "arcmin"}, {"columns": ["angle [arcmin]", "-", "power"]}, "columns"),
    ],
)
def test_an_unclear_beam_is_refused_with_the_key_that_settles_it(saved, header, columns, wrong, right, key):
    file = saved(table(header, columns))
    with pytest.raises(InputError, match=f"key (such as )?{key}"):
        width(file=file, **wrong)
    assert width(file=file, **right) == pytest.approx(20, rel=1e-3)


def test_a_beam_says_what_it_assumed_and_left(saved, caplog):
    caplog.set_level(logging.INFO, "instrusim")
    with pytest.warns(InstrusimWarning, match="speaks of 150 GHz"):
        width(file=saved(table("# Measured at 150 GHz\nangle beam phase", [ANGLE, POWER, ANGLE])), unit="arcmin")
    assert "linear power, not the field's amplitude" in caplog.text
    assert "Not used: column phase." in caplog.text


@quick
@given(order=st.permutations(range(9)), compress=st.sampled_from([bytes, gzip.compress, bz2.compress]))
def test_a_spectrum_reads_the_same_among_other_columns(saved, order, compress):
    headings = ["ell", "TT", "EE", "BB", "TE", "TP", "EP", "PP", "sigma_TT"]
    columns = [ELL, *TRUTH, *[np.cos(ELL)] * 4]
    content = table(" ".join(headings[each] for each in order), [columns[each][:40] for each in order])
    spectrum, line = read_spectrum(saved(compress(content.encode())))
    np.testing.assert_allclose(spectrum(ELL[:40]), TRUTH[:, :40], rtol=1e-8)
    assert line.endswith(f"Not used: columns {', '.join(headings[each] for each in order if each > 4)}.")


@pytest.mark.parametrize("name", ["cl.fits", "cl.fits.gz"])
def test_the_fits_tables_of_cmbfast(tmp_path, name):
    values = np.pad(TRUTH * 2e-12 * np.pi / ELL / (ELL + 1), [(0, 0), (2, 0)])
    names = ["Temperature C_l", "E-mode C_l", "B-mode C_l", "T-E cross corr."]
    columns = [fits.Column(each, "D", "Kelvin-squared", array=row) for each, row in zip(names, values, strict=True)]
    extensions = [fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns), fits.ImageHDU(name="COVARIANCE")]
    fits.HDUList(extensions).writeto(tmp_path / name)
    spectrum, line = read_spectrum(tmp_path / name)
    np.testing.assert_allclose(spectrum(ELL), TRUTH)
    assert "Not used: extension COVARIANCE" in line


@pytest.mark.parametrize(
    ("header", "key"),
    [("ell TT[uK]", "unit"), ("# l(l+1)C_l in uK^2\nell TT", "quantity"), ("# multipole and EE power", "columns")],
)
def test_what_a_spectrum_says_of_itself_is_not_passed_over(saved, header, key):
    with pytest.raises(InputError, match=f"key {key}"):
        read_spectrum(saved(table(header, [ELL, TRUTH[0]])))


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_text_is_read_and_held_to_the_limit(saved, monkeypatch, compress):
    content = "east north\n" + "1.5 2.5\n" * 500
    packed = compress(content.encode())
    assert text.read_text(saved(packed)) == content
    with pytest.raises(InputError, match="damaged"):
        text.read_text(saved(packed[:-12]))
    monkeypatch.setattr(text, "LARGEST_TEXT", 1000)
    with pytest.raises(InputError, match="the limit for text"):
        text.read_text(saved(packed))
