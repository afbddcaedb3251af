"""Source catalogues go by their headings and units, in the forms that other programs write."""

import gzip
import logging

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from instrusim import InputError, InstrusimWarning
from instrusim.contaminants.components.point_sources import PointSources
from instrusim.contaminants.nuisances.known_sources import KnownSources

quick = settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def read(tmp_path, caplog):
    caplog.set_level(logging.INFO, "instrusim")

    def columns_of(content, kind=PointSources, name="sources.txt", **keys):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return kind(file=tmp_path / name, **keys)._columns

    return columns_of


# Each is a source of 2 Jy at RA 187.5° and declination −0.5°.
PLACES = {
    "pyradiosky": "source_id\tra_icrs [deg]\tdec_icrs [deg]\tFlux [Jy]\nA\t187.5\t-0.5\t2\n",
    "old-pyuvsim": "SOURCE_ID\tRA_J2000 [deg]\tDec_J2000 [deg]\tFlux [Jy]\nA\t187.5\t-0.5\t2\n",
    "colons": "name ra dec flux[Jy]\nA 12:30:00.0 -00:30:00 2\n",
    "letters": "name,RA (J2000),Dec (J2000),S [mJy]\nA,12h30m00s,-0d30m00s,2000\n",
    "vizier": "RAJ2000;DEJ2000;Flux;e_Flux\nh:m:s;d:m:s;mJy;mJy\n---;---;---;---\n12 30 00.0;-00 30 00;2000;30\n",
    "vizier-rare-units": "_RAJ2000\t_DEJ2000\te_RAJ2000\tS1.4\tL\ndeg\tdeg\ts\tmJy\t10-7W\n---\t---\t---\t---\t---\n"
    "187.5\t-0.5\t0.1\t2000\t3\n",
    "vizier-by-spreadsheet": '"RA","DE","e_RA","S"\n"deg","deg","s","Jy"\n"---","---","---","---"\n187.5,-0.5,1,2\n',
    "vizier-in-parts": "RAh;RAm;RAs;DE-;DEd;DEm;DEs;S\nh;min;s; ;deg;arcmin;arcsec;Jy\n12;30;0;-;0;30;0;2\n",
    "vizier-query-offsets": "_x;_y;_RA;_DE;S\narcmin;arcmin;deg;deg;Jy\n1;2;187.5;-0.5;2\n",
    "pyradiosky-bare": "Source_ID RA_J2000 Dec_J2000 Flux_Density_I_Jy Frequency\nA 187.5 -0.5 2 1e8\n",
    "b1950-in-passing": "# Positions are J2000. Names are from B1950 positions\nra dec flux[Jy]\n187.5 -0.5 2\n",
    "a-count-after-the-frame": "# FK5 1900 sources\nra dec flux[Jy]\n187.5 -0.5 2\n",
    "a-season": "# Observed at the vernal equinox 2005\nra dec flux[Jy]\n187.5 -0.5 2\n",
    "in-parts": "RAh RAm RAs DE- DEd DEm DEs flux_Jy\n12 30 0 - 0 30 0 2\n",
    "in-signed-parts": "ra_h ra_m ra_s dec_d dec_m dec_s flux_Jy\n12 30 0 -00 30 0 2\n",
    "hours": "ra[h] dec[deg] flux[Jy]\n12.5 -0.5 2\n",
    "hours-suffix": "ra_hours dec_deg flux_jy\n12.5 -0.5 2\n",
    "capitals": "RA [DEG],DEC [DEG],FLUX [MJY]\n187.5,-0.5,2000\n",
    "errors-first": "flux_err[Jy] ra_err dec ra peak_flux[Jy] int_flux[Jy]\n0.1 0.01 -0.5 187.5 1.5 2\n",
    "pixels-beside": "x y ra dec flux[Jy]\n512.5 100.2 187.5 -0.5 2\n",
    "units-row": "name ra dec flux\ndeg deg mJy\nA 187.5 -0.5 2000\n",
    "described": "# Column 1: dec [deg]\n# Column 2: ra [deg]\n# Column 3: flux [Jy]\n-0.5 187.5 2\n",
    "oskar-short": "# Number of sources: 1\n187.5, -0.5, 2\n",
    "oskar-bare-header": "# RA Dec I Q U V freq0 spix\n187.5 -0.5 2 0 0 0 1e8 0\n",
    "oskar-example": "# RA, Dec, I, Q\n# (deg), (deg), (Jy), (Jy)\n187.5 -0.5 2 0\n",
    "oskar-degrees": "Format = RaD, DecD, I\n187.5 -0.5 2\n",
    "oskar-radians": f"# (Dec,Ra,I) = format\n{np.radians(-0.5)}, {np.radians(187.5)}, 2\n",
    "oskar-suffixes": 'format = Name, Ra, Dec, I\n"a, b", 187.5deg -0.5deg 2\n',
    "lofar": "Format = Name, Type, Patch, Ra, Dec, I\n,,p,12:00:00,+01.00.00\ns,POINT,p,12:30:00,-00.30.00.0,2\n",
    "gzip": gzip.compress(b"ra dec flux[Jy]\n187.5 -0.5 2\n"),
}


