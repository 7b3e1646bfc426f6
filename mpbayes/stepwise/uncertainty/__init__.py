"""Standard errors, bootstrap intervals and simulation, for any fitted plan."""
