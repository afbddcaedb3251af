"""The atmosphere's phase noise."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.declarations.keys import number, quantity
from instrusim.declarations.ranges import FREQUENCIES, LENGTHS
from instrusim.hardware.baselines import baselines_of
from instrusim.numerics.geometry import length
from instrusim.numerics.quadrature import gauss
from instrusim.observing.effect import Effect
from instrusim.observing.observation import Observation
from instrusim.survey.horizon import elevation
from instrusim.survey.tracks import check_above_horizon

_NODES_PER_RADIAN = 16


@frozen(kw_only=True)
class PhaseNoise(Effect):
    """Water vapour delays the wave to each dish, so that a baseline's phase has a Gaussian error.

    Its rms is σ = rms · (b/baseline)^baseline_slope · airmass^airmass_slope · ν/frequency, for the projected length b.
    What changes within a visit multiplies the visibility by exp(−σ²/2).
    """

    example = {"rms": "10 deg", "baseline": "1 m", "frequency": "95 GHz"}
    size_keys = ("rms",)

    rms: Quantity = quantity(
        u.rad,
        minimum=0,
        within=("0 rad", "1e9 rad"),
        doc="The rms phase at the zenith, on `baseline` and at `frequency`.",
    )
    baseline: Quantity = quantity(u.m, positive=True, within=LENGTHS, doc="The length at which rms holds.")
    frequency: Quantity = quantity(u.Hz, positive=True, within=FREQUENCIES, doc="The frequency at which rms holds.")
    baseline_slope: float = number(
        positive=True,
        maximum=1,
        default=5 / 6,
        doc="5/6 for Kolmogorov turbulence in a thick layer, 1/3 in a thin one.",
    )
    airmass_slope: float = number(minimum=0, maximum=2, default=0.5, doc="The rms goes as airmass^this.")
    slow_share: float = number(
        minimum=0,
        maximum=1,
        default=0.0,
        doc="The share of σ² that stays through a visit. It turns the phase, and is drawn again for each visit.",
    )

    def corrupt(self, signal: Complexes, observation: Observation) -> Complexes:
        visits, pairs = observation._visits, baselines_of(observation.instrument).pairs
        lengths = length(visits.baselines(np.arange(len(visits)))) / self.baseline.to_value(u.m)
        # At the zenith and at the reference frequency, (visits, baselines).
        variance = self.rms.to_value(u.rad) ** 2 * lengths ** (2 * self.baseline_slope)
        shape = len(visits), len(pairs), -1
        colour = observation.response.frequency.reshape(shape) / self.frequency.to_value(u.Hz)
        slow = _drawn(self.slow_share * variance, pairs, observation.random()) if self.slow_share else 0 * variance

        factor = np.zeros(colour.shape, complex)
        for airmass, share in zip(*_airmasses(observation), strict=True):
            scale = colour * airmass[:, None, None] ** self.airmass_slope
            fast = (1 - self.slow_share) * variance[..., None] * scale**2
            factor += share * np.exp(-fast / 2 + 1j * slow[..., None] * scale)
        return signal * factor.reshape(len(visits), -1, 1)


def _airmasses(observation: Observation) -> tuple[Floats, Floats]:
    """The airmass at nodes along each visit's track, (nodes, visits), and the nodes' shares of the time."""
    visits, site = observation._visits, observation.instrument.site
    if site is None:
        raise InputError("needs the field's elevation, and the instrument has no site. Add a [site] table to it.")
    latitude = float(site.latitude.to_value(u.rad))
    check_above_horizon(observation.schedule, latitude, visits.frame.dec)
    start, end = visits.hour_angles.T
    nodes, shares = gauss(0, 1, 2 + int(_NODES_PER_RADIAN * np.abs(end - start).max()))
    return 1 / np.sin(elevation(latitude, start + np.outer(nodes, end - start), visits.frame.dec)), shares


def _drawn(variance: Floats, pairs: Indices, random: np.random.Generator) -> Floats:
    """Phases with these variances, (visits, baselines). Each is the difference of two dishes' own, so they close."""
    first, second = pairs.T
    structure = np.zeros((len(variance), pairs.max() + 1, pairs.max() + 1))
    structure[:, first, second] = structure[:, second, first] = variance
    # The covariance of the dishes' phases, taken from that of dish 0.
    covariance = (structure[:, :1] + structure[:, :, :1] - structure) / 2
    values, vectors = np.linalg.eigh(covariance)
    # The symmetric root does not depend on which eigenvectors the library picks.
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.transpose(0, 2, 1)
    phase = np.einsum("vij,vj->vi", root, random.standard_normal(values.shape))
    return phase[:, first] - phase[:, second]