@pytest.mark.parametrize("form", PLACES)
def test_each_form_of_catalogue_is_read_right(read, form):
    found = read(PLACES[form])
    np.testing.assert_allclose(
        [np.degrees(found["ra"]), np.degrees(found["dec"]), found["flux"]], [[187.5], [-0.5], [2]]
    )


@pytest.mark.parametrize(
    "content",
    [
        "ra dec flux[Jy] reference_frequency[GHz] spectral_index\n0 0 1 1.4 -0.7\n",
        "RA DEC FLUX[JY] REF_FREQ[MHZ] SPIX\n0 0 1 1400 -0.7\n",
        "# Reference frequency: 1.4 GHz\nra dec flux[Jy] alpha\n0 0 1 -0.7\n",
        "# Reference: frequency 1.4 GHz\nra dec flux[Jy] alpha\n0 0 1 -0.7\n",
        "# fluxes at 1400 MHz, S ~ nu^-alpha\nra dec flux[Jy] alpha\n0 0 1 0.7\n",
        "ra dec Flux_1.4_GHz[Jy] alpha\n0 0 1 -0.7\n",
        "ra dec S_1400MHz_Jy alpha\n0 0 1 -0.7\n",
        "ra,dec,flux at 1.4 GHz (Jy),alpha\n0,0,1,-0.7\n",
        "ra,dec,flux [Jy] (1.4 GHz),alpha\n0,0,1,-0.7\n",
        "0 0 1 0 0 0 1.4e9 -0.7\n",
        "Format = RaD, DecD, I, ReferenceFrequency='1.4e9', SpectralIndex='[]'\n0, 0, 1, , [-0.7, 0]\n",
    ],
)
def test_the_reference_frequency_is_found_wherever_it_is_given(read, content):
    found = read(content)
    assert found["flux"] * (95e9 / found["frequency"]) ** found["spectral_index"] == pytest.approx((95 / 1.4) ** -0.7)


def test_the_key_frequency_overrules_a_comment_aloud(read):
    content = "# fluxes at 1.4 GHz\nra dec flux[Jy] alpha\n0 0 1 -0.7\n"
    read(content, frequency="1400 MHz")
    with pytest.warns(InstrusimWarning, match="1.4 GHz. The key frequency overrules"):
        assert "frequency" not in read(content, frequency="5 GHz")


