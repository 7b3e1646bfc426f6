"""Any spatial model, with other parameters in each month."""

from mpbayes.spatial.seasonal.model import Seasonal

__all__ = ["Seasonal"]
