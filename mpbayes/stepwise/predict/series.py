"""A model that counts its rows, or reads their neighbours, holds only for those that come next."""

import numpy as np

from mpbayes.stepwise.fitted import Fitted
from mpbayes.stepwise.predict.cohort import Arrangement
from mpbayes.stepwise.predict.joining import PLACE, Joined
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.step import Step


def stamps_of(fitted: Fitted, rows: str) -> str | None:
    """The variable that tells the rows' times: their labels, the cluster, or the only dates."""
    data = fitted.data
    along = [str(k) for k, v in data.variables.items() if v.dims == (rows,)]
    dates = [name for name in along if hasattr(data[name], "dt")]
    for name in (fitted.structure.cluster, rows, *dates[: len(dates) == 1]):
        if name in along and (name in dates or data[name].dtype.kind in "iuf"):
            return name
    return None


def check_continues(fitted: Fitted, step: Step, joined: Joined, now: Arrangement) -> None:
    assert joined.rows is not None
    why = f"The model of step {step.name!r} depends on the order of its rows"
    if (name := stamps_of(fitted, joined.rows)) is None or name not in joined.new.variables:
        return warn_once(
            [f"To have that checked, give both data {name or fitted.structure.cluster!r}."],
            f"{why}, so the new ones were taken to follow the old without a break.",
        )
    stamps, places = (now.partition.stack(now.scope[each]) for each in (name, PLACE))
    for times, own in (
        zip(stamps, places, strict=True) if isinstance(stamps, list) else [(stamps[0], places[0])]
    ):
        past, steps = int((own < 0).sum()), np.diff(times[own < joined.count])
        if past < 2 or len(steps) < past:
            continue
        usual = np.sort(steps[: past - 1])[(past - 1) // 2]
        lowest, highest = steps[: past - 1].min(), steps[: past - 1].max()
        lowest, highest = (
            min(lowest, usual - usual / 4),
            min(max(highest, usual + usual / 4), 4 * usual),
        )
        if (
            odd := np.flatnonzero((steps[past - 1 :] < lowest) | (steps[past - 1 :] > highest))
        ).size:
            raise ValueError(
                f"{why}, so the new ones must follow the old without a break. But {name} goes from "
                f"{times[past - 1 + odd[0]]} to {times[past + odd[0]]}. Give every row in between, "
                "with NaN where nothing was seen; or make the model a function of the time itself."
            )
    return None
