"""Constraint matrices for sources at known places."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from attrs import evolve, frozen

from instrusim.analysis.nuisance import Nuisance, Templates
from instrusim.base.physics import STOKES
from instrusim.base.types import Floats
from instrusim.contaminants.catalogue import SourceList
from instrusim.declarations.keys import choices, number, one_of_group
from instrusim.response.real_space import stokes_patterns, within_beams
from instrusim.response.response import Response
from instrusim.response.visibilities import FieldGroup
from instrusim.running.memory import require_memory


@frozen(kw_only=True)
class KnownSources(SourceList, Nuisance):
    """Project out sources at known places. By default each has a free flux in every channel and Stokes parameter."""

    example = {"offsets": [["5 arcmin", "0 arcmin"]]}

    spectral_index: float | None = number(
        minimum=-10, maximum=10, default=None, doc="Take every flux to go as ν^this, which costs fewer modes."
    )
    stokes: tuple[str, ...] = choices(
        *STOKES, default=STOKES, doc="The Stokes parameters in which they may have a flux."
    )

    def __attrs_post_init__(self) -> None:
        one_of_group(self, "sources")
        self._columns  # noqa: B018 (a bad file is refused at once)

    def templates(self, group: FieldGroup) -> Iterable[Templates]:
        response, alike = group.response, dict[bytes, tuple[Floats, list[int]]]()
        for field, frame in zip(group.fields, group.frames, strict=True):
            offsets = self._in_field(field, frame.from_sky)[1]
            offsets = offsets[within_beams(response, offsets)]
            alike.setdefault(offsets.tobytes(), (offsets, []))[1].append(field)
        removed = [name for name in group.stokes_seen if name in self.stokes]
        for offsets, fields in alike.values():
            if len(offsets) and removed:
                spectra = self._spectra(response)
                require_memory(
                    50.0 * len(offsets) * len(self.stokes) * len(spectra) * group.weight.size,
                    f"projecting out {len(offsets):,} sources",
                    'Give spectral_index, or stokes = ["T"], or leave the faint ones to unresolved-sources.',
                )
                values = np.zeros((len(spectra) * len(offsets), len(removed), *group.weight.shape), complex)
                for through, columns in _views(group):
                    patterns = (stokes_patterns(through, offsets, spectrum, binned=True) for spectrum in spectra)
                    plain, kept, turned = (np.concatenate(each) for each in zip(*patterns, strict=True))
                    # What a source's T, Q or U adds to the T, Q or U about the pointing.
                    seen_as = {"TT": plain, "QQ": kept, "QU": -turned, "UQ": turned, "UU": kept}
                    for index, name in enumerate(removed):
                        for product, column in columns.items():
                            values[:, index, :, column] += seen_as.get(name + product, 0)
                yield Templates(values=values.reshape(-1, *group.weight.shape), fields=tuple(fields))

    def _spectra(self, response: Response) -> list[Callable[[float], Floats]]:
        """The spectra that a source may have any amount of: one power law, or a flat one across each channel."""
        terms, index = response.kernels.terms, self.spectral_index
        channels = np.unique(terms.channel)
        if index is not None:
            return [lambda hertz: np.array((hertz / channels[0]) ** index)]
        return [partial(_is_among, set(terms.frequency[terms.channel == each].tolist())) for each in channels]


def _is_among(frequencies: set[float], hertz: float) -> Floats:
    return np.array(float(hertz in frequencies))


def _views(group: FieldGroup) -> list[tuple[Response, dict[str, int]]]:
    """Each response through which the data see the sky, with the column that each Stokes parameter enters by it."""
    response, kernels = group.response, group.response.kernels
    if not kernels.is_mixed:
        return [(response, {name: column for column, name in enumerate(group.stokes)})]
    return [(evolve(response, kernels=kernels.of_stokes(STOKES.index(name))), {name: 0}) for name in group.stokes_seen]
