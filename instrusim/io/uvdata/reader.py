"""Reading UVH5 and UVFITS, whoever wrote them.

The steps are: the outline, which is enough to refuse most unusable files; then, for pyuvdata's object of the whole file
or of any selection of its records, the places, the Stokes parameters and the noise; and last the fields.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import InputError, located, warn
from instrusim.base.physics import BOLTZMANN, JANSKY, SPEED_OF_LIGHT
from instrusim.base.types import Floats, Indices, Mask
from instrusim.hardware.dish import Dish
from instrusim.hardware.instrument import Instrument
from instrusim.io.stored_dish import DishChoice
from instrusim.io.uvdata.common import UNCHECKED, UV_FORMATS, antenna_rows, pyuvdata_offline
from instrusim.io.uvdata.conventions import DataConventions as DataConventions
from instrusim.io.uvdata.fields import Records, into_fields
from instrusim.io.uvdata.layout import Layout, read_layouts
from instrusim.io.uvdata.noise import Noise
from instrusim.io.uvdata.outline import KELVIN_STERADIAN, Outline, outline_of_uvh5
from instrusim.io.uvdata.places import places_of
from instrusim.io.uvdata.products import stokes_recipes
from instrusim.io.uvdata.uvfits_outline import outline_of_uvfits, verify_checksums
from instrusim.numerics.grouping import label_rows
from instrusim.readers.reading import Reading
from instrusim.response.visibilities import Visibilities
from instrusim.running.memory import require_memory
from instrusim.running.progress import inform

_BYTES_PER_VISIBILITY = 300
_SAME_DIAMETER = 0.02


@frozen(eq=False)
class Source:
    """A file, and all that is settled before its visibilities are read. `layout` is instrusim's own note on it."""

    outline: Outline
    layout: Layout | None
    instrument: Instrument | None
    keys: DataConventions
    reading: Reading

    @property
    def uvw_overwritten(self) -> bool:
        """Whether pyuvdata has put dishes on the ground in place of a platform that the note can restore."""
        return self.layout is not None and self.layout.version > 1 and self.outline.resampled_in_time


def describe_uvdata(path: Path) -> str:
    return f"{path.name}: {read_outline(path)}."


def read_uvdata(path: Path, instrument: Instrument | None, keys: DataConventions, choice: DishChoice) -> Visibilities:
    outline = read_outline(path)
    with located(source=str(path)):
        source = Source(outline, _own_layout(outline, keys), instrument, keys, Reading(path))
        dish = choice.among([source.layout.dish], path)[0] if source.layout else choice.given
        if dish is None:
            raise InputError("does not describe the dishes. Give an instrument too.")
        _check_outline(source, dish)
        with pyuvdata_offline(path) as pyuvdata:
            file = _load(pyuvdata, path, outline)
            records, left_out, noise = records_of(file, source)
        if not source.layout:
            _check_diameters(file, dish, path)
        visibilities = into_fields(records, dish, source.layout, source.reading)
    source.reading.report(
        f"{', '.join(records.stokes)} in {visibilities.fields:,} fields, with the noise {noise}: {outline}. "
        f"{left_out['flagged']:,} values are flagged, {left_out['not_finite']:,} not finite and "
        f"{left_out['zero_weight']:,} without weight"
    )
    shifting = _weights_shift(records.times, records.pairs, 1 / records.variance)
    stored = source.layout.provenance if source.layout else {}
    return evolve(visibilities, provenance={**stored, "left_out": dict(left_out), "shifting_weights": shifting})


def read_outline(path: Path) -> Outline:
    if not path.is_file():
        raise InputError("there is no such file. Correct the path.", source=str(path))
    with _refusing_damage(path):
        return outline_of_uvh5(path) if UV_FORMATS[path.suffix.lower()] == "uvh5" else outline_of_uvfits(path)


