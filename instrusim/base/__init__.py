"""Errors, units, keys and plugins: what every other layer stands on."""
