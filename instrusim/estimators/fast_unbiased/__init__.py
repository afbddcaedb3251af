"""The fast unbiased estimator. `estimator` has the method, and `errors` has what its errors rest on."""
