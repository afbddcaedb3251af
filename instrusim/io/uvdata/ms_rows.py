"""Which rows of a Measurement Set's main table are used. All that is left out is counted, or named to the user."""

import re
from itertools import combinations
from pathlib import Path

import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Indices, Mask
from instrusim.io.uvdata.measurement_set import Tables, check_rows
from instrusim.io.uvdata.ms_outline import Setup, setup_of
from instrusim.io.uvdata.placing import members_of
from instrusim.readers.reading import Reading

# Two windows overlap if they share more than this fraction of the narrower one.
_OVERLAP = 0.1
# MeerKAT's intent is TARGET alone.
_TARGET = re.compile(r"\b(?:OBSERVE_)?TARGET")


def rows_by_setup(tables: Tables, reading: Reading) -> tuple[list[tuple[Setup, Indices]], int]:
    """Each setup with its rows to use, and the number of values in rows that are flagged as a whole."""
    main = tables.main
    first, second, field = (main.getcol(name) for name in ("ANTENNA1", "ANTENNA2", "FIELD_ID"))
    for column, numbers, name in (
        ("ANTENNA1", first, "ANTENNA"),
        ("ANTENNA2", second, "ANTENNA"),
        ("FIELD_ID", field, "FIELD"),
    ):
        check_rows(numbers, tables[name], column, name)
    wanted = first != second
    if not wanted.all():
        reading.leave("record", ["of autocorrelations"])
    wanted &= _on_targets(tables, reading) & _on_fixed_fields(tables, field, reading)
    bad_antenna = tables["ANTENNA"].getcol("FLAG_ROW")
    flagged = main.getcol("FLAG_ROW") | bad_antenna[first] | bad_antenna[second]
    flagged |= tables["FIELD"].getcol("FLAG_ROW")[field]

    members = members_of(main.getcol("DATA_DESC_ID"))
    every = [(setup_of(tables, number), rows[wanted[rows]]) for number, rows in members.items() if wanted[rows].any()]
    used, values_flagged = [], 0
    for setup, rows in _without_channel_averages(every, reading):
        left = rows[:0] if setup.flagged else rows[~flagged[rows]]
        values_flagged += (len(rows) - len(left)) * len(setup.frequencies) * len(setup.products)
        if len(left):
            used.append((setup, left))
    if not used:
        raise InputError("there are no visibilities with any weight. Check the flags and the weights.")
    return used, values_flagged


def warn_of_overlaps(setups: list[Setup], moments: list[Indices], reading: Reading) -> None:
    """Windows that cover the same frequencies at the same time share their noise. `moments` are those of each."""
    for (one, own), (other, others) in combinations(zip(setups, moments, strict=True), 2):
        (low, high), (other_low, other_high) = _edges(one), _edges(other)
        overlap = min(high, other_high) - max(low, other_low) > _OVERLAP * min(high - low, other_high - other_low)
        if overlap and set(one.products) & set(other.products) and np.isin(own, others).any():
            warn(
                f"The spectral windows {one.window} and {other.window} of {reading.path.name} cover the same "
                "frequencies at the same time. Their noise is taken as independent, so the errors are too small if "
                "they come from one receiver. Flag the overlap in one of them."
            )
            return


def _edges(setup: Setup) -> tuple[float, float]:
    return float((setup.frequencies - setup.widths / 2).min()), float((setup.frequencies + setup.widths / 2).max())


def _on_targets(tables: Tables, reading: Reading) -> Mask | bool:
    """Where the table STATE tells scans of targets from others, such as those of calibrators, only the first count."""
    if (states := tables.optional("STATE")) is None:
        return True
    state, modes = tables.main.getcol("STATE_ID"), states.getcol("OBS_MODE")
    stated = (state >= 0) & (state < len(modes))
    is_target = np.array([bool(_TARGET.search(mode)) and "OFF_SOURCE" not in mode for mode in modes])
    is_other = np.array([bool(mode) and mode.partition("#")[0] != "UNSPECIFIED" for mode in modes]) & ~is_target
    state = np.where(stated, state, 0)
    if not (stated & is_target[state]).any():
        return True
    others = stated & is_other[state]
    intents = (modes[row].partition("#")[0].partition(".")[0] for row in np.unique(state[others]))
    reading.leave("scan", (f"for {intent}" for intent in intents))
    return ~others


def _on_fixed_fields(tables: Tables, field: Indices, reading: Reading) -> Mask | bool:
    """A field with an ephemeris follows a planet, and its PHASE_DIR is only an offset from that."""
    table = tables["FIELD"]
    if "EPHEMERIS_ID" not in table.colnames():
        return True
    # The ephemerides are subtables of FIELD. Without any, the column holds only placeholders.
    has_ephemerides = any(name.startswith("EPHEM") for name in table.keywordnames()) or any(
        Path(table.name()).glob("EPHEM*")
    )
    moving = (table.getcol("EPHEMERIS_ID") >= 0)[field] & has_ephemerides
    if moving.all():
        raise InputError("has only fields that follow an ephemeris. Phase it to a fixed place on the sky.")
    reading.leave("moving field", (table.getcell("NAME", int(row)) for row in np.unique(field[moving])))
    return ~moving


def _without_channel_averages(setups: list[tuple[Setup, Indices]], reading: Reading) -> list[tuple[Setup, Indices]]:
    """ALMA repeats the data of each window in another that holds their mean."""
    full = {setup.name.replace("FULL_RES", "CH_AVG") for setup, _ in setups if "FULL_RES" in setup.name}
    reading.leave(
        "spectral window", (f"{setup.window} (a channel average)" for setup, _ in setups if setup.name in full)
    )
    return [(setup, rows) for setup, rows in setups if setup.name not in full]
