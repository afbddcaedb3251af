"""Whether the Wiener-filtered T and E maps look like those of Gaussian mocks through the same response.

If the sky is Gaussian, the data are one more draw among the mocks. So any measure of oddness that treats all the draws
alike gives the data a uniform rank, whatever the statistics' own distributions are, and that rank is the PTE.

The statistics are sums over fields. Where many fields are alike, mock surveys are drawn from a pool of mock fields.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from numbers import Integral

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats
from instrusim.imaging.filtering import Filter
from instrusim.imaging.gaussianity_result import Gaussianity
from instrusim.imaging.mocks import AlikeFields, alike_fields
from instrusim.imaging.morphology import STATISTICS, THRESHOLDS, integrals
from instrusim.running.progress import track
from instrusim.running.random_streams import stream

# A statistic has up to 11 values, whose covariance comes from the mocks.
_FEWEST_MOCKS = 30
_MOST_MOCKS = 1_000_000
# The rms of a map at each pixel comes from this many mocks of their own, smoothed over this share of λ/D.
_MOCKS_FOR_RMS, _SMOOTHING_IN_BEAMS = 32, 0.2
# Pixels are used where that rms is above this share of its peak.
_USED = 0.3
_FIELDS_AT_ONCE = 8
# The pool holds this many fields for each mock survey, or if that is more, this many for each field of the data.
_POOL_PER_MOCK, _POOL_PER_FIELD = 10, 2
# Added to the diagonal of a correlation matrix. A threshold that hardly any mock reaches would make it singular.
_RIDGE = 0.01
# The chance of a larger one is too small for a float.
_LARGEST_CHI_SQUARED = 1000

# Values by name, such as "T genus".
_Statistics = dict[str, Floats]


def check_mocks(mocks: int) -> None:
    if not isinstance(mocks, Integral) or mocks < _FEWEST_MOCKS:
        raise InputError(f"is {mocks!r}. Use a whole number, {_FEWEST_MOCKS} or more.", "mocks")
    if mocks > _MOST_MOCKS:
        raise InputError(f"is {mocks:,}, and would take days. Use at most {_MOST_MOCKS:,}.", "mocks")


def gaussianity_of(survey: Filter, fields: Iterable[int] | None, mocks: int, seed: int) -> Gaussianity:
    """The mocks are kept for other data with the same analysis and `seed`."""
    fields = survey.fields if fields is None else sorted(set(fields))
    if missing := set(fields) - set(survey.fields):
        raise InputError(f"there is no field {min(missing)}. The fields are numbered from 0.")
    sets = alike_fields(survey, fields)
    if not sets:
        raise InputError("names none that has any data left once the nuisances are taken out.", "fields")
    key = ("gaussianity", seed, tuple(fields))
    gauges = survey.analysis.shared(key, lambda: [_Gauge(each, fields, seed) for each in sets])
    if not any(gauge.scales for gauge in gauges):
        raise InputError("has no power in what these fields measure, so their Wiener maps are blank.", "sky.spectrum")

    of_mocks = survey.analysis.shared(
        (*key, mocks), lambda: _per_area(gauges, [gauge.mock_sums(mocks, seed) for gauge in gauges])
    )
    values = _per_area(gauges, [gauge.sums(each.data()) for gauge, each in zip(gauges, sets, strict=True)])
    oddness = {name: _oddness(np.vstack([values[name], of_mocks[name]])) for name in values}
    return Gaussianity(
        pte=_rank(np.sum(list(oddness.values()), axis=0)),
        ptes={name: _rank(each) for name, each in oddness.items()},
        thresholds=THRESHOLDS.copy(),
        values=values,
        mocks={name: each.copy() for name, each in of_mocks.items()},
        seed=seed,
    )


class _Gauge:
    """Measures the maps of the chosen fields of one set. `scales` has 1/rms for T and E, and 0 at unused pixels."""

    def __init__(self, alike: AlikeFields, fields: Sequence[int], seed: int) -> None:
        from scipy.ndimage import gaussian_filter

        self._alike, self._chosen = alike, np.isin(alike.fields, fields)
        self._count, self._pixel = int(self._chosen.sum()), float(np.degrees(alike.pixel))
        mock_maps = self._mock_maps(stream(seed, 0, f"gaussianity rms {alike.name}"))
        variance = sum(each**2 for each in islice(mock_maps, _MOCKS_FOR_RMS)) / _MOCKS_FOR_RMS
        width = _SMOOTHING_IN_BEAMS * alike.group.response.kernels.beam_scale / alike.pixel
        rms = np.sqrt(gaussian_filter(variance, (0, width, width))) * alike.space.holds(alike.east, alike.north)
        seen = set(alike.group.stokes_seen)
        self.scales = {
            plane: np.divide(1, own, out=np.zeros(own.shape), where=own > _USED * own.max())
            for plane, own, stokes in zip("TE", rms, ({"T"}, {"Q", "U"}), strict=True)
            if seen & stokes and own.any()
        }

    def area(self, plane: str) -> float:
        """That of all the chosen fields, in square degrees."""
        return self._count * np.count_nonzero(self.scales.get(plane, 0)) * self._pixel**2

    def sums(self, data: Complexes) -> _Statistics:
        """The integrals over the chosen fields, from the data of all the set's."""
        measured = self._measured(self._maps(self._alike.filtered(data)[self._chosen]))
        return {name: each.sum(axis=0) for name, each in measured.items()}

    def mock_sums(self, mocks: int, seed: int) -> _Statistics:
        """The same for each mock survey, with a first axis of mocks."""
        random, needed = stream(seed, 0, f"gaussianity {self._alike.name}"), mocks * self._count
        size = min(needed, max(_POOL_PER_MOCK * mocks, _POOL_PER_FIELD * self._count))
        pool = self._measured(track(islice(self._mock_maps(random), size), "Gaussian mocks", size))
        if size == needed:
            return {name: each.reshape(mocks, self._count, -1).sum(axis=1) for name, each in pool.items()}
        times_drawn = random.multinomial(self._count, np.full(size, 1 / size), mocks)
        # The data differ from the pool's mean by their own scatter, and by the error of that mean.
        widening, sums = np.sqrt(1 + self._count / size), {}
        for name, each in pool.items():
            mean = each.mean(axis=0)
            sums[name] = self._count * mean + widening * times_drawn @ (each - mean)
        return sums

    def _mock_maps(self, random: np.random.Generator) -> Iterator[Floats]:
        """Without end. Where the filter mixes fields, they come a whole survey at a time."""
        alike = self._alike
        while True:
            at_once = len(alike.fields) if alike.mixes else _FIELDS_AT_ONCE
            filtered = alike.filtered(np.array([alike.mock(random)[1] for _ in range(at_once)]))
            yield from self._maps(filtered[self._chosen] if alike.mixes else filtered)

    def _maps(self, filtered: Complexes) -> Iterator[Floats]:
        """The Wiener-filtered CMB of each field, (T and E, north, east)."""
        return (self._alike.image(self._alike.space.wiener(each, 0))[:2] for each in filtered)

    def _measured(self, maps: Iterable[Floats]) -> _Statistics:
        """The integrals over each field, with a first axis of fields."""
        measured = defaultdict(list)
        for images in maps:
            for plane, scale in self.scales.items():
                box = np.ix_(scale.any(axis=1), scale.any(axis=0))
                even = (images["TE".index(plane)] * scale)[box]
                for name, values in integrals(even, scale[box] > 0, self._pixel).items():
                    measured[f"{plane} {name}"].append(values)
        return {name: np.array(each) for name, each in measured.items()}


