"""Reading UVH5, UVFITS and Measurement Sets, whoever wrote them.

The steps are: the outline, which is enough to refuse most unusable files; then what each record measures, which is its
place, its field, its beam and its products; and last the visibilities with their noise, a piece at a time.
"""

from collections import Counter
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from attrs import evolve

from instrusim.base.errors import InputError, located, warn
from instrusim.base.physics import BOLTZMANN, JANSKY, MIXED, SPEED_OF_LIGHT
from instrusim.base.types import Floats, Indices, Mask
from instrusim.declarations.added_keys import added_value
from instrusim.hardware.dish import Dish
from instrusim.hardware.instrument import Instrument
from instrusim.io.stored_dish import DishChoice
from instrusim.io.uvdata.antennas import beams_of, dishes_of
from instrusim.io.uvdata.common import UV_FORMATS, antenna_rows, hour_angles, pyuvdata_offline, refusing_damage
from instrusim.io.uvdata.conventions import DataConventions as DataConventions
from instrusim.io.uvdata.drift import point_at_zenith
from instrusim.io.uvdata.fields import FieldSums, Records
from instrusim.io.uvdata.layout import Layout, read_layouts
from instrusim.io.uvdata.measurement_set import outline_of_ms
from instrusim.io.uvdata.noise import Noise
from instrusim.io.uvdata.outline import KELVIN_STERADIAN, Outline, outline_of_uvh5
from instrusim.io.uvdata.pieces import load, pieces_of
from instrusim.io.uvdata.places import Places, places_of
from instrusim.io.uvdata.placing import Placing, members_of, place_records
from instrusim.io.uvdata.products import product_names, products_of
from instrusim.io.uvdata.sensitivity import baseline_of_records
from instrusim.io.uvdata.source import Source
from instrusim.io.uvdata.uvfits_outline import outline_of_uvfits
from instrusim.numerics.geometry import length, rotate
from instrusim.numerics.grouping import label_rows
from instrusim.readers.reading import Reading
from instrusim.response.visibilities import Visibilities
from instrusim.running.progress import inform

_OUTLINES = {"uvh5": outline_of_uvh5, "uvfits": outline_of_uvfits, "ms": outline_of_ms}
# w is dropped if it bends no phase by more than this, in radians, one FWHM from the pointing.
_NEGLIGIBLE_W_PHASE = 1e-3


def describe_uvdata(path: Path) -> str:
    return f"{path.name}: {read_outline(path)}."


def read_uvdata(
    path: Path,
    instrument: Instrument | None,
    keys: DataConventions,
    choice: DishChoice,
    *,
    by_pair: bool = False,
    labelled: bool = False,
) -> Visibilities:
    outline = read_outline(path)
    with located(source=str(path)):
        source = Source(outline, _own_layout(outline, keys), instrument, keys, Reading(path), by_pair, labelled)
        _check_outline(source)
        with pyuvdata_offline(path) as pyuvdata:
            file = load(pyuvdata, path, outline)
            return _visibilities(file, dishes_of(file, source.layout, instrument, choice, source.reading), source)


def read_outline(path: Path) -> Outline:
    form = UV_FORMATS[path.suffix.lower()]
    if not (path.exists() if form == "ms" else path.is_file()):
        raise InputError("there is no such file. Correct the path.", source=str(path))
    with located(source=str(path)), refusing_damage(path):
        return _OUTLINES[form](path)


