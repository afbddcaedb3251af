"""Band powers: what every estimator returns."""

from collections.abc import Mapping
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import field, frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import SPECTRA
from instrusim.base.types import Floats
from instrusim.estimators import plots
from instrusim.estimators.intervals import SamplingDistribution
from instrusim.estimators.likelihood import BandLikelihood
from instrusim.sky.spectrum import Spectrum

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


POWER_COLUMNS = ("power", "error", "expected", "lower", "upper", "limit")

# A theory is too short if what it leaves out of the fiducial spectrum moves a band by this share of its error.
_MISSED = 0.05
_MODES_FOR_A_LIKELIHOOD = 8


@frozen(kw_only=True, eq=False, repr=False)
class BandPowers:
    """D_ℓ in µK² for each band, ordered by spectrum and then by ℓ. A forecast has no `power`.

    `windows` and `leakage` are (bands, 4, multipoles), over TT, EE, BB, TE and `ell`: the response to power that
    was fitted, and to power that was held at the `fiducial` spectrum. `noise_windows`, (4, multipoles), is eq. 37.
    `offset` is all that a band sees besides its own power, noise included, in the units of that power. `amplitudes` has
    the value and the error of each fitted nuisance. `bounds`, (3, bands), is `lower`, `upper` and `limit`, less the
    power and in units of the error, where an estimator knows them better than their closed form.
    `fiducial_covariance` is the covariance that the fiducial sky would give, where that is known. The PTE uses it.
    """

    spectrum: tuple[str, ...]
    ell_min: Floats
    ell_max: Floats
    power: Floats | None
    covariance: Floats
    offset: Floats | None = None
    bounds: Floats | None = None
    fiducial_covariance: Floats | None = None
    ell: Floats
    fiducial: Floats
    windows: Floats
    leakage: Floats
    noise_windows: Floats
    amplitudes: Mapping[str, tuple[float, float]] = field(factory=dict)
    converged: bool = True
    diagnostics: Mapping[str, Any] = field(factory=dict)
    provenance: Mapping[str, Any] = field(factory=dict)

    def __attrs_post_init__(self) -> None:
        bands, multipoles = len(self), len(self.ell)
        shapes = dict.fromkeys(("ell_min", "ell_max", "power", "offset"), (bands,)) | {
            **dict.fromkeys(("covariance", "fiducial_covariance"), (bands, bands)),
            "bounds": (3, bands),
            **dict.fromkeys(("windows", "leakage"), (bands, 4, multipoles)),
            **dict.fromkeys(("fiducial", "noise_windows"), (4, multipoles)),
        }
        for name, shape in shapes.items():
            values = getattr(self, name)
            if values is not None and not (np.shape(values) == shape and np.isfinite(values).all()):
                raise InputError(f"the {name} of {bands} band powers must be finite, and of shape {shape}.")

    def __len__(self) -> int:
        return len(self.spectrum)

    @property
    def error(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> Floats:
        return self.covariance / self.error / self.error[:, None]

    @property
    def expected(self) -> Floats:
        """The windows applied to the fiducial spectrum (eq. 16)."""
        return np.tensordot(self.windows, self.fiducial, 2)

    @property
    def lower(self) -> Floats | None:
        """The lower end of each band's central 68.3% confidence interval, in µK². A forecast has none."""
        return self._interval[0]

    @property
    def upper(self) -> Floats | None:
        """The upper end of each band's central 68.3% confidence interval, in µK². A forecast has none."""
        return self._interval[1]

    @property
    def limit(self) -> Floats | None:
        """Each band's one-sided 95% upper limit, in µK². A forecast has none."""
        return self._interval[2]

    @property
    def pte(self) -> float | None:
        """The probability to exceed: the chance that the fiducial sky gives band powers further from `expected`."""
        if self.power is None:
            return None
        covariance = self.covariance if self.fiducial_covariance is None else self.fiducial_covariance
        fiducial_sky = SamplingDistribution(self.spectrum, self.expected, covariance, self._own_offset)
        return fiducial_sky.probability_to_exceed(self.power)

    @property
    def _own_offset(self) -> Floats | None:
        """Files of version 1 hold the noise alone, which is negative in some anticorrelated bands."""
        if self.offset is None or self.power is None or not self.provenance.get("offset_is_noise_alone"):
            return self.offset
        fisher = np.linalg.pinv(self.correlation, hermitian=True) / np.outer(self.error, self.error)
        return fisher @ (self.power + self.offset) / np.diag(fisher) - self.power

    @cached_property
    def _distribution(self) -> SamplingDistribution:
        estimate = self.expected if self.power is None else self.power
        return SamplingDistribution(self.spectrum, estimate, self.covariance, self._own_offset)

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
        """The mean multipole of each band's window within the band.

        The lobes outside it sum to zero, but would pull the mean anywhere.
        """
        share_inside = np.minimum(self.ell + 0.5, self.ell_max[:, None]) - np.maximum(
            self.ell - 0.5, self.ell_min[:, None]
        )
        weight = np.clip(share_inside, 0, 1) * np.maximum(self.own_windows, 1e-30)
        return np.clip(weight @ self.ell / weight.sum(axis=1), self.ell_min, self.ell_max)

    def predict(self, theory: Spectrum) -> Floats:
        """The mean band powers of a sky with this spectrum. A theory that the windows outreach gets a warning."""
        first, last = self._ell_needed
        if theory.ell[0] > first or theory.ell[-1] < last:
            warn(
                f"The theory runs from ℓ = {theory.ell[0]:g} to {theory.ell[-1]:g}, and is taken as zero beyond. These "
                f"band powers need ℓ = {first:g} to {last:g}, so their prediction is wrong. Extend the theory."
            )
        power = theory(self.ell)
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
        """A function from a Spectrum to ln L. `form` is "gaussian" or "offset-lognormal"."""
        if form == "offset-lognormal" and self.offset is None:
            raise InputError('is "offset-lognormal", but these band powers have no offsets. Use "gaussian".', "form")
        if (fewest := self._distribution.modes.min()) < _MODES_FOR_A_LIKELIHOOD:
            warn(
                f"A band has only about {fewest:.0f} modes, and then this likelihood is too narrow: it often rejects "
                "the true spectrum. Use wider bands, or each band's own interval."
            )
        return BandLikelihood(self._distribution, self.predict, form)

    def to_table(self) -> "Table":
        from astropy.table import Table

        columns = self._columns()
        return Table(columns, units={name: "uK2" for name in POWER_COLUMNS if name in columns})

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        columns = {name: np.asarray(values).tolist() for name, values in self._columns().items()}
        return {
            "bands": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
            "covariance": self.covariance.tolist(),
            **({} if self.power is None else {"pte": self.pte}),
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
        """The band powers against the fiducial spectrum. `axes` has one per spectrum; `style` goes to errorbar."""
        return plots.spectra(self, axes, residuals, style)

    def plot_windows(self, axes: "Axes | list[Axes] | None" = None) -> "Figure":
        return plots.windows(self, axes)

    def plot_correlation(self, axes: "Axes | None" = None) -> "Figure":
        return plots.correlation(self, axes)

    def _columns(self) -> dict[str, Any]:
        names = ("spectrum", "ell_min", "ell_max", "ell_eff", *POWER_COLUMNS)
        return {name: values for name in names if (values := getattr(self, name)) is not None}

    def _cells(self) -> list[list[str]]:
        """The table as text, with as many decimals as each band's error calls for."""
        columns = self._columns()
        rows = [[*columns, "next"]]
        for band, error in enumerate(self.error):
            decimals = int(np.clip(2 - np.floor(np.log10(max(error, 1e-9))), 0, 9))
            numbers = [
                f"{values[band]:.{0 if name.startswith('ell') else decimals}f}"
                for name, values in list(columns.items())[1:]
            ]
            follows = self.spectrum[band + 1 : band + 2] == self.spectrum[band : band + 1]
            rows.append([self.spectrum[band], *numbers, f"{self.correlation[band, band + 1]:+.2f}" if follows else ""])
        return rows

    def _remarks(self) -> list[str]:
        remarks = ["D_ℓ in µK². next: the correlation with the next band."]
        if self.power is not None:
            remarks.append("lower to upper: the 68.3% interval. limit: the 95% upper limit.")
            remarks.append(f"PTE against the expected values: {self.pte:.2g}.")
        if left_out := self.provenance.get("not_in_forecast"):
            remarks.append(f"This forecast leaves out {', '.join(left_out)}.")
        remarks += [
            f"{name}: {value:.3g} ± {error:.2g} times its stated power."
            for name, (value, error) in self.amplitudes.items()
        ]
        if {"chi_squared", "degrees_of_freedom"} <= set(self.diagnostics):
            remarks.append(
                f"χ² = {self.diagnostics['chi_squared']:,.0f} for {self.diagnostics['degrees_of_freedom']:,} data."
            )
        if dates := self.provenance.get("calendar"):
            remarks.append(
                f"The survey takes {dates['days']:,.1f} days, until {dates['end']}, "
                f"{dates['share_on_sky']:.0%} of them on the sky."
            )
        if not self.converged:
            remarks.append("NOT CONVERGED: these values are not final.")
        elif "iterations" in self.diagnostics:
            remarks.append(f"Converged in {self.diagnostics['iterations']} iterations.")
        return remarks

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells
        ]
        return "\n".join([*lines, *self._remarks()])

    def _repr_html_(self) -> str:
        head, *rows = self._cells()
        lines = [
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for tag, row in [("th", head), *(("td", row) for row in rows)]
        ]
        return (
            f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table><p>{escape(' '.join(self._remarks()))}</p>"
        )
