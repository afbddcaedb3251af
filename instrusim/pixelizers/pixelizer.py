"""The base class of pixelizers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from attrs import evolve

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.declarations.plugins import Plugin
from instrusim.response.mixture import Binning, Mixture
from instrusim.response.response import Response
from instrusim.response.visibilities import Chunk, FieldGroup, Visibilities, average_repeats


class Pixelizer(Plugin, ABC):
    """Chunks in, compressed visibilities out.

    A subclass defines `binning`. The base applies it to the data, the noise and the response alike.
    """

    __slots__ = ()
    entry_point_group = "instrusim.pixelizers"

    @abstractmethod
    def binning(self, response: Response, weight: Floats) -> Binning:
        """Which rows go into which cell, and with what coefficient.

        Parameters
        ----------
        response
            What each row of one field's data measures: its `uv`, `frequency` and `pointing`.
        weight
            1/σ² in Jy⁻², (rows, stokes). It is zero where a product is missing.

        Returns
        -------
        Binning
            The linear map from those rows to cells.
        """

    def resolved(self, response: Response) -> "Pixelizer":
        """This pixelizer with any choices that it leaves to the data filled in.

        Parameters
        ----------
        response
            That of one field's data, before binning.
        """
        return self

    def pixelize(self, chunks: Iterable[Chunk]) -> Visibilities:
        """Compress a stream. Only one field's distinct measurements are held at a time.

        Parameters
        ----------
        chunks
            Time-ordered data, as from `Campaign.chunks` or `read`. Each field's chunks must be consecutive.

        Returns
        -------
        Visibilities
            The binned data of all the fields, with their weights and their response.
        """
        return Compressor(self).compress(average_repeats(chunks))


class Compressor:
    """Applies a pixelizer to many fields, working out the binning again only when the response changes.

    With `join_tracks`, tracked fields that differ only in the ground that they pass over make one group.
    """

    def __init__(self, pixelizer: Pixelizer, *, join_tracks: bool = False) -> None:
        self._pixelizer = pixelizer
        self._join_tracks = join_tracks
        self._last: tuple[FieldGroup, Mixture, FieldGroup] | None = None

    def compress(self, groups: Iterable[FieldGroup]) -> Visibilities:
        return Visibilities.collect(self._each(groups))

    def _each(self, groups: Iterable[FieldGroup]) -> Iterator[FieldGroup]:
        for group in groups:
            if self._join_tracks and not group.response.kernels.terms.sweep.any():
                group = evolve(group, response=group.response.marked(essential=False))
            if self._last and self._last[0].is_like(group):
                yield group.binned(self._last[1], like=self._last[2])
            else:
                binning = self._pixelizer.binning(group.response, group.weight)
                if not (binning.cell >= 0).any():
                    raise InputError(
                        f"is a {type(self._pixelizer).__name__}, which drops all of a field's data.", "type"
                    )
                self._last = group, binning.mixture, group.binned(binning.mixture)
                yield self._last[2]
