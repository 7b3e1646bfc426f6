"""What differs between PyMC 5 and PyMC 6. The rest of the package imports ``pm`` from here."""

import warnings
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

with warnings.catch_warnings():
    # PyMC 5 imports an ArviZ that announces its successor, which Python 3.11 cannot use.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import pymc as pm

import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.op import Op

__all__ = ["DifferentiableOp", "for_arviz", "pm", "standard_normals"]

_PYMC_5 = pm.__version__.startswith("5.")


class DifferentiableOp(Op):
    """An Op that defines its gradient as ``pullback``, which PyTensor 2 calls ``L_op``."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def standard_normals(rng: Any, size: Any) -> tuple[Any, Any]:
    """The generator's next state, and the draws."""
    if _PYMC_5:
        return tuple(pt.random.normal(size=size, rng=rng).owner.outputs)
    return pt.random.normal(size=size, rng=rng, return_next_rng=True)


def for_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """A DataTree; or the InferenceData that the ArviZ of PyMC 5 needs, as `pm.sample` gives."""
    if _PYMC_5:
        return import_module("arviz").InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))
