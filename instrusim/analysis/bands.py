"""The bands in which power is estimated."""

from itertools import pairwise
from typing import Any

import numpy as np
from attrs import evolve, fields, frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import SPECTRA, STOKES
from instrusim.base.types import Floats
from instrusim.declarations.config import table
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import choice, choices, number, one_of_group
from instrusim.declarations.units import shown

# A wide mosaic resolves far more bands than it can measure well, and each adds to the cost.
_MOST_DEFAULT_BANDS = 10
# More bands than this come from a slip in the width, such as one in the wrong unit.
_MOST_BANDS = 2000
# Bands that follow from a width span the range where the uv coverage is above this share of its peak.
_WELL_COVERED = 0.05


@frozen(kw_only=True)
class Division(HasKeys):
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
        """The name of the key that sets the edges or the width, or None."""
        return one_of_group(self, "cut", required=False)

    @property
    def listed(self) -> Floats | None:
        """The edges in wavelengths, (bands + 1,), or None if they are not listed."""
        if self.ell_edges is not None:
            return np.array(self.ell_edges) / (2 * np.pi)
        return None if self.u_edges is None else np.array(self.u_edges)


@frozen(kw_only=True)
class Bands(Division):
    """Which band powers to estimate. With no edges or width, the width follows from the sampling theorem.

    A band power is D_ℓ = ℓ(ℓ + 1) C_ℓ / 2π in µK². Give at most one of `ell_edges`, `u_edges`, `ell_width` and
    `u_width`. It serves every spectrum that has no table of its own.
    """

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
    TB: Division | None = table(Division, default=None, doc="TB's own edges or width.")
    EB: Division | None = table(Division, default=None, doc="EB's own edges or width.")

    def chosen(self, stokes: tuple[str, ...]) -> tuple[str, ...]:
        """The spectra to estimate. One that cannot be measured is an InputError.

        Parameters
        ----------
        stokes
            The Stokes products of the data, such as ("T", "Q", "U").

        Returns
        -------
        Their names, such as ("TT", "EE", "TE").
        """
        possible = measurable(stokes)
        for name in self.spectra or ():
            if name not in possible:
                raise InputError(
                    f"asks for {name}, but the correlator records only {', '.join(stokes)}. Remove {name}, or use a "
                    'dual-polarization correlator with stokes = ["T", "Q", "U"].',
                    "spectra",
                )
        return self.spectra or tuple(name for name in possible if "B" not in name)

    def division(self, spectrum: str) -> tuple[Division, str]:
        """How one spectrum is cut into bands.

        Parameters
        ----------
        spectrum
            Its name, such as "TT".

        Returns
        -------
        Its own edges or width, or else the common ones, and the key that sets them.
        """
        own = getattr(self, spectrum)
        return (own, f"{spectrum}.{own.given}") if own and own.given else (self, self.given or "")

    def resolved(self, stokes: tuple[str, ...], u: Floats, coverage: Floats, resolution: float) -> "Bands":
        """These bands with every spectrum named and every edge listed.

        Parameters
        ----------
        stokes
            The Stokes products of the data.
        u
            Rising baseline lengths in wavelengths, (multipoles,).
        coverage
            The data's weight at each, in any unit.
        resolution
            The narrowest band that the survey resolves, in wavelengths.
        """

        def with_edges(division: Division) -> dict[str, Any]:
            if division.listed is not None:
                return {field.name: getattr(division, field.name) for field in fields(Division)}
            width = division.u_width if division.ell_width is None else division.ell_width / (2 * np.pi)
            edges = _even_edges(u, coverage, width, resolution, division.given or "")
            return {"ell_edges": None, "u_edges": edges, "ell_width": None, "u_width": None}

        changes: dict[str, Any] = {}
        for name in SPECTRA:
            own = getattr(self, name)
            if own and own.given:
                changes[name] = Division(**with_edges(own))
        return evolve(self, spectra=self.chosen(stokes), **with_edges(self), **changes)

    def _idle_keys(self) -> dict[str, str]:
        chosen = self.chosen(STOKES)
        unused = [name for name in SPECTRA if getattr(self, name) and name not in chosen]
        return {name: f"{name} is not among bands.spectra. Add it there, or remove its table." for name in unused}


def measurable(stokes: tuple[str, ...]) -> tuple[str, ...]:
    """The spectra that these Stokes products are sensitive to."""
    polarized = "Q" in stokes or "U" in stokes
    seen = {"T": "T" in stokes, "E": polarized, "B": polarized}
    return tuple(name for name in SPECTRA if seen[name[0]] and seen[name[1]])


def well_covered(u: Floats, coverage: Floats) -> Floats:
    """Those of the baseline lengths `u` at which the data have a useful weight."""
    return u[coverage >= _WELL_COVERED * coverage.max()]


def _even_edges(u: Floats, coverage: Floats, width: float | None, resolution: float, key: str) -> tuple[float, ...]:
    """Edges in wavelengths, `width` apart and centred on the range that is well covered."""
    covered = well_covered(u, coverage)
    low, span = covered[0], np.ptp(covered)
    if not width:
        resolved = np.clip(int(span / resolution), 1, _MOST_DEFAULT_BANDS)
        width = float(f"{span / resolved:.3g}")  # rounded, since users read and copy the edges
    count = max(round(span / width), 1)
    if count > _MOST_BANDS:
        raise InputError(f"would make {count:,} bands. Use a width that makes at most {_MOST_BANDS:,}.", key)
    first = max(np.round(low + (span - count * width) / 2), 0)
    edges = first + width * np.arange(count + 1)
    # A band in a gap of the coverage joins the one below it.
    seen = [((covered >= start) & (covered < end)).any() for start, end in pairwise(edges)]
    return tuple(float(edge) for edge in edges[[True, *seen[1:], True]])
