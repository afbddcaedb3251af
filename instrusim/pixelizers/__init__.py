"""Compression of time-ordered visibilities."""
