"""Combinations of the data on the flat sky, and their response.

The combinations are Fourier modes of each product's dirty map, z = R_probesᵀ d, whose noise covariance is the Gram
matrix A of the probes. A pivoted Cholesky factorization, A = LLᵀ, keeps those that add something worth having, and y =
L⁻¹z has unit noise. Its response to the sky, L⁻¹A(probes, w), is evaluated at the nodes of the dense solver's
quadrature, whose rings follow the band edges. So no mode is shared between two bands, and the lattice of the probes
leaves no mark.

L is taken in order of rising |w|. It is triangular, so a ring has no response in the elements that come before the
first probe with which it shares a kernel.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np
from attrs import frozen
from scipy import linalg, sparse

from instrusim.base.physics import SPECTRA
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.parity import split
from instrusim.covariance.model import SED, IndependentPart, PowerModel
from instrusim.covariance.modes.block import ModeBlock
from instrusim.covariance.modes.gram import PointingGroup, SampledKernels, gram, pointing_groups
from instrusim.covariance.modes.probes import Worth, rough_noise_trace
from instrusim.covariance.modes.rings import Annulus, Component, RingResponse, fewest_modes
from instrusim.covariance.polar import PolarGrid, Tile
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import batches
from instrusim.response.kernels import Kernels
from instrusim.running.memory import keep_freed_memory
from instrusim.running.progress import track
from instrusim.running.threads import in_threads

# A probe is dropped when what it adds to the others is worth less than this (see probes.py), which raises the errors
# by up to 2%. Few probes can afford a tenth of that loss.
_LEAST_ADDED, _LEAST_ADDED_OF_FEW, _FEW_PROBES = 3e-3, 1e-4, 2000
# Pivots this far below the first would amplify the rounding of A to a thousandth of the noise.
_SMALLEST_PIVOT = 1e-11
# Up to this signal-to-noise variance of a mode, single precision moves C by under a hundredth of the noise.
_SINGLE_PRECISION_LIMIT = 2e4
# The response is whitened in single precision if that adds less than this share of the noise to any element.
_MOST_ROUNDING = 1e-5
_PROBES_AT_ONCE = 400
MODES_SEEN = {"T": "T", "Q": "EB", "U": "EB", "mixed": "TEB"}


def worth_by_column(part: IndependentPart, model: PowerModel) -> list[Worth]:
    """The worth of the modes of each column of the data."""
    trace = rough_noise_trace(part, model)
    spectra = ([SPECTRA.index(2 * mode) for mode in MODES_SEEN[name]] for name in part.stokes)
    return [Worth(part, model, each, trace) for each in spectra]


def precision_for(worths: Sequence[Worth]) -> type:
    """That in which the response and the band covariances are kept."""
    return np.float32 if max(each.signal_to_noise.max() for each in worths) < _SINGLE_PRECISION_LIMIT else np.float64


def flat_mode_blocks(part: IndependentPart, model: PowerModel, worths: Sequence[Worth]) -> list[ModeBlock]:
    """The covariance of a flat part, in the modes that it sees. `worths` are those of `worth_by_column`."""
    keep_freed_memory()
    parities = split(part)
    symmetric, centre = len(parities) == 2, parities[0].centre
    compressions: list[_Compression] = []
    for column, (name, worth) in enumerate(zip(part.stokes, worths, strict=True)):
        # Q and U usually have the same weights, and then share all this work.
        like_last = column and MODES_SEEN[name] == MODES_SEEN[part.stokes[column - 1]]
        if like_last and np.array_equal(part.weight[:, column], part.weight[:, column - 1]):
            compressions.append(compressions[-1])
        else:
            compressions.append(_Compression(part, model, column, worth, centre, symmetric))
    signal_to_noise = np.max([worth.signal_to_noise for worth in worths], axis=0)
    precision = precision_for(worths)

    grid = PolarGrid(part.response.kernels, part.response.extent, model.edges, model.breaks)
    on_rings = np.interp(grid.radii, model.edges[1:], signal_to_noise)
    # The outer panels take longest, so they come first, and the threads end together.
    panels = [list(tiles) for _, tiles in groupby(grid.tiles(), key=lambda tile: tile.rings.start)][::-1]
    annuli = []
    for sed in model.seds:
        on_panel = partial(_annuli, part.stokes, _views(part, sed), compressions, on_rings, precision)
        annuli.append(list(track(in_threads(on_panel, panels), "Integrating the response", len(panels))))
    blocks = []
    for parity in range(len(parities)):
        combinations = _DirtyModes(part, compressions, parity)
        responses = [
            RingResponse([each[parity] for each in of_sed], grid.to_rings, len(combinations), precision, model.spectra)
            for of_sed in annuli
        ]
        if len(combinations):
            blocks.append(ModeBlock(part, model, combinations, responses))
    return blocks


def _views(part: IndependentPart, sed: SED) -> list[Kernels]:
    kernels = part.kernels_for(sed)
    return [kernels.of_stokes(stokes) for stokes in range(3)] if kernels.is_mixed else [kernels]


@frozen(eq=False)
class _Whitening:
    """y = matrixᵀ z[kept], for the real probes z of one parity. The matrix is upper triangular.

    `working` is the same, in the least precision that the response needs.
    """

    matrix: Floats
    kept: Indices
    working: Floats

    def of(self, probes: Indices, values: Floats) -> Floats:
        """y, (columns, elements), where z is `values`, (probes, columns), on the rising `probes` and else zero."""
        rows = np.flatnonzero(np.isin(self.kept, probes))
        values = values[np.searchsorted(probes, self.kept[rows])].astype(self.working.dtype, copy=False)
        whitened = np.zeros((values.shape[1], len(self.kept)), self.working.dtype)
        for batch in batches(len(rows), _PROBES_AT_ONCE):
            first = rows[batch.start]
            whitened[:, first:] += values[batch].T @ self.working[rows[batch], first:]
        return whitened


class _Compression:
    """The probes of one column of the data, and for each parity the whitening of those that are kept."""

    def __init__(
        self, part: IndependentPart, model: PowerModel, column: int, worth: Worth, centre: Floats, symmetric: bool
    ) -> None:
        self.symmetric, self.centre = symmetric, centre
        self.groups: list[PointingGroup] = pointing_groups(part.response, part.weight[:, column], centre)
        w, variance = worth.probes()
        # Neighbours in the uv-plane are seen by the same kernels, so they are worked on together.
        cell = np.floor(w / (2 * np.median(part.response.kernels.radius)))
        order = np.lexsort((w[:, 1], cell[:, 0]))
        views = [view for sed in model.seds for view in _views(part, sed)]
        self.samples = SampledKernels.of(views, w[order])
        root, radius = (
            np.repeat(np.tile(each[order], len(views)), 1 if symmetric else 2)
            for each in (np.sqrt(variance), length(w))
        )
        self.whitenings = [_whitening(matrix, root, radius) for matrix in self._grams()]

    def _grams(self) -> list[Floats]:
        count, reals = len(self.samples.w), 1 if self.symmetric else 2
        matrices: list[Floats] = [np.zeros((reals * count, reals * count)) for _ in range(3 - reals)]
        by_column = SampledKernels(self.samples.w, self.samples.at_w.tocsc(), self.samples.at_minus_w.tocsc())

        def fill(batch: slice) -> None:
            own = by_column[np.arange(batch.start, batch.stop)]
            kernels = np.union1d(own.at_w.indices, own.at_minus_w.indices)
            values = (own.w, own.at_w[kernels].toarray(), own.at_minus_w[kernels].toarray())
            rows, found = self._against(kernels, values)
            for matrix, block in zip(matrices, found, strict=True):
                matrix[reals * batch.start : reals * batch.stop, rows] = block.T

        list(track(in_threads(fill, batches(count, _PROBES_AT_ONCE)), "Gram matrix", -(-count // _PROBES_AT_ONCE)))
        return matrices

    def _against(self, kernels: Indices, modes: tuple[Floats, Complexes, Complexes]) -> tuple[Indices, list[Floats]]:
        """The real probes that share a kernel with some modes, and their A with those modes for each parity."""
        near, at_w, at_minus_w = self.samples.dense(kernels)
        found = gram(self.groups, kernels, (self.samples.w[near], at_w, at_minus_w), modes, symmetric=self.symmetric)
        return (near if self.symmetric else np.column_stack([2 * near, 2 * near + 1]).ravel()), found

    def response(self, tile: Tile, kernels: Kernels) -> list[Floats]:
        """For each parity, the response of y to a tile's modes: (rings, angles, 1 or 2 quadratures, elements)."""
        east, north = tile.nodes
        at_w, at_minus_w = (each.reshape(len(each), -1) for each in tile.values(kernels))
        if self.symmetric:
            at_w, at_minus_w = np.array([at_w, at_minus_w]).real
        rows, found = self._against(tile.touching, (np.column_stack([east.ravel(), north.ravel()]), at_w, at_minus_w))
        # Each of a mode's two quadratures has half its variance.
        shape, rms = (*east.shape, 1 if self.symmetric else 2), np.sqrt(tile.share / 2)
        return [
            whitening.of(rows, block * rms).reshape(*shape, len(whitening.kept))
            for whitening, block in zip(self.whitenings, found, strict=True)
        ]


