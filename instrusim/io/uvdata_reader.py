"""Reading UVH5 and UVFITS, whoever wrote them."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import InputError, located, warn
from instrusim.base.geometry import length
from instrusim.base.keys import choice, flag
from instrusim.base.memory import require_memory
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.progress import inform
from instrusim.base.types import Complexes, Floats
from instrusim.hardware.instrument import Instrument
from instrusim.io.stokes import to_stokes
from instrusim.io.uvdata import UNCHECKED, UV_FORMATS, pyuvdata_offline, read_layout_note
from instrusim.io.uvdata_fields import Records, into_fields
from instrusim.io.uvdata_outline import Outline
from instrusim.observing.visibilities import Visibilities

_MEMORY_PER_BYTE = 30


@frozen(kw_only=True)
class DataConventions:
    """How to take UVH5 and UVFITS files that do not say."""

    noise: str = choice(
        "auto",
        "weights",
        "correlator",
        default="auto",
        doc="The file's weights are 1/σ² of the real part in Jy⁻²; or σ is the correlator's. "
        "auto: the latter if all are 1.",
    )
    products: str | None = choice(
        "mean",
        "sum",
        default=None,
        doc="Whether I is the mean or the sum of XX and YY, or of RR and LL. Default: the file's.",
    )
    in_jansky: bool = flag(default=False, doc="Take the data as Jy although the file calls them uncalibrated.")


def describe_uvdata(path: Path) -> str:
    return f"{path.name}: {_opened(path)[1]}"


def read_uvdata(path: Path, instrument: Instrument, keys: DataConventions) -> Visibilities:
    file, outline = _opened(path)
    inform(f"Read {path.name}: {outline}")
    with located(source=str(path)):
        outline.refuse_unusable(in_jansky=keys.in_jansky)
        if isinstance(file, InputError):
            raise file
        crossed = file.ant_1_array != file.ant_2_array
        layout, weights = read_layout_note(file.history), file.nsample_array[crossed].astype(float)
        data, flagged = file.data_array[crossed].astype(complex), file.flag_array[crossed]
        broken = ~(
            np.isfinite(data) & np.isfinite(weights) & np.isfinite(file.uvw_array[crossed]).all(axis=1)[:, None, None]
        )
        good = ~flagged & ~broken & (weights > 0)
        from_weights = keys.noise == "weights" or (keys.noise == "auto" and bool(layout or (weights[good] != 1).any()))
        if not from_weights and (layout or UV_FORMATS[path.suffix.lower()] == "uvfits"):
            weights = np.ones_like(weights)  # These are no counts of samples.
        variance = np.divide(1, weights, out=np.full(weights.shape, np.inf), where=good)
        stokes, data, variance = _stokes(file, np.where(good, data, 0), variance, keys, from_weights, instrument)

        baselines = np.nan_to_num(file.uvw_array[crossed, :2])
        if not from_weights:
            variance *= (
                _correlator_variance(file, baselines, stokes, instrument) / file.integration_time[crossed, None, None]
            )
        counts = {"flagged": int(flagged.sum()), "not_finite": int((broken & ~flagged).sum())}
        counts["zero_weight"] = int((~good).sum()) - sum(counts.values())
        inform(
            f"Its noise comes from {'its weights' if from_weights else 'the correlator'}. Of {good.size:,} values, "
            f"{counts['flagged']:,} are flagged, "
            f"{counts['not_finite']:,} not finite and {counts['zero_weight']:,} without weight."
        )
        records = Records(stokes, data, variance, baselines, np.ravel(file.freq_array), *_phase_centres(file, crossed))
        visibilities = into_fields(records, instrument.dish, layout)
    shifting = _weights_shift(file.time_array[crossed], file.baseline_array[crossed], 1 / variance)
    found = {"left_out": counts, "shifting_weights": shifting}
    return evolve(visibilities, provenance={**(layout or {}).get("provenance", {}), **found})


def _weights_shift(times: Floats, pairs: Any, weight: Floats) -> bool:
    """Whether any antenna pair's share of the weight changes with time. Merging redundant pairs hides that."""
    time = np.unique(times, return_inverse=True)[1]
    distinct, pair = np.unique(pairs, return_inverse=True)
    own = weight.sum(axis=(1, 2))
    total = np.bincount(time, own)[time]
    share, used = own / np.where(total > 0, total, 1), total > 0
    usual = np.zeros(len(distinct))
    np.maximum.at(usual, pair, share)
    return not np.allclose(share[used], usual[pair][used], rtol=1e-4, atol=0)


