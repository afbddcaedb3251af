"""The memory of the matrix-free solver, counted from the shapes of its arrays before any is made.

Some arrays are *kept* for as long as a part of the data is analysed. Others *pass*: those of the set-up, and then those
of the solves under way in each thread. Parts are solved one after another, so only the largest passing need counts.

The preconditioner is chosen here too, so that the one which is counted is the one which is made.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from instrusim.base.types import Floats
from instrusim.covariance.data_basis import data_blocks_cost
from instrusim.covariance.diagonal import signal_variance
from instrusim.covariance.matrix_free.patch import POINTS_PER_BATCH
from instrusim.covariance.matrix_free.transforms import OffLattice, OnLattice, RowByRow, Transform, choose_transform
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.sphere.cost import operator_cost
from instrusim.running.memory import memory_limit
from instrusim.running.threads import thread_count
from instrusim.sky.spectrum import attainable

# Beyond this ratio of a datum's signal variance to its noise variance, single precision is too coarse.
SINGLE_PRECISION_LIMIT = 3e3

# Columns are worked on together until their grids fill about this much cache.
_BATCH_BYTES = 8e6
# Fewer columns than this leave the inner loops too short to be quick, and more leave too few batches for the threads.
_MIN_BATCH, _MAX_BATCH = 8, 96
# But a batch is cut short rather than let its solves hold more than this.
_MAX_SOLVE_BYTES = 1.5e9
# On the sphere, the skies of one batch take this, and the weights that `SphereResponse` keeps at most this.
_SPHERE_BATCH_BYTES, _SPHERE_WEIGHTS_BYTES = 3e8, 5e8

# A shift of the estimates changes their errors by less in a larger survey. So by default the probes of all fields
# together hold about this many data, within limits at which they add 1/64 and 1/256 to the variance.
_PROBED_DATA = 4e6
_MIN_DRAWS_PER_FIELD, _MAX_DRAWS_PER_FIELD = 64, 256
# There is one stepping probe for this many precise ones, so that all the steps of a fit cost about what those do.
_PRECISE_PER_STEPPING_PROBE = 16
# For each field. These leave the fit about 1/√4 of an error from the maximum, near enough for the control variate.
_MIN_STEPPING_PROBES = 4

# A preconditioner may keep this share of the memory that there is.
_PRECONDITIONER_SHARE = 0.25
# The largest side of a circulant block, whose cube it costs.
_MAX_CIRCULANT_BLOCK = 1500
# The circulant blocks are summed from about this many numbers at a time.
CIRCULANT_NUMBERS_AT_ONCE = 3e6
# The rows in a cluster of block Jacobi. Larger clusters save steps, but each datum's time and memory grow with them.
_CLUSTER_SIZES = (400, 100)
# A cluster whose covariance would take more than this to integrate is halved.
MAX_CLUSTER_BYTES = 4e8

# With their indices and their copies: a sample of a kernel while the sparse matrices are built, and a number of the
# circulant blocks while it is summed.
_BYTES_PER_SAMPLE, _BYTES_PER_SUMMED_NUMBER = 150, 70


def default_draws(part: IndependentPart) -> int:
    """The precise probes of the trace for each field, unless the user says."""
    return int(np.clip(_PROBED_DATA / (part.fields * part.size), _MIN_DRAWS_PER_FIELD, _MAX_DRAWS_PER_FIELD))


def stepping_probes(draws_per_field: int) -> int:
    """For each field, the probes that are solved at every step of a fit."""
    return max(_MIN_STEPPING_PROBES, draws_per_field // _PRECISE_PER_STEPPING_PROBE)


class Sizes:
    """The sizes for one flat part of the data, in single precision unless `single` is false.

    Attributes
    ----------
    batch_size
        How many columns are best worked on at a time.
    """

    def __init__(self, part: IndependentPart, model: PowerModel, transform: Transform, *, single: bool) -> None:
        self._part, self._model, self._transform = part, model, transform
        kernels, emissions = part.response.kernels, len(model.seds)
        self._real = 4.0 if single else 8.0
        self._complex = 2 * self._real

        modes_per_area = abs(np.linalg.det(transform.period))
        modes_per_kernel = np.pi * kernels.radius**2 * modes_per_area
        inner, outer = kernels.reach
        in_half_annulus = np.pi * (outer**2 - inner**2) / 2 * modes_per_area
        self._modes = emissions * float(min(modes_per_kernel.sum(), in_half_annulus))
        sampled = modes_per_kernel[part.response.kernel] if isinstance(transform, RowByRow) else modes_per_kernel
        self._samples = emissions * (3 if kernels.is_mixed else 1) * float(sampled.sum())

        # The complex numbers in one column: of the data, of the transform's grid, and of the modes' amplitudes.
        self._data = float(part.weight.size)
        self._grid = float(transform.grid_size * len(part.stokes))
        self._amplitudes = self._modes * len(part.stokes_indices)

        in_cache = np.clip(_BATCH_BYTES / (8 * self._grid), _MIN_BATCH, _MAX_BATCH)
        self.batch_size = int(max(min(in_cache, _MAX_SOLVE_BYTES / self._solve_of_one_column()), 1))

    @property
    def is_circulant(self) -> bool:
        """Whether the block-circulant preconditioner applies and fits."""
        if not isinstance(self._transform, OnLattice) or self._block_side > _MAX_CIRCULANT_BLOCK:
            return False
        return self._circulant_blocks() <= _PRECONDITIONER_SHARE * memory_limit()

    def kept(self) -> float:
        """The bytes of the operator, the preconditioner, the templates and the stepping probes."""
        part = self._part
        # The gridding and its transpose, each with an index for every value.
        matrices = 2 * self._samples * (self._complex + 8)
        if isinstance(self._transform, OffLattice):
            matrices += 16 * self._transform.phase_count
        # Each mode's place, and its block in P, ∂P/∂p and the root of P, at the several skies that a fit holds.
        of_modes = self._modes * (150 + 8 * (self._real + 8) * len(part.stokes_indices) ** 2)
        # The templates and their basis in double precision, and the two matrices that deflate them.
        templates = self._templates * self._data * (32 + 2 * self._complex)
        # Each column, its solution and its dual; and the weights, scales and indices of the data.
        columns = self._stepping_columns * self._complex * (2 * self._data + self._amplitudes) + 50 * self._data
        return matrices + of_modes + templates + columns + self._preconditioner()[0]

    def passing(self) -> float:
        """The most bytes that are needed beyond those, at any one time."""
        sampling = _BYTES_PER_SAMPLE * (self._samples + min(2 * self._samples, POINTS_PER_BATCH)) + 600 * self._modes
        deflating = self._templates * self._data * (32 + 2 * self._complex)

        solves = self.batch_size * self._solve_of_one_column()
        if isinstance(self._transform, OffLattice):
            solves += (16 + self._complex) * self._transform.phase_count
        # The solutions of all the batches, and the array that joins them.
        stepping = self._stepping_columns * (2 * self._data + self._amplitudes) * self._complex
        # Two batches of the Fisher matrix's probes, each with RᵀWx and Rᵀu, and the arrays that join them.
        fisher = 8 * self.batch_size * self._amplitudes * self._complex
        solving = thread_count() * solves + max(stepping, fisher, deflating)
        return max(sampling, self._preconditioner()[1], solving)

    def _solve_of_one_column(self) -> float:
        """Conjugate gradients with one product under way, or else the cross power of two sets of amplitudes."""
        product = 2 * self._grid + 5 * self._amplitudes
        if isinstance(self._transform, OnLattice | OffLattice):
            product += 2 * self._transform.selection.table_size * len(self._part.stokes)
        cross_power = 4 * self._amplitudes + 16 * self._modes
        by_segment = 6 * 8.0 * self._model.fixed_power.size
        return self._complex * (8 * self._data + max(product, cross_power)) + by_segment

    @property
    def _templates(self) -> int:
        return 0 if self._part.templates is None else len(self._part.templates)

    @property
    def _stepping_columns(self) -> int:
        return self._part.fields * (1 + stepping_probes(default_draws(self._part)))

    @property
    def _block_side(self) -> int:
        return 2 * len(self._part.response.kernels) * len(self._part.stokes)

    def _preconditioner(self) -> tuple[float, float]:
        """The bytes that it keeps, and those that it takes to make."""
        if self.is_circulant:
            # A row of the blocks, at every cell of the patch, is the least that is summed at a time.
            one_row = 2.0 * self._transform.grid_size
            summed = min(max(CIRCULANT_NUMBERS_AT_ONCE, one_row), one_row * 2 * len(self._part.response.kernels))
            summing = _BYTES_PER_SAMPLE * self._samples + _BYTES_PER_SUMMED_NUMBER * summed
            inverting = thread_count() * 4 * 16 * max(self._block_side**2, min(self._circulant_blocks() / 4, 1e6))
            return self._circulant_blocks(), max(summing, inverting)
        if (rows := rows_in_cluster(self._part, self._real)) is None:
            return 0.0, 0.0
        is_one_cluster = len(self._part.response) <= rows
        making = min(cluster_bytes(self._part, self._model), MAX_CLUSTER_BYTES) if is_one_cluster else MAX_CLUSTER_BYTES
        return _jacobi_bytes(self._part, rows, self._real), making

    def _circulant_blocks(self) -> float:
        assert isinstance(self._transform, OnLattice)
        # A frequency shares its block with its opposite, unless it is one of the four that may be their own.
        blocks = np.prod(self._transform.lattice.shape) / 2 + 2
        return float(blocks * self._block_side**2) * (
            self._real if self._part.response.kernels.is_real else self._complex
        )


def rows_in_cluster(part: IndependentPart, itemsize: float) -> int | None:
    """The largest clusters with which block Jacobi fits, if any do. `itemsize` is the bytes of a real number."""
    allowed = _PRECONDITIONER_SHARE * memory_limit()
    return next((rows for rows in _CLUSTER_SIZES if _jacobi_bytes(part, rows, itemsize) <= allowed), None)


def _jacobi_bytes(part: IndependentPart, rows: int, itemsize: float) -> float:
    """A block has the real and the imaginary parts of a cluster, so each datum has two of its lines."""
    return part.weight.size * 4 * min(rows, len(part.response)) * itemsize


def cluster_bytes(cluster: IndependentPart, model: PowerModel) -> float:
    """What it takes to make one dense covariance, with no derivatives."""
    return data_blocks_cost(cluster, evolve(model, profiles=model.profiles[:0])).bytes


def sphere_batch_size(part: IndependentPart, model: PowerModel) -> int:
    """How many columns are worked on at a time on the sphere."""
    _, one_column = operator_cost(part, model)
    return int(np.clip(_SPHERE_BATCH_BYTES / one_column, 1, _MAX_BATCH))


def _sphere_bytes(part: IndependentPart, model: PowerModel) -> tuple[float, float]:
    """The bytes that are kept and those that pass, on the sphere and in double precision."""
    _, one_column = operator_cost(part, model)
    rows = rows_in_cluster(part, 8)
    preconditioner = 0.0 if rows is None else _jacobi_bytes(part, rows, 8)
    stepping_columns = part.fields * (1 + stepping_probes(default_draws(part)))
    templates = 0 if part.templates is None else len(part.templates)
    # A probe's a_ℓm take about a tenth of what passes while it is transformed.
    columns = stepping_columns * (16 * part.size + one_column / 10) + 32 * templates * part.size
    kept = _SPHERE_WEIGHTS_BYTES * len(model.seds) + len(model) * one_column / 10 + preconditioner + columns
    solves = (thread_count() + 1) * sphere_batch_size(part, model) * (one_column + 64 * part.size)
    return kept, max(solves, MAX_CLUSTER_BYTES)


def signal_to_noise(part: IndependentPart, model: PowerModel, power: Floats) -> Floats:
    """Each datum's signal variance over its noise variance, (rows, stokes)."""
    of_emissions = [
        signal_variance(part, model.edges, model.breaks, of_emission, sed)
        for sed, of_emission in zip(model.seds, power, strict=True)
    ]
    variance = np.maximum(np.sum(of_emissions, axis=0), 0)
    return variance[part.response.kernel] * part.weight


def matrix_free_bytes(parts: Sequence[IndependentPart], model: PowerModel) -> float:
    """The peak memory of a matrix-free fit to all these parts, beyond that of the data themselves."""
    # A forecast is set up at the fiducial power, and a fit at its start.
    power = np.maximum(attainable(model.fiducial), attainable(model.power(model.start)))
    kept, passing = 0.0, 0.0
    for part in parts:
        if part.on_sphere:
            of_part = _sphere_bytes(part, model)
            kept += of_part[0]
            passing = max(passing, of_part[1])
            continue
        transform = choose_transform(part.response, model.narrowest)
        possible = [single := Sizes(part, model, transform, single=True)]
        # The precision takes some work to find, which is spared a job that is too large in either.
        fits = kept + single.kept() + single.passing() < memory_limit()
        if fits and signal_to_noise(part, model, power).max() >= SINGLE_PRECISION_LIMIT:
            possible.append(Sizes(part, model, transform, single=False))
        kept += max(each.kept() for each in possible)
        passing = max(passing, *(each.passing() for each in possible))
    return kept + passing
