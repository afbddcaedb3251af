"""Whole jobs: an instrument, a strategy, a sky and an analysis."""
