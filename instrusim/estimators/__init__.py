"""From visibilities to band powers."""
