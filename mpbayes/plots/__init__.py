"""Matplotlib figures of plain xarray results."""
