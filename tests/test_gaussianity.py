"""The test of Gaussianity: its statistics against closed forms, and its PTEs."""

import numpy as np
import pytest
from astropy.table import Table
from helpers import NO_CMB, command, json_of, small
from horns import MOSAIC, horns
from scipy import stats
from scipy.ndimage import gaussian_filter

from instrusim import InputError
from instrusim.imaging.mocks import alike_fields
from instrusim.imaging.morphology import THRESHOLDS, integrals

SOURCES = [
    {
        "type": "point-sources",
        "offsets": [["4 arcmin", "2 arcmin"], ["-9 arcmin", "7 arcmin"]],
        "fluxes": ["1 Jy", "1 Jy"],
    }
]


def compact(fields=1, **changes):
    """One pointing of AMiBA in one channel, deep enough to map E."""
    return small(fields=fields, time="5000 h", seed=1, instrument__correlator__channels=1, **changes)


def test_the_functionals_of_a_gaussian_field_are_those_of_tomita():
    """White noise smoothed over s has ⟨|∇f|²⟩ = ⟨f²⟩/s²."""
    pixel, width, nu = 0.1, 0.3, THRESHOLDS
    image = gaussian_filter(np.random.default_rng(0).normal(size=(560, 560)), 3, mode="wrap")
    mask = np.hypot(*np.mgrid[-280:280, -280:280]) < 278
    found = {name: each / (mask.sum() * pixel**2) for name, each in integrals(5 + 2 * image, mask, pixel).items()}
    bell = np.exp(-(nu**2) / 2)
    wanted = {
        "area": stats.norm.sf(nu),
        "length": bell / (2 * np.sqrt(2) * width),
        "genus": nu * bell / (2 * np.pi) ** 1.5 / (2 * width**2),
    }
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, atol=0.08 * values.max())
    np.testing.assert_allclose(found["variance"], 4 * image[mask].var())
    np.testing.assert_allclose(found["skewness"], stats.skew(image[mask]))
    np.testing.assert_allclose(found["kurtosis"], stats.kurtosis(image[mask]))


DUST = {"type": "dust", "frequency": "150 GHz", "TT": 3000, "EE": 30, "BB": 30, "pivot": 50}
MOCKED = {
    "flat": lambda: compact(fields=2),
    "shared ground": lambda: compact(fields=3, nuisances=[{"type": "ground"}]),
    "dust on the sphere": lambda: horns(MOSAIC, nuisances=[DUST]),
}


@pytest.mark.parametrize("case", MOCKED)
def test_mocks_have_the_covariance_of_the_analysis(case):
    """Then dᵀC⁻¹d is a χ². The sky is far above the noise, so it would show a wrong power."""
    survey = MOCKED[case]()._filter(())
    (alike,), random = alike_fields(survey, [0]), np.random.default_rng(0)
    draws = [np.array([alike.mock(random)[1] for _ in alike.fields]) for _ in range(12)]
    freedom = len(draws) * sum(part.fields * part.degrees_of_freedom for part in survey.analysis.parts)
    chi_squared = sum(np.vdot(data, alike.filtered(data)).real for data in draws)
    assert abs(chi_squared - freedom) < 3.5 * np.sqrt(2 * freedom)


@pytest.mark.slow
def test_bright_sources_fail_and_the_command_gives_what_python_does(tmp_path):
    campaign = compact(sky__components=SOURCES)
    (tmp_path / "c.toml").write_text(campaign.to_toml())
    campaign.write_visibilities(tmp_path / "v.h5")
    result = campaign.gaussianity(mocks=40)
    assert result.pte == result.ptes["T variance"] == result.ptes["T kurtosis"] == 1 / 41
    assert "the least" in str(result)
    printed = json_of("gaussianity", tmp_path / "c.toml", tmp_path / "v.h5", "--mocks", 40, "-o", tmp_path / "out")
    assert {f"{each['map']} {each['name']}": each["pte"] for each in printed["statistics"]} == result.ptes
    assert Table.read(tmp_path / "out" / "gaussianity.ecsv").meta["pte"] == printed["pte"] == result.pte
    assert (tmp_path / "out" / "gaussianity.png").exists()


@pytest.mark.validation
def test_mock_surveys_from_a_pool_scatter_as_the_mean_of_their_fields_does():
    """With 150 fields and a pool of 300, the error of the pool's mean adds half to the variance."""
    campaign = compact(fields=150)
    many, one = campaign.gaussianity(mocks=30), campaign.gaussianity(mocks=100, fields=[0])
    ratios = np.hstack([150 * many.mocks[name].var(axis=0) / one.mocks[name].var(axis=0) for name in one.mocks])
    assert np.median(ratios) == pytest.approx(1.5, rel=0.2)
    assert many.pte > 1 / 31


def test_what_cannot_be_tested_is_refused():
    assert "30 or more" in command("gaussianity", "amiba-single", "--mocks", 5).stderr
    with pytest.raises(InputError, match="no field 4"):
        compact().gaussianity(fields=[4])
    with pytest.raises(InputError, match="blank"):
        compact(sky__spectrum=NO_CMB).gaussianity()


@pytest.mark.validation
def test_the_ptes_of_clean_skies_are_uniform():
    """The skies share their mocks, so these are many: 1500 widen the distance of the KS test by 6%."""
    campaign = compact()
    results = [campaign.gaussianity(mocks=1500, seed=seed) for seed in range(200)]
    chances = {name: stats.kstest([each.ptes[name] for each in results], "uniform").pvalue for name in results[0].ptes}
    overall = stats.kstest([each.pte for each in results], "uniform").pvalue
    print(overall, chances)
    assert overall > 0.01
    assert min(chances.values()) > 0.01 / len(chances)
