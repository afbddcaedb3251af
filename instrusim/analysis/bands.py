"""The bands in which power is estimated."""

from itertools import pairwise

import numpy as np
from attrs import evolve, fields, frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import SPECTRA
from instrusim.base.types import Floats
from instrusim.declarations.config import table
from instrusim.declarations.keys import choice, choices, number, one_of_group
from instrusim.declarations.units import shown

_MOST_DEFAULT_BANDS = 10
_MOST_BANDS = 2000
# Bands that follow from a width span the range where the uv coverage is above this share of its peak.
_WELL_COVERED = 0.05


@frozen(kw_only=True)
class Division:
    """How the multipoles are cut into bands."""

    ell_edges: tuple[float, ...] | None = number(
        minimum=0, shape=(None,), default=None, group="cut", doc="The edges of the bands in ℓ."
    )
    u_edges: tuple[float, ...] | None = number(
        minimum=0, shape=(None,), default=None, group="cut", doc="The edges in wavelengths, u = ℓ/2π."
    )
    ell_width: float | None = number(
        positive=True, default=None, group="cut", doc="Bands of this width in ℓ, over the range that is well covered."
    )
    u_width: float | None = number(positive=True, default=None, group="cut", doc="The same, in wavelengths.")

    def __attrs_post_init__(self) -> None:
        given = one_of_group(self, "cut", required=False)
        if given and given.endswith("edges"):
            edges = getattr(self, given)
            if len(edges) < 2 or (np.diff(edges) <= 0).any():
                raise InputError(f"is {shown(edges)}. List two or more edges in rising order.", given)

    @property
    def given(self) -> str | None:
        """The key that is set."""
        return one_of_group(self, "cut", required=False)

    @property
    def listed(self) -> Floats | None:
        """The edges in wavelengths, if they are listed."""
        if self.ell_edges is not None:
            return np.array(self.ell_edges) / (2 * np.pi)
        return None if self.u_edges is None else np.array(self.u_edges)


@frozen(kw_only=True)
class Bands(Division):
    """Which band powers to estimate. With no edges or width, the width follows from the sampling theorem."""

    spectra: tuple[str, ...] | None = choices(
        *SPECTRA, default=None, doc="Default: those of TT, EE and TE that the correlator measures."
    )
    shape: str = choice("flat", "fiducial", default="flat", doc="The shape of D_ℓ within a band.")
    outside: str = choice(
        "fiducial", "fit", default="fiducial", doc="Hold other power at the sky's spectrum, or fit it in guard bands."
    )
    TT: Division | None = table(Division, default=None, doc="TT's own edges or width.")
    EE: Division | None = table(Division, default=None, doc="EE's own edges or width.")
    BB: Division | None = table(Division, default=None, doc="BB's own edges or width.")
    TE: Division | None = table(Division, default=None, doc="TE's own edges or width.")

    def chosen(self, stokes: tuple[str, ...]) -> tuple[str, ...]:
        """The spectra to estimate from these Stokes products."""
        possible = measurable(stokes)
        for name in self.spectra or ():
            if name not in possible:
                raise InputError(
                    f"asks for {name}, but the correlator records only {', '.join(stokes)}. Remove {name}, or use a "
                    'dual-polarization correlator with stokes = ["T", "Q", "U"].',
                    "spectra",
                )
        return self.spectra or tuple(name for name in possible if name != "BB")

    def division(self, spectrum: str) -> tuple[Division, str]:
        """A spectrum's division, and the key that sets it."""
        own = getattr(self, spectrum)
        return (own, f"{spectrum}.{own.given}") if own and own.given else (self, self.given or "")

    def resolved(self, stokes: tuple[str, ...], u: Floats, coverage: Floats, resolution: float) -> "Bands":
        """These bands with every spectrum named and every edge listed. `coverage` is the data's weight against `u`."""

        def with_edges(division: Division) -> dict[str, tuple[float, ...] | None]:
            if division.listed is not None:
                return {field.name: getattr(division, field.name) for field in fields(Division)}
            width = division.u_width or (division.ell_width and division.ell_width / (2 * np.pi))
            edges = _even_edges(u, coverage, width, resolution, division.given or "")
            return {"ell_edges": None, "u_edges": edges, "ell_width": None, "u_width": None}

        own = {name: Division(**with_edges(each)) for name in SPECTRA if (each := getattr(self, name)) and each.given}  # type: ignore[arg-type]
        return evolve(self, spectra=self.chosen(stokes), **with_edges(self), **own)  # type: ignore[arg-type]


def measurable(stokes: tuple[str, ...]) -> tuple[str, ...]:
    intensity, polarization = "T" in stokes, "Q" in stokes or "U" in stokes
    able = (intensity, polarization, polarization, intensity and polarization)
    return tuple(name for name, possible in zip(SPECTRA, able, strict=True) if possible)


def well_covered(u: Floats, coverage: Floats) -> Floats:
    return u[coverage >= _WELL_COVERED * coverage.max()]


def _even_edges(u: Floats, coverage: Floats, width: float | None, resolution: float, key: str) -> tuple[float, ...]:
    covered = well_covered(u, coverage)
    low, span = covered[0], np.ptp(covered)
    if not width:
        width = float(f"{span / np.clip(int(span / resolution), 1, _MOST_DEFAULT_BANDS):.3g}")
    count = max(round(span / width), 1)
    if count > _MOST_BANDS:
        raise InputError(f"would make {count:,} bands. Use a width that makes at most {_MOST_BANDS:,}.", key)
    edges = max(np.round(low + (span - count * width) / 2), 0) + width * np.arange(count + 1)
    # A band in a gap of the coverage joins the one below it.
    seen = [((covered >= start) & (covered < end)).any() for start, end in pairwise(edges)]
    return tuple(float(edge) for edge in edges[[True, *seen[1:], True]])
