"""Which Fourier modes of the dirty map are worth keeping.

A field of side L has modes 1/L apart, so the dirty map's transform on a lattice of that step holds what the data say.
The side that matters is the pointings' extent plus the beam, out to where the signal falls below the noise. That is
further where the signal-to-noise is high, so each annulus of the uv-plane has its own lattice.

A mode with the signal-to-noise variance λ adds (λ/(1 + λ))² to the Fisher information of its band. In a band where all
modes are below the noise, the best one sets the scale. So a mode's *worth* is λ, or its λ relative to the best of its
band if that is more, and modes of little worth are left out.
"""

from itertools import pairwise

import numpy as np
from attrs import evolve

from instrusim.base.types import Floats
from instrusim.covariance.diagonal import noise_trace
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.numerics.geometry import length

# The lattice covers the beam as far as modes are worth this. Those beyond would each add under 1% of a full mode.
_WORTH_AT_EDGE = 0.002
# An annulus whose modes are worth less than this on average has no probes. Uneven coverage puts some well above it.
_LEAST_WORTH = 1e-3
# The area of a Gaussian's square is that of a square 0.75 FWHM wide.
_BEAM_SIDE = 0.75
# This many kernels of similar length give the noise's profile in |w| well enough to choose modes by.
_KERNELS_SAMPLED = 200


def rough_noise_trace(part: IndependentPart, model: PowerModel) -> Floats:
    """tr(N⁻¹ ∂S/∂D), (spectra, segments). Of many kernels, each run of similar lengths is taken as its middle one."""
    response, count = part.response, len(part.response.kernels)
    # Mixed products of one length differ in what they see.
    if count > _KERNELS_SAMPLED and not response.kernels.is_mixed:
        order, run = np.argsort(length(response.kernels.centre)), -(-count // _KERNELS_SAMPLED)
        run_of_kernel = np.argsort(order) // run
        middles = order[np.minimum(np.arange(0, count, run) + run // 2, count - 1)]
        sampled = evolve(response, kernels=response.kernels[middles], kernel=run_of_kernel[response.kernel])
        part = IndependentPart(sampled, part.stokes, part.weight, part.fields)
    return noise_trace(part, model.edges)[0]


class Worth:
    """Profiles against |w| on the model's segments, for the `spectra` that one kind of product sees.

    A band below the noise is raised until its best mode has λ = 1, or else its `typical` one.

    Attributes
    ----------
    signal_to_noise
        λ of a mode at the middle of the field.
    power
        The D in µK² at which λ would be the mode's worth.
    per_power, raised_to
        λ for D = 1 µK², and the least `power` in each band, which is zero outside them.
    """

    def __init__(
        self, part: IndependentPart, model: PowerModel, spectra: list[int], trace: Floats, *, typical: bool = False
    ) -> None:
        response, kernels = part.response, part.response.kernels
        self._edges, self._extent = model.edges, response.extent
        self._middle = (model.edges[:-1] + model.edges[1:]) / 2
        lowest = float(kernels.terms.frequency.min())
        self._angles = np.linspace(0, 12 * kernels.beam_scale, 600)
        self._envelope = np.maximum.accumulate(kernels.dish.beam(self._angles, lowest)[::-1] ** 2)[::-1]

        area = np.prod(self._extent + _BEAM_SIDE * kernels.dish.fwhm(lowest))
        modes = 2 * np.pi * self._middle * np.diff(model.edges) * area
        per_power = trace[spectra].max(axis=0) / part.fields / modes
        self.power = np.abs(model.fiducial[:, spectra]).sum(axis=0).max(axis=0)
        self.signal_to_noise = self.power * per_power
        self.per_power, self.raised_to = per_power, np.zeros(len(per_power))
        for profile in model.profiles:
            inside = profile[spectra].any(axis=0)
            if (best := per_power[inside].max(initial=0)) > 0:
                # To lose κ in each mode takes 2κ Σλ / Σλ² from the band's Fisher information.
                mode = np.average(per_power[inside], weights=(per_power * modes)[inside]) if typical else best
                self.raised_to[inside] = np.maximum(self.raised_to[inside], 1 / mode)
        self.power = np.maximum(self.power, self.raised_to)
        self._worth = self.power * per_power
        self._width = float(np.median(kernels.radius)) / 2

    def annuli(self) -> list[tuple[float, float, Floats]]:
        """The limits in wavelengths of each annulus that has probes, and the period of its lattice in radians."""
        found = []
        for low, high in pairwise(np.arange(0, self._edges[-1] + self._width, self._width)):
            worth = self._worth[(self._middle >= low) & (self._middle < high)].max(initial=0)
            if worth > _LEAST_WORTH:
                radius = self._angles[self._envelope * max(worth, 1) > _WORTH_AT_EDGE][-1]
                found.append((low, high, self._extent + 2 * radius))
        return found

    def count(self) -> float:
        """How many real probes there are."""
        return sum(np.pi * (high**2 - low**2) * float(np.prod(period)) for low, high, period in self.annuli())

    def probes(self) -> tuple[Floats, Floats]:
        """The wavevectors of half the plane, (probes, 2), and the variance of each one's mode at `power`, in µK²."""
        wavevectors, cells = [np.zeros((0, 2))], [np.zeros(0)]
        for low, high, period in self.annuli():
            columns, rows = np.ceil(high * period).astype(int)
            # Half steps keep w = 0 and the axis between the two half planes free of probes.
            index = np.mgrid[:columns, -rows:rows].reshape(2, -1).T + 0.5
            radius = np.hypot(*(index / period).T)
            wavevectors.append(index[(radius >= low) & (radius < high)] / period)
            cells.append(np.full(len(wavevectors[-1]), 1 / np.prod(period)))
        w = np.concatenate(wavevectors)
        radius = np.hypot(*w.T)
        # A probe stands for its cell, so it takes the most power within a step of it.
        step = np.sqrt(np.concatenate(cells))
        power = np.max([np.interp(radius + side * step / 2, self._middle, self.power) for side in (-1, 0, 1)], axis=0)
        return w, power * step**2 / (4 * np.pi * radius**2)
