"""Errors in each dish's beam."""

from collections.abc import Callable
from functools import lru_cache

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import evolve, frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats
from instrusim.contaminants.effects.deformed_pair import BYTES_PER_BEAM, Deformation, DeformedPair
from instrusim.contaminants.effects.feeds import from_circular
from instrusim.declarations.keys import number, quantity
from instrusim.declarations.units import shown
from instrusim.hardware.baselines import Baselines, baselines_of
from instrusim.hardware.feeds import right_handed
from instrusim.hardware.instrument import Instrument
from instrusim.numerics.grouping import first_of_each, label_close, label_rows
from instrusim.observing.effect import Effect
from instrusim.observing.observation import Observation
from instrusim.response.kernels import SAME_ANGLE
from instrusim.response.response import Response
from instrusim.running.memory import require_memory

_RIGHT, _LEFT = 1, -1
_WIDEST_SQUINT = 10  # beam widths


@frozen(kw_only=True)
class BeamErrors(Effect):
    """Each dish's beam is stretched, and its two hands point apart. The errors are fixed to the dishes.

    A baseline sees the product of its two dishes' voltage patterns, each of which keeps its peak.
    """

    example = {"width_rms": 0.02, "ellipticity_rms": 0.01}
    size_keys = ("width", "width_rms", "ellipticity", "ellipticity_rms", "squint", "squint_rms")

    width: float = number(minimum=-0.3, maximum=0.3, default=0.0, doc="The share by which every beam is too wide.")
    width_rms: float = number(minimum=0, maximum=0.1, default=0.0, doc="Its scatter between dishes.")
    ellipticity: float = number(
        minimum=0, maximum=0.3, default=0.0, doc="(major − minor)/(major + minor) of the stretch that all beams share."
    )
    position_angle: Quantity = quantity(
        u.rad, default="0 deg", doc="That of its major axis, from north through east, with the platform at 0°."
    )
    ellipticity_rms: float = number(
        minimum=0, maximum=0.1, default=0.0, doc="The scatter between dishes of each of the ellipticity's two parts."
    )
    squint: Quantity = quantity(
        u.rad,
        shape=(2,),
        default=("0 deg", "0 deg"),
        doc="From the left hand's beam to the right hand's, east and north with the platform at 0°.",
    )
    squint_rms: Quantity = quantity(u.rad, minimum=0, default="0 deg", doc="Its scatter between dishes, on each axis.")

    def _observe(
        self, observe: Callable[[Response], Complexes], observation: Observation, response: Response
    ) -> Complexes:
        if any(isinstance(dish, DeformedPair) for dish in response.kernels.dishes):
            raise InputError("has beam-errors twice. Put all the errors in one.", "effects")
        self._check_squints(observation.instrument)
        stretches, squints = self._drawn(observation)
        hands = _single_hands(baselines_of(observation.instrument)) if squints.any() else (_RIGHT, _RIGHT)
        # Tables are kept for later fields: those of each pair of hands, at each node of a channel.
        sets_of_tables = (1 if hands else 4) * len(observation._visits.single_beams)

        def through(first_hand: int | Floats, second_hand: int | Floats) -> Complexes:
            """T, Q and U, (3, visits, products), with these hands on the first and the second dish of each pair."""
            first, second = (_deformations(stretches, squints, hand) for hand in (first_hand, second_hand))
            deformed = _deformed(response, _beams(baselines_of(observation.instrument), first, second), observation)
            _require_tables(deformed, sets_of_tables)
            return observe(deformed).T.reshape(3, len(observation.schedule), -1)

        if hands:
            # Each baseline has a single beam.
            return through(*hands).reshape(3, -1).T
        rr = through(_RIGHT, _RIGHT)[0]
        ll = through(_LEFT, _LEFT)[0]
        rl = np.tensordot([0, 1, 1j], through(_RIGHT, _LEFT), 1)
        lr = np.tensordot([0, 1, -1j], through(_LEFT, _RIGHT), 1)
        return from_circular(rr, ll, rl, lr, observation).reshape(-1, 3)

    def _check_squints(self, instrument: Instrument) -> None:
        width = instrument.dish.fwhm(float(instrument.correlator.band.min().to_value(u.Hz))) * u.rad
        for name in ("squint", "squint_rms"):
            if np.abs(value := getattr(self, name)).max() > _WIDEST_SQUINT * width:
                raise InputError(
                    f"has beam-errors with {name} = {shown(value)}, and the beam is {width.to(u.arcmin):.3g} wide. "
                    "Check its unit.",
                    "effects",
                )

    def _drawn(self, observation: Observation) -> tuple[Floats, Floats]:
        """Each dish's stretch of east and north, (dishes, 2, 2), and its squint in radians, (dishes, 2)."""
        dishes = len(baselines_of(observation.instrument).each_dish)
        scatter = observation.random(same_in_all_fields=True).standard_normal((5, dishes))
        width = 1 + self.width + self.width_rms * scatter[0]
        twice = 2 * self.position_angle.to_value(u.rad)
        plus = self.ellipticity * np.cos(twice) + self.ellipticity_rms * scatter[1]
        cross = self.ellipticity * np.sin(twice) + self.ellipticity_rms * scatter[2]
        stretches = width * np.array([[1 - plus, cross], [cross, 1 + plus]])
        squints = self.squint.to_value(u.rad) + self.squint_rms.to_value(u.rad) * scatter[3:].T
        return stretches.transpose(2, 0, 1), squints


