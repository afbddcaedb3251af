"""Which antennas took each sample, when and in which channel; and how the samples are binned into rows.

Redundant pairs of antennas see the same sky, and so share a kernel. But each pair has its own gains, flags and ground
pickup, so this record is kept beside the kernels. It is as long as the unbinned data, and most jobs never read it.
A response therefore holds only the recipe, `LazySamples`.
"""

from collections.abc import Callable
from enum import Flag, auto
from functools import cached_property, partial
from typing import Any

import numpy as np
from attrs import Factory, evolve, fields, frozen
from scipy import sparse

from instrusim.base.types import Floats, Indices, Mask
from instrusim.numerics.grouping import label_rows
from instrusim.response.mixture import Mixture

# In radians, which is a quarter of a second of time.
SAME_HOUR_ANGLE = 2e-5


@frozen(kw_only=True, eq=False)
class Samples:
    """What is known of each sample apart from its value. `len(samples)` is their number.

    A sample is what one pair of antennas measured in one channel, at one time or as the mean of its repeats. Row r of
    the data is Σ_s matrix[r, s] v_s, where v_s is the value of sample s, or its complex conjugate where `conjugate`.

    Attributes
    ----------
    antennas
        The two antennas, numbered from 0, (samples, 2). A file's antennas are in the order of their own numbers.
    product
        Numbers the products of one pair that have rows of their own, such as xx and yy, (samples,).
    channel
        The centre of the channel in Hz, (samples,).
    time
        The mean time in seconds since the field was begun, (samples,). For simulated data it counts only time on the
        sky. Fields that share a response have the times of the first. It is NaN for the rows of an HDF5 file.
    hour_angle
        Where the dishes pointed over the ground, in radians, (samples,). It is NaN if a file does not say. instrusim's
        own UVH5, UVFITS and Measurement Sets of a platform give a stand-in, which is the same for the same ground.
    uv
        The baseline, east and north in wavelengths, (samples, 2).
    conjugate
        Whether the entry stands for the complex conjugate of the sample, (samples,).
    """

    antennas: Indices
    product: Indices
    channel: Floats
    time: Floats
    hour_angle: Floats
    uv: Floats
    conjugate: Mask = Factory(lambda self: np.zeros(len(self.time), bool), takes_self=True)
    _matrix: Any = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def is_binned(self) -> bool:
        """False while row r is sample r alone."""
        return self._matrix is not None

    @property
    def matrix(self) -> Any:
        """The factor of each sample in each row: a complex SciPy sparse array, (rows, samples)."""
        return self._matrix if self.is_binned else sparse.eye_array(len(self), dtype=complex, format="csr")

    @property
    def pair(self) -> Indices:
        """Numbers the pairs of antennas that occur, in either order, from 0 without gaps, (samples,)."""
        return label_rows(self.antennas.min(axis=1), self.antennas.max(axis=1))

    def of_rows(self, rows: Indices | Mask) -> "Samples":
        """The samples that enter these rows."""
        return self._entering(self._matrix[rows]) if self.is_binned else self._taken(rows)

    def mixed(self, mixture: Mixture) -> "Samples":
        """The samples in the cells of a mixture of the rows."""
        matrix = self.matrix
        # The conjugates of the samples get columns of their own, after those of the samples.
        return self._entering(sparse.hstack([mixture.direct @ matrix, mixture.conjugated @ matrix.conj()], "csr"))

    def is_like(self, other: "Samples") -> bool:
        """Whether the rows hold the same pairs and channels at the same hour angles, whatever the time."""
        return (
            np.array_equal(self.antennas, other.antennas)
            and np.array_equal(self.product, other.product)
            and np.array_equal(self.conjugate, other.conjugate)
            and np.allclose(self.channel, other.channel, rtol=1e-9, atol=0)
            and np.allclose(self.hour_angle, other.hour_angle, rtol=0, atol=SAME_HOUR_ANGLE, equal_nan=True)
            and self.is_binned == other.is_binned
            and (not self.is_binned or _are_close(self.matrix, other.matrix))
        )

    def _taken(self, index: Indices | Mask) -> "Samples":
        columns = (each.name for each in fields(Samples) if each.name != "_matrix")
        return Samples(**{name: getattr(self, name)[index] for name in columns})

    def _entering(self, matrix: Any) -> "Samples":
        """Only the samples that a CSR matrix uses. Its column len(self) + s is the conjugate of column s."""
        used = np.flatnonzero(np.bincount(matrix.indices))
        is_flipped, sample = np.divmod(used, len(self))
        taken = self._taken(sample)
        return evolve(taken, conjugate=taken.conjugate ^ is_flipped.astype(bool), matrix=matrix[:, used])


def _are_close(first: Any, second: Any) -> bool:
    return bool(first.shape == second.shape and abs(first - second).max() <= 1e-9 * abs(first).max())


@frozen(eq=False)
class LazySamples:
    """Samples that are worked out when they are first read. `make` must be picklable, as a response is.

    They are `essential` if the kernels alone do not tell what a row holds of signals that are fixed to the ground: when
    flags or shadows change the mixture of pairs, fields follow different tracks, or a scan moves over the ground. Only
    essential samples tell two responses apart, and are stored with pixelized data.
    """

    make: Callable[[], Samples]
    essential: bool = False

    @classmethod
    def of(cls, samples: Samples, *, essential: bool) -> "LazySamples":
        """For samples that are already at hand."""
        return cls(partial(evolve, samples), essential)

    @cached_property
    def value(self) -> Samples:
        return self.make()

    def then(self, step: Callable[..., Samples], *arguments: Any) -> "LazySamples":
        """The recipe of step(samples, *arguments)."""
        return LazySamples(partial(_after, self, step, arguments), self.essential)


def _after(lazy: LazySamples, step: Callable[..., Samples], arguments: tuple[Any, ...]) -> Samples:
    return step(lazy.value, *arguments)


class Apart(Flag):
    """What stays apart as a file is read. Each choice keeps the pairs of antennas apart, and gives rows their samples.

    Records that measure the same sky are otherwise averaged, so that the memory does not grow with the file.
    """

    NOTHING = 0
    # Each hour angle and channel.
    HOUR_ANGLES = auto()
    # The earlier and the later records of each measurement.
    HALVES = auto()
