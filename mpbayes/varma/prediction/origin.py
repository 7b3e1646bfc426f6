"""Where a forecast starts: what the data say about the state after their last time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.neighborhoods import Neighborhood, is_small, neighborhoods

_WORK = 2e10  # arithmetic allowed to one exact joint filter, beyond its shortest window
_SHORTEST_WINDOW = 60
_WORTH_ASKING = 0.05  # in a large model, the state variance above which neighbours are used


@dataclass(frozen=True)
class Origin:
    """All that a forecast needs of the data. Their pattern of gaps alone fixes its errors."""

    state: np.ndarray  # (member, entry, site, version), in units of σ; see `smooth` for versions
    observed: np.ndarray  # (member, time, site), for the last times that still matter
    second: "Origin | None" = None  # that of any second field

    @classmethod
    def of(cls, process: Anomalies, last: Callable[[int], np.ndarray], end: int) -> "Origin":
        """``last`` gives (member, time, site, version) anomalies, so many before ``end``."""
        if process.system.is_coupled:  # its state comes after that of the sites' own series
            x = last(process.reach)
            by_member = (process.driven(member, end - len(member)) for member in x)
            driven, carried = (np.stack(part) for part in zip(*by_member, strict=True))
            alone = replace(process, system=process.dynamics)
            own = cls.of(alone, lambda count: (x - driven)[:, -count:], end)
            seen, first = ~np.isnan(x[..., 0]), max(x.shape[1] - process.system.window, 0)
            observed = own.observed if seen[:, first:, process.active].all() else seen
            return cls(np.concatenate([own.state, carried], axis=1), observed)
        x = last(process.dynamics.state_shape[0] - 1)
        if not np.isnan(x[:, :, process.active]).any():
            states = [process.dynamics.known_state(each) for each in np.moveaxis(x, -1, 0)]
            if known := [state for state in states if state is not None]:
                return cls(np.stack(known, axis=-1), ~np.isnan(x[..., 0]))
        x = last(process.reach)
        ticks, observed = end + np.arange(-x.shape[1], 0), ~np.isnan(x[..., 0])
        found = [estimate(process, x[m], observed[m], ticks)[0] for m in range(len(x))]
        return cls(np.stack(found), observed)


def estimate(
    process: Anomalies, x: np.ndarray, observed: np.ndarray, ticks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The final state (r + 1, site, column) and each site's covariance of it (r + 1, r + 1, site).

    A site's own record usually settles its state. Where it does not, neighbours help.
    """
    dynamics = process.dynamics.since(ticks[0])
    mean, covariance = dynamics.final_state(np.where(observed[..., None], x, np.nan))
    small = is_small(process, process.active)
    doubt = np.einsum("iis->s", covariance)
    unsettled = process.active & (doubt > (1e-13 if small else _WORTH_ASKING))
    window = _SHORTEST_WINDOW
    if small:
        size = process.dynamics.sizes[process.active].sum()
        window = max(window, int(_WORK / max(size, 1) ** 3))

    def work(part: Neighborhood) -> None:
        smoother = part.smoother(process, ticks[-window:])
        joint, spread = smoother.final_state(
            x[-window:, part.sites], observed[-window:, part.sites]
        )
        for k in np.flatnonzero(part.wanted):
            own, site = np.flatnonzero(smoother.site == k), part.sites[k]
            block = spread[np.ix_(own, own)]
            if np.trace(block) <= doubt[site] + 1e-8:  # a short window may know less
                mean[: len(own), site], covariance[: len(own), : len(own), site] = joint[own], block

    map_blocks(work, neighborhoods(process, unsettled, np.asarray(observed[-window:].any(axis=0))))
    return mean, covariance
