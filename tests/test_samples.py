"""The record of each sample's antennas, time and channel, and the mixtures that bin samples into rows."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from attrs import frozen
from helpers import DRIFT, NO_CMB, ROOT, SINGLE, C, samples, small
from scipy import sparse

import instrusim
from instrusim import Binning, Effect, GroundPickup, InputError
from instrusim.response.mixture import Mixture
from instrusim.response.sampling import ModeSampler
from instrusim.response.visibilities import average_repeats
from instrusim.running.random_streams import complex_normal
from instrusim.survey import visits

TURNED = {**SINGLE, "orientations": ["0 deg", "25 deg"]}
SCAN = {**DRIFT, "size": ["20 arcmin", "10 arcmin"]}


def label(antennas, channel):
    """A complex value that tells each pair and channel from all the others."""
    return antennas[..., 0] + 10j * antennas[..., 1] + channel / 1e11


@frozen
class Labels(Effect):
    def pickup(self, visit, hour_angles, observation):
        of_products = label(observation.product_pairs, observation.response.frequency[: len(observation.product_pairs)])
        return np.tile(of_products[:, None], (len(visit), 1, 3))


def test_a_chunk_knows_the_antennas_time_and_channel_of_each_value():
    campaign = small(fields=1, time="40 s")
    (chunk,) = campaign.chunks()
    found, positions = chunk.samples, campaign.instrument.array.configurations[0].to_value(u.m)
    assert len(found) == chunk.data[..., 0].size
    np.testing.assert_allclose(np.unique(found.time), [4, 12, 20, 28, 36])
    np.testing.assert_allclose(found.channel[:4], [90e9, 100e9, 90e9, 100e9])
    first, second = found.antennas.T
    np.testing.assert_allclose(found.uv, (positions[second] - positions[first]) * found.channel[:, None] / C, atol=1e-6)


def test_a_visit_has_the_mean_time_of_its_samples_over_all_passes():
    (chunk,) = small(SCAN, fields=1, time="5 min").chunks()
    assert np.bincount(chunk.visit).min() > 1
    wanted = np.bincount(chunk.visit, chunk.time) / np.bincount(chunk.visit)
    np.testing.assert_allclose(chunk.response.samples.time[:: chunk.data.shape[1]], wanted)


@pytest.mark.parametrize(
    ("strategy", "pixelizer"), [(TURNED, {"uv_cell": 60}), (SCAN, {"sky_cell": "10 arcmin"})], ids=["uv", "sky"]
)
def test_the_matrix_bins_the_samples_into_the_rows(strategy, pixelizer):
    keys = {"sky__spectrum": NO_CMB, "simulation__noise": "none", "effects": [Labels()], "pixelizer": pixelizer}
    (group,) = small(strategy, fields=1, **keys).observe().groups
    found = pickle.loads(pickle.dumps(group.response)).samples
    assert found.is_binned
    assert found.conjugate.any()
    values = label(found.antennas, found.channel)
    np.testing.assert_allclose(found.matrix @ np.where(found.conjugate, values.conj(), values), group.data[0, :, 0])


def test_a_plain_run_never_makes_the_record(monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("the samples were made")

    monkeypatch.setattr(visits, "_samples", refuse)
    campaign = small(fields=2, bands__spectra=["TT"], bands__shape="fiducial")
    campaign.run()
    with pytest.raises(RuntimeError, match="were made"):
        campaign.observe().groups[0].response.samples  # noqa: B018


def in_order(found, data):
    order = np.lexsort([found.channel, *found.antennas.T, found.time.round(2)])
    return found.antennas[order], found.channel[order], found.time[order] - found.time.min(), data[order]


@pytest.mark.parametrize("suffix", [".h5", ".uvh5", pytest.param(".ms", marks=pytest.mark.slow)])
def test_samples_are_the_same_whether_simulated_or_read(suffix, tmp_path):
    campaign = small(TURNED, fields=1, time="48 s", simulation__noise="per-sample")
    (chunk,) = campaign.chunks()
    campaign.write_visibilities(path := tmp_path / f"x{suffix}", raw=True)
    stored = instrusim.read(path, keep_samples=True)
    if suffix == ".h5":
        (read,) = stored
        found = in_order(read.samples, read.data[..., 0].ravel())
    else:
        (group,) = stored.groups
        found = in_order(group.response.samples, group.data[0, :, 0])
        assert instrusim.read(path).groups[0].response.samples is None
    for ours, wanted in zip(found, in_order(chunk.samples, chunk.data[..., 0].ravel()), strict=True):
        np.testing.assert_allclose(ours, wanted, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_the_time_ordered_files_of_earlier_releases_get_their_antennas(version):
    found = next(instrusim.read(ROOT / "tests" / "formats" / version / "raw.h5")).samples
    first_sample = (found.time == found.time[0]) & (found.channel == found.channel[0])
    baseline = dict(zip(map(tuple, found.antennas[first_sample].tolist()), found.uv[first_sample], strict=True))
    # Baselines close around a triangle only if they are given to the right antennas.
    last = found.antennas.max()
    np.testing.assert_allclose(baseline[0, 1] + baseline[1, last], baseline[0, last], atol=1e-6)
    assert np.isnan(found.hour_angle).all()


def unbinned():
    engine = small(fields=1, simulation__noise="none")._pipeline.engine
    (group,) = average_repeats(engine.chunks(1))
    return group, engine.sky_modes(1, 0)


def overlapping(rows, cells=5):
    """Every cell has a third of the rows, and a third of their conjugates."""
    random = np.random.default_rng(2)
    direct, conjugated = complex_normal(random, (2, cells, rows)) * (random.random((2, cells, rows)) < 1 / 3)
    return Mixture(sparse.csr_array(direct), sparse.csr_array(conjugated), np.zeros((cells, 2)))


def test_a_row_may_enter_several_cells_and_its_own_conjugate_too():
    group, sky = unbinned()
    mixture, rows = overlapping(len(group.response)), group.data[0]
    wanted = mixture.direct.toarray() @ rows + mixture.conjugated.toarray() @ rows.conj()
    response = group.response.binned(mixture)
    np.testing.assert_allclose(mixture.apply(group.data)[0], wanted)
    np.testing.assert_allclose(ModeSampler(response, sky.patch)(sky, np.arange(3)), wanted, rtol=1e-6)

    of_rows, of_cells = (label(each.antennas, each.channel) for each in (group.response.samples, response.samples))
    found = response.samples.matrix @ np.where(response.samples.conjugate, of_cells.conj(), of_cells)
    np.testing.assert_allclose(found, mixture.direct @ of_rows + mixture.conjugated @ of_rows.conj())


def test_the_moments_of_mixed_noise_are_those_of_its_draws():
    mixture, variance, draws = overlapping(12), np.linspace(1, 4, 12), 100_000
    noise = np.random.default_rng(3).standard_normal((12, draws, 2)) @ [1, 1j] * np.sqrt(variance)[:, None]
    (cells,) = mixture.apply(noise[None])
    covariance, pseudo_covariance = (each.toarray() for each in mixture.noise_moments(variance))
    scatter = np.abs(covariance).max() * np.sqrt(2 / draws)
    assert np.abs(pseudo_covariance).max() > 20 * scatter
    np.testing.assert_allclose(cells @ cells.conj().T / (2 * draws), covariance, atol=4 * scatter)
    np.testing.assert_allclose(cells @ cells.T / (2 * draws), pseudo_covariance, atol=4 * scatter)


def test_cells_that_share_rows_have_weights_only_if_their_noise_is_independent():
    sum_and_difference = Mixture(sparse.csr_array([[1.0, 1], [1, -1]]), sparse.csr_array((2, 2)), np.zeros((2, 2)))
    np.testing.assert_allclose(sum_and_difference.weight(np.full((2, 1), 4.0)), 2)
    with pytest.raises(InputError, match="correlates the noise"):
        sum_and_difference.weight(np.array([[1.0], [2.0]]))


def test_a_binning_with_an_empty_cell_is_refused():
    with pytest.raises(InputError, match="without gaps"):
        Binning(np.array([0, 2]), np.ones(2), np.zeros(2, bool), np.zeros((3, 2))).mixture  # noqa: B018


@frozen
class Ripple(Effect):
    """1 Jy × cos(k × hour angle), evaluated at the middle of each sample."""

    k: float

    def pickup(self, visit, hour_angles, observation):
        return np.cos(self.k * hour_angles.mean(axis=1))[:, None, None] * np.ones((len(observation.product_pairs), 3))


class RippleOnTheGround(GroundPickup):
    k = 10.0
    pickup = Ripple.pickup


def only(effect, time="10 h", **changes):
    return small(fields=1, time=time, sky__spectrum=NO_CMB, simulation__noise="none", effects=[effect], **changes)


@pytest.mark.parametrize("effect", [Ripple(10), Ripple(12), RippleOnTheGround(amplitude="1 Jy")], ids=repr)
def test_pickup_is_averaged_along_the_track(effect):
    """The mean of cos(k h) from −45° to +45° is sinc(k/4)."""
    np.testing.assert_allclose(samples(only(effect)), np.sinc(effect.k / 4), atol=1e-5)


def test_each_half_of_a_visit_has_its_own_mean_pickup():
    (chunk,) = only(Ripple(10), strategy__hour_angles=["0 deg", "90 deg"])._pipeline.engine.chunks(1, in_halves=True)
    wanted = np.diff(np.sin(10 * np.radians([0, 45, 90]))) / (10 * np.pi / 4)
    np.testing.assert_allclose(chunk.data[:, 0, 0], wanted, atol=1e-5)


@pytest.mark.parametrize(("effect", "tolerance"), [(Ripple(10), 1e-9), (GroundPickup(amplitude="1 Jy"), 1e-3)])
def test_a_visit_has_the_weighted_mean_of_its_samples_pickup_through_the_atmosphere(effect, tolerance):
    campaign = only(effect, time="30 min", instrument__atmosphere={"zenith_opacity": 0.3, "temperature": "270 K"})
    (every_sample,) = average_repeats(campaign.chunks())
    np.testing.assert_allclose(samples(campaign)[0], every_sample.data[0], atol=tolerance)


def of_dish_zero(antennas):
    return (antennas == 0).any(axis=1)


@frozen
class OffsetOnOneDish(Effect):
    def pickup(self, visit, hour_angles, observation):
        return np.tile(10.0 * of_dish_zero(observation.product_pairs)[:, None], (len(visit), 1, 3))


@frozen
class NoisyDish(instrusim.Nuisance):
    needs_samples = True

    def templates(self, group):
        found = group.response.samples
        in_rows = found.matrix @ of_dish_zero(found.antennas)
        yield instrusim.Templates(values=in_rows[None, :, None] * np.ones(len(group.stokes)))


def test_a_plugin_removes_the_offset_of_one_dish_from_a_run_and_from_a_file(tmp_path):
    clean = small(TURNED, fields=3, bands__spectra=["TT"], bands__shape="fiducial", nuisances=[NoisyDish()])
    dirty, wanted = clean.changed({"effects": [OffsetOnOneDish()]}), clean.run()
    dirty.write_visibilities(tmp_path / "x.uvh5")
    for found in (dirty.run(), clean.estimate(tmp_path / "x.uvh5")):
        np.testing.assert_array_less(np.abs(found.power - wanted.power), 0.01 * wanted.error)
