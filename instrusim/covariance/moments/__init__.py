"""The moments of quadratic statistics q_p = ½ dᵀE_p d, for whitened Gaussian data d with the covariance C = 1 + S:

    ⟨q_p⟩ = ½ tr(E_p C),        ∂⟨q_p⟩/∂D = ½ tr(E_p ∂S/∂D),        cov(q_p, q_q) = ½ tr(E_p C E_q C).

Every E is symmetric, and has the nuisance templates projected out on both sides, so q is blind to them.

`statistic` has the interfaces. The traces are written twice: `exact` takes them of matrices, and `probed` estimates
them from random probes. `bands`, `diagonal` and `given` are the statistics, each as a matrix and as an operator.
"""
