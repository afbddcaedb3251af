"""The covariance of a survey on the sphere that has more data than modes.

Annulus by annulus in ℓ, trial skies are observed until the combinations Q of `orthonormal` hold all that the data say
of it. Their response to every a_ℓm is then G = (RᵀQ)ᵀ. That is exact for any Q, so what the trials miss costs a little
precision and no bias. The trials are the same in every run, whatever its seed.

The two `halves` of a symmetric survey see different modes. So one trial serves both, and so does one transform.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
from attrs import evolve

from instrusim.base.types import Floats, FloatsOrComplexes, Indices
from instrusim.covariance.dense.block import WINDOW_BATCH_BYTES
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.modes.block import ModeBlock
from instrusim.covariance.modes.rings import Annulus, Component, RingResponse, fewest_modes
from instrusim.covariance.sphere.annuli import TrialAnnulus, TrialSkies
from instrusim.covariance.sphere.halves import Combined, Half, RealModes
from instrusim.covariance.sphere.response import SphereResponse
from instrusim.covariance.sphere.whole import MULTIPOLES_IN_ANNULUS, halves_of, multipoles_to_rings
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import batches
from instrusim.observing.curved import SphereGrid
from instrusim.running.progress import track
from instrusim.running.random_streams import complex_normal, stream
from instrusim.running.threads import in_threads
from instrusim.sky.harmonics import multipoles

_SKIES_AT_ONCE = 48
# The first trials of an annulus are this share of those that it is expected to need, and later ones this much more.
_FIRST_TRIALS, _MORE_TRIALS = 0.98, 0.1
# A response to some multipoles is left out if its mean variance there is below this share of κ.
_NEGLIGIBLE = 0.01

# From the number of an annulus of the result, and T, E or B, to responses: each with the number of its first
# combination, and (rings, modes, combinations).
_Pieces = defaultdict[tuple[int, str], list[tuple[int, Floats]]]


def compressed_blocks(part: IndependentPart, model: PowerModel, skies: Sequence[TrialSkies]) -> list[ModeBlock]:
    """The covariance of a part on the sphere, in combinations of its data. `skies` are those of `trial_skies`."""
    parities = halves_of(part)
    by_kind = [[Combined(part, parity, kind) for parity in parities] for kind in skies]
    halves = [Half(part, parity, list(own)) for parity, *own in zip(parities, *by_kind, strict=True)]
    pieces = [[_Pieces(list) for _ in halves] for _ in model.seds]
    for kind, combined in zip(skies, by_kind, strict=True):
        trials_per_mode = 0.0
        for annulus in track(kind.annuli, f"Combining the data of {' and '.join(kind.modes)}"):
            firsts, modes = [len(half) for half in halves], annulus.stop**2 - annulus.first**2
            observer = _Observer(part, model, annulus, combined)
            trials_per_mode = observer.add_trials(trials_per_mode * modes) / modes
            for emission, of_emission in enumerate(pieces):
                for gathered, first, found in zip(of_emission, firsts, observer.response(emission), strict=True):
                    for key, values in found.items():
                        gathered[key].append((first, values))

    annuli = [annulus for kind in skies for annulus in kind.annuli]
    to_rings = multipoles_to_rings(_multipoles_of(_annulus_of(max(each.lmax for each in annuli)))[-1], model)
    precision = np.result_type(*(kind.precision for kind in skies)).type
    signal_to_noise = np.max([kind.worth.max(axis=0) for kind in skies], axis=0)
    blocks = []
    for half, *of_half in zip(halves, *pieces, strict=True):
        joined = (_joined(each, signal_to_noise, precision) for each in of_half)
        responses = [RingResponse(each, to_rings, len(half), precision, model.spectra) for each in joined]
        if len(half):
            blocks.append(ModeBlock(part, model, half, responses, rest_is_noise=False))
            blocks[-1].window_batch_bytes = window_batch_bytes(len(half))
    return blocks


def window_batch_bytes(combinations: float) -> float:
    """Each batch of windows goes through all the rings, so a large block's may take as much as the fit's two C⁻¹."""
    return max(WINDOW_BATCH_BYTES, 2 * 8 * combinations**2)


class _Observer:
    """The work on one annulus, with the data that it reaches and on a grid that is just fine enough for them."""

    def __init__(self, part: IndependentPart, model: PowerModel, annulus: TrialAnnulus, halves: list[Combined]) -> None:
        self._annulus, self._halves = annulus, halves
        self._kind = kind = halves[0].kind
        baselines, (shortest, longest) = length(part.response.uv), annulus.reaching
        self._rows = np.flatnonzero((baselines >= shortest) & (baselines < longest))
        columns = tuple(part.stokes[column] for column in kind.columns)
        seen = [evolve(part.response, kernels=part.kernels_for(sed))[self._rows] for sed in model.seds]
        grid = SphereGrid(seen[0], radius=kind.radius, lmax=annulus.lmax)
        self._responses = [SphereResponse(each, columns, grid, kind.precision, many_skies=True) for each in seen]
        self._before = [len(half.orthonormal) for half in halves]

    def add_trials(self, expected: float) -> int:
        """Add trials until each half has enough, and return the most that one has kept."""
        stretches, matrices = zip(
            *(h.from_visibilities(self._rows, self._annulus.seen_by) for h in self._halves), strict=True
        )

        def data_of(first: int, batch: slice) -> list[FloatsOrComplexes]:
            visibilities = self._observe_trials(first + batch.start, batch.stop - batch.start)
            return [half.joined(matrix @ visibilities) for half, matrix in zip(self._halves, matrices, strict=True)]

        wanting, drawn, wanted = list(range(len(self._halves))), 0, _FIRST_TRIALS * expected
        while wanting:
            count = max(int(wanted), _SKIES_AT_ONCE)
            found = list(in_threads(partial(data_of, drawn), _even_batches(count)))
            for half in list(wanting):
                trials = np.hstack([each[half] for each in found])
                if self._halves[half].orthonormal.add(trials, stretches[half], drawn, self._kind.loss):
                    wanting.remove(half)
            drawn += count
            # Where the expected count was far too low, there is nothing to go by.
            wanted = drawn * (_MORE_TRIALS if drawn < 1.3 * expected else 0.5)
        return max(len(half.orthonormal) - before for half, before in zip(self._halves, self._before, strict=True))

    def response(self, emission: int) -> list[dict[tuple[int, str], Floats]]:
        """For each half, G of its new combinations: (rings, modes, combinations) by annulus and by T, E or B."""
        annulus, kind, halves = self._annulus, self._kind, self._halves
        stretches, matrices = zip(
            *(half.from_visibilities(self._rows, annulus.reaching) for half in halves), strict=True
        )
        columns = [
            half.orthonormal.columns(before, data)
            for half, before, data in zip(halves, self._before, stretches, strict=True)
        ]
        numbers = range(_annulus_of(annulus.lowest), _annulus_of(annulus.lmax) + 1)
        modes = [[RealModes(_multipoles_of(n), annulus.lmax, half.parity) for n in numbers] for half in halves]
        found: list[list[Floats]] = [
            [np.zeros((len(kind.modes), *each.shape, own.shape[1]), kind.precision) for each in of_half]
            for of_half, own in zip(modes, columns, strict=True)
        ]

        def fill(batch: slice) -> None:
            visibilities: Floats = np.zeros((matrices[0].shape[1], batch.stop - batch.start), kind.precision)
            for half, matrix, own in zip(halves, matrices, columns, strict=True):
                visibilities[:, : own[:, batch].shape[1]] += matrix.T @ half.parted(own[:, batch])
            alm = self._responses[emission].transpose(visibilities)
            for of_half, targets in zip(modes, found, strict=True):
                for each, target in zip(of_half, targets, strict=True):
                    target[..., batch] = each.of(alm[: target[..., batch].shape[-1]])

        list(in_threads(fill, _even_batches(max(each.shape[1] for each in columns))))
        return [
            {(n, mode): values for n in numbers for mode, values in self._worth_keeping(n, of_half.pop(0)).items()}
            for of_half in found
        ]

    def _worth_keeping(self, number: int, responses: Floats) -> dict[str, Floats]:
        """Those of an annulus's responses, (T or E or B, rings, modes, combinations), that are not negligible."""
        kind, kept = self._kind, {}
        if kind.paired:
            # The imaginary part is the real one with Q and U turned by 45°, which takes E to B and B to −E.
            e, b = responses
            responses = np.array([np.stack(pair, axis=-1).reshape(*e.shape[:-1], -1) for pair in ((e, b), (b, -e))])
        for mode, power, values in zip(kind.modes, kind.power.max(axis=0), responses, strict=True):
            variance = power.take(_multipoles_of(number), mode="clip") @ np.einsum("rmc,rmc->r", values, values)
            if variance > _NEGLIGIBLE * kind.loss * values.shape[-1]:
                kept[mode] = values.copy()
        return kept

    def _observe_trials(self, first: int, count: int) -> Floats:
        """The visibilities of these trial skies, each the sum of all the emissions."""
        annulus, kind = self._annulus, self._kind
        random, ell = stream(first, annulus.first, f"trial skies of {kind.modes}"), multipoles(annulus.lmax)
        within = np.flatnonzero((ell >= annulus.first) & (ell < annulus.stop))
        # Those with m = 0 are real, and the others have half of their variance in each part.
        rms = np.sqrt((kind.power / kind.relief)[..., ell[within]] / np.where(within <= annulus.lmax, 1, 2))
        alm = np.zeros((count, len(kind.modes), len(ell)), np.result_type(kind.precision, 1j))
        total = []
        for response, own in zip(self._responses, rms, strict=True):
            alm[..., within] = complex_normal(random, (count, *own.shape)) * own
            total.append(response.observe(alm))
        return sum(total[1:], total[0])


