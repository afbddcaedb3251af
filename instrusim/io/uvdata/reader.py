"""Reading UVH5, UVFITS and Measurement Sets, whoever wrote them.

The steps are: the outline, which is enough to refuse most unusable files; then what each record measures, which is its
place, its field, its beam and its products; and last the visibilities with their noise, a piece at a time.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import astropy.units as u
import numpy as np
from attrs import evolve

from instrusim.base.errors import InputError, located, warn
from instrusim.base.physics import BOLTZMANN, JANSKY, MIXED, SPEED_OF_LIGHT
from instrusim.base.types import Floats, Indices, Mask
from instrusim.declarations.added_keys import added_value
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.dish import Dish
from instrusim.hardware.instrument import Instrument
from instrusim.io.stored_dish import DishChoice
from instrusim.io.uvdata.antennas import beams_of, dishes_of
from instrusim.io.uvdata.averaging import USUAL_LOSS
from instrusim.io.uvdata.common import refusing_damage, uv_format
from instrusim.io.uvdata.conventions import DataConventions as DataConventions
from instrusim.io.uvdata.dataset import Dataset
from instrusim.io.uvdata.drift import point_at_zenith
from instrusim.io.uvdata.fields import FieldSums
from instrusim.io.uvdata.layout import Layout, read_layouts
from instrusim.io.uvdata.ms_file import open_measurement_set
from instrusim.io.uvdata.ms_outline import outline_of_ms
from instrusim.io.uvdata.noise import Noise
from instrusim.io.uvdata.outline import KELVIN_STERADIAN, Outline, outline_of_uvh5
from instrusim.io.uvdata.pieces import OpenFile, Piece
from instrusim.io.uvdata.placing import place_records
from instrusim.io.uvdata.products import products_of
from instrusim.io.uvdata.pyuvdata_file import PyuvdataFile
from instrusim.io.uvdata.records import Records
from instrusim.io.uvdata.sensitivity import baseline_of_records
from instrusim.io.uvdata.source import Source
from instrusim.io.uvdata.timing import hour_angles_of, times_of
from instrusim.io.uvdata.uvfits_outline import outline_of_uvfits
from instrusim.numerics.geometry import length, rotate
from instrusim.numerics.grouping import label_rows
from instrusim.readers.reading import Reading
from instrusim.response.samples import Apart
from instrusim.response.visibilities import Visibilities
from instrusim.running.progress import inform

# w is dropped if it bends no phase by more than this, in radians, one FWHM from the pointing.
_NEGLIGIBLE_W_PHASE = 1e-3


def describe_uvdata(path: Path) -> str:
    return f"{path.name}: {read_outline(path)}."


def read_uvdata(
    path: Path, instrument: Instrument | None, keys: DataConventions, choice: DishChoice, apart: Apart
) -> Visibilities:
    outline = read_outline(path, keys.column)
    with located(source=str(path)):
        source = Source(outline, _own_layout(outline, keys), instrument, keys, Reading(path), apart)
        _check_outline(source)
        with _opened(source) as file:
            dishes = dishes_of(file.dataset, source.layout, instrument, choice, source.reading)
            return _visibilities(file, dishes, source)


def read_outline(path: Path, column: str | None = None) -> Outline:
    """`column` is that of a Measurement Set, if the user has chosen one."""
    form = uv_format(path)
    if not (path.exists() if form == "ms" else path.is_file()):
        raise InputError("there is no such file. Correct the path.", source=str(path))
    with located(source=str(path)):
        if form == "ms":
            return outline_of_ms(path, column)
        with refusing_damage(path):
            return outline_of_uvh5(path) if form == "uvh5" else outline_of_uvfits(path)


@contextmanager
def _opened(source: Source) -> Iterator[OpenFile]:
    if source.outline.form == "ms":
        with open_measurement_set(source) as file:
            yield file
    else:
        yield PyuvdataFile(source.outline, source.reading)


def _visibilities(file: OpenFile, dishes: list[Dish], source: Source) -> Visibilities:
    """`dishes` has the dish for each row of the antenna table."""
    outline, layout, reading = source.outline, source.layout, source.reading
    first = next(_first_usable_pieces(file), None)
    if first is None:
        raise InputError("there are no visibilities with any weight. Check the flags and the weights.")

    if outline.unused.get("column") and outline.form == "ms" and not layout and not np.ptp(first.data[first.good]):
        warn(
            f"The column {outline.column} of {reading.path.name} begins with one value throughout, as if it had never "
            f"been filled. To read {' or '.join(outline.unused['column'])}, set data.column."
        )

    dataset = point_at_zenith(file.dataset, source)
    pairs, frequencies = dataset.pairs, dataset.frequencies
    uvw, used = _baselines(dataset, source), _used(dataset, source)
    beams, beam = beams_of(dishes, np.where(used[:, None], pairs, pairs[used.argmax()]))
    placing = place_records(dataset, beams, source)
    products = products_of(dataset, _first_usable_pieces(file), placing, source)
    jansky, lengths = _unit_in_jansky(frequencies, outline, reading), length(uvw[:, :2])
    noise = Noise(dataset, first, lengths, jansky, source)

    channels, widths = _channels(dataset, source)
    dates = dataset.moments.dates[dataset.moment]
    turned = rotate(uvw[:, :2], dataset.moments.north[dataset.moment] - placing.north)
    is_blurred = layout and layout.dates_give_hour_angles and layout.hour_angles is None
    if Apart.HOUR_ANGLES in source.apart and is_blurred and not placing.sweeps.any():
        warn(
            "This file was simulated on a platform with a calendar and an atmosphere, and its dates give the simulated "
            "hour angles only roughly. The ground nuisance then leaves some of the ground in. Simulate into a raw .h5 "
            "file instead."
        )
    records = Records(
        used=used,
        uvw=np.column_stack([turned, _w_that_matters(uvw[:, 2], beams, frequencies, source)]),
        placing=placing,
        beams=beams,
        beam=beam,
        pairs=np.argsort(np.argsort(dataset.antennas.numbers)).astype(np.int32)[pairs],
        times=times_of(dataset, placing, layout),
        hour_angles=hour_angles_of(dataset, placing, source.layout),
        apart=source.apart,
        stokes=products.names,
        factors=products.factors,
        attitude=products.attitudes.of_record,
        windows=dataset.windows,
        channels=channels,
        widths=widths,
        most_loss=_most_loss(source),
    )
    del turned
    sums, left_out = FieldSums(records), Counter(flagged=file.flagged)
    record_weight, has_data = np.zeros(len(pairs)), np.zeros(len(frequencies), bool)
    for window in range(len(dataset.windows)):
        for piece in file.pieces(window):
            turns = np.outer(dataset.path[piece.records], frequencies[piece.channels] / SPEED_OF_LIGHT)
            factor = jansky[piece.channels] * np.exp(-2j * np.pi * turns)
            data, variance = products.about_field(piece, piece.data * factor[..., None], noise.variance)
            sums.add(window, piece.records, data, 1 / variance)
            np.add.at(record_weight, piece.records, (1 / variance).sum(axis=(1, 2)))
            has_data[piece.channels] |= piece.good.any(axis=(0, 2))
            left_out.update(piece.left_out)
    noise.check_band(frequencies[has_data])
    visibilities = sums.visibilities()

    if loss := sums.poses.loss:
        reading.assume(
            f"that nearby baselines and channels may be averaged, which lowers the power by at most {100 * loss:.2g}% "
            "(data.averaging_loss overrules it)"
        )
    if not layout:
        _note_shadows(lengths, pairs, used & (record_weight > 0), dishes, reading)
    is_mixed = products.names == MIXED
    measured = f"the products {' '.join(dataset.products)}" if is_mixed else ", ".join(products.names)
    reading.report(
        f"{measured} in {visibilities.fields:,} fields, with the noise {noise.origin}: {outline}. "
        f"{left_out['flagged']:,} values are flagged, {left_out['not_finite']:,} not finite and "
        f"{left_out['zero_weight']:,} without weight"
    )
    shifting = Apart.HOUR_ANGLES not in source.apart and _weights_shift(dates[used], pairs[used], record_weight[used])
    stored = layout.provenance if layout else {}
    return evolve(visibilities, provenance={**stored, "left_out": dict(left_out), "shifting_weights": shifting})


def _first_usable_pieces(file: OpenFile) -> Iterator[Piece]:
    """The first piece with any usable value, of each window that has one."""
    for window in range(len(file.dataset.windows)):
        if piece := next((piece for piece in file.pieces(window) if piece.good.any()), None):
            yield piece


def _check_outline(source: Source) -> None:
    outline, path = source.outline, source.reading.path
    if not (source.layout or source.instrument):
        raise InputError("does not describe the dishes. Give an instrument too.")
    try:
        outline.refuse_unusable(in_jansky=source.keys.in_jansky or source.layout is not None)
    except InputError:
        inform(f"{path.name} holds {outline}.")
        raise
    for kind, names in outline.unused.items():
        source.reading.leave(kind, names)
    if "AIPS FG" in outline.unused.get("extension", ()):
        warn(f"{path.name} has a table of flags, AIPS FG, which is not applied. Export it with the flags applied.")


def _baselines(dataset: Dataset, source: Source) -> Floats:
    """uvw in metres, (records, 3)."""
    if not (source.layout and source.uvw_overwritten):
        return dataset.uvw
    source.reading.assume("the uvw that instrusim wrote, in place of those from pyuvdata's resampling in time")
    moments, moment = dataset.moments, dataset.moment
    level = source.layout.baselines(
        moments.names, moments.centre[moment], moments.icrs[moment], dataset.antennas.names, dataset.pairs
    )
    return np.pad(level, [(0, 0), (0, 1)])


def _used(dataset: Dataset, source: Source) -> Mask:
    """Which records are cross-correlations that the campaign does not flag."""
    used = dataset.pairs[:, 0] != dataset.pairs[:, 1]
    if not used.all():
        source.reading.leave("record", ["of autocorrelations"])
    if source.instrument and not source.layout and not baselines_of(source.instrument).working.all():
        source.reading.leave("record", ["of the campaign's dead dishes and flagged baselines"])
        working = np.asarray(baselines_of(source.instrument).working)
        used &= working[baseline_of_records(dataset, source.instrument, source.reading)]
        if not used.any():
            raise InputError("has only baselines that the campaign's correlator flags. Check its dead_dishes.")
    return used


def _channels(dataset: Dataset, source: Source) -> tuple[list[Floats], Floats | None]:
    """For each channel, the frequencies whose mean it is; and the width about each, if they are top-hats. In Hz."""
    frequencies, widths = dataset.frequencies, dataset.widths
    if layout := source.layout:
        return layout.averaged_channels(frequencies, widths), layout.widths_at(frequencies) if layout.top_hat else None
    top_hat = source.instrument and added_value(source.instrument.correlator, "channel_shape") == "top-hat"
    return list(frequencies[:, None]), widths if top_hat else None


def _most_loss(source: Source) -> float:
    """instrusim's own files have no more kernels than the campaign that made them, and so need no averaging."""
    if source.keys.averaging_loss is not None:
        return source.keys.averaging_loss
    return 0.0 if source.layout and not source.outline.resampled_in_time else USUAL_LOSS


