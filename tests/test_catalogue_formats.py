"""Catalogues from archives and from other simulators: VizieR, VOTable, FITS, skyh5 and WSClean."""

import gzip

import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from helpers import NO_CMB, samples, small
from hypothesis import given, settings
from hypothesis import strategies as st

from instrusim import InputError, InstrusimWarning, KnownSources, PointSources

pytestmark = pytest.mark.filterwarnings("ignore:The spectrum ends")
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)

CHANNELS = np.array([90e9, 100e9])
VIZIER = """#
#   VizieR Astronomical Server
#Coosys\tJ2000:\teq_FK5 J2000
#Title: A survey at 5 GHz of sources named from B1950 positions
#Column\tRAJ2000\t(A11)\tRight Ascension J2000\t[ucd=pos.eq.ra;meta.main]
#Column\tS20\t(F8.1)\t? Integrated 20GHz flux density\t[ucd=phot.flux.density]
#Column\talpha\t(F5.2)\t? Spectral index, S{prop.to}{nu}^-{alpha}^\t[ucd=spect.index]

_x|_y|RAJ2000|DEJ2000|e_RAJ2000|S20|e_S20|Q|alpha
arcmin|arcmin|"h:m:s"|"d:m:s"|s|mJy|mJy| | 
---|---|-----------|-----------|-----|--------|---|-|-----
1.0|2.0|12 30 00.00|-00 30 00.0| 0.03|  2000.0|  5|1| 0.70
1.5|2.5|12 31 00.00|+00 30 00.0|     |        |   |2|     
3.0|4.0|12 32 00.00|+01 00 00.0| 0.03|   100.0|  5|1|     

"""  # noqa: W291
VOTABLE = """<?xml version="1.0"?>
<VOTABLE version="1.3" xmlns="http://www.ivoa.net/xml/VOTable/v1.3"><RESOURCE>{info}
<COOSYS ID="old" system="eq_FK4" equinox="B1950"/><COOSYS ID="new" system="ICRS"/>
<TABLE name="notes"><FIELD name="n" datatype="int"/><DATA><TABLEDATA><TR><TD>1</TD></TR></TABLEDATA></DATA></TABLE>
<TABLE name="sources">
<FIELD name="pos1" ucd="pos.eq.ra;meta.main" ref="old" datatype="char" arraysize="*" unit="&quot;h:m:s&quot;"/>
<FIELD name="pos2" ucd="pos.eq.dec;meta.main" ref="old" datatype="char" arraysize="*" unit="&quot;d:m:s&quot;"/>
<FIELD name="Si" datatype="float" unit="mJy/beam"/><FIELD name="e_Si" datatype="float" unit="mJy/beam"/>
<DATA>{data}</DATA></TABLE></RESOURCE></VOTABLE>
"""
ROW = "<TABLEDATA><TR><TD>12 26 33.25</TD><TD>+02 19 43.3</TD><TD>2000</TD><TD>1</TD></TR></TABLEDATA>"


def sources_in(path, content=None, **keys):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return PointSources(file=path, **keys)._columns


def observed(path, **keys):
    """I, Q and U in Jy in each channel, of sources on the axis, where a visibility is their flux."""
    strategy = {"type": "single-pointing", "centres": [["30 deg", "10 deg"]]}
    component = {"type": "point-sources", "file": path, **keys}
    campaign = small(strategy, fields=1, sky__spectrum=NO_CMB, sky__components=[component], simulation__noise="none")
    return samples(campaign)[0].reshape(21, 2, 3)[0].real


def write_skyh5(path, stokes, kind, place=("icrs", "ra", "dec", 30, 10), component="point", **arrays):
    """One source, laid out as in the memo on skyh5. `stokes` is (4, frequencies)."""
    frame, *names, longitude, latitude = place
    with h5py.File(path, "w") as file:
        header = file.create_group("Header")
        header["component_type"], header["spectral_type"] = np.bytes_(component), np.bytes_(kind)
        header["skycoord/frame"] = np.bytes_(frame)
        for name, degrees in zip(names, (longitude, latitude), strict=True):
            header[f"skycoord/{name}"] = np.radians([degrees])
            header[f"skycoord/{name}"].attrs["unit"] = "rad"
        for name, values in arrays.items():
            header[name] = values
            if "freq" in name:
                header[name].attrs["unit"] = "Hz"
        file["Data/stokes"] = np.array(stokes, float)[:, :, None]
        file["Data/stokes"].attrs["unit"] = "Jy"
    return path


