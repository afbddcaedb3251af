"""TB and EB: their signs against healpy's, their simulation, and their estimation by every route."""

import json

import healpy as hp
import numpy as np
import pytest
from helpers import command, rms, small, square, with_slow
from hypothesis import given, settings
from hypothesis import strategies as st

import instrusim
from instrusim import InputError, Sky, Spectrum
from instrusim.base.physics import SPECTRA
from instrusim.io.bandpowers_hdf5 import read_band_powers, write_band_powers
from instrusim.readers.spectra.files import read_spectrum
from instrusim.sky.harmonics import Harmonics
from instrusim.sky.spectrum import attainable, mode_amplitudes

# The rows of anafast and alm2cl, which end with EB and TB, in our order.
FROM_HEALPY = [0, 1, 2, 3, 5, 4]
TWISTED = Spectrum([2, 7000], TT=900, EE=400, BB=300, TE=200, TB=-250, EB=150)


def seven(spectrum=TWISTED, strategy=None, **changes):
    """Seven dishes in one channel, with two bands of each of the six spectra."""
    keys = {
        "instrument__array": {"type": "hexagonal", "rings": 1, "spacing": "0.6 m"},
        "instrument__correlator__channels": 1,
        "sky__spectrum": spectrum,
        "bands__spectra": list(SPECTRA),
        "bands__u_edges": [10, 260, 640],
        "fields": 100,
    }
    return small(*[strategy] if strategy else [], **keys | changes)


def matrices(power):
    tt, ee, bb, te, tb, eb = power
    return np.moveaxis([[tt, te, tb], [te, ee, eb], [tb, eb, bb]], -1, 0)


def assert_recovers(result, truth):
    """The estimates fit the truth, and would not fit it with TB or EB reversed."""
    assert np.abs((result.power - result.predict(truth)) / result.error).max() < 4
    for name in ("TB", "EB"):
        own = np.array(result.spectrum) == name
        assert np.abs((result.power + result.predict(truth)) / result.error)[own].max() > 6


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.integers(-9, 9), min_size=6, max_size=6), st.floats(-2, 2))
def test_any_power_is_clipped_to_a_sky_that_can_be_drawn_and_rotated(values, angle):
    wanted = np.array(values, float)[:, None]
    power = attainable(wanted)
    if np.linalg.eigvalsh(matrices(wanted)).min() > 1e-9:
        np.testing.assert_array_equal(power, wanted)
    t, e, b, e_from_t, b_from_t, b_from_e = mode_amplitudes(power)[:, 0]
    root = np.array([[t, 0, 0], [e_from_t, e, 0], [b_from_t, b_from_e, b]])
    np.testing.assert_allclose(root @ root.T, matrices(power)[0], atol=1e-6)
    cos, sin = np.cos(2 * angle), np.sin(2 * angle)
    turn = np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
    rotated = Spectrum([2, 9], *power[:, 0])._rotated(angle)._on_axis([5], SPECTRA)
    np.testing.assert_allclose(matrices(rotated)[0], turn @ matrices(power)[0] @ turn.T, atol=1e-6)


def test_spectra_that_no_sky_has_are_refused():
    with pytest.raises(InputError, match="EB² > EE·BB"):
        Spectrum([2, 9], EE=1, EB=0.1)
    with pytest.raises(InputError, match="contradict"):
        Spectrum([2, 9], 1, 1, 1, 0.9, 0.9, -0.9)
    with pytest.raises(InputError, match=r"from 0\.62 to 1"):
        instrusim.Dust(frequency="90 GHz", TT=1, EE=1, BB=1, te_correlation=0.9, tb_correlation=0.9)


def test_a_rotation_has_the_signs_of_anafast():
    np.random.seed(1)  # noqa: NPY002 (healpy draws from the global generator)
    t, q, u = hp.synfast(np.outer([9, 4, 1, 3], np.arange(33) > 1).astype(float), 32, lmax=32, new=True)
    angle = 0.3
    turned = (q - 1j * u) * np.exp(2j * angle)  # the IAU's U is the opposite of HEALPix's
    before, after = (hp.anafast(each, lmax=32)[FROM_HEALPY, 2:] for each in ([t, q, u], [t, turned.real, -turned.imag]))
    ell = np.arange(2, 33)
    np.testing.assert_allclose(Spectrum(ell, *before)._rotated(angle)(ell), after, atol=1e-3)


