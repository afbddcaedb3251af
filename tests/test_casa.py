"""Files to and from CASA itself. `make validate` installs it, and names its Python in the variable CASA_PYTHON."""

import json
import os
import subprocess
import sys

import astropy.units as u
import foreign_ms
import numpy as np
import pytest
import tomli_w
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from helpers import NO_CMB, SINGLE, small
from test_real_files import KINDS, assert_same_view_of_the_sky, campaign_of

import instrusim
from instrusim import DataConventions

CASA_PYTHON = os.environ.get("CASA_PYTHON")
pytestmark = [pytest.mark.validation, pytest.mark.skipif(not CASA_PYTHON, reason="CASA_PYTHON is not set")]

# CASA takes its tables from the package casadata, and so downloads none.
CONFIGURATION = """import casadata
measurespath, datapath = casadata.datapath, [casadata.datapath]
measures_auto_update = data_auto_update = False
"""


def casa(folder, script):
    (folder / "casa_site.py").write_text(CONFIGURATION)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"CASASITECONFIG": str(folder / "casa_site.py"), "HOME": str(folder)}
    arguments = [CASA_PYTHON, "-c", f"from casatasks import *\n{script}"]
    done = subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def assert_same(found, wanted, *, power, error):
    """Within these fractions of the errors."""
    moved, changed = (
        np.abs((found.power - wanted.power) / wanted.error).max(),
        np.abs(found.error / wanted.error - 1).max(),
    )
    print(f"Band powers moved by {moved:.2g} σ, and errors by {changed:.2g}.")
    assert moved < power
    assert changed < error


@pytest.mark.parametrize("suffix", ["uvfits", "ms"])
def test_casa_images_a_source_at_its_place_and_flux(tmp_path, suffix):
    east, north, centre = 4 * u.arcmin, -2.5 * u.arcmin, SkyCoord(30, 40, unit="deg")
    source = {"type": "point-sources", "offsets": [[east, north]], "fluxes": ["2 Jy"]}
    source |= {"polarization": 0.2, "polarization_angle": "30 deg"}
    strategy = SINGLE | {"orientations": np.arange(0, 60, 10) * u.deg, "centres": [[centre.ra, centre.dec]]}
    campaign = small(strategy, fields=1, sky={"spectrum": NO_CMB, "components": [source]}, simulation__noise="none")
    campaign = campaign.changed({"instrument.correlator.band": ["94 GHz", "96 GHz"], "pixelizer.type": "grid"})
    campaign.write_visibilities(tmp_path / f"x.{suffix}")
    script = "importuvfits('x.uvfits', 'x.ms')\n" if suffix == "uvfits" else ""
    script += "tclean('x.ms', imagename='x', datacolumn='data', imsize=512, cell='0.1arcmin', stokes='IQUV', niter=0)\n"
    casa(tmp_path, script + "exportfits('x.residual', 'image.fits')")

    image, header = fits.getdata(tmp_path / "image.fits", header=True)
    planes = np.squeeze(image)
    row, column = np.unravel_index(np.nanargmax(planes[0]), planes[0].shape)
    apart = WCS(header).celestial.pixel_to_world(column, row).separation(centre.spherical_offsets_by(east, north))
    beam = campaign.instrument.dish.beam(np.hypot(east, north).to_value(u.rad), 95e9)
    found = planes[:, row, column] / beam
    print(f"The peak is {apart.arcsec:.2f}″ from the source, with I, Q, U, V = {found.round(4)} Jy.")
    assert apart < 3 * u.arcsec  # half a pixel
    np.testing.assert_allclose(found, [2, 0.4 * np.cos(np.pi / 3), 0.4 * np.sin(np.pi / 3), 0], atol=0.005)


