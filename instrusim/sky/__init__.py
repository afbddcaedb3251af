"""How a sky is held: its spectra, its Fourier modes on a patch, its harmonics on the sphere, or an image."""
