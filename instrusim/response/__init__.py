"""The linear response of each datum to the sky, and the visibilities that carry it."""
