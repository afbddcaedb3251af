"""What a user must be told about a campaign that is valid, but whose results could mislead."""

import astropy.units as u
import numpy as np

from instrusim.base.errors import warn
from instrusim.declarations.added_keys import added_value
from instrusim.declarations.plugins import name_of
from instrusim.hardware.correlator import Correlator
from instrusim.observing.effect import Effect
from instrusim.observing.sky import Sky
from instrusim.results.band_powers import BandPowers
from instrusim.running.progress import inform

# A channel's width over its frequency. Against twelve channels, AMiBA's errors are up to 11% too large with channels of
# 0.11, and 2 times with one of 0.21. The paper idealizes with that one, so it gets a note, and a wider one a warning.
_WIDTH_NOTED, _WIDTH_WARNED_OF, _WIDTH_ADVISED = 0.15, 0.22, 0.08


def check_channels(correlator: Correlator) -> None:
    """A channel is evaluated at its centre, so a wide one misses the uv coverage that its edges give."""
    share = max(float((each.channel_width / each.band.mean()).to_value(u.one)) for each in correlator._each_band())
    if share > _WIDTH_NOTED and added_value(correlator, "channel_shape") != "top-hat":
        advised = int(np.ceil(correlator.channels * share / _WIDTH_ADVISED))
        (warn if share > _WIDTH_WARNED_OF else inform)(
            f"Each channel is {share:.0%} wide, but is evaluated at its centre alone, so errors can be off by 2 times. "
            f"Set instrument.correlator.channels to {advised} or more, "
            'or channel_shape = "top-hat" if the channels are really this wide.'
        )


def left_out_of_forecast(sky: Sky, effects: tuple[Effect, ...]) -> list[str]:
    """The parts of a campaign that only a simulation sees. The user is told of them."""
    of_effects = [f"the effect {name_of(effect)}" for effect in effects]
    of_sky = [f"the component {name_of(component)}" for component in sky.components]
    if sky.map:
        of_sky.append("the sky's map")
    if of_effects:
        warn(f"A forecast has no effects in it, so it leaves out {', '.join(of_effects)}. A run shows what they do.")
    if of_sky:
        inform(f"A forecast knows only the spectrum and the nuisances, so it leaves out {', '.join(of_sky)}.")
    return of_effects + of_sky


def warn_of_no_noise() -> None:
    warn(
        'These visibilities have no noise (simulation.noise = "none"), but the estimator subtracts the correlator\'s, '
        "so the band powers are biased. To make noise negligible, lower the correlator's or observe for longer."
    )


def check_chi_squared(result: BandPowers) -> None:
    """Warn if stored data do not scatter as their weights and the fitted sky say."""
    chi_squared, freedom = (result.diagnostics.get(name) for name in ("chi_squared", "degrees_of_freedom"))
    if chi_squared and freedom and abs(chi_squared / freedom - 1) > max(0.1, 6 * np.sqrt(2 / freedom)):
        warn(
            f"χ² is {chi_squared / freedom:.3g} per datum, so the noise or the sky is not as assumed. "
            "Check data.noise, and look for sources and ground pickup."
        )
