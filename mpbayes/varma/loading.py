"""`load`: a saved file back as what was saved."""

import os
from dataclasses import replace
from importlib import import_module
from typing import Any

import xarray as xr

from mpbayes.compute.waiting import long_call
from mpbayes.io import saved
from mpbayes.io.panels import as_panel
from mpbayes.parts.registry import Unregistered
from mpbayes.stepwise.plan import Plan
from mpbayes.stepwise.results import storage as plan_storage
from mpbayes.stepwise.results.restore import restored
from mpbayes.varma import storage
from mpbayes.varma.chain import Chain
from mpbayes.varma.fit import joined
from mpbayes.varma.model import DiagonalVARMA

# Their parts register themselves as they are imported.
_BUILT_IN = (
    "margins.model",
    "spatial.axial",
    "spatial.matern",
    "spatial.nonstationary",
    "spatial.seasonal",
    "spatial.unstructured",
    "temporal.coupled.model",
)


@long_call("loading")
def load(path: str | os.PathLike[str], data: Any = None, plan: Plan | None = None) -> Any:
    """Open a file written by ``save``: as a `Fit`, or as the result of a `Plan`.

    Parameters
    ----------
    path
        The netCDF file, from this release or an earlier one.
    data
        The training data, if the file does not hold them. A `Fit` does not need them to score,
        simulate or forecast.
    plan
        The plan that was fitted, as a file holds no code. Without it and the data, its result
        has its estimates, outcomes and summary, and any errors that were worked out.

    Returns
    -------
    Fit or PlanFit
        Whichever was saved.

    Examples
    --------
    >>> station_fit.save("fit.nc")
    >>> mp.load("fit.nc", data=wind).impute()["expected"].shape
    (240, 6)
    """
    groups = saved.read(path)
    if plan_storage.DESCRIPTION in groups["/"].attrs:
        with saved.as_damage(path):
            result = plan_storage.assemble(groups)
        return restored(result, data, plan, str(path))
    if plan is not None:
        raise ValueError(f"{path} holds a built-in model, which needs no `plan`. Leave it out.")
    for package in _BUILT_IN:
        import_module(f"mpbayes.{package}")
    with saved.as_damage(path, apart=Unregistered):
        record, emulator, origin = storage.assemble(groups, DiagonalVARMA)
    emulator = replace(emulator, chain=_as_saved(path, emulator.chain, emulator.params))
    if data is not None:
        panel = replace(as_panel(data, like=emulator.layout), layout=emulator.layout)
        if panel.ticks[0] != 0 or not emulator.is_of(panel):
            raise ValueError(
                f"These are not the data that {path} was fitted to: their values, times or "
                "members differ. To judge the fit on other data, use fit.score(data)."
            )
        emulator = replace(emulator, panel=panel)
    return joined(record, emulator, origin)


def _as_saved(path: str | os.PathLike[str], chain: Chain, params: xr.Dataset) -> Chain:
    """Without the parameters that the built-in parts have gained since the file was written."""
    names = set(map(str, params))
    unsaved = frozenset(parameter.name for parameter in chain.parameters) - names
    chain = Chain(chain.parts, replace(chain.domain, unsaved=unsaved))
    if odd := {parameter.name for parameter in chain.parameters} ^ names:
        raise ValueError(
            f"The parts that are registered differ from those that {path} was saved with, in the "
            f"parameter {min(odd)!r}. Register the classes as they were then."
        )
    return chain
