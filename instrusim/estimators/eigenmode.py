"""Optimal subspace filtering (eqs. 18, 19)."""

import numpy as np
from attrs import evolve, frozen

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import InputError, warn
from instrusim.base.types import Floats, Indices
from instrusim.covariance.choice import use_dense
from instrusim.covariance.dense.parity import split
from instrusim.covariance.dense.solver import DenseCovariance, build_blocks
from instrusim.covariance.dense.subspace import EigenmodeBlock, Eigenmodes
from instrusim.declarations.keys import number, one_of_group
from instrusim.estimators.maximum_likelihood.maximum import fisher_forecast, maximize
from instrusim.estimators.quadratic import Iterated
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers

# The default cut is judged at the fiducial weights. It leaves room, below 5%, for the other weights of a fit.
_GROWTH_ALLOWED = 1.04
_GROWTH_WARNED_OF = 1.25


@frozen(eq=False)
class _Cut:
    covariances: list[DenseCovariance]
    kept: int
    fraction: float
    least: float
    growth: Floats


@frozen(kw_only=True)
class EigenmodeEstimator(Iterated):
    """Maximum likelihood on the modes of highest signal-to-noise. By default no band's error grows by over 5%."""

    keep_fraction: float | None = number(
        positive=True, maximum=1, default=None, group="cut", doc="The share of modes kept."
    )
    min_signal_to_noise: float | None = number(
        minimum=0, default=None, group="cut", doc="Keep modes whose signal variance is at least this times the noise's."
    )

    def __attrs_post_init__(self) -> None:
        one_of_group(self, "cut", required=False)

    def check(self, analysis: Analysis) -> None:
        use_dense(analysis.parts, analysis.model, "dense", extra=len(analysis.model) + 3)

    def fit(self, analysis: Analysis, visibilities: Visibilities, seed: int) -> BandPowers:
        cut = self._cut(analysis)
        result = maximize(
            analysis, cut.covariances, visibilities, seed, tolerance=self.tolerance, most=self.max_iterations
        )
        return self._reported(
            evolve(result, diagnostics={**result.diagnostics, "degrees_of_freedom": cut.kept}), analysis
        )

    def forecast(self, analysis: Analysis, seed: int) -> BandPowers:
        return self._reported(fisher_forecast(analysis, self._cut(analysis).covariances, seed), analysis)

    def _reported(self, result: BandPowers, analysis: Analysis) -> BandPowers:
        cut = self._cut(analysis)
        growth = cut.growth[: analysis.reported]
        if len(weak := np.flatnonzero(growth > _GROWTH_WARNED_OF)):
            bands = "; ".join(f"{analysis.label(band)} by {growth[band]:.2g} times" for band in weak)
            warn(
                f"The eigenmode cut is filtering weak bands away. Errors grow in {bands}. Keep more modes, "
                "or widen them."
            )
        found = {"kept_fraction": cut.fraction, "least_signal_to_noise": cut.least, "error_growth": growth.tolist()}
        return evolve(result, diagnostics={**result.diagnostics, **found})

    def _cut(self, analysis: Analysis) -> _Cut:
        return analysis.cached(
            ("eigenmodes", self.keep_fraction, self.min_signal_to_noise), lambda: self._make_cut(analysis)
        )

    def _make_cut(self, analysis: Analysis) -> _Cut:
        self.check(analysis)
        model, parts = analysis.model, analysis.parts
        modes = [[Eigenmodes(space) for space in build_blocks(part, model, split(part))] for part in parts]
        ranked = np.sort(np.concatenate([half.signal_to_noise for halves in modes for half in halves]))[::-1]
        thresholds = np.append(self._thresholds(ranked), 0)

        def counts(half: Eigenmodes) -> Indices:
            # Modes that are equal by symmetry stay or go together.
            return np.searchsorted(-half.signal_to_noise, -thresholds * (1 - 1e-9), side="right")

        fishers = analysis.total([np.sum([half.fishers(counts(half)) for half in halves], axis=0) for halves in modes])
        growth = np.array([_errors(fisher) for fisher in fishers]) / np.sqrt(np.diag(analysis.inverse(fishers[-1])))
        given = one_of_group(self, "cut", required=False)
        chosen = 0 if given else int(np.argmax(growth.max(axis=1) <= _GROWTH_ALLOWED))
        if not np.isfinite(growth[chosen]).all():
            raise InputError(
                "leaves too few modes to measure every band. Keep more, or use wider bands.", f"estimator.{given}"
            )
        kept = [
            [EigenmodeBlock(half, count) for half in halves if (count := int(counts(half)[chosen]))] for halves in modes
        ]
        sizes = [sum(space.elements for space in spaces) for spaces in kept]
        if not all(sizes):
            raise InputError("leaves no mode of some fields. Keep more.", f"estimator.{given}")
        return _Cut(
            covariances=[DenseCovariance(part, model, spaces) for part, spaces in zip(parts, kept, strict=True)],
            kept=sum(part.fields * min(size, part.degrees_of_freedom) for part, size in zip(parts, sizes, strict=True)),
            fraction=sum(sizes) / len(ranked),
            least=float(thresholds[chosen]),
            growth=growth[chosen],
        )

    def _thresholds(self, ranked: Floats) -> Floats:
        if self.min_signal_to_noise is not None:
            return np.array([self.min_signal_to_noise])
        fractions = np.arange(1, 101) / 100 if self.keep_fraction is None else np.array([self.keep_fraction])
        return ranked[np.maximum(np.round(fractions * len(ranked)).astype(int) - 1, 0)]


def _errors(fisher: Floats) -> Floats:
    size = np.sqrt(np.maximum(np.diag(fisher), 1e-300))
    strength, mixture = np.linalg.eigh(fisher / size / size[:, None])
    return np.sqrt(mixture**2 @ (1 / strength)) / size if strength[0] > 1e-9 else np.full(len(size), np.inf)
