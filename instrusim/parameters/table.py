"""The table [parameters]: which are free, and their priors."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from attrs import Factory, frozen

from instrusim.base.errors import InputError, suggest
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import choices, key
from instrusim.declarations.units import shown
from instrusim.parameters.derivatives import VARIED
from instrusim.sky.cosmology import Cosmology

NAMES = (*VARIED, "birefringence", "calibration")


def _priors(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise InputError(f"is {shown(value)}. Write a table of standard deviations, such as {{ tau = 0.007 }}.")
    spelling, priors = {name.lower(): name for name in NAMES}, {}
    for given, width in value.items():
        name = spelling.get(str(given).lower())
        if name is None:
            raise InputError(f"is not a parameter. {suggest(str(given), NAMES)}", str(given))
        if name in priors:
            raise InputError(f"is a second prior on {name}. Remove one.", given)
        if isinstance(width, bool) or not isinstance(width, Real) or not 1e-100 < float(width) < np.inf:
            raise InputError(f"is {shown(width)}. Write a standard deviation: one plain number above zero.", given)
        priors[name] = float(width)
    return priors


@frozen(kw_only=True)
class Parameters(HasKeys):
    """The parameters that are fitted to the band powers. All others are held at the sky's values."""

    free: tuple[str, ...] = choices(
        *NAMES,
        doc="Keys of sky.cosmology; birefringence, in degrees; and calibration, a factor on the sky's temperature.",
    )
    priors: Mapping[str, float] = key(
        _priors,
        "a table of numbers",
        default=Factory(dict),
        doc="The standard deviation of a Gaussian prior on any free parameter, centred on the sky's value.",
    )

    def __attrs_post_init__(self) -> None:
        for name in self.priors:
            if name not in self.free:
                raise InputError(
                    f"is a prior on what is held fixed. Add {name} to free, or remove it.", f"priors.{name}"
                )

    def _check(self, cosmology: Cosmology | None, spectra: tuple[str, ...] | None) -> None:
        """Refuse, before any work, what a campaign with this cosmology and these bands' spectra cannot fit."""
        for name in self.free:
            if name in VARIED and cosmology is None:
                raise InputError(
                    f"has {name}, but the sky's spectrum does not come from parameters. Give sky.cosmology in its "
                    "place: an empty table stands for Planck 2018.",
                    "free",
                )
            if name in VARIED and getattr(cosmology, name) is None:
                raise InputError(f"has {name}, which has no value to start from. Set sky.cosmology.{name}.", "free")
        if "birefringence" in self.free and not {"TB", "EB"} & set(spectra or ()):
            raise InputError('has birefringence, which needs "TB" or "EB". Add one to bands.spectra.', "free")


def parameter_of(objective: str) -> str | None:
    """The parameter that an objective such as "error:r" names. None for any other objective."""
    return {f"error:{name.lower()}": name for name in NAMES}.get(objective.strip().lower())


def check_free(parameters: Parameters | None, name: str) -> None:
    """Refuse an objective whose parameter the campaign does not fit."""
    if parameters is None or name not in parameters.free:
        raise InputError(f"names {name}, which is not free. Add it to the campaign's parameters.free.", "objective")
