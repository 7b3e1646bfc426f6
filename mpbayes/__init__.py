"""Very large spatio-temporal models, fitted step by step in PyMC."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpbayes.compute.garbage import uncollected

if TYPE_CHECKING:
    from mpbayes import extend as extend
    from mpbayes.io.output import write as write
    from mpbayes.io.read import read as read
    from mpbayes.margins.model import Margin as Margin
    from mpbayes.plots.estimates import plot_estimates as plot_estimates
    from mpbayes.plots.sampling import plot_sampling as plot_sampling
    from mpbayes.spatial.axial import AxiallySymmetric as AxiallySymmetric
    from mpbayes.spatial.independent import Independent as Independent
    from mpbayes.spatial.matern import Matern as Matern
    from mpbayes.spatial.nonstationary import Nonstationary as Nonstationary
    from mpbayes.spatial.seasonal import Seasonal as Seasonal
    from mpbayes.spatial.unstructured import Unstructured as Unstructured
    from mpbayes.stepwise.plan import Plan as Plan
    from mpbayes.stepwise.prior import Prior as Prior
    from mpbayes.stepwise.status import FitWarning as FitWarning
    from mpbayes.stepwise.step import Step as Step
    from mpbayes.stepwise.steps.pooling import pooled as pooled
    from mpbayes.temporal.arma.model import ARMA as ARMA
    from mpbayes.temporal.coupled.model import CoupledAR as CoupledAR
    from mpbayes.temporal.distribution import ARMASeries as ARMASeries
    from mpbayes.varma.checks.compare import compare as compare
    from mpbayes.varma.checks.cross_validation import cross_validate as cross_validate
    from mpbayes.varma.fit import Fit as Fit
    from mpbayes.varma.loading import load as load
    from mpbayes.varma.model import DiagonalVARMA as DiagonalVARMA

__version__ = "0.1.0"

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
    "write": "io.output",
}

__all__ = sorted([*_HOMES, "extend"])


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'mpbayes' has no attribute {name!r}")
    with uncollected():
        if name == "extend":
            return import_module("mpbayes.extend")
        return getattr(import_module(f"mpbayes.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
