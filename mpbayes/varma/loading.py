"""`load`: a saved file back as what was saved."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.io.files import as_it_is_now
from mpbayes.io.panels import as_panel
from mpbayes.parts.registry import Unregistered
from mpbayes.stepwise.plan import Plan
from mpbayes.stepwise.results import storage as plan_storage
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.results.restore import restored
from mpbayes.stepwise.results.summary import Outline
from mpbayes.varma import storage
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.fit import Fit
from mpbayes.varma.model import DiagonalVARMA
from mpbayes.varma.plan import data_for, plan_of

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
_NEWEST_FORMAT = max(storage.FORMAT_VERSION, plan_storage.FORMAT_VERSION)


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
    groups = _groups(path)
    if plan_storage.DESCRIPTION in groups["/"].attrs:
        with _as_damage(path):
            result = plan_storage.assemble(groups)
        return restored(result, data, plan, str(path))
    if plan is not None:
        raise ValueError(f"{path} holds a built-in model, which needs no `plan`. Leave it out.")
    for package in _BUILT_IN:
        import_module(f"mpbayes.{package}")
    with _as_damage(path):
        record, emulator, origin = storage.assemble(groups, DiagonalVARMA)
    if data is not None:
        panel = replace(as_panel(data, like=emulator.layout), layout=emulator.layout)
        if panel.ticks[0] != 0 or not storage.is_of(emulator, panel):
            raise ValueError(
                f"These are not the data that {path} was fitted to: their values, times or "
                "members differ. To judge the fit on other data, use fit.score(data)."
            )
        emulator = replace(emulator, panel=panel)
    plan, fitted = plan_of(emulator.chain), None
    if emulator.panel is not None:
        dataset = data_for(emulator.chain, emulator.panel, emulator.training("load")[1])
        fitted = FittedPlan(plan, dataset, record.params, record.status, record.fixed)
    _check_parameters(path, emulator)
    return Fit(replace(record, outlines=Outline.of(plan)), fitted, emulator, origin)


def _check_parameters(path: str | os.PathLike[str], emulator: Emulator) -> None:
    declared = {parameter.name for parameter in emulator.chain.parameters}
    if odd := declared ^ set(map(str, emulator.params)):
        raise ValueError(
            f"The parts that are registered differ from those that {path} was saved with, in the "
            f"parameter {min(odd)!r}. Register the classes as they were then."
        )


def _groups(path: str | os.PathLike[str]) -> dict[str, xr.Dataset]:
    if not (file := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        opened = xr.open_groups(file, decode_times=False, **as_it_is_now(file))
        try:
            _check_format(path, opened["/"].attrs)
            return {name: group.load().drop_encoding() for name, group in opened.items()}
        finally:
            for group in opened.values():
                group.close()
    except (OSError, RuntimeError) as error:
        raise ValueError(_damaged(path, getattr(error, "strerror", error))) from None


@contextmanager
def _as_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except Unregistered:
        raise
    except (KeyError, TypeError, IndexError, ValueError) as error:
        raise ValueError(_damaged(path, repr(error))) from error


def _damaged(path: str | os.PathLike[str], detail: object) -> str:
    return (
        f"{path} is damaged, cut short or not netCDF. Restore it, or save the fit again ({detail})."
    )


def _check_format(path: str | os.PathLike[str], attrs: dict[str, Any]) -> None:
    if not isinstance(attrs.get("mpbayes_format"), int | np.integer):
        raise ValueError(
            f"{path} is not a saved mpbayes fit. To open data, use mpbayes.read; to fit them on "
            "the command line, `mpbayes fit`."
        )
    if attrs["mpbayes_format"] > _NEWEST_FORMAT:
        raise ValueError(
            f"{path} has format {attrs['mpbayes_format']}, written by mpbayes "
            f"{attrs.get('mpbayes_version')}. This version reads up to format {_NEWEST_FORMAT}: "
            "upgrade mpbayes."
        )
