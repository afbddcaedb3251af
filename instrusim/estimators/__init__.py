"""The estimators of band powers."""
