"""The covariance of visibilities, C = S + N, and the traces that estimators take of it.

`model` says what C is made from, and `interface` what an estimator can ask of it. `dense` answers with explicit
matrices, and `matrix_free` with operators and conjugate gradients; `choice` picks one. `polar` is the quadrature over
the uv-plane, and `diagonal` gives each visibility's own variance, which is cheap at any size.

The paper whose equations are cited is arXiv:astro-ph/0209491.
"""
