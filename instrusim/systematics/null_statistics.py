"""The band powers of what differs between two halves of the data.

The data d of both halves have the covariance C = S + N, in which S also holds what the halves share. Let P be +1 on one
half and −1 on the other. A further sky that one half saw as it is, and the other with its sign changed, would add
θ_b P B_b P to C, where B_b = ∂S/∂D_b. With W = C⁻¹ and B'_b = P B_b P, its best estimate about θ = 0 is

    q_b = ½ dᵀW B'_b W d,        θ = F⁻¹ (q − ½ tr(W B' W N)),        F_ab = ½ tr(W B'_a W B'_b) = cov(q_a, q_b).

Without systematic errors ⟨q_b⟩ = ½ tr(W B'_b), so ⟨θ⟩ = F⁻¹ ½ tr(W B' W S): the residue of the sky, which comes from
the response. Where the halves have one response, the sky cancels exactly. Then d is half their difference, C = N and
P = 1, and θ are plainly the band powers of that difference.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from instrusim.analysis.data_block import DataBlock
from instrusim.base.types import Floats
from instrusim.covariance.real_vectors import VECTORS_AT_ONCE
from instrusim.numerics.grouping import batches
from instrusim.running.memory import memory_limit
from instrusim.running.progress import track
from instrusim.running.random_streams import stream

# Beyond this many bands × N², traces come from mock data and no matrix is made.
_LARGEST_DENSE = 1e8
_BYTES_PER_ENTRY = 24
# The mean of this many mocks for each field adds 1/this to the variance.
_MOCKS_PER_FIELD = 64


class NullStatistics:
    """q for the first `bands` parameters of one block. `sign` is P, (N,), or None if the block holds a difference.

    Attributes
    ----------
    fisher, mean, noise_bias
        F, ⟨q⟩ and the noise's share of that, summed over the block's vectors.
    covariance
        That of q − `mean`: F, plus the Monte Carlo error of the mean if it comes from mocks.
    """

    def __init__(self, block: DataBlock, sign: Floats | None, bands: int, vectors: int, name: str) -> None:
        self._block, self._is_difference = block, sign is None
        self._sign = np.ones((block.size, 1)) if sign is None else sign[:, None]
        entries = bands * block.size**2
        self.is_exact = entries <= min(_LARGEST_DENSE, memory_limit() / _BYTES_PER_ENTRY)
        self._derivatives = block.derivatives(operator=not self.is_exact)[:bands]
        self._inverse = None if sign is None else block.inverse_covariance(operator=not self.is_exact)

        if self.is_exact:
            fisher, mean, noise_bias = self._exact_moments()
            error_of_mean = 0 * fisher
        else:
            fisher, mean, noise_bias = self._mock_moments(_MOCKS_PER_FIELD * vectors, name)
            error_of_mean = fisher / _MOCKS_PER_FIELD
        self.fisher, self.mean, self.noise_bias = vectors * fisher, vectors * mean, vectors * noise_bias
        self.covariance = vectors * (fisher + error_of_mean)

    def measure(self, data: Floats) -> Floats:
        """q, summed over the vectors of (N, vectors) in Jy."""
        signed = self._sign * self._weighted(data)
        return np.array([np.vdot(signed, derivative @ signed) for derivative in self._derivatives]) / 2

    def _weighted(self, vectors: Floats) -> Floats:
        """W times the vectors, with the nuisances' templates marginalized."""
        if self._inverse is not None:
            return self._inverse @ vectors
        sigma = self._block.noise[:, None]
        white, templates = vectors / sigma, self._block.templates / sigma
        return (white - templates @ (templates.T @ white)) / sigma

    def _exact_moments(self) -> tuple[Floats, Floats, Floats]:
        weight = self._weighted(np.eye(self._block.size)) if self._inverse is None else self._inverse
        # P² = 1, so in every trace P may be moved from B onto W.
        weight = self._sign * weight * self._sign.T
        products = [weight @ derivative for derivative in self._derivatives]
        mean = np.array([np.trace(product) for product in products]) / 2
        fisher = np.zeros((len(products), len(products)))
        for row, product in enumerate(products):
            transposed = product.T.copy()
            fisher[row] = [np.vdot(transposed, other) / 2 for other in products]
        if self._is_difference:
            return fisher, mean, mean
        weighted_noise = weight * self._block.noise**2
        return fisher, mean, np.array([np.vdot(product, weighted_noise) for product in products]) / 2

    def _mock_moments(self, count: int, name: str) -> tuple[Floats, Floats, Floats]:
        """For mocks x of covariance C, y = Wx has the covariance W, and so F_ab = ½ ⟨(B'_a y)ᵀ W (B'_b y)⟩."""
        of_mocks, of_noise = [], []
        for batch in track(list(batches(count, VECTORS_AT_ONCE)), "Mock halves"):
            mocks, noise = self._mocks(range(count)[batch], name)
            of_mocks.append(self.measure(mocks))
            of_noise.append(of_mocks[-1] if self._is_difference else self.measure(noise))

        # Data this large have many modes in a band, so one batch gives F to about 1%.
        signed = self._sign * self._weighted(self._mocks(range(count, count + VECTORS_AT_ONCE), name)[0])
        products = np.array([self._sign * (derivative @ signed) for derivative in self._derivatives])
        fisher = np.array([np.tensordot(products, self._weighted(each), 2) for each in products])
        fisher = (fisher + fisher.T) / (4 * VECTORS_AT_ONCE)
        return fisher, np.sum(of_mocks, axis=0) / count, np.sum(of_noise, axis=0) / count

    def _mocks(self, numbers: Sequence[int], name: str) -> tuple[Floats, Floats]:
        """Vectors with the covariance C, and others with N, each (N, mocks). The seed is fixed, so runs share them."""
        block, sigma = self._block, self._block.noise[:, None]
        signs = [stream(0, number, f"null noise of {name}").choice([-1.0, 1.0], block.size) for number in numbers]
        noise = sigma * np.transpose(signs)
        if self._is_difference:
            return noise, noise
        operators: Any = block._operators
        response = operators.response
        root = response.modes.covariance_root(operators.model.fiducial, response.real)
        return sigma * operators.from_columns(response.draw(root, 0, f"null mocks of {name}", numbers)), noise
