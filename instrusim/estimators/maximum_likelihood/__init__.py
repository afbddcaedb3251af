"""The maximum of the Gaussian likelihood, on a covariance of any kind.

`covariances` chooses dense or matrix-free ones. `maximum` fits data, with the steps of `ascent`, and `forecast` gives
the errors without data. `profile` gives intervals for bands with few modes.
"""