def records_of(file: Any, source: Source) -> tuple[Records, Counter[str], str]:
    """The cross-correlations of pyuvdata's object, the counts of values left out, and the origin of the noise."""
    outline, layout, keys, reading = source.outline, source.layout, source.keys, source.reading
    places, pairs = places_of(file, reading), antenna_rows(file)
    crossed = pairs[:, 0] != pairs[:, 1]
    if not crossed.all():
        reading.leave("record", ["of autocorrelations"])
    good, left_out = _usable(file, crossed)

    uvw = np.nan_to_num(file.uvw_array)
    if layout and source.uvw_overwritten:
        reading.assume("the uvw that instrusim wrote, in place of those from pyuvdata's resampling in time")
        antennas = list(map(str, file.telescope.antenna_names))
        uvw = np.pad(layout.baselines(places.names, places.centre, places.icrs, antennas, pairs), [(0, 0), (0, 1)])

    jansky = _unit_in_jansky(file.freq_array, outline, reading)
    # Phasing has taken the delay w/c out of all but unprojected data.
    delay = np.where(places.unprojected, uvw[:, 2], 0) / SPEED_OF_LIGHT
    factor = jansky * np.exp(-2j * np.pi * np.outer(delay, file.freq_array))
    products = np.where(good, file.data_array, 0) * factor[..., None]

    recipes = stokes_recipes(file, places, outline, keys, reading)
    if not layout and {"pQ", "pU"} & set(outline.products):
        reading.assume("pQ and pU in the IAU's convention, about the north of the uvw")
    noise = Noise(file, good, uvw[:, :2], jansky, outline, source.instrument, keys, reading)
    variance, origin = noise.of_stokes(recipes, layout)
    records = Records(
        stokes=tuple(recipes),
        data=np.stack([recipe.data(products) for recipe in recipes.values()], axis=-1)[crossed],
        variance=variance[crossed],
        baselines=uvw[crossed, :2],
        north=places.north[crossed],
        frequencies=file.freq_array,
        widths=np.abs(file.channel_width),
        places=places.icrs[crossed],
        centre_names=places.names,
        centre=places.centre[crossed],
        times=file.time_array[crossed],
        pairs=pairs[crossed],
    )
    return records, left_out, origin


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    """The libraries raise errors of every kind on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        form = UV_FORMATS[path.suffix.lower()].upper()
        raise InputError(
            f"is damaged, or is not {form} that pyuvdata can read ({type(error).__name__}: {error}). "
            "Copy or export it again.",
            source=str(path),
        ) from error


def _own_layout(outline: Outline, keys: DataConventions) -> Layout | None:
    layouts = read_layouts(outline.history)
    if len(layouts) > 1 and keys.noise == "auto":
        cure = "weights" if all(layout.version == 1 for layout in layouts) else "correlator"
        raise InputError(
            f"joins {len(layouts)} files that instrusim wrote, each with its own fields and noise. Give them "
            f'separately. Or, to read it as any other program\'s file, set data.noise = "{cure}".'
        )
    return layouts[0] if len(layouts) == 1 else None


def _check_outline(source: Source, dish: Dish) -> None:
    outline, path = source.outline, source.reading.path
    try:
        diameter = float(dish.diameter.to_value(u.m))
        outline.refuse_unusable(in_jansky=source.keys.in_jansky, diameter=diameter, check_w=not source.uvw_overwritten)
    except InputError:
        inform(f"{path.name} holds {outline}.")
        raise
    require_memory(_BYTES_PER_VISIBILITY * float(outline.size), f"reading {path}", "Average or split it first.")
    for kind, names in outline.unused.items():
        source.reading.leave(kind, names)
    if "AIPS FG" in outline.unused.get("extension", ()):
        warn(f"{path.name} has a table of flags, AIPS FG, which is not applied. Export it with the flags applied.")


def _load(pyuvdata: Any, path: Path, outline: Outline) -> Any:
    with _refusing_damage(path):
        if outline.form == "uvfits":
            verify_checksums(path)
        # Left to itself, pyuvdata calls an unstated mount "other", and gives old files the uvw of fixed antennas.
        options = {"default_mount_type": None, "fix_use_ant_pos": False, "run_check": False, **UNCHECKED}
        file = pyuvdata.UVData.from_file(str(path), file_type=outline.form, **options)
        records = len(file.ant_1_array)
        per_record = (file.time_array, file.lst_array, file.phase_center_app_ra, file.phase_center_app_dec)
        if any(np.shape(values) != (records,) or not np.isfinite(values).all() for values in per_record):
            raise ValueError("its records do not each have a time and a place")
        if np.shape(file.phase_center_id_array) != (records,) or np.size(file.integration_time) not in (1, records):
            raise ValueError("its records do not each have a phase centre and an integration time")
        if not np.isin(file.phase_center_id_array, list(file.phase_center_catalog)).all():
            raise ValueError("its records name phase centres that it does not list")
        if not np.isin([file.ant_1_array, file.ant_2_array], file.telescope.antenna_numbers).all():
            raise ValueError("its records name antennas that it does not list")
        if not set(file.polarization_array.tolist()) <= {*range(-8, 0), *range(1, 5)}:
            raise ValueError("it has products of unknown kinds")
    return file


def _usable(file: Any, crossed: Mask) -> tuple[Mask, Counter[str]]:
    """The values to use, (records, channels, products), and how many are left out for each reason."""
    placed = np.isfinite(file.uvw_array).all(axis=1)[:, None, None]
    finite = np.isfinite(file.data_array) & np.isfinite(file.nsample_array) & placed
    unflagged = ~file.flag_array.astype(bool) & crossed[:, None, None]
    good = unflagged & finite & (file.nsample_array > 0)
    if not good.any():
        raise InputError("there are no visibilities with any weight. Check the flags and the weights.")
    left_out = Counter(
        flagged=int(np.count_nonzero(file.flag_array[crossed])),
        not_finite=int((unflagged & ~finite).sum()),
        zero_weight=int((unflagged & finite & ~good).sum()),
    )
    return good, left_out


def _unit_in_jansky(frequencies: Floats, outline: Outline, reading: Reading) -> Floats:
    """For each channel."""
    if outline.unit.lower() != KELVIN_STERADIAN:
        return np.ones(len(frequencies))
    reading.assume("Rayleigh–Jeans temperature in K str")
    return 2 * BOLTZMANN * (frequencies / SPEED_OF_LIGHT) ** 2 / JANSKY


def _check_diameters(file: Any, dish: Dish, path: Path) -> None:
    if file.telescope.antenna_diameters is None:
        return
    listed = np.asarray(file.telescope.antenna_diameters, float)[np.unique(antenna_rows(file))]
    other = listed[(listed > 0) & (np.abs(listed / dish.diameter.to_value(u.m) - 1) > _SAME_DIAMETER)]
    if len(other):
        warn(
            f"{path.name} has dishes of {other[0]:.3g} m, and is read with the campaign's, of {dish.diameter:g}. "
            "Check that the campaign's instrument is the file's."
        )


def _weights_shift(times: Floats, pairs: Indices, weight: Floats) -> bool:
    """Whether any antenna pair's share of the weight changes with time. Merging redundant pairs hides that."""
    time = np.unique(times, return_inverse=True)[1]
    pair = label_rows(*np.sort(pairs, axis=1).T)
    own = weight.sum(axis=(1, 2))
    total = np.bincount(time, own)[time]
    share, used = own / np.where(total > 0, total, 1), total > 0
    usual = np.zeros(pair.max() + 1)
    np.maximum.at(usual, pair, share)
    return not np.allclose(share[used], usual[pair][used], rtol=1e-4, atol=0)
