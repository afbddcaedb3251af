"""The records and visibilities of a Measurement Set, read with casacore.

Each row of the main table has one baseline, time and spectral setup. Rows of different setups make one record where
they agree in all else, and otherwise stay apart. So windows may have their own scans, exposures, uvw and feeds.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Floats
from instrusim.io.uvdata.dataset import Dataset, SpectralWindow
from instrusim.io.uvdata.measurement_set import MJD_ZERO, Tables, damaged, in_unit, open_tables, reference_of
from instrusim.io.uvdata.ms_antennas import FeedTable, antennas_of
from instrusim.io.uvdata.ms_fields import Instants, centred_on_pointings, phase_centres, with_north_of_uvw
from instrusim.io.uvdata.ms_rows import rows_by_setup, warn_of_overlaps
from instrusim.io.uvdata.pieces import Piece, parts_of
from instrusim.io.uvdata.source import Source
from instrusim.numerics.grouping import first_of_each, label_close, label_rows
from instrusim.running.memory import require_memory
from instrusim.survey.calendar import DAY

_BYTES_PER_ROW = 500.0


@contextmanager
def open_measurement_set(source: Source) -> Iterator["MeasurementSet"]:
    path = source.reading.path
    require_memory(_BYTES_PER_ROW * source.outline.baselines.records, f"reading {path}", "Average or split it first.")
    with open_tables(path) as tables:
        yield MeasurementSet(tables, source)


class MeasurementSet:
    """An `OpenFile` with a window for each spectral setup."""

    def __init__(self, tables: Tables, source: Source) -> None:
        self._tables, self._outline, self._reading = tables, source.outline, source.reading
        used, self.flagged = rows_by_setup(tables, source.reading)
        self._setups, self._rows = [setup for setup, _ in used], [rows for _, rows in used]
        dataset, instants = self._about_phase_centres()
        self.dataset = centred_on_pointings(with_north_of_uvw(dataset, tables, source), tables, instants, source)
        warn_of_overlaps(
            self._setups, [np.unique(dataset.moment[window.records]) for window in dataset.windows], source.reading
        )

    def pieces(self, window: int) -> Iterator[Piece]:
        setup, own, products = self._setups[window], self.dataset.windows[window], self.dataset.products
        columns = [products.index(name) for name in setup.products]
        present = np.isin(products, setup.products)

        def with_all_products(values: Any) -> Any:
            every = np.zeros((*values.shape[:2], len(products)), values.dtype)
            every[..., columns] = values
            return every

        for part in parts_of(self.dataset, window):
            shape = (part.stop - part.start, len(setup.frequencies), len(setup.products))
            with self._tables.main.selectrows(self._rows[window][part]) as rows:
                data = _cells(rows, self._outline.column, shape)
                flags, weights = _cells(rows, "FLAG", shape), self._weights(rows, shape)
            if data is None:
                raise InputError(
                    f"has no {self._outline.column} in some rows of spectral window {setup.window}. Split off the "
                    "rows that have it, or set data.column."
                )
            data = (data.conj() if self._outline.conjugated else data).astype(complex)
            # The uvw of a cross-correlation are all zero only where the file has none.
            data[~self.dataset.uvw[own.records[part]].any(axis=1)] = np.nan
            flags = np.zeros(shape, bool) if flags is None else flags
            data, weights, flags = map(with_all_products, (data, weights, flags))
            yield Piece.screened(own.records[part], own.channels, data, weights, flags, present)

    def _weights(self, rows: Any, shape: tuple[int, int, int]) -> Floats:
        """1/σ² of each value. WEIGHT goes with CORRECTED_DATA, and SIGMA with the DATA beside that.

        With DATA alone the two should agree, but many programs keep only the weights up to date.
        """
        beside_corrected = self._outline.column == "DATA" and "CORRECTED_DATA" in self._outline.unused["column"]
        weights = None if beside_corrected else self._by_channel(rows, "WEIGHT", shape)
        if weights is not None and (self._outline.column != "DATA" or not (weights == 1).all()):
            return weights
        sigma = self._by_channel(rows, "SIGMA", shape)
        if sigma is None or (weights is not None and (sigma <= 0).all()):
            return np.ones(shape)
        if weights is None or (sigma != 1).any():
            self._reading.assume("the weights 1/SIGMA²")
        return np.where(sigma > 0, 1 / np.where(sigma > 0, sigma, 1) ** 2, 0)

    def _by_channel(self, rows: Any, column: str, shape: tuple[int, int, int]) -> Floats | None:
        """The column's spectrum where that is filled, and otherwise the column, which holds for each channel."""
        spectrum = f"{column}_SPECTRUM"
        if (values := _cells(rows, spectrum, shape)) is not None:
            return values.astype(float)
        if (values := _cells(rows, column, (shape[0], shape[2]))) is None:
            return None
        values = np.repeat(values.astype(float)[:, None], shape[1], axis=1)
        if spectrum in rows.colnames() and (filled := _filled(rows, spectrum)):
            with rows.selectrows(filled) as some:
                values[filled] = _cells(some, spectrum, (len(filled), *shape[1:]))
        return values

    def _about_phase_centres(self) -> tuple[Dataset, Instants]:
        main, setups, rows = self._tables.main, self._setups, np.concatenate(self._rows)
        starts = np.cumsum([0, *map(len, self._rows)])
        pairs = np.column_stack([main.getcol(name)[rows] for name in ("ANTENNA1", "ANTENNA2")])
        seconds, field = in_unit(main, "TIME", main.getcol("TIME")[rows], u.s), main.getcol("FIELD_ID")[rows]
        if not np.isfinite(seconds).all():
            raise damaged("its rows do not each have a time")
        uvw = in_unit(main, "UVW", main.getcol("UVW")[rows], u.m)
        uvw[~np.isfinite(uvw).all(axis=1)] = 0
        durations = np.nan_to_num(in_unit(main, "EXPOSURE", main.getcol("EXPOSURE")[rows], u.s))
        feed_table = FeedTable(self._tables, stated="feed_angle" in self._outline.stated)
        feed_rows = np.empty(pairs.shape, np.int32)
        for side, column in enumerate(("FEED1", "FEED2")):
            feed = main.getcol(column)[rows]
            for setup, own in zip(setups, map(slice, starts, starts[1:]), strict=True):
                feed_rows[own, side] = feed_table.rows_of(setup.window, pairs[own, side], feed[own], seconds[own])
        if feed_table.off_axis:
            warn(
                f"{self._reading.path.name} has feeds with a BEAM_OFFSET, which is not used. Their beams are taken as "
                "centred on each field's REFERENCE_DIR. If they lie elsewhere, give each beam a field at its own place."
            )

        moment = label_rows(label_close(seconds, 0), field)
        record = label_rows(moment, *pairs.T, *feed_rows.T)
        for values in (durations, *uvw.T):
            if (values != values[first_of_each(record)][record]).any():
                record = label_rows(record, label_close(values, 0))
        first, example = first_of_each(record), first_of_each(moment)
        antennas = antennas_of(self._tables, np.unique(pairs))
        instants = Instants(field[example], seconds[example], _julian_dates(main, seconds[example]))
        channels = np.cumsum([0, *(len(setup.frequencies) for setup in setups)]).tolist()
        dataset = Dataset(
            antennas=antennas,
            pairs=np.searchsorted(antennas.numbers, pairs[first]),
            feeds=feed_table.feeds,
            feed_rows=feed_rows[first],
            moments=phase_centres(self._tables, instants, antennas),
            moment=moment[first],
            uvw=uvw[first] * (-1 if self._outline.conjugated else 1),
            path=np.broadcast_to(0.0, len(first)),
            durations=durations[first],
            frequencies=np.concatenate([setup.frequencies for setup in setups]),
            widths=np.concatenate([setup.widths for setup in setups]),
            windows=list(map(SpectralWindow, np.split(record, starts[1:-1]), map(slice, channels, channels[1:]))),
            products=list(dict.fromkeys(name for setup in setups for name in setup.products)),
            convention=main.getkeywords().get("pyuvdata_polconv"),
        )
        return dataset, instants


