"""Cutting the data into subsets, and sharing out and keeping the work."""
