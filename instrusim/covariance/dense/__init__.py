"""The covariance as explicit matrices."""
