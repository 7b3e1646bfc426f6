"""What differs between PyMC 5 and PyMC 6. The rest of the package imports ``pm`` from here."""

import warnings
from collections.abc import Sequence
from typing import Any

with warnings.catch_warnings():
    # PyMC 5 imports an ArviZ that announces its successor, which Python 3.11 cannot use.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import pymc as pm

import pytensor.tensor as pt
from pytensor.graph.op import Op

__all__ = ["DifferentiableOp", "pm", "standard_normals"]


class DifferentiableOp(Op):
    """An Op that defines its gradient as ``pullback``, which PyTensor 2 calls ``L_op``."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def standard_normals(rng: Any, size: Any) -> tuple[Any, Any]:
    """The generator's next state, and the draws."""
    if pm.__version__.startswith("5."):
        return tuple(pt.random.normal(size=size, rng=rng).owner.outputs)
    return pt.random.normal(size=size, rng=rng, return_next_rng=True)
