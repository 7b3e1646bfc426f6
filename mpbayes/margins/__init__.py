"""Distributions other than the normal, for each site."""
