"""Projecting out ground pickup."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from instrusim.analysis.nuisance import Nuisance, Templates
from instrusim.base.errors import InputError, warn
from instrusim.base.types import Complexes
from instrusim.contaminants.nuisances.ground_levelling import levelled
from instrusim.contaminants.nuisances.ground_signals import constant_signals
from instrusim.declarations.keys import choice, key
from instrusim.declarations.units import shown
from instrusim.numerics.grouping import first_of_each, label_close, label_points, label_rows
from instrusim.numerics.sphere import Frame
from instrusim.response.kernels import SAME_UV
from instrusim.response.response import Response, label_equal_rows
from instrusim.response.samples import SAME_HOUR_ANGLE
from instrusim.response.visibilities import FieldGroup, Visibilities
from instrusim.running.memory import require_memory

# In radians. Fields on one track differ by up to this in ICRS declination, through precession.
_SAME_DECLINATION = np.radians(0.5)
# A share of a row that is below this is the rounding of a difference.
_CANCELLED = 1e-9


def _field_numbers(value: Any) -> tuple[tuple[int, ...], ...]:
    are_lists = isinstance(value, list | tuple) and all(isinstance(each, list | tuple) and each for each in value)
    numbers = [number for each in value for number in each] if are_lists else []
    if not numbers or not all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) >= 0 for n in numbers):
        raise InputError(f"is {shown(value)}. Write lists of fields, numbered from 0, such as [[0, 1], [2, 3]].")
    if len(set(numbers)) < len(numbers):
        raise InputError(f"is {shown(value)}, which names a field twice. Put each in one group.")
    return tuple(tuple(map(int, each)) for each in value)


@frozen(kw_only=True)
class GroundNuisance(Nuisance):
    """Project out a ground signal on each pair of antennas, channel and Stokes product."""

    needs_samples = True

    constant: str = choice(
        "auto",
        "within-field",
        "across-fields",
        default="auto",
        doc="Constant through each field, as in a drift scan; or free at each pointing but the same in all fields. "
        "auto picks the first for a scan that stands still over the ground, and otherwise the second.",
    )
    groups: tuple[tuple[int, ...], ...] | None = key(
        _field_numbers,
        "lists of field numbers",
        default=None,
        doc="The fields that see the same ground, such as [[0, 1], [2, 3]]. Those not named make one more group. "
        "Default: fields at one declination.",
    )

    def templates(self, group: FieldGroup) -> Iterable[Templates]:
        if not self._is_across_fields(group):
            if self.groups and self.constant == "within-field":
                raise InputError('are given, but constant is "within-field". Remove one of the two.', "groups")
            return [Templates(values=_constant_patterns(group))]
        sets = self._sharing_ground(group.fields, group.frames)
        if len(sets) == 1 and self.groups is None and len(set(_declinations(group.frames))) > 1:
            warn(
                "No two of these fields have one declination, so they do not pass over the same ground. The nuisance "
                "takes it to be the same in all. Move the fields, or say which share it with the key groups."
            )
        return [Templates(values=None, fields=tuple(group.fields[i] for i in each), shared=True) for each in sets]

    def _is_across_fields(self, group: FieldGroup) -> bool:
        return not _stands_still(group) if self.constant == "auto" else self.constant == "across-fields"

    def _sharing_ground(self, fields: Sequence[int], frames: Sequence[Frame]) -> list[list[int]]:
        """The places in `fields` of each set that sees the same ground."""
        if self.groups is not None:
            named = {field: index for index, each in enumerate(self.groups) for field in each}
            labels = [named.get(field, -1) for field in fields]
        else:
            labels = _declinations(frames)
            if len(set(labels)) == len(labels):
                return [list(range(len(fields)))]
        return [[place for place, label in enumerate(labels) if label == own] for own in dict.fromkeys(labels)]

    def __aligned_fields__(self, groups: list[FieldGroup], *, halves: bool = False) -> list[FieldGroup]:
        aligned, singles = [], []
        for group in groups:
            if self._is_across_fields(group):
                singles += group.each_field()
            else:
                aligned.append(group)
        if singles:
            fields, frames = [each.fields[0] for each in singles], [each.frames[0] for each in singles]
            for places in self._sharing_ground(fields, frames):
                aligned += levelled([singles[place] for place in places], halves=halves)
        return aligned

    def __check_design__(self, visibilities: Visibilities) -> None:
        present = {field for group in visibilities.groups for field in group.fields}
        if missing := {field for each in self.groups or () for field in each} - present:
            raise InputError(
                f"names field {min(missing)}, which is not among those with data, {min(present)} to {max(present)}. "
                "Take it out.",
                "nuisances.groups",
            )
        if visibilities.provenance.get("shifting_weights"):
            warn(
                "These visibilities were read with their antenna pairs merged, in a mixture that flags or weights "
                "change from one time to the next, so some of the ground is left in. Give the file itself to estimate."
            )


def _stands_still(group: FieldGroup) -> bool:
    """Whether the fields are scanned by dishes that stay at one hour angle."""
    is_scan = group.response.kernels.terms.sweep.any() or group.frames[0].drifts
    if not is_scan:
        return False
    # The samples of a scan that moves are always essential.
    samples = group.response.ground
    return samples is None or bool(np.ptp(samples.hour_angle) <= SAME_HOUR_ANGLE)


def _declinations(frames: Sequence[Frame]) -> list[int]:
    return label_close(np.array([frame.dec for frame in frames]), _SAME_DECLINATION).tolist()


def _constant_patterns(group: FieldGroup) -> Complexes:
    """A complex constant on each pair and channel, in each Stokes product: (templates, rows, stokes)."""
    response, stokes = group.response, len(group.stokes)
    patterns = None if response.ground is None else _distinct(constant_signals(response.ground))
    # Constants cancel between the halves of a null test. They are projected out even so, as the ground may drift.
    if patterns is None or not patterns.nnz:
        patterns = _distinct(_constants_of_baselines(response))
    require_memory(
        100.0 * patterns.shape[0] * stokes * group.weight.size,
        f"projecting the ground out of {patterns.shape[0]:,} baselines",
        "Use fewer angles.",
    )
    dense = patterns.toarray()
    values = np.concatenate([dense, 1j * dense])[:, None, :, None] * np.eye(stokes)[:, None, :]
    return values.reshape(-1, *group.weight.shape)


def _constants_of_baselines(response: Response) -> Any:
    """(constants, rows), where pairs that share a kernel keep their shares of the weight, and so act as one."""
    kernels, terms = response.kernels, response.kernels.terms
    others = np.column_stack([terms.dish, terms.angle, terms.w, terms.stokes.real, terms.stokes.imag])
    baseline = label_rows(label_points(np.hstack([terms.uv, others]), SAME_UV), label_close(terms.frequency, 1.0))
    # What binning made of a constant: each term's weight, without the phase of its move on the sky.
    share = kernels.weight * np.exp(2j * np.pi * (terms.uv * terms.offset).sum(axis=1))
    owner = np.repeat(np.arange(len(kernels)), np.diff(kernels.start))
    return sparse.csr_array((share, (baseline, owner)))[:, response.kernel]


def _distinct(patterns: Any) -> Any:
    """One of each set of sparse rows that differ by a factor alone, as those of unflagged redundant pairs do."""
    patterns = sparse.csr_array(patterns)
    patterns.data[np.abs(patterns.data) < _CANCELLED] = 0
    patterns.eliminate_zeros()
    patterns = patterns[np.flatnonzero(np.diff(patterns.indptr))]
    if not patterns.nnz:
        return patterns
    patterns.sort_indices()
    patterns.data /= np.repeat(patterns.data[patterns.indptr[:-1]], np.diff(patterns.indptr))
    return patterns[first_of_each(label_equal_rows(patterns))]
