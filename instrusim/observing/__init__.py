"""The engine, which applies a survey's response to a sky, its components and the instrument's errors."""
