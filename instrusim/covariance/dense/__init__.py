"""The covariance as explicit matrices, for up to some thousands of data in a field.

The signal covariance is an integral over the uv-plane, done by quadrature as a matrix product. The likelihood then
needs one Cholesky factorization for each step, and its traces are exact. In the order of the calculation:

- `parity` makes the complex data real, and splits them into two independent blocks where the pointings allow.
- `node_response` evaluates the response at the quadrature's nodes, which gives the covariance of any spectrum.
- `signal_matrix` stores such a covariance without its zeros.
- `block` adds the noise, inverts, and projects out nuisance templates.
- `fisher` takes the traces ½ tr(C⁻¹ B C⁻¹ B′).
- `likelihood` sums the score and the Fisher matrix over the blocks.

`subspace` reduces a block to its signal-to-noise eigenmodes, and `cost` says whether all this is affordable.
"""
