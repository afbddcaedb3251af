"""Projecting out ground pickup."""

from collections.abc import Iterable

import numpy as np
from attrs import frozen

from instrusim.analysis.nuisance import Nuisance, Templates
from instrusim.base.errors import warn
from instrusim.declarations.keys import choice
from instrusim.numerics.grouping import label_close, label_points, label_rows
from instrusim.response.kernels import SAME_UV
from instrusim.response.visibilities import FieldGroup, Visibilities
from instrusim.running.memory import require_memory


@frozen(kw_only=True)
class GroundNuisance(Nuisance):
    """Project out a ground signal on each baseline, channel and Stokes product."""

    constant: str = choice(
        "auto",
        "within-field",
        "across-fields",
        default="auto",
        doc="Constant through each field, as in a drift scan; or free at each pointing but the same in all fields. "
        "auto picks the first for a scan, and otherwise the second.",
    )

    def _check(self, visibilities: Visibilities) -> None:
        if visibilities.provenance.get("shifting_weights"):
            warn(
                "Flags or weights change the mixture of antenna pairs from one time to the next. Each pair has its own "
                "ground signal, so some of the ground is left in and may bias the band powers. Flag a pair at all "
                "times or a time on all pairs, and keep the pairs' weights in proportion."
            )

    def templates(self, group: FieldGroup) -> Iterable[Templates]:
        kernels = group.response.kernels
        terms = kernels.terms
        if self.constant == "across-fields" or (self.constant == "auto" and not terms.sweep.any()):
            return [Templates(values=None, shared=True)]
        baseline = label_rows(label_points(terms.uv, SAME_UV), label_close(terms.frequency, 1.0))
        count, stokes = int(baseline.max()) + 1, len(group.stokes)
        require_memory(
            100.0 * count * stokes * group.weight.size,
            f"projecting the ground out of {count:,} baselines",
            "Use fewer angles.",
        )
        # What binning made of a constant: each term's weight, without the phase of its move on the sky.
        mixture = np.zeros((count, len(kernels)), complex)
        owner = np.repeat(np.arange(len(kernels)), np.diff(kernels.start))
        np.add.at(
            mixture, (baseline, owner), kernels.weight * np.exp(2j * np.pi * (terms.uv * terms.offset).sum(axis=1))
        )
        patterns = mixture[np.abs(mixture).max(axis=1) > 1e-9][:, group.response.kernel]
        values = np.concatenate([patterns, 1j * patterns])[:, None, :, None] * np.eye(stokes)[:, None, :]
        return [Templates(values=values.reshape(-1, *group.weight.shape))]
