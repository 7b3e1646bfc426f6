"""Draws from the posteriors and the priors of a plan's steps."""
