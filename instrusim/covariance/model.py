"""What a covariance is made from: a model of the sky's power, and one independent part of the data."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from attrs import evolve, field, frozen

from instrusim.base.physics import SPECTRA, STOKES
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.templates import Coupling, combined, independent_combinations, inner_products
from instrusim.response.kernels import Kernels
from instrusim.response.response import Response

# A spectral energy distribution: brightness in CMB units against frequency in Hz. None is the CMB itself.
SED = Callable[[Floats], Floats] | None

# Along an axis of spectra, the cross-spectra begin here.
TE = SPECTRA.index("TE")


class Count(NamedTuple):
    """A rough cost of matrices: the operations of one Fisher matrix, the bytes of an estimate, and C's own entries."""

    operations: float
    bytes: float
    entries: float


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

    def derivative(self, parameter: int) -> Floats:
        """∂D/∂θ_p as a whole power, (emissions, spectra, segments)."""
        power = np.zeros_like(self.fiducial)
        power[self.emission[parameter]] = self.profiles[parameter]
        return power

    def onto_parameters(self, sensitivity: Floats) -> Floats:
        """The chain rule from ∂/∂D, (..., emissions, spectra, segments), to ∂/∂θ, (..., parameters)."""
        per_parameter = [
            np.tensordot(sensitivity[..., emission, :, :], profile, 2)
            for emission, profile in zip(self.emission, self.profiles, strict=True)
        ]
        return np.stack(per_parameter, axis=-1)


@frozen(eq=False)
class CoupledTemplates:
    """`patterns`, (count, rows, stokes), each of which has one amplitude in all the fields of a part.

    `factors`, (fields,), says how much of that amplitude each field holds.
    """

    patterns: Complexes
    factors: Floats


@frozen(eq=False)
class IndependentPart:
    """`fields` independent data sets with one covariance.

    `weight`, (rows, stokes), is 1/σ² of a real or an imaginary part in 1/Jy². `templates`, (count, rows, stokes), are
    projected out of each field. A part that is not `on_sphere` is taken as flat, wherever it was observed.

    `coupled` templates are projected out of all the fields together. The data of such a part always come in whole sets
    of its fields.
    """

    response: Response
    stokes: tuple[str, ...]
    weight: Floats
    fields: int
    templates: Complexes | None = None
    on_sphere: bool = field(default=False, kw_only=True)
    coupled: tuple[CoupledTemplates, ...] = field(default=(), kw_only=True)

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
        return _orthonormal(self._unit_vectors(self.templates))

    @property
    def fields_in_set(self) -> int:
        """How many fields must be taken together."""
        return self.fields if self.coupled else 1

    def separated(self) -> Self:
        """The part with its coupled templates projected out of each field, which loses more of the data."""
        if not self.coupled:
            return self
        own = [] if self.templates is None else [self.templates]
        return evolve(self, templates=np.concatenate([*own, *(each.patterns for each in self.coupled)]), coupled=())

    @cached_property
    def coupling(self) -> Coupling:
        """The coupled templates, whitened and made orthogonal to the others."""
        bases = [_orthonormal(self._project_each(self._unit_vectors(each.patterns))) for each in self.coupled]
        factors = np.repeat([each.factors for each in self.coupled], [len(basis) for basis in bases], axis=0)
        return Coupling(np.concatenate(bases), factors)

    def whiten(self, data: Complexes) -> Complexes:
        """Data, (fields, rows, stokes), divided by their noise σ and with the templates projected out."""
        return self.project(np.ascontiguousarray(data * np.sqrt(self.weight), complex))

    def project(self, white: Complexes) -> Complexes:
        """Whitened data, (fields, rows, stokes), with the templates projected out."""
        white = self._project_each(white)
        return self.coupling.plain_fit.cleaned(white) if self.coupled else white

    def _project_each(self, white: Complexes) -> Complexes:
        if not len(self.template_basis):
            return white
        return white - combined(inner_products(white, self.template_basis), self.template_basis)

    def _unit_vectors(self, patterns: Complexes) -> Complexes:
        white = patterns * np.sqrt(self.weight)
        norms = np.sqrt(np.maximum((np.abs(white) ** 2).sum(axis=(1, 2), keepdims=True), 1e-300))
        return white / norms


def _orthonormal(vectors: Complexes) -> Complexes:
    """An orthonormal basis of real combinations of vectors whose norms are at most 1."""
    return combined(independent_combinations(inner_products(vectors, vectors), 1).T, vectors)


def total_over_fields(parts: Sequence[IndependentPart], per_field: Sequence[Floats]) -> Floats:
    """The sum over a survey of an array that is given for one field of each of its parts."""
    return np.sum([part.fields * values for part, values in zip(parts, per_field, strict=True)], axis=0)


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
