"""The outcome of a step, and the one warning that reports the bad ones."""

import contextlib
import inspect
import os
import sys
import warnings
from collections.abc import Mapping
from enum import IntEnum

import numpy as np
import xarray as xr

from mpbayes.stepwise.compat import one_at_a_time

_PLACES_SHOWN = 3


class Status(IntEnum):
    """Outcomes from best to worst. Users see the lower-case names."""

    CONVERGED = 0
    BOUNDARY = 1
    DEGENERATE = 2
    FAILED = 3


LABELS = np.array([status.name.lower() for status in Status])
MASKED = "masked"  # a subset that was not to be fitted

_MEANING = {
    "boundary": "at a boundary of the parameter space (estimates kept)",
    "degenerate": "with degenerate data (constant, missing or too few values)",
    "failed": "failed (estimates are NaN)",
}


class FitWarning(UserWarning):
    """Part of a fit needs attention. ``fit.status`` has the outcome of every step.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", mp.FitWarning)
    ...     constant = mp.DiagonalVARMA().fit(wind.where(wind["station"] != "a", 7))
    >>> constant.status["temporal"].sel(station="a").item()
    'degenerate'
    """


def has_estimate(status: xr.DataArray) -> xr.DataArray:
    """True where a step produced an estimate."""
    return status.isin(["converged", "boundary"])


def trouble(status: Mapping[str, xr.DataArray] | xr.Dataset) -> list[str]:
    """One line for each kind of bad outcome of each step: how many, and where."""
    lines = []
    for name, outcomes in status.items():
        for label, meaning in _MEANING.items():
            marks = outcomes == label
            if count := int(marks.sum()):
                where = f": {places(marks)}" if marks.ndim else ""
                lines.append(f"{name}: {count:,} of {marks.size:,} {meaning}{where}")
    return lines


def places(marks: xr.DataArray) -> str:
    """The coordinates of the first few true entries."""
    positions = np.argwhere(marks.values)
    names = [name for name, coord in marks.coords.items() if coord.ndim]
    shown = []
    for position in positions[:_PLACES_SHOWN]:
        index = dict(zip(marks.dims, position, strict=True))
        point = marks.isel(index)
        labels = {name: point[name].values[()] for name in names} or index
        shown.append(", ".join(f"{name}={_short(value)}" for name, value in labels.items()))
    hidden = len(positions) - len(shown)
    return "; ".join(shown) + (f"; and {hidden:,} more" if hidden else "")


def _short(value: object) -> str:
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)


_WRAPPERS = contextlib.__file__, inspect.getfile(np.errstate.__call__)


def warn_once(
    lines: list[str], heading: str = "Part of the fit needs attention; see its `status`."
) -> None:
    """Emit the lines as a single `FitWarning` that points at the user's own call."""
    if not lines:
        return
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep, *_WRAPPERS
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    message = "\n  ".join([heading, *lines])
    with one_at_a_time:  # or another thread might have warnings turned off just now
        warnings.warn(message, FitWarning, stacklevel=depth)
