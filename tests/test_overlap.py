"""Fields that share sky, against closed forms for Gaussian beams and the areas of rectangles."""

import re

import numpy as np
import pytest
from helpers import ARCMIN, SINGLE, small
from hypothesis import given, settings
from hypothesis import strategies as st

from instrusim import InstrusimWarning
from instrusim.survey.overlap import effective_area, field_overlaps

FWHM = 20 * ARCMIN
DISH = {"type": "gaussian", "diameter": "0.6 m", "beam_fwhm": "20 arcmin", "frequency": "95 GHz"}
TT = {"instrument__dish": DISH, "instrument__correlator__stokes": ["T"], "bands__spectra": ["TT"]}
HERE = [["40 deg", "10 deg"]]


def at(*centres, strategy=SINGLE, **changes):
    """Centres are in degrees."""
    places = [[f"{ra} deg", f"{dec} deg"] for ra, dec in centres]
    return small(strategy | {"centres": places}, fields=len(places), **TT, **changes)


def overlaps(campaign):
    design = campaign._pipeline.design
    return field_overlaps(design.groups, range(design.fields))[1]


def worth(job):
    """The number of independent fields that a job's warning gives."""
    with pytest.warns(InstrusimWarning, match="Fields overlap") as caught:
        result = job()
    (message,) = {str(each.message) for each in caught}
    assert message in result.provenance["warnings"]
    return float(re.search(r"worth about ([\d.]+\d)", message)[1])


@pytest.mark.parametrize("geometry", ["flat", "curved"])
def test_fields_at_one_place_are_worth_one(geometry):
    assert worth(at(*[(40, 10)] * 100, sky__geometry=geometry).forecast) == 1


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.floats(0, 360), st.floats(-89, 89), st.floats(0.25, 1.4))
def test_two_pointings_overlap_as_their_squared_beams(ra, dec, beams_apart):
    pair = at((ra, dec), (ra, dec + beams_apart * np.degrees(FWHM)))
    assert overlaps(pair) == pytest.approx([16 ** -(beams_apart**2)] * 2, abs=0.005)


def test_fields_overlap_across_ra_zero_and_across_the_pole():
    assert overlaps(at((359.9, 0), (0.1, 0), (0, 89.9), (180, 89.9))) == pytest.approx([16**-0.36] * 4, abs=0.005)


def test_fields_that_are_spread_in_ra_overlap_near_the_pole():
    ring = small(SINGLE | {"centres": [["0 deg", "89 deg"]]}, fields=200, **TT)
    # A ring of length L holds L/(√(2π) σ) independent beams.
    assert worth(ring.forecast) == pytest.approx(np.sqrt(2 * np.pi * 8 * np.log(2)) * np.radians(1) / FWHM, rel=0.02)
    assert not ring.changed({"strategy.fields": 12}).forecast().provenance["warnings"]


def test_scans_overlap_by_the_area_that_they_share():
    scan = {"type": "drift-scan", "size": ["6 deg", "30 arcmin"], "row_spacing": "10 arcmin"}
    found = overlaps(at((10, 0), (13, 0), (19.5, 0), strategy=scan, instrument__correlator__accumulation="40 s"))
    assert found == pytest.approx([0.5, 0.5, 0], abs=0.02)


@pytest.mark.parametrize("pixelizer", [None, {"type": "difference"}])
def test_a_trail_overlaps_the_next_lead(pixelizer):
    pairs = at((10, 0), (12, 0), strategy={"type": "lead-trail", "separation": "2 deg"}, pixelizer=pixelizer)
    assert overlaps(pairs) == pytest.approx([0.5, 0.5], abs=0.02)


def test_fields_with_no_places_can_need_more_sky_than_exists():
    few = small(fields=1000, **TT)
    beam = np.pi * FWHM**2 / np.log(16)
    assert effective_area(few._pipeline.design.groups[0].response) == pytest.approx(beam, rel=0.01)
    assert not few.forecast().provenance["warnings"]
    wide = {"instrument.dish.beam_fwhm": "5 deg", "instrument.dish.efficiency": 0.004}
    with pytest.warns(InstrusimWarning, match=r"area is 2\.0\d times the whole sky, so they must overlap by 5\d"):
        few.changed(wide | {"strategy.fields": 2950}).forecast()


def test_surveys_overlap_each_other():
    def survey(centres):
        return {"strategy": SINGLE | {"fields": 2, "time_per_field": "10 h", "centres": centres}}

    assert worth(small(**TT, surveys=[survey(HERE), survey(HERE)]).forecast) == 2
    apart = small(**TT, surveys=[survey(HERE), survey([["50 deg", "10 deg"]])])
    assert not apart.forecast().provenance["warnings"]


def test_surveys_of_other_multipoles_do_not_overlap():
    def survey(spacing):
        array = {"type": "hexagonal", "rings": 1, "spacing": spacing}
        return {"instrument": small(**TT, instrument__array=array).instrument}

    both = at((40, 10), surveys=[survey("65 cm"), survey("4 m")], bands__u_edges=[10, 640, 3000])
    assert not both.changed({"sky.spectrum": {"ell": [2, 30000], "TT": 1000}}).forecast().provenance["warnings"]


@pytest.mark.parametrize("suffix", [".h5", pytest.param(".uvh5", marks=pytest.mark.slow)])
def test_files_of_one_place_overlap(tmp_path, suffix):
    def files(campaign):
        names = [tmp_path / f"{seed}{suffix}" for seed in (1, 2)]
        for seed, name in enumerate(names):
            campaign.changed({"seed": seed}).write_visibilities(name)
        return names

    placed, nowhere = at((40, 10), (80, 10)), small(fields=2, **TT)
    assert worth(lambda: placed.estimate(*files(placed))) == 2
    assert not nowhere.estimate(*files(nowhere)).provenance["warnings"]
