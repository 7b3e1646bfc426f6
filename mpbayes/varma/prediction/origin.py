"""Where a forecast starts: what the data say about the state after their last step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.temporal.filters import final_state
from mpbayes.temporal.recursion import longest_memory, state_form, state_sizes
from mpbayes.varma.prediction.groups import Part, is_small, parts
from mpbayes.varma.process import Process

_FORGOTTEN = 1e-8
_WORK = 2e10  # arithmetic allowed to one exact joint filter, beyond its shortest window
_SHORTEST_WINDOW = 60
_WORTH_ASKING = 0.05  # in a large model, the state variance above which neighbours are used


@dataclass(frozen=True)
class Origin:
    """All that a forecast needs of the data. Their pattern of gaps alone fixes its errors."""

    state: np.ndarray  # (member, r + 1, site), in units of σ
    observed: np.ndarray  # (member, step, site), for the last steps that still matter

    @classmethod
    def of(cls, process: Process, last: Callable[[int], np.ndarray]) -> "Origin":
        """``last`` gives so many final steps of (member, step, site) anomalies, in units of σ."""
        sites, size = process.sites, process.state_shape[0] - 1
        x = last(size)
        if (
            not sites.theta.any()
            and x.shape[1] == size
            and not np.isnan(x[..., sites.random]).any()
        ):
            # An autoregression's state is known from its last p values, with no filter.
            ar, recent = state_form(sites.phi, sites.theta)[0], np.nan_to_num(x[:, ::-1])
            entries = [(ar[i:size] * recent[:, : size - i]).sum(axis=1) for i in range(size + 1)]
            return cls(np.stack(entries, axis=1), ~np.isnan(x))
        x = last(steps_to_forget(process))
        observed = ~np.isnan(x)
        states = [estimate(process, a[..., None], b)[0] for a, b in zip(x, observed, strict=True)]
        return cls(np.stack(states)[..., 0], observed)


def steps_to_forget(process: Process) -> int:
    """How far away in time data can be and still matter."""
    memory = max(longest_memory(process.sites.phi), longest_memory(-process.sites.theta))
    return int(np.log(_FORGOTTEN) / np.log(np.clip(memory, 0.3, 1 - 1e-9))) + process.state_shape[0]


def estimate(
    process: Process, x: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The final state (r + 1, site, column) and each site's covariance of it (r + 1, r + 1, site).

    A site's own record usually settles its state. Where it does not, neighbours help.
    """
    sites = process.sites
    steps, count, columns = x.shape
    gapped = np.where(observed[..., None], x, np.nan).reshape(steps, -1)
    lags = (np.repeat(part, columns, axis=0) for part in (sites.phi, sites.theta))
    mean, covariance = final_state(np.ascontiguousarray(gapped), *lags)
    mean, covariance = mean.reshape(-1, count, columns), covariance[..., ::columns].copy()

    small = is_small(process, sites.random)
    doubt = np.einsum("iis->s", covariance)
    unsettled = sites.random & (doubt > (1e-13 if small else _WORTH_ASKING))
    window = _SHORTEST_WINDOW
    if small:
        size = state_sizes(sites.phi, sites.theta)[sites.random].sum()
        window = max(window, int(_WORK / max(size, 1) ** 3))

    def work(part: Part) -> None:
        group = part.group(process)
        joint, spread = group.final_state(x[-window:, part.sites], observed[-window:, part.sites])
        for k in np.flatnonzero(part.wanted):
            own, site = np.flatnonzero(group.site == k), part.sites[k]
            block = spread[np.ix_(own, own)]
            if np.trace(block) <= doubt[site] + 1e-8:  # a short window may know less
                mean[: len(own), site], covariance[: len(own), : len(own), site] = joint[own], block

    map_blocks(work, parts(process, unsettled, np.asarray(observed[-window:].any(axis=0))))
    return mean, covariance
