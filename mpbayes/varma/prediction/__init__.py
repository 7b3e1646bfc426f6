"""Conditioning the joint model on data: forecasts, gaps and new places."""