@pytest.mark.parametrize("keys", [{"frequency": "5 GHz"}, {"spectral_index": -1}, {"polarization": 0.1}])
def test_a_key_that_the_columns_overrule_is_warned_of(read, keys):
    with pytest.warns(InstrusimWarning, match=f"key {next(iter(keys))}.* is not used"):
        read("ra dec flux[Jy] freq[GHz] alpha q[Jy] u[Jy]\n0 0 1 1.4 -0.7 0 0\n", **keys)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("10.5 20.5 2\n", {"columns": ["ra", "dec", "flux [Jy]"]}),
        ("ra dec flux\n10.5 20.5 2\n", {"columns": "ra dec flux [Jy]"}),
        ("ra dec S_1GHz[Jy] S_5GHz[Jy]\n10.5 20.5 7 2\n", {"flux_column": "S_5GHz"}),
        ("# From a 1.4 GHz survey\nra dec flux[Jy] alpha\n10.5 20.5 2 -0.7\n", {"frequency": "1.4 GHz"}),
        ("ra[deg] dec[deg] flux[Jy]\n10:30:00 20:30:00 2\n", {"columns": ["ra [dms]", "dec", "flux"]}),
        ("# precessed from B1950\nra dec flux[Jy]\n10.5 20.5 2\n", {"columns": ["ra_icrs", "dec_icrs", "flux"]}),
        ("# Reference: Jones 1998, 5 GHz survey\nra dec flux[Jy] alpha\n10.5 20.5 2 -1\n", {"frequency": "1.4 GHz"}),
        ("# RA in hours\nra dec flux[Jy]\n0.7 20.5 2\n", {"columns": ["ra [h]", "dec", "flux"]}),
    ],
)
def test_what_is_unclear_is_refused_with_the_key_that_settles_it(read, content, keys):
    with pytest.raises(InputError, match=f"sources.txt: .*key {next(iter(keys))}"):
        read(content)
    found = read(content, **keys)
    assert (np.degrees(found["ra"][0]), found["flux"][0]) == pytest.approx((10.5, 2))


def test_only_a_bare_header_is_an_empty_catalogue(read):
    assert len(read("# none found\nra dec flux\ndeg deg Jy\n")["flux"]) == 0
    with pytest.raises(InputError, match="no table of numbers"):
        read("ra dec flux[Jy]\nn/a n/a n/a\n")


def test_oskar_rows_of_any_length(read):
    with pytest.warns(InstrusimWarning, match="1 of the 3 sources .* have a size"):
        found = read("20 -30 1\n20,-30.5,3,0.2,0.1,0,1e8,-0.7 # b\n21 -30 2 0 0 0 2e8 -0.5 600 50 45\n", name="sky.osm")
    assert found["spectral_index"].tolist() == [0, -0.7, -0.5]
    assert (found["frequency"][1:].tolist(), found["q"].tolist()) == ([1e8, 2e8], [0, 0.2, 0])


def test_a_curved_spectrum_keeps_its_slope_and_is_warned_of(read):
    with pytest.warns(InstrusimWarning, match="no power laws"):
        found = read("Format = RaD DecD I RefFreq SpectralIndex LogarithmicSI\n0 0 2 1e8 [-1.0,0.1] false\n")
    assert found["spectral_index"] == pytest.approx(-0.5)


def test_fraction_and_angle_become_q_and_u(read):
    found = read("ra dec flux[Jy] pol_frac[%] pol_angle\n0 0 2 10 30\n")
    assert (found["q"][0], found["u"][0]) == pytest.approx((0.1, 0.1 * np.sqrt(3)))
    with pytest.warns(InstrusimWarning, match="no column polarization_angle"):
        assert "q" not in read("ra dec flux[Jy] pol_frac\n0 0 2 0.1\n")


def test_faraday_rotation_is_taken_out_at_the_reference_frequency(read):
    # At a wavelength of 1 m, this rotation measure has turned the angle from −45° to 0.
    found = read(f"0 0 1 0.1 0 0 299792458 0 {np.pi / 4}\n")
    assert (found["q"][0], found["u"][0]) == pytest.approx((0, -0.1))


def test_galactic_places_and_angles_are_turned(read):
    found = read("glon glat flux[Jy] q[Jy] u[Jy]\n0 0 1 0.1 0\n")
    assert np.degrees([found["ra"][0], found["dec"][0]]) == pytest.approx([266.405, -28.936], abs=1e-3)
    # At the Galactic centre the plane lies at a position angle of 31.4°, and Galactic north 90° before it.
    assert np.degrees(np.arctan2(found["u"], found["q"])) / 2 == pytest.approx(31.4 - 90, abs=0.05)


