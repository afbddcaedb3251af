"""The readers of users' input files. Each ends by saying what it assumed and left unused (reading.py)."""
