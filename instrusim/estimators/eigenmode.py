"""Maximum likelihood on the signal-to-noise eigenmodes: optimal subspace filtering, or Karhunen–Loève compression.

The whitened fiducial signal covariance is diagonalized, N^−½ S N^−½ = U Λ Uᵀ. The data UᵀN^−½ d then have unit noise,
and independent signals whose variances are the eigenvalues λ. Modes with λ below a threshold are dropped, and the
likelihood of the rest is maximized as by the quadratic estimator. One threshold serves all parts of the data. By
default it is the highest, in steps of 1% of the modes, at which the Fisher matrix of the kept modes gives nearly the
errors of them all.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from attrs import evolve, frozen

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import InputError, warn
from instrusim.base.types import Floats, Indices
from instrusim.covariance.coupled import with_coupling
from instrusim.covariance.dense.subspace import EigenmodeBlock, Eigenmodes
from instrusim.covariance.interface import Covariance
from instrusim.covariance.matrices import MatrixCovariance
from instrusim.covariance.plans import Needs
from instrusim.declarations.keys import number, one_of_group
from instrusim.estimators.estimator import own_analysis
from instrusim.estimators.maximum_likelihood.forecast import fisher_forecast
from instrusim.estimators.maximum_likelihood.maximum import maximize
from instrusim.estimators.quadratic import Iterated
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers

# The default cut is judged at the fiducial weights. It leaves room, below 5%, for the other weights of a fit.
_GROWTH_ALLOWED = 1.04
# A cut that the user chose is warned of if it makes an error this many times larger.
_GROWTH_WARNED_OF = 1.25
# Eigenvalues that agree to this share are equal by symmetry, and their modes stay or go together.
_DEGENERATE = 1e-9
# The least eigenvalue of a Fisher matrix with a unit diagonal at which every band still counts as measured.
_SINGULAR = 1e-9


@frozen(eq=False)
class _Cut:
    """Each part's covariance on its kept modes, and the factor by which the cut raises each parameter's error."""

    covariances: list[Covariance]
    kept_fraction: float
    threshold: float
    error_growth: Floats


@frozen(kw_only=True)
class EigenmodeEstimator(Iterated):
    """Maximum likelihood on the modes of highest signal-to-noise. By default no band's error grows by over 5%.

    The modes are the eigenvectors of the fiducial signal covariance in units of the noise, so it needs matrices.
    The diagnostics of a result give the `kept_fraction`, the `least_signal_to_noise` and each band's `error_growth`.
    """

    keep_fraction: float | None = number(
        positive=True, maximum=1, default=None, group="cut", doc="The fraction of the modes that is kept."
    )
    min_signal_to_noise: float | None = number(
        minimum=0, default=None, group="cut", doc="Keep modes whose signal variance is at least this times the noise's."
    )

    def __attrs_post_init__(self) -> None:
        one_of_group(self, "cut", required=False)

    def check(self, analysis: Analysis) -> None:
        """Raise an InputError if the matrices would not fit in memory.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        """
        own_analysis(self, analysis).plan(self._needs)

    def fit(self, analysis: Analysis, visibilities: Visibilities, seed: int) -> BandPowers:
        """The band powers of greatest likelihood, given the kept modes.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        visibilities
            The data, in Jy, observed as those that `analysis` was made from.
        seed
            Has no effect, since this estimator draws nothing.

        Returns
        -------
        The band powers D_ℓ in µK², (bands,), with their covariance in µK⁴, (bands, bands), and their windows.
        """
        analysis = own_analysis(self, analysis)
        cut = self._cut(analysis)
        result = maximize(
            analysis, cut.covariances, visibilities, seed, tolerance=self.tolerance, max_iterations=self.max_iterations
        )
        return _with_report_of(cut, result, analysis)

    def forecast(self, analysis: Analysis, seed: int) -> BandPowers:
        """The errors and windows from the Fisher matrix of the kept modes, at the fiducial spectrum.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        seed
            Has no effect, since this estimator draws nothing.

        Returns
        -------
        Band powers whose `power` is None, with their covariance in µK⁴, (bands, bands), and their windows.
        """
        analysis = own_analysis(self, analysis)
        cut = self._cut(analysis)
        return _with_report_of(cut, fisher_forecast(analysis, cut.covariances, seed), analysis)

    def __likelihood_covariances__(self, analysis: Analysis) -> Sequence[Covariance] | None:
        if type(self).fit is not EigenmodeEstimator.fit:
            return None  # a subclass with a fit of its own
        return self._cut(own_analysis(self, analysis)).covariances

    def __analysis_keys__(self) -> dict[str, Any]:
        return {"needs": self._needs}

    @property
    def _needs(self) -> Needs:
        # A fraction of the modes has its meaning only if all of them are there to be ranked.
        basis: Literal["modes", "data"] = "modes" if self.keep_fraction is None else "data"
        # Beside the solver's own, there is a matrix for each derivative, and three for the diagonalization.
        return Needs(basis=basis, matrices=True, extra_matrices=3, matrices_per_parameter=1)

    def _cut(self, analysis: Analysis) -> _Cut:
        key = ("eigenmodes", analysis.plan(self._needs), self.keep_fraction, self.min_signal_to_noise)
        return analysis.shared(key, lambda: self._make_cut(analysis))

    def _make_cut(self, analysis: Analysis) -> _Cut:
        cuts = _Cuts(analysis, analysis.covariances(self._needs), self._candidate_thresholds)
        given_key = one_of_group(self, "cut", required=False)
        # Errors fall as modes are added, and the last cut keeps them all.
        indices = range(len(cuts.thresholds))
        chosen = (
            0 if given_key else bisect_left(indices, True, key=lambda each: cuts.growth(each).max() <= _GROWTH_ALLOWED)
        )
        if not np.isfinite(cuts.growth(chosen)).all():
            raise InputError(
                "leaves too few modes to measure every band. Keep more, or use wider bands.", f"estimator.{given_key}"
            )
        counts = cuts.counts(chosen)
        if not all(map(any, counts)):
            raise InputError("leaves no mode of some fields. Keep more.", f"estimator.{given_key}")
        return _Cut(
            covariances=[cuts.covariance(part, chosen) for part in range(len(counts))],
            kept_fraction=sum(map(sum, counts)) / sum(part.size for part in analysis.parts),
            threshold=float(cuts.thresholds[chosen]),
            error_growth=cuts.growth(chosen),
        )

    def _candidate_thresholds(self, eigenvalues: Floats) -> Floats:
        """The one that the keys ask for, or else those that keep 1%, 2%, ... of the modes."""
        if self.min_signal_to_noise is not None:
            return np.array([self.min_signal_to_noise])
        fractions = np.arange(1, 101) / 100 if self.keep_fraction is None else np.array([self.keep_fraction])
        counts = np.maximum(np.round(fractions * len(eigenvalues)).astype(int), 1)
        falling = np.sort(eigenvalues)[::-1]
        return falling[counts - 1]


class _Cuts:
    """The eigenmodes of a survey, and the rising numbers of them that are kept by some falling `thresholds`.

    `candidates` makes those from all the eigenvalues. A last threshold is added, which keeps every mode.
    """

    def __init__(self, analysis: Analysis, uncut: Sequence[Covariance], candidates: Callable[[Floats], Floats]) -> None:
        self._analysis = analysis
        self._uncut = uncut
        # Symmetry may split a part into independent blocks, each with its own modes.
        self._modes = [[Eigenmodes(block) for block in each.of_one_field.small_blocks(np.inf) or ()] for each in uncut]
        eigenvalues = np.concatenate([modes.signal_to_noise for of_part in self._modes for modes in of_part])
        self.thresholds = np.append(candidates(eigenvalues), 0)
        self._fishers = [
            np.sum([modes.fishers(self._counts_above(modes)) for modes in of_part], axis=0) for of_part in self._modes
        ]
        self._uncut_errors = np.sqrt(np.diag(analysis.band_model.inverse(self._fisher(-1))))

    def counts(self, cut: int) -> list[list[int]]:
        """The modes that are kept in each block of each part."""
        return [[int(self._counts_above(modes)[cut]) for modes in of_part] for of_part in self._modes]

    def covariance(self, part: int, cut: int) -> Covariance:
        """That of one part on its kept modes."""
        whole = self._uncut[part].of_one_field
        with_counts = zip(self._modes[part], self.counts(cut)[part], strict=True)
        kept = [EigenmodeBlock(modes, count) for modes, count in with_counts if count]
        of_one_field = MatrixCovariance(whole.part, whole.model, kept, whole.name, "unused", whole.highest_multipole)
        return with_coupling(of_one_field, self._uncut[part].part)

    def growth(self, cut: int) -> Floats:
        """Each parameter's error over its error with every mode."""
        return _errors(self._fisher(cut)) / self._uncut_errors

    def _fisher(self, cut: int) -> Floats:
        per_field = [of_part[cut] for of_part in self._fishers]
        for index, (part, counts) in enumerate(zip(self._analysis.parts, self.counts(cut), strict=True)):
            if part.coupled and any(counts):
                # These templates are not among the modes that are dropped, so they take some of those that are kept.
                per_field[index] = self.covariance(index, cut).given(None, 0).at(None).information().fisher
        return self._analysis.total(per_field)

    def _counts_above(self, modes: Eigenmodes) -> Indices:
        """How many of a block's modes each threshold keeps. The signs make the eigenvalues rise, as a search needs."""
        return np.searchsorted(-modes.signal_to_noise, -self.thresholds * (1 - _DEGENERATE), side="right")


def _errors(fisher: Floats) -> Floats:
    """√(F⁻¹)_aa, or infinities if F is singular."""
    scale = np.sqrt(np.maximum(np.diag(fisher), 1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(fisher / scale / scale[:, None])
    if eigenvalues[0] > _SINGULAR:
        return np.sqrt(eigenvectors**2 @ (1 / eigenvalues)) / scale
    return np.full(len(scale), np.inf)


def _with_report_of(cut: _Cut, result: BandPowers, analysis: Analysis) -> BandPowers:
    """Add the cut to the diagnostics, and warn of bands that it harms."""
    growth = cut.error_growth[: analysis.band_model.reported]
    harmed = np.flatnonzero(growth > _GROWTH_WARNED_OF).tolist()
    if harmed:
        bands = "; ".join(f"{analysis.band_model.label(band)} by {growth[band]:.2g} times" for band in harmed)
        warn(f"The eigenmode cut is filtering weak bands away. Errors grow in {bands}. Keep more modes, or widen them.")
    report = {
        "kept_fraction": cut.kept_fraction,
        "least_signal_to_noise": cut.threshold,
        "error_growth": growth.tolist(),
    }
    return evolve(result, diagnostics={**result.diagnostics, **report})
