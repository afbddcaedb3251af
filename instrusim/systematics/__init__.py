"""Looking for systematic errors with null tests, and bounding them with a tolerance budget."""
