"""The fast unbiased estimator (eqs. 41–46)."""

import numpy as np
from attrs import evolve, frozen

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import InputError, warn
from instrusim.base.physics import SPECTRA
from instrusim.base.types import Floats
from instrusim.covariance.choice import use_dense
from instrusim.covariance.model import attainable
from instrusim.declarations.keys import choice, flag, integer, number
from instrusim.estimators.estimator import Estimator
from instrusim.estimators.fast_unbiased.statistics import DenseStatistics, FreeStatistics, Statistics
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.results.intervals import SamplingDistribution
from instrusim.running.random_streams import derived_seed

# The two kinds of error may differ by this many standard errors of the mocks', and by the matrix-free precision.
_DISAGREEMENT = 5.0
_SLACK = 0.03
_USUAL_MOCKS = {"mocks": 1000, "closed-form": 64}
_MOST_MOCKS = 1_000_000
# A band with this many modes is known to a tenth of its noise, so a negative estimate hardly changes its error.
_MODES_WITHOUT_CLIPPING = 200


@frozen(kw_only=True)
class FastUnbiasedEstimator(Estimator):
    """Least squares on products of whitened visibilities. It inverts no covariance, and its errors are larger."""

    diagonal: bool = flag(default=False, doc="Use only each visibility's own T, Q and U products, in O(N).")
    errors: str = choice(
        "closed-form", "mocks", default="closed-form", doc="Which errors to quote. The others are in the diagnostics."
    )
    mocks: int | None = integer(
        minimum=0,
        default=None,
        doc="Mock fields drawn from a smooth spectrum fitted to the estimates. Default: 1000 if their errors are "
        "quoted, and 64 as a check otherwise.",
    )
    solver: str = choice("auto", "dense", "iterative", default="auto", doc="Exact traces, random ones, or by size.")
    precision: float = number(
        positive=True, default=0.005, doc="iterative: half the rms Monte Carlo error of the errors."
    )

    def __attrs_post_init__(self) -> None:
        if self.mocks is not None and self.mocks > _MOST_MOCKS:
            raise InputError(
                f"is {self.mocks:,}, and would take days. Use at most {_MOST_MOCKS:,}, which give errors to 0.1%.",
                "mocks",
            )
        if self.mocks is not None and self.mocks < 10 and (self.mocks or self.errors == "mocks"):
            raise InputError(
                f"is {self.mocks}, too few to give errors. Use 10 or more, or 0 with the closed form.", "mocks"
            )

    def check(self, analysis: Analysis) -> None:
        self._statistics(analysis)

    def fit(self, analysis: Analysis, visibilities: Visibilities, seed: int) -> BandPowers:
        data = analysis.data(visibilities)
        measured = np.sum(
            [part.measure(each) for part, each in zip(self._statistics(analysis), data, strict=True)], axis=0
        )
        return self._result(analysis, measured, seed)

    def forecast(self, analysis: Analysis, seed: int) -> BandPowers:
        return self._result(analysis, None, seed)

    def _statistics(self, analysis: Analysis) -> list[Statistics]:
        def make() -> list[Statistics]:
            kind = DenseStatistics if use_dense(analysis.parts, analysis.model, self.solver) else FreeStatistics
            return [kind(part, analysis.model, self.diagonal, self.precision) for part in analysis.parts]

        return analysis.cached(("fast", self.diagonal, self.solver, self.precision), make)

    def _result(self, analysis: Analysis, measured: Floats | None, seed: int) -> BandPowers:
        model, count = analysis.model, analysis.reported
        parts = [(part, derived_seed(seed, index, "probes")) for index, part in enumerate(self._statistics(analysis))]
        sensitivities, biases, scatters = zip(*(part.response(key) for part, key in parts), strict=True)
        sensitivity, bias = analysis.total(sensitivities), analysis.total(biases)
        inverse = analysis.inverse(model.onto_parameters(sensitivity))
        added = (
            inverse
            @ analysis.total([each.fields * left for each, left in zip(analysis.parts, scatters, strict=True)])
            @ inverse.T
        )

        values = None if measured is None else inverse @ (measured - bias)
        fitted = (
            model.fiducial if values is None else _smooth_power(analysis, values, np.tensordot(inverse, sensitivity, 1))
        )
        power = attainable(fitted)

        def closed_form(at: Floats) -> Floats:
            return inverse @ analysis.total([part.covariance(at, key) for part, key in parts]) @ inverse.T

        found = {"closed-form": closed_form(power)}
        wanted = _USUAL_MOCKS[self.errors] if self.mocks is None else self.mocks
        if wanted and (values is not None or self.errors == "mocks"):
            mocks = [part.mocks(power, key, wanted) @ inverse.T for part, key in parts]
            found["mocks"] = analysis.total([np.atleast_2d(np.cov(each.T)) for each in mocks])
            _compare(analysis, found["closed-form"], found["mocks"], mocks)

        diagnostics = {"solver": "dense" if isinstance(parts[0][0], DenseStatistics) else "iterative"} | {
            f"{name.replace('-', '_').removesuffix('s')}_error": np.sqrt(np.diag(covariance + added))[:count].tolist()
            for name, covariance in found.items()
        }
        if added.any():
            diagnostics["monte_carlo_error"] = np.sqrt(np.diag(added))[:count].tolist()
        result = analysis.result(
            values, found[self.errors] + added, sensitivity, None if values is None else inverse @ bias
        )
        if values is not None and diagnostics["solver"] == "dense":
            at_fiducial = analysis.cached(("fast, fiducial", self.diagonal), lambda: closed_form(model.fiducial))
            result = evolve(result, fiducial_covariance=at_fiducial[:count, :count])
            if result._distribution.modes.min() < _MODES_WITHOUT_CLIPPING and not np.array_equal(fitted, power):
                result = _with_bounds_from(result, closed_form(fitted)[:count, :count])
        return evolve(result, diagnostics=diagnostics)


