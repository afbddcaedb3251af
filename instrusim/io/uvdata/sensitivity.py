"""The noise that a campaign's instrument has on a file's records."""

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats, Indices
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.correlator import each_band
from instrusim.hardware.instrument import Instrument
from instrusim.io.uvdata.antennas import positions_in_array
from instrusim.io.uvdata.dataset import Dataset
from instrusim.readers.reading import Reading
from instrusim.survey.horizon import elevation

# A baseline that is foreshortened has its noise interpolated between this many lengths.
_LENGTHS = 33


class Sensitivity:
    """`lengths` has each record's projected baseline in metres."""

    def __init__(self, dataset: Dataset, lengths: Floats, instrument: Instrument, reading: Reading) -> None:
        self._dataset, self._lengths = dataset, lengths
        self._instrument, self._reading = instrument, reading
        self._baselines, self._correlator = baselines_of(instrument), instrument.correlator
        self._baseline = baseline_of_records(dataset, instrument, reading)
        # Each of the file's channels takes the noise of the correlator's nearest one.
        own = self._correlator.frequencies.to_value(u.Hz)
        self._nearest = np.abs(dataset.frequencies[:, None] - own).argmin(axis=1)
        self._widths = np.broadcast_to(self._correlator.channel_width.to_value(u.Hz), own.shape)[self._nearest]

    @property
    def is_of_one_product(self) -> bool:
        """Whether the correlator states the noise of a product of two feeds, and not that of a Stokes parameter."""
        return self._baselines.products.is_single

    def variance(self, records: Indices, channels: slice, stokes: tuple[str, ...] | None) -> Floats:
        """σ² × time × channel width in Jy² s Hz, (records, channels, stokes). For None, that of its first product."""
        recorded = self._baselines.columns
        if stokes is None or self.is_of_one_product:
            columns = [0]
        elif missing := [name for name in stokes if name not in recorded]:
            raise InputError(
                f"has {missing[0]}, for which the campaign's correlator gives no noise. Add it to its stokes."
            )
        else:
            columns = [recorded.index(name) for name in stokes]
        noise = self._of_any_pair(records) if self._baseline is None else self._by_pair(records, self._baseline)
        variance = noise[..., columns][:, self._nearest[channels]] ** 2 * self._widths[channels, None]
        return variance / self._through_air(records)[:, None, None]

    def check_band(self, frequencies: Floats) -> None:
        """Warn if any of these channels, in Hz, lies outside the correlator's bands."""
        low, high = self._correlator.band.to_value(u.GHz).reshape(-1, 2).T
        used = frequencies / 1e9
        if not ((used[:, None] >= low) & (used[:, None] <= high)).any(axis=1).all():
            bands = ", ".join(f"{start:.4g}–{end:.4g}" for start, end in zip(low, high, strict=True))
            warn(
                f"{self._reading.path.name} has channels at {used.min():.4g}–{used.max():.4g} GHz, and takes its noise "
                f"from a correlator for {bands} GHz. Check that the campaign's instrument is the file's."
            )

    def _by_pair(self, records: Indices, every_baseline: Indices) -> Floats:
        """In Jy s^½, (records, the correlator's channels, its columns)."""
        baseline, lengths = every_baseline[records], self._lengths[records]
        crossed = lengths > 0
        count = len(self._baselines.pairs)
        shortest, longest = np.full(count, lengths.max()), np.zeros(count)
        np.minimum.at(shortest, baseline[crossed], lengths[crossed])
        np.maximum.at(longest, baseline[crossed], lengths[crossed])
        span = np.maximum(longest - shortest, 0)
        if span.max() <= 1e-6 * lengths.max():
            return self._baselines.sensitivity(shortest)[baseline]
        table = np.stack([self._baselines.sensitivity(shortest + span * at) for at in np.linspace(0, 1, _LENGTHS)])
        along = np.clip((lengths - shortest[baseline]) / np.where(span > 0, span, 1)[baseline], 0, 1) * (_LENGTHS - 1)
        below = np.minimum(along.astype(int), _LENGTHS - 2)
        share = (along - below)[:, None, None]
        return (1 - share) * table[below, baseline] + share * table[below + 1, baseline]

    def _of_any_pair(self, records: Indices) -> Floats:
        """The same for antennas that are not the array's, whose dishes are all alike."""
        per_band = []
        for correlator in each_band(self._correlator):
            ell = 2 * np.pi * np.outer(self._lengths[records], correlator.frequencies.to_value(u.Hz) / SPEED_OF_LIGHT)
            noise = correlator.sensitivity(self._instrument.dish, ell).to_value(u.Jy * u.s**0.5)
            per_band.append(np.broadcast_to(noise, (*ell.shape, len(self._baselines.columns))))
        return np.concatenate(per_band, axis=1)

    def _through_air(self, records: Indices) -> Floats:
        """The share of each record's weight that the atmosphere leaves."""
        if self._baselines.atmosphere is None:
            return np.ones(len(records))
        moments, moment = self._dataset.moments, self._dataset.moment[records]
        latitude = self._dataset.antennas.latitude
        heights = elevation(latitude, moments.hour_angles[moment], moments.apparent[moment, 1])
        if heights.min() <= 0:
            raise InputError(
                "has records below the horizon, where the campaign's atmosphere gives no noise. Check the file's site "
                'and times, remove the atmosphere, or set data.noise = "weights".'
            )
        distinct, height = np.unique(heights, return_inverse=True)
        baseline = 0 if self._baseline is None else self._baseline[records]
        return self._baselines.weight_through_air(distinct)[height, baseline]


def baseline_of_records(dataset: Dataset, instrument: Instrument, reading: Reading) -> Indices | None:
    """Each record's index into the array's pairs, which is 0 for an autocorrelation. None if they do not match."""
    if (position := positions_in_array(dataset.antennas, instrument, reading)) is None:
        return None
    first, second = baselines_of(instrument).pairs.T
    table = np.zeros((second.max() + 1,) * 2, int)
    table[first, second] = table[second, first] = np.arange(len(first))
    return table[tuple(position[dataset.pairs].T)]
