"""From a user's function to the graph of one subset, checked against PyMC."""
