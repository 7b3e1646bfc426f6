"""Innovations whose dependence is learnt site by site."""

from mpbayes.spatial.nonstationary.model import Nonstationary

__all__ = ["Nonstationary"]
