"""Bundled spectra, made by scripts/make_spectra.py."""
