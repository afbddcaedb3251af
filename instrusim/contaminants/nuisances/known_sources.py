"""Constraint matrices for sources at known places."""

from collections.abc import Iterable, Iterator

import numpy as np
from attrs import frozen

from instrusim.analysis.nuisance import Nuisance, Templates
from instrusim.base.physics import STOKES
from instrusim.base.types import Complexes, Floats
from instrusim.contaminants.catalogue import SourceList
from instrusim.declarations.keys import choices, number, one_of_group
from instrusim.response.real_space import stokes_patterns, within_beams
from instrusim.response.visibilities import FieldGroup
from instrusim.running.memory import require_memory


@frozen(kw_only=True)
class KnownSources(SourceList, Nuisance):
    """Project out sources at known places. By default each has a free flux in every channel and Stokes product."""

    example = {"offsets": [["5 arcmin", "0 arcmin"]]}

    spectral_index: float | None = number(
        minimum=-10, maximum=10, default=None, doc="Take every flux to go as ν^this, which costs fewer modes."
    )
    stokes: tuple[str, ...] = choices(*STOKES, default=STOKES, doc="The products that they are taken out of.")

    def __attrs_post_init__(self) -> None:
        one_of_group(self, "sources")
        self._columns  # noqa: B018 (a bad file is refused at once)

    def templates(self, group: FieldGroup) -> Iterable[Templates]:
        response, alike = group.response, dict[bytes, tuple[Floats, list[int]]]()
        for field, frame in zip(group.fields, group.frames, strict=True):
            offsets = self._in_field(field, frame.from_sky)[1]
            offsets = offsets[within_beams(response, offsets)]
            alike.setdefault(offsets.tobytes(), (offsets, []))[1].append(field)
        recorded = [STOKES.index(name) for name in group.stokes]
        removed = [name for name in group.stokes if name in self.stokes]
        for offsets, fields in alike.values():
            if len(offsets) and removed:
                plain, kept, turned = (
                    np.concatenate(each) for each in zip(*self._patterns(group, offsets), strict=True)
                )
                none = np.broadcast_to(0j, plain.shape)
                seen_as = {"T": (plain, none, none), "Q": (none, kept, -turned), "U": (none, turned, kept)}
                values = np.empty((len(plain), len(removed), *group.weight.shape), complex)
                for index, name in enumerate(removed):
                    values[:, index] = np.stack([seen_as[name][product] for product in recorded], axis=-1)
                yield Templates(values=values.reshape(-1, *group.weight.shape), fields=tuple(fields))

    def _patterns(self, group: FieldGroup, offsets: Floats) -> Iterator[tuple[Complexes, Complexes, Complexes]]:
        channels, index = np.unique(group.response.kernels.terms.frequency), self.spectral_index
        count = len(offsets) * len(self.stokes) * (len(channels) if index is None else 1)
        require_memory(
            50.0 * count * group.weight.size,
            f"projecting out {len(offsets):,} sources",
            'Give spectral_index, or stokes = ["T"], or leave the faint ones to unresolved-sources.',
        )
        if index is not None:
            yield stokes_patterns(
                group.response, offsets, lambda hertz: np.array((hertz / channels[0]) ** index), binned=True
            )
        else:
            for channel in channels:
                yield stokes_patterns(group.response, offsets, channel.__eq__, binned=True)