def write_wsclean(path, *components, hertz=95e9):
    header = f"Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='{hertz}', MajorAxis\n"
    path.write_text(header + "".join(f"s,POINT,02:00:00.0,10.00.00.0,{each},,\n" for each in components))
    return path


@pytest.mark.parametrize("delimiter", "\t;|")
def test_viziers_text_with_its_descriptions_and_empty_cells(tmp_path, delimiter):
    with pytest.warns(InstrusimWarning) as caught:
        found = sources_in(tmp_path / "asu.tsv", VIZIER.replace("|", delimiter))
    assert "1 of the 3 sources in asu.tsv have no flux" in str(caught[0].message)
    assert "1 of the 2 sources in asu.tsv have no spectral index" in str(caught[1].message)
    np.testing.assert_allclose(np.degrees([found["ra"], found["dec"]]), [[187.5, 188], [-0.5, 1]])
    np.testing.assert_allclose(found["flux"], [2, 0.1])
    np.testing.assert_allclose([found["frequency"], found["spectral_index"]], [[20e9, 20e9], [-0.7, np.nan]])
    assert "q" not in found
    assert len(KnownSources(file=tmp_path / "asu.tsv")._columns["ra"]) == 3


def test_a_votable_goes_by_its_ucds_and_its_coordinate_system(tmp_path):
    found = sources_in(tmp_path / "sources.gz", gzip.compress(VOTABLE.format(info="", data=ROW).encode()))
    there = SkyCoord(found["ra"], found["dec"], unit="rad")
    assert there.separation(SkyCoord("12h29m06.70s +02d03m08.6s")).arcsec < 1  # 3C 273
    assert found["flux"] == pytest.approx(2)


def test_a_survey_without_a_frequency_is_warned_of(tmp_path):
    with pytest.warns(InstrusimWarning, match="mid-band"):
        sources_in(tmp_path / "a.xml", VOTABLE.format(info="", data=ROW), spectral_index=-0.7)


def test_a_query_that_was_cut_short_is_warned_of(tmp_path):
    with pytest.warns(InstrusimWarning, match="cut short"):
        sources_in(tmp_path / "a.xml", VOTABLE.format(info='<INFO name="QUERY_STATUS" value="OVERFLOW"/>', data=ROW))


@pytest.mark.parametrize(
    "options",
    [{"format": "votable"}, {"format": "votable", "tabledata_format": "binary2"}, {"format": "fits"}],
    ids=["votable", "binary", "fits"],
)
def test_a_table_that_astropy_wrote_is_observed(tmp_path, options):
    table = Table(
        {
            "name": ["a", "b"],
            "RAJ2000": [30.0, 30.0],
            "DEJ2000": [10.0, 10.0],
            "flux": [500.0, 250.0],
            "freq": [30, 60],
            "alpha": MaskedColumn([-0.5, 0], mask=[False, True]),
            "shape": [[1, 2], [3, 4]],
        },
        units={"RAJ2000": "deg", "DEJ2000": "deg", "flux": "mJy", "freq": "GHz"},
    )
    with np.printoptions(legacy="1.25"):  # astropy 6.1.0 would write the text "np.float64(30.0)"
        table.write(tmp_path / "table", **options)
    wanted = 0.5 * (CHANNELS / 30e9) ** -0.5 + 0.25 * (CHANNELS / 60e9) ** 2
    np.testing.assert_allclose(observed(tmp_path / "table", spectral_index=2)[:, 0], wanted, rtol=1e-5)


def test_fits_spells_a_flux_per_beam_in_its_own_way(tmp_path):
    Table({"ra": [10.0], "dec": [5.0], "flux": [2000.0]}, units={"flux": "mJy/beam"}).write(tmp_path / "a.fits")
    assert sources_in(tmp_path / "a.fits")["flux"] == pytest.approx([2])


