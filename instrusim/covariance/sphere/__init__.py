"""The covariance of data on the sphere, S = Σ_ℓ C_ℓ G_ℓ G_ℓᵀ, where G_ℓ is their response to the a_ℓm of one multipole.

The dense solver works on it through `modes.rings`. Read in this order:

- `whole`: G of every datum. It is exact, and serves up to some thousands of data.
- `response`, `weights`: the response as an operator, for maps and for what follows.
- `annuli`: the multipoles, data and precision that a compressed survey needs.
- `orthonormal`: combinations of the data that hold what they say of those multipoles.
- `compressed`: G of those combinations, which serves any number of data.
- `cost`: what each way would take.
- `thinning`: fewer samples in the cells of a scan.
"""
