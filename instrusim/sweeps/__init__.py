"""Many runs: a grid of settings, times realizations."""
