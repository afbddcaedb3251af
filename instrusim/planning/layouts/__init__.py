"""Where the dishes should stand: a search with an approximate forecast, whose best layouts are confirmed exactly."""
