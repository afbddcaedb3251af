"""The base class of estimators."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.bands import Bands
from instrusim.analysis.nuisance import Nuisance
from instrusim.covariance.interface import Covariance
from instrusim.covariance.matrix_free.solver import SolverSettings
from instrusim.declarations.plugins import Plugin
from instrusim.estimators.maximum_likelihood.maximum import covariances, fisher_forecast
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
        """The estimate. `seed` keys any random draws that it makes."""

    def forecast(self, analysis: Analysis, seed: int) -> BandPowers:
        """The errors and windows for the fiducial spectrum, with no data."""
        return fisher_forecast(analysis, covariances(analysis, "auto", SolverSettings(), fitting=False), seed)

    def check(self, analysis: Analysis) -> None:
        """Refuse an estimate that cannot be done, before anything is observed."""

    def _covariances(self, analysis: Analysis) -> list[Covariance]:
        """Those that maps are filtered with."""
        return covariances(analysis, "auto", SolverSettings(), fitting=True)

    def estimate(
        self,
        visibilities: Visibilities,
        bands: Bands | None = None,
        *,
        sky: Sky | None = None,
        nuisances: Sequence[Nuisance] = (),
        seed: int = 0,
    ) -> BandPowers:
        """This stage by itself. `sky` gives the fiducial spectrum."""
        return self.fit(Analysis(visibilities, bands or Bands(), (sky or Sky()).power, nuisances), visibilities, seed)
