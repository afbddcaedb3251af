"""What a covariance is made from: a model of the sky's power, and one independent part of the data."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from instrusim.base.physics import STOKES
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.response.kernels import Kernels
from instrusim.response.response import Response

# Brightness in CMB units against frequency in Hz. None is the CMB itself.
SED = Callable[[Floats], Floats] | None


@frozen(eq=False)
class PowerModel:
    """D_ℓ in µK² as `held` + Σ value · profile, on narrow segments of |w| = ℓ/2π.

    Powers are (laws, spectra, segments): independent emissions, each with its frequency law, the CMB first.
    Parameter p adds `profiles[p]`, (spectra, segments), to the emission `law[p]`. Powers jump only at `breaks`.
    A fit begins at the values `start`.
    """

    edges: Floats
    breaks: Floats
    seds: tuple[SED, ...]
    fiducial: Floats
    fixed_power: Floats
    profiles: Floats
    emission: Indices
    start: Floats

    def __len__(self) -> int:
        return len(self.profiles)

    @cached_property
    def narrowest(self) -> float:
        """The width of the narrowest parameter's profile."""
        return float((self.profiles.any(axis=1) @ np.diff(self.edges)).min())

    def power(self, values: Floats | None) -> Floats:
        """The power at these values of the parameters, or the fiducial one."""
        if values is None:
            return self.fiducial
        return self.fixed_power + np.tensordot(
            (self.emission == np.arange(len(self.seds))[:, None]) * values, self.profiles, 1
        )

    def onto_parameters(self, sensitivity: Floats) -> Floats:
        """Contract (..., laws, spectra, segments) with each parameter's profile."""
        return np.stack(
            [
                np.tensordot(sensitivity[..., law, :, :], p, 2)
                for law, p in zip(self.emission, self.profiles, strict=True)
            ],
            axis=-1,
        )


@frozen(eq=False)
class IndependentPart:
    """`fields` independent data sets with one covariance. `templates`, (count, rows, stokes), are projected out."""

    response: Response
    stokes: tuple[str, ...]
    weight: Floats
    fields: int
    templates: Complexes | None = None

    @property
    def size(self) -> int:
        """The real numbers in one field."""
        return 2 * self.weight.size

    @property
    def degrees_of_freedom(self) -> int:
        """The expected χ² of one field."""
        return 2 * int(np.count_nonzero(self.weight)) - len(self.template_basis)

    @property
    def stokes_indices(self) -> list[int]:
        return [STOKES.index(name) for name in self.stokes]

    def kernels_for(self, law: SED) -> Kernels:
        kernels = self.response.kernels
        return kernels if law is None else evolve(kernels, weight=kernels.weight * law(kernels.terms.frequency))

    @cached_property
    def template_basis(self) -> Complexes:
        """An orthonormal basis of the whitened templates, which are combined with real amplitudes."""
        if self.templates is None:
            return np.zeros((0, *self.weight.shape), complex)
        flat = np.ascontiguousarray(self.templates * np.sqrt(self.weight), complex).reshape(len(self.templates), -1)
        flat = flat.view(float)
        gram = flat @ flat.T
        size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        strength, mixture = np.linalg.eigh(gram / size / size[:, None])
        kept = strength > 1e-11 * max(strength.max(), 1)
        basis = (mixture[:, kept] / np.sqrt(strength[kept]) / size[:, None]).T @ flat
        return basis.view(complex).reshape(-1, *self.weight.shape)

    def whiten(self, data: Complexes) -> Complexes:
        """(fields, rows, stokes) in units of the noise (eq. 18), less the templates."""
        white = np.ascontiguousarray(data * np.sqrt(self.weight), complex)
        if len(self.template_basis):
            flat, basis = (values.reshape(len(values), -1).view(float) for values in (white, self.template_basis))
            flat -= (flat @ basis.T) @ basis
        return white


def stokes_factors(cos: Floats, sin: Floats) -> Floats:
    """Table 1: how each of TT, EE, BB and TE enters ⟨X Y*⟩, as (spectra, 3, 3, ...), from cos 2χ and sin 2χ."""
    zero, one = np.zeros_like(cos), np.ones_like(cos)
    t, e, b = np.array([[one, zero, zero], [zero, cos, sin], [zero, sin, -cos]])
    return np.array([t[:, None] * t, e[:, None] * e, b[:, None] * b, t[:, None] * e + e[:, None] * t])


def attainable(power: Floats) -> Floats:
    """The nearest power, (..., spectra, segments), that a sky can have: no negative part, and TE² ≤ TT·EE."""
    result = np.maximum(power, 0)
    most = np.sqrt(result[..., 0, :] * result[..., 1, :])
    result[..., 3, :] = np.clip(power[..., 3, :], -most, most)
    return result
