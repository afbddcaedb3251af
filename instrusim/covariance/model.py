"""What a covariance is made from: a model of the sky's power, and one independent part of the data."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from instrusim.base.physics import SPECTRA, STOKES
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.response.kernels import Kernels
from instrusim.response.response import Response

# A spectral energy distribution: brightness in CMB units against frequency in Hz. None is the CMB itself.
SED = Callable[[Floats], Floats] | None

# Along an axis of spectra, the cross-spectra begin here.
TE = SPECTRA.index("TE")

# Templates are dependent where their correlation matrix has an eigenvalue below this share of its largest. Rounding
# gives about 10⁻¹⁶ times their number.
_DEPENDENT_TEMPLATES = 1e-11


@frozen(eq=False)
class PowerModel:
    """D_ℓ in µK² as fixed_power + Σ_p θ_p · profiles[p], on narrow segments of |w| = ℓ/2π.

    Attributes
    ----------
    edges
        Of the segments, in wavelengths. The power is constant within each.
    breaks
        The |w| at which the power may jump, such as the edges of bands.
    seds
        One for each independent emission, the CMB first.
    fiducial, fixed_power
        The power that is expected, and the share of it that is not fitted: (emissions, spectra, segments).
    profiles, emission
        ∂D/∂θ_p, (parameters, spectra, segments), and the emission that each parameter belongs to.
    start
        The θ at which a fit begins.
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

    @property
    def spectra(self) -> tuple[str, ...]:
        """The names along the axis of spectra. TB and EB are there only if they are fitted or are not zero."""
        return SPECTRA[: self.fiducial.shape[1]]

    @cached_property
    def narrowest(self) -> float:
        """The width of the narrowest parameter's profile."""
        return float((self.profiles.any(axis=1) @ np.diff(self.edges)).min())

    def power(self, values: Floats | None) -> Floats:
        """The power at these values of the parameters, or the fiducial one. A whole power stands for itself."""
        if values is None:
            return self.fiducial
        if values.ndim > 1:
            return values
        belongs = self.emission == np.arange(len(self.seds))[:, None]  # (emissions, parameters)
        return self.fixed_power + np.tensordot(belongs * values, self.profiles, 1)

    def onto_parameters(self, sensitivity: Floats) -> Floats:
        """The chain rule from ∂/∂D, (..., emissions, spectra, segments), to ∂/∂θ, (..., parameters)."""
        per_parameter = [
            np.tensordot(sensitivity[..., emission, :, :], profile, 2)
            for emission, profile in zip(self.emission, self.profiles, strict=True)
        ]
        return np.stack(per_parameter, axis=-1)


@frozen(eq=False)
class IndependentPart:
    """`fields` independent data sets with one covariance.

    `weight`, (rows, stokes), is 1/σ² of a real or an imaginary part in 1/Jy². `templates`, (count, rows, stokes), are
    projected out.
    """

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
        """Which of T, Q and U the data see."""
        return [STOKES.index(name) for name in (STOKES if self.response.kernels.is_mixed else self.stokes)]

    def kernels_for(self, sed: SED) -> Kernels:
        """The kernels through which an emission with this SED is seen."""
        kernels = self.response.kernels
        return kernels if sed is None else evolve(kernels, weight=kernels.weight * sed(kernels.terms.frequency))

    @cached_property
    def template_basis(self) -> Complexes:
        """An orthonormal basis of the whitened templates, which are combined with real amplitudes."""
        if self.templates is None:
            return np.zeros((0, *self.weight.shape), complex)
        white = _real_rows(np.ascontiguousarray(self.templates * np.sqrt(self.weight), complex))
        gram = white @ white.T
        norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        eigenvalues, eigenvectors = np.linalg.eigh(gram / norms / norms[:, None])
        independent = eigenvalues > _DEPENDENT_TEMPLATES * max(eigenvalues.max(), 1)
        combinations = eigenvectors[:, independent] / np.sqrt(eigenvalues[independent]) / norms[:, None]
        return (combinations.T @ white).view(complex).reshape(-1, *self.weight.shape)

    def whiten(self, data: Complexes) -> Complexes:
        """Data, (fields, rows, stokes), divided by their noise σ and with the templates projected out."""
        white = np.ascontiguousarray(data * np.sqrt(self.weight), complex)
        if len(self.template_basis):
            vectors, basis = _real_rows(white), _real_rows(self.template_basis)
            vectors -= (vectors @ basis.T) @ basis
        return white


def _real_rows(values: Complexes) -> Floats:
    """A view of (count, ...) as (count, real numbers)."""
    return values.reshape(len(values), -1).view(float)


def stokes_factors(cos: Floats, sin: Floats, spectra: tuple[str, ...]) -> Floats:
    """How each of the `spectra` enters ⟨X̃ Ỹ*⟩ for X and Y among T, Q and U, as (spectra, 3, 3, ...).

    `cos` and `sin` are those of 2χ, where χ is the mode's position angle. The factors (Table 1 of the paper) follow
    from Q = E cos 2χ + B sin 2χ and U = E sin 2χ − B cos 2χ.
    """
    zero, one = np.zeros_like(cos), np.ones_like(cos)
    # The (T, Q, U) of a unit mode of each kind.
    modes = {"T": np.array([one, zero, zero]), "E": np.array([zero, cos, sin]), "B": np.array([zero, sin, -cos])}
    factors = []
    for first, second in map(tuple, spectra):
        product = modes[first][:, None] * modes[second]
        factors.append(product if first == second else product + product.swapaxes(0, 1))
    return np.array(factors)
