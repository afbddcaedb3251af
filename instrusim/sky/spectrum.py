"""Angular power spectra."""

from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from instrusim.base.errors import InputError
from instrusim.base.physics import SPECTRA
from instrusim.base.types import Floats, Mask

# Printed tables round each column by itself, so full correlation can read as slightly more.
_ROUNDING = 1e-4


def _column(values: Any) -> Floats:
    try:
        column = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError("holds values that are not numbers. Give lists of plain numbers, in µK².") from None
    column.setflags(write=False)
    return column


@frozen(eq=False, repr=False)
class Spectrum:
    """D_ℓ = ℓ(ℓ+1)C_ℓ/2π in µK². It is linear between the given multipoles and zero outside them.

    Call it with multipoles to evaluate it.

    Parameters
    ----------
    ell
        Two or more multipoles in rising order, (multipoles,).
    TT, EE, BB, TE
        D_ℓ in thermodynamic µK² at each of `ell`, or one value for all. A spectrum that is left out is zero. Only TE
        can be negative, and TE² is at most TT·EE.
    """

    ell: Floats = field(converter=_column)
    TT: Floats = field(default=0.0, converter=_column)
    EE: Floats = field(default=0.0, converter=_column)
    BB: Floats = field(default=0.0, converter=_column)
    TE: Floats = field(default=0.0, converter=_column)

    def __attrs_post_init__(self) -> None:
        ell = self.ell
        if ell.ndim != 1 or len(ell) < 2 or not np.isfinite(ell).all() or ell[0] < 0 or (np.diff(ell) <= 0).any():
            raise InputError("needs two or more multipoles, finite, not negative and in rising order.")
        for name in SPECTRA:
            values = getattr(self, name)
            if values.shape not in ((), ell.shape):
                raise InputError(f"has {values.size} values of {name} for {len(ell)} multipoles. Give one for each.")
            values = np.broadcast_to(values, ell.shape)
            object.__setattr__(self, name, values)
            self._refuse(~np.isfinite(values), f"a value of {name} that is not finite", "Correct or remove that row.")
            if name != "TE":
                self._refuse(values < 0, f"negative {name}", "Only TE can be negative: check the order of the columns.")
        self._refuse(
            self.TE**2 > self.TT * self.EE * (1 + _ROUNDING),
            "TE² > TT·EE",
            "No sky has that: check the order and the units of the columns.",
        )

    def _refuse(self, wrong: Mask, what: str, cure: str) -> None:
        if wrong.any():
            raise InputError(f"has {what} at ℓ = {self.ell[wrong.argmax()]:g}. {cure}")

    def __call__(self, ell: ArrayLike) -> Floats:
        """Evaluate the spectra: `tt, ee, bb, te = spectrum(ell)`.

        Parameters
        ----------
        ell
            Multipoles, which need not be whole. Any shape.

        Returns
        -------
        Floats
            D_ℓ of TT, EE, BB and TE in µK², (4, *ell.shape).
        """
        at = np.asarray(ell, float)
        return np.stack([np.interp(at, self.ell, getattr(self, name), left=0, right=0) for name in SPECTRA])

    def __repr__(self) -> str:
        present = [name for name in SPECTRA if getattr(self, name).any()]
        return f"<Spectrum {' '.join(present) or 'of zero'}, ℓ = {self.ell[0]:g} to {self.ell[-1]:g}>"


def mode_amplitudes(power: Floats) -> Floats:
    """The Cholesky factor of the covariance of T, E and B (eq. 9), from the spectra TT, EE, BB and TE.

    With unit normal draws g, T = √TT g₁, E = (TE/√TT) g₁ + √(EE − TE²/TT) g₂ and B = √BB g₃. The result holds the
    factor of g₁ in T, of g₂ in E, of g₃ in B and of g₁ in E. Zeros are allowed.
    """
    tt, ee, bb, te = power
    t = np.sqrt(np.maximum(tt, 0))
    shared = np.divide(te, t, out=np.zeros_like(t), where=t > 0)
    return np.stack([t, np.sqrt(np.maximum(ee - shared**2, 0)), np.sqrt(np.maximum(bb, 0)), shared])
