"""What it takes to write a new margin, temporal or spatial model for `DiagonalVARMA`.

    data  --margin-->  normal scores  --temporal-->  innovations  --spatial-->  white noise

A *model* is a frozen dataclass of settings. It declares its `Parameter`s, gives the `Step`s that
estimate them, and makes its *law* from their values. docs/architecture.md has the recipe.
"""

from mpbayes.data.panel import Panel
from mpbayes.data.space import Space
from mpbayes.margins.family import Family
from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.margin import MarginLaw, MarginModel
from mpbayes.parts.parameters import Parameter
from mpbayes.parts.registry import register
from mpbayes.parts.spatial import SpatialLaw, SpatialModel
from mpbayes.parts.temporal import TemporalLaw, TemporalModel
from mpbayes.spatial.dense import DenseLaw
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.state_space import StateSpace
from mpbayes.varma.checks.conformance import check_part

__all__ = [
    "DenseLaw",
    "Domain",
    "Family",
    "LinearLaw",
    "MarginLaw",
    "MarginModel",
    "Panel",
    "Parameter",
    "Space",
    "SpatialLaw",
    "SpatialModel",
    "StateSpace",
    "TemporalLaw",
    "TemporalModel",
    "Times",
    "check_part",
    "register",
]
