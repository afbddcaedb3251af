"""The response of data to the spherical harmonics of the sky.

A datum is ∫ dΩ f(n) X(n), where the weight f holds its beams and fringes in direction cosines about its pointing, and Q
and U are carried there along great circles. Its response to a_ℓm is the harmonic transform of f: of spin 0 for T, and
of spin 2 for E and B. The transform is taken about the pole of the field's own frame, so to move a pointing along its
parallel only multiplies it by exp(−imφ), and each parallel's kernels are transformed once.

A band holds the whole multipoles with ℓ_min ≤ ℓ < ℓ_max, and C_ℓ = 2π D_ℓ / ℓ(ℓ + 1).
"""

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve
from scipy import sparse

from instrusim.base.physics import intensity_per_microkelvin
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.parity import ParityBlock, split
from instrusim.covariance.model import SED, IndependentPart, PowerModel
from instrusim.covariance.modes.block import ModeBlock
from instrusim.covariance.modes.rings import Annulus, Component, RingResponse
from instrusim.covariance.sphere.annuli import segment_of
from instrusim.covariance.sphere.thinning import fewer_samples
from instrusim.numerics.grouping import batches, first_of_each, label_close, label_rows
from instrusim.numerics.sphere import on_parallels
from instrusim.observing.curved import SphereGrid, highest_multipole
from instrusim.response.kernels import SAME_ANGLE, Kernels
from instrusim.response.real_space import stokes_patterns, within_beams
from instrusim.response.response import Response
from instrusim.running.progress import track
from instrusim.running.threads import thread_count

MULTIPOLES_IN_ANNULUS = 8
_PIXELS_AT_ONCE = 4e6
# An element is left out of an annulus in which it has less than this share of its power. The simulation is no finer.
_NEGLIGIBLE_POWER = 1e-9


def sphere_blocks(part: IndependentPart, model: PowerModel, parities: Sequence[ParityBlock]) -> list[ModeBlock]:
    """The exact covariance of a part on the sphere, for each of the blocks that `halves_of` gave."""
    lmax = highest_multipole(part.response.kernels)
    to_rings = multipoles_to_rings(lmax, model)
    transforms = [_Transforms(part, sed, lmax) for sed in model.seds]
    blocks: list[ModeBlock] = []
    for parity in parities:
        elements = _Elements(part, parity)
        responses = [
            RingResponse(list(elements.annuli(each)), to_rings, len(elements), float, model.spectra)
            for each in transforms
        ]
        blocks.append(_DataBlock(part, model, elements, responses))
    return blocks


class _DataBlock(ModeBlock):
    """A block whose combinations are the data themselves."""

    def __init__(
        self, part: IndependentPart, model: PowerModel, elements: "_Elements", responses: Sequence[RingResponse]
    ) -> None:
        super().__init__(part, model, elements, responses)
        self.half = elements.parity
        self._order = elements.order

    @property
    def order(self) -> Indices:
        return self._order


def halves_of(part: IndependentPart, *, whole: bool = False) -> list[ParityBlock]:
    """The two parities of a symmetric survey, or else one block of all the data, as with `whole`."""
    response = part.response
    # A half turn about the centre maps the parallels onto each other only if the centre is on the frame's equator.
    centred = not response.latitude and np.abs(response.pointings.mean(axis=0)).max() < SAME_ANGLE
    return split(part, whole=whole or not centred)


def multipoles_to_rings(lmax: int, model: PowerModel) -> sparse.csr_array:
    """From D on the model's segments to C_ℓ, for ℓ from 2 to `lmax`."""
    ell, segments = np.arange(2, lmax + 1), len(model.edges) - 1
    ell = ell[segment_of(ell, model) < segments]
    return sparse.csr_array((2 * np.pi / (ell * (ell + 1.0)), (ell - 2, segment_of(ell, model))), (lmax - 1, segments))


