"""Pointing errors."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import evolve, frozen

from instrusim.declarations.keys import quantity
from instrusim.numerics.geometry import rotate
from instrusim.numerics.grouping import first_of_each, label_points, label_rows
from instrusim.observing.effect import Effect
from instrusim.observing.observation import Observation
from instrusim.response.kernels import SAME_ANGLE
from instrusim.response.response import Response


@frozen(kw_only=True)
class PointingErrors(Effect):
    """The platform misses its aim, which moves the beam and the phase centre; and dishes are askew on it."""

    example = {"rms": "20 arcsec", "dish_rms": "30 arcsec"}

    offset: Quantity = quantity(
        u.rad, shape=(2,), default=("0 deg", "0 deg"), doc="The platform's steady error, east and north."
    )
    rms: Quantity = quantity(u.rad, minimum=0, default="0 deg", doc="Its scatter on each axis, from visit to visit.")
    dish_rms: Quantity = quantity(
        u.rad,
        minimum=0,
        default="0 deg",
        doc="Each dish's fixed tilt on each axis. A baseline's beam moves by the mean of two.",
    )

    def distort(self, response: Response, observation: Observation) -> Response:
        visits = len(observation.schedule)
        products = len(response) // visits
        scatter = self.rms.to_value(u.rad) * observation.random().standard_normal((visits, 2))
        aimed = response.pointings[response.pointing[::products]] + self.offset.to_value(u.rad) + scatter
        response = evolve(response, pointings=aimed, pointing=np.repeat(np.arange(visits), products))
        if not self.dish_rms.value:
            return response

        array, random = observation.instrument.array, observation.random(same_in_all_fields=True)
        tilts = self.dish_rms.to_value(u.rad) * random.spawn(1)[0].standard_normal((len(array.configurations[0]), 2))
        on_platform = tilts[observation.product_pairs].mean(axis=1)
        shift = rotate(on_platform, observation.beam_angles[:, None]).reshape(-1, 2)
        kernel = label_rows(response.kernel, label_points(shift, SAME_ANGLE))
        example = first_of_each(kernel)
        kernels = response.kernels[response.kernel[example]]
        terms = evolve(kernels.terms, offset=kernels.terms.offset + shift[example])
        return evolve(response, kernels=evolve(kernels, terms=terms), kernel=kernel)