def _per_area(gauges: Sequence[_Gauge], sums: Sequence[_Statistics]) -> _Statistics:
    """The statistics of a whole survey, from the integrals over each set of fields."""
    pooled = {}
    for plane in "TE":
        if area := sum(gauge.area(plane) for gauge in gauges):
            for name in (f"{plane} {statistic}" for statistic in STATISTICS):
                pooled[name] = np.sum([each[name] for each in sums if name in each], axis=0) / area
    return pooled


def _oddness(draws: Floats) -> Floats:
    """For each of (draws, values), −ln of the Gaussian chance of its χ² against all the other draws.

    It puts statistics with one value and with many on one scale, so that they can be added.
    """
    from scipy.stats import chi2

    count, size = draws.shape
    spread = draws.std(axis=0)
    centred = (draws - draws.mean(axis=0)) / np.where(spread > 0, spread, 1)
    scatter = centred.T @ centred + _RIDGE * count * np.eye(size)
    leverage = (centred * np.linalg.solve(scatter, centred.T).T).sum(axis=1)
    # By the Sherman–Morrison formula, this takes each draw out of the covariance that it is judged by.
    chi_squared = count * leverage / (1 - leverage)
    return -chi2.logsf(np.minimum(chi_squared, _LARGEST_CHI_SQUARED), size)


def _rank(oddness: Floats) -> float:
    """The share of all the draws that are at least as odd as the first."""
    return float(np.mean(oddness >= oddness[0]))
