"""Standard errors, bootstrap intervals and posterior draws, for any fitted plan."""
