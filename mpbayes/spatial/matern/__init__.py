"""Isotropic Matérn innovations, on a line, a plane or the sphere."""

from mpbayes.spatial.matern.model import Matern

__all__ = ["Matern"]
