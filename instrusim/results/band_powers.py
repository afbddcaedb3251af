"""Band powers: what every estimator returns, and what `Campaign.run`, `forecast` and `estimate` give."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import field, frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import SPECTRA, spectra_axis
from instrusim.base.types import Floats
from instrusim.results import plots, remarks, tables
from instrusim.results.intervals import SamplingDistribution
from instrusim.results.likelihood import BandLikelihood
from instrusim.results.parameter_fit import ParameterFit
from instrusim.sky.spectrum import Spectrum

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


POWER_COLUMNS = ("power", "error", "expected", "lower", "upper", "limit")
_COVARIANCES = ("covariance", "fiducial_covariance", "smooth_covariance")

# A theory is too short if what it leaves out of the fiducial spectrum moves a band by this share of its error.
_MISSED = 0.05
_MODES_FOR_A_LIKELIHOOD = 8


@frozen(kw_only=True, eq=False, repr=False)
class BandPowers:
    """D_ℓ = ℓ(ℓ+1)C_ℓ/2π in µK² for each band, ordered by spectrum and then by ℓ.

    `len()` counts the bands, and `print()` gives their table. An axis of spectra runs over TT, EE, BB and TE.
    If there are bands of TB or EB, it goes on to both of them, and is 6 long.

    Attributes
    ----------
    spectrum
        "TT", "EE", "BB", "TE", "TB" or "EB" for each band.
    ell_min, ell_max
        The edges of each band in ℓ, (bands,).
    power
        The estimates in µK², (bands,). They may be negative. None in a forecast.
    covariance
        Their covariance in µK⁴, (bands, bands). It may follow their scatter, so fit a theory with `fit_covariance`.
    offset
        All that a band sees besides its own power, noise included, in µK² of that power, (bands,). The intervals and
        the offset-lognormal likelihood use it. With None, every band is taken as Gaussian.
    bounds
        `lower`, `upper` and `limit`, less the power and in units of the error, (3, bands), where an estimator knows
        them better than their closed form. Otherwise None.
    fiducial_covariance
        The covariance that the fiducial sky would give, in µK⁴, (bands, bands). The PTE uses it. With None,
        `covariance` stands for it.
    smooth_covariance
        If the estimates reject the fiducial spectrum, the covariance for a smooth correction of it that fits them, in
        µK⁴, (bands, bands). Otherwise None.
    ell
        The multipoles at which the spectra and the windows are given, (multipoles,).
    fiducial
        The spectra that the analysis assumed, as D_ℓ in µK², (spectra, multipoles).
    windows
        The response of each band to D_ℓ that was fitted, (bands, spectra, multipoles). It has no unit: a plain sum
        of `windows` times D_ℓ over the last two axes gives band powers.
    leakage
        The same for D_ℓ that was not fitted but held at `fiducial`. It acts on the difference from that.
    noise_windows
        Where the survey is sensitive: the mean ratio of signal to noise variance of a datum, per µK²,
        (spectra, multipoles).
    amplitudes
        The value and the error of each fitted nuisance, by name, as multiples of its stated power.
    parameters
        The errors of the campaign's free parameters, and with data their best fit. None without `[parameters]`.
    converged
        False if the estimator stopped before it reached its tolerance.
    diagnostics
        What the estimator says of its work, such as "chi_squared", "degrees_of_freedom" and "iterations".
    provenance
        Where the result came from: "campaign" as TOML, "seed", "package_version" and "warnings", among others.
    """

    spectrum: tuple[str, ...]
    ell_min: Floats
    ell_max: Floats
    power: Floats | None
    covariance: Floats
    offset: Floats | None = None
    bounds: Floats | None = None
    fiducial_covariance: Floats | None = None
    smooth_covariance: Floats | None = None
    ell: Floats
    fiducial: Floats
    windows: Floats
    leakage: Floats
    noise_windows: Floats
    amplitudes: Mapping[str, tuple[float, float]] = field(factory=dict)
    parameters: ParameterFit | None = None
    converged: bool = True
    diagnostics: Mapping[str, Any] = field(factory=dict)
    provenance: Mapping[str, Any] = field(factory=dict)
    # The three covariances of the result that this one was evolved from.
    _earlier: Mapping[str, Floats | None] | None = None

    def __attrs_post_init__(self) -> None:
        self._drop_outdated_covariances()
        bands, spectra, multipoles = len(self), len(spectra_axis(self.spectrum)), len(self.ell)
        shapes = dict.fromkeys(("ell_min", "ell_max", "power", "offset"), (bands,)) | {
            **dict.fromkeys(_COVARIANCES, (bands, bands)),
            "bounds": (3, bands),
            **dict.fromkeys(("windows", "leakage"), (bands, spectra, multipoles)),
            **dict.fromkeys(("fiducial", "noise_windows"), (spectra, multipoles)),
        }
        for name, shape in shapes.items():
            values = getattr(self, name)
            if values is not None and not (np.shape(values) == shape and np.isfinite(values).all()):
                raise InputError(f"the {name} of {bands} band powers must be finite, and of shape {shape}.")

    def _drop_outdated_covariances(self) -> None:
        """Someone who replaces `covariance` alone means it to be used, so the others must not overrule it."""
        if self._earlier and not np.array_equal(self._earlier["covariance"], self.covariance):  # type: ignore[arg-type]
            for name in ("fiducial_covariance", "smooth_covariance"):
                if getattr(self, name) is self._earlier[name]:
                    object.__setattr__(self, name, None)
        object.__setattr__(self, "_earlier", {name: getattr(self, name) for name in _COVARIANCES})

    def __len__(self) -> int:
        return len(self.spectrum)

    @property
    def error(self) -> Floats:
        """The standard error of each band, in µK², (bands,): the root of the diagonal of `covariance`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> Floats:
        """The correlation coefficients between the bands, (bands, bands)."""
        return self.covariance / self.error / self.error[:, None]

    @property
    def fit_covariance(self) -> Floats:
        """The covariance to fit a theory with, in µK⁴, (bands, bands). It does not follow the estimates' scatter.

        It is `fiducial_covariance`, or `smooth_covariance` if the estimates reject the fiducial spectrum. Parameter
        fits, the Gaussian likelihood, Cobaya and SACC files all use it.
        """
        if self.provenance.get("covariance_is_at_estimate"):
            warn(remarks.ONLY_AT_ESTIMATE)
        return self._input_covariance if self.smooth_covariance is None else self.smooth_covariance

    @property
    def expected(self) -> Floats:
        """The mean band powers of the fiducial sky, in µK², (bands,): Σ_ℓ `windows` × `fiducial`."""
        return np.tensordot(self.windows, self.fiducial, 2)

    @property
    def lower(self) -> Floats | None:
        """The lower end of each band's central 68.3% confidence interval, in µK², (bands,). None in a forecast."""
        return self._interval[0]

    @property
    def upper(self) -> Floats | None:
        """The upper end of each band's central 68.3% confidence interval, in µK², (bands,). None in a forecast."""
        return self._interval[1]

    @property
    def limit(self) -> Floats | None:
        """Each band's one-sided 95% upper limit, in µK², (bands,). None in a forecast."""
        return self._interval[2]

    @property
    def pte(self) -> float | None:
        """The probability to exceed: the chance that the fiducial sky gives band powers further from `expected`.

        It is one number for all the bands together, and None in a forecast.
        """
        if self.power is None:
            return None
        fiducial_sky = SamplingDistribution(self.spectrum, self.expected, self._input_covariance, self._own_offset)
        return fiducial_sky.probability_to_exceed(self.power)

    @property
    def _input_covariance(self) -> Floats:
        """The covariance for the fiducial sky."""
        return self.covariance if self.fiducial_covariance is None else self.fiducial_covariance

    @property
    def _own_offset(self) -> Floats | None:
        """Files of version 1 hold the noise alone, which is negative in some anticorrelated bands."""
        if self.offset is None or self.power is None or not self.provenance.get("offset_is_noise_alone"):
            return self.offset
        fisher = np.linalg.pinv(self.correlation, hermitian=True) / np.outer(self.error, self.error)
        return fisher @ (self.power + self.offset) / np.diag(fisher) - self.power

    @cached_property
    def _distribution(self) -> SamplingDistribution:
        """That of a sky at the estimate. With smooth weights, `covariance` is of another."""
        weighting = self.diagnostics.get("weighting_power")
        if weighting is None or self.power is None:
            return self._about_estimate(self.covariance)
        return SamplingDistribution(self.spectrum, np.array(weighting), self.covariance, self.offset).at(self.power)

    def _about_estimate(self, covariance: Floats) -> SamplingDistribution:
        estimate = self.expected if self.power is None else self.power
        return SamplingDistribution(self.spectrum, estimate, covariance, self._own_offset)

    @cached_property
    def _interval(self) -> Any:
        if self.power is None:
            return None, None, None
        return self.power + (self._distribution.bounds() if self.bounds is None else self.bounds * self.error)

    @property
    def own_windows(self) -> Floats:
        """Each band's window on its own spectrum, (bands, multipoles)."""
        return self.windows[np.arange(len(self)), [SPECTRA.index(name) for name in self.spectrum]]

    @property
    def ell_eff(self) -> Floats:
        """The mean multipole of each band's window within the band, (bands,).

        The lobes outside it sum to zero, but would pull the mean anywhere.
        """
        share_inside = np.minimum(self.ell + 0.5, self.ell_max[:, None]) - np.maximum(
            self.ell - 0.5, self.ell_min[:, None]
        )
        weight = np.clip(share_inside, 0, 1) * np.maximum(self.own_windows, 1e-30)
        return np.clip(weight @ self.ell / weight.sum(axis=1), self.ell_min, self.ell_max)

    def predict(self, theory: Spectrum) -> Floats:
        """The mean band powers of a sky with other spectra: Σ_ℓ `windows` × D_ℓ + `leakage` × (D_ℓ − `fiducial`).

        Parameters
        ----------
        theory
            Its D_ℓ, in µK². It is taken as zero beyond its own multipoles, with a warning if the windows reach there.
            Its TB and EB count only if there are bands of either. Otherwise they stay as the analysis held them.

        Returns
        -------
        numpy.ndarray
            In µK², (bands,), to compare with `power`.
        """
        first, last = self._ell_needed
        if theory.ell[0] > first or theory.ell[-1] < last:
            warn(
                f"The theory runs from ℓ = {theory.ell[0]:g} to {theory.ell[-1]:g}, and is taken as zero beyond. These "
                f"band powers need ℓ = {first:g} to {last:g}, so their prediction is wrong. Extend the theory."
            )
        power = theory._on_axis(self.ell, spectra_axis(self.spectrum))
        return np.tensordot(self.windows, power, 2) + np.tensordot(self.leakage, power - self.fiducial, 2)

    @cached_property
    def _ell_needed(self) -> tuple[float, float]:
        """The range of multipoles outside which the fiducial spectrum adds next to nothing to any band."""
        added = np.einsum("bsl,sl->bl", self.windows + self.leakage, self.fiducial) / self.error[:, None]
        from_below, from_above = (
            np.abs(np.cumsum(each, axis=1)).max(axis=0) > _MISSED for each in (added, added[:, ::-1])
        )
        return self.ell[from_below].min(initial=self.ell[-1]), self.ell[from_above[::-1]].max(initial=self.ell[0])

    def likelihood(self, form: str = "gaussian") -> BandLikelihood:
        """The likelihood of a theory, given these band powers. A band with under 8 modes gets a warning.

        Parameters
        ----------
        form
            "gaussian", with `fit_covariance`, or "offset-lognormal", which is Gaussian in ln(power + offset) and so
            allows for the error growing with the power.

        Returns
        -------
        BandLikelihood
            Call it with a Spectrum to get ln L.
        """
        if form == "offset-lognormal" and self.offset is None:
            raise InputError('is "offset-lognormal", but these band powers have no offsets. Use "gaussian".', "form")
        if (fewest := self._distribution.modes.min()) < _MODES_FOR_A_LIKELIHOOD:
            warn(
                f"A band has only about {fewest:.0f} modes, and then this likelihood is too narrow: it often rejects "
                "the true spectrum. Use wider bands, or each band's own interval."
            )
        scatter = self._about_estimate(self.fit_covariance) if form == "gaussian" else self._distribution
        return BandLikelihood(scatter, self.predict, form)

    def to_table(self) -> "Table":
        """The bands as a table.

        Returns
        -------
        astropy.table.Table
            A row for each band, with `spectrum`, `ell_min`, `ell_max` and `ell_eff`, and in µK² `power`, `error`,
            `expected`, `lower`, `upper` and `limit`. Of those six a forecast has only `error` and `expected`.
        """
        from astropy.table import Table

        columns = self._columns()
        return Table(columns, units={name: "uK2" for name in POWER_COLUMNS if name in columns})

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints.

        Returns
        -------
        dict
            "bands", with the rows of `to_table`; "covariance" in µK⁴; "converged", "amplitudes" and "diagnostics"; and
            where they apply "pte", "seed", "calendar", "not_in_forecast", "parameters" and "parameter_covariance".
        """
        columns = {name: np.asarray(values).tolist() for name, values in self._columns().items()}
        return {
            "bands": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
            "covariance": self.covariance.tolist(),
            **({} if self.power is None else {"pte": self.pte}),
            **(self.parameters.to_dict() if self.parameters else {}),
            "converged": self.converged,
            "amplitudes": {name: {"value": value, "error": error} for name, (value, error) in self.amplitudes.items()},
            "diagnostics": dict(self.diagnostics),
            **{
                name: self.provenance[name]
                for name in ("seed", "calendar", "not_in_forecast")
                if name in self.provenance
            },
        }

    def plot(self, axes: "Axes | list[Axes] | None" = None, *, residuals: bool = True, **style: Any) -> "Figure":
        """Draw the band powers against the fiducial spectra, with their 68.3% intervals or a forecast's errors.

        Parameters
        ----------
        axes
            One Matplotlib Axes for each spectrum. By default a new figure is made. Several results can share them.
        residuals
            Add panels of (power − expected)/σ. A forecast has none, and nor do axes that you give.
        **style
            Passed to Matplotlib's `errorbar`, such as `color` and `label`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return plots.spectra(self._by_spectrum(), axes, residuals, style)

    def plot_windows(self, axes: "Axes | list[Axes] | None" = None) -> "Figure":
        """Draw each band's window on its own spectrum, against ℓ.

        Parameters
        ----------
        axes
            One Matplotlib Axes for each spectrum. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return plots.windows(self._by_spectrum(), axes)

    def plot_correlation(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the matrix of correlations between the bands.

        Parameters
        ----------
        axes
            One Matplotlib Axes. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return plots.correlation(self.correlation, self.spectrum, axes)

    def _columns(self) -> dict[str, Any]:
        names = ("spectrum", "ell_min", "ell_max", "ell_eff", *POWER_COLUMNS)
        return {name: values for name in names if (values := getattr(self, name)) is not None}

    def _by_spectrum(self) -> list[plots.SpectrumBands]:
        numbers = {name: np.asarray(values) for name, values in self._columns().items() if name != "spectrum"}
        scatter, windows, groups = np.sqrt(np.diag(self._input_covariance)), self.own_windows, []
        for spectrum in dict.fromkeys(self.spectrum):
            own = np.array(self.spectrum) == spectrum
            groups.append(
                plots.SpectrumBands(
                    name=spectrum,
                    columns={name: values[own] for name, values in numbers.items()},
                    scatter=scatter[own],
                    ell=self.ell,
                    fiducial=self.fiducial[SPECTRA.index(spectrum)],
                    windows=windows[own],
                )
            )
        return groups

    def _cells(self) -> list[list[str]]:
        return tables.cells(self._columns(), self.correlation)

    def _remarks(self) -> list[str]:
        return [
            *remarks.on_columns(self.pte, self.diagnostics),
            *remarks.on_covariance(self.provenance, is_corrected=self.smooth_covariance is not None),
            *tables.left_out_lines(self.provenance),
            *tables.nuisance_lines(self.amplitudes),
            *remarks.on_job(self.diagnostics, self.provenance, converged=self.converged),
        ]

    def __repr__(self) -> str:
        bands = tables.as_text(self._cells(), self._remarks())
        return f"{bands}\n\n{self.parameters}" if self.parameters else bands

    def _repr_html_(self) -> str:
        bands = tables.as_html(self._cells(), self._remarks())
        return bands + self.parameters._repr_html_() if self.parameters else bands
