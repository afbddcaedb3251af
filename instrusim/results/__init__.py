"""Band powers, with their intervals and their likelihood."""
