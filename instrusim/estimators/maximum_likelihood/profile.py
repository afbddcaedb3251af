"""Intervals along the profile likelihood, for bands with too few modes for the closed form of intervals.py.

One band is walked away from its estimate, and at each step the likelihood is maximized over all the other parameters by
Fisher scoring. What is left of the gradient there is the band's efficient score (Rao's test). It is a quadratic form in
the data, so its variance and skewness at that point are known exactly, and a gamma distribution with those gives the
chance of a lower one. The interval holds the values at which that chance is not extreme.

The fall of ln L along the same profile gives the same intervals where modes are many. With few, the peak can be a spike
where one mode's variance nearly vanishes, and intervals measured from its height cover too seldom.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from attrs import evolve, frozen
from scipy.special import ndtri

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.interface import Covariance
from instrusim.covariance.likelihood import NotPositiveError
from instrusim.results.band_powers import BandPowers
from instrusim.results.intervals import CHANCES_BELOW, skewed_cdf

# From this many modes up, the closed form of intervals.py is within about a tenth of an error of the profile.
_MANY_MODES = 30.0
# Bands × parameters × N³, which is about a second's work. Beyond it the closed form stands in.
_AFFORDABLE = 4e8
# The walk advances by about this many local errors, over which the deviate is nearly linear.
_STRIDE = 0.45
_MOST_STRIDES = 60
# Scoring stops when it could gain less than this in 2 ln L.
_CONVERGED = 2e-3
_MOST_SCORING_STEPS, _MOST_HALVINGS = 20, 12


@frozen(eq=False)
class _Block:
    """Independent whitened data with C = fixed + Σ value · derivative. `scatter` is Σ d dᵀ over the `fields`."""

    fixed: Floats
    derivatives: Floats
    scatter: Floats
    fields: int


@frozen(eq=False)
class _Point:
    """ln L and its derivatives at some `values`. `whitened` holds each block's L⁻¹ (∂C/∂value) L⁻ᵀ, with C = LLᵀ."""

    values: Floats
    log_likelihood: float
    gradient: Floats
    fisher: Floats
    whitened: list[Floats]


def with_profile_intervals(
    result: BandPowers, covariances: Sequence[Covariance], data: Sequence[Complexes], peak: Floats
) -> BandPowers:
    """The result with the profile's bounds for its bands of few modes, if the data are small enough.

    `data` has each covariance's own, in Jy, and `peak` holds all the parameters at the likelihood's maximum.
    """
    modes, spectra = result._distribution.modes, np.array(result.spectrum)
    few = modes < _MANY_MODES
    for band in np.flatnonzero(np.isinf(modes)):
        # A cross-spectrum has the modes of the two auto-spectra that it joins.
        joined = np.isin(spectra, [2 * letter for letter in spectra[band]])
        overlapping = (result.ell_min < result.ell_max[band]) & (result.ell_max > result.ell_min[band])
        few[band] = few[joined & overlapping].any()
    if not (result.converged and few.any()) or (blocks := _affordable_blocks(covariances, few.sum())) is None:
        return result
    whitened = [covariance.part.whiten(own) for covariance, own in zip(covariances, data, strict=True)]
    profile = ProfileLikelihood(blocks, whitened, peak)
    bounds = result._distribution.bounds() / result.error
    profiled = []
    for band in np.flatnonzero(few).tolist():
        if (found := profile.bounds(band)) is not None:
            bounds[:, band] = (found - peak[band]) / result.error[band]
            profiled.append(band)
    return evolve(result, bounds=bounds, diagnostics={**result.diagnostics, "profiled_bands": profiled})


def _affordable_blocks(covariances: Sequence[Covariance], bands: int) -> list[Sequence[DenseBlock]] | None:
    """The explicit blocks of each covariance, or None if profiling this many bands on them would take too long."""
    left = _AFFORDABLE / (bands * len(covariances[0].model))
    found = []
    for covariance in covariances:
        if (blocks := covariance.small_blocks(np.cbrt(left))) is None:
            return None
        # A small matrix costs as much as one of size 40, in Python's overhead.
        left -= sum(max(len(block.root), 40) ** 3 for block in blocks)
        if left < 0:
            return None
        found.append(blocks)
    return found


