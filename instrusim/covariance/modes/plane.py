"""Combinations of the data on the flat sky, and their response.

The combinations are Fourier modes of each product's dirty map, z = R_probesᵀ d, whose noise covariance is the Gram
matrix A of the probes. A pivoted Cholesky factorization, A = LLᵀ, keeps those that add something worth having, and y =
L⁻¹z has unit noise. Its response to the sky, L⁻¹A(probes, w), is evaluated at the nodes of the dense solver's
quadrature, whose rings follow the band edges. So no mode is shared between two bands, and the lattice of the probes
leaves no mark.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
from attrs import frozen
from scipy import linalg, sparse

from instrusim.base.physics import SPECTRA
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.parity import split
from instrusim.covariance.model import SED, IndependentPart, PowerModel
from instrusim.covariance.modes.gram import PointingGroup, Samples, gram, pointing_groups
from instrusim.covariance.modes.probes import Worth, rough_noise_trace
from instrusim.covariance.modes.rings import Annulus, Component, RingResponse, fewest_modes
from instrusim.covariance.modes.solver import ModeBlock, ModeCovariance
from instrusim.covariance.polar import PolarGrid, Tile
from instrusim.numerics.grouping import batches
from instrusim.response.kernels import Kernels
from instrusim.running.progress import track
from instrusim.running.threads import in_threads

# A probe is dropped when what it adds to the others is worth less than this (see probes.py), which raises the errors
# by up to 2%. Few probes can afford a tenth of that loss.
_LEAST_ADDED, _LEAST_ADDED_OF_FEW, _FEW_PROBES = 3e-3, 1e-4, 2000
# Pivots this far below the first would amplify the rounding of A to a thousandth of the noise.
_SMALLEST_PIVOT = 1e-11
# Up to this signal-to-noise variance of a mode, single precision moves C by under a hundredth of the noise.
_SINGLE_PRECISION_LIMIT = 2e4
_PROBES_AT_ONCE = 400
_MODES_SEEN = {"T": "T", "Q": "EB", "U": "EB", "mixed": "TEB"}


def worth_by_column(part: IndependentPart, model: PowerModel) -> list[Worth]:
    """The worth of the modes of each column of the data."""
    trace = rough_noise_trace(part, model)
    spectra = ([SPECTRA.index(2 * mode) for mode in _MODES_SEEN[name]] for name in part.stokes)
    return [Worth(part, model, each, trace) for each in spectra]


def flat_mode_covariance(part: IndependentPart, model: PowerModel, worths: Sequence[Worth]) -> ModeCovariance:
    """The covariance of a flat part, in the modes that it sees. `worths` are those of `worth_by_column`."""
    parities = split(part)
    symmetric, centre = len(parities) == 2, parities[0].centre
    compressions: list[_Compression] = []
    for column, (name, worth) in enumerate(zip(part.stokes, worths, strict=True)):
        # Q and U usually have the same weights, and then share all this work.
        like_last = column and _MODES_SEEN[name] == _MODES_SEEN[part.stokes[column - 1]]
        if like_last and np.array_equal(part.weight[:, column], part.weight[:, column - 1]):
            compressions.append(compressions[-1])
        else:
            compressions.append(_Compression(part, model, column, worth, centre, symmetric))
    signal_to_noise = np.max([worth.signal_to_noise for worth in worths], axis=0)
    precision = np.float32 if signal_to_noise.max() < _SINGLE_PRECISION_LIMIT else np.float64

    grid = PolarGrid(part.response.kernels, part.response.extent, model.edges, model.breaks)
    on_rings = np.interp(grid.radii, model.edges[1:], signal_to_noise)
    annuli = [
        [[_thinned(each, on_rings) for each in panel] for panel in _annuli(part, sed, compressions, grid, precision)]
        for sed in model.seds
    ]
    blocks = []
    for parity in range(len(parities)):
        combinations = _DirtyModes(part, compressions, parity)
        responses = [
            RingResponse([each[parity] for each in of_sed], grid.to_rings, len(combinations), precision, model.spectra)
            for of_sed in annuli
        ]
        if len(combinations):
            blocks.append(ModeBlock(part, model, combinations, responses))
    return ModeCovariance(part, model, blocks)


def _thinned(annulus: Annulus, signal_to_noise: Floats) -> Annulus:
    """The same with fewer modes. T, E and B keep the same combinations, so that cross-spectra stay as they are."""
    responses = [each.response for each in annulus.components.values()]
    if not responses:
        return annulus
    thinned = fewest_modes(np.concatenate(responses, axis=-1), signal_to_noise[annulus.rings].max())
    pieces = np.split(thinned, np.cumsum([each.shape[-1] for each in responses])[:-1], axis=-1)
    spans = {mode: each.span for mode, each in annulus.components.items()}
    return Annulus(
        annulus.rings, {mode: Component(spans[mode], each) for mode, each in zip(spans, pieces, strict=True)}
    )


def _views(part: IndependentPart, sed: SED) -> list[Kernels]:
    kernels = part.kernels_for(sed)
    return [kernels.of_stokes(stokes) for stokes in range(3)] if kernels.is_mixed else [kernels]


@frozen(eq=False)
class _Whitening:
    """y = matrixᵀ z. It has a row for every real probe of one parity, which is zero unless the probe was kept."""

    matrix: Floats
    kept: Indices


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
        self.samples = Samples.of(views, w[order])
        root = np.repeat(np.tile(np.sqrt(variance[order]), len(views)), 1 if symmetric else 2)
        self.whitenings = [_whitening(matrix, root) for matrix in self._grams()]

    def _grams(self) -> list[Floats]:
        count, reals = len(self.samples.w), 1 if self.symmetric else 2
        matrices: list[Floats] = [np.zeros((reals * count, reals * count)) for _ in range(3 - reals)]
        by_column = Samples(self.samples.w, self.samples.at_w.tocsc(), self.samples.at_minus_w.tocsc())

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
        responses = []
        for whitening, block in zip(self.whitenings, found, strict=True):
            kept = np.isin(rows, whitening.kept)
            # Each of a mode's two quadratures has half its variance.
            whitened = (block[kept].T * np.sqrt(tile.share / 2)) @ whitening.matrix[rows[kept]]
            responses.append(whitened.reshape(*east.shape, 1 if self.symmetric else 2, len(whitening.kept)))
        return responses


def _whitening(matrix: Floats, root: Floats) -> _Whitening:
    """From the probes' Gram matrix, which is overwritten, and the rms of their modes."""
    if not matrix.any():
        return _Whitening(np.zeros((len(root), 0)), np.zeros(0, np.intp))
    matrix *= root
    matrix *= root[:, None]
    least = min(_LEAST_ADDED_OF_FEW if len(root) <= _FEW_PROBES else _LEAST_ADDED, matrix.diagonal().max() / 100)
    tolerance = max(least, _SMALLEST_PIVOT * matrix.diagonal().max())
    factor, order, rank, _ = linalg.lapack.dpstrf(matrix.T, tol=tolerance, lower=True, overwrite_a=True)
    kept = order[:rank] - 1
    whitening = np.zeros((len(root), rank))
    whitening[kept] = linalg.lapack.dtrtri(np.tril(factor[:rank, :rank]), lower=True)[0].T * root[kept, None]
    return _Whitening(whitening, kept)


