"""Models of the innovations, one a file."""
