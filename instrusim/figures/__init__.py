"""What all figures share. It lies low, so that any layer can offer a `plot` method."""