def test_band_powers_are_the_same_after_split(tmp_path):
    strategy = SINGLE | {"orientations": ["140 deg", "25 deg"], "centres": [["10 deg", "-35 deg"]]}
    correlator = {"type": "dual-polarization", "band": ["94 GHz", "96 GHz"], "channels": 2, "system_temperature": "1 K"}
    campaign = small(strategy, fields=6, time="30 min", instrument__correlator=correlator | {"accumulation": "10 s"})
    campaign.write_visibilities(tmp_path / "x.ms", raw=True)
    campaign.write_visibilities(tmp_path / "x.uvfits", raw=True)
    casa(
        tmp_path,
        """
split('x.ms', 'copied.ms', datacolumn='data')
split('x.ms', 'averaged.ms.split.cal', datacolumn='data', timebin='200s')
split('x.ms', 'channels.ms', datacolumn='data', width=2)
phaseshift('x.ms', 'shifted.ms', field='0', phasecenter='ICRS 10.1deg -35.1deg')
split('x.ms', 'unshifted.ms', datacolumn='data', field='0')
importuvfits('x.uvfits', 'imported.ms')
split('x.ms', 'statwt.ms', datacolumn='data')
statwt('statwt.ms', datacolumn='data', timebin='900s')
""",
    )
    wanted = campaign.estimate(tmp_path / "x.ms")
    for name in ("copied.ms", "averaged.ms.split.cal", "imported.ms"):
        print(name)
        assert_same(campaign.estimate(tmp_path / name), wanted, power=0.002, error=0.002)

    def total_weight(name):
        return sum(len(group.fields) * group.weight.sum() for group in instrusim.read(tmp_path / name).groups)

    assert total_weight("channels.ms") == pytest.approx(total_weight("x.ms"), rel=1e-4)
    # statwt measures each weight from 180 values, which include the sky's change between the two channels.
    print(f"statwt gives {total_weight('statwt.ms') / total_weight('x.ms'):.3f} of the written weight.")
    assert total_weight("statwt.ms") == pytest.approx(total_weight("x.ms"), rel=0.03)
    (shifted,), (unshifted,) = (instrusim.read(tmp_path / name).groups for name in ("shifted.ms", "unshifted.ms"))
    np.testing.assert_allclose(shifted.response.uv, unshifted.response.uv, atol=0.01)
    np.testing.assert_allclose(shifted.data, unshifted.data, atol=1e-3 * np.abs(unshifted.data).max())


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_instrument_comes_back_from_casa(tmp_path, kind):
    campaign = campaign_of(kind)
    for suffix in ("ms", "uvfits"):
        campaign.write_visibilities(tmp_path / f"x.{suffix}", raw=True)
    casa(
        tmp_path,
        """
split('x.ms', 'split.ms', datacolumn='data')
importuvfits('x.uvfits', 'imported.ms')
exportuvfits('x.ms', 'exported.uvfits', datacolumn='data')
tclean('x.ms', imagename='x', field='0', datacolumn='data', imsize=32, cell='10arcmin', niter=0, stokes='%s')
"""
        % ("XX" if "linear" in kind else "RR"),
    )
    wanted = campaign.observe()
    for name in ("split.ms", "imported.ms"):
        assert_same_view_of_the_sky(instrusim.read(tmp_path / name), wanted)
    # The export has lost instrusim's note and the unit, and no mount of UVFITS turns as a platform does.
    keys = DataConventions(in_jansky=True, products="mean", mount="platform" if kind == "linear" else None)
    assert_same_view_of_the_sky(instrusim.read(tmp_path / "exported.uvfits", campaign.instrument, keys), wanted)


SIMULATION = """
import casatools, numpy
simulator, measures = casatools.simulator(), casatools.measures()
simulator.open('x.ms')
east, north, up = numpy.transpose({layout})
simulator.setconfig(
    telescopename='ALMA', x=east, y=north, z=up, dishdiameter=[0.4] * len(up), mount=['ALT-AZ'], coordsystem='local',
    antname=[f'A{{n}}' for n in range(len(up))], referencelocation=measures.observatory('ALMA'),
)
for name, first, channels in (('low', '28GHz', 2), ('high', '32GHz', 1)):
    simulator.setspwindow(
        spwname=name, freq=first, deltafreq='1GHz', freqresolution='1GHz', nchannels=channels, stokes='RR RL LR LL'
    )
simulator.setfeed('perfect R L')
simulator.setauto(0.0)
simulator.setlimits(shadowlimit=1e-6, elevationlimit='10deg')
simulator.settimes(integrationtime='1h', usehourangle=True, referencetime=measures.epoch('UTC', '2000/01/10'))
for field in range(16):
    direction = measures.direction('J2000', f'{{22.5 * field}}deg', f'{{-10 - 2 * field}}deg')
    simulator.setfield(sourcename=f'field{{field}}', sourcedirection=direction)
    simulator.observe(f'field{{field}}', 'low', starttime='-2h', stoptime='0h')
    simulator.observe(f'field{{field}}', 'high', starttime='0h', stoptime='2h')
simulator.close()
"""


def test_band_powers_are_recovered_from_a_file_of_casas_simulator(tmp_path):
    """CASA makes every table, and a direct sum over a random sky gives the visibilities."""
    ring = 0.6 * np.exp(1j * (0.2 + np.arange(6) * np.pi / 3))
    casa(tmp_path, SIMULATION.format(layout=[[0, 0, 0], *([each.real, each.imag, 0] for each in ring.tolist())]))
    sky, random = foreign_ms.RandomSky(3000, 1000, fwhm=1.5, most=200, seed=1), np.random.default_rng(2)
    foreign_ms.observe(tmp_path / "x.ms", sky, sigma=0.02, random=random, columns=("DATA", "CORRECTED_DATA"))
    casa(
        tmp_path,
        "split('x.ms', 'spectra.ms')\n"
        "initweights('spectra.ms', wtmode='weight', dowtsp=True)\n"
        "exportuvfits('spectra.ms', 'x.uvfits', spw='0', datacolumn='data')\n"
        "split('x.ms', 'low.ms', spw='0')",
    )
    keys = foreign_ms.campaign_keys(3000, 1000, fwhm=1.5)
    keys["data"]["in_jansky"] = True
    (tmp_path / "c.toml").write_text(tomli_w.dumps(keys))
    (tmp_path / "cache" / "astropy").mkdir(parents=True)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path / "cache")}

    def estimate(name):
        arguments = [sys.executable, "-m", "instrusim", "estimate", "c.toml", name, "--json"]
        done = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
        power, error = (
            np.array([band[key] for band in json.loads(done.stdout)["bands"]]) for key in ("power", "error")
        )
        print(f"{name}: TT, EE, BB = {power.round(1)} ± {error.round(1)} µK²")
        return power, error

    power, error = estimate("x.ms")
    np.testing.assert_array_less(np.abs(power - [3000, 1000, 0]), 3 * error)
    np.testing.assert_array_less(error, [300, 100, 10])  # a tenth of each power, and 1% of EE
    (exported, _), (selected, error) = estimate("x.uvfits"), estimate("low.ms")
    np.testing.assert_array_less(np.abs(exported - selected), 0.02 * error)
