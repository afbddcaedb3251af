"""Maximum likelihood on the signal-to-noise eigenmodes: optimal subspace filtering, or Karhunen–Loève compression.

The whitened fiducial signal covariance is diagonalized, N^−½ S N^−½ = U Λ Uᵀ. The data UᵀN^−½ d then have unit noise,
and independent signals whose variances are the eigenvalues λ. Modes with λ below a threshold are dropped, and the
likelihood of the rest is maximized as by the quadratic estimator. One threshold serves all parts of the data. By
default it is the highest, in steps of 1% of the modes, at which the Fisher matrix of the kept modes gives nearly the
errors of them all.
"""

from collections.abc import Sequence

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
        analysis.plan(self._needs(analysis))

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
        cut = self._cut(analysis)
        return _with_report_of(cut, fisher_forecast(analysis, cut.covariances, seed), analysis)

    def likelihood_covariances(self, analysis: Analysis) -> Sequence[Covariance] | None:
        if type(self).fit is not EigenmodeEstimator.fit:
            return None  # a subclass with a fit of its own
        return self._cut(analysis).covariances

    def _cut(self, analysis: Analysis) -> _Cut:
        key = ("eigenmodes", analysis.plan(self._needs(analysis)), self.keep_fraction, self.min_signal_to_noise)
        return analysis.shared(key, lambda: self._make_cut(analysis))

    def _needs(self, analysis: Analysis) -> Needs:
        # Beside the solver's own, there is a matrix for each derivative, and three for the diagonalization.
        extra = len(analysis.model) + 3
        # A fraction of the modes has its meaning only if all of them are there to be ranked.
        return Needs(basis="modes" if self.keep_fraction is None else "data", matrices=True, extra_matrices=extra)

    def _make_cut(self, analysis: Analysis) -> _Cut:
        uncut = [each.of_one_field for each in analysis.covariances(self._needs(analysis))]
        # Symmetry may split a part into independent blocks, each with its own modes.
        modes_of_parts = [[Eigenmodes(block) for block in each.small_blocks(np.inf) or ()] for each in uncut]
        eigenvalues = np.concatenate([modes.signal_to_noise for blocks in modes_of_parts for modes in blocks])
        # The last threshold keeps every mode, and gives the errors that the others are compared with.
        thresholds = np.append(self._candidate_thresholds(eigenvalues), 0)
        growth = _error_growth(analysis, modes_of_parts, thresholds)

        given_key = one_of_group(self, "cut", required=False)
        is_harmless = growth.max(axis=1) <= _GROWTH_ALLOWED
        chosen = 0 if given_key else int(np.argmax(is_harmless))
        if not np.isfinite(growth[chosen]).all():
            raise InputError(
                "leaves too few modes to measure every band. Keep more, or use wider bands.", f"estimator.{given_key}"
            )

        covariances: list[Covariance] = []
        kept_modes = 0
        for part, whole, blocks in zip(analysis.parts, uncut, modes_of_parts, strict=True):
            counts = [int(_counts_above(modes, thresholds)[chosen]) for modes in blocks]
            if not any(counts):
                raise InputError("leaves no mode of some fields. Keep more.", f"estimator.{given_key}")
            kept = [EigenmodeBlock(modes, count) for modes, count in zip(blocks, counts, strict=True) if count]
            of_one_field = MatrixCovariance(
                whole.part, whole.model, kept, whole.name, "unused", whole.highest_multipole
            )
            covariances.append(with_coupling(of_one_field, part))
            kept_modes += sum(counts)
        return _Cut(
            covariances=covariances,
            kept_fraction=kept_modes / sum(part.size for part in analysis.parts),
            threshold=float(thresholds[chosen]),
            error_growth=growth[chosen],
        )

    def _candidate_thresholds(self, eigenvalues: Floats) -> Floats:
        """The one that the keys ask for, or else those that keep 1%, 2%, ... of the modes."""
        if self.min_signal_to_noise is not None:
            return np.array([self.min_signal_to_noise])
        fractions = np.arange(1, 101) / 100 if self.keep_fraction is None else np.array([self.keep_fraction])
        counts = np.maximum(np.round(fractions * len(eigenvalues)).astype(int), 1)
        falling = np.sort(eigenvalues)[::-1]
        return falling[counts - 1]


def _counts_above(modes: Eigenmodes, thresholds: Floats) -> Indices:
    """How many of a block's modes each threshold keeps. The signs make the eigenvalues rise, as a search needs."""
    return np.searchsorted(-modes.signal_to_noise, -thresholds * (1 - _DEGENERATE), side="right")


def _error_growth(analysis: Analysis, modes_of_parts: list[list[Eigenmodes]], thresholds: Floats) -> Floats:
    """Each parameter's error at each threshold over that at the last, (thresholds, parameters)."""
    of_parts = [
        np.sum([modes.fishers(_counts_above(modes, thresholds)) for modes in blocks], axis=0)
        for blocks in modes_of_parts
    ]
    fishers = analysis.total(of_parts)
    uncut_errors = np.sqrt(np.diag(analysis.band_model.inverse(fishers[-1])))
    return np.array([_errors(fisher) for fisher in fishers]) / uncut_errors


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