def test_an_ascii_fits_table_may_mark_an_empty_cell_with_any_text(tmp_path):
    places = [fits.Column(name, "F8.3", "deg", array=[10, 20]) for name in ("RA", "DEC")]
    fluxes = fits.Column("FLUX", "I5", "mJy", null="***", array=[2000, 12345])
    fits.TableHDU.from_columns([*places, fluxes]).writeto(tmp_path / "a.fits")
    content = (tmp_path / "a.fits").read_bytes().replace(b"12345", b"***  ")
    with pytest.warns(InstrusimWarning, match="1 of the 2 sources"):
        assert sources_in(tmp_path / "a.fits", content)["flux"] == pytest.approx([2])


def test_a_flux_that_looks_like_a_mark_of_no_value_is_warned_of(tmp_path):
    sources_in(tmp_path / "a.txt", "ra dec flux[mJy]\n10 5 -9\n11 5 -98\n")
    with pytest.warns(InstrusimWarning, match="has -999 under"):
        sources_in(tmp_path / "a.txt", "ra dec flux[mJy]\n10 5 2\n11 5 -999.0\n")


def test_a_fits_tables_header_gives_its_frame_and_frequency(tmp_path):
    columns = {"RA": ("DEGREES", 186.63854), "DEC": ("DEGREES", 2.32869), "DETFLUX": ("MJY", 2000)}
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column(name, "D", unit, array=[x]) for name, (unit, x) in columns.items()]
    )
    hdu.header.update(EQUINOX=1950.0, FREQ=(30, "[GHz]"))
    hdu.writeto(tmp_path / "a.fits")
    found = sources_in(tmp_path / "a.fits")
    assert SkyCoord(found["ra"], found["dec"], unit="rad").separation(SkyCoord("12h29m06.70s +02d03m08.6s")).arcsec < 1
    assert (found["flux"][0], found["frequency"][0]) == pytest.approx((2, 30e9))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (VOTABLE.format(info="", data='<BINARY><STREAM href="rows.bin"/></BINARY>'), "outside its tables"),
        (VOTABLE.format(info="", data=ROW)[:-60], "not a VOTable that astropy can read"),
        (VOTABLE.format(info="", data=ROW).replace("e_Si", "Sp"), "key flux_column"),
        (VOTABLE.format(info="", data=ROW.replace("+02 19 43.3", "")), "row 1 has an empty cell"),
        (VOTABLE.format(info="", data=ROW.replace("2000", "2OOO")), "2OOO"),
        ("<!DOCTYPE html><html>No such catalogue</html>", "web page"),
        (VIZIER + VIZIER, "2 tables"),
        (VIZIER[:-30], "line 14 has 4 cells"),
        (VIZIER.replace("|mJy|mJy", "|[mJy]|mJy"), "no column flux"),
    ],
    ids=["external", "cut", "rivals", "no-place", "slip", "html", "two", "short-row", "logarithm"],
)
def test_an_unusable_survey_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        sources_in(tmp_path / "sources", content)


@quick
@given(st.sampled_from([VIZIER, VOTABLE.format(info="", data=ROW)]), st.data())
@pytest.mark.filterwarnings("ignore::instrusim.InstrusimWarning")
def test_a_survey_with_a_piece_replaced_is_read_or_refused(tmp_path_factory, content, data):
    start = data.draw(st.integers(0, len(content)))
    changed = (
        content[:start] + data.draw(st.text('1-| "<\n', max_size=2)) + content[start + data.draw(st.integers(0, 30)) :]
    )
    try:
        assert np.isfinite(sources_in(tmp_path_factory.getbasetemp() / "survey", changed)["flux"]).all()
    except InputError as error:
        assert "survey" in str(error)


def test_skyh5_with_a_spectral_index(tmp_path):
    stokes = [[2], [0.2], [-0.1], [0]]
    path = write_skyh5(tmp_path / "a", stokes, "spectral_index", reference_frequency=[30e9], spectral_index=[-0.7])
    np.testing.assert_allclose(observed(path), np.outer((CHANNELS / 30e9) ** -0.7, [2, 0.2, -0.1]), rtol=1e-5)