def _whitening(matrix: Floats, root: Floats, radius: Floats) -> _Whitening:
    """From the probes' Gram matrix, which is overwritten, the rms of their modes, and their |w|."""
    if not matrix.any():
        return _Whitening(np.zeros((0, 0)), np.zeros(0, np.intp), np.zeros((0, 0)))
    matrix *= root
    matrix *= root[:, None]
    best = matrix.diagonal().max()
    least = min(_LEAST_ADDED_OF_FEW if len(root) <= _FEW_PROBES else _LEAST_ADDED, best / 100)
    factor, order, rank, _ = linalg.lapack.dpstrf(matrix.T, tol=max(least, _SMALLEST_PIVOT * best), lower=True)
    kept = order[:rank] - 1
    rising = kept[np.argsort(radius[kept], kind="stable")]
    in_order, failed = linalg.lapack.dpotrf(matrix[np.ix_(rising, rising)].T, lower=True, overwrite_a=True)
    # Without pivoting, rounding can make it fail. Any order is right, and only the zeros are lost.
    factor, kept = (np.tril(factor[:rank, :rank]), kept) if failed else (in_order, rising)
    whitening = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0].T
    # The variance that rounding the terms of an element's response would add to it, in units of its noise.
    rounding = (np.finfo(np.float32).eps * best) ** 2 * np.einsum("ij,ij->j", whitening, whitening).max()
    whitening *= root[kept, None]
    return _Whitening(whitening, kept, whitening.astype(np.float32) if rounding < _MOST_ROUNDING else whitening)


