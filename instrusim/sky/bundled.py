"""The spectra that come with instrusim."""

from functools import cache
from pathlib import Path

import numpy as np

from instrusim.sky.spectrum import Spectrum

BUNDLED = ("lcdm-2002", "planck-2018")


@cache
def bundled_spectrum(name: str) -> Spectrum:
    return Spectrum(*np.loadtxt(Path(__file__).parent / "data" / f"{name}.txt", encoding="utf-8").T)