def test_a_drawn_sphere_has_the_spectra_that_healpy_finds():
    ell = np.arange(2, 301)
    alm = Harmonics.drawn(TWISTED, 300, np.random.default_rng(1)).alm
    found = hp.alm2cl(alm)[FROM_HEALPY, 2:] * ell * (ell + 1) / (2 * np.pi)
    np.testing.assert_allclose(np.average(found, 1, 2 * ell + 1), TWISTED(100), rtol=0.03)


@pytest.mark.slow
def test_a_healpy_map_is_estimated_with_the_signs_of_anafast(tmp_path):
    np.random.seed(2)  # noqa: NPY002
    ell = np.arange(401)
    c_ell = Spectrum([2, 400], TT=900, EE=400, TE=550)(ell) * 2 * np.pi / np.maximum(ell * (ell + 1), 1)
    t, q, u = hp.synfast(c_ell, 256, lmax=400, new=True)
    turned = (q + 1j * u) * np.exp(0.7j)
    sky = [t, turned.real, turned.imag]
    hp.write_map(tmp_path / "sky.fits", sky, column_units="uK_CMB", coord="C", extra_header=[("POLCCONV", "COSMO")])
    truth = Spectrum(ell, *hp.anafast(sky, lmax=400, iter=0)[FROM_HEALPY] * ell * (ell + 1) / (2 * np.pi))
    horns = {
        "instrument__dish": {"type": "airy", "diameter": "0.05 m"},
        "instrument__array": {"type": "hexagonal", "rings": 1, "spacing": "0.05 m"},
        "bands__u_edges": [1, 60],
    }
    fiducial = Spectrum([2, 400], TT=900, EE=200, BB=200)
    campaign = seven(fiducial, sky__map=str(tmp_path / "sky.fits"), fields=12, **horns)
    observed = campaign.observe()
    for geometry in ("flat", "sphere"):
        assert_recovers(campaign.changed({"estimator.geometry": geometry}).estimate(observed), truth)


ROUTES = {
    "dense": {"estimator": {"type": "quadratic", "solver": "dense"}},
    "iterative": {"estimator": {"type": "quadratic", "solver": "iterative"}, "strategy": square(2), "fields": 30},
    "modes": {"estimator": {"type": "quadratic", "solver": "modes"}, "strategy": square(2), "fields": 30},
    "fast, iterative": {"estimator": {"type": "fast-unbiased", "solver": "iterative"}},
    "fast": {"estimator": {"type": "fast-unbiased"}},
    "diagonal": {"estimator": {"type": "fast-unbiased", "diagonal": True}},
    "eigenmode": {"estimator": {"type": "eigenmode"}},
    "guards": {"bands__outside": "fit", "bands__shape": "fiducial", "bands__EB": {"u_edges": [150, 250, 350]}},
}


@pytest.mark.parametrize("route", with_slow(list(ROUTES), "iterative", "fast, iterative"))
def test_every_estimator_recovers_them(route):
    assert_recovers(seven(**ROUTES[route]).run(), TWISTED)


def one_hand_each(**changes):
    correlator = {"type": "circular-feeds", "hands": list("RLRRLLR"), "band": ["94 GHz", "96 GHz"], "channels": 1}
    strategy = {"type": "single-pointing", "orientations": ["0 deg", "60 deg", "120 deg"]}
    campaign = seven(strategy=strategy, fields=300, time="500 h", **changes)
    return campaign.changed({"instrument.correlator": correlator | {"system_temperature": "30 K"}})


@pytest.mark.parametrize("solver", with_slow(["dense", "modes"], "modes"))
def test_products_that_mix_stokes_parameters_recover_them(solver):
    assert_recovers(one_hand_each(estimator__solver=solver).run(), TWISTED)


def test_operators_and_matrices_of_mixed_products_agree():
    (block,) = one_hand_each(bands__spectra=["TB", "EB"], bands__u_edges=[10, 640])._pipeline.analysis.blocks
    vector = np.random.default_rng(0).standard_normal(block.size)
    for matrix, operator in zip(block.derivatives(), block.derivatives(operator=True), strict=True):
        assert rms(operator @ vector - matrix @ vector) < 0.02 * rms(matrix @ vector)


