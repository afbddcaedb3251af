"""An instrument: a dish, an array, a correlator and perhaps a site."""

from collections.abc import Mapping
from functools import cached_property
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen
from numpy.typing import ArrayLike

from instrusim.base.errors import InputError, located, suggest, warn
from instrusim.base.types import Floats
from instrusim.declarations.added_keys import added_value
from instrusim.declarations.config import Table, build, fields_to_table, read_toml, table
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import FileText, key, text, to_path
from instrusim.declarations.plugins import find_file, registered
from instrusim.declarations.units import shown
from instrusim.figures.style import axes_for, new_figure
from instrusim.hardware import display
from instrusim.hardware.array import Array, is_on_ground
from instrusim.hardware.atmosphere import Atmosphere
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.correlator import Correlator, check_dish_count, uses_effective_area
from instrusim.hardware.dish import Dish
from instrusim.hardware.feeds import Feeds
from instrusim.hardware.site import Site
from instrusim.hardware.throughput import excess_throughput
from instrusim.numerics.geometry import length
from instrusim.running.memory import require_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INSTRUMENTS = "instrusim.instruments"
# Touching dishes whose positions were typed to a few digits may seem to overlap by this fraction.
_ROUNDING = 1e-4
# The range of the heights over the width of the array. The steps of a track grow in number with it.
_STEEPEST = 10
# A forecast holds over 1 kB for each baseline. Each channel adds a uv-point, and a value and a weight for each product.
_BYTES_PER_BASELINE, _BYTES_PER_CHANNEL = 500.0, 100.0


def _named_dishes(value: Any) -> dict[str, Dish]:
    if not (isinstance(value, Mapping) and value):
        raise InputError(f"is {shown(value)}. Write a table for each kind, under a heading such as [dishes.small].")
    built = {}
    for name, keys in value.items():
        with located(table=str(name)):
            built[str(name)] = build(Dish, keys)
    return built


