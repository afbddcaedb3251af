"""The fast unbiased estimator.

`estimator` has the method. `statistics` says what it needs of each part of the data, which `dense` finds exactly and
`matrix_free` from random probes. `diagonal` is the form that costs O(N), and `errors` has what the errors rest on.
"""
