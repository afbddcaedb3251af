"""Make the bundled spectra with CAMB: pip install -e '.[camb]' && python scripts/make_spectra.py"""

from pathlib import Path

import camb
import numpy as np

from instrusim import Cosmology

FOLDER = Path(__file__).parent.parent / "instrusim" / "sky" / "data"
COSMOLOGIES = {
    # Flat, with Ω_Λ = 0.7. The paper gives no amplitude; this one gives its 20 µK² of EE around ℓ = 1300.
    "lcdm-2002": Cosmology(
        H0=82, ombh2=0.03, omch2=0.3 * 0.82**2 - 0.03, tau=0, As=2e-9, ns=0.975, mnu=0, YHe=0.24, lensed=False
    ),
    "planck-2018": Cosmology(),
}

for name, cosmology in COSMOLOGIES.items():
    spectrum = cosmology.spectrum()
    np.savetxt(
        FOLDER / f"{name}.txt",
        np.column_stack([spectrum.ell, *spectrum(spectrum.ell)]),
        fmt=["%d", *["%.6e"] * 4],
        header=f"D_ell in uK2, from CAMB {camb.__version__} for {cosmology}\nL TT EE BB TE",
    )