@frozen(kw_only=True, repr=False)
class Instrument(HasKeys):
    """An interferometer: its dishes, where they stand, and how they are correlated.

    With several kinds of dish, the attribute `dish` is the one with the widest beam.
    """

    name: str = text(default="unnamed", doc="What results call it.")
    description: str | None = text(default=None, doc="One line for `instrusim list`.")
    dish: Dish = table(Dish, default=None, group="dish", doc="The beam, if all the dishes are alike.")
    dishes: Mapping[str, Dish] | None = key(
        _named_dishes,
        "a table of named tables",
        default=None,
        group="dish",
        added=True,
        doc="Several kinds of dish by name. array.dishes says which stands where.",
    )
    array: Array = table(Array, doc="The positions of the dishes.")
    correlator: Correlator = table(Correlator, doc="Channels, Stokes products and noise.")
    site: Site | None = table(Site, default=None, doc="Where it stands.")
    atmosphere: Atmosphere | None = table(Atmosphere, default=None, added=True, doc="The air above the site.")

    def __attrs_post_init__(self) -> None:
        with located(table="array"):
            for positions in self.array.configurations:
                self._check_positions(positions)
                self._check_size(len(positions))
        count = len(self.array.configurations[0])
        self._settle_dishes(count)
        with located(table="correlator"):
            check_dish_count(self.correlator, count)
        with located(table="array"):
            self._check_heights(count)
        baselines_of(self)  # Its errors name their own keys, so it is made outside any table.
        with located(table="array"):
            for index in range(len(self.array.configurations)):
                self._check_clearance(index)
        self._check_site(count)
        if not baselines_of(self).working.any():
            raise InputError("flags every baseline, or one of its dishes. Leave some.", "correlator")
        if (across := self.dish.wavelengths(float(self.correlator.band.mean().to_value(u.Hz)))) < 1:
            raise InputError(
                f"is {shown(self.correlator.band)}, where the dish is only {across:.2g} wavelengths across. It must "
                "be at least one: check the units of this and of dish.diameter.",
                "correlator.band",
            )
        self._check_beam()
        for message in self._cautions:
            warn(message)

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

    @cached_property
    def feeds(self) -> Feeds:
        """The feeds of the dishes: the correlator's `dish_feeds`, or those that its own `stokes_weights` determine."""
        products = baselines_of(self).products
        if not products.has_known_feeds:
            raise InputError(f"are not known, because {products.why_feeds_are_unknown()}", "Instrument.feeds")
        return products.possible_feeds[0]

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

    def __toml__(self) -> dict[str, Any]:
        return {name: value for name, value in fields_to_table(self).items() if not (self._kinds and name == "dish")}

    @property
    def _kinds(self) -> Mapping[str, Dish] | None:
        return added_value(self, "dishes")

    @cached_property
    def _cautions(self) -> list[str]:
        """The warnings that every result of this instrument carries."""
        if not uses_effective_area(self.correlator):
            return []
        dishes = {"dish": self.dish}
        if kinds := self._kinds:
            dishes = {f"dishes.{name}": kinds[name] for name in self.array.dishes or ()}
        found = (excess_throughput(dish, self.correlator, name) for name, dish in dishes.items())
        return [message for message in found if message]

    def __repr__(self) -> str:
        lines = [f"  {label:10} {value}" for label, value in display.facts(self).items()]
        return "\n".join([f"Instrument {self.name}" + (f": {self.description}" if self.description else ""), *lines])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{label}</th><td>{escape(value)}</td></tr>" for label, value in display.facts(self).items()
        )
        return f"<p><b>{escape(self.name)}</b> {escape(self.description or '')}</p><table>{rows}</table>"

    def _settle_dishes(self, count: int) -> None:
        kinds = self._kinds
        if not kinds:
            if self.dish is None:
                raise InputError("is missing. Give a table, or one for each kind under [dishes.NAME].", "dish")
            if added_value(self.array, "dishes"):
                raise InputError(
                    "names kinds of dish. Describe each under [dishes.NAME], in place of [dish].", "array.dishes"
                )
            return
        # A copy of an instrument brings along the dish that stood for the others.
        if self.dish is not None and self.dish not in kinds.values():
            raise InputError("and dishes exclude each other. Remove one of them.", "dish")
        names = getattr(self.array, "dishes", None)
        if not isinstance(names, list | tuple) or len(names) != count:
            given = f"names {len(names)} kinds" if isinstance(names, list | tuple) else "is missing"
            raise InputError(
                f"{given}, and the array has {count} dishes. Give each one of: {', '.join(kinds)}.", "array.dishes"
            )
        for name in names:
            if name not in kinds:
                raise InputError(f'has "{name}", which is no kind of dish. {suggest(name, kinds)}', "array.dishes")
        if unused := [name for name in kinds if name not in names]:
            warn(f"No position in array.dishes has the dish {', '.join(unused)}, so it is not used.")
        middle = float(self.correlator.band.mean().to_value(u.Hz))
        widest = max((kinds[name] for name in dict.fromkeys(names)), key=lambda dish: dish.fwhm(middle))
        object.__setattr__(self, "dish", widest)

    def _check_heights(self, count: int) -> None:
        heights = added_value(self.array, "heights")
        if heights is not None and not is_on_ground(self.array):
            raise InputError('are given, but a platform is flat. Remove them, or set mount = "ground".', "heights")
        if heights is not None and len(heights) != count:
            raise InputError(
                f"has {len(heights)} values, and the array has {count} dishes. Give one for each.", "heights"
            )
        if heights is not None:
            across = max(np.ptp(positions, axis=0).max() for positions in self.array.configurations).to(u.m)
            if (rise := np.ptp(heights).to(u.m)) > _STEEPEST * across:
                raise InputError(f"differ by {rise:.3g}, in an array {across:.3g} across. Check their unit.", "heights")

    def _check_beam(self) -> None:
        lowest = self.correlator.band.min()
        named = {f"dishes.{kind}": dish for kind, dish in (self._kinds or {}).items()}
        for name, dish in (named or {"dish": self.dish}).items():
            # A beam that is stated at some frequency is scaled from there, so a slip in that unit can fill the sky.
            stated = getattr(dish, "frequency", None)
            if isinstance(stated, Quantity) and dish.beam(np.array([np.pi / 2]), lowest.to_value(u.Hz))[0] > 0.5:
                raise InputError(
                    f"is {shown(stated)}, which makes the beam more than 180° wide at {shown(lowest)}. Check the units "
                    "of this and of the beam's angles.",
                    f"{name}.frequency",
                )

    def _check_site(self, count: int) -> None:
        atmosphere = baselines_of(self).atmosphere
        if self.site is None and depends_on_hour_angle(self):
            what = "dishes on the ground need" if is_on_ground(self.array) else "an atmosphere needs"
            raise InputError(f"is missing, and {what} a latitude. Add a [site] table.", "site")
        if atmosphere and atmosphere.temperature.value and self.correlator.dish_temperatures(count) is None:
            warn(
                "The correlator has no system_temperature for the atmosphere's emission to add to, so that is left "
                'out. Its absorption is counted. Give system_temperature, or set atmosphere.temperature = "0 K".'
            )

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
        baselines, channels = dishes * (dishes - 1) // 2, len(self.correlator.frequencies)
        require_memory(
            baselines * (_BYTES_PER_BASELINE + _BYTES_PER_CHANNEL * channels),
            f"of {dishes:,} dishes, with {baselines:,} baselines and correlator.channels = {channels:,},",
            "Use fewer dishes or channels.",
        )

    def _check_clearance(self, configuration: int) -> None:
        gaps = length(self.array.baselines(configuration).to_value(u.m))
        needed = baselines_of(self).diameters[self.array.pairs].mean(axis=1)
        worst = (gaps / needed).argmin()
        if gaps[worst] < needed[worst] * (1 - _ROUNDING):
            first, second = self.array.pairs[worst]
            size = "their mean diameter" if self._kinds else "dish.diameter"
            raise InputError(
                f"puts dishes {first} and {second} (counted from 0) {gaps[worst]:.4g} m apart, so they overlap: "
                f"{size} is {needed[worst]:.4g} m. Space them further apart or make them smaller."
            )


def depends_on_hour_angle(instrument: Instrument) -> bool:
    """Whether the baselines or the noise change as the Earth rotates."""
    return is_on_ground(instrument.array) or baselines_of(instrument).atmosphere is not None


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
