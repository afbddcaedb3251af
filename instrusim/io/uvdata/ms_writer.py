"""Writing a Measurement Set with casacore, a chunk at a time, in the conventions of casacore note 229 and of CASA."""

import errno
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.io.uvdata import ms_storage
from instrusim.io.uvdata.measurement_set import (
    APPLICATION,
    MJD_ZERO,
    PRODUCT_NAMES,
    atomic_folder,
    casacore_tables,
    plain_name,
)
from instrusim.io.uvdata.written_samples import Description, WrittenArray
from instrusim.survey.calendar import DAY

_CODES = {name: code for code, name in PRODUCT_NAMES.items()}
_TOPOCENTRIC = 5
_FOREVER = 1e30  # s


@contextmanager
def writing_measurement_set(path: Path, array: WrittenArray) -> Iterator["MeasurementSetWriter"]:
    """The folder appears whole, or not at all."""
    casacore_tables()  # If it is missing, this says how to install it.
    shape = (array.windows[0].stop, len(array.products.names))
    with (
        atomic_folder(path) as scratch,
        plain_name(scratch.parent) as folder,
        _storage(folder / scratch.name, shape) as call,
    ):
        yield MeasurementSetWriter(call, array)


@contextmanager
def _storage(path: Path, shape: tuple[int, int]) -> Iterator[Callable[..., None]]:
    """A function that calls a method of `ms_storage.Storage` in its process. A failed write becomes an OSError."""
    # -P keeps that file's neighbours from hiding other modules.
    process: Any = subprocess.Popen(
        [sys.executable, "-P", ms_storage.__file__], stdin=subprocess.PIPE, stderr=subprocess.PIPE
    )
    try:
        # The pipe breaks if the process has failed, and its status then tells why.
        with suppress(BrokenPipeError):
            pickle.dump((str(path), shape), process.stdin)
            yield lambda method, *arguments: pickle.dump((method, arguments), process.stdin)
            pickle.dump(("close", ()), process.stdin)
    except BaseException:
        process.kill()
        raise
    finally:
        message = process.communicate()[1].decode(errors="replace")
    if process.returncode in (ms_storage.FAILED, -signal.SIGABRT, -signal.SIGXFSZ):
        raise _as_system_error(message)
    if process.returncode:
        raise RuntimeError(f"The process that stores the Measurement Set ended with {process.returncode}.\n{message}")


