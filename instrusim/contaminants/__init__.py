"""What is in the data besides the CMB and the noise, and the ways to keep it out of band powers."""
