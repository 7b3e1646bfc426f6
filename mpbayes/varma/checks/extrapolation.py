"""Warning where new covariates or times carry a fitted spread far beyond all that was seen."""

import numpy as np

from mpbayes.parts.domain import Times
from mpbayes.stepwise.status import warn_once
from mpbayes.varma.emulator import Emulator, times_at

_TWOFOLD, _MANY = np.log(2), 0.1  # a change in the log of a spread; and a share of the sites


def warn_of_extrapolation(emulator: Emulator, times: Times) -> None:
    """An effect on a log scale compounds, and so does its error.

    The most extreme new times are compared with the nearest of the same season within training.
    """
    layout, (margin, temporal) = emulator.layout, emulator.site_laws
    known = times_at(layout, emulator.covariates, layout.time.ticks, layout.members, False).table
    low, high = (extreme.reduce(known, (0, 1)) for extreme in (np.fmin, np.fmax))
    year, last = max(layout.time.steps_a_year or 1, 1), layout.time.size - 1
    beyond = np.fmax.reduce(np.fmax(low - times.table, times.table - high), axis=-1)
    rows = np.nan_to_num(beyond, nan=-np.inf).reshape(len(beyond) * len(times.ticks), -1)
    worst = {0, len(rows) - 1, *rows.argmax(axis=0).tolist()}

    def log_spread(when: Times) -> np.ndarray:
        centre = np.broadcast_to(temporal.mean(when), (1, len(margin.active)))
        upper = margin.from_normal(centre + 2.5 * temporal.scale(when), when)
        return np.log(upper - margin.from_normal(centre, when))[0]

    for member, position in (divmod(row, len(times.ticks)) for row in sorted(worst)):
        new = times.select(member, slice(position, position + 1))
        outside = new.ticks - np.clip(new.ticks, 0, last)
        back = np.round(np.sign(outside) * np.ceil(np.abs(outside) / year) * year).astype(int)
        near = Times(new.ticks - back, new.names, np.clip(new.table, low, high))
        causes = [n for k, n in enumerate(new.names) if (near.table != new.table)[0, 0, k].any()]
        if not (causes or back.any()):
            continue
        with np.errstate(all="ignore"):
            change = np.abs(log_spread(new) - log_spread(near))
        change = change[np.isfinite(change)]
        if change.size and (share := np.mean(change > _TWOFOLD)) >= _MANY:
            cause = f"the covariate {causes[0]!r}" if causes else "the trend"
            warn_once(
                [
                    f"{cause} changes the spread over twofold at {share:.0%} of the sites, and up "
                    f"to {np.exp(min(change.max(), 700)):.2g} times. Fit data that reach as far, "
                    "or a model whose spread does not follow it"
                ],
                "A fitted spread is carried far beyond the training data.",
            )
            return
