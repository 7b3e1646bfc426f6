"""Several variables in one chain. Each variable's sites follow those of the one before."""
