"""Very large spatio-temporal models, fitted step by step in PyMC."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpbayes.compute.garbage import uncollected

if TYPE_CHECKING:
    from mpbayes import extend
    from mpbayes.io.read import read
    from mpbayes.margins.model import Margin
    from mpbayes.plots.estimates import plot_estimates
    from mpbayes.plots.sampling import plot_sampling
    from mpbayes.spatial.axial import AxiallySymmetric
    from mpbayes.spatial.independent import Independent
    from mpbayes.spatial.matern import Matern
    from mpbayes.spatial.nonstationary import Nonstationary
    from mpbayes.spatial.seasonal import Seasonal
    from mpbayes.spatial.unstructured import Unstructured
    from mpbayes.stepwise.plan import Plan
    from mpbayes.stepwise.prior import Prior
    from mpbayes.stepwise.status import FitWarning
    from mpbayes.stepwise.step import Step
    from mpbayes.stepwise.steps.pooling import pooled
    from mpbayes.temporal.arma.model import ARMA
    from mpbayes.temporal.coupled.model import CoupledAR
    from mpbayes.temporal.distribution import ARMASeries
    from mpbayes.varma.checks.compare import compare
    from mpbayes.varma.checks.cross_validation import cross_validate
    from mpbayes.varma.fit import Fit
    from mpbayes.varma.loading import load
    from mpbayes.varma.model import DiagonalVARMA

__version__ = "0.1.0"

__all__ = [
    "ARMA",
    "ARMASeries",
    "AxiallySymmetric",
    "CoupledAR",
    "DiagonalVARMA",
    "Fit",
    "FitWarning",
    "Independent",
    "Margin",
    "Matern",
    "Nonstationary",
    "Plan",
    "Prior",
    "Seasonal",
    "Step",
    "Unstructured",
    "compare",
    "cross_validate",
    "extend",
    "load",
    "plot_estimates",
    "plot_sampling",
    "pooled",
    "read",
]

# PyMC takes seconds to import, so each name is loaded on first use.
_HOMES = {
    "ARMA": "temporal.arma.model",
    "ARMASeries": "temporal.distribution",
    "AxiallySymmetric": "spatial.axial",
    "CoupledAR": "temporal.coupled.model",
    "DiagonalVARMA": "varma.model",
    "Fit": "varma.fit",
    "FitWarning": "stepwise.status",
    "Independent": "spatial.independent",
    "Margin": "margins.model",
    "Matern": "spatial.matern",
    "Nonstationary": "spatial.nonstationary",
    "Plan": "stepwise.plan",
    "Prior": "stepwise.prior",
    "Seasonal": "spatial.seasonal",
    "Step": "stepwise.step",
    "Unstructured": "spatial.unstructured",
    "compare": "varma.checks.compare",
    "cross_validate": "varma.checks.cross_validation",
    "load": "varma.loading",
    "plot_estimates": "plots.estimates",
    "plot_sampling": "plots.sampling",
    "pooled": "stepwise.steps.pooling",
    "read": "io.read",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'mpbayes' has no attribute {name!r}")
    with uncollected():
        if name == "extend":
            return import_module("mpbayes.extend")
        return getattr(import_module(f"mpbayes.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
