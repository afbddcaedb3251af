"""What a file of visibilities holds: enough to describe it, and to say why it cannot give band powers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from attrs import field, frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices
from instrusim.io.hdf5_checksums import check_chunk_index
from instrusim.numerics.geometry import length

# AIPS numbers them from 1 up for the Stokes parameters, and from −1 down for products of feeds.
PRODUCTS = dict(enumerate(["yx", "xy", "yy", "xx", "lr", "rl", "ll", "rr", "", "pI", "pQ", "pU", "pV"], -8))
KELVIN_STERADIAN = "k str"
_UNUSED_IN_UVH5 = ("eq_coeffs",)


@frozen
class BaselineSummary:
    """How many `records` and `antennas` there are, the `longest` baseline in metres, and whether any is `crossed`."""

    records: int
    antennas: int
    longest: float
    crossed: bool

    @classmethod
    def of(cls, pairs: Indices, uvw: Floats) -> "BaselineSummary":
        """From each record's antennas, (records, 2), and its uvw in metres, (records, 3)."""
        if not len(pairs) or uvw.shape != (len(pairs), 3):
            raise ValueError("it has no records, or not one uvw for each")
        longest = float(length(np.nan_to_num(uvw[:, :2], posinf=0, neginf=0)).max())
        return cls(len(pairs), len(np.unique(pairs)), longest, bool((pairs[:, 0] != pairs[:, 1]).any()))


@frozen(kw_only=True, eq=False)
class Outline:
    """All that is known of a file without its visibilities.

    `frequencies` are in Hz. `stated` names those of feed_angle, x_orientation and mount_type that the file itself
    gives: pyuvdata fills in the others in silence. `unused` lists its parts of each kind that nothing reads, and
    `problem` is why it cannot be read any further. `conjugated` says that the reader conjugates what is stored,
    `divisible` that the visibilities can be read in pieces without pyuvdata, and `column` which of a Measurement
    Set's columns holds them. `saved_by` is "pyuvdata" or "casacore" if that library is known to have written it last.
    """

    form: str
    telescope: str
    baselines: BaselineSummary
    times: int
    centres: int
    frequencies: Floats
    products: list[str]
    unit: str
    history: str
    stated: frozenset[str]
    unused: Mapping[str, list[str]] = field(factory=dict)
    problem: str = ""
    conjugated: bool = False
    divisible: bool = False
    column: str = ""
    saved_by: str = ""

    def __attrs_post_init__(self) -> None:
        if not (len(self.frequencies) and np.all(np.isfinite(self.frequencies) & (self.frequencies > 0))):
            raise ValueError("its frequencies are not all positive")

    @property
    def size(self) -> int:
        """The number of visibilities."""
        return self.baselines.records * len(self.frequencies) * len(self.products)

    @property
    def resampled_in_time(self) -> bool:
        """Whether pyuvdata did that, as its words in the history show."""
        word = "".join(self.history.split())
        return "Downsampleddata" in word or "Upsampleddata" in word

    @property
    def reweighted(self) -> bool:
        """Whether CASA's statwt has set the weights, as the history shows."""
        return "taskname=statwt" in "".join(self.history.split())

    def __str__(self) -> str:
        gigahertz = self.frequencies / 1e9
        return (
            f"{self.telescope}, {self.baselines.antennas} antennas, baselines up to "
            f"{self.baselines.longest:.3g} m, {self.times:,} times, {self.centres:,} phase centres, "
            f"{len(gigahertz):,} channels at {gigahertz.min():.4g}–{gigahertz.max():.4g} GHz, "
            f"products {' '.join(self.products)}, unit {self.unit}"
        )

    def refuse_unusable(self, *, in_jansky: bool) -> None:
        reasons = []
        if not self.baselines.crossed:
            reasons.append("It has only autocorrelations.")
        if self.unit.lower() not in ("jy", KELVIN_STERADIAN) and not in_jansky:
            reasons.append(
                f'It is uncalibrated: its unit is "{self.unit}". If the data are in Jy, set data.in_jansky = true.'
            )
        if reasons:
            raise InputError(f"cannot be used for band powers. {' '.join(reasons)}")
        if self.problem:
            raise InputError(self.problem)


def outline_of_uvh5(path: Path) -> Outline:
    """Reads the group Header, and of the data only their shapes."""
    with h5py.File(path, "r") as file:
        check_chunk_index(file)
        header = file["Header"]
        frequencies = np.ravel(header["freq_array"][()])
        antennas = np.column_stack([header["ant_1_array"][()], header["ant_2_array"][()]])
        sizes = {file["Data"][name].size for name in ("visdata", "flags", "nsamples")}
        if sizes != {len(antennas) * len(frequencies) * header["polarization_array"].size}:
            raise ValueError("its data do not have the shape that its header gives")
        # Where each spectral window has its own product, the usual list holds only a placeholder.
        codes = header.get("flex_spw_polarization_array", header["polarization_array"])[()]
        return Outline(
            form="uvh5",
            saved_by="pyuvdata",
            telescope=_text(header["telescope_name"]),
            baselines=BaselineSummary.of(antennas, header["uvw_array"][()]),
            times=len(np.unique(header["time_array"][()])),
            centres=len(np.unique(header.get("phase_center_id_array", 0))),
            frequencies=frequencies,
            products=[PRODUCTS[code] for code in dict.fromkeys(codes.tolist())],
            unit=_text(header["vis_units"]) if "vis_units" in header else "uncalib",
            history=_text(header["history"]),
            stated=frozenset(name for name in ("feed_angle", "x_orientation", "mount_type") if name in header),
            # pyuvdata has to convert older layouts, older phasing, integers, and a product for each spectral window.
            divisible=file["Data/visdata"].ndim == 3
            and file["Data/visdata"].dtype.kind == "c"
            and "phase_center_app_ra" in header
            and "flex_spw_polarization_array" not in header,
            unused={
                "dataset": [name for name in _UNUSED_IN_UVH5 if name in header]
                + [name for name in file["Data"] if name not in ("visdata", "flags", "nsamples")],
                "group": [name for name in file if name not in ("Header", "Data")],
                "extra keyword": list(header.get("extra_keywords", ())),
            },
        )


def _text(dataset: Any) -> str:
    value = dataset[()]
    return value if isinstance(value, str) else bytes(value).decode("utf8", "replace")