class _Transforms:
    """The harmonics of each distinct weight map, for a pointing at longitude 0.

    `alm` maps "T", "E" and "B" to (maps, columns, real and imaginary part of the visibility, coefficients), with the
    coefficients in order of ℓ and then m.
    """

    def __init__(self, part: IndependentPart, sed: SED, lmax: int) -> None:
        response, self.lmax, self._columns = part.response, lmax, part.stokes
        longitude, latitude = on_parallels(response.pointings, response.latitude or 0.0)
        parallel = label_close(latitude, SAME_ANGLE)[response.pointing]
        self.map_of_row = label_rows(parallel, response.kernel)
        self.longitude_of_row = longitude[response.pointing]
        self._ell, self._m = np.tril_indices(lmax + 1)

        example, kernels, found = first_of_each(self.map_of_row), part.kernels_for(sed), []
        for number in track(range(parallel.max() + 1), "Harmonics of the beams"):
            rows = example[parallel[example] == number]
            pointing = np.array([[0, response.pointings[response.pointing[rows[0]], 1]]])
            own = fewer_samples(kernels[response.kernel[rows]], latitude[response.pointing[rows[0]]])
            alone = Response(pointing, own, 0 * rows, np.arange(len(rows)), response.latitude)
            found += list(self._of_pointing(alone))
        self.alm = {mode: np.concatenate([each[mode] for each in found]) for mode in found[0]}

    def on_multipoles(self, mode: str, column: int, rows: Indices, first: int, stop: int) -> Complexes:
        """The response of visibilities to real modes of unit C_ℓ, (rows, multipoles, modes), padded with zeros."""
        own = slice(first * (first + 1) // 2, stop * (stop + 1) // 2)
        m = self._m[own]
        shift = np.exp(-1j * np.outer(self.longitude_of_row[rows], m)) * np.where(m > 0, np.sqrt(2), 1)
        padded = np.zeros((len(rows), 2, stop - first, stop), complex)
        padded[..., self._ell[own] - first, m] = self.alm[mode][self.map_of_row[rows], column, :, own] * shift[:, None]
        by_quadrature = padded.view(float)
        return by_quadrature[:, 0] + 1j * by_quadrature[:, 1]

    def power(self, mode: str, column: int) -> Floats:
        """Each map's sum of squares at each ℓ, (maps, lmax + 1)."""
        starts = np.flatnonzero(self._m == 0)
        return np.add.reduceat((np.abs(self.alm[mode][:, column]) ** 2).sum(axis=1), starts, axis=1)

    def _of_pointing(self, response: Response) -> Iterator[dict[str, Complexes]]:
        grid = SphereGrid(response)
        rings, latitude = grid.rings, grid.rings.latitudes[:, None]
        longitude = (np.arange(rings.around) * (2 * np.pi / rings.around) + np.pi) % (2 * np.pi) - np.pi
        pixels = np.broadcast_arrays(longitude * np.cos(latitude), latitude - (response.latitude or 0.0))
        offsets = np.stack(pixels, axis=-1).reshape(-1, 2)
        seen = np.flatnonzero(within_beams(response, offsets))
        area = np.repeat(grid.areas, rings.around)[seen, None]

        def transformed(maps: list[Complexes]) -> Complexes:
            """One or two weight maps, each (pixels, rows), to (components, rows, real or imaginary, coefficients)."""
            from ducc0 import sht

            whole = np.zeros((maps[0].shape[1], 2, len(maps), len(offsets)))
            for component, weight in enumerate(maps):
                whole[:, 0, component, seen], whole[:, 1, component, seen] = (
                    (weight * area).T.real,
                    (weight * area).T.imag,
                )
            count = len(rings.latitudes)
            alm = sht.adjoint_synthesis(
                map=whole.reshape(-1, *whole.shape[2:]),
                theta=np.pi / 2 - rings.latitudes,
                phi0=np.zeros(count),
                nphi=np.full(count, rings.around, np.uint64),
                ringstart=np.arange(count, dtype=np.uint64) * np.uint64(rings.around),
                lmax=self.lmax,
                spin=2 * (len(maps) - 1),
                nthreads=thread_count(),
            )
            by_ell = alm[..., self._m * (2 * self.lmax + 1 - self._m) // 2 + self._ell].astype(np.complex64)
            return np.moveaxis(by_ell.reshape(*whole.shape[:3], -1), 2, 0)

        def patterns(kernels: Kernels, rows: slice) -> tuple[Complexes, Complexes, Complexes]:
            own = evolve(response, kernels=kernels)[np.arange(rows.start, rows.stop)]
            return stokes_patterns(own, offsets[seen], intensity_per_microkelvin, binned=True)

        # The sky's U is the IAU's, and the transform's is its opposite. `turned` is Q from U, or −U from Q.
        for rows in batches(len(response), _PIXELS_AT_ONCE / len(offsets)):
            if response.kernels.is_mixed:
                t, q, u = (patterns(response.kernels.of_stokes(stokes), rows) for stokes in range(3))
                e, b = transformed([q[1] - u[2], -q[2] - u[1]])
                yield {"T": transformed([t[0]])[0][:, None], "E": e[:, None], "B": b[:, None]}
                continue
            plain, kept, turned = patterns(response.kernels, rows)
            by_name = {}
            if "T" in self._columns:
                by_name["T"] = {"T": transformed([plain])[0]}
            if polarized := [name for name in self._columns if name != "T"]:
                e, b = transformed([kept, -turned])
                # U is Q turned by 45°, which takes E to B and B to −E.
                by_name |= {name: {"E": e, "B": b} if name == "Q" else {"E": b, "B": -e} for name in polarized}
            modes = dict.fromkeys(mode for each in by_name.values() for mode in each)
            yield {
                mode: np.stack([by_name[n][mode] for n in self._columns if mode in by_name[n]], axis=1)
                for mode in modes
            }


class _Elements:
    """The real data of one parity: first T, and then Q and U side by side, each in order of baseline length."""

    def __init__(self, part: IndependentPart, parity: ParityBlock) -> None:
        self.parity, self._root_weight = parity, np.sqrt(part.weight[parity.row])
        self._columns = {
            mode: [place for place, name in enumerate(part.stokes) if name in names]
            for mode, names in (("T", ("T", "mixed")), ("E", ("Q", "U", "mixed")), ("B", ("Q", "U", "mixed")))
        }
        places = np.arange(len(part.stokes) * len(parity)).reshape(len(part.stokes), -1)
        polarized = [column for column in self._columns["E"] if column not in self._columns["T"]]
        self.order = np.concatenate([places[self._columns["T"]].ravel(), places[polarized].T.ravel()])
        self._first_polarized = len(parity) * len(self._columns["T"]) if polarized else 0

    def __len__(self) -> int:
        return len(self.order)

    def take(self, white: Complexes) -> Floats:
        return self.parity.take(white)[self.order]

    def add_to(self, white: Complexes, values: Floats) -> None:
        self.parity.add_to(white, values[np.argsort(self.order)])

    def annuli(self, transforms: _Transforms) -> Iterator[Annulus]:
        power = {mode: transforms.power(mode, 0) for mode in transforms.alm}
        total = sum(each.sum(axis=1) for each in power.values())
        for rings in batches(transforms.lmax - 1, MULTIPOLES_IN_ANNULUS):
            first, stop = rings.start + 2, rings.stop + 2
            within = np.sum([each[:, first:stop].sum(axis=1) for each in power.values()], axis=0)
            seeing = np.flatnonzero((within > _NEGLIGIBLE_POWER * total)[transforms.map_of_row[self.parity.row]])
            if len(seeing):
                own = slice(int(seeing[0]), int(seeing[-1]) + 1)
                responses = {mode: self._response(transforms, mode, own, first, stop) for mode in transforms.alm}
                # One parity sees half of the modes, and a small field few of the m.
                strength = np.sum([(each**2).sum(axis=2) for each in responses.values()], axis=0)
                seen = strength > _NEGLIGIBLE_POWER * strength.max() / strength.size
                packed = np.argsort(~seen, axis=1, kind="stable")[:, : seen.sum(axis=1).max(), None]
                components = {}
                for mode, response in responses.items():
                    start = own.start * len(self._columns[mode]) + (0 if mode == "T" else self._first_polarized)
                    span = slice(start, start + response.shape[-1])
                    components[mode] = Component(span, np.take_along_axis(response, packed, axis=1))
                yield Annulus(rings, components)

    def _response(self, transforms: _Transforms, mode: str, own: slice, first: int, stop: int) -> Floats:
        """(multipoles, modes, elements) of the `own` elements of each column that sees the mode."""
        parity, per_column = self.parity, []
        for place, column in enumerate(self._columns[mode]):
            at_row, at_mirror = (
                transforms.on_multipoles(mode, place, rows[own], first, stop) for rows in (parity.row, parity.mirror)
            )
            combined = at_row + parity.sign[own, None, None] * at_mirror
            scale = parity.scale[own] * self._root_weight[own, column] / 2
            real = np.where(parity.imaginary[own, None, None], combined.imag, combined.real) * scale[:, None, None]
            per_column.append(real.transpose(1, 2, 0).astype(np.float32))
        return np.stack(per_column, axis=-1).reshape(stop - first, 2 * stop, -1)
