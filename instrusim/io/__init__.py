"""Stored files, one module per format."""
