"""Maps, the separation of foregrounds, the test of Gaussianity, and the search for point sources."""
