"""The built-in sky components."""
