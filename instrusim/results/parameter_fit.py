"""Cosmological parameters with their errors: what `BandPowers.parameters` holds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from instrusim.base.errors import InputError, suggest
from instrusim.base.types import Floats
from instrusim.results import contours, tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _floats(values: Any) -> Floats:
    return np.array(values, float)


def _names(values: Any) -> tuple[str, ...]:
    return tuple(values)


@frozen(kw_only=True, eq=False, repr=False)
class ParameterFit:
    """The free parameters of a campaign. `print()` gives their table, and `fit["r"]` the value and the error of one.

    Attributes
    ----------
    names
        As in `parameters.free`. Each has the unit of its key in `sky.cosmology`, and birefringence is in degrees.
    value
        The best fit, (parameters,). In a forecast it is `fiducial`.
    covariance
        The inverse of the Fisher matrix, with the priors, (parameters, parameters).
    fiducial
        The sky's values, on which the priors are centred, (parameters,).
    priors
        The standard deviation of each Gaussian prior, by name.
    response
        How far each best fit moves for 1 µK² in each band power, (parameters, bands).
    chi_squared
        Of the band powers against the best fit, without the priors. None in a forecast.
    converged
        False if the search for the best fit stopped before it had settled.
    """

    names: tuple[str, ...] = field(converter=_names)
    value: Floats = field(converter=_floats)
    covariance: Floats = field(converter=_floats)
    fiducial: Floats = field(converter=_floats)
    priors: Mapping[str, float]
    response: Floats = field(converter=_floats)
    chi_squared: float | None = None
    converged: bool = True

    @property
    def error(self) -> Floats:
        """The standard error of each parameter, marginalized over the others, (parameters,)."""
        return np.sqrt(np.diag(self.covariance))

    def __getitem__(self, name: str) -> tuple[float, float]:
        if name not in self.names:
            raise InputError(f'"{name}" is not a free parameter. {suggest(str(name), self.names)}')
        index = self.names.index(name)
        return float(self.value[index]), float(self.error[index])

    def shifts(self, band_shifts: ArrayLike) -> Floats:
        """How far the best fit moves if the band powers do, to first order: the bias from a systematic error.

        Parameters
        ----------
        band_shifts
            In µK², (..., bands).

        Returns
        -------
        numpy.ndarray
            The shift of each parameter, (..., parameters).
        """
        given, bands = np.asarray(band_shifts, float), self.response.shape[1]
        if given.shape[-1:] != (bands,):
            raise InputError(f"has the shape {given.shape}. Give a value for each of the {bands} bands.", "band_shifts")
        return given @ self.response.T

    def to_dict(self) -> dict[str, Any]:
        """What `--json` adds.

        Returns
        -------
        dict
            "parameters", with the "name", "value" and "error" of each, and "parameter_covariance". With data also
            "parameter_chi_squared" and "parameters_converged".
        """
        rows = zip(self.names, self.value.tolist(), self.error.tolist(), strict=True)
        of_data = {"parameter_chi_squared": self.chi_squared, "parameters_converged": self.converged}
        return {
            "parameters": [{"name": name, "value": value, "error": error} for name, value, error in rows],
            "parameter_covariance": self.covariance.tolist(),
            **({} if self.chi_squared is None else of_data),
        }

    def plot(self, figure: "Figure | None" = None, *, color: str | None = None, label: str | None = None) -> "Figure":
        """Draw each parameter's Gaussian, and the 68.3% and 95.4% contours of each pair. Dashes mark the sky's values.

        Parameters
        ----------
        figure
            One that this method returned for the same parameters, to compare two designs. By default a new one.
        color
            Any Matplotlib colour. By default each fit in a figure gets its own.
        label
            Its name in the legend.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return contours.triangle(self.names, self.value, self.covariance, self.fiducial, figure, color, label)

    def _cells(self) -> list[list[str]]:
        """The heading, and a row for each parameter with as many figures as its error warrants."""
        rows = [["parameter", "value", "error", "input", "prior"]]
        for name, value, error, fiducial in zip(self.names, self.value, self.error, self.fiducial, strict=True):
            figures = int(np.clip(3 + np.floor(np.log10(max(abs(value), error))) - np.floor(np.log10(error)), 3, 9))
            prior = f"{self.priors[name]:g}" if name in self.priors else "none"
            label = f"{name} [deg]" if name == "birefringence" else name
            rows.append([label, f"{value:.{figures}g}", f"{error:.3g}", f"{fiducial:g}", prior])
        return rows

    def _remarks(self) -> list[str]:
        remarks = ["Each error is marginalized over the other parameters and any fitted foregrounds."]
        if self.chi_squared is not None:
            remarks.append(f"The best fit has χ² = {self.chi_squared:.1f} for {self.response.shape[1]} bands.")
        if not self.converged:
            remarks.append("NOT CONVERGED: this best fit is not final.")
        return remarks

    def __repr__(self) -> str:
        return tables.as_text(self._cells(), self._remarks())

    def _repr_html_(self) -> str:
        return tables.as_html(self._cells(), self._remarks())
