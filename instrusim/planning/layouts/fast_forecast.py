"""From a count of modes to band powers, in a form to which any objective can be applied."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Self

import numpy as np
from attrs import asdict, evolve
from scipy import sparse

from instrusim.analysis.band_model import BandModel
from instrusim.analysis.parameters import Segments, build_model
from instrusim.analysis.scopes import scopes_of
from instrusim.base.types import Floats
from instrusim.campaign.campaign import Campaign
from instrusim.covariance.model import SED
from instrusim.parameters.fisher import fit_parameters
from instrusim.planning.layouts.gaussian_beams import GaussianBeams
from instrusim.planning.layouts.mode_count import ModeCount, Rings
from instrusim.results.band_powers import BandPowers

# In wavelengths: Δℓ = 25 is small beside an acoustic peak.
_WIDEST_SEGMENT = 4.0
_SEGMENTS_PER_BEAM_WIDTH = 4
# The approximate Fisher matrix need not be positive. With a unit diagonal, its eigenvalues are raised to this.
_LEAST_EIGENVALUE = 0.01


class _CoarseSegments(Segments):
    """Segments of up to `width` wavelengths between the `cuts`. The multipole at its middle stands for each."""

    def __init__(self, reach: float, cuts: list[float], width: float) -> None:
        lowest = 1.5 / (2 * np.pi)
        ends = np.unique(np.clip([lowest, *cuts, reach], lowest, reach))
        pieces = [np.linspace(low, high, 2 + int((high - low) / width)) for low, high in pairwise(ends)]
        self.edges = np.unique(np.concatenate(pieces))
        self.middle = (self.edges[:-1] + self.edges[1:]) / 2
        self.ell = np.round(2 * np.pi * self.middle).astype(int)
        self.multipole = np.arange(len(self.ell))

    def summed(self, values: Floats) -> Floats:
        return values


class _CoarseModel(BandModel):
    """The bands and emissions of a campaign on coarse segments."""

    @classmethod
    def of_campaign(cls, campaign: Campaign, reach: float, width: float) -> Self:
        exact = campaign._pipeline.analysis.band_model
        cuts = [limit for band in exact.listed for limit in (band.low, band.high)]
        segments = _CoarseSegments(max(reach, exact.segments.edges[-1]), cuts, width)
        windows = np.array([np.interp(segments.ell, exact.segments.ell, row, right=0) for row in exact.noise_windows])
        shaped = exact.bands.shape == "fiducial"
        model = build_model(exact.listed, shaped, segments, exact.spectrum, segments.spread(windows), exact.emissions)
        return evolve(cls(**asdict(exact, recurse=False)), segments=segments, noise_windows=windows, model=model)

    def inverse(self, matrix: Floats) -> Floats:
        """A band that is hardly measured gets a large error and is not refused, so that a search can move on."""
        scale = np.sqrt(np.maximum(np.diag(matrix), 1e-100))
        eigenvalues, eigenvectors = np.linalg.eigh(matrix / scale / scale[:, None])
        inverse = (eigenvectors / np.maximum(eigenvalues, _LEAST_EIGENVALUE)) @ eigenvectors.T
        return inverse / scale / scale[:, None]


class _BandTables:
    """The way from what is found on rings to the band powers of one choice of bands."""

    def __init__(self, campaign: Campaign, band_model: _CoarseModel, counts: list[ModeCount]) -> None:
        self.campaign, self._band_model, self._counts = campaign, band_model, counts
        model = band_model.model
        # A band has a profile in one spectrum, and a fitted emission in several.
        parameter, self._spectrum = np.nonzero(model.profiles.any(axis=-1))
        self._emission = model.emission[parameter]
        self._of_parameter = (np.arange(len(model))[:, None] == parameter).astype(float)
        profiles = model.profiles[parameter, self._spectrum]
        self._coupling = [
            sparse.block_diag(
                [count.coupling(*each, model) for each in zip(profiles, self._spectrum, strict=True)], "csr"
            )
            for count in counts
        ]

        bands = band_model.listed[: band_model.reported]
        self._fields_of_band = [["TEB".index(field) for field in model.spectra[band.spectrum]] for band in bands]
        self._in_band = np.array([band_model.segments.within(band) for band in bands])

    def band_powers(self, found: list[Rings]) -> BandPowers:
        band_model, model = self._band_model, self._band_model.model
        per_profile = 0.0
        for rings, coupling in zip(found, self._coupling, strict=True):
            # To (profiles, rings, harmonics, harmonics, emissions, spectra).
            information = rings.information[:, self._emission, :, self._spectrum].transpose(0, 1, 3, 5, 2, 4)
            per_profile += coupling @ information.reshape(coupling.shape[1], -1)
        by_segment = np.reshape(per_profile, (len(self._spectrum), -1, *model.fiducial.shape[:2]))
        sensitivity = np.tensordot(self._of_parameter, np.moveaxis(by_segment, 1, -1), 1)
        return band_model.result(None, band_model.inverse(model.onto_parameters(sensitivity)), sensitivity)

    def band_shares(self, found: list[Rings]) -> Floats:
        """Each band's share of the data's sensitivity to its spectrum, by which the exact analysis accepts a band."""
        segments = self._band_model.segments
        trace = np.zeros((3, len(segments.middle)))
        for rings, count in zip(found, self._counts, strict=True):
            for field, coverage in zip(count.beams.stokes, rings.coverage.T, strict=True):
                trace[field] += np.interp(segments.middle, count.radii, coverage / count.radii[0], left=0, right=0)
        trace = np.maximum(trace, 0) * np.diff(segments.edges) / segments.middle**2
        of_spectrum = np.sqrt(trace[self._fields_of_band].prod(axis=1))
        return (of_spectrum * self._in_band).sum(axis=1) / np.maximum(of_spectrum.sum(axis=1), 1e-300)


class FastForecast:
    """Approximate forecasts of a campaign whose dishes are moved, within a `diameter` in metres.

    They leave out the pixelizer, the estimator, the width of the channels and the templates of nuisances.
    """

    def __init__(self, campaign: Campaign, diameter: float) -> None:
        scopes = scopes_of([keys["nuisances"] for keys in campaign._keys_of_surveys()])
        groups = []
        for index, survey in enumerate(campaign._pipeline.surveys):
            seds: list[SED] = [None]
            for scope in scopes:
                seds += [each.law if index in scope.groups else np.zeros_like for each in scope.emissions]
            groups += [(GaussianBeams(visits, seds), len(fields)) for visits, fields in survey.engine.survey.kinds]
        narrowest = min(beams.width.min() for beams, _ in groups)
        self._width = min(_WIDEST_SEGMENT, narrowest / _SEGMENTS_PER_BEAM_WIDTH)
        self._reach = max(beams.longest(diameter) + 4 * beams.width.max() for beams, _ in groups)
        band_model = _CoarseModel.of_campaign(campaign, self._reach, self._width)
        self._counts = [ModeCount(beams, fields, diameter, band_model.model) for beams, fields in groups]
        self._own = _BandTables(campaign, band_model, self._counts)
        self._others: dict[str, _BandTables] = {}

    def at(self, positions: Floats) -> "Trial":
        """`positions` are east and north in metres, (dishes, 2)."""
        return Trial(self, self._own, [count.rings(positions) for count in self._counts])

    def with_bands(self, changes: Mapping[str, Any]) -> _BandTables:
        assert set(changes) <= {"bands", "parameters"}, "an objective leaves the data as they are"
        if (name := repr(changes)) not in self._others:
            campaign = self._own.campaign.changed(changes)
            band_model = _CoarseModel.of_campaign(campaign, self._reach, self._width)
            self._others[name] = _BandTables(campaign, band_model, self._counts)
        return self._others[name]


class Trial:
    """What an objective is given in place of a campaign. Its forecast is the approximate one of some layout."""

    def __init__(self, fast: FastForecast, tables: _BandTables, found: list[Rings]) -> None:
        self._fast, self._tables, self._found = fast, tables, found

    def forecast(self) -> BandPowers:
        result, campaign = self._tables.band_powers(self._found), self._tables.campaign
        if not campaign.parameters:
            return result
        return evolve(result, parameters=fit_parameters(result, campaign.parameters, campaign.sky.cosmology))

    def band_shares(self) -> Floats:
        return self._tables.band_shares(self._found)

    def changed(self, changes: Mapping[str, Any]) -> "Trial":
        return Trial(self._fast, self._fast.with_bands(changes), self._found)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._tables.campaign, name)
