"""The note in which instrusim's own UVH5, UVFITS and Measurement Sets keep what the formats have no place for.

It is one word of the history, which pyuvdata carries through selection and averaging. So it holds nothing that those
would put out of date. In version 1, nsample is 1/σ². In version 2 it is a count, and the note gives the noise.
UVH5 is still written so. Version 3, of UVFITS and Measurement Sets, has 1/σ² for weights, as AIPS and CASA expect.
"""

import json
import re
import tomllib
from typing import Any

import numpy as np
from attrs import asdict, field, frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices
from instrusim.numerics.geometry import rotate
from instrusim.numerics.sphere import Frame, basis

LAYOUT_VERSION = 3
_SINCE_VERSION_3 = ("conjugated", "sample_time")
_CENTRE_NAME = re.compile(r"f(\d+)s(\d+)p\d+")
_OPENING, _CLOSING = "<instrusim>", "</instrusim>"


@frozen(kw_only=True)
class Layout:
    """What the note holds. A pose is a sweep, an orientation and a configuration; each phase centre names its own.

    Attributes
    ----------
    frames
        RA and declination in radians, and whether it drifts, for each field.
    sweeps, orientations, configurations
        For each pose: the sweep and the platform's angle in radians, and an index into `positions`.
    positions
        East and north of the dishes on the platform in metres, (configurations, dishes, 2).
    band, channels
        The lowest and the highest frequency in Hz of the band, or of each, and the channels in each, as first written.
    dish, dishes, kinds
        The table of the dish. If there are several kinds: the table of each, and each position's index into them.
    top_hat
        Whether each channel is the mean over its width.
    hour_angles
        Only for dishes on the ground: those at which the baselines were taken, in radians and in rising order.
    feeds_turn
        Whether the products are those of feeds that turn with the dishes, and not about celestial north.
    noise
        σ² × time × channel width for a count of 1, in Jy² s Hz. Noisier data have counts below 1.
    uniform_noise
        Whether all counts were written as 1.
    conjugated
        Whether RL measures Q − iU in pyuvdata's conventions, which it keeps through conversion to any format.
    sample_time
        The integration time in seconds, if all the samples have the same.
    """

    version: int = LAYOUT_VERSION
    frames: list[Any]
    sweeps: list[Any]
    curved: bool
    provenance: dict[str, Any]
    dish: dict[str, Any]
    band: list[Any]
    channels: int
    orientations: list[float] | None = None
    configurations: list[int] | None = None
    positions: list[Any] | None = None
    noise: float | None = None
    uniform_noise: bool = False
    dishes: list[Any] = field(factory=list)
    kinds: list[int] | None = None
    top_hat: bool = False
    hour_angles: list[float] | None = None
    feeds_turn: bool = False
    conjugated: bool | None = None
    sample_time: float | None = None

    @property
    def has_counts(self) -> bool:
        """Whether counts were written in place of 1/σ²."""
        return self.version == 2

    @property
    def has_calendar(self) -> bool:
        """Whether a calendar chose the dates, which then have gaps."""
        return "calendar" in self.provenance

    @property
    def dates_give_hour_angles(self) -> bool:
        """Whether the dates follow the simulated hour angles: on the ground, or if a calendar set the airmass."""
        if self.hour_angles is not None:
            return True
        if not self.has_calendar:
            return False
        keys = tomllib.loads(self.provenance["campaign"])
        return any("atmosphere" in (keys | survey)["instrument"] for survey in keys.get("surveys") or [{}])

    def nearest_step(self, observed: Floats) -> Indices:
        """For dishes on the ground: the index into `hour_angles` that is nearest to each of these, in radians."""
        from scipy.spatial import KDTree

        steps = KDTree(basis(np.array(self.hour_angles), 0)[0])
        return np.asarray(steps.query(basis(observed, 0)[0])[1])

    def note(self) -> str:
        """As one word. FITS may break it anywhere."""
        keys = asdict(self, filter=lambda key, _: self.version > 2 or key.name not in _SINCE_VERSION_3)
        text = json.dumps(keys, separators=(",", ":"))
        return _OPENING + text.replace(" ", r"\u0020").replace("<", r"\u003c") + _CLOSING

    def widths_at(self, frequencies: Floats) -> Floats:
        """The width of the written channel that is nearest to each of these frequencies. All are in Hz."""
        written, widths = self._written_channels()
        return widths[np.abs(frequencies[:, None] - written).argmin(axis=1)]

    def _written_channels(self) -> tuple[Floats, Floats]:
        low, high = np.reshape(self.band, (-1, 2, 1)).transpose(1, 0, 2)
        width = (high - low) / self.channels
        return (low + (np.arange(self.channels) + 0.5) * width).ravel(), np.repeat(width, self.channels)

    def averaged_channels(self, frequencies: Floats, widths: Floats) -> list[Floats]:
        """For each of a file's channels, the frequencies of the written ones whose mean it is. All are in Hz."""
        written, written_widths = self._written_channels()
        members = []
        for centre, width in zip(frequencies, widths, strict=True):
            inside = written[np.abs(written - centre) < width / 2]
            is_mean = len(inside) > 1 and abs(inside.mean() - centre) < 0.01 * written_widths.min()
            members.append(inside if is_mean else np.array([centre]))
        return members

    def baselines(
        self, names: list[str], centre: Indices, places: Floats, antennas: list[str], pairs: Indices
    ) -> Floats:
        """East and north on the sky in metres, (records, 2), as they were written.

        `names` are those of the phase centres and `antennas` of the dishes. `centre` (records,) and `pairs`
        (records, 2) index them. `places` is (records, 2) in radians.
        """
        named, dishes = fields_and_poses(names), [re.fullmatch(r"dish(\d+)", name) for name in antennas]
        if named is None or not all(dishes) or self.positions is None:
            raise InputError(
                "was resampled in time by pyuvdata, which overwrites uvw with those of dishes on the ground. The "
                "platform's cannot be restored once its phase centres or antennas are renamed."
            )
        field, pose = named[centre].T
        north = np.empty(len(field))
        for number in np.unique(field):
            frame, chosen = Frame(*self.frames[number]), field == number
            north[chosen] = frame.to_sky(frame.from_sky(*places[chosen].T))[2]
        first, second = np.array([int(match[1]) for match in dishes if match])[pairs].T
        positions, configuration = np.array(self.positions), np.array(self.configurations)[pose]
        on_platform = positions[configuration, second] - positions[configuration, first]
        return rotate(on_platform, np.array(self.orientations)[pose] + north)


