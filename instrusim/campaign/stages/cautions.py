"""What a user must be told about a campaign that is valid, but whose results could mislead."""

from collections.abc import Collection, Iterable

import astropy.units as u
import numpy as np

from instrusim.analysis.bands import Bands
from instrusim.analysis.strips import has_wide_beam
from instrusim.base.errors import warn
from instrusim.base.physics import SPECTRA
from instrusim.declarations.added_keys import added_value
from instrusim.declarations.plugins import name_of
from instrusim.hardware.correlator import Correlator, each_band
from instrusim.observing.effect import Effect
from instrusim.observing.sky import Sky
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.running.progress import inform

# A channel's width over its frequency. Against twelve channels, AMiBA's errors are up to 11% too large with channels of
# 0.11, and 2 times with one of 0.21. The paper idealizes with that one, so it gets a note, and a wider one a warning.
_WIDTH_NOTED, _WIDTH_WARNED_OF, _WIDTH_ADVISED = 0.15, 0.22, 0.08
# How far a band's mean may lie outside its spectrum's range, in units of its error. A wide beam sees the steepest
# spectra, and faint B modes. There a far smaller gap misleads, if it doubles the power or reverses its sign.
_GAP_WARNED_OF, _GAP_SEEN = 0.3, 0.02
FLAT_BANDS = "Flat bands"


def check_channels(correlator: Correlator) -> None:
    """A channel is evaluated at its centre, so a wide one misses the uv coverage that its edges give."""
    share = max(float((each.channel_width / each.band.mean()).to_value(u.one)) for each in each_band(correlator))
    if share > _WIDTH_NOTED and added_value(correlator, "channel_shape") != "top-hat":
        advised = int(np.ceil(correlator.channels * share / _WIDTH_ADVISED))
        (warn if share > _WIDTH_WARNED_OF else inform)(
            f"Each channel is {share:.0%} wide, but is evaluated at its centre alone, so errors can be off by 2 times. "
            f"Set instrument.correlator.channels to {advised} or more, "
            'or channel_shape = "top-hat" if the channels are really this wide.'
        )


def left_out_of_forecast(sky: Sky, effects: Iterable[Effect], emissions: Collection[str]) -> list[str]:
    """The parts of a campaign that only a simulation sees. The user is told of them.

    `emissions` names the power that the nuisances add to the covariance, which stands in for components of its kind.
    """
    of_effects = list(dict.fromkeys(f"the effect {name_of(effect)}" for effect in effects))
    kinds = dict.fromkeys((name_of(component), component._emission_name) for component in sky.components)
    of_sky = list(dict.fromkeys(f"the component {name}" for name, emission in kinds if emission not in emissions))
    if sky.map:
        of_sky.append("the sky's map")
    if of_effects:
        warn(f"A forecast has no effects in it, so it leaves out {', '.join(of_effects)}. A run shows what they do.")
    if of_sky:
        inform(f"A forecast knows only the spectrum and the nuisances, so it leaves out {', '.join(of_sky)}.")
    for name, emission in kinds:
        if emission in emissions:
            inform(f"A forecast includes {name} at the power that the nuisance {emission} states, not the component's.")
    return of_effects + of_sky


def check_band_shape(result: BandPowers, bands: Bands, design: Visibilities) -> None:
    """Warn if flat bands give a band a mean that the fiducial spectrum has nowhere within that band."""
    is_wide = any(has_wide_beam(group.response) for group in design.groups)
    # A narrow beam's fit is weighted by its own estimate, so its windows vary from one sky to the next.
    if bands.shape != "flat" or not (is_wide or result.power is None):
        return
    # Whole multipoles on either side are counted, since a band's edge can cut through one.
    within = (result.ell > result.ell_min[:, None] - 1) & (result.ell < result.ell_max[:, None] + 1)
    spectra = result.fiducial[[SPECTRA.index(name) for name in result.spectrum]]
    lowest = np.where(within, spectra, np.inf).min(axis=1)
    highest = np.where(within, spectra, -np.inf).max(axis=1)
    nearest = np.where(within.any(axis=1), np.clip(result.expected, lowest, highest), result.expected)
    gap = np.abs(result.expected - nearest)
    misleading = gap > _GAP_WARNED_OF * result.error
    if is_wide:
        misleading |= (gap > np.abs(nearest)) & (gap > _GAP_SEEN * result.error)
    if misleading.any():
        worst = np.argmax(misleading * gap / result.error)
        warn(
            f"{FLAT_BANDS} describe this sky badly, so power leaks between them. In {misleading.sum()} of {len(gap)} "
            f"bands, `expected` is a value that the spectrum has nowhere in the band: "
            f"{result.spectrum[worst]} at ℓ = {result.ell_min[worst]:.0f}–{result.ell_max[worst]:.0f} expects "
            f"{result.expected[worst]:.3g} ± {result.error[worst]:.2g} µK², where the spectrum runs from "
            f'{lowest[worst]:.3g} to {highest[worst]:.3g}. Set bands.shape = "fiducial", or use narrower bands.'
        )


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