def _visibilities(file: Any, dishes: list[Dish], source: Source) -> Visibilities:
    """`file` is pyuvdata's object, and `dishes` has the dish for each row of its antenna table."""
    outline, layout, reading = source.outline, source.layout, source.reading
    first = next((piece for piece in pieces_of(file, reading.path, outline.form) if piece.good.any()), None)
    if first is None:
        raise InputError("there are no visibilities with any weight. Check the flags and the weights.")

    w_taken_out = point_at_zenith(file, source)
    places, pairs = places_of(file, reading), antenna_rows(file)
    uvw, used = _baselines(file, places, source), _used(file, pairs, source)
    # Phasing has taken the delay w/c out of all but unprojected data.
    delay = (np.where(places.unprojected, uvw[:, 2], 0) - w_taken_out) / SPEED_OF_LIGHT
    beams, beam = beams_of(dishes, np.where(used[:, None], pairs, pairs[used][0]))
    placing = place_records(file, places, beams, source)
    products = products_of(file, first.good, first.records, places, placing, source)
    jansky, lengths = _unit_in_jansky(file.freq_array, outline, reading), length(uvw[:, :2])
    noise = Noise(file, first, lengths, jansky, source)

    channels, widths = _channels(file, source)
    turned = rotate(uvw[:, :2], places.north - placing.north)
    records = Records(
        used=used,
        uvw=np.column_stack([turned, _w_that_matters(uvw[:, 2], beams, file.freq_array, source)]),
        placing=placing,
        beams=beams,
        beam=beam,
        pairs=np.argsort(np.argsort(file.telescope.antenna_numbers))[pairs],
        hour_angles=_ground_hour_angles(file, placing, source) if source.by_pair else None,
        times=(file.time_array - file.time_array.min()) * u.day.to(u.s) if source.labelled else None,
        stokes=products.names,
        factors=products.factors,
        channels=channels,
        widths=widths,
        exact=layout is not None and not outline.resampled_in_time,
    )
    sums, left_out, record_weight = FieldSums(records), Counter[str](), np.zeros(len(pairs))
    for piece in pieces_of(file, reading.path, outline.form):
        factor = jansky * np.exp(-2j * np.pi * np.outer(delay[piece.records], file.freq_array))
        variance = noise.variance(piece, products.recipes)
        data, variance = products.about_field(piece.records, piece.data * factor[..., None], variance)
        sums.add(piece.records, data, 1 / variance)
        record_weight[piece.records] = (1 / variance).sum(axis=(1, 2))
        left_out.update(piece.left_out)
    visibilities = sums.visibilities()

    if not layout:
        _note_shadows(lengths, pairs, used & (record_weight > 0), dishes, reading)
    measured = f"the products {' '.join(product_names(file))}" if products.names == MIXED else ", ".join(products.names)
    reading.report(
        f"{measured} in {visibilities.fields:,} fields, with the noise {noise.origin}: {outline}. "
        f"{left_out['flagged']:,} values are flagged, {left_out['not_finite']:,} not finite and "
        f"{left_out['zero_weight']:,} without weight"
    )
    shifting = not source.by_pair and _weights_shift(file.time_array[used], pairs[used], record_weight[used])
    stored = layout.provenance if layout else {}
    return evolve(
        visibilities,
        provenance={**stored, **visibilities.provenance, "left_out": dict(left_out), "shifting_weights": shifting},
    )


def _check_outline(source: Source) -> None:
    outline, path = source.outline, source.reading.path
    if not (source.layout or source.instrument):
        raise InputError("does not describe the dishes. Give an instrument too.")
    try:
        outline.refuse_unusable(in_jansky=source.keys.in_jansky)
    except InputError:
        inform(f"{path.name} holds {outline}.")
        raise
    for kind, names in outline.unused.items():
        source.reading.leave(kind, names)
    if "AIPS FG" in outline.unused.get("extension", ()):
        warn(f"{path.name} has a table of flags, AIPS FG, which is not applied. Export it with the flags applied.")


def _baselines(file: Any, places: Places, source: Source) -> Floats:
    """uvw in metres, (records, 3)."""
    if not (source.layout and source.uvw_overwritten):
        return np.nan_to_num(file.uvw_array)
    source.reading.assume("the uvw that instrusim wrote, in place of those from pyuvdata's resampling in time")
    antennas = list(map(str, file.telescope.antenna_names))
    level = source.layout.baselines(places.names, places.centre, places.icrs, antennas, antenna_rows(file))
    return np.pad(level, [(0, 0), (0, 1)])


