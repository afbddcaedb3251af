"""The response to the spherical harmonics of the sky.

A real sky has only the a_ℓm with m ≥ 0. Each gets a complex amplitude b whose real and imaginary parts both have the
variance C_ℓ = 2π D_ℓ / ℓ(ℓ + 1):

    a_ℓm = b / √2  for m > 0,        a_ℓ0 = Re b.

A datum is Σ_ℓ (a_ℓ0 t_ℓ0 + 2 Re Σ_m a_ℓm t*_ℓm), where t is the harmonic transform of its weights on the sky. So Rᵀ
gives √2 t_ℓm for m > 0, and t_ℓ0.
"""

import numpy as np
from attrs import evolve
from scipy import sparse

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.matrix_free.modes import Modes
from instrusim.covariance.matrix_free.operator import SkyOperator, as_real, scaled
from instrusim.covariance.matrix_free.sizes import sphere_batch_size
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.sphere.response import SphereResponse
from instrusim.covariance.sphere.whole import multipoles_to_rings
from instrusim.observing.curved import SphereGrid
from instrusim.sky.harmonics import multipoles


class HarmonicModes(Modes):
    """The a_ℓm up to `lmax`, in healpy's order. Their components are the `seen` ones of T, E and B."""

    def __init__(self, lmax: int, model: PowerModel, seen: str) -> None:
        ell = multipoles(lmax)
        chosen = np.eye(3)[["TEB".index(name) for name in seen]]
        super().__init__(model, np.broadcast_to(chosen[..., None], (len(seen), 3, len(ell))))
        modes = np.flatnonzero(ell >= 2)
        from_rings = sparse.csr_array((np.ones(len(modes)), (modes, ell[modes] - 2)), (len(ell), lmax - 1))
        self._to_variance = from_rings @ multipoles_to_rings(lmax, model)  # (modes, segments)

    def variances(self, power: Floats) -> Floats:
        return np.hstack([(self._to_variance @ of_emission.T).T for of_emission in power])

    def _onto_segments(self, cross_power: Floats) -> Floats:
        return self._to_variance.T @ cross_power


class SphereOperator(SkyOperator):
    """R through harmonic transforms, with one `SphereResponse` for each emission."""

    def __init__(self, part: IndependentPart, model: PowerModel, *, single: bool = True) -> None:
        super().__init__(part, single=single)
        grid = SphereGrid(part.response)
        seen_through = [evolve(part.response, kernels=part.kernels_for(sed)) for sed in model.seds]
        self._responses = [SphereResponse(each, part.stokes, grid, self.real) for each in seen_through]
        self._lmax = grid.lmax
        self.modes = HarmonicModes(grid.lmax, model, self._responses[0].modes)
        self.batch_size = sphere_batch_size(part, model)

    def forward(self, amplitudes: Complexes) -> Complexes:
        of_emissions = np.split(amplitudes, len(self._responses))
        skies = [self._rescaled(each.T, 1 / np.sqrt(2)) for each in of_emissions]
        values = np.sum([response.observe(alm) for response, alm in zip(self._responses, skies, strict=True)], axis=0)
        parts = values.reshape(*self.root_weight.shape[:2], 2, -1)
        return scaled(parts[:, :, 0] + 1j * parts[:, :, 1], self.root_weight)

    def adjoint(self, data: Complexes) -> Complexes:
        values = as_real(scaled(data, self.root_weight))
        of_emissions = [self._rescaled(response.transpose(values), np.sqrt(2)).T for response in self._responses]
        return np.ascontiguousarray(np.concatenate(of_emissions))

    def _rescaled(self, coefficients: Complexes, factor: float) -> Complexes:
        """(skies, components, coefficients), times `factor` where m > 0 and made real where m = 0."""
        result = np.multiply(coefficients, self.real(factor), dtype=self.complex, order="C")
        zonal = slice(self._lmax + 1)
        result[..., zonal] = coefficients[..., zonal].real
        return result