def _opened(path: Path) -> tuple[Any, Outline]:
    """pyuvdata's object and its outline. If only the outline can be had, the error stands in for the object."""
    if not path.is_file():
        raise InputError("there is no such file. Correct the path.", source=str(path))
    require_memory(_MEMORY_PER_BYTE * float(path.stat().st_size), f"reading {path}", "Average or split it first.")
    with pyuvdata_offline(path) as pyuvdata:
        form = UV_FORMATS[path.suffix.lower()]
        try:
            file = pyuvdata.UVData.from_file(str(path), file_type=form, run_check=False, **UNCHECKED)
        except MemoryError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            with suppress(InputError, AttributeError, LookupError, TypeError, ValueError):
                problem = f"is a form of UVFITS that pyuvdata cannot read ({cause}). Export it again, with CASA say."
                return InputError(problem), Outline.of_random_groups(path)
            raise InputError(f"is damaged, or is not {form.upper()} ({cause}).") from error
        return file, Outline.of_uvdata(file)


def _stokes(
    file: Any, data: Complexes, variance: Floats, keys: DataConventions, from_weights: bool, instrument: Instrument
) -> tuple[tuple[str, ...], Complexes, Floats]:
    codes, stated = list(map(int, file.polarization_array)), {"avg": "mean", "sum": "sum"}.get(file.pol_convention)
    if min(codes) < 0 and not (keys.products or stated):
        warn(
            "A file does not say how its products make Stokes I. They are taken as I = (XX + YY)/2 = (RR + LL)/2. "
            'If it came from pyuvsim or fftvis, set data.products = "sum"; if not, "mean".'
        )
    summed = (keys.products or stated) == "sum"
    if min(codes) < 0 and not from_weights:
        # The correlator's noise is that of a Stokes product, which two of these make if it records polarization.
        variance = (
            variance * (2 if len(instrument.correlator.stokes) > 1 or len(codes) > 1 else 1) / (4 if summed else 1)
        )
    return to_stokes(
        codes, data, variance, summed=summed, x_is_east=file.telescope.get_x_orientation_from_feeds() == "east"
    )


def _correlator_variance(file: Any, baselines: Floats, stokes: tuple[str, ...], instrument: Instrument) -> Floats:
    """In one second and one of the file's channels, (records, channels, stokes)."""
    correlator = instrument.correlator
    if missing := [name for name in stokes if name not in correlator.stokes]:
        raise InputError(f"has {missing[0]}, for which the campaign's correlator gives no noise. Add it to its stokes.")
    own = correlator.frequencies.to_value(u.Hz)
    ell = 2 * np.pi * np.outer(length(baselines), own / SPEED_OF_LIGHT)
    noise = correlator.sensitivity(instrument.dish, ell).to_value(u.Jy * u.s**0.5)
    noise = np.broadcast_to(noise, (*ell.shape, len(correlator.stokes)))[
        ..., [correlator.stokes.index(name) for name in stokes]
    ]
    nearest = np.abs(np.ravel(file.freq_array)[:, None] - own).argmin(axis=1)
    return noise[:, nearest] ** 2 * (correlator.channel_width.to_value(u.Hz) / np.abs(file.channel_width))[:, None]


def _phase_centres(file: Any, crossed: Any) -> tuple[Floats, list[str], Any]:
    """RA and declination of each record, the names of the phase centres, and each record's index into those."""
    from astropy.coordinates import SkyCoord

    numbers, index = np.unique(file.phase_center_id_array[crossed], return_inverse=True)
    entries = [file.phase_center_catalog[number] for number in numbers]
    fixed = np.full((len(entries), 2), np.nan)
    for place, entry in zip(fixed, entries, strict=True):
        if entry["cat_type"] == "sidereal":
            place[:] = entry["cat_lon"], entry["cat_lat"]
            if entry["cat_frame"] != "icrs":
                equinox = f"{'B' if entry['cat_frame'] == 'fk4' else 'J'}{entry['cat_epoch'] or 2000}"
                found = SkyCoord(*place, unit="rad", frame=entry["cat_frame"], equinox=equinox).icrs
                place[:] = found.ra.rad, found.dec.rad
    # A centre that is fixed to the ground has a new place at each time.
    apparent = np.column_stack([file.phase_center_app_ra[crossed], file.phase_center_app_dec[crossed]])
    return (
        np.where(np.isnan(fixed[index]), apparent, fixed[index]),
        [str(entry["cat_name"]) for entry in entries],
        index,
    )
