"""What a null test finds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from attrs import field, frozen

from instrusim.base.types import Floats
from instrusim.figures.style import BLUE, ELL_LABEL, GREY, axes_for
from instrusim.results import tables

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Residuals beyond this many errors would hide the others on a linear axis.
_LINEAR_UP_TO = 10


@frozen(kw_only=True, eq=False, repr=False)
class NullTest:
    """The band powers of half the difference of two halves of the data, as D_ℓ in µK². `print()` gives their table.

    Attributes
    ----------
    split
        "time", "channels", "orientations" or "baselines".
    spectrum
        The name of each band's spectrum, such as "EE".
    ell_min, ell_max
        The edges of each band in ℓ, (bands,).
    power
        The estimates in µK², with the noise subtracted, (bands,).
    expected
        The residue of the fiducial sky in µK², (bands,). It is zero where the halves have the same response.
    covariance
        That of `power` without systematic errors, in µK⁴, (bands, bands).
    pte
        The chance that data without systematic errors give band powers further from `expected`.
    provenance
        Where the result came from: "campaign" as TOML, "seed", "files" and "warnings", among others.
    """

    _FORMAT: ClassVar[str] = "instrusim-null-test"

    split: str
    spectrum: tuple[str, ...]
    ell_min: Floats
    ell_max: Floats
    power: Floats
    expected: Floats
    covariance: Floats
    pte: float
    provenance: Mapping[str, Any] = field(factory=dict)

    @property
    def error(self) -> Floats:
        """The standard error of each band, in µK², (bands,)."""
        return np.sqrt(np.diag(self.covariance))

    def to_table(self) -> "Table":
        """The bands as a table.

        Returns
        -------
        astropy.table.Table
            A row for each band, with `spectrum`, `ell_min` and `ell_max`, and in µK² `power`, `error` and `expected`.
            Its `meta` has the split and the PTE.
        """
        from astropy.table import Table

        units = dict.fromkeys(("power", "error", "expected"), "uK2")
        return Table(self._columns(), units=units, meta={"split": self.split, "pte": self.pte})

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints.

        Returns
        -------
        dict
            "split"; "bands", with the rows of `to_table`; "covariance" in µK⁴; "pte" and "seed".
        """
        return {
            "split": self.split,
            "bands": tables.rows_of(self._columns()),
            "covariance": self.covariance.tolist(),
            "pte": self.pte,
            "seed": self.provenance.get("seed"),
        }

    def plot(self, axes: "Axes | list[Axes] | None" = None) -> "Figure":
        """Draw each band's distance from its expected value, in units of its error.

        Parameters
        ----------
        axes
            One Matplotlib Axes for each spectrum. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        names, pulls = list(dict.fromkeys(self.spectrum)), (self.power - self.expected) / self.error
        figure, panels = axes_for(axes, len(names), max(3.6, 6 / len(names)), 3.2)
        for panel, name in zip(panels, names, strict=True):
            own = np.array(self.spectrum) == name
            low, high = self.ell_min[own], self.ell_max[own]
            panel.axhspan(-1, 1, color="0.92")
            panel.axhline(0, color=GREY, linewidth=0.6)
            panel.errorbar((low + high) / 2, pulls[own], 1, (high - low) / 2, "o", color=BLUE, ms=4, elinewidth=0.9)
            largest = np.abs(pulls[own]).max()
            if largest > _LINEAR_UP_TO:
                panel.set_yscale("symlog", linthresh=_LINEAR_UP_TO)
            else:
                panel.set_ylim(np.array([-1, 1]) * max(3.5, largest + 1.2))
            panel.set(xlabel=ELL_LABEL, title=name)
        panels[0].set_ylabel(r"(Difference $-$ expected) / $\sigma$")
        if axes is None:
            figure.suptitle(f"{self._title}: PTE = {self.pte:.2g}")
        return figure

    @property
    def _title(self) -> str:
        return f"Null test by {self.split}"

    def _columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("spectrum", "ell_min", "ell_max", "power", "error", "expected")}

    def _cells(self) -> list[list[str]]:
        return tables.cells(self._columns(), self.covariance / np.outer(self.error, self.error))

    def _remarks(self) -> list[str]:
        return [
            "D_ℓ of half the difference in µK². expected: the sky's residue. next: the correlation with the next band.",
            f"PTE of the split by {self.split}: {self.pte:.2g}.",
        ]

    def __repr__(self) -> str:
        return tables.as_text(self._cells(), self._remarks())

    def _repr_html_(self) -> str:
        return tables.as_html(self._cells(), self._remarks())
