"""Decrements, resolved objects and blends in the search for sources."""

import numpy as np
import pytest
from astropy.table import Table
from helpers import ARCMIN, ROOT, SINGLE, C, baselines_of, json_of, small

from instrusim.imaging.filtering import FieldFilter
from instrusim.imaging.source_templates import TemplateMaker

TURNED = SINGLE | {"orientations": ["0 deg", "20 deg", "40 deg"]}
SAMPLE = ROOT / "tests" / "formats" / "v3" / "sources.ecsv"


def cluster(y0, east=0, north=0):
    return {
        "type": "sz-cluster",
        "y0": y0,
        "core_radius": "1.5 arcmin",
        "offset": [f"{east} arcmin", f"{north} arcmin"],
    }


def points(*sources):
    """Each is east and north in arcmin, and a flux in Jy."""
    offsets = [[f"{east} arcmin", f"{north} arcmin"] for east, north, _ in sources]
    return {"type": "point-sources", "offsets": offsets, "fluxes": [f"{flux} Jy" for *_, flux in sources]}


def field_with(*components, strategy=TURNED, **changes):
    keys = {"instrument__correlator__stokes": ["T"], "bands__spectra": ["TT"], "sky__components": list(components)}
    return small(strategy, fields=1, time="20 h", **keys, **changes)


def found_in(*components, **changes):
    table = field_with(*components, **changes).find_sources()
    table.sort("east")
    return table


def places(table):
    return np.column_stack([table["east"], table["north"]])


@pytest.mark.parametrize(("y0", "east", "north"), [(3e-4, 0, 0), pytest.param(3e-3, 6, -4, marks=pytest.mark.slow)])
def test_a_cluster_is_one_negative_object(y0, east, north):
    table = found_in(cluster(y0, east, north))
    assert (table["resolved"].tolist(), (table["snr"] < -15).tolist()) == ([True], [True])
    np.testing.assert_allclose(places(table), [[east, north]], atol=0.4)


def test_a_source_beside_a_cluster_keeps_its_flux():
    table = found_in(cluster(3e-4), points((6, 3, 0.2)))
    assert table["resolved"].tolist() == [True, False]
    np.testing.assert_allclose(places(table), [[0, 0], [6, 3]], atol=0.4)
    assert abs(table["flux"][1] - 0.2) < 3 * table["flux_error"][1] < 0.05


def test_a_blend_is_not_taken_for_its_negative_sidelobes():
    table = found_in(points((0, 0, 0.3), (4, 0, 0.3)))
    assert table["resolved"].tolist() == [False, False]
    np.testing.assert_allclose(places(table), [[0, 0], [4, 0]], atol=0.4)
    np.testing.assert_array_less(np.abs(table["flux"] - 0.3), 3 * table["flux_error"])


def test_a_gaussian_in_a_gaussian_beam_has_its_closed_form():
    dish = {"type": "gaussian", "diameter": "0.6 m"}
    pair = {"type": "positions", "unit": "m", "positions": [[0, 0], [0.65, 0.1]]}
    campaign = field_with(strategy=SINGLE, instrument__dish=dish, instrument__array=pair)
    field = FieldFilter(campaign._filter(()), 0)
    place, width = np.array([5, -3]) * ARCMIN, 3 * ARCMIN
    found = TemplateMaker(field, 0).gaussian(place, width).plain[0, 0, :, 0]
    for value, hertz in zip(found, (90e9, 100e9), strict=True):
        uv = baselines_of(campaign.instrument)[0] * hertz / C
        beam = campaign.instrument.dish.fwhm(hertz) ** 2 / np.log(256)
        shrink = beam / (beam + width**2)
        exponent = -place @ place / (2 * beam) - 2 * np.pi**2 * width**2 * uv @ uv + 2j * np.pi * uv @ place
        assert value == pytest.approx(shrink * np.exp(shrink * exponent), abs=1e-3)


def test_a_catalogue_with_a_decrement_is_printed_stored_and_read(tmp_path):
    campaign = field_with(cluster(3e-4))
    (tmp_path / "cluster.toml").write_text(campaign.to_toml())
    (printed,) = json_of("sources", tmp_path / "cluster.toml", "-o", tmp_path / "found.ecsv")["sources"]
    assert printed["resolved"] is True
    stored = Table.read(SAMPLE)
    assert (stored.meta["format_version"], stored.colnames) == (2, Table.read(tmp_path / "found.ecsv").colnames)
    again = found_in({"type": "point-sources", "file": SAMPLE})
    assert again["resolved"].tolist() == [False]
    assert abs(again["flux"][0] - stored["flux"][0]) < 3 * again["flux_error"][0]
