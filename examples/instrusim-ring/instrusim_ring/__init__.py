"""One plugin of each kind for instrusim."""