def _cells(rows: Any, column: str, shape: tuple[int, ...]) -> Any:
    """A column's values, which must have this shape. None unless all the rows have some."""
    if column not in rows.colnames() or not all(rows.iscelldefined(column, row) for row in (0, shape[0] - 1)):
        return None
    try:
        values = rows.getcol(column)
    except RuntimeError:
        if len(_filled(rows, column)) == shape[0]:
            raise
        return None
    if not values.size:
        return None
    if values.shape != shape:
        raise damaged(f"its column {column} does not have the channels and products that its subtables give")
    return values


def _filled(rows: Any, column: str) -> list[int]:
    """The rows that have values in a column."""
    shapes = rows.getcolshapestring
    return [
        row for row in range(rows.nrows()) if rows.iscelldefined(column, row) and "[0" not in shapes(column, row, 1)[0]
    ]


def _julian_dates(main: Any, seconds: Floats) -> Floats:
    """In UTC. The other scales of time that correlators use are within a second of it, or a known number ahead."""
    import erfa

    scale, days = reference_of(main, "TIME", 0, "UTC"), seconds / DAY
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # of dates beyond its table of leap seconds
        if scale in ("TT", "TDT", "ET", "TDB"):
            return np.add(*erfa.taiutc(*erfa.tttai(MJD_ZERO, days)))
        if scale in ("TAI", "IAT"):
            return np.add(*erfa.taiutc(MJD_ZERO, days))
    if scale not in ("UTC", "UT", "UT1", "UT2"):
        raise InputError(f"has its times in the scale {scale}, which cannot be converted. Write them in UTC.")
    return MJD_ZERO + days
