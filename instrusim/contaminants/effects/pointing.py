"""Pointing errors."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import evolve, frozen

from instrusim.base.types import Floats, Indices
from instrusim.contaminants.effects.beam_overlap import overlap_gain
from instrusim.declarations.keys import quantity
from instrusim.hardware.array import is_on_ground
from instrusim.hardware.baselines import baselines_of
from instrusim.numerics.geometry import rotate
from instrusim.numerics.grouping import first_of_each, label_points, label_rows
from instrusim.observing.effect import Effect
from instrusim.observing.observation import Observation
from instrusim.response.kernels import SAME_ANGLE
from instrusim.response.response import Response


@frozen(kw_only=True)
class PointingErrors(Effect):
    """The platform misses its aim, which moves the beam and the phase centre; and dishes are askew on it.

    On the ground the delays set the phase centre, so only the beams move, and each mount has a scatter of its own.
    Two dishes that point apart overlap less, so their baseline loses power.
    """

    example = {"rms": "20 arcsec", "dish_rms": "30 arcsec"}
    size_keys = ("offset", "rms", "dish_rms")

    offset: Quantity = quantity(
        u.rad, shape=(2,), default=("0 deg", "0 deg"), doc="The platform's steady error, east and north."
    )
    rms: Quantity = quantity(u.rad, minimum=0, default="0 deg", doc="Its scatter on each axis, from visit to visit.")
    dish_rms: Quantity = quantity(
        u.rad,
        minimum=0,
        default="0 deg",
        doc="Each dish's fixed tilt on each axis. A baseline's beam moves by the mean of two, "
        "in which a narrower beam counts for more.",
    )

    def distort(self, response: Response, observation: Observation) -> Response:
        array, visits = observation.instrument.array, len(observation.schedule)
        dishes = len(baselines_of(observation.instrument).each_dish)
        offset, rms = self.offset.to_value(u.rad), self.rms.to_value(u.rad)
        if is_on_ground(array):
            misses = offset + rms * observation.random().standard_normal((visits, dishes, 2))
        else:
            products, misses = len(response) // visits, np.zeros((visits, dishes, 2))
            scatter = rms * observation.random().standard_normal((visits, 2))
            aimed = response.pointings[response.pointing[::products]] + offset + scatter
            response = evolve(response, pointings=aimed, pointing=np.repeat(np.arange(visits), products))
        random = observation.random(same_in_all_fields=True).spawn(1)[0]
        tilts = self.dish_rms.to_value(u.rad) * random.standard_normal((dishes, 2))
        misses += rotate(tilts, observation.beam_angles[:, None])
        if not misses.any():
            return response

        of_pairs = misses[:, observation.product_pairs]
        shift = (of_pairs * _shares(observation)[..., None]).sum(axis=2).reshape(-1, 2)
        apart = rotate(of_pairs[:, :, 0] - of_pairs[:, :, 1], -observation.beam_angles[:, None]).reshape(-1, 2)
        kernel = label_rows(response.kernel, label_points(np.hstack([shift, apart]), SAME_ANGLE))
        example = first_of_each(kernel)
        kernels = response.kernels[response.kernel[example]]
        terms, shift = kernels.terms, shift[example]
        # A kernel's w-term is centred on its beam. Keeping it on the phase centre leaves a fringe of −w · shift.
        terms = evolve(terms, offset=terms.offset + shift, uv=terms.uv - terms.w[:, None] * shift)
        pairs = observation.product_pairs[example % len(observation.product_pairs)]
        weight = kernels.weight * _gains(observation, pairs, apart[example], terms.frequency)
        return evolve(response, kernels=evolve(kernels, terms=terms, weight=weight), kernel=kernel)


def _gains(observation: Observation, pairs: Indices, apart: Floats, frequencies: Floats) -> Floats:
    """The `overlap_gain` of each of these pairs of dishes, (n, 2), at its own frequency."""
    each_dish = baselines_of(observation.instrument).each_dish
    kind = np.unique([id(dish) for dish in each_dish], return_inverse=True)[1]
    family = label_rows(*kind[pairs].T, np.unique(frequencies, return_inverse=True)[1])
    gains = np.ones(len(pairs))
    for number, example in enumerate(first_of_each(family)):
        own = family == number
        first, second = (each_dish[dish] for dish in pairs[example])
        gains[own] = overlap_gain(first, second, apart[own], float(frequencies[example]))
    return gains


def _shares(observation: Observation) -> Floats:
    """How far each product's beam follows each of its two dishes, (products, 2): as 1/FWHM², like two Gaussians."""
    each_dish = baselines_of(observation.instrument).each_dish
    hertz = float(observation.instrument.correlator.frequencies.to_value(u.Hz).mean())
    widths = {key: dish.fwhm(hertz) for key, dish in {id(dish): dish for dish in each_dish}.items()}
    sharpness = np.array([widths[id(dish)] ** -2 for dish in each_dish])[observation.product_pairs]
    return sharpness / sharpness.sum(axis=1, keepdims=True)
