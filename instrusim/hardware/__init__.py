"""Dishes, arrays, correlators and the instruments made of them."""