def _annuli(
    columns: tuple[str, ...],
    views: Sequence[Kernels],
    compressions: Sequence[_Compression],
    signal_to_noise: Floats,
    precision: type,
    tiles: Sequence[Tile],
) -> list[Annulus]:
    """For each parity, the annulus that the tiles of one panel make. `signal_to_noise` is that of each ring."""
    rings, ends = tiles[0].rings, np.cumsum([len(tile.angles) for tile in tiles])
    sizes = [[len(whitening.kept) for whitening in each.whitenings] for each in compressions]
    starts = np.cumsum([[0] * len(sizes[0]), *sizes], axis=0).T.tolist()  # (parities, columns + 1)
    shape = (len(tiles[0].radii), ends[-1], 1 if compressions[0].symmetric else 2)
    modes = [mode for mode in "TEB" if any(mode in MODES_SEEN[name] for name in columns)]
    responses = [{mode: np.zeros((*shape, start[-1]), precision) for mode in modes} for start in starts]
    for tile, end in zip(tiles, ends, strict=True):
        cos, sin = (each(2 * tile.angles)[:, None, None] for each in (np.cos, np.sin))
        factors: dict[str, dict[str, Floats | float]] = {
            "T": {"T": 1.0},
            "Q": {"E": cos, "B": sin},
            "U": {"E": sin, "B": -cos},
        }
        found = {each: [each.response(tile, view) for view in views] for each in dict.fromkeys(compressions)}
        for column, (name, compression) in enumerate(zip(columns, compressions, strict=True)):
            for stokes, of_parities in zip("TQU" if len(views) > 1 else name, found[compression], strict=True):
                for response, start, seen in zip(responses, starts, of_parities, strict=True):
                    for mode, factor in factors[stokes].items():
                        target = response[mode][:, end - len(tile.angles) : end]
                        target[..., start[column] : start[column + 1]] += seen * factor
    return [_thinned(rings, each, signal_to_noise[rings].max()) for each in responses]


