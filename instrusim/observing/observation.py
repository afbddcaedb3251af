"""One field, as sky components and effects are shown it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from attrs import frozen

from instrusim.base.errors import warn
from instrusim.base.physics import intensity_per_microkelvin
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.hardware.instrument import Instrument
from instrusim.numerics.grouping import batches
from instrusim.numerics.sphere import Frame, on_parallels
from instrusim.observing.curved import SphereGrid, highest_multipole
from instrusim.observing.flat import FlatSky
from instrusim.readers.maps.healpix import SphericalMap
from instrusim.response.real_space import stokes_patterns
from instrusim.response.response import Response
from instrusim.running.random_streams import stream
from instrusim.sky.harmonics import Harmonics, multipoles
from instrusim.sky.modes import SkyModes
from instrusim.sky.spectrum import Spectrum
from instrusim.survey.schedule import Schedule
from instrusim.survey.visits import Visits

# Sources are summed one by one, the brightest first, up to this many values. The rest share one transform.
_VALUES_SUMMED_DIRECTLY = 5e7
_VALUES_AT_ONCE = 5e6


@frozen(kw_only=True, eq=False)
class Observation:
    """One field, as sky components and effects are shown it.

    Plain arrays hold radians, Hz, Jy and thermodynamic µK. Offsets are east and north of the field's centre.

    Attributes
    ----------
    field
        The number of the field, from 0.
    instrument
        What observes it.
    schedule
        The visits to it.
    response
        What each row measures. Rows run over the schedule's visits, the array's `pairs` and, fastest, the channels.
    """

    field: int
    instrument: Instrument
    schedule: Schedule
    response: Response
    _frame: Frame
    _flat: FlatSky
    _visits: Visits
    _seed: int
    _purpose: str = ""

    def random(self, *, same_in_all_fields: bool = False) -> np.random.Generator:
        """This plugin's own stream of random numbers, from its start. It follows from the campaign's seed.

        Parameters
        ----------
        same_in_all_fields
            Give every field the same stream, for what belongs to the instrument and not to the sky.
        """
        return stream(self._seed, 0 if same_in_all_fields else self.field, self._purpose)

    def offsets_of(self, ra: Floats, dec: Floats) -> Floats:
        """Where places on the sky lie in this field.

        Parameters
        ----------
        ra, dec
            ICRS coordinates in radians, each (n,).

        Returns
        -------
        Floats
            East and north of the field's centre in radians, (n, 2).
        """
        return self._frame.from_sky(ra, dec)

    @property
    def beam_angles(self) -> Floats:
        """The position angle in radians, (visits,), of the dishes' own north, with which their beams and feeds turn.

        It is the platform's orientation, or on the ground the parallactic angle.
        """
        return self._visits.beam_angles(np.arange(len(self.schedule)))

    @property
    def product_pairs(self) -> Indices:
        """The two dishes of each product of a visit, numbered from 0, (products, 2)."""
        return self._visits.antennas

    @property
    def bounds(self) -> Floats:
        """The south-west and the north-east corner of the sky that is simulated, as offsets in radians, (2, 2)."""
        return self._flat.middle + np.outer([-0.5, 0.5], self._flat.patch.period)

    def of_spectrum(self, spectrum: Spectrum) -> Complexes:
        """The visibilities of a Gaussian sky with the CMB's frequency dependence, drawn with `random`.

        Parameters
        ----------
        spectrum
            Its power, D_ℓ in µK².

        Returns
        -------
        Complexes
            T, Q and U in Jy, (rows, 3).
        """
        if self.response.latitude is not None:
            return self._of_harmonics(Harmonics.drawn(spectrum, self._lmax, self.random()))
        return self._flat.observe(self.response, self._flat.draw(spectrum, self.random()))

    def of_profile(self, offset: Floats, transform: Callable[[Floats], Floats]) -> Complexes:
        """The visibilities of an unpolarized round object with the CMB's frequency dependence.

        Parameters
        ----------
        offset
            Its centre in radians, (2,).
        transform
            Its Fourier transform in µK sr, as a function of an array of |w| = ℓ/2π in wavelengths.

        Returns
        -------
        Complexes
            T, Q and U in Jy, (rows, 3).
        """
        if (latitude := self.response.latitude) is not None:
            point = Harmonics.of_points(*on_parallels(offset[None], latitude), np.eye(3, 1), self._lmax)
            profile = transform((np.arange(self._lmax + 1) + 0.5) / (2 * np.pi))
            profile[0] = 0  # as on the patch: a profile's integral need not be finite
            return self._of_harmonics(Harmonics(point.alm * profile[multipoles(self._lmax)], self._lmax))
        patch = self._flat.patch
        w, coefficients = patch.wavevectors, np.zeros((3, *patch.shape), complex)
        if self._flat.holds(offset):
            seen = w.any(axis=-1)
            coefficients[0, seen] = transform(np.hypot(*w[seen].T)) * np.exp(2j * np.pi * w[seen] @ offset)
        return self._flat.observe(self.response, SkyModes(patch, coefficients / np.prod(patch.period)))

    def of_sources(self, offsets: Floats, stokes: Floats, law: Callable[[float], Floats]) -> Complexes:
        """The visibilities of point sources.

        Parameters
        ----------
        offsets
            Their places in radians, (n, 2).
        stokes
            Their I, Q and U in Jy, (n, 3). Q and U are about the field's north, along which the offsets run.
        law
            Their spectral energy distributions: a function of one frequency in Hz, which gives the factor on each
            source's `stokes`, (n,).

        Returns
        -------
        Complexes
            T, Q and U in Jy, (rows, 3).
        """
        rows = len(self.response)
        # Most of an all-sky catalogue is far from the field, and must not crowd out the sources that are in it.
        brightness, off_patch = np.abs(stokes).max(axis=1), ~self._flat.holds(offsets)
        order = np.lexsort((-brightness, off_patch))
        bright, faint = np.split(order, [max(int(_VALUES_SUMMED_DIRECTLY / rows), 100)])
        total = np.zeros((rows, 3), complex)
        for part in batches(len(bright), _VALUES_AT_ONCE / rows):
            some = bright[part]
            plain, kept, turned = stokes_patterns(
                self.response, offsets[some], partial(_of_some, law, some), binned=False
            )
            i, q, u = stokes[some].T
            total += np.column_stack([i @ plain, q @ kept, u @ kept])
            if self.response.latitude is not None:
                total[:, 1:] += np.column_stack([u @ turned, -q @ turned])
        faint, frequency = faint[self._flat.holds(offsets[faint])], self.response.frequency
        for hertz in np.unique(frequency) if len(faint) else ():
            flux = stokes[faint].T * law(hertz)[faint] / intensity_per_microkelvin(hertz)
            total[frequency == hertz] += self._of_points(offsets[faint], flux)[frequency == hertz]
        return total

    @property
    def _lmax(self) -> int:
        """That of the response as planned, so that no effect and no node of a channel changes a draw."""
        return highest_multipole(self._visits.response.kernels)

    def _of_points(self, offsets: Floats, flux: Floats) -> Complexes:
        """Through one transform of all the points, whose T, Q and U are (3, n) in µK sr."""
        if (latitude := self.response.latitude) is None:
            return self._flat.observe(self.response, SkyModes.of_points(self._flat.patch, offsets, flux))
        return self._of_harmonics(Harmonics.of_points(*on_parallels(offsets, latitude), flux, self._lmax))

    def _of_map(self, sky: SphericalMap) -> Complexes:
        """A map in µK with the CMB's frequency dependence, on a curved sky."""
        grid = SphereGrid(self._visits.response)
        if share := sky.missing_share(*self._frame.to_sky(self.response.pointings)[:2]):
            warn(f"{share:.0%} of the pointings of field {self.field} fall on unseen pixels of a template.")
        (values,) = sky.harmonics.on_turned_rings([(grid.rings, sky.rotation @ self._frame.rotation)])
        return grid.observe(self.response, values)

    def _of_harmonics(self, harmonics: Harmonics) -> Complexes:
        grid = SphereGrid(self._visits.response)
        return grid.observe(self.response, harmonics.on_rings(grid.rings))


def _of_some(law: Callable[[float], Floats], sources: Indices, hertz: float) -> Floats:
    return law(hertz)[sources]
