"""The covariance of the visibilities, C = S + N, behind one interface.

Read in this order:

- `model`: what C is made from. `interface`: what any calculation can ask of C.
- `choice`: the one function that picks a back end, from the costs in `plans`.
- `matrices`: the back ends that hold explicit matrices. Their blocks come from `dense` (the data on a flat sky),
  `modes` (the Fourier modes that the data see) and `sphere` (the data, or their modes, on the sphere).
- `iterative`: the back end that holds only operators, which are in `matrix_free`.
- `coupled`: nuisance `templates` that several fields share, on top of any back end.
- `moments`: the mean and the covariance of any quadratic statistic. `likelihood`: the score and the Fisher matrix.

`polar` is the quadrature over the uv-plane, and `diagonal` gives each visibility's own variance at any size.
The paper whose equations are cited is arXiv:astro-ph/0209491.
"""
