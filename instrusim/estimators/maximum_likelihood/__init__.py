"""What the estimators that maximize the likelihood share."""
