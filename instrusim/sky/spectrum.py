"""Angular power spectra."""

from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from instrusim.base.errors import InputError
from instrusim.base.physics import ODD_SPECTRA, SPECTRA, is_cross, spectra_axis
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
    TT, EE, BB, TE, TB, EB
        D_ℓ in thermodynamic µK² at each of `ell`, or one value for all. A spectrum that is left out is zero. Only TE,
        TB and EB can be negative, and the covariance of T, E and B must be one that a sky can have: TE² is at most
        TT·EE, and so on. The signs are healpy's.
    """

    ell: Floats = field(converter=_column)
    TT: Floats = field(default=0.0, converter=_column)
    EE: Floats = field(default=0.0, converter=_column)
    BB: Floats = field(default=0.0, converter=_column)
    TE: Floats = field(default=0.0, converter=_column)
    TB: Floats = field(default=0.0, converter=_column)
    EB: Floats = field(default=0.0, converter=_column)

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
            if not is_cross(name):
                cure = "Only TE, TB and EB can be negative: check the order of the columns."
                self._refuse(values < 0, f"negative {name}", cure)
        no_sky = "No sky has that: check the order and the units of the columns."
        for name in filter(is_cross, SPECTRA):
            first, second = (2 * mode for mode in name)
            largest = getattr(self, first) * getattr(self, second) * (1 + _ROUNDING)
            self._refuse(getattr(self, name) ** 2 > largest, f"{name}² > {first}·{second}", no_sky)
        tt, ee, bb, te, tb, eb = (getattr(self, name) for name in SPECTRA)
        determinant = tt * ee * bb + 2 * te * tb * eb - tt * eb**2 - ee * tb**2 - bb * te**2
        # Each of its five terms brings its own rounding.
        self._refuse(determinant < -5 * _ROUNDING * tt * ee * bb, "TE, TB and EB that contradict each other", no_sky)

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
            D_ℓ of TT, EE, BB and TE in µK², (4, *ell.shape). If TB or EB is not zero, both follow: (6, *ell.shape).
        """
        return self._on_axis(ell, self._axis)

    @property
    def _axis(self) -> tuple[str, ...]:
        return spectra_axis(name for name in ODD_SPECTRA if getattr(self, name).any())

    def _on_axis(self, ell: ArrayLike, spectra: tuple[str, ...]) -> Floats:
        """These spectra, whether or not they are zero, (spectra, *ell.shape)."""
        at = np.asarray(ell, float)
        return np.stack([np.interp(at, self.ell, getattr(self, name), left=0, right=0) for name in spectra])

    def _rotated(self, angle: float) -> "Spectrum":
        """The sky with every polarization angle turned by α radians, from north through east.

        E becomes E cos 2α + B sin 2α, and B becomes B cos 2α − E sin 2α. So a sky without TB and EB gains
        TB = −TE sin 2α and EB = −½ (EE − BB) sin 4α.
        """
        cos, sin = np.cos(2 * angle), np.sin(2 * angle)
        mixed = self.EB * np.sin(4 * angle)
        ee = np.maximum(self.EE * cos**2 + self.BB * sin**2 + mixed, 0)
        bb = np.maximum(self.BB * cos**2 + self.EE * sin**2 - mixed, 0)
        te, tb = self.TE * cos + self.TB * sin, self.TB * cos - self.TE * sin
        eb = self.EB * np.cos(4 * angle) - (self.EE - self.BB) * np.sin(4 * angle) / 2
        # Where E and B are fully correlated, rounding could leave the range that a sky can have.
        return Spectrum(self.ell, *attainable(np.stack([self.TT, ee, bb, te, tb, eb])))

    def __contents__(self) -> tuple[object, ...]:
        """What makes two skies equal if they were given the same table."""
        return type(self), *(getattr(self, name).tobytes() for name in ("ell", *SPECTRA))

    def __toml__(self) -> dict[str, list[float]]:
        return {name: getattr(self, name).tolist() for name in ("ell", *self._axis)}

    def __repr__(self) -> str:
        present = [name for name in SPECTRA if getattr(self, name).any()]
        return f"<Spectrum {' '.join(present) or 'of zero'}, ℓ = {self.ell[0]:g} to {self.ell[-1]:g}>"


def mode_amplitudes(power: Floats) -> Floats:
    """The Cholesky factor of the covariance of T, E and B (eq. 9), from four spectra or six along the first axis.

    With unit normal draws g, T = √TT g₁, E = (TE/√TT) g₁ + √(EE − TE²/TT) g₂ and B = √BB g₃. The result holds the
    factor of g₁ in T, of g₂ in E, of g₃ in B and of g₁ in E. With TB and EB, the factors of g₁ and of g₂ in B follow,
    and g₃ has what they leave of BB. Zeros are allowed.
    """
    tt, ee, bb, te, *odd = power
    t, b = np.sqrt(np.maximum(tt, 0)), np.sqrt(np.maximum(bb, 0))
    e_from_t = _ratio(te, t)
    e = np.sqrt(np.maximum(ee - e_from_t**2, 0))
    if not odd:
        return np.stack([t, e, b, e_from_t])
    tb, eb = odd
    b_from_t = np.clip(_ratio(tb, t), -b, b)
    rest = np.sqrt(b**2 - b_from_t**2)
    b_from_e = np.clip(_ratio(eb - e_from_t * b_from_t, e), -rest, rest)
    return np.stack([t, e, np.sqrt(rest**2 - b_from_e**2), e_from_t, b_from_t, b_from_e])


def attainable(power: Floats) -> Floats:
    """The power, (..., spectra, multipoles), clipped to what a sky can have.

    TT, EE and BB are not negative, TE² ≤ TT·EE and TB² ≤ TT·BB. What T does not explain of E and B then limits EB.
    """
    tt, ee, bb, te, *odd = np.moveaxis(power, -2, 0)
    tt, ee, bb = np.maximum([tt, ee, bb], 0)
    te = np.clip(te, -np.sqrt(tt * ee), np.sqrt(tt * ee))
    if odd:
        tb = np.clip(odd[0], -np.sqrt(tt * bb), np.sqrt(tt * bb))
        through_t = _ratio(te * tb, tt)
        free = np.sqrt(np.maximum(ee - _ratio(te**2, tt), 0) * np.maximum(bb - _ratio(tb**2, tt), 0))
        odd = [tb, np.clip(odd[1], through_t - free, through_t + free)]
    return np.stack([tt, ee, bb, te, *odd], axis=-2)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(bottom), where=bottom > 0)
