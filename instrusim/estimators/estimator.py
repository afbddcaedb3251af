"""The base class of estimators."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.bands import Bands
from instrusim.analysis.nuisance import Nuisance
from instrusim.covariance.interface import Covariance
from instrusim.declarations.plugins import Plugin
from instrusim.estimators.maximum_likelihood.forecast import fisher_forecast
from instrusim.observing.sky import Sky
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers


class Estimator(Plugin, ABC):
    """Visibilities and bands in, band powers out.

    A subclass defines `fit`, and `forecast` if its errors are not the least that the data allow.
    """

    __slots__ = ()
    entry_point_group = "instrusim.estimators"

    @abstractmethod
    def fit(self, analysis: Analysis, visibilities: Visibilities, seed: int) -> BandPowers:
        """Estimate the band powers. Every estimator defines this.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        visibilities
            The data, in Jy, observed as those that `analysis` was made from.
        seed
            Keys any random draws that it makes.

        Returns
        -------
        The band powers D_ℓ in µK², (bands,), with their covariance in µK⁴, (bands, bands), and their windows.
        """

    def forecast(self, analysis: Analysis, seed: int) -> BandPowers:
        """The errors and windows for the fiducial spectrum, with no data. By default, those of the Fisher matrix.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        seed
            Keys the random probes of a survey that is too large for matrices.

        Returns
        -------
        Band powers whose `power` is None, with their covariance in µK⁴, (bands, bands), and their windows.
        """
        as_in_blocks = analysis.separated()
        return fisher_forecast(as_in_blocks, as_in_blocks.covariances(), seed)

    def check(self, analysis: Analysis) -> None:
        """Raise an InputError if the estimate cannot be done, before anything is observed. By default, do nothing.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        """

    def __analysis_keys__(self) -> dict[str, Any]:
        """What this estimator asks of the analysis, as arguments of `Analysis.changed`."""
        return {}

    def __likelihood_covariances__(self, analysis: Analysis) -> Sequence[Covariance] | None:
        """The covariances of whose likelihood `fit` finds the maximum, if it does."""
        return None

    def estimate(
        self,
        visibilities: Visibilities,
        bands: Bands | None = None,
        *,
        sky: Sky | None = None,
        nuisances: Sequence[Nuisance] = (),
        seed: int = 0,
    ) -> BandPowers:
        """Estimate band powers from visibilities, outside a campaign.

        Parameters
        ----------
        visibilities
            The data, in Jy, with their response and weights.
        bands
            The spectra and the bands in ℓ. By default they are chosen from the coverage of the data.
        sky
            Gives the fiducial spectrum. By default, that of `Sky()`.
        nuisances
            What is projected out of the data or modelled in their covariance, such as known sources.
        seed
            Keys any random draws that the estimator makes.

        Returns
        -------
        The band powers D_ℓ in µK², (bands,), with their covariance in µK⁴, (bands, bands), and their windows.
        """
        analysis = Analysis(visibilities, bands or Bands(), (sky or Sky()).power, nuisances)
        return self.fit(analysis, visibilities, seed)


def own_analysis(estimator: Estimator, analysis: Analysis) -> Analysis:
    """The analysis with the estimator's needs, and any geometry and solver that its own keys set."""
    return analysis.changed("estimator", **estimator.__analysis_keys__())