def centre_name(field: int, pose: int, number: int) -> str:
    return f"f{field}s{pose}p{number}"


def fields_and_poses(names: list[str]) -> Indices | None:
    """The field and the pose of each phase centre, (centres, 2), if instrusim named them all."""
    matches = [_CENTRE_NAME.fullmatch(name.strip()) for name in names]
    return np.array([(int(match[1]), int(match[2])) for match in matches if match]) if all(matches) else None


def read_layouts(history: str) -> list[Layout]:
    """The distinct notes of a history. There are several if files were joined."""
    word = "".join(history.split())
    notes = re.findall(f"{_OPENING}([^<]*){_CLOSING}", word)
    try:
        if not word.count(_OPENING) == word.count(_CLOSING) == len(notes):
            raise ValueError("it is cut short")
        return [_layout(json.loads(note)) for note in dict.fromkeys(notes)]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"is damaged: the note that instrusim left in its history cannot be read ({error}). Write it again."
        ) from error


def _layout(keys: dict[str, Any]) -> Layout:
    if keys["version"] > LAYOUT_VERSION:
        raise InputError(
            f"has format version {keys['version']}, and this instrusim reads up to {LAYOUT_VERSION}. Upgrade it."
        )
    if keys["version"] == 1:
        # These were kept only within the campaign.
        instrument = tomllib.loads(keys["provenance"]["campaign"])["instrument"]
        band = [1e9 * edge for edge in keys["provenance"]["band_ghz"]]
        return Layout(**keys, dish=instrument["dish"], band=band, channels=instrument["correlator"].get("channels", 1))
    return Layout(**keys)
