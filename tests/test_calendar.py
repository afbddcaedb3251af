"""Dates, against astropy's own astrometry."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body
from astropy.time import Time
from astropy.utils import iers
from attrs import frozen
from helpers import HEXAGON, SINGLE, pulls, small

from instrusim import InputError, InstrusimWarning, Schedule, Strategy

SITE = EarthLocation.from_geodetic(-155.5753, 19.5363, 3400)
FIELD = SINGLE | {"centres": [["40 deg", "5 deg"]]}


@pytest.fixture(autouse=True)
def offline():
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", module="astropy")
        yield


def dated(campaign):
    """Samples of ten minutes, with their dates."""
    campaign = campaign.changed({"instrument.correlator.accumulation": "600 s"})
    (chunk,), survey = campaign.chunks(), campaign._pipeline.engine.survey
    return chunk, Time(survey.julian_dates(0, chunk.time, 1), format="jd"), survey.visits[0]


def test_samples_keep_the_elevation_and_their_distance_from_sun_and_moon():
    calendar = {"start": "2020-03-01", "min_elevation": "40 deg", "sun_distance": "50 deg", "moon_distance": "30 deg"}
    times = dated(small(FIELD, fields=1, time="150 h", calendar=calendar))[1]
    horizon = AltAz(obstime=times, location=SITE)
    field = SkyCoord(40, 5, unit="deg").transform_to(horizon)
    assert 39.3 < field.alt.deg.min() < 41
    for name, least in (("sun", 50), ("moon", 30)):
        body = get_body(name, times, SITE).transform_to(horizon)
        assert least - 0.2 < body.separation(field).deg[body.alt.deg > 1].min() < least + 3


def test_the_calendar_time_is_that_of_the_hours_above_the_limit():
    calendar = {"start": "2027-01-01", "sun_distance": "0 deg", "moon_distance": "0 deg"}
    found = small(fields=1, time="1000 h", calendar=calendar).forecast().to_dict()["calendar"]
    share = np.arccos(0.5 / np.cos(np.radians(19.5363))) / np.pi
    assert found["days"] == pytest.approx(1000 / 24 / share, abs=1)


def test_fields_do_not_share_a_time():
    survey = small(fields=30, time="10 h", calendar={"start": "2027-01-01"})._pipeline.engine.survey
    dates = np.concatenate([booking.dates for booking in survey.bookings])
    assert len(set(dates)) == len(dates) == 30 * 120


def test_a_turning_platform_has_the_parallactic_angle():
    calendar = {"start": "2020-10-01", "platform": "parallactic", "angle_step": "10 deg"}
    chunk, times, visits = dated(small(FIELD, fields=1, time="20 h", calendar=calendar))
    zenith = SkyCoord(alt=90 * u.deg, az=0 * u.deg, frame=AltAz(obstime=times, location=SITE)).icrs
    wanted = SkyCoord(40, 5, unit="deg").position_angle(zenith).wrap_at(180 * u.deg).deg
    assert np.ptp(wanted) > 90
    assert np.abs((np.degrees(visits.orientations[chunk.visit]) - wanted + 180) % 360 - 180).max() < 7.5


def test_a_survey_with_a_turning_platform_recovers_its_input():
    calendar = {"start": "2027-01-01", "platform": "parallactic", "angle_step": "45 deg"}
    campaign = small(
        HEXAGON, fields=2, time="100 h", calendar=calendar, instrument__correlator__stokes=["T"], bands__spectra=["TT"]
    )
    assert np.abs(pulls(campaign.run())).max() < 3


def test_a_field_that_never_rises_is_refused():
    with pytest.raises(InputError, match="never rises above"):
        small(SINGLE | {"centres": [["0 deg", "-60 deg"]]}, calendar={"start": "2027-01-01"}).forecast()


@frozen(kw_only=True)
class OffTheMeridian(Strategy):
    """Two visits at hour angles of their own, in degrees."""

    first: float
    second: float
    sweep: float = 0.0

    def schedule(self, instrument):
        return Schedule(
            pointings=[[0, 0], [0.2, 0]] * u.deg,
            durations=self.time_per_field / 2,
            sweeps=[self.sweep, 0] * u.deg,
            hour_angles=np.outer([self.first, self.second], [1, 1]) * u.deg,
        )


def booked(strategy, least):
    campaign = small(calendar={"start": "2027-01-01", "min_elevation": f"{least} deg"}).changed({"strategy": strategy})
    return campaign._pipeline.engine.survey.bookings


# On the equator, seen from latitude 19.5363°, a field at the hour angle 35.63° stands at an elevation of 50°.
@pytest.mark.parametrize(("second", "sweep"), [(35.63, 0.2), (0, 0.2), (35.63, 0)])
def test_a_scan_below_the_least_elevation_is_refused(second, sweep):
    scan = OffTheMeridian(first=-35.63, second=second, sweep=sweep, time_per_field="1 h")
    with pytest.raises(InputError, match=r"calendar\.min_elevation is .70 deg.* as low as 50\.0°"):
        booked(scan, 70)
    assert booked(scan, 50)


def test_a_track_that_is_partly_too_low_gets_a_warning():
    with pytest.warns(InstrusimWarning, match=r"as low as 50\.0°"):
        assert booked(OffTheMeridian(first=-35.63, second=0, time_per_field="1 h"), 70)
