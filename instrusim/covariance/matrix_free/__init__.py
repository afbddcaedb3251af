"""The covariance of a large survey as an operator, which is applied to vectors and never stored.

All data are whitened (divided by their noise), so their covariance is

    C = 1 + S,    S = R P Rᵀ.

S is the signal covariance. P is the covariance of the sky's modes, which is diagonal but for a 3 × 3 block of
polarizations in each mode, and R is the response of the data to those modes. Throughout, W = C⁻¹, and
B_a = ∂S/∂p_a = R (∂P/∂p_a) Rᵀ for each parameter p_a, which is a band power or the amplitude of a foreground.

The likelihood needs three things, and each is had from products of S with vectors:

- W d, for the data d, by preconditioned conjugate gradients;
- the traces ½ tr(W B_a), as means over random probe vectors (Hutchinson's method);
- the Fisher matrix ½ tr(W B_a W B_b), likewise, with one more solve for each probe and parameter.

The modules, in the order in which they build on each other:

===================  ==========================================================================
`modes`              The covariance P of the sky's modes
`patch`              The Fourier modes of a periodic patch of flat sky
`lattice`            Whether the pointings lie on a lattice
`transforms`         The sum over modes at each pointing: an FFT, a non-uniform FFT or a matrix
`fourier`            The FFTs over a lattice
`sizes`              The memory of all that follows, and the preconditioner that fits
`operator`           R, Rᵀ and S; random draws with the covariance C
`flat_operator`      R on the flat sky; `sphere_operator` is R on the sphere
`derivatives`        ∂P/∂p_a for each parameter
`preconditioners`    Cheap approximations of W; `circulant` is the one for a lattice
`conjugate`          W applied to vectors, with templates projected out
`system`             All those set up for one part of the data; the probes
`two_levels`         Means over probes of which only a few are solved exactly
`traces`             The gradient of the likelihood
`fisher`             The Fisher matrix and the window functions
`probing`            How many probes a Fisher matrix needs
`likelihood`         The gradient and the Fisher matrix, behind the interface that estimators use
===================  ==========================================================================
"""
