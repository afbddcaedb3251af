"""The Fisher matrices of a fit that do not depend on its data: those at the fiducial power and at corrections of it."""

from collections.abc import Sequence

from attrs import frozen

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.reference_sky import reference_seeds
from instrusim.base.types import Floats
from instrusim.covariance.interface import Covariance
from instrusim.covariance.likelihood import Information


@frozen(eq=False)
class SurveyInformation:
    """The information in one field of each part, and the number of its solves that did not converge."""

    of_parts: list[Information]
    unconverged: int


def information_at(covariances: Sequence[Covariance], power: Floats) -> SurveyInformation:
    """For a sky with this power, (emissions, spectra, segments) in µK²."""
    seeds = reference_seeds(len(covariances))
    likelihoods = [covariance.given(None, seed) for covariance, seed in zip(covariances, seeds, strict=True)]
    of_parts = [likelihood.at(power).information() for likelihood in likelihoods]
    return SurveyInformation(of_parts, sum(likelihood.unconverged for likelihood in likelihoods))


def fiducial_information(analysis: Analysis, covariances: Sequence[Covariance]) -> SurveyInformation:
    """For the fiducial sky. It is found once for an analysis."""
    return analysis.shared(
        (*covariances, "fiducial information"), lambda: information_at(covariances, analysis.model.fiducial)
    )
