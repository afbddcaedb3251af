"""An instrument: a dish, an array, a correlator and perhaps a site."""

from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen
from numpy.typing import ArrayLike

from instrusim.base.errors import InputError, located
from instrusim.base.types import Floats
from instrusim.declarations.config import Table, build, read_toml, table
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import FileText, text, to_path
from instrusim.declarations.plugins import find_file, registered
from instrusim.declarations.units import shown
from instrusim.figures.style import axes_for, new_figure
from instrusim.hardware import display
from instrusim.hardware.array import Array
from instrusim.hardware.correlator import Correlator
from instrusim.hardware.dish import Dish
from instrusim.hardware.site import Site
from instrusim.numerics.geometry import length
from instrusim.running.memory import require_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INSTRUMENTS = "instrusim.instruments"
# Touching dishes whose positions were typed to a few digits may seem to overlap by this fraction.
_ROUNDING = 1e-4
# A forecast holds over 1 kB for each baseline. Each channel adds a uv-point, and a value and a weight for each product.
_BYTES_PER_BASELINE, _BYTES_PER_CHANNEL = 500.0, 100.0


@frozen(kw_only=True, repr=False)
class Instrument(HasKeys):
    """An interferometer whose dishes are alike and share one platform."""

    name: str = text(default="unnamed", doc="What results call it.")
    description: str | None = text(default=None, doc="One line for `instrusim list`.")
    dish: Dish = table(Dish, doc="The beam.")
    array: Array = table(Array, doc="The positions of the dishes.")
    correlator: Correlator = table(Correlator, doc="Channels, Stokes products and noise.")
    site: Site | None = table(Site, default=None, doc="Where it stands.")

    def __attrs_post_init__(self) -> None:
        with located(table="array"):
            for index, positions in enumerate(self.array.configurations):
                self._check_positions(positions)
                self._check_size(len(positions))
                self._check_clearance(index)
        if (across := self.dish.wavelengths(float(self.correlator.band.mean().to_value(u.Hz)))) < 1:
            raise InputError(
                f"is {shown(self.correlator.band)}, where the dish is only {across:.2g} wavelengths across. It must "
                "be at least one: check the units of this and of dish.diameter.",
                "correlator.band",
            )

    @classmethod
    def load(cls, name: str | PathLike[str]) -> "Instrument":
        """Read an instrument.

        Parameters
        ----------
        name
            A registered instrument such as "amiba" (`instrusim list` shows them), or the path of an instrument file.
        """
        with located(table="instrument"):
            return build(cls, instrument_table(name))

    def baseline_windows(self, ell: ArrayLike) -> tuple[Floats, Floats]:
        """The multipoles that each length of baseline sees, at the middle of the band.

        The window of a baseline u is the mean of Ã(u − w)² around the ring |w| = ℓ/2π.

        Parameters
        ----------
        ell
            The multipoles at which to evaluate the windows, (multipoles,).

        Returns
        -------
        centres
            Floats: 2π|u| of each distinct length of baseline, rising, (lengths,).
        windows
            Floats: In sr², (lengths, multipoles).
        """
        return display.baseline_windows(self, np.atleast_1d(np.asarray(ell, float)))

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the array, its uv coverage, its baselines' windows and its beam, and return the figure.

        Parameters
        ----------
        axes
            Four matplotlib axes to draw on. By default a new figure is made.
        """
        figure, panels = axes_for(new_figure(8, 7).subplots(2, 2) if axes is None else axes, 4)
        drawings = (display.draw_array, display.draw_snapshot, display.draw_windows, display.draw_beam)
        for draw, panel in zip(drawings, panels, strict=True):
            draw(self, panel)
        return figure

    def __repr__(self) -> str:
        lines = [f"  {label:10} {value}" for label, value in display.facts(self).items()]
        return "\n".join([f"Instrument {self.name}" + (f": {self.description}" if self.description else ""), *lines])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{label}</th><td>{escape(value)}</td></tr>" for label, value in display.facts(self).items()
        )
        return f"<p><b>{escape(self.name)}</b> {escape(self.description or '')}</p><table>{rows}</table>"

    def _check_positions(self, positions: Any) -> None:
        if not (isinstance(positions, Quantity) and positions.unit.is_equivalent(u.m)):
            raise InputError("has positions that are not lengths. Give them as a Quantity, such as values * u.m.")
        if positions.ndim != 2 or positions.shape[1] != 2 or len(positions) < 2:
            raise InputError(f"has positions of shape {positions.shape}. Give east and north for two or more dishes.")
        if len(positions) != len(self.array.configurations[0]):
            raise InputError("has configurations with different numbers of dishes. Give each the same number.")
        if not np.isfinite(positions).all():
            raise InputError("has a position that is not finite. Give finite values.")

    def _check_size(self, dishes: int) -> None:
        baselines, channels = dishes * (dishes - 1) // 2, self.correlator.channels
        require_memory(
            baselines * (_BYTES_PER_BASELINE + _BYTES_PER_CHANNEL * channels),
            f"of {dishes:,} dishes, with {baselines:,} baselines and correlator.channels = {channels:,},",
            "Use fewer dishes or channels.",
        )

    def _check_clearance(self, configuration: int) -> None:
        gaps = length(self.array.baselines(configuration).to_value(u.m))
        diameter = self.dish.diameter.to_value(u.m)
        if gaps.min() < diameter * (1 - _ROUNDING):
            first, second = self.array.pairs[gaps.argmin()] + 1
            raise InputError(
                f"puts dishes {first} and {second} {gaps.min():.4g} m apart, so they overlap: dish.diameter is "
                f"{diameter:.4g} m. Space them further apart or make them smaller."
            )


def instrument_table(name: str | PathLike[str]) -> Table:
    """The tables of a registered instrument or of an instrument file."""
    folder = name.folder if isinstance(name, FileText) else Path.cwd()
    named = isinstance(name, str) and (
        name in registered(INSTRUMENTS) or not (name.endswith(".toml") or "/" in name or (folder / name).is_file())
    )
    file = find_file(INSTRUMENTS, str(name)) if named else to_path(name if isinstance(name, str) else Path(name))
    found = read_toml(file, f"instrument {name}")
    found.setdefault("name", file.stem)
    return found