def _annuli(
    part: IndependentPart, sed: SED, compressions: Sequence[_Compression], grid: PolarGrid, precision: type
) -> Iterator[list[Annulus]]:
    """For each panel of the grid, the annulus of each parity."""
    views, parities = _views(part, sed), len(compressions[0].whitenings)
    starts = np.cumsum([[0] * parities, *([len(w.kept) for w in each.whitenings] for each in compressions)], axis=0)

    def on_tile(tile: Tile) -> list[dict[str, Floats]]:
        cos, sin = (each(2 * tile.angles)[:, None, None] for each in (np.cos, np.sin))
        factors: dict[str, dict[str, Floats | float]] = {
            "T": {"T": 1.0},
            "Q": {"E": cos, "B": sin},
            "U": {"E": sin, "B": -cos},
        }
        found = {id(each): [each.response(tile, view) for view in views] for each in dict.fromkeys(compressions)}
        results = []
        for parity in range(parities):
            pieces: dict[str, list[Floats]] = {}
            for name, compression in zip(part.stokes, compressions, strict=True):
                seen = dict(zip("TQU" if len(views) > 1 else name, found[id(compression)], strict=True))
                for mode in _MODES_SEEN[name]:
                    terms = [each[parity] * factors[s][mode] for s, each in seen.items() if mode in factors[s]]
                    pieces.setdefault(mode, []).append(np.asarray(sum(terms), precision))
                for mode in set("".join(_MODES_SEEN[other] for other in part.stokes)) - set(_MODES_SEEN[name]):
                    if _is_between(part.stokes, name, mode):
                        pieces.setdefault(mode, []).append(np.zeros_like(seen[name][parity], precision))
            results.append({mode: np.concatenate(each, axis=-1) for mode, each in pieces.items()})
        return results

    tiles = list(grid.tiles())
    done = zip(tiles, track(in_threads(on_tile, tiles), "Integrating the response", len(tiles)), strict=True)
    for (start, stop), of_panel in groupby(done, key=lambda pair: (pair[0].rings.start, pair[0].rings.stop)):
        sectors, annuli = [results for _, results in of_panel], []
        for parity in range(parities):
            components = {}
            for mode in sectors[0][parity]:
                response = np.concatenate([sector[parity][mode] for sector in sectors], axis=1)
                first = starts[next(n for n, name in enumerate(part.stokes) if mode in _MODES_SEEN[name]), parity]
                if elements := response.shape[-1]:
                    span = slice(int(first), int(first) + elements)
                    components[mode] = Component(span, response.reshape(stop - start, -1, elements))
            annuli.append(Annulus(slice(start, stop), components))
        yield annuli


