"""A model that counts its rows, or reads their neighbours, holds only for those that come next."""

from itertools import islice

import numpy as np

from mpbayes.stepwise.predict.cohort import Arrangement
from mpbayes.stepwise.predict.joining import PLACE, Joined
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.step import Step


def stamps_of(fitted: FittedPlan, rows: str) -> str | None:
    """The variable that tells the rows' times: their labels, the cluster, or the only dates."""
    data = fitted.data
    along = [str(k) for k, v in data.variables.items() if v.dims == (rows,)]
    dates = [name for name in along if hasattr(data[name], "dt")]
    for name in (fitted.structure.cluster, rows, *dates[: len(dates) == 1]):
        if name in along and (name in dates or data[name].dtype.kind in "iuf"):
            return name
    return None


def check_continues(fitted: FittedPlan, step: Step, joined: Joined, now: Arrangement) -> None:
    assert joined.rows is not None
    why = f"The model of step {step.name!r} depends on the order of its rows"
    if (name := stamps_of(fitted, joined.rows)) is None or name not in joined.new.variables:
        return warn_once(
            [f"To have that checked, give both data {name or fitted.structure.cluster!r}."],
            f"{why}, so the new ones were taken to follow the old without a break.",
        )
    stamps, places = (now.partition.stack(now.scope[each]) for each in (name, PLACE))
    series = zip(stamps, places, strict=True)
    for times, own in series if isinstance(stamps, list) else islice(series, 1):
        if (at := _break_in(times[own < joined.count], int((own < 0).sum()))) is not None:
            raise ValueError(
                f"{why}, so the new ones must follow the old without a break. But {name} goes from "
                f"{times[at]} to {times[at + 1]}. Give every row in between, with NaN where "
                "nothing was seen; or make the model a function of the time itself."
            )
    return None


def _break_in(times: np.ndarray, past: int) -> int | None:
    """The first step to a new time that is unlike the old steps. Months differ a little."""
    if past < 2:
        return None
    old, new = np.split(np.diff(times), [past - 1])
    usual = np.sort(old)[len(old) // 2]
    lowest = min(old.min(), usual - usual / 4)
    highest = min(max(old.max(), usual + usual / 4), 4 * usual)
    odd = np.flatnonzero((new < lowest) | (new > highest))
    return int(past - 1 + odd[0]) if odd.size else None
