"""The built-in nuisances."""
