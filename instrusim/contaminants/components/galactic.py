"""What the Galactic sky components share: they are Gaussian, or follow a template."""

from functools import cached_property
from typing import Any

import astropy.units as u
from attrs import evolve, fields, frozen

from instrusim.base.errors import InputError, located
from instrusim.base.types import Complexes
from instrusim.contaminants.foregrounds import PowerLaw
from instrusim.declarations.added_keys import added_value
from instrusim.declarations.keys import key
from instrusim.observing.observation import Observation
from instrusim.readers.maps.files import image_centre, read_map
from instrusim.readers.maps.keys import SkyMap, to_sky_map

# The keys that describe a Gaussian sky, and so say nothing of a template.
_OF_POWER = ("TT", "EE", "BB", "te_correlation", "tb_correlation", "eb_correlation", "pivot", "slope")


@frozen(kw_only=True, slots=False)
class Galactic(PowerLaw):
    map: SkyMap | None = key(
        to_sky_map,
        "a path or a table",
        default=None,
        added=True,
        doc="A HEALPix map or a_ℓm of the emission at `frequency`, in place of the powers. It needs a curved sky.",
    )

    def __attrs_post_init__(self) -> None:
        if (template := added_value(self, "map")) is None:
            super().__attrs_post_init__()
            return
        for name in _OF_POWER:
            if getattr(self, name) != getattr(fields(PowerLaw), name).default:
                raise InputError("describes a Gaussian sky, and a map is given. Remove one of them.", name)
        if template.frequency is not None and not u.isclose(template.frequency, self.frequency):
            raise InputError(
                "differs from the component's frequency, at which the map holds. Remove it.", "map.frequency"
            )
        if image_centre(template) is not None:
            raise InputError("is a flat image. Give a HEALPix map or a_ℓm.", "map")

    def _observed(self, observation: Observation) -> Complexes:
        if (template := added_value(self, "map")) is None:
            return super()._observed(observation)
        if observation.response.latitude is None:
            raise InputError('is on the sphere, and the sky is flat. Set sky.geometry = "curved".', "map")
        if (lmax := observation._lmax) not in self._templates:
            with located(table="map"):
                self._templates[lmax] = read_map(evolve(template, frequency=self.frequency), lmax)
        return observation._of_map(self._templates[lmax]) * self._law(observation.response.frequency)[:, None]

    @cached_property
    def _templates(self) -> dict[int, Any]:
        """The map in thermodynamic µK at `frequency`, by the highest multipole to which it has been read."""
        return {}
