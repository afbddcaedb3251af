"""Maps, and the search for point sources."""
