"""The paper's numbers, against a calculation that shares no code with instrusim."""

import numpy as np
import pytest
from helpers import json_of

INDEPENDENT = {
    "AMiBA beam FWHM [arcmin]": 18.6,
    "AMiBA uv-beam half-width": 76.8,
    "CBI uv-beam half-width": 36.4,
    "uv-beam FWHM": 51.2,
    "2 dishes: best time per field with σ_b [h]": 216,
    "2 dishes: best time per field with σ_b/√2 [h]": 108,
    "2 dishes: fields": 32,
    "2 dishes: error [µK²]": 10,
    "7 dishes: fields": 384,
    "7 dishes: time per field [h]": 11.25,
    "7 dishes: error [µK²]": 1.7,
    "1 mosaic: side [deg]": 6.9,
    "4σ detection: fields": 43,
    "4σ detection: days": 20,
    "2 dishes: exact error [µK²]": 8.5,
    "7 dishes: exact error [µK²]": 2.9,
    "4σ detection: exact error [µK²]": 8.7,
    "2 dishes: exact error, u = 15–400 [µK²]": 6.7,
    "7 dishes: exact error, u = 15–400 [µK²]": 2.3,
    "4σ detection: exact error, u = 15–400 [µK²]": 6.7,
}


def reproduced(folder, *items):
    return {row["quantity"]: row for row in json_of("reproduce", *items, "-o", folder)["values"]}


def test_the_quick_items_match_the_independent_values(tmp_path):
    found = reproduced(tmp_path, "fig1", "Figure-3", "fig4", "table3")
    assert {name: found[name]["ours"] for name in INDEPENDENT} == pytest.approx(INDEPENDENT, rel=0.05)
    correlations = [
        found[name]["ours"]
        for name in (
            "first five bands: weakest correlation",
            "first five bands: strongest correlation",
            "correlation 6",
        )
    ]
    assert correlations == pytest.approx([-0.16, -0.27, -0.49], abs=0.03)
    assert sorted(file.name for file in tmp_path.glob("*.png")) == ["fig1.png", "fig3.png", "fig4.png"]


@pytest.mark.validation
def test_table_2(tmp_path):
    found = reproduced(tmp_path, "table2")
    correlation, error = (
        [found[f"{turns}: mean {what}"] for turns in ("still", "6 angles", "10 angles", "30 angles")]
        for what in ("correlation", "relative error")
    )
    assert max(abs(row["difference"]) for row in correlation) < 0.07
    assert max(abs(row["difference"]) for row in error) < 0.04
    assert (np.diff([row["ours"] for row in correlation]) > 0).all()
    assert [row["ours"] for row in correlation] == pytest.approx([-0.45, -0.37, -0.34, -0.32], abs=0.03)
    assert [row["ours"] for row in error] == pytest.approx([0.17, 0.18, 0.22, 0.25], rel=0.05)
