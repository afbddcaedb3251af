"""Templates that couple a part's fields, marginalized on top of any back end.

The back end knows one field, with the covariance C and the weight W. In a whole set of fields the templates Z (see
`templates`) are fitted with a weighting W and subtracted, which is the projection

    Π = 1 − Z G Yᵀ,        Y = W Z,        G = (ZᵀY)⁻¹.

W Π is the weight of the likelihood with Z marginalized. A statistic ½ dᵀEd becomes ½ (Πd)ᵀ E (Πd), and so

    ∂⟨q⟩/∂D gains  −tr(G Yᵀ ∂S E Z) + ½ tr(G Yᵀ ∂S Y G ZᵀE Z),

while C gains U Zᵀ + Z Uᵀ, with U = −C Y G + ½ Z G YᵀC Y G. All of these have the rank of Z.

What the interface gives for one field is here the mean over the fields.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from attrs import evolve

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.interface import Covariance, LinearMap
from instrusim.covariance.likelihood import Information, InverseCovariance, Likelihood, Score
from instrusim.covariance.matrix_free.operator import SkyOperator
from instrusim.covariance.model import IndependentPart
from instrusim.covariance.moments.statistic import Mean, Moments, Probes, Sensitivity, Statistic
from instrusim.covariance.templates import Coupling, TemplateFit, combined


def with_coupling(of_one_field: Covariance, part: IndependentPart) -> Covariance:
    """The covariance of `part`, from that of the same part without its coupled templates."""
    return CoupledCovariance(of_one_field, part) if part.coupled else of_one_field


def coupling_bytes(part: IndependentPart, parameters: int) -> float:
    """What the coupled templates add to an estimate: their Gram matrices, and a product for each parameter."""
    templates = float(sum(len(each.patterns) for each in part.coupled))
    return 8 * (8 * templates**2 + (6 + 3 * parameters) * templates * part.size)


class CoupledCovariance(Covariance):
    """Vectors come in whole sets of the part's fields."""

    def __init__(self, of_one_field: Covariance, part: IndependentPart) -> None:
        super().__init__(part, of_one_field.model)
        self._one_field = of_one_field
        self.name = of_one_field.name
        self.highest_multipole = of_one_field.highest_multipole

    @property
    def of_one_field(self) -> Covariance:
        return self._one_field

    @property
    def degrees_of_freedom(self) -> float:
        return self._one_field.degrees_of_freedom - self.part.coupling.rank / self.part.fields

    @property
    def operator(self) -> SkyOperator:
        return self._one_field.operator

    def signal(self, power: Floats) -> LinearMap:
        return self._one_field.signal(power)

    def cross_sensitivity(self, first: Complexes, second: Sequence[Complexes]) -> Floats:
        return self._one_field.cross_sensitivity(first, second)

    def inverse(self, power: Floats) -> LinearMap:
        coupling = self.part.coupling
        inverse = self._one_field.inverse(power)
        fit = TemplateFit(coupling, inverse(coupling.patterns))
        # A bright source is first taken out exactly, since a solve may be good to only 10⁻⁴.
        return lambda white: inverse(fit.cleaned(self.part.project(white)))

    def moments(self, statistic: Statistic, probes: Probes) -> Moments:
        return _Moments(self, self._one_field.moments(statistic, probes), statistic.weighting)

    def given(self, data: Complexes | None, seed: int) -> Likelihood:
        return _Likelihood(self, None if data is None else self.part.whiten(data), seed)

    def small_blocks(self, largest: float) -> Sequence[DenseBlock] | None:
        return None


def _added_sensitivity(
    covariance: Covariance, coupling: Coupling, fit: TemplateFit, products: Sequence[Complexes]
) -> Floats:
    """What ∂⟨q⟩/∂D of a whole set gains. `products` holds Ez for each parameter."""
    g, weighted = fit.covariance, fit.weighted
    partners = []
    for product in products:
        in_templates = g @ coupling.gram(coupling.patterns, product) @ g  # G ZᵀEZ G
        first_term = combined(coupling.overlaps * g, product)
        second_term = combined(coupling.overlaps * in_templates, weighted)
        partners.append(second_term / 2 - first_term)
    return covariance.cross_sensitivity(weighted, partners)


