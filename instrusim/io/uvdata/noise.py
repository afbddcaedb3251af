"""The noise of a file's visibilities: stored by instrusim, given by the file's weights, or the correlator's.

pyuvdata's nsample is a count: times the integration time, it is the time that went into a visibility. Averaging keeps
it near 1, and widens the channel or lengthens the time. AIPS's weights are 1/σ². pyuvdata reads and writes the one as
the other, so the file's origin has to tell them apart.
"""

from functools import cached_property

import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Floats
from instrusim.io.uvdata.dataset import Dataset
from instrusim.io.uvdata.layout import Layout
from instrusim.io.uvdata.pieces import Piece
from instrusim.io.uvdata.products import is_summed
from instrusim.io.uvdata.sensitivity import Sensitivity
from instrusim.io.uvdata.source import Source
from instrusim.io.uvdata.stokes import Recipe

# Values within this factor of the correlator's 1/σ² look like weights.
_LIKE_WEIGHTS = 2.0
# Counts and weights may be stored in single precision.
_ROUNDING = 1 + 1e-5
_STORED, _WEIGHTS, _CORRELATOR = "stored with it", "from its weights", "from the correlator"


class Noise:
    """The noise of a dataset's records. What nsample means is judged once, on the piece `first`.

    `lengths` has each record's projected baseline in metres, and `jansky` the file's unit in Jy for each channel.

    Attributes
    ----------
    origin
        Words for where the noise comes from.
    """

    def __init__(self, dataset: Dataset, first: Piece, lengths: Floats, jansky: Floats, source: Source) -> None:
        self._dataset, self._first, self._source = dataset, first, source
        self._lengths, self._jansky = lengths, jansky
        self._outline, self._keys, self._reading = source.outline, source.keys, source.reading
        self._typical = float(np.median(first.nsample[first.good]))
        self._counted, layout = True, source.layout
        if layout and self._keys.noise != "correlator":
            self.origin = _WEIGHTS if layout.has_counts and self._counts_became_weights(layout) else _STORED
        elif not layout and (self._keys.noise == "weights" or (self._keys.noise == "auto" and self._holds_weights())):
            self.origin = _WEIGHTS
        else:
            self.origin = _CORRELATOR
            if layout:
                self._counted = layout.has_counts and layout.uniform_noise and not self._counts_were_changed(layout)
            elif self._outline.form != "uvh5" and not self._weights_are_counts():
                self._reading.leave("column", ["of weights, but for its flags"])
                self._counted = False

    def check_band(self, frequencies: Floats) -> None:
        """Warn if the noise is the correlator's, and that has none of its own at these frequencies, in Hz."""
        if self.origin == _CORRELATOR:
            self._sensitivity.check_band(frequencies)

    def variance(self, piece: Piece, recipes: dict[str, Recipe] | None) -> Floats:
        """σ² of the real part in Jy², (records, channels, stokes). With no recipes, that of each of the products."""
        layout = self._source.layout
        if layout and self.origin == _STORED:
            return _combined(piece, recipes, self._stored(piece, layout))
        if self.origin == _WEIGHTS:
            return _combined(piece, recipes, self._jansky[piece.channels, None] ** 2 / piece.nsample)
        counts = self._counts(piece) if self._counted else 1
        relative = _combined(piece, recipes, self._product_share() / (counts * self._time_bandwidth(piece)))
        return relative * self._sensitivity.variance(piece.records, piece.channels, tuple(recipes) if recipes else None)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        if self._source.instrument is None:
            raise InputError("needs a correlator for its noise. Give an instrument too.")
        return Sensitivity(self._dataset, self._lengths, self._source.instrument, self._reading)

    def _time_bandwidth(self, piece: Piece) -> Floats:
        """In s Hz, (records, channels, 1)."""
        if self._dataset.durations is not None:
            seconds = np.where(piece.good.any(axis=(1, 2)), self._dataset.durations[piece.records], 1)
            product = np.outer(seconds, self._dataset.widths[piece.channels])
            if np.all(np.isfinite(product) & (product > 0)):
                return product[..., None]
        raise InputError(
            "lacks a positive integration time or channel width, which the noise needs. "
            'If its weights are 1/σ², set data.noise = "weights".'
        )

    def _merged_channels(self, piece: Piece, layout: Layout) -> Floats:
        """How many of the written channels each of the piece's holds, (channels, 1)."""
        written = layout.widths_at(self._dataset.frequencies[piece.channels])
        return np.maximum(np.round(self._dataset.widths[piece.channels] / written), 1)[:, None]

    def _counts(self, piece: Piece) -> Floats:
        """instrusim writes no count above 1. Averaging with sum_nsample raises them, and so counts channels twice."""
        if layout := self._source.layout:
            merged, judged = self._merged_channels(self._first, layout), self._first.nsample
            if judged.max() > _ROUNDING and (judged <= merged * _ROUNDING).all():
                self._reading.assume("counts that were summed over the averaged channels")
                return piece.nsample / self._merged_channels(piece, layout)
        return piece.nsample

    def _counts_were_changed(self, layout: Layout) -> bool:
        """Whether CASA has replaced the counts that instrusim wrote, or summed them in time. pyuvdata does neither."""
        if self._outline.form != "ms" and self._outline.saved_by != "casacore":
            return False
        return self._outline.reweighted or self._exceed_written_counts(layout)

    def _exceed_written_counts(self, layout: Layout) -> bool:
        return bool((self._first.nsample > self._merged_channels(self._first, layout) * _ROUNDING).any())

    def _counts_became_weights(self, layout: Layout) -> bool:
        """Whether a file to which instrusim wrote counts now holds 1/σ²."""
        if self._outline.reweighted:
            self._reading.assume("weights that statwt has made 1/σ² of the real part (data.noise overrules it)")
            return True
        if self._keys.noise == "weights":
            # The key may be meant for other files of the same job, so counts that are evidently intact are kept.
            intact = self._typical == 1 or (self._outline.form != "ms" and not self._exceed_written_counts(layout))
            if intact:
                self._reading.assume("the counts that instrusim wrote, to which data.noise does not apply")
            return not intact
        if self._counts_were_changed(layout):
            raise InputError(
                "had counts of at most 1 for its weights, as format version 2 did, and another program has changed "
                'them. Write it again. Or set data.noise to "weights" if they are now 1/σ², and otherwise to '
                '"correlator".'
            )
        return False

    def _stored(self, piece: Piece, layout: Layout) -> Floats:
        if layout.has_counts and layout.noise is not None:
            return layout.noise / (self._counts(piece) * self._time_bandwidth(piece))
        # Where CASA sums the weights of what it averages, pyuvdata takes their mean.
        weight = piece.nsample * self._samples_averaged(piece, layout)
        if self._has_mean_weights_of_channels(layout):
            self._reading.assume("weights that are the means of those of the averaged channels")
            weight = weight * self._merged_channels(piece, layout)
        return 1 / weight

    def _samples_averaged(self, piece: Piece, layout: Layout) -> Floats | float:
        """How many written samples pyuvdata has averaged into each record, (records, 1, 1)."""
        if not self._outline.resampled_in_time:
            return 1.0
        if layout.sample_time is None or self._dataset.durations is None:
            raise InputError(
                "has 1/σ² in nsample, and resampling in time has spoiled that. Resample a new UVH5 file, which has "
                'counts there, or set data.noise = "correlator".'
            )
        return self._dataset.durations[piece.records, None, None] / layout.sample_time

    def _has_mean_weights_of_channels(self, layout: Layout) -> bool:
        first = self._first
        merged = self._merged_channels(first, layout)
        if merged.max() == 1 or layout.noise is None:
            return bool(merged.max() > 1)
        if self._outline.saved_by != "pyuvdata":
            return False
        # No written weight was above this. A sum, which is pyuvdata's option sum_nsample, is.
        most = self._time_bandwidth(first) / merged / layout.noise
        return bool((first.nsample * self._samples_averaged(first, layout) <= most * _ROUNDING)[first.good].all())

    def _could_be_counts(self) -> bool:
        """Counts are whole, but for what flags have taken from them."""
        return self._typical.is_integer() or self._first.nsample.max() <= 1

    def _weights_are_counts(self) -> bool:
        """In UVFITS and in a Measurement Set, they are so only if pyuvdata put them there."""
        by_pyuvdata = "pyuvdata" in self._outline.history
        return self._typical == 1 or (by_pyuvdata and self._could_be_counts() and not self._matches_correlator())

    def _matches_correlator(self) -> bool:
        """Whether nsample is about the 1/σ² that the correlator has for a count of 1."""
        if self._source.instrument is None or self._dataset.durations is None:
            return False
        first = self._first
        variance = self._sensitivity.variance(first.records, first.channels, None) * self._product_share()
        variance = variance / self._time_bandwidth(first) / self._jansky[first.channels, None] ** 2
        return bool(1 / _LIKE_WEIGHTS < np.median((first.nsample * variance)[first.good]) < _LIKE_WEIGHTS)

    def _holds_weights(self) -> bool:
        """Judge another program's file, and say so."""
        if self._outline.form != "uvh5":
            weights = not self._weights_are_counts()
            meaning = "are 1/σ² of the real part" if weights else "count samples"
            self._reading.assume(f"weights that {meaning} (data.noise overrules it)")
            return weights
        matches = self._typical != 1 and self._matches_correlator()
        weights = matches and not self._typical.is_integer()
        meaning = "1/σ² of the real part" if weights else "a count of samples"
        self._reading.assume(f"nsample {meaning} (data.noise overrules it)")
        if matches or not self._could_be_counts():
            warn(
                f"The nsample of {self._reading.path.name} is about {self._typical:.4g}, which could be a count or "
                f'1/σ². It is taken as {meaning}. Set data.noise to "correlator" for a count, or to "weights".'
            )
        return weights

    def _product_share(self) -> Floats:
        """Each product's variance over the one that the correlator states, (products,)."""
        names, instrument = self._dataset.products, self._source.instrument
        if self._sensitivity.is_of_one_product:
            of_feeds = 1.0
        else:
            # A Stokes parameter is the mean of two products, if the correlator records polarization.
            of_feeds = 2.0 if len(names) > 1 or (instrument and len(instrument.correlator.stokes) > 1) else 1.0
        if is_summed(self._dataset, self._keys):
            of_feeds /= 4
        return np.array([1 if name.startswith("p") else of_feeds for name in names])


def _combined(piece: Piece, recipes: dict[str, Recipe] | None, variance: Floats) -> Floats:
    variance = np.where(piece.good, variance, np.inf)
    if recipes is None:
        return variance
    return np.stack([recipe.variance(variance) for recipe in recipes.values()], axis=-1)