def _w_that_matters(w: Floats, beams: tuple[Dish, ...], frequencies: Floats, source: Source) -> Floats:
    """Zero on a platform, whose small errors in w would keep redundant baselines apart. In metres."""
    lowest = float(frequencies.min())
    phase = np.pi * np.abs(w).max() * lowest / SPEED_OF_LIGHT * max(beam.fwhm(lowest) for beam in beams) ** 2
    simulated_on_ground = source.layout is not None and source.layout.hour_angles is not None
    return w if simulated_on_ground or phase > _NEGLIGIBLE_W_PHASE else np.zeros(len(w))


def _note_shadows(lengths: Floats, pairs: Indices, used: Mask, dishes: list[Dish], reading: Reading) -> None:
    diameters = np.array([dish.diameter.to_value(u.m) for dish in dishes])
    if overlapping := int((used & (lengths < 0.999 * diameters[pairs].mean(axis=1))).sum()):
        reading.assume(f"no shadowing in {overlapping:,} unflagged records whose dishes overlap as the field sees them")


def _own_layout(outline: Outline, keys: DataConventions) -> Layout | None:
    layouts = read_layouts(outline.history)
    if len(layouts) > 1 and keys.noise == "auto":
        cure = "correlator" if any(layout.has_counts for layout in layouts) else "weights"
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
