"""Separate maps of the CMB and of each foreground.

The data are d = Σ_k R_k s_k + n, where R_k holds the spectral law of the emission k. With all of them in C, the mean of
s_k given the data is S_k R_kᵀ C⁻¹ d. Its error is found from mocks, and holds the noise, the other emissions, and the
modes that the data miss.
"""

from functools import partial

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.imaging.filtering import FieldFilter, Filter
from instrusim.imaging.healpix import HealpixMaps
from instrusim.imaging.mocks import AlikeFields, alike_fields
from instrusim.imaging.wiener import wiener_maps
from instrusim.running.progress import track
from instrusim.running.random_streams import stream

# They leave each pixel's error uncertain by 7%.
_MOCKS = 100
_MOCKS_AT_ONCE = 5


@frozen(eq=False, repr=False)
class ComponentMaps:
    """One emission in one field, on the grid of its `FieldMaps`.

    A foreground is in thermodynamic µK at the frequency where its law is 1, which is its nuisance's `frequency`.

    Attributes
    ----------
    wiener
        T, E and B in µK, (3, rows, columns).
    error
        The rms by which they differ from the true ones within the range of ℓ that the baselines reach, in that shape.
    healpix
        The same emission as HEALPix, if the analysis is on the sphere. Otherwise None.
    """

    wiener: Floats
    error: Floats
    healpix: HealpixMaps | None

    def __repr__(self) -> str:
        return f"<ComponentMaps: {self.wiener.shape[2]} × {self.wiener.shape[1]} pixels>"


def emission_names(survey: Filter) -> list[str]:
    """Those of the CMB and then of the foregrounds, numbered where several have one name."""
    names = ["cmb", *(emission.name for emission in survey.analysis.band_model.emissions)]
    return [
        f"{name} {names[: index + 1].count(name)}" if index and names.count(name) > 1 else name
        for index, name in enumerate(names)
    ]


def component_maps(survey: Filter, field: int, seed: int) -> dict[str, ComponentMaps]:
    """Each emission of a field, with east to the left. `seed` keys the mocks."""
    own = FieldFilter(survey, field)
    variances = [
        survey.analysis.shared(("map errors", each.name, seed), partial(_error_variance, each, seed))
        for each in alike_fields(survey, [field])
    ]
    if not variances:
        raise InputError(f"remove all the data of field {field}. Map the other fields.", "nuisances")
    # Where a scan is cut into strips, a pixel has the error of the strip that sees it best.
    errors, filtered, maps = np.sqrt(np.min(variances, axis=0)), own.filtered(), {}
    for emission, name in enumerate(emission_names(survey)):
        images, healpix = wiener_maps(own, filtered, emission)
        maps[name] = ComponentMaps(images[..., ::-1], errors[emission, ..., ::-1], healpix)
    return maps


def _error_variance(alike: AlikeFields, seed: int) -> Floats:
    """(emissions, 3, north, east). It is infinite at the pixels that are off these fields' sky."""
    random, space = stream(seed, 0, f"map errors {alike.name}"), alike.space
    at_once = len(alike.fields) if alike.mixes else _MOCKS_AT_ONCE
    rounds, total = -(-_MOCKS // at_once), np.zeros(())
    for _ in track(range(rounds), "Errors of the maps"):
        skies, data = zip(*(alike.mock(random) for _ in range(at_once)), strict=True)
        for emissions, filtered in zip(skies, alike.filtered(np.array(data)), strict=True):
            missed = [space.within_reach(sky) - space.wiener(filtered, index) for index, sky in enumerate(emissions)]
            total = total + np.array([alike.image(modes) for modes in missed]) ** 2
    return np.where(space.holds(alike.east, alike.north), total / (rounds * at_once), np.inf)
