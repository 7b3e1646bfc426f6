"""`ARMA`: its settings, its PyMC models and their starting values."""