def _thinned(rings: slice, responses: dict[str, Floats], signal_to_noise: float) -> Annulus:
    """The annulus with these responses to T, E and B, (rings, ..., elements), in the fewest modes and elements."""
    spans = {}
    for mode, response in responses.items():
        if len(seeing := np.flatnonzero(response.any(axis=(0, 1, 2)))):
            spans[mode] = slice(int(seeing[0]), int(seeing[-1]) + 1)
    if not spans:
        return Annulus(rings, {})
    # T, E and B keep the same combinations, so that cross-spectra stay as they are.
    joined = np.concatenate([responses[mode][..., span] for mode, span in spans.items()], axis=-1)
    thinned = fewest_modes(joined.reshape(len(joined), -1, joined.shape[-1]), signal_to_noise)
    pieces = np.split(thinned, np.cumsum([span.stop - span.start for span in spans.values()])[:-1], axis=-1)
    return Annulus(rings, {mode: Component(spans[mode], each) for mode, each in zip(spans, pieces, strict=True)})


class _DirtyModes:
    """The whitened probes of one parity, column after column."""

    def __init__(self, part: IndependentPart, compressions: Sequence[_Compression], parity: int) -> None:
        self._response, self._root_weight = part.response, np.sqrt(part.weight)
        self._compressions, self._parity = compressions, parity
        self._whitenings = [each.whitenings[parity] for each in compressions]

    def __len__(self) -> int:
        return sum(len(each.kept) for each in self._whitenings)

    def take(self, white: Complexes) -> Floats:
        found = []
        for column, (compression, whitening) in enumerate(zip(self._compressions, self._whitenings, strict=True)):
            weighted, samples = white[..., column] * self._root_weight[:, column], compression.samples
            ahead, behind = np.zeros((2, len(samples.w), len(white)), complex)
            for rows, kernels, phase in self._pointings(compression):
                ahead += phase.conj() * (samples.at_w[kernels].conj().T @ weighted[:, rows].T)
                behind += phase * (samples.at_minus_w[kernels].conj().T @ weighted[:, rows].T)
            quadratures = np.stack([(ahead + behind).real, (ahead - behind).imag], axis=1)
            real = quadratures[:, self._parity] if compression.symmetric else quadratures.reshape(-1, len(white))
            found.append(whitening.matrix.T @ real[whitening.kept])
        return np.vstack(found)

    def add_to(self, white: Complexes, values: Floats) -> None:
        pieces = np.split(values, np.cumsum([len(each.kept) for each in self._whitenings])[:-1])
        for column, (compression, whitening) in enumerate(zip(self._compressions, self._whitenings, strict=True)):
            samples = compression.samples
            real = np.zeros((len(samples.w) * (1 if compression.symmetric else 2), values.shape[1]))
            real[whitening.kept] = whitening.matrix @ pieces[column]
            modes = real * 1j**self._parity if compression.symmetric else real[::2] + 1j * real[1::2]
            for rows, kernels, phase in self._pointings(compression):
                at_pointing = modes * phase
                seen = samples.at_w[kernels] @ at_pointing + samples.at_minus_w[kernels] @ at_pointing.conj()
                white[:, rows, column] += seen.T * self._root_weight[rows, column]

    def _pointings(self, compression: _Compression) -> Iterator[tuple[Indices, Indices, Complexes]]:
        """Each pointing's rows and their kernels, and exp(−2πi w·y) at the probes, (probes, 1)."""
        response = self._response
        by_pointing = sparse.csr_array((np.ones(len(response)), (response.pointing, np.arange(len(response)))))
        for pointing, offset in enumerate(response.pointings - compression.centre):
            rows = by_pointing.indices[by_pointing.indptr[pointing] : by_pointing.indptr[pointing + 1]]
            yield rows, response.kernel[rows], np.exp(-2j * np.pi * compression.samples.w @ offset)[:, None]
