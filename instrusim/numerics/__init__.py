"""Mathematics that knows nothing of interferometers: plane and spherical geometry, quadrature and grouping."""
