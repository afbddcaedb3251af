"""The maximum of the Gaussian likelihood, on a covariance of any kind.

`covariances` chooses dense or matrix-free ones. `maximum` fits data, with the steps of `ascent`, and `forecast` gives
the errors without data. For bands with few modes, `profile` gives intervals, and `smooth_weights` an estimate that
needs no maximum. Both estimates end in `last_step`, which takes the covariances for the PTE and for fits from
`without_data`.
"""