def _even_batches(count: int) -> list[slice]:
    """An even number of batches of equal size, which keeps two cores busy to the end."""
    pairs = int(np.ceil(count / (2 * _SKIES_AT_ONCE)))
    return list(batches(count, np.ceil(count / (2 * pairs)))) if count else []


def _annulus_of(ell: int) -> int:
    """The annuli of the result are narrower than those of the trials, and begin at ℓ = 2."""
    return (ell - 2) // MULTIPOLES_IN_ANNULUS


def _multipoles_of(annulus: int) -> Indices:
    return 2 + MULTIPOLES_IN_ANNULUS * annulus + np.arange(MULTIPOLES_IN_ANNULUS)


def _joined(pieces: _Pieces, signal_to_noise: Floats, precision: type) -> list[Annulus]:
    """Each annulus from its pieces, which are used up, in the fewest modes that give the same covariance."""

    def annulus(number: int) -> Annulus:
        of_mode = {mode: pieces.pop((number, mode)) for mode in "TEB" if (number, mode) in pieces}
        spans = [slice(own[0][0], own[-1][0] + own[-1][1].shape[-1]) for own in of_mode.values()]
        starts = np.cumsum([0, *(span.stop - span.start for span in spans)])
        together: Floats = np.zeros((*next(iter(of_mode.values()))[0][1].shape[:2], starts[-1]), precision)
        for own, span, start in zip(of_mode.values(), spans, starts, strict=False):
            for first, values in own:
                together[..., start + first - span.start :][..., : values.shape[-1]] = values
        ell = _multipoles_of(number)
        # T, E and B keep the same combinations of the modes, so that cross-spectra stay as they are.
        thinned = np.split(fewest_modes(together, signal_to_noise.take(ell, mode="clip").max()), starts[1:-1], axis=-1)
        components = {mode: Component(span, each) for mode, span, each in zip(of_mode, spans, thinned, strict=True)}
        return Annulus(slice(int(ell[0]) - 2, int(ell[-1]) - 1), components)

    return list(in_threads(annulus, sorted({number for number, _ in pieces})))
