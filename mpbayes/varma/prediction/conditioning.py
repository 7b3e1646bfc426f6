"""Conditional means, variances and joint draws of the zero-mean series, in units of σ.

A joint draw is the conditional mean plus an error: a free run of the model, less the same
predictor applied to that run. So runs ride along with the data, as further columns.
"""

from typing import NamedTuple

import numpy as np

from mpbayes.compute.threads import map_blocks, spawn
from mpbayes.parts.domain import EVERY
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.neighborhoods import Neighborhood, neighborhoods

_CHECKED_VALUES = 2e6


class Moments(NamedTuple):
    """Of one member. The last two axes of each are (time, site)."""

    mean: np.ndarray
    variance: np.ndarray
    draws: np.ndarray
    apart: np.ndarray  # each version's own mean, less that of all

    def select(self, time: slice | np.ndarray, site: slice | np.ndarray = EVERY) -> "Moments":
        return Moments(*(each[..., time, :][..., site] for each in self))

    def scaled(self, factor: np.ndarray, mean: np.ndarray) -> "Moments":
        """About another mean."""
        draws = mean + factor * (self.draws - self.mean)
        return Moments(mean, factor**2 * self.variance, draws, factor * self.apart)


def smooth(
    process: Anomalies,
    x: np.ndarray,
    ticks: np.ndarray,
    targets: np.ndarray,
    generators: list[np.random.Generator],
) -> Moments:
    """Of (time, site, version) series with gaps. Only the sites in ``targets`` are filled in.

    Versions differ in their draws of censored values; without any, there is one.
    """
    observed, versions, count = ~np.isnan(x[..., 0]), x.shape[-1], len(generators)
    driven = process.driven(x, ticks[0])[0]
    runs = process.as_seen(process.runs(generators, ticks)[0], observed, ticks[0])[0]
    if process.system.is_coupled:
        # The same runs with and without the driven share tell what it adds to the variance.
        checks = int(np.clip(_CHECKED_VALUES / observed.size, 20, 400))
        plain = process.runs(spawn(0, checks), ticks)[0]
        runs = np.concatenate([runs, plain, process.as_seen(plain, observed, ticks[0])[0]], axis=2)
    own, driven = np.arange(count) % versions, np.broadcast_to(driven, x.shape)
    means, variance, draws = x.copy(), x.var(axis=-1), np.moveaxis(x[..., own], -1, 0)

    def work(part: Neighborhood) -> None:
        sites, at = part.sites, part.sites[part.wanted]
        columns = np.concatenate([x[:, sites] - driven[:, sites], runs[:, sites]], axis=2)
        found, spread = part.smoother(process, ticks).smooth(
            columns, observed[:, sites], part.wanted
        )
        given, errors = found[..., :versions] + driven[:, at], runs[:, at] - found[..., versions:]
        if process.system.is_coupled:
            without, coupled = np.split(errors[..., count:] ** 2, 2, axis=-1)
            spread *= coupled.sum(axis=-1) / (without.sum(axis=-1) + 1e-300)
        means[:, at], variance[:, at] = given, spread + given.var(axis=-1)
        draws[..., at] = np.moveaxis(given[..., own] + errors[..., :count], -1, 0)

    map_blocks(work, neighborhoods(process, targets & ~observed.all(axis=0), observed.any(axis=0)))
    mean = means.mean(axis=-1)
    means -= mean[..., None]
    return Moments(mean, variance, draws, np.moveaxis(means, -1, 0))
