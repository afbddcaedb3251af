"""The noise of a file's visibilities: stored by instrusim, given by the file's weights, or the correlator's.

pyuvdata's nsample is a count: times the integration time, it is the time that went into a visibility. Averaging keeps
it near 1, and widens the channel or lengthens the time. AIPS's weights are 1/σ². pyuvdata reads and writes the one as
the other, so the file's origin has to tell them apart.
"""

from functools import cached_property
from typing import Any

import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Floats
from instrusim.io.uvdata.layout import Layout
from instrusim.io.uvdata.pieces import Piece
from instrusim.io.uvdata.products import is_summed, product_names
from instrusim.io.uvdata.sensitivity import Sensitivity
from instrusim.io.uvdata.source import Source
from instrusim.io.uvdata.stokes import Recipe

# Values within this factor of the correlator's 1/σ² look like weights.
_LIKE_WEIGHTS = 2.0


class Noise:
    """The noise of the records in `file`, pyuvdata's object. What nsample means is judged once, on the piece `first`.

    `lengths` has each record's projected baseline in metres, and `jansky` the file's unit in Jy for each channel.

    Attributes
    ----------
    origin
        Words for where the noise comes from.
    """

    def __init__(self, file: Any, first: Piece, lengths: Floats, jansky: Floats, source: Source) -> None:
        self._file, self._first, self._lengths, self._jansky, self._source = file, first, lengths, jansky, source
        self._outline, self._keys, self._reading = source.outline, source.keys, source.reading
        self._widths = np.abs(file.channel_width)
        self._typical = float(np.median(first.nsample[first.good]))
        self._counted, layout = True, source.layout
        if layout and self._keys.noise != "correlator":
            self.origin = "stored with it"
        elif not layout and (self._keys.noise == "weights" or (self._keys.noise == "auto" and self._holds_weights())):
            self.origin = "from its weights"
        else:
            self.origin = "from the correlator"
            self._sensitivity.check_band(file.freq_array[first.good.any(axis=(0, 2))])
            if layout:
                self._counted = layout.uniform_noise
            elif self._outline.form != "uvh5" and not self._weights_are_counts():
                self._reading.leave("column", ["of weights, but for its flags"])
                self._counted = False

    def variance(self, piece: Piece, recipes: dict[str, Recipe] | None) -> Floats:
        """σ² of the real part in Jy², (records, channels, stokes). With no recipes, that of each of the products."""
        layout = self._source.layout
        if layout and self.origin == "stored with it":
            return _combined(piece, recipes, self._stored(piece, layout))
        if self.origin == "from its weights":
            return _combined(piece, recipes, self._jansky[:, None] ** 2 / piece.nsample)
        counts = self._counts(piece) if self._counted else 1
        relative = _combined(piece, recipes, self._product_share() / (counts * self._time_bandwidth(piece)))
        return relative * self._sensitivity.variance(piece.records, tuple(recipes) if recipes else None)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        if self._source.instrument is None:
            raise InputError("needs a correlator for its noise. Give an instrument too.")
        return Sensitivity(self._file, self._lengths, self._source.instrument, self._reading)

    def _time_bandwidth(self, piece: Piece) -> Floats:
        """In s Hz, (records, channels, 1)."""
        if self._file.integration_time is not None:
            seconds = np.broadcast_to(self._file.integration_time, len(self._lengths))[piece.records]
            product = np.outer(np.where(piece.good.any(axis=(1, 2)), seconds, 1), self._widths)
            if np.all(np.isfinite(product) & (product > 0)):
                return product[..., None]
        raise InputError(
            "lacks a positive integration time or channel width, which the noise needs. "
            'If its weights are 1/σ², set data.noise = "weights".'
        )

    def _merged_channels(self, layout: Layout) -> Floats:
        """How many of the written channels each of the file's holds, (channels, 1)."""
        return np.maximum(np.round(self._widths / layout.widths_at(self._file.freq_array)), 1)[:, None]

    def _counts(self, piece: Piece) -> Floats:
        """instrusim writes no count above 1. Averaging with sum_nsample raises them, and so counts channels twice."""
        if self._source.layout:
            merged, judged = self._merged_channels(self._source.layout), self._first.nsample
            if merged.max() > 1 and judged.max() > 1 + 1e-6 and (judged <= merged + 1e-6).all():
                self._reading.assume("counts that were summed over the averaged channels")
                return piece.nsample / merged
        return piece.nsample

    def _stored(self, piece: Piece, layout: Layout) -> Floats:
        if layout.noise is not None:
            return layout.noise / (self._counts(piece) * self._time_bandwidth(piece))
        # Version 1 has 1/σ² in nsample, of which averaging takes the mean and not the sum.
        if self._outline.resampled_in_time:
            raise InputError(
                "has 1/σ² in nsample, as format version 1 did, and resampling in time has spoiled that. "
                'Write it again, or set data.noise = "correlator".'
            )
        merged = self._merged_channels(layout)
        if merged.max() > 1:
            self._reading.assume("weights that are the means of those of the averaged channels")
        return 1 / (piece.nsample * merged)

    def _could_be_counts(self) -> bool:
        """Counts are whole, but for what flags have taken from them."""
        return self._typical.is_integer() or self._first.nsample.max() <= 1

    def _weights_are_counts(self) -> bool:
        """In UVFITS and in a Measurement Set, they are so only if pyuvdata put them there."""
        by_pyuvdata = "pyuvdata" in self._outline.history
        return self._typical == 1 or (by_pyuvdata and self._could_be_counts() and not self._matches_correlator())

    def _matches_correlator(self) -> bool:
        """Whether nsample is about the 1/σ² that the correlator has for a count of 1."""
        if self._source.instrument is None or self._file.integration_time is None:
            return False
        first = self._first
        variance = self._sensitivity.variance(first.records, None) * self._product_share()
        variance = variance / self._time_bandwidth(first) / self._jansky[:, None] ** 2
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
        names, instrument = product_names(self._file), self._source.instrument
        if self._sensitivity.is_of_one_product:
            of_feeds = 1.0
        else:
            # A Stokes parameter is the mean of two products, if the correlator records polarization.
            of_feeds = 2.0 if len(names) > 1 or (instrument and len(instrument.correlator.stokes) > 1) else 1.0
        if is_summed(self._file, self._keys):
            of_feeds /= 4
        return np.array([1 if name.startswith("p") else of_feeds for name in names])


def _combined(piece: Piece, recipes: dict[str, Recipe] | None, variance: Floats) -> Floats:
    variance = np.where(piece.good, variance, np.inf)
    if recipes is None:
        return variance
    return np.stack([recipe[piece.records].variance(variance) for recipe in recipes.values()], axis=-1)
