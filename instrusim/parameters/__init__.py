"""From band powers to cosmological parameters: their errors, their best fit, and a likelihood for Cobaya."""
