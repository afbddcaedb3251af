"""The fast unbiased estimator."""
