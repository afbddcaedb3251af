"""The outcome of a search for a layout."""

from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.campaign.campaign import Campaign
from instrusim.figures.style import BLUE, GREY, RED, axes_for, literal
from instrusim.hardware import display
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.instrument import Instrument
from instrusim.io.ecsv import records

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure


@frozen(kw_only=True, eq=False, repr=False)
class OptimalLayout:
    """The result of `optimize_layout`.

    Attributes
    ----------
    campaign
        The winner, ready to run. Its bands' edges are listed.
    value
        Its value of the objective, by the exact forecast.
    start_value
        The same for the campaign's own layout, which need not fit the platform or have the symmetry.
    gain
        How many times better the winner is: the ratio of the two values, above 1 if it is better. None unless both
        are positive.
    objective
        What was sought, in words.
    radius
        That of the platform, which is centred on the origin of the positions.
    trials
        How many approximate forecasts were made.
    table
        An astropy Table with a row for the campaign's own layout, and one for each layout that was confirmed:
        "layout", a name; "approximate" and "objective", its values by the two forecasts; and "positions", (dishes, 2).
    """

    campaign: Campaign
    value: float
    start_value: float
    gain: float | None
    objective: str
    radius: Quantity
    trials: int
    table: "Table"

    @property
    def instrument(self) -> Instrument:
        """The instrument with its dishes moved."""
        return self.campaign.instrument

    @property
    def positions(self) -> Quantity:
        """East and north of each dish in metres, (dishes, 2), in their original order."""
        return self.instrument.array.configurations[0].to(u.m)

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the dishes over the old ones, their uv coverage and the confirmed values, and return the figure.

        Parameters
        ----------
        axes
            Three matplotlib axes. By default a new figure is made.
        """
        from matplotlib.patches import Circle

        figure, (dishes, coverage, values) = axes_for(axes, 3, 3.8, 4.0)
        dishes.add_patch(Circle((0, 0), self.radius.to_value(u.m), fill=False, edgecolor="black", linewidth=0.8))
        for place, diameter in zip(self.table["positions"][0], baselines_of(self.instrument).diameters, strict=True):
            dishes.add_patch(Circle(place, diameter / 2, fill=False, edgecolor=GREY, linestyle=":", zorder=2))
        display.draw_array(self.instrument, dishes)
        dishes.set_title("Best layout, and the start (dotted)", fontsize="medium")
        display.draw_snapshot(self.instrument, coverage)

        rows = np.arange(len(self.table))
        values.plot(rows, self.table["approximate"], "o", color=GREY, fillstyle="none", label="Approximate")
        values.plot(rows, self.table["objective"], "o", color=BLUE, markersize=4, label="Exact")
        best = np.flatnonzero(self.table["objective"] == self.value)[-1]
        values.plot(best, self.value, "*", color=RED, markersize=13, label="Best")
        values.set_xticks(rows, list(self.table["layout"]))
        values.set(xlabel="Layout", ylabel=literal(self.objective))
        values.legend(frameon=False)
        return figure

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with lengths in metres. The rows of `table` are under "confirmed"."""
        rows = records(self.table["layout", "approximate", "objective"])
        for row, positions in zip(rows, self.table["positions"], strict=True):
            row["positions"] = positions.tolist()
        return {
            "positions": self.positions.value.tolist(),
            "radius": self.radius.to_value(u.m),
            "objective": self.objective,
            "value": self.value,
            "start_value": self.start_value,
            "gain": self.gain,
            "trials": self.trials,
            "confirmed": rows,
        }

    def __repr__(self) -> str:
        gain = "" if self.gain is None else f", a gain of {self.gain:.3f}"
        return "\n".join(
            [
                f"{self.objective}: {self.value:.4g}, against {self.start_value:.4g} at the start{gain}.",
                f"Both are exact. The search made {self.trials:,} approximate forecasts.",
                f"On a platform of radius {self.radius.to_value(u.m):.4g} m:",
                "  dish   east [m]  north [m]",
                *(f"{n:6} {east:10.4f} {north:10.4f}" for n, (east, north) in enumerate(self.positions.value)),
            ]
        )
