"""A zenith drift of 60 steps in Stokes I, beside fftvis and matvis: `python benchmarks/others.py image|sphere`.

Every code is timed in process on its second call, and gets the same pixels. instrusim's time includes reading them from
a file. The other two are given pixels whose apparent places are those of instrusim's sky, and do their astrometry once.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import astropy.units as u
import fftvis
import healpy as hp
import matvis
import numpy as np
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.modeling.physical_models import BlackBody
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS
from attrs import evolve
from pyuvdata.analytic_beam import AiryBeam

from instrusim import Campaign, Instrument, Schedule, Sky
from instrusim_strategies import DriftScan

iers.conf.auto_download = False
STEPS, STEP, SIDEREAL_DAY = 60, 1.5 * u.arcmin, 86164.0989 * u.s
# Microkelvin, longitudes and latitudes in radians, and the area of a pixel.
Pixels = tuple[np.ndarray, np.ndarray, np.ndarray, float]


class Snapshots(DriftScan):
    """The other codes do not average over an accumulation."""

    def schedule(self, instrument: Instrument) -> Schedule:
        swept = super().schedule(instrument)
        return evolve(swept, sweeps=swept.sweeps / 1000)


def image(file: Path) -> Pixels:
    """A CMB of 6.4°, raised above zero as matvis needs."""
    size = np.radians(0.75 / 60)
    w = np.hypot(*np.meshgrid(*[np.fft.fftfreq(512, size)] * 2)).clip(10)
    amplitude = np.sqrt(Sky().power(2 * np.pi * w.ravel())[0].reshape(w.shape) / (2 * np.pi * w**2)) / size
    values = np.fft.ifft2(np.fft.fft2(np.random.default_rng(1).normal(size=w.shape)) * amplitude).real
    values -= values.min()
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crpix, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [256.5] * 2, np.degrees([-size, size])
    fits.writeto(file, values, wcs.to_header())
    return values.ravel(), *np.radians(wcs.wcs_pix2world(*np.indices(w.shape)[::-1].reshape(2, -1), 0)), size**2


def sphere(file: Path) -> Pixels:
    ell, random = hp.Alm.getlm(1100)[0], np.random.default_rng(1)
    rms = np.sqrt(Sky().power(np.arange(1101.0))[0][ell] * np.pi / np.maximum(ell * (ell + 1), 1))
    values = hp.alm2map(rms * (random.normal(size=(len(ell), 2)) @ [1, 1j]), 512)
    hp.write_map(file, values, dtype=float, coord="C")
    return values, *np.radians(hp.pix2ang(512, np.arange(len(values)), lonlat=True)), hp.nside2pixarea(512)


def timed(function: Callable[..., np.ndarray], *rehearsal: int) -> tuple[float, np.ndarray]:
    function(*rehearsal)
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def compare(file: Path, pixels: Pixels, name: str, latitude: u.Quantity, codes: list[str]) -> dict[str, list[float]]:
    changes = {"instrument.correlator.stokes": ["T"], "instrument.correlator.channels": 2}
    instrument = Campaign(instrument=name).changed(changes).instrument
    scan = {"size": [STEPS, 1] * STEP, "row_spacing": STEP, "centres": [[0 * u.deg, latitude]]}

    def ours(kind: type[DriftScan] = DriftScan) -> np.ndarray:
        sky, simulation = {"map": {"file": file, "unit": "uK"}}, {"noise": "none"}
        # A hair short, so that rounding adds no second pass.
        one_pass = 0.9999 * SIDEREAL_DAY * (STEPS * STEP / np.cos(latitude) / (360 * u.deg)).to(u.one)
        strategy = kind(**scan, time_per_field=one_pass)
        campaign = Campaign(instrument=instrument, sky=sky, strategy=strategy, simulation=simulation)
        return np.concatenate([chunk.data for chunk in campaign.chunks()]).reshape(STEPS, -1, 2)

    values, longitude, declination, area = pixels
    site, hertz = EarthLocation(lon=0 * u.deg, lat=latitude), instrument.correlator.frequencies.to(u.Hz)
    meridians = (np.arange(STEPS) - (STEPS - 1) / 2) * STEP / np.cos(latitude)
    times = Time("2020-03-01") + ((meridians - meridians[0]) / (360 * u.deg) * SIDEREAL_DAY).to(u.s)
    zenith, places = SkyCoord(meridians[0], latitude), SkyCoord(longitude, declination, unit="rad")
    apparent = AltAz(
        az=zenith.position_angle(places), alt=90 * u.deg - zenith.separation(places), obstime=times[0], location=site
    )
    icrs = SkyCoord(apparent).icrs
    slope = (BlackBody(2.7251 * u.K)(hertz) - BlackBody(2.7249 * u.K)(hertz)).to_value(u.Jy / u.sr) / 200
    pairs, beam = np.asarray(instrument.array.pairs), AiryBeam(diameter=instrument.dish.diameter.to_value(u.m))
    shared = {
        "ants": dict(enumerate(np.pad(instrument.array.positions.to_value(u.m), [(0, 0), (0, 1)]))),
        "fluxes": np.outer(values * area, slope),
        "ra": icrs.ra.rad,
        "dec": icrs.dec.rad,
        "freqs": hertz.value,
        "telescope_loc": site,
        "precision": 2,
        "coord_method": "CoordinateRotationERFA",
        "coord_method_params": {"update_bcrs_every": 1e9},
    }
    simulators = {
        "fftvis": lambda steps=STEPS: fftvis.simulate_vis(
            **shared, times=times[:steps], beam=beam, baselines=list(map(tuple, pairs)), eps=1e-6, nthreads=1
        ),
        "matvis": lambda steps=STEPS: matvis.simulate_vis(**shared, times=times[:steps], beams=[beam], antpairs=pairs),
    }
    (seconds, swept), found = timed(ours), {}
    for code in codes:
        theirs, result = timed(simulators[code], 1)
        # They give one feed's product, which is half of Stokes I.
        wanted = 2 * np.moveaxis(result, 0, -1)
        apart = [np.linalg.norm(each - wanted) / np.linalg.norm(wanted) for each in (ours(Snapshots), swept)]
        found[code] = [theirs / seconds, *apart]
        print(f"{code}: {theirs:.3g} s against {seconds:.3g} s", file=sys.stderr)
    return found


with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "sky.fits"
    if sys.argv[1] == "image":
        print(json.dumps(compare(path, image(path), "amiba", 0 * u.deg, ["fftvis", "matvis"])))
    else:
        print(json.dumps(compare(path, sphere(path), "dasi", 19.5363 * u.deg, ["fftvis"])))
