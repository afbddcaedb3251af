"""Reading catalogues of point sources."""
