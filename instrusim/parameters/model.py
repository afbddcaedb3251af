"""The band powers that given values of the free parameters predict.

    D_ℓ = calibration² · rotated(As/As₀ · shape, birefringence),      shape = D₀ + Σ_p (δ_p ∂_p + ½ δ_p² ∂_p²) shape

Here δ_p is a parameter's distance from the sky's value. Far from there, `anchor` corrects the series with CAMB itself.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve

from instrusim.base.physics import EVEN_SPECTRA, SPECTRA
from instrusim.base.types import Floats
from instrusim.parameters.derivatives import VARIED, shape_derivatives, shape_of
from instrusim.results.band_powers import BandPowers
from instrusim.sky.cosmology import Cosmology

# Derivatives end at a multiple of this, so that similar designs share them. Lensing draws on multipoles up to here.
_ELL_BLOCK = 2500
# The sky's value and a small step, for the parameters that CAMB does not know.
_OTHERS = {"birefringence": (0.0, 0.1), "calibration": (1.0, 0.01)}


def shortened(cosmology: Cosmology, reach: float) -> Cosmology:
    """The same cosmology, without the multipoles that are far beyond ℓ = `reach`."""
    return evolve(cosmology, ell_max=min(cosmology.ell_max, _ELL_BLOCK * math.ceil(reach / _ELL_BLOCK)))


def rotated(power: Floats, degrees: float) -> Floats:
    """TT, EE, BB, TE, TB and EB once Q + iU is multiplied by exp(2iα), in HEALPix's convention. TB and EB may lack."""
    tt, ee, bb, te, tb, eb = np.pad(power, [(0, len(SPECTRA) - len(power)), (0, 0)])
    cos, sin = np.cos(2 * np.radians(degrees)), np.sin(2 * np.radians(degrees))
    # E′ = E cos 2α − B sin 2α, and B′ = E sin 2α + B cos 2α.
    return np.stack(
        [
            tt,
            cos**2 * ee + sin**2 * bb - 2 * sin * cos * eb,
            sin**2 * ee + cos**2 * bb + 2 * sin * cos * eb,
            cos * te - sin * tb,
            sin * te + cos * tb,
            sin * cos * (ee - bb) + (cos**2 - sin**2) * eb,
        ]
    )


def through_windows(result: BandPowers, power: Floats) -> Floats:
    """The mean band powers of D_ℓ at `result.ell`. Spectra that the windows do not have are dropped."""
    seen = power[: len(result.fiducial)]
    return np.tensordot(result.windows, seen, 2) + np.tensordot(result.leakage, seen - result.fiducial, 2)


class BandModel:
    """Call it with the values of the parameters `names`, to get the mean of `result`'s band powers in µK².

    `start` holds the sky's values, and `steps` a change of each that is small.
    """

    def __init__(self, result: BandPowers, names: Sequence[str], cosmology: Cosmology | None) -> None:
        self.names, self._result = tuple(names), result
        self._cosmology = cosmology and shortened(cosmology, result.ell[-1])
        known = [(getattr(cosmology, name), VARIED[name].step) if name in VARIED else _OTHERS[name] for name in names]
        self.start, self.steps = np.array(known).T
        self._derivatives = {
            name: self._at_windows(shape_derivatives(self._cosmology, name)) for name in names if name in VARIED
        }
        self._correction = np.zeros_like(result.fiducial)

    def __call__(self, values: Floats) -> Floats:
        ratios = {name: values[i] / self.start[i] for i, name in enumerate(self.names) if name in ("As", "calibration")}
        shape = self._result.fiducial + self._series(values) + self._correction
        power = shape * ratios.get("As", 1.0) * ratios.get("calibration", 1.0) ** 2
        return through_windows(self._result, rotated(power, self._distances(values).get("birefringence", 0.0)))

    def jacobian(self, values: Floats) -> Floats:
        """∂(band power)/∂(parameter), (bands, parameters). The model is a parabola along each, or nearly."""
        return np.stack(
            [(self(values + step) - self(values - step)) / (2 * step.sum()) for step in np.diag(self.steps)], 1
        )

    def doubt(self, values: Floats) -> Floats:
        """How far each band may be from CAMB's own, in µK²: the second order, with mixed terms as large as the rest."""
        distances = self._distances(values)
        roots = np.zeros_like(self._result.fiducial)
        for name, (_, second) in self._derivatives.items():
            roots += abs(distances[name]) * np.sqrt(np.abs(second))
        return np.abs(np.tensordot(self._result.windows + self._result.leakage, roots**2 / 2, 2))

    def anchor(self, values: Floats) -> None:
        """Make the model agree with CAMB at these values, or at the nearest that CAMB takes."""
        assert self._cosmology is not None, "without CAMB's parameters there is no doubt"
        allowed: dict[str, Any] = {
            name: float(np.clip(value, VARIED[name].least, VARIED[name].most)) if name in VARIED else value
            for name, value in zip(self.names, values, strict=True)
        }
        moved = evolve(self._cosmology, **{name: allowed[name] for name in self._derivatives})
        change = shape_of(moved, self._cosmology.As) - shape_of(self._cosmology, self._cosmology.As)
        self._correction = self._at_windows(change) - self._series(np.array(list(allowed.values())))

    def _distances(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.names, values - self.start, strict=True))

    def _series(self, values: Floats) -> Floats:
        distances, change = self._distances(values), np.zeros_like(self._result.fiducial)
        for name, (first, second) in self._derivatives.items():
            change += distances[name] * first + distances[name] ** 2 / 2 * second
        return change

    def _at_windows(self, from_camb: Floats) -> Floats:
        """(..., 4, multipoles from 2) to the spectra and multipoles of the windows, with zero where CAMB gave none."""
        index = np.rint(self._result.ell).astype(int) - 2
        known = (index >= 0) & (index < from_camb.shape[-1])
        padded = np.zeros((*from_camb.shape[:-2], *self._result.fiducial.shape))
        padded[..., : len(EVEN_SPECTRA), known] = from_camb[..., index[known]]
        return padded
