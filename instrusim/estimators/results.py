"""Band powers: what every estimator returns."""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import field, frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import SPECTRA
from instrusim.base.types import Floats
from instrusim.estimators import plots
from instrusim.estimators.likelihood import BandLikelihood
from instrusim.sky.spectrum import Spectrum

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@frozen(kw_only=True, eq=False, repr=False)
class BandPowers:
    """D_ℓ in µK² for each band, ordered by spectrum and then by ℓ. A forecast has no `power`.

    `windows` and `leakage` are (bands, 4, multipoles), over TT, EE, BB, TE and `ell`: the response to power that
    was fitted, and to power that was held at the `fiducial` spectrum. `noise_windows`, (4, multipoles), is eq. 37.
    `offset` is each band's noise in the units of its power. `amplitudes` has the value and the error of each
    fitted nuisance.
    """

    spectrum: tuple[str, ...]
    ell_min: Floats
    ell_max: Floats
    power: Floats | None
    covariance: Floats
    offset: Floats | None = None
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
            "covariance": (bands, bands),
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
    def own_windows(self) -> Floats:
        """Each band's window on its own spectrum, (bands, multipoles)."""
        return self.windows[np.arange(len(self)), [SPECTRA.index(name) for name in self.spectrum]]

    @property
    def ell_eff(self) -> Floats:
        """The mean multipole of each band's window."""
        return self.own_windows @ self.ell / self.own_windows.sum(axis=1)

    def predict(self, theory: Spectrum) -> Floats:
        """The mean band powers of a sky with this spectrum."""
        power = theory(self.ell)
        return np.tensordot(self.windows, power, 2) + np.tensordot(self.leakage, power - self.fiducial, 2)

    def likelihood(self, form: str = "gaussian") -> BandLikelihood:
        """A function from a Spectrum to ln L. `form` is "gaussian" or "offset-lognormal"."""
        return BandLikelihood(self, form)

    def to_table(self) -> "Table":
        from astropy.table import Table

        columns = self._columns()
        return Table(columns, units={name: "uK2" for name in ("power", "error", "expected") if name in columns})

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        columns = {name: np.asarray(values).tolist() for name, values in self._columns().items()}
        return {
            "bands": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
            "covariance": self.covariance.tolist(),
            "converged": self.converged,
            "amplitudes": {name: {"value": value, "error": error} for name, (value, error) in self.amplitudes.items()},
            "diagnostics": dict(self.diagnostics),
            **{name: self.provenance[name] for name in ("seed", "calendar") if name in self.provenance},
        }

    def plot(self, axes: "Axes | list[Axes] | None" = None, *, residuals: bool = True, **style: Any) -> "Figure":
        """The band powers against the fiducial spectrum. `axes` has one per spectrum; `style` goes to errorbar."""
        return plots.spectra(self, axes, residuals, style)

    def plot_windows(self, axes: "Axes | list[Axes] | None" = None) -> "Figure":
        return plots.windows(self, axes)

    def plot_correlation(self, axes: "Axes | None" = None) -> "Figure":
        return plots.correlation(self, axes)

    def _columns(self) -> dict[str, Any]:
        names = ("spectrum", "ell_min", "ell_max", "ell_eff", "power", "error", "expected")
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
