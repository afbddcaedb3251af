"""Recover the amplitude and the tilt of a sky from its band powers."""

import numpy as np
from scipy.optimize import minimize

from instrusim import Campaign, Spectrum

PIVOT = 1000
TRUTH = np.array([1.2, -0.15])

campaign = Campaign.load("amiba-hex-19", {"bands.shape": "fiducial"})
fiducial = campaign.sky.power


def theory(amplitude: float, tilt: float) -> Spectrum:
    return Spectrum(fiducial.ell, *fiducial(fiducial.ell) * amplitude * (fiducial.ell / PIVOT) ** tilt)


# The analysis knows only the fiducial spectrum, and the sky has another.
observed = campaign.changed({"sky.spectrum": theory(*TRUTH)}).observe()
log_likelihood = campaign.estimate(observed).likelihood("offset-lognormal")

# Any sampler can take log_likelihood. Two parameters need only a grid about the peak.
peak = minimize(lambda values: -log_likelihood(theory(*values)), [1, 0], method="Nelder-Mead").x
grid = peak + np.stack(np.meshgrid(*[np.linspace(-0.25, 0.25, 31)] * 2), axis=-1).reshape(-1, 2)
weights = np.exp([log_likelihood(theory(*values)) for values in grid])
best, errors = np.average(grid, axis=0, weights=weights), np.sqrt(np.diag(np.cov(grid.T, aweights=weights)))
for name, value, error, truth in zip(("amplitude", "tilt"), best, errors, TRUTH, strict=True):
    print(f"{name:9} {value:6.3f} ± {error:.3f}   (input {truth})")
