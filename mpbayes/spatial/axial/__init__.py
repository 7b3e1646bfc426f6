"""The paper's axially symmetric innovations on a global grid."""

from mpbayes.spatial.axial.model import AxiallySymmetric

__all__ = ["AxiallySymmetric"]
