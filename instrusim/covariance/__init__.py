"""The covariance of visibilities, and the traces that estimators take of it."""
