"""All that an estimate needs apart from the data, worked out once: the bands, the geometry and the solver."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import copy
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from attrs import define, evolve, field, frozen

from instrusim.analysis.band_model import BandModel
from instrusim.analysis.bands import Bands
from instrusim.analysis.block_algebra import BlockAlgebra
from instrusim.analysis.data_block import DataBlock
from instrusim.analysis.geometry import Geometries, Geometry
from instrusim.analysis.nuisance import Nuisance
from instrusim.analysis.options import AnalysisOptions
from instrusim.analysis.parts import PartOrigin
from instrusim.analysis.scopes import scopes_of
from instrusim.analysis.unbiased import SurveyMoments, UnbiasedEstimator
from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.interface import Covariance
from instrusim.covariance.iterative import SolverSettings
from instrusim.covariance.model import IndependentPart, PowerModel, total_over_fields
from instrusim.covariance.moments.given import MATRICES_PER_PARAMETER
from instrusim.covariance.plans import LIKELIHOOD, Needs, Plan
from instrusim.response.response import Response
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.sky.spectrum import Spectrum

T = TypeVar("T")

# In units of the noise. Beyond this, the noise is lost in rounding.
_LARGEST_DATUM = 1e15
# Unless an estimator says otherwise, it is taken to use the matrices of `blocks`.
_FOR_BLOCKS = Needs(basis="whole", matrices=True, matrices_per_parameter=MATRICES_PER_PARAMETER)


@frozen
class _Route:
    """How the covariance is computed. `geometry_key` is the key that set the geometry, for errors.

    The geometry "auto" is the sphere only if a calculation with these `needs` is affordable there.
    """

    geometry: str
    solver: str
    settings: SolverSettings = SolverSettings()
    needs: Needs = _FOR_BLOCKS
    geometry_key: str = field(default="geometry", eq=False)


@frozen(eq=False)
class _Survey:
    """What the analyses of one survey share, whatever their route."""

    band_model: BandModel
    geometries: Geometries
    groups: list[tuple[tuple[int, ...], Response]]
    shapes: list[tuple[int, ...]]


@define(eq=False)
class _PluginWork:
    """What one `estimator` has kept."""

    estimator: object = None
    kept: dict[Hashable, Any] = field(factory=dict)


class Analysis:
    """Bands, a fiducial spectrum and nuisances, on the response and the weights of `design`.

    It serves any visibilities that were observed in the same way, so realizations can share it. It owns the geometry
    and the solver, so an estimator that is built on it works on the flat sky and on the sphere alike. An estimator
    needs `blocks`, `band_powers` and `cached`.

    Parameters
    ----------
    design
        Visibilities, with or without data. Only their response and weights are used.
    bands
        The band powers to estimate.
    spectrum
        The fiducial spectrum. It sets the weights, and the power outside the bands.
    nuisances
        What to project out of the data, or add to their covariance.
    geometry, solver
        As in the campaign's `[analysis]` table: see `AnalysisOptions`.

    Attributes
    ----------
    bands : Bands
        As given, but with every spectrum named and every edge listed.
    spectrum : Spectrum
        The fiducial spectrum.
    """

    def __init__(
        self,
        design: Visibilities,
        bands: Bands,
        spectrum: Spectrum,
        nuisances: Sequence[Nuisance] = (),
        *,
        geometry: str = "auto",
        solver: str = "auto",
        _nuisances_of_groups: Sequence[Sequence[Nuisance]] | None = None,
    ) -> None:
        options = AnalysisOptions(geometry=geometry, solver=solver)
        scopes = scopes_of(_nuisances_of_groups or [nuisances] * len(design.groups))
        emissions = [emission for scope in scopes for emission in scope.emissions]
        band_model = BandModel.of(design, bands, spectrum, emissions)
        for scope in scopes:
            scope.nuisance.__check_design__(evolve(design, groups=tuple(design.groups[each] for each in scope.groups)))
        groups = [(group.fields, group.response) for group in design.groups]
        self._survey = _Survey(band_model, Geometries(design, scopes, band_model), groups, _shapes_of(design))
        self._route = _Route(options.geometry, options.solver)
        self.bands = band_model.bands
        self.spectrum = spectrum

    @property
    def geometry(self) -> str:
        """The geometry that is used: "flat" or "sphere"."""
        return self._geometry.name

    @property
    def blocks(self) -> tuple[DataBlock, ...]:
        """The data and their covariance, in blocks that are independent of each other.

        Fields that were observed alike make one block. There are more where fields differ in their response, weights
        or templates, and where the flat-sky approximation cuts a wide field into strips.
        """
        return self.shared("blocks", lambda: tuple(map(self._block, self._algebras, self.sources)))

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters θ of the covariance: the bands as they are reported, any guard bands, and fitted emissions."""
        return tuple(self.band_model.label(parameter) for parameter in range(len(self.model)))

    def band_powers(
        self,
        visibilities: Visibilities | None,
        statistics: Callable[[DataBlock], Iterable[Any]],
        *,
        seed: int = 0,
        draws: int = 64,
    ) -> BandPowers:
        """Unbiased band powers from any quadratic statistics q = Σ dᵀEd, summed over all the data vectors.

        The nuisance templates are projected out, the bias from noise and from fixed power is subtracted, and the
        mixing between the statistics is undone. Errors are those at the fiducial spectrum, or at a smooth correction
        of it if the estimates reject it.

        Parameters
        ----------
        visibilities
            The data, or None for a forecast.
        statistics
            Takes each of `blocks`, and returns an E, (N, N), for each of `parameter_names`. E acts on data in Jy, and
            needs no normalization. For numpy matrices all traces are exact, and only the symmetric part counts. For
            `LinearOperator`s or sparse matrices, which must be symmetric, traces come from random probes.
        seed
            Keys those probes.
        draws
            The probes for each data vector. They add up to 1/draws to the variance, and the errors include that.

        Returns
        -------
        The band powers, with their covariance and window functions.
        """
        if not isinstance(draws, Integral) or draws < 2:
            raise InputError(f"is {draws!r}. Use a whole number, 2 or more.", "draws")
        of_blocks = zip(self._algebras, self.blocks, strict=True)
        moments = [algebra.moments(list(statistics(block)), draws) for algebra, block in of_blocks]
        unbiased = UnbiasedEstimator(SurveyMoments(self.band_model, self.parts, moments), seed)
        result = partial(self.band_model.result, diagnostics=self.diagnostics(()))
        if visibilities is None:
            return result(None, unbiased.total_covariance(self.model.fiducial), unbiased.sensitivity)
        estimates = unbiased.estimates(self.data(visibilities))
        references = unbiased.references(estimates)
        if references.smooth is None:
            return result(estimates.values, references.fiducial, unbiased.sensitivity, estimates.bias)
        return result(estimates.values, references.smooth, unbiased.sensitivity, estimates.bias, references)

    def quadratic_estimate(
        self, visibilities: Visibilities | None, statistics: Callable[[Floats, Floats], Floats]
    ) -> BandPowers:
        """`band_powers` in short, for statistics that need only the covariance and its derivatives.

        Parameters
        ----------
        visibilities
            The data, or None for a forecast.
        statistics
            Takes the fiducial covariance of a field's N real numbers, (N, N), and its derivative by each parameter,
            (parameters, N, N). Returns a symmetric E for each parameter, (parameters, N, N), for the statistic dᵀEd.
            Here d is in units of its noise, and in no stated order.

        Returns
        -------
        Unbiased band powers, with errors as for `band_powers`.
        """
        for algebra in self._algebras:
            algebra.require_room(MATRICES_PER_PARAMETER * len(self.model))
        return self.band_powers(visibilities, partial(_through_whitened, statistics))

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """Keep work that does not depend on the data, for later realizations.

        Parameters
        ----------
        key
            Names the work. It must hold every setting that the work depends on. instrusim's own keys are separate, and
            so are those of the other estimators in a sweep.
        make
            Does the work. It is called only the first time that `key` is seen.

        Returns
        -------
        What `make` returned.
        """
        kept = self._plugin_work.kept
        if key not in kept:
            kept[key] = make()
        return kept[key]

    # The rest serves instrusim's own jobs, which work on `parts`: the blocks, as complex visibilities.

    def changed(
        self,
        table: str,
        *,
        geometry: str = "auto",
        solver: str = "auto",
        settings: SolverSettings | None = None,
        needs: Needs | None = None,
    ) -> "Analysis":
        """The analysis with the keys of the campaign's `table`, apart from those that are "auto". Work is shared."""
        route = evolve(self._route, settings=settings or self._route.settings, needs=needs or self._route.needs)
        if geometry != "auto":
            route = evolve(route, geometry=geometry, geometry_key=f"{table}.geometry")
        if solver != "auto":
            route = evolve(route, solver=solver)
        return self._copy(self._survey, route)

    def with_amplitudes(self, amplitudes: Floats) -> "Analysis":
        """A copy in the same geometry, in which each fitted emission's power is multiplied by its amplitude."""
        band_model = self.band_model.with_amplitudes(amplitudes)
        geometries = self._survey.geometries.mapped(lambda each: each.with_model(band_model))
        survey = evolve(self._survey, band_model=band_model, geometries=geometries)
        return self._copy(survey, evolve(self._route, geometry=self.geometry))

    def separated(self) -> "Analysis":
        """The analysis whose parts are those of `blocks`, in which no template couples fields."""
        if not any(part.coupled for part in self.parts):
            return self
        geometries = self.shared("separated", lambda: self._survey.geometries.mapped(Geometry.separated))
        return self._copy(evolve(self._survey, geometries=geometries), evolve(self._route, geometry=self.geometry))

    @property
    def warnings(self) -> list[str]:
        """Those that were raised when the fields were cut into parts. They hold for every realization."""
        return self._geometry.warnings

    def plan(self, needs: Needs = LIKELIHOOD) -> Plan:
        """The back end for a calculation with these needs. One that would not fit in memory raises an InputError."""
        solver = self._route.solver
        return self.shared(("plan", solver, needs), lambda: self._geometry.back_ends.choose(solver, needs))

    def covariances(self, needs: Needs = LIKELIHOOD, *, fitting: bool = False) -> Sequence[Covariance]:
        """The covariance of each of the `parts`.

        Any probes are drawn near the power that they will serve: where a fit starts if `fitting`, and otherwise the
        fiducial power.
        """
        reference = self.model.power(self.model.start if fitting else None)
        return self.plan(needs).covariances(self._route.settings, reference)

    def diagnostics(self, covariances: Sequence[Covariance]) -> dict[str, Any]:
        """What a result says of the route by which it was found."""
        diagnostics: dict[str, Any] = {"solver": covariances[0].name} if covariances else {}
        if self.geometry != "flat":
            diagnostics["geometry"] = self.geometry
        if highest := max((each.highest_multipole or 0 for each in covariances), default=0):
            diagnostics["highest_multipole_used"] = highest
        return diagnostics

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """The same as `cached`, for instrusim's own work, which all estimators and solvers of a geometry share."""
        work = self._geometry.work
        if key not in work:
            work[key] = make()
        return work[key]

    def hand_to(self, estimator: object) -> None:
        """Drop what another estimator has `cached`, since this one may use the same keys."""
        work = self._plugin_work
        if estimator is not work.estimator:
            work.kept.clear()
        work.estimator = estimator

    @property
    def band_model(self) -> BandModel:
        """The parameters, and the way from their estimates to band powers."""
        return self._survey.band_model

    @property
    def model(self) -> PowerModel:
        """The power as a function of the parameters."""
        return self.band_model.model

    @property
    def parts(self) -> tuple[IndependentPart, ...]:
        """The independent parts of the data."""
        return self._geometry.parts

    @property
    def sources(self) -> tuple[PartOrigin, ...]:
        """Where the data of each part are."""
        return self._geometry.origins

    def data(self, visibilities: Visibilities) -> list[Complexes]:
        """The complex data of each part, (fields, rows, stokes) in Jy."""
        return [
            _data_of(part, origin, self._survey.shapes, visibilities)
            for part, origin in zip(self.parts, self.sources, strict=True)
        ]

    def total(self, per_field: Sequence[Floats]) -> Floats:
        """The sum over the survey of an array that is given for one field of each part."""
        return total_over_fields(self.parts, per_field)

    @property
    def _geometry(self) -> Geometry:
        route = self._route
        return self._survey.geometries.chosen(route.geometry, route.solver, route.needs, route.geometry_key)

    @property
    def _plugin_work(self) -> _PluginWork:
        return self.shared(("plugin", self._route), _PluginWork)

    @property
    def _algebras(self) -> list[BlockAlgebra]:
        return self.shared("algebras", lambda: [BlockAlgebra(part.separated(), self.model) for part in self.parts])

    def _block(self, algebra: BlockAlgebra, origin: PartOrigin) -> DataBlock:
        numbers, response = self._survey.groups[origin.group]
        fields = tuple(numbers[place] for place in origin.fields)
        # A strip's own pointings are sheared. These are the ones that were observed.
        pointings = response.pointings[response.pointing[origin.rows]]
        read = partial(_data_of, algebra.part, origin, self._survey.shapes)
        return DataBlock(algebra, fields, origin.mixture, pointings, read)

    def _copy(self, survey: _Survey, route: _Route) -> "Analysis":
        """All the work is kept by the geometries, so a copy costs nothing."""
        other = copy(self)
        vars(other).update(_survey=survey, _route=route)
        return other


