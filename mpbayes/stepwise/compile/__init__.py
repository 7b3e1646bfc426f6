"""From a PyMC model to a log density of many subsets at once."""