def _with_bounds_from(result: BandPowers, covariance: Floats) -> BandPowers:
    """Clipping negative power makes errors too large on average, so the intervals use the covariance without it."""
    if result.power is None or np.linalg.eigvalsh(covariance / np.outer(result.error, result.error)).min() <= 0:
        return result
    scatter = SamplingDistribution(result.spectrum, result.power, covariance, result.offset)
    return evolve(result, bounds=scatter.bounds() / result.error)


def _smooth_power(analysis: Analysis, values: Floats, windows: Floats) -> Floats:
    """The fiducial power, bent smoothly until its expected values are the estimates. It may be negative.

    The bend is linear in ℓ between the bands' centres. It multiplies TT, EE and BB, and adds to TE or to a zero.
    """
    model, middle = analysis.model, analysis.segments.middle
    bends = np.zeros((len(model), *model.fixed_power.shape))
    for parameter in np.flatnonzero(model.emission):
        bends[parameter, model.emission[parameter]] = model.profiles[parameter]
    for spectrum, name in enumerate(SPECTRA):
        inside = (model.profiles[:, spectrum] != 0) & (model.emission == 0)[:, None]
        if len(bands := np.flatnonzero(inside.any(axis=1))):
            weights = np.abs(windows[bands, 0, spectrum]) * inside[bands]
            centres = weights @ middle / weights.sum(axis=1)
            order, fiducial = np.argsort(centres), model.fiducial[0, spectrum]
            for band in bands:
                shape = fiducial if name != "TE" and fiducial[inside[band]].any() else 1.0
                bends[band, 0, spectrum] = (
                    np.interp(middle, centres[order], bands[order] == band) * shape * inside.any(axis=0)
                )
    gain = np.tensordot(windows, bends, ((1, 2, 3), (1, 2, 3)))
    scale = np.abs(np.diag(gain))
    amounts = (
        np.linalg.lstsq(gain / scale, values - np.tensordot(windows, model.fiducial - model.fixed_power, 3))[0] / scale
    )
    return model.fiducial + np.tensordot(amounts, bends, 1)


def _compare(analysis: Analysis, closed: Floats, sampled: Floats, mocks: list[Floats]) -> None:
    squares = [(each - each.mean(axis=0)) ** 2 for each in mocks]
    spread = np.sqrt(
        sum(part.fields**2 * each.var(axis=0) / len(each) for part, each in zip(analysis.parts, squares, strict=True))
    )
    allowed = _DISAGREEMENT * np.maximum(spread / np.diag(sampled), np.sqrt(2 / len(mocks[0]))) / 2 + _SLACK
    excess = np.abs(np.log(np.diag(sampled) / np.diag(closed))) / 2 / allowed
    if excess.max() > 1:
        band = excess.argmax()
        warn(
            f"The two errors of {analysis.label(band)} disagree: "
            f"{np.sqrt(sampled[band, band]):.3g} µK² from mocks, and "
            f"{np.sqrt(closed[band, band]):.3g} µK² in closed form. Use more mocks, or wider bands."
        )
