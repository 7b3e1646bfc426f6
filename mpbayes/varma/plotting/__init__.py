"""`fit.plot`."""

from mpbayes.varma.plotting.plots import Plots

__all__ = ["Plots"]