class _Moments(Moments):
    def __init__(self, covariance: CoupledCovariance, of_one_field: Moments, weighting: Floats | None) -> None:
        self._covariance = covariance.of_one_field
        self._one_field = of_one_field
        self._fields = covariance.part.fields
        self._coupling = coupling = covariance.part.coupling
        self._fit = coupling.plain_fit
        if weighting is not None:
            self._fit = TemplateFit(coupling, self._covariance.inverse(weighting)(coupling.patterns))

    def measure(self, white: Complexes) -> Floats:
        return self._one_field.measure(self._fit.cleaned(white))

    def apply(self, white: Complexes) -> list[Complexes]:
        products = self._one_field.apply(self._fit.cleaned(white))
        # Πᵀ is Π with the parts of z and Wz exchanged.
        transposed = TemplateFit(evolve(self._coupling, patterns=self._fit.weighted), self._coupling.patterns)
        return [transposed.cleaned(each) for each in products]

    def mean(self, power: Floats, seed: int) -> Mean:
        mean = self._one_field.mean(power, seed)
        basis, change = self._change_of_covariance(power)
        added = [np.vdot(change, self._both.gram(basis, product)) / 2 for product in self._one_field.apply(basis)]
        return evolve(mean, value=mean.value + np.array(added) / self._fields)

    def sensitivity(self, seed: int) -> Sensitivity:
        sensitivity = self._one_field.sensitivity(seed)
        return evolve(sensitivity, value=sensitivity.value + self._added_sensitivity / self._fields)

    def covariance(self, power: Floats, seed: int) -> Floats:
        basis, change = self._change_of_covariance(power)
        products = self._one_field.apply(basis)  # E V
        signal = self._covariance.signal(power)
        in_basis = np.array([change @ self._both.gram(basis, each) for each in products])  # J VᵀE V
        added = np.tensordot(in_basis, in_basis, ((1, 2), (2, 1))) / 2
        for row, product in zip(added, products, strict=True):
            partner = combined(self._both.overlaps * change, product + signal(product))  # C E V J
            row += [np.vdot(partner, other).real for other in products]
        return self._one_field.covariance(power, seed) + (added + added.T) / (2 * self._fields)

    @cached_property
    def _added_sensitivity(self) -> Floats:
        products = self._one_field.apply(self._coupling.patterns)
        return _added_sensitivity(self._covariance, self._coupling, self._fit, products)

    @cached_property
    def _both(self) -> Coupling:
        """For the columns of V, which have the factors of the templates twice over."""
        return Coupling(np.tile(self._coupling.patterns, (2, 1, 1)), np.tile(self._coupling.factors, (2, 1)))

    def _change_of_covariance(self, power: Floats) -> tuple[Complexes, Floats]:
        """The patterns of V = (Z, CY), and the matrix J for which C gains V J Vᵀ."""
        coupling, weighted = self._coupling, self._fit.weighted
        times_covariance = self._covariance.part.project(weighted + self._covariance.signal(power)(weighted))
        g = self._fit.covariance
        in_templates = g @ coupling.gram(weighted, times_covariance) @ g
        change = np.block([[in_templates, -g], [-g, np.zeros_like(g)]])
        return np.concatenate([coupling.patterns, times_covariance]), change


class _Likelihood(Likelihood):
    """`white` holds one set of fields with the templates projected out, or None in a forecast."""

    def __init__(self, covariance: CoupledCovariance, white: Complexes | None, seed: int) -> None:
        self.covariance = covariance.of_one_field
        self.coupling = covariance.part.coupling
        self.white = white
        root_weight = np.sqrt(covariance.part.weight)
        data = None if white is None else white / np.where(root_weight > 0, root_weight, 1)
        self._one_field = self.covariance.given(data, seed)

    @property
    def unconverged(self) -> int:  # type: ignore[override]
        return self._one_field.unconverged

    def at(self, values: Floats | None) -> InverseCovariance:
        return _Inverse(self, self._one_field.at(values), self.covariance.model.power(values))


class _Inverse(InverseCovariance):
    def __init__(self, likelihood: _Likelihood, of_one_field: InverseCovariance, power: Floats) -> None:
        self._covariance = likelihood.covariance
        self._coupling = likelihood.coupling
        self._white = likelihood.white
        self._one_field = of_one_field
        self._inverse = self._covariance.inverse(power)
        self._fit = TemplateFit(self._coupling, self._inverse(self._coupling.patterns))

    def score(self) -> Score:
        score = self._one_field.score()
        quadratic, trace, chi_squared = self._added_to_score
        return Score(score.quadratic + quadratic, score.trace + trace, score.chi_squared + chi_squared)

    def fisher(self) -> Floats:
        return self._one_field.fisher()  # The templates take few modes, so this is good enough to step by.

    def information(self) -> Information:
        information = self._one_field.information()
        products = [self._inverse(each) for each in self._band_signals()]  # W B W z
        of_set = _added_sensitivity(self._covariance, self._coupling, self._fit, products)
        added = of_set / self._covariance.part.fields
        fisher = self._covariance.model.onto_parameters(added)
        return evolve(
            information,
            fisher=information.fisher + (fisher + fisher.T) / 2,
            sensitivity=information.sensitivity + added,
        )

    def refine_traces(self) -> Floats | None:
        return self._one_field.refine_traces()

    @cached_property
    def _added_to_score(self) -> tuple[Floats, Floats, float]:
        """With the fitted amplitudes a, the weighted data Wd lose Y a."""
        assert self._white is not None, "a forecast has no data"
        coupling, weighted = self._coupling, self._fit.weighted
        (amplitudes,) = self._fit.amplitudes(self._white)
        # For each template: its amplitude times the weighted data, summed over the fields with its factors.
        weighted_data = combined(amplitudes[:, None] * coupling.factors, self._inverse(self._white))
        g = self._fit.covariance
        quadratic, trace = [], []
        for band_signal in self._band_signals():
            in_templates = coupling.gram(weighted, band_signal)  # YᵀB Y
            quadratic.append(amplitudes @ in_templates @ amplitudes / 2 - np.vdot(band_signal, weighted_data).real)
            trace.append(-np.vdot(g, in_templates) / 2)
        chi_squared = -amplitudes @ coupling.gram(coupling.patterns, weighted) @ amplitudes
        return np.array(quadratic), np.array(trace), float(chi_squared)

    def _band_signals(self) -> Iterator[Complexes]:
        """B_p W z for each parameter."""
        return (self._covariance.derivative(p)(self._fit.weighted) for p in range(len(self._covariance.model)))
