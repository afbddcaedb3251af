"""Separating foregrounds in maps, and foregrounds from templates."""

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.modeling.physical_models import BlackBody
from helpers import NO_CMB, ROOT, json_of, planck_slope, rms, samples, small
from horns import MOSAIC, SEEN_SKY, horns

from instrusim import Campaign, Dust, InputError, InstrusimWarning, write

pytestmark = pytest.mark.filterwarnings("ignore:The spectrum ends")

HORN_BANDS = {"band": [["125 GHz", "135 GHz"], ["165 GHz", "175 GHz"]]}
HORN_DUST = {"type": "dust", "frequency": "150 GHz", "TT": 1e4, "EE": 100, "BB": 100, "pivot": 50}
AMIBA_DUST = {"type": "dust", "frequency": "95 GHz", "TT": 3e4, "EE": 1000, "BB": 500}


def dusty_flat(fields):
    """The CMB has no power on the scale of the field, where a few unseen modes would be most of the residual."""
    cmb = {"ell": [1200, 3500], "TT": 500, "EE": 20}
    bands = {"instrument__correlator__band": [["80 GHz", "90 GHz"], ["100 GHz", "110 GHz"]]}
    keys = {"instrument__correlator__channels": 1, "strategy__orientations": ["0 deg", "15 deg", "30 deg", "45 deg"]}
    return small(
        fields=fields, time="50000 h", seed=1, sky__components=[AMIBA_DUST], sky__spectrum=cmb, **bands, **keys
    )


def dusty_sphere(fields):
    return horns(MOSAIC, fields=fields, correlator=HORN_BANDS, sky__spectrum=SEEN_SKY, sky__components=[HORN_DUST])


def pulls(maps, radius):
    """The rms of (recovered − input) / error in the middle of the fields, for T and E."""
    inner = np.hypot(*np.meshgrid(maps[0].east, maps[0].north)) < np.radians(radius)
    values = np.array(
        [(each.wiener - each.input)[:2, inner] / each.components["cmb"].error[:2, inner] for each in maps]
    )
    return np.sqrt((values**2).mean(axis=(0, 2)))


@pytest.mark.parametrize(
    ("dusty", "dust", "radius"),
    [
        pytest.param(dusty_flat, AMIBA_DUST, 0.2, marks=pytest.mark.validation),
        pytest.param(dusty_sphere, HORN_DUST, 10, marks=pytest.mark.validation),
    ],
    ids=["flat", "sphere"],
)
def test_the_cmb_is_within_its_error_once_the_dust_is_separated_and_not_before(dusty, dust, radius):
    """The nuisance has a tenth of the true power, so the fit must mend that."""
    plain = dusty(12)
    guess = dust | {name: dust[name] / 10 for name in ("TT", "EE", "BB")} | {"fit": True}
    separated = plain.changed({"nuisances": [guess]}).maps(components=True)
    cmb = separated[0].components["cmb"]
    np.testing.assert_array_equal(cmb.wiener, separated[0].wiener)
    with pytest.warns(InstrusimWarning, match="no foreground"):
        unseparated = pulls(plain.maps(components=True), radius)
    found = pulls(separated, radius)
    print(found, unseparated)
    np.testing.assert_allclose(found, 1, atol=0.15)
    assert (unseparated > 1.5).all()


def write_template(path, **header):
    """Polarized dust in MJy/sr, in Galactic coordinates."""
    ell, m = healpy.Alm.getlm(80)
    alm = np.random.default_rng(2).normal(size=(3, len(m), 2)) @ [1, 1j] * ((ell >= 30) & (ell <= 70))
    alm[:, m == 0] = alm[:, m == 0].real
    healpy.write_map(path, 0.02 * healpy.alm2map(alm, 128), coord="G", column_units="MJy/sr", dtype=float, **header)
    return path


