"""The diagonal VARMA model: a temporal and a spatial model joined into one plan."""