def _used(file: Any, pairs: Indices, source: Source) -> Mask:
    """Which records are cross-correlations that the campaign does not flag."""
    used = pairs[:, 0] != pairs[:, 1]
    if not used.all():
        source.reading.leave("record", ["of autocorrelations"])
    if source.instrument and not source.layout and not source.instrument._baselines.working.all():
        source.reading.leave("record", ["of the campaign's dead dishes and flagged baselines"])
        working = np.asarray(source.instrument._baselines.working)
        used &= working[baseline_of_records(file, source.instrument, source.reading)]
        if not used.any():
            raise InputError("has only baselines that the campaign's correlator flags. Check its dead_dishes.")
    return used


def _channels(file: Any, source: Source) -> tuple[list[Floats], Floats | None]:
    """For each channel, the frequencies whose mean it is; and the width about each, if they are top-hats. In Hz."""
    frequencies, widths = file.freq_array, np.abs(file.channel_width)
    if layout := source.layout:
        return layout.averaged_channels(frequencies, widths), layout.widths_at(frequencies) if layout.top_hat else None
    top_hat = source.instrument and added_value(source.instrument.correlator, "channel_shape") == "top-hat"
    return list(frequencies[:, None]), widths if top_hat else None


def _w_that_matters(w: Floats, beams: tuple[Dish, ...], frequencies: Floats, source: Source) -> Floats:
    """Zero on a platform, whose small errors in w would keep redundant baselines apart. In metres."""
    lowest = float(frequencies.min())
    phase = np.pi * np.abs(w).max() * lowest / SPEED_OF_LIGHT * max(beam.fwhm(lowest) for beam in beams) ** 2
    simulated_on_ground = source.layout is not None and source.layout.hour_angles is not None
    return w if simulated_on_ground or phase > _NEGLIGIBLE_W_PHASE else np.zeros(len(w))


def _ground_hour_angles(file: Any, placing: Placing, source: Source) -> Floats:
    """Where the dishes face over the ground in each record, in radians."""
    if placing.drifting:
        return np.zeros(len(placing.field))
    if not source.layout or source.layout.hour_angles is not None:
        return hour_angles(file)
    # The dates that instrusim gives a platform do not follow the sidereal time, so each field counts from its start.
    days = np.empty(len(placing.field))
    for chosen in members_of(placing.field).values():
        days[chosen] = file.time_array[chosen] - file.time_array[chosen].min()
    return 2 * np.pi * days


def _note_shadows(lengths: Floats, pairs: Indices, used: Mask, dishes: list[Dish], reading: Reading) -> None:
    diameters = np.array([dish.diameter.to_value(u.m) for dish in dishes])
    if overlapping := int((used & (lengths < 0.999 * diameters[pairs].mean(axis=1))).sum()):
        reading.assume(f"no shadowing in {overlapping:,} unflagged records whose dishes overlap as the field sees them")


def _own_layout(outline: Outline, keys: DataConventions) -> Layout | None:
    layouts = read_layouts(outline.history)
    if len(layouts) > 1 and keys.noise == "auto":
        cure = "weights" if all(layout.version == 1 for layout in layouts) else "correlator"
        raise InputError(
            f"joins {len(layouts)} files that instrusim wrote, each with its own fields and noise. Give them "
            f'separately. Or, to read it as any other program\'s file, set data.noise = "{cure}".'
        )
    return layouts[0] if len(layouts) == 1 else None


def _unit_in_jansky(frequencies: Floats, outline: Outline, reading: Reading) -> Floats:
    """For each channel."""
    if outline.unit.lower() != KELVIN_STERADIAN:
        return np.ones(len(frequencies))
    reading.assume("Rayleigh–Jeans temperature in K str")
    return 2 * BOLTZMANN * (frequencies / SPEED_OF_LIGHT) ** 2 / JANSKY


def _weights_shift(times: Floats, pairs: Indices, weight: Floats) -> bool:
    """Whether any antenna pair's share of the weight changes with time. Merging redundant pairs hides that."""
    time = np.unique(times, return_inverse=True)[1]
    pair = label_rows(*np.sort(pairs, axis=1).T)
    total = np.bincount(time, weight)[time]
    share, used = weight / np.where(total > 0, total, 1), total > 0
    usual = np.zeros(pair.max() + 1)
    np.maximum.at(usual, pair, share)
    return not np.allclose(share[used], usual[pair][used], rtol=1e-4, atol=0)
