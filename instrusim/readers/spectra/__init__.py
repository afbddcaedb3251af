"""Reading angular power spectra."""