def test_a_template_is_its_map_times_its_law(tmp_path):
    """At each frequency it is the same map as the main sky, scaled by a modified black body."""
    file = write_template(tmp_path / "dust.fits")
    dust = {"type": "dust", "map": file, "frequency": "353 GHz", "spectral_index": 1.6, "temperature": "19 K"}
    keys = {"correlator": HORN_BANDS, "simulation__noise": "none"}
    campaign = horns(MOSAIC, sky__spectrum=NO_CMB, sky__components=[dust], **keys)
    (tmp_path / "c.toml").write_text(campaign.to_toml())
    found = samples(Campaign.load(tmp_path / "c.toml"))
    as_cmb = samples(horns(MOSAIC, sky__map={"file": file, "frequency": "353 GHz"}, **keys))
    hertz = np.array([130e9, 170e9, 353e9])
    law = hertz**1.6 * BlackBody(19 * u.K)(hertz * u.Hz).value / planck_slope(hertz)
    for channel in (0, 1):
        wanted = as_cmb[:, channel::2] * law[channel] / law[2]
        assert rms(found[:, channel::2] - wanted) < 1e-4 * rms(wanted)


def test_a_templates_header_is_not_overruled_in_silence(tmp_path):
    file = write_template(tmp_path / "dust.fits", extra_header=[("NU_REF", "545 GHz")])
    dust = {"type": "dust", "map": file, "frequency": "353 GHz"}
    with pytest.warns(InstrusimWarning, match="NU_REF = 545 GHz.*353 GHz"):
        samples(horns(MOSAIC, sky__spectrum=NO_CMB, sky__components=[dust]))


@pytest.mark.validation
def test_a_template_comes_back_in_the_files_of_its_component(tmp_path):
    file = write_template(tmp_path / "dust.fits")
    dust = {"type": "dust", "map": file, "frequency": "150 GHz"}
    nuisance = HORN_DUST | {"TT": 1e7, "EE": 1e7, "BB": 1e7, "slope": 2}
    campaign = dusty_sphere(1).changed({"sky.components": [dust], "nuisances": [nuisance]})
    (tmp_path / "c.toml").write_text(campaign.to_toml())
    printed = json_of("maps", tmp_path / "c.toml", "--components", "-o", tmp_path / "x.fits")
    assert printed["components"] == ["cmb", "dust"]
    with fits.open(tmp_path / "x.fits") as hdus:
        assert {"WIENER_T", "CMB_E", "CMB_E_ERROR", "DUST_B", "DUST_B_ERROR"} < {hdu.name for hdu in hdus}
    found = healpy.read_map(tmp_path / "x-healpix-0-dust.fits", field=range(3))
    alm = healpy.Rotator(coord="GC").rotate_alm(healpy.map2alm(healpy.read_map(file, field=None), 80))
    nside = healpy.get_nside(found)
    wanted = healpy.alm2map(alm, nside) * 1e6 / planck_slope(150e9)
    # Far above the noise and with a constant C_ℓ, the map is the template's projection on the modes that are seen.
    seen = found[0] > healpy.UNSEEN / 2
    assert np.vdot(found[:, seen], wanted[:, seen]) / np.vdot(found[:, seen], found[:, seen]) == pytest.approx(
        1, abs=0.15
    )


@pytest.mark.slow
def test_components_are_written_as_the_stored_file_of_version_2_is(tmp_path):
    with pytest.warns(InstrusimWarning, match="one frequency"):
        (maps,) = small(fields=1, instrument__correlator__channels=1, nuisances=[AMIBA_DUST]).maps(components=True)
    assert len(maps.plot_components().axes) == 2 * 3 * 2  # each with a colour bar
    write([maps], tmp_path / "maps.fits")
    with fits.open(tmp_path / "maps.fits") as new, fits.open(ROOT / "tests/formats/v2/maps.fits") as stored:
        for word in ("FORMATV", "EXTNAME", "EXTVER", "BUNIT", "CTYPE1"):
            assert [hdu.header.get(word) for hdu in new] == [hdu.header.get(word) for hdu in stored]
        np.testing.assert_allclose(new["DUST_E_ERROR"].data, maps.components["dust"].error[1], rtol=1e-6)


def test_a_template_that_cannot_be_observed_is_refused(tmp_path):
    file = write_template(tmp_path / "dust.fits")
    with pytest.raises(InputError, match="Gaussian sky"):
        Dust(map=file, frequency="353 GHz", TT=3)
    with pytest.raises(InputError, match="differs"):
        Dust(map={"file": file, "frequency": "217 GHz"}, frequency="353 GHz")
    with pytest.raises(InputError, match="curved"):
        small(fields=1, sky__components=[Dust(map=file, frequency="353 GHz")]).observe()
