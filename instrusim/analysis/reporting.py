"""From the parameters of the model to the band powers that are reported.

Guard bands and fitted emissions are marginalized, by leaving out their rows of the covariance. A band's response to the
CMB's power is split in two: its window function, where the power is fitted, and its leakage, where the power is fixed
at the fiducial one. So ⟨band power⟩ = windows · D + leakage · (D − D_fiducial).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from instrusim.analysis.parameters import Band, Segments
from instrusim.base.physics import SPECTRA
from instrusim.base.types import Floats
from instrusim.results.band_powers import BandPowers


def to_band_powers(
    bands: Sequence[Band],
    segments: Segments,
    fixed_power: Floats,
    values: Floats | None,
    covariance: Floats,
    response: Floats,
    offsets: Floats | None,
    **details: Any,
) -> BandPowers:
    """`response` is ∂⟨θ⟩/∂D, (parameters, spectra, segments), and `fixed_power` is the CMB's, (spectra, segments).

    `offsets` are those of the offset-lognormal likelihood. `details` are further fields of the result.
    """
    reported = [band for band in bands if not band.guard]
    count = len(reported)
    response = response[:count]
    fitted = np.zeros(fixed_power.shape, bool)
    for band in bands:
        fitted[band.spectrum] |= segments.within(band)
    # A band that follows a cross-spectrum is an offset from it. Adding that back keeps ⟨power⟩ = windows · D.
    from_shape = np.tensordot(response, fixed_power * fitted, 2)
    return BandPowers(
        spectrum=tuple(SPECTRA[band.spectrum] for band in reported),
        ell_min=np.array([2 * np.pi * band.low for band in reported]),
        ell_max=np.array([2 * np.pi * band.high for band in reported]),
        power=None if values is None else values[:count] + from_shape,
        covariance=(covariance + covariance.T)[:count, :count] / 2,
        offset=None if offsets is None else offsets[:count] - from_shape,
        windows=segments.summed(response * fitted),
        leakage=segments.summed(response * ~fitted),
        **details,
    )