@pytest.mark.parametrize(
    "header",
    [
        "ra_b1950 dec_b1950",
        "RA(B1950) Dec(B1950)",
        "# Equinox B1950\nra dec",
        "# precessed to B1950\nra dec",
        "# Name RA Dec B1950\nra dec",
        "# FK4 1200 sources\nra dec",
        "# Names and B1950 positions from the original 3C catalogue\nra dec",
    ],
)
def test_old_equinoxes_are_precessed(read, header):
    found = read(f"{header}\n12:26:33.25 +02:19:43.3\n", KnownSources)  # 3C 273
    there = SkyCoord(found["ra"], found["dec"], unit="rad")
    assert there.separation(SkyCoord("12h29m06.70s +02d03m08.6s")).arcsec < 1


@pytest.mark.parametrize("header", ["ra_fk5_J1975.000 dec_fk5_J1975.000", "# Equinox: J1975\nra dec"])
def test_any_equinox_is_precessed(read, header):
    found = read(f"{header}\n0 0\n", KnownSources)
    # The equinox moves by 46.1″ a year in RA, and 20.04″ in declination.
    assert np.degrees([found["ra"][0], found["dec"][0]]) * 3600 / 25 == pytest.approx([46.1, 20.04], abs=0.03)


def test_the_line_names_what_was_assumed_and_left(read, caplog):
    content = "name,ra,dec,FLUX [MJY],flux_err,v,note\nA,1,2,3,4,5,\n"
    read(content)
    assert "Not used: columns name, flux_err, v, note." in caplog.text
    assert all(words in caplog.text for words in ("ra in deg", "ICRS", "MJY means mJy", "flat spectra"))
    read(content, KnownSources)
    assert "Not used: columns name, FLUX, flux_err, v, note." in caplog.text


@quick
@given(
    sources=st.lists(
        st.tuples(st.integers(0, 86399), st.integers(-324000, 324000), st.integers(1, 10**6)), min_size=1, max_size=4
    ),
    order=st.permutations(range(5)),
    form=st.sampled_from(["deg", "rad", "colons", "letters"]),
    delimiter=st.sampled_from([" ", "\t", ",", ";", "|"]),
    case=st.sampled_from([str, str.upper, str.lower]),
)
def test_a_catalogue_reads_the_same_in_any_order_and_notation(read, sources, order, form, delimiter, case):
    def angle(seconds, degrees_per_unit):
        if form in ("deg", "rad"):
            degrees = seconds / 3600 * degrees_per_unit
            return f"{degrees if form == 'deg' else np.radians(degrees):.14f}"
        marks = (":", ":", "") if form == "colons" else ("h" if degrees_per_unit == 15 else "d", "m", "s")
        parts = (abs(seconds) // 3600, abs(seconds) // 60 % 60, abs(seconds) % 60)
        return ("-" if seconds < 0 else "") + "".join(f"{x:02}{mark}" for x, mark in zip(parts, marks, strict=True))

    unit = f" [{form}]" if form in ("deg", "rad") else ""
    rows = [[case(each) for each in ("Name", f"RA{unit}", f"Dec{unit}", "Flux [mJy]", "Flux_err [Jy]")]]
    rows += [["src", angle(ra, 15), angle(dec, 1), str(flux), "0.5"] for ra, dec, flux in sources]
    found = read("\n".join(delimiter.join(row[column] for column in order) for row in rows))
    values = np.column_stack([np.degrees(found["ra"]) * 240, np.degrees(found["dec"]) * 3600, found["flux"] * 1e3])
    np.testing.assert_allclose(values, sources, atol=1e-6)


@settings(quick, max_examples=200)
@given(
    header=st.sampled_from(
        ["", "ra dec flux[Jy]\n", "l,b,i_jy,alpha\n", "Format = RaD, DecD, I, SpectralIndex\n", "#oskar\n"]
    ),
    body=st.text('0123 ,.:-[]"e#\n', max_size=40),
)
@pytest.mark.filterwarnings("ignore::instrusim.InstrusimWarning")
def test_any_text_is_read_or_refused_with_a_message(read, header, body):
    try:
        assert all(np.isfinite(values).all() for values in read(header + body).values())
    except InputError as error:
        assert "sources.txt" in str(error)
