"""What a tolerance budget finds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from attrs import field, frozen

from instrusim.base.types import Floats
from instrusim.figures.style import COLOURS, ELL_LABEL, GREY, axes_for, literal
from instrusim.observing.effect import Effect
from instrusim.results import tables
from instrusim.results.band_powers import BandPowers
from instrusim.systematics.sizes import sizes_of

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "osD^v"


def names_of(forecast: BandPowers) -> list[str]:
    """Those of the bands, and then of the free parameters."""
    bands = zip(forecast.spectrum, forecast.ell_min, forecast.ell_max, strict=True)
    names = [f"{spectrum} at ℓ = {low:.0f}–{high:.0f}" for spectrum, low, high in bands]
    return [*names, *(forecast.parameters.names if forecast.parameters else ())]


def errors_of(forecast: BandPowers) -> Floats:
    """Those of the bands, and then of the free parameters."""
    return np.concatenate([forecast.error, forecast.parameters.error if forecast.parameters else []])


@frozen(kw_only=True, eq=False)
class Tolerance:
    """What one effect does by itself, and how large it may be.

    Attributes
    ----------
    type, place
        Its name, and where it is in the campaign, such as "effects.0".
    bias, bias_error
        The mean shift of each band at the effect's stated size, and its Monte Carlo error, in µK², (bands,).
    parameter_bias, parameter_bias_error
        The same for the best fit of each free parameter, (parameters,).
    allowed_factor, allowed_factor_error
        The number by which its sizes may be multiplied before a band or a free parameter moves by the limit, and its
        Monte Carlo error. It is infinite if none ever does.
    allowed
        The effect at that size. None if it has no `size_keys`, or no limit.
    limited_by
        The band or the parameter that reaches the limit first; or "the range of its keys", or "nothing".
    realizations
        How many skies were used.
    """

    type: str
    place: str
    bias: Floats
    bias_error: Floats
    parameter_bias: Floats
    parameter_bias_error: Floats
    allowed_factor: float
    allowed_factor_error: float
    allowed: Effect | None
    limited_by: str
    realizations: int

    @property
    def _biases(self) -> Floats:
        """Of the bands and then the parameters, above their errors: (2, bands + parameters)."""
        return np.hstack([[self.bias, self.bias_error], [self.parameter_bias, self.parameter_bias_error]])

    @property
    def _allowed_sizes(self) -> dict[str, str]:
        sizes = {} if self.allowed is None else sizes_of(self.allowed)
        return {name: _three_figures(value) for name, value in sizes.items()}


@frozen(kw_only=True, eq=False, repr=False)
class Budget:
    """The tolerances of a campaign's effects. `print()` gives their table.

    Attributes
    ----------
    effects
        A Tolerance for each, in the campaign's order.
    forecast
        The bands and any free parameters, with the errors σ that the biases are measured against.
    limit
        How far each may move, in σ.
    provenance
        Where the result came from: "campaign" as TOML, "seed" and "warnings", among others.
    """

    _FORMAT: ClassVar[str] = "instrusim-budget"
    _title: ClassVar[str] = "Tolerance budget"

    effects: tuple[Tolerance, ...]
    forecast: BandPowers
    limit: float
    provenance: Mapping[str, Any] = field(factory=dict)

    def to_table(self) -> "Table":
        """The biases as a table.

        Returns
        -------
        astropy.table.Table
            A row for each effect and each band or free parameter: its `place`, `type` and `allowed_factor`; the
            `quantity`; and its `bias`, `bias_error` and forecast `error`, which for a band are in µK².
        """
        from astropy.table import Table

        names, sigma = names_of(self.forecast), errors_of(self.forecast)
        rows = [
            (each.place, each.type, each.allowed_factor, *of_quantity)
            for each in self.effects
            for of_quantity in zip(names, *each._biases, sigma, strict=True)
        ]
        columns = ("place", "type", "allowed_factor", "quantity", "bias", "bias_error", "error")
        return Table(rows=rows, names=columns, meta={"limit": self.limit})

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints.

        Returns
        -------
        dict
            The forecast's, with "limit", "seed" and "effects". Each of those has the attributes of its Tolerance, with
            None for an infinite "allowed_factor", and the text of its sizes as "allowed".
        """
        arrays = ("bias", "bias_error", "parameter_bias", "parameter_bias_error")
        effects = [
            {
                "type": each.type,
                "place": each.place,
                **{name: getattr(each, name).tolist() for name in arrays},
                "allowed_factor": each.allowed_factor if each.allowed_factor < np.inf else None,
                "allowed_factor_error": each.allowed_factor_error,
                "allowed": each._allowed_sizes,
                "limited_by": each.limited_by,
                "realizations": each.realizations,
            }
            for each in self.effects
        ]
        return self.forecast.to_dict() | {"limit": self.limit, "effects": effects, "seed": self.provenance.get("seed")}

    def plot(self, axes: "Axes | list[Axes] | None" = None) -> "Figure":
        """Draw each effect's biases at its stated size, in σ. The scale is linear within the limit, which is shaded.

        Parameters
        ----------
        axes
            One Matplotlib Axes for each spectrum, and one more if there are free parameters. By default a new figure is
            made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        forecast, sigma = self.forecast, errors_of(self.forecast)
        free = forecast.parameters.names if forecast.parameters else ()
        panel_of = np.array([*forecast.spectrum, *["Parameters"] * len(free)])
        places = np.concatenate([forecast.ell_eff, np.arange(len(free))])
        widths = np.concatenate([forecast.ell_max - forecast.ell_min, np.ones(len(free))])
        titles = list(dict.fromkeys(panel_of))
        figure, panels = axes_for(axes, len(titles), max(3.2, 7 / len(titles)), 3.8)
        reach = 2 * max(self.limit, *(np.abs(each._biases[0] / sigma).max() for each in self.effects))
        for panel, title in zip(panels, titles, strict=True):
            own = panel_of == title
            panel.axhspan(-self.limit, self.limit, color="0.92")
            panel.axhline(0, color=GREY, linewidth=0.6)
            for order, (each, label) in enumerate(zip(self.effects, self._labels(), strict=True)):
                # The effects stand side by side within a band.
                aside = 0.5 * widths[own].min() * ((order + 0.5) / len(self.effects) - 0.5)
                style = {
                    "color": COLOURS[order % len(COLOURS)],
                    "fmt": _MARKERS[order % len(_MARKERS)],
                    "markersize": 4,
                }
                panel.errorbar(places[own] + aside, *(each._biases / sigma)[:, own], label=literal(label), **style)
            panel.set_yscale("symlog", linthresh=self.limit)
            panel.set(title=title, xlabel=ELL_LABEL, ylim=(-reach, reach))
        if free:
            panels[-1].set(xlabel="", xticks=range(len(free)), xticklabels=free, xlim=(-0.5, len(free) - 0.5))
        panels[0].set_ylabel(r"Bias / $\sigma$")
        entries = panels[0].get_legend_handles_labels()
        if axes is None:
            figure.legend(*entries, frameon=False, loc="outside upper center", ncols=min(len(self.effects), 4))
        else:
            panels[0].legend(*entries, frameon=False)
        return figure

    def _labels(self) -> list[str]:
        """Each effect's type, and its place too where several share that."""
        kinds = [each.type.rpartition(".")[2] for each in self.effects]
        return [
            f"{kind} ({each.place})" if kinds.count(kind) > 1 else kind
            for kind, each in zip(kinds, self.effects, strict=True)
        ]

    def _cells(self) -> list[list[str]]:
        forecast, sigma = self.forecast, errors_of(self.forecast)
        free = forecast.parameters.names if forecast.parameters else ()
        rows = [["effect", "worst band", *free, "factor", "limited by", "allowed"]]
        for each, label in zip(self.effects, self._labels(), strict=True):
            bias, error = each._biases / sigma
            shown = [int(np.abs(bias[: len(forecast)]).argmax()), *range(len(forecast), len(sigma))]
            factor = "any"
            if each.allowed_factor < np.inf:
                factor = _with_error(each.allowed_factor, each.allowed_factor_error)
            sizes = ", ".join(f"{name} = {value}" for name, value in each._allowed_sizes.items())
            rows.append([label, *(_with_error(bias[at], error[at]) for at in shown), factor, each.limited_by, sizes])
        return rows

    def _remarks(self) -> list[str]:
        remarks = [
            "Biases are in σ, for each effect by itself at its stated size.",
            f"factor: by how much its sizes may be multiplied before a bias reaches {self.limit:g}σ.",
        ]
        for each, label in zip(self.effects, self._labels(), strict=True):
            if each.allowed is None and each.allowed_factor < np.inf:
                remarks.append(f"{label} has no size_keys, so its factor is on the change that it makes to the data.")
        return remarks

    def __repr__(self) -> str:
        return tables.as_text(self._cells(), self._remarks())

    def _repr_html_(self) -> str:
        return tables.as_html(self._cells(), self._remarks())


def _with_error(value: float, error: float) -> str:
    """To the first figure of the error, but to no more than three of the value or five decimals."""
    last_place = np.floor(np.log10(max(error, abs(value) / 100, 1e-5)))
    decimals = int(max(-last_place, 0))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _three_figures(size: Any) -> str:
    """A number, a quantity or a list of either."""
    if np.ndim(size):
        return f"[{', '.join(map(_three_figures, size))}]"
    return f"{size:.3g}"
