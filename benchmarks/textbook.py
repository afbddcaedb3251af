"""One Fisher matrix as the paper writes it (eqs. 6–8 and 14), for AMiBA on an n × n mosaic of 6 h a pointing.

It holds a whole matrix for each band. From instrusim it takes only the spectrum.
"""

import json
import sys
from itertools import pairwise

import numpy as np

from instrusim import Sky

DIAMETER, SPACING, HERTZ, BANDWIDTH, KELVIN, SECONDS = 0.6, 0.65, np.array([90e9, 100e9]), 10e9, 70, 6 * 3600
EDGES, STEP = [10, 150, 240, 330, 420, 640], 6.0
C, H, K = 299_792_458.0, 6.62607015e-34, 1.380649e-23

side = int(sys.argv[1])
grid = np.radians(15 / 60) * np.arange(side)
pointings = np.repeat((grid + 1j * grid[:, None]).ravel(), 18)
thirds = np.exp(1j * np.pi * np.arange(3) / 3)
metres = SPACING * np.concatenate([thirds, 3**0.5 * np.exp(1j * np.pi / 6) * thirds, 2 * thirds])
copies = np.tile(np.repeat([4, 2, 1], 6), side**2)
hertz = np.tile(HERTZ, 9 * side**2)
uv, width = np.tile(np.repeat(metres, 2), side**2) * hertz / C, DIAMETER * hertz / C
x = H * hertz / (K * 2.725)
slope = 2 * K * (hertz / C) ** 2 * x**2 * np.exp(x) / np.expm1(x) ** 2 * 1e20
sigma = 2e26 * K * KELVIN / (0.8 * 0.8 * np.pi * DIAMETER**2 / 4) / np.sqrt(4 * BANDWIDTH * SECONDS * copies)


def response(w: np.ndarray) -> np.ndarray:
    r = np.minimum(np.abs(uv[:, None] - w) / width[:, None], 1)
    beam = 8 / (np.pi * width[:, None]) ** 2 * (np.arccos(r) - r * np.sqrt(1 - r**2))
    return (slope / sigma)[:, None] * beam * np.exp(-2j * np.pi * (pointings[:, None].conj() * w).real)


def matrices(low: float, high: float) -> tuple[list[np.ndarray], np.ndarray]:
    """The whitened ∂S/∂D of TT, EE and TE in one band, and that band's share of S."""
    count = int(np.ceil((high - low) / STEP))
    blocks = np.zeros((2, 6, 2 * len(uv), 2 * len(uv)))
    for radius in low + (np.arange(count) + 0.5) * (high - low) / count:
        angle = np.linspace(0, np.pi, int(np.pi * radius / STEP) + 8, endpoint=False)
        ahead, behind = (response(sign * 1j * radius * np.exp(-1j * angle)) for sign in (1, -1))
        columns = np.hstack([ahead + behind, 1j * (ahead - behind)])
        design = np.vstack([columns.real, columns.imag]) * np.sqrt((high - low) / count / (4 * radius * len(angle)))
        cos, sin = np.tile(np.cos(2 * angle), 2), np.tile(np.sin(2 * angle), 2)
        tt, ee, _, te = Sky().power(np.array([2 * np.pi * radius]))[:, 0]
        for index, (factor, power) in enumerate(
            [(1, tt), (cos, te), (sin, te), (cos * cos, ee), (cos * sin, ee), (sin * sin, ee)]
        ):
            blocks[0, index] += (product := (design * factor) @ design.T)
            blocks[1, index] += power * product

    def whole(parts: np.ndarray) -> np.ndarray:
        return np.block([[parts[index] for index in row] for row in ([0, 1, 2], [1, 3, 4], [2, 4, 5])])

    chosen = np.array([[1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 1, 1], [0, 1, 1, 0, 0, 0]])
    return [whole(blocks[0] * each[:, None, None]) for each in chosen], whole(blocks[1])


covariance, bands = np.eye(6 * len(uv)), []
for edges in pairwise(EDGES):
    derivatives, signal = matrices(*edges)
    bands.append(derivatives)
    covariance += signal
inverse = np.linalg.inv(covariance)
weighted = [inverse @ band[spectrum] for spectrum in range(3) for band in bands]
fisher = np.array([[np.einsum("ij,ji", a, b) / 2 for b in weighted] for a in weighted])
print(json.dumps(np.sqrt(np.diag(np.linalg.inv(fisher))).tolist()))