def _single_hands(baselines: Baselines) -> tuple[Floats, Floats] | None:
    """If each baseline multiplies two circular feeds, each dish's hand as the first and as the second of a pair."""
    if not baselines.products.has_known_feeds:
        return None
    feeds = baselines.products.possible_feeds[0]
    right = right_handed(feeds, len(baselines.each_dish))
    if right is None or len(feeds.products) > 1:
        return None
    as_first, as_second = np.where(right, _RIGHT, _LEFT).T[feeds.products[0]]
    return as_first, as_second


def _require_tables(deformed: Response, sets: int) -> None:
    """Each beam has a table at each frequency, and on the ground a larger one for each step of w."""
    kernels = deformed.kernels
    beams = len(kernels._families[1])
    require_memory(
        sets * (beams * BYTES_PER_BEAM + kernels._w_table_bytes),
        f"the {sets * beams:,} beams of beam-errors",
        "Use fewer channels or dishes, or only errors that all dishes share.",
    )


def _deformations(stretches: Floats, squints: Floats, hands: int | Floats) -> tuple[Deformation, ...]:
    centres = np.reshape(hands, (-1, 1)) * squints / 2
    return tuple(
        Deformation(tuple(stretch.ravel()), tuple(centre)) for stretch, centre in zip(stretches, centres, strict=True)
    )


@lru_cache(maxsize=4)
def _beams(
    baselines: Baselines, as_first: tuple[Deformation, ...], as_second: tuple[Deformation, ...]
) -> tuple[DeformedPair, ...]:
    """The beam of each baseline. All fields share them, and so do baselines with the same dishes and errors."""
    distinct: dict[tuple[object, ...], DeformedPair] = {}
    beams = []
    for (first, second), planned in zip(baselines.pairs, baselines.beam, strict=True):
        dishes = baselines.each_dish[first], baselines.each_dish[second]
        errors, nominal = (as_first[first], as_second[second]), baselines.beams[planned]
        beam = DeformedPair(diameter=nominal.diameter, planned=nominal, dishes=dishes, deformations=errors)
        beams.append(distinct.setdefault((*map(id, dishes), *errors), beam))
    return tuple(beams)


def _deformed(response: Response, beams: tuple[DeformedPair, ...], observation: Observation) -> Response:
    """The response with these beams for the baselines, turned as the dishes are."""
    distinct = {id(beam): beam for beam in beams}
    number = {key: place for place, key in enumerate(distinct)}
    products = len(observation.product_pairs)
    dish = np.resize(np.repeat([number[id(beam)] for beam in beams], products // len(beams)), len(response))
    angle = np.repeat(observation.beam_angles, products)
    kernel = label_rows(response.kernel, dish, label_close(angle, SAME_ANGLE))
    example = first_of_each(kernel)
    kernels = response.kernels[response.kernel[example]]
    terms = evolve(kernels.terms, dish=dish[example], angle=angle[example])
    return evolve(response, kernels=evolve(kernels, dishes=tuple(distinct.values()), terms=terms), kernel=kernel)
