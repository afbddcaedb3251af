"""Products that mix T, Q and U, such as RL = Q + iU.

A mixed datum responds to the modes of T, E and B with three kernels, G_T, G_E and G_B. An auto-spectrum XX adds G_X
G_X′ to the covariance of two data, and a cross-spectrum XY adds G_X G_Y′ + G_Y G_X′. That is (G_X + G_Y)(G_X + G_Y)′
less the two squares. So with these sums as further *components*, every spectrum is a weighted sum of squares, as it is
for one plain Stokes product, and the same code serves both.
"""

import numpy as np

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.polar import Tile
from instrusim.response.kernels import Kernels


def _square_weights(spectra: tuple[str, ...]) -> Floats:
    """The weight of each component's square in each spectrum, (spectra, components). The two come in one order."""
    weights = np.eye(len(spectra))
    for spectrum, (first, second) in enumerate(map(tuple, spectra)):
        if first != second:
            weights[spectrum, [spectra.index(2 * first), spectra.index(2 * second)]] = -1
    return weights


class MixedKernels:
    def __init__(self, kernels: Kernels, spectra: tuple[str, ...]) -> None:
        self._spectra, self.square_weights = spectra, _square_weights(spectra)
        self._per_stokes = [kernels.of_stokes(stokes) for stokes in range(3)]

    def components(self, tile: Tile) -> list[tuple[Complexes, Complexes]]:
        """Each component at w and at −w on a tile, as `Tile.values` gives a kernel."""
        cos, sin = np.cos(2 * tile.angles), np.sin(2 * tile.angles)
        t, q, u = (np.array(tile.values(kernels)) for kernels in self._per_stokes)
        modes = {"T": t, "E": q * cos + u * sin, "B": q * sin - u * cos}
        sums = [
            modes[first] if first == second else modes[first] + modes[second]
            for first, second in map(tuple, self._spectra)
        ]
        return [(at_w, at_minus_w) for at_w, at_minus_w in sums]
