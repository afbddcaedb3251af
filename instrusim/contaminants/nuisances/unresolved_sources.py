"""Sources too faint to find, as extra covariance."""

from collections.abc import Iterable

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.analysis.nuisance import Emission, Nuisance
from instrusim.base.physics import intensity_per_microkelvin
from instrusim.base.types import Floats
from instrusim.contaminants.counts import Counts
from instrusim.declarations.config import table
from instrusim.declarations.keys import flag, number, one_of_group, quantity
from instrusim.declarations.ranges import FREQUENCIES


@frozen(kw_only=True)
class UnresolvedSources(Nuisance):
    """The shot noise of many faint sources, taken as Gaussian: a constant C_ℓ."""

    example = {"frequency": "95 GHz", "shot_noise": 10}

    frequency: Quantity = quantity(
        u.Hz, positive=True, within=FREQUENCIES, doc="The frequency at which the power or the counts hold."
    )
    shot_noise: float | None = number(positive=True, default=None, group="power", doc="∫ S² dN in Jy²/sr.")
    counts: Counts | None = table(
        Counts, default=None, group="power", doc="Number counts, from which the shot noise follows."
    )
    spectral_index: float = number(minimum=-10, maximum=10, default=0.0, doc="Flux ∝ ν^this.")
    polarization: float = number(minimum=0, maximum=1, default=0.0, doc="The rms polarized fraction.")
    fit: bool = flag(default=False, doc="Whether a factor on the power is fitted with the band powers.")

    def __attrs_post_init__(self) -> None:
        one_of_group(self, "power")

    def emissions(self) -> Iterable[Emission]:
        reference = self.frequency.to_value(u.Hz)
        shot_noise = self.counts.shot_noise if self.counts else self.shot_noise
        assert shot_noise is not None  # one of the two keys is required
        c_ell = shot_noise / intensity_per_microkelvin(reference) ** 2
        # Of TT, EE, BB and TE. Random angles share the polarized power evenly between E and B.
        shares = [1, self.polarization**2 / 2, self.polarization**2 / 2, 0]

        def law(hertz: Floats) -> Floats:
            return (
                (hertz / reference) ** self.spectral_index
                * intensity_per_microkelvin(reference)
                / intensity_per_microkelvin(hertz)
            )

        # On the flat sky, D_ℓ = ℓ²C_ℓ/2π.
        return [
            Emission(
                name="unresolved-sources",
                power=lambda ell: np.outer(shares, c_ell * ell**2 / (2 * np.pi)),
                law=law,
                fitted=self.fit,
            )
        ]