class MeasurementSetWriter:
    """Takes the visibilities as they come with `add`, and then all that describes them with `finish`."""

    def __init__(self, call: Callable[..., None], array: WrittenArray) -> None:
        self._call, self._array = call, array
        # The format has its products in the order of their numbers.
        self._order = np.argsort([_CODES[name] for name in array.products.names])
        self._samples: list[int] = []
        self._rows = 0

    def add(self, uvw: Floats, data: Complexes, weight: Floats) -> None:
        """More samples: uvw in metres, (samples, baselines, 3), and data with their 1/σ², (…, channels, products)."""
        samples, rows = len(uvw), len(uvw) * len(self._array.pairs)
        self._samples.append(samples)
        for window, channels in enumerate(self._array.windows):
            shape = (rows, -1, len(self._order))
            values = data[:, :, channels, self._order].reshape(shape)
            weights = weight[:, :, channels, self._order].reshape(shape)
            flags = weights == 0
            # WEIGHT is that of one channel, as in CASA.
            mean = weights.sum(axis=1) / np.maximum((~flags).sum(axis=1), 1)
            columns = {
                # CASA's baselines run from the second antenna to the first, which conjugates the data.
                "UVW": -uvw.reshape(rows, 3),
                "DATA": values.conj().astype(np.complex64),
                "FLAG": flags,
                "FLAG_ROW": flags.all(axis=(1, 2)),
                "WEIGHT_SPECTRUM": weights.astype(np.float32),
                "SIGMA_SPECTRUM": _sigma(weights),
                "WEIGHT": mean.astype(np.float32),
                "SIGMA": _sigma(mean),
                "ANTENNA1": np.tile(self._array.pairs[:, 0], samples).astype(np.int32),
                "ANTENNA2": np.tile(self._array.pairs[:, 1], samples).astype(np.int32),
                "DATA_DESC_ID": np.full(rows, window, np.int32),
            }
            self._call("put", self._rows, columns)
            self._rows += rows

    def finish(self, description: Description) -> None:
        seconds = (description.dates - MJD_ZERO) * DAY
        self._label_rows(seconds, description.durations, description.centre)
        span = np.array([(seconds - description.durations / 2).min(), (seconds + description.durations / 2).max()])
        self._write_antennas(float(span.mean()))
        self._write_setups()
        self._write_fields(description, float(span[0]))
        observation = {"TELESCOPE_NAME": self._array.name, "OBSERVER": APPLICATION, "TIME_RANGE": span}
        self._fill("OBSERVATION", [observation | {"TELESCOPE_LOCATION": self._array.site}])
        line = {"APPLICATION": APPLICATION, "ORIGIN": APPLICATION, "PRIORITY": "INFO", "TIME": span[0]}
        line |= {"APP_PARAMS": [""], "CLI_COMMAND": [""]}
        self._fill("HISTORY", [line | {"MESSAGE": message} for message in description.history.splitlines()])

    def _label_rows(self, seconds: Floats, durations: Floats, centre: Indices) -> None:
        """Times and fields are known only when all the samples are."""
        scan = np.cumsum(np.diff(centre, prepend=-1) != 0).astype(np.int32)
        unlisted = np.full(len(centre), -1, np.int32)
        columns: dict[str, Any] = {
            "TIME": seconds,
            "TIME_CENTROID": seconds,
            "INTERVAL": durations,
            "EXPOSURE": durations,
        }
        columns |= {"FIELD_ID": centre.astype(np.int32), "SCAN_NUMBER": scan}
        columns |= {"STATE_ID": unlisted, "PROCESSOR_ID": unlisted}
        sample = row = 0
        for count in self._samples:
            of_rows = np.tile(
                np.arange(sample, sample + count).repeat(len(self._array.pairs)), len(self._array.windows)
            )
            self._call("put", row, {name: values[of_rows] for name, values in columns.items()})
            sample += count
            row += len(of_rows)

    def _write_antennas(self, middle: float) -> None:
        array = self._array
        antenna = {"TYPE": "GROUND-BASED", "MOUNT": array.mount.upper(), "OFFSET": np.zeros(3)}
        self._fill(
            "ANTENNA",
            [
                antenna | {"NAME": name, "STATION": name, "POSITION": position, "DISH_DIAMETER": diameter}
                for name, position, diameter in zip(array.names, array.positions, array.diameters, strict=True)
            ],
        )
        feed: dict[str, Any] = {"SPECTRAL_WINDOW_ID": -1, "BEAM_ID": -1, "NUM_RECEPTORS": 2}
        feed |= {"TIME": middle, "INTERVAL": _FOREVER}
        feed |= {"BEAM_OFFSET": np.zeros((2, 2)), "POSITION": np.zeros(3), "POL_RESPONSE": np.eye(2, dtype=complex)}
        letters, angles = array.feeds
        feed |= {"POLARIZATION_TYPE": list(letters.upper())}
        self._fill("FEED", [feed | {"ANTENNA_ID": row, "RECEPTOR_ANGLE": own} for row, own in enumerate(angles)])

    def _write_setups(self) -> None:
        array, windows = self._array, []
        for number, channels in enumerate(array.windows):
            frequencies, widths = array.frequencies[channels], array.widths[channels]
            window = {"NAME": f"band{number}", "NUM_CHAN": len(frequencies), "NET_SIDEBAND": 1}
            window |= {"CHAN_FREQ": frequencies, "REF_FREQUENCY": frequencies[0], "MEAS_FREQ_REF": _TOPOCENTRIC}
            window |= dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), widths)
            windows.append(window | {"TOTAL_BANDWIDTH": widths.sum()})
        self._fill("SPECTRAL_WINDOW", windows)
        self._fill(
            "DATA_DESCRIPTION", [{"SPECTRAL_WINDOW_ID": row, "POLARIZATION_ID": 0} for row in range(len(windows))]
        )
        names = [array.products.names[column] for column in self._order]
        receptors = np.array([[array.feeds[0].index(letter) for letter in name] for name in names], np.int32)
        codes = np.array([_CODES[name] for name in names], np.int32)
        self._fill("POLARIZATION", [{"NUM_CORR": len(names), "CORR_TYPE": codes, "CORR_PRODUCT": receptors}])

    def _write_fields(self, description: Description, start: float) -> None:
        directions = ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR")
        named = list(enumerate(zip(description.names, description.places, strict=True)))
        fields = [
            {"NAME": name, "SOURCE_ID": row, "TIME": start} | dict.fromkeys(directions, place[None])
            for row, (name, place) in named
        ]
        self._fill("FIELD", fields)
        source = {"TIME": start, "INTERVAL": _FOREVER, "SPECTRAL_WINDOW_ID": -1, "PROPER_MOTION": np.zeros(2)}
        sources = [source | {"SOURCE_ID": row, "NAME": name, "DIRECTION": place} for row, (name, place) in named]
        self._fill("SOURCE", sources)

    def _fill(self, subtable: str, rows: list[dict[str, Any]]) -> None:
        self._call("fill", subtable, rows)


def _sigma(weight: Floats) -> Floats:
    """Where there is no weight CASA has −1."""
    return np.where(weight > 0, 1 / np.sqrt(np.where(weight > 0, weight, 1)), -1).astype(np.float32)


def _as_system_error(message: str) -> OSError:
    """casacore gives the system's reason only within its own text, if at all."""
    for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EIO):
        if os.strerror(code) in message:
            return OSError(code, os.strerror(code))
    return OSError(errno.EIO, "a write was cut short")