def _data_of(
    part: IndependentPart, origin: PartOrigin, shapes: list[tuple[int, ...]], visibilities: Visibilities
) -> Complexes:
    if _shapes_of(visibilities) != shapes:
        raise InputError("these visibilities were not observed as the analysis expects. Make one from them.")
    data = origin.data(visibilities)
    largest = (np.abs(data) * np.sqrt(part.weight)).max()
    if largest > _LARGEST_DATUM:
        raise InputError(
            f"the visibilities reach {largest:.2g} times their noise, too far apart to compute with. "
            "Check the units of the sky, the sources and the noise."
        )
    return data


def _shapes_of(visibilities: Visibilities) -> list[tuple[int, ...]]:
    return [(len(group.fields), *group.weight.shape) for group in visibilities.groups]


def _through_whitened(statistics: Callable[[Floats, Floats], Floats], block: DataBlock) -> Floats:
    """The E of `quadratic_estimate`, whose function works in units of the noise and never sees the templates."""
    noise_products = np.outer(block.noise, block.noise)
    templates = block.templates / block.noise[:, None]

    def whitened(matrix: Floats) -> Floats:
        matrix = matrix / noise_products
        matrix -= templates @ (templates.T @ matrix)
        return matrix - (matrix @ templates) @ templates.T

    covariance = whitened(block.signal_covariance()) + np.eye(block.size)
    derivatives = np.array([whitened(each) for each in block.derivatives()])
    matrices = np.asarray(statistics(covariance, derivatives), float)
    if matrices.shape != derivatives.shape or not np.isfinite(matrices).all():
        raise InputError(f"must give finite statistics of the shape {derivatives.shape}.", "estimator")
    return matrices / noise_products
