"""Zeros, as normal scores that are only known to lie below a limit."""