class ProfileLikelihood:
    """The exact likelihood of small data, about its maximum at `estimate`. Each part has its blocks and data."""

    def __init__(self, blocks: Sequence[Sequence[DenseBlock]], whitened: Sequence[Complexes], estimate: Floats) -> None:
        model = blocks[0][0].model
        self._blocks = []
        for of_part, data in zip(blocks, whitened, strict=True):
            for block in of_part:
                white = block.without_templates(block.take(data))
                derivatives = np.array([block.projected(block.assemble([each])) for each in block.derivatives])
                self._blocks.append(_Block(block.total(model.fixed_power), derivatives, white @ white.T, len(data)))
        self._estimate = estimate
        self._fiducial = model.start

    def bounds(self, band: int) -> Floats | None:
        """The band's `lower`, `upper` and `limit`, or None if the profile cannot be followed that far."""
        wanted = ndtri(CHANCES_BELOW)
        try:
            peak = self._at(self._estimate)
            path = self._walk(peak, band, wanted.max()) | self._walk(peak, band, wanted.min())
            if self._fiducial[band] > max(path):
                # A spike can hide a second, broad peak. The fiducial sky is a place to look for it from.
                with suppress(NotPositiveError, np.linalg.LinAlgError):
                    start = self._maximized(self._at(self._fiducial), band)
                    path |= self._walk(start, band, wanted.min(), floor=max(path))
        except (NotPositiveError, np.linalg.LinAlgError):
            return None
        values, deviates = np.array(sorted(path.items())).T
        # Each bound is the outermost crossing, so the deviate is made monotonic from that side.
        from_below, from_above = np.minimum.accumulate(deviates), np.maximum.accumulate(deviates[::-1])[::-1]
        return np.append(np.interp(-wanted[0], -from_below, values), np.interp(-wanted[1:], -from_above, values))

    def _walk(self, point: _Point, band: int, goal: float, floor: float = -np.inf) -> dict[float, float]:
        """The Gaussian deviate of the score at the band's values, from `point` until it passes `goal`."""
        path, direction = {}, 0.0
        for _ in range(_MOST_STRIDES):
            ridge = np.linalg.solve(point.fisher, np.eye(len(point.values))[band])
            ridge /= np.sqrt(np.abs(ridge[band]))
            chance = skewed_cdf(point.gradient @ ridge, self._skewness(point, ridge))
            path[point.values[band]] = deviate = float(ndtri(np.clip(chance, 1e-4, 1 - 1e-4)))
            direction = direction or np.sign(deviate - goal)
            if direction * (deviate - goal) <= 0 or point.values[band] < floor:
                return path
            if (moved := self._step(point, direction * _STRIDE * ridge, uphill=False)) is None:
                break
            point = self._maximized(moved, band)
        raise NotPositiveError

    def _maximized(self, point: _Point, band: int) -> _Point:
        """The best point with this band's value."""
        free = np.arange(len(point.values)) != band
        for _ in range(_MOST_SCORING_STEPS):
            step = np.zeros(len(free))
            step[free] = np.linalg.solve(point.fisher[np.ix_(free, free)], point.gradient[free])
            if point.gradient @ step < _CONVERGED or (moved := self._step(point, step, uphill=True)) is None:
                break
            point = moved
        return point

    def _step(self, point: _Point, step: Floats, *, uphill: bool) -> _Point | None:
        """Take the step, halved until the covariance is valid and, if asked, the likelihood rises."""
        for halvings in range(_MOST_HALVINGS):
            try:
                moved = self._at(point.values + step / 2**halvings)
            except NotPositiveError:
                continue
            if not uphill or moved.log_likelihood > point.log_likelihood:
                return moved
        return None

    def _skewness(self, point: _Point, ridge: Floats) -> float:
        """That of the score along `ridge`, which is scaled to give the score a unit variance."""
        third_cumulant = 0.0
        for block, whitened in zip(self._blocks, point.whitened, strict=True):
            along = np.tensordot(ridge, whitened, 1)
            third_cumulant += block.fields * float(np.vdot(along @ along, along))
        return third_cumulant

    def _at(self, values: Floats) -> _Point:
        count = len(values)
        log_likelihood, gradient, fisher, every = 0.0, np.zeros(count), np.zeros((count, count)), []
        for block in self._blocks:
            size = len(block.fixed)
            try:
                factor = np.linalg.cholesky(
                    block.fixed + (values @ block.derivatives.reshape(count, -1)).reshape(size, -1)
                )
            except np.linalg.LinAlgError:
                raise NotPositiveError from None
            inverse = np.linalg.inv(factor)
            scatter, whitened = inverse @ block.scatter @ inverse.T, inverse @ block.derivatives @ inverse.T
            flat = whitened.reshape(count, -1)
            log_likelihood -= block.fields * np.log(factor.diagonal()).sum() + scatter.trace() / 2
            gradient += flat @ (scatter - block.fields * np.eye(size)).ravel() / 2
            fisher += block.fields * flat @ flat.T / 2
            every.append(whitened)
        return _Point(values, log_likelihood, gradient, fisher, every)
