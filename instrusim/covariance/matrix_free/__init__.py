"""The covariance as an operator, solved by conjugate gradients."""
