"""What every layer shares: errors, physical constants, array types and the decoding of text."""