def _is_between(columns: tuple[str, ...], name: str, mode: str) -> bool:
    """Whether a column that does not see a mode lies between two that do, as T does in (Q, T, U)."""
    seeing = [place for place, other in enumerate(columns) if mode in _MODES_SEEN[other]]
    return seeing[0] < columns.index(name) < seeing[-1]


class _DirtyModes:
    """The whitened probes of one parity, column after column."""

    def __init__(self, part: IndependentPart, compressions: Sequence[_Compression], parity: int) -> None:
        self._response, self._root_weight = part.response, np.sqrt(part.weight)
        self._compressions, self._parity = compressions, parity
        self._matrices = [each.whitenings[parity].matrix for each in compressions]

    def __len__(self) -> int:
        return sum(matrix.shape[1] for matrix in self._matrices)

    def take(self, white: Complexes) -> Floats:
        found = []
        for column, (compression, matrix) in enumerate(zip(self._compressions, self._matrices, strict=True)):
            weighted, samples = white[..., column] * self._root_weight[:, column], compression.samples
            ahead, behind = np.zeros((2, len(samples.w), len(white)), complex)
            for rows, kernels, phase in self._pointings(compression):
                ahead += phase.conj() * (samples.at_w[kernels].conj().T @ weighted[:, rows].T)
                behind += phase * (samples.at_minus_w[kernels].conj().T @ weighted[:, rows].T)
            quadratures = np.stack([(ahead + behind).real, (ahead - behind).imag], axis=1)
            found.append(
                matrix.T @ (quadratures[:, self._parity] if compression.symmetric else np.vstack(list(quadratures)))
            )
        return np.vstack(found)

    def add_to(self, white: Complexes, values: Floats) -> None:
        pieces = np.split(values, np.cumsum([matrix.shape[1] for matrix in self._matrices])[:-1])
        for column, compression in enumerate(self._compressions):
            real, samples = self._matrices[column] @ pieces[column], compression.samples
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