def test_skyh5_with_fluxes_at_several_frequencies(tmp_path):
    """The first channel is at a listed frequency. The second is between two, and beside a gap."""
    hertz = np.array([80e9, 90e9, 120e9, 130e9])
    flux = np.array([5, 2, 2 * (120 / 90) ** -2, np.nan])
    stokes = [flux, flux * [0, 0.1, -0.2, 0], flux * [0, 0, 0.3, 0], 0 * hertz]
    found = observed(write_skyh5(tmp_path / "a", stokes, "full", freq_array=hertz))
    np.testing.assert_allclose(found, [[2, 0.2, 0], 2 * 0.9**2 * np.array([1, 0, 0.1])], atol=1e-5)


def test_fluxes_at_other_frequencies_go_on_as_a_power_law(tmp_path):
    rows = "source_id\tra_icrs [deg]\tdec_icrs [deg]\tFlux_10_GHz [Jy]\tFlux_20_GHz [Jy]\na\t30\t10\t4\t2\n"
    (tmp_path / "a").write_text(rows)
    with pytest.warns(InstrusimWarning, match="do not reach 100 GHz.*0.4 Jy"):
        np.testing.assert_allclose(observed(tmp_path / "a")[:, 0], 40e9 / CHANNELS, rtol=1e-5)
    with pytest.warns(InstrusimWarning, match="do not reach"):
        np.testing.assert_allclose(observed(tmp_path / "a", spectral_index=1)[:, 0], CHANNELS / 10e9, rtol=1e-5)


def test_galactic_skyh5_has_its_polarization_rotated_at_every_frequency(tmp_path):
    place = SkyCoord(30, 10, unit="deg")
    galactic = ("galactic", "l", "b", place.galactic.l.deg, place.galactic.b.deg)
    stokes = [[1, 1], [0.1, 0.2], [0, 0], [0, 0]]
    _, q, u = observed(write_skyh5(tmp_path / "a", stokes, "full", galactic, freq_array=CHANNELS)).T
    to_pole = place.position_angle(SkyCoord(0, 90, unit="deg", frame="galactic")).rad
    np.testing.assert_allclose(q + 1j * u, np.array([0.1, 0.2]) * np.exp(2j * to_pole), atol=1e-5)


def test_other_hdf5_files_are_refused_with_their_cause(tmp_path):
    path, stokes = tmp_path / "a", [[1], [0], [0], [0]]
    with pytest.raises(InputError, match="HEALPix map"):
        sources_in(write_skyh5(path, stokes, "flat", component="healpix"))
    with pytest.raises(InputError, match="lacks a part"):
        sources_in(write_skyh5(path, stokes, "spectral_index"))
    with pytest.raises(InputError, match="cannot be read as HDF5"):
        sources_in(path, path.read_bytes()[:2000])
    h5py.File(path, "w").close()
    with pytest.raises(InputError, match="not pyradiosky's skyh5"):
        sources_in(path)


def test_wscleans_polynomials_are_followed(tmp_path):
    components = "0.5,[-0.7],true", "1e-5,[0.2,-3],false", "0,[1],false", "-0.1,[12,40],true", "0.3,[],false"
    ratio = CHANNELS / 95e9
    wanted = 0.5 * ratio**-0.7 + 1e-5 + 1.2 * (ratio - 1) - 3 * (ratio - 1) ** 2 + 0.3
    wanted -= 0.1 * ratio ** (12 + 40 * np.log10(ratio))
    with pytest.warns(InstrusimWarning, match="3 of the 5 sources .* no power laws"):
        found = observed(write_wsclean(tmp_path / "a", *components))
    np.testing.assert_allclose(found[:, 0], wanted, rtol=1e-5)


def test_a_polynomial_is_not_followed_far_from_its_frequency(tmp_path):
    path = write_wsclean(tmp_path / "a", "2,[-1,0.3],false", "1e-3,[0.009],false", hertz=150e6)
    with pytest.warns(InstrusimWarning, match="no power laws"), pytest.warns(InstrusimWarning, match="do not reach"):
        found = observed(path)
    np.testing.assert_allclose(found[:, 0], 2 * (CHANNELS / 150e6) ** -0.5 + 1e-3, rtol=1e-5)
    with pytest.raises(InputError, match="line 2 has a spectral index of -99"):
        sources_in(write_wsclean(path, "1,[-99],true"))