def test_a_rotation_of_one_degree_is_recovered_from_eb():
    power = Sky().power
    campaign = seven(
        power,
        fields=400,
        time="20000 h",
        bands__shape="fiducial",
        effects=[{"type": "polarization-rotation", "angle": "1 deg"}],
    )
    result = campaign.run()
    own = np.array(result.spectrum) == "EB"
    per_degree = (result.predict(power._rotated(np.radians(1))) - result.expected)[own]
    weights = np.linalg.solve(result.covariance[np.ix_(own, own)], per_degree)
    angle, error = (
        weights @ (result.power - result.expected)[own] / (weights @ per_degree),
        (weights @ per_degree) ** -0.5,
    )
    assert error < 0.15
    assert abs(angle - 1) < 3 * error


def test_they_are_held_at_the_fiducial_unless_asked_for():
    held, free = seven(bands__spectra=["TT", "EE", "BB", "TE"]).forecast(), seven().forecast()
    assert held.windows.shape == (8, 4, len(held.ell))
    assert free.windows.shape == (12, 6, len(free.ell))
    # To hold a parameter is to strike its row and column from the Fisher matrix.
    wanted = np.linalg.inv(np.linalg.inv(free.covariance)[:8, :8])
    np.testing.assert_allclose(held.covariance, wanted, rtol=1e-4)
    np.testing.assert_allclose(held.predict(TWISTED), held.expected)


@pytest.mark.slow
def test_a_foreground_brings_its_own_and_its_nuisance_removes_them():
    dust = {"type": "dust", "frequency": "95 GHz", "TT": 900, "EE": 400, "BB": 400, "slope": 0}
    dust |= {"tb_correlation": 0.5, "eb_correlation": -0.5}
    campaign = seven(Sky().power, sky__components=[dust], bands__shape="fiducial")
    left, removed = campaign.run(), campaign.changed({"nuisances": [dust]}).run()
    assert np.abs((left.power[8:] - [300, 300, -200, -200]) / left.error[8:]).max() < 4
    assert np.abs(removed.power[8:] / removed.error[8:]).max() < 4 < np.abs(left.power[8:] / left.error[8:]).max()


def test_files_that_name_them_are_read(tmp_path):
    ell, path = np.arange(2, 900, 7), tmp_path / "cl.txt"
    truth = Sky().power._rotated(0.1)(ell)
    np.savetxt(path, np.column_stack([ell, *truth[FROM_HEALPY]]), header="D_ell in uK2\nL TT EE BB TE EB TB")
    np.testing.assert_allclose(read_spectrum(path)[0](ell), truth, rtol=1e-6)
    np.savetxt(path, np.column_stack([ell, *truth[:5], 1 + ell]), header="D_ell in uK2\nL TT EE BB TE TB EB")
    with pytest.warns(instrusim.InstrusimWarning, match="TB and EB are taken as zero"):
        np.testing.assert_allclose(read_spectrum(path)[0](ell), truth[:4], rtol=1e-6)


def test_they_are_stored_exported_and_drawn(tmp_path):
    from astropy.table import Table

    sacc = pytest.importorskip("sacc")
    result = seven().run()
    write_band_powers(result, tmp_path / "bands.h5")
    stored = read_band_powers(tmp_path / "bands.h5")
    np.testing.assert_array_equal(stored.windows, result.windows)
    assert json.dumps(stored.to_dict()["bands"]) == json.dumps(result.to_dict()["bands"])
    for name in ("bands.sacc", "bands.ecsv"):
        assert command("export", tmp_path / "bands.h5", "-o", tmp_path / name).exit_code == 0
    assert list(Table.read(tmp_path / "bands.ecsv")["spectrum"][8:]) == ["TB", "TB", "EB", "EB"]
    file = sacc.Sacc.load_fits(str(tmp_path / "bands.sacc"))
    found = np.concatenate([file.get_tag("band_power", kind) for kind in ("cl_0b", "cl_eb")])
    np.testing.assert_allclose(found, result.power[8:])
    likelihood = stored.likelihood("offset-lognormal")
    assert likelihood(TWISTED) > likelihood(Spectrum([2, 7000], *TWISTED(100)[:4])) + 20
    np.testing.assert_allclose((result.upper - result.power)[8:], result.error[8:], rtol=0.2)
    assert len(result.plot().axes) == 12
