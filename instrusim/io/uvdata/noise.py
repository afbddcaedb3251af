"""The noise of a file's visibilities: stored by instrusim, given by the file's weights, or the correlator's.

pyuvdata's nsample is a count: times the integration time, it is the time that went into a visibility. Averaging keeps
it near 1, and widens the channel or lengthens the time. AIPS's weights are 1/σ². pyuvdata reads and writes the one as
the other, so the file's origin has to tell them apart.
"""

from typing import Any

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats, Mask
from instrusim.hardware.instrument import Instrument
from instrusim.io.uvdata.conventions import DataConventions
from instrusim.io.uvdata.layout import Layout
from instrusim.io.uvdata.outline import Outline
from instrusim.io.uvdata.products import is_summed, product_names
from instrusim.io.uvdata.stokes import Recipe
from instrusim.numerics.geometry import length
from instrusim.readers.reading import Reading

# Values within this factor of the correlator's 1/σ² look like weights.
_LIKE_WEIGHTS = 2.0


class Noise:
    """The noise of the records in `file`, pyuvdata's object.

    `good` (records, channels, products) marks the values to use. `baselines` is (records, 2) in metres. `jansky`
    is the file's unit in Jy, for each channel.
    """

    def __init__(
        self,
        file: Any,
        good: Mask,
        baselines: Floats,
        jansky: Floats,
        outline: Outline,
        instrument: Instrument | None,
        keys: DataConventions,
        reading: Reading,
    ) -> None:
        self._file, self._good, self._baselines, self._jansky = file, good, baselines, jansky
        self._outline, self._instrument, self._keys, self._reading = outline, instrument, keys, reading
        self._nsample = np.where(good, file.nsample_array, 1).astype(float)
        self._widths = np.abs(file.channel_width)

    def of_stokes(self, recipes: dict[str, Recipe], layout: Layout | None) -> tuple[Floats, str]:
        """σ² of the real part in Jy², (records, channels, stokes), and words for where it comes from."""
        if layout and self._keys.noise != "correlator":
            return self._combined(recipes, self._stored(layout)), "stored with it"
        if layout:
            counts = self._own_counts(layout) if layout.uniform_noise else np.ones_like(self._nsample)
        elif self._keys.noise == "weights" or (self._keys.noise == "auto" and self._holds_weights()):
            return self._combined(recipes, self._jansky[:, None] ** 2 / self._nsample), "from its weights"
        elif self._outline.form == "uvfits" and not self._uvfits_holds_counts():
            self._reading.leave("column", ["of weights, but for its flags"])
            counts = np.ones_like(self._nsample)
        else:
            counts = self._nsample
        self._check_band()
        relative = self._combined(recipes, self._product_share() / (counts * self._time_bandwidth()))
        return relative * self._correlator(tuple(recipes)), "from the correlator"

    def _combined(self, recipes: dict[str, Recipe], variance: Floats) -> Floats:
        variance = np.where(self._good, variance, np.inf)
        return np.stack([recipe.variance(variance) for recipe in recipes.values()], axis=-1)

    def _time_bandwidth(self) -> Floats:
        """In s Hz, (records, channels, 1)."""
        seconds = self._file.integration_time
        if seconds is not None:
            product = np.outer(np.where(self._good.any(axis=(1, 2)), seconds, 1), self._widths)
            if np.all(np.isfinite(product) & (product > 0)):
                return product[..., None]
        raise InputError(
            "lacks a positive integration time or channel width, which the noise needs. "
            'If its weights are 1/σ², set data.noise = "weights".'
        )

    def _merged_channels(self, layout: Layout) -> Floats:
        """How many of the written channels each of the file's holds, (channels, 1)."""
        return np.maximum(np.round(self._widths / layout.channel_width), 1)[:, None]

    def _own_counts(self, layout: Layout) -> Floats:
        """No count was written above 1. Averaging with sum_nsample raises them, and so counts the channels twice."""
        merged = self._merged_channels(layout)
        if merged.max() > 1 and self._nsample.max() > 1 + 1e-6 and (self._nsample <= merged + 1e-6).all():
            self._reading.assume("counts that were summed over the averaged channels")
            return self._nsample / merged
        return self._nsample

    def _stored(self, layout: Layout) -> Floats:
        if layout.noise is not None:
            return layout.noise / (self._own_counts(layout) * self._time_bandwidth())
        # Version 1 has 1/σ² in nsample, of which averaging takes the mean and not the sum.
        if self._outline.resampled_in_time:
            raise InputError(
                "has 1/σ² in nsample, as format version 1 did, and resampling in time has spoiled that. "
                'Write it again, or set data.noise = "correlator".'
            )
        merged = self._merged_channels(layout)
        if merged.max() > 1:
            self._reading.assume("weights that are the means of those of the averaged channels")
        return 1 / (self._nsample * merged)

    def _typical(self) -> float:
        return float(np.median(self._nsample[self._good]))

    def _could_be_counts(self) -> bool:
        """Counts are whole, but for what flags have taken from them."""
        return self._typical().is_integer() or self._nsample.max() <= 1

    def _uvfits_holds_counts(self) -> bool:
        by_pyuvdata = "pyuvdata" in self._outline.history
        return self._typical() == 1 or (by_pyuvdata and self._could_be_counts() and not self._matches_correlator())

    def _matches_correlator(self) -> bool:
        """Whether nsample is about the 1/σ² that the correlator has for a count of 1."""
        if self._instrument is None or self._file.integration_time is None:
            return False
        correlator = self._correlator(self._instrument.correlator.stokes[:1])
        variance = correlator * self._product_share() / self._time_bandwidth() / self._jansky[:, None] ** 2
        return bool(1 / _LIKE_WEIGHTS < np.median((self._nsample * variance)[self._good]) < _LIKE_WEIGHTS)

    def _holds_weights(self) -> bool:
        """Judge another program's file, and say so."""
        if self._outline.form == "uvfits":
            weights = not self._uvfits_holds_counts()
            meaning = "are 1/σ² of the real part" if weights else "count samples"
            self._reading.assume(f"weights that {meaning} (data.noise overrules it)")
            return weights
        typical = self._typical()
        matches = typical != 1 and self._matches_correlator()
        weights = matches and not typical.is_integer()
        meaning = "1/σ² of the real part" if weights else "a count of samples"
        self._reading.assume(f"nsample {meaning} (data.noise overrules it)")
        if matches or not self._could_be_counts():
            warn(
                f"The nsample of {self._reading.path.name} is about {typical:.4g}, which could be a count or 1/σ². It "
                f'is taken as {meaning}. Set data.noise to "correlator" for a count, or to "weights".'
            )
        return weights

    def _product_share(self) -> Floats:
        """Each product's variance over that of a Stokes parameter, which the correlator states. (products,)."""
        names = product_names(self._file)
        # A Stokes parameter is the mean of two products, if the correlator records polarization.
        two_hands = len(self._required_instrument().correlator.stokes) > 1 or len(names) > 1
        of_feeds = (2 if two_hands else 1) / (4 if is_summed(self._file, self._keys) else 1)
        return np.array([1 if name.startswith("p") else of_feeds for name in names])

    def _required_instrument(self) -> Instrument:
        if self._instrument is None:
            raise InputError("needs a correlator for its noise. Give an instrument too.")
        return self._instrument

    def _correlator(self, stokes: tuple[str, ...]) -> Floats:
        """σ² × time × channel width in Jy² s Hz, (records, channels, stokes)."""
        instrument = self._required_instrument()
        correlator = instrument.correlator
        if missing := [name for name in stokes if name not in correlator.stokes]:
            raise InputError(
                f"has {missing[0]}, for which the campaign's correlator gives no noise. Add it to its stokes."
            )
        own = correlator.frequencies.to_value(u.Hz)
        ell = 2 * np.pi * np.outer(length(self._baselines), own / SPEED_OF_LIGHT)
        noise = correlator.sensitivity(instrument.dish, ell).to_value(u.Jy * u.s**0.5)
        noise = np.broadcast_to(noise, (*ell.shape, len(correlator.stokes)))
        columns = [correlator.stokes.index(name) for name in stokes]
        nearest = np.abs(self._file.freq_array[:, None] - own).argmin(axis=1)
        return noise[..., columns][:, nearest] ** 2 * correlator.channel_width.to_value(u.Hz)

    def _check_band(self) -> None:
        low, high = self._required_instrument().correlator.band.to_value(u.GHz)
        used = self._file.freq_array[self._good.any(axis=(0, 2))] / 1e9
        if used.min() < low or used.max() > high:
            warn(
                f"{self._reading.path.name} has channels at {used.min():.4g}–{used.max():.4g} GHz, and takes its noise "
                f"from a correlator for {low:.4g}–{high:.4g} GHz. Check that the campaign's instrument is the file's."
            )
