"""The density of anomalies of which some are censored, and draws of those under a fitted model.

Each value is given its set, as in Vecchia's approximation. A censored member of the set is taken
in by matching the mean and the variance that it leaves, as Mendell and Elston did. Every
conditional is a distribution, so their product is a proper density.
"""

import math
from itertools import product

import numpy as np

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.parts.spatial import SpatialLaw, by_law
from mpbayes.stepwise.kernels.kernel import kernel
from mpbayes.temporal.state_space import StateSpace
from mpbayes.varma.censoring.gibbs import Field, normal_cdf
from mpbayes.varma.censoring.sets import Sets

_SITES_AT_ONCE, _VALUES_AT_ONCE = 200, 20_000
_BURN_IN, _THINNING = 60, 3
_PARTS_OF_A_YEAR = 24
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2

_Regime = tuple[SpatialLaw, int, np.ndarray]


def log_densities(
    dynamics: StateSpace,
    spatial: SpatialLaw,
    sets: Sets,
    x: np.ndarray,
    censored: np.ndarray,
    wanted: np.ndarray,
    ticks: np.ndarray,
) -> np.ndarray:
    """Of each ``wanted`` (member, time, site) value given its set; NaN at the others.

    A censored one's is a probability. At one time, the wanted values come last, in the sets' order.
    """
    sites, result = np.flatnonzero(wanted.any(axis=(0, 1))), np.full(x.shape, np.nan)
    arrays = np.array(x), np.array(censored), np.array(wanted), sets.place
    size = int(np.clip(_VALUES_AT_ONCE // x[..., 0].size, 1, _SITES_AT_ONCE))

    def work(job: tuple[_Regime, slice]) -> None:
        (law, tick, times), own = job[0], sites[job[1]]
        covariances = sets.covariances(dynamics, law, own, tick)
        _sequentially(*arrays, times, sets.sources[own], sets.lags, covariances, result)

    map_blocks(work, list(product(_regimes(dynamics, spatial, ticks), slices(len(sites), size))))
    return result


def _regimes(dynamics: StateSpace, spatial: SpatialLaw, ticks: np.ndarray) -> list[_Regime]:
    """Times that share a spatial law, and nearly the AR terms of one tick among them."""
    period = dynamics.period or 1
    phase, regimes = (ticks + 0.5) % period, []
    part = (phase / period * min(_PARTS_OF_A_YEAR, period)).astype(int)
    for law, at in by_law(spatial, ticks):
        own = np.arange(len(ticks))[at]
        for times in (own[part[own] == k] for k in np.unique(part[own])):
            middle = times[np.argsort(phase[times])[len(times) // 2]]
            regimes.append((law, int(ticks[middle]), times))
    return regimes


def completions(
    dynamics: StateSpace,
    spatial: SpatialLaw,
    x: np.ndarray,
    censored: np.ndarray,
    ticks: np.ndarray,
    active: np.ndarray,
    count: int,
) -> np.ndarray:
    """(member, time, site, version): the values, with draws for the censored ones. Gaps stay."""
    sets, sites = Sets.under(dynamics, spatial, active), np.flatnonzero(active)
    regimes, which = _regimes(dynamics, spatial, ticks), np.zeros(len(ticks), int)
    weights = np.zeros((len(regimes), *sets.sources.shape))

    def work(job: tuple[int, slice]) -> None:
        (law, tick, times), own = regimes[job[0]], sites[job[1]]
        last = np.linalg.inv(sets.covariances(dynamics, law, own, tick))[:, -1]
        weights[job[0], own], which[times] = last / np.sqrt(last[:, -1:]), job[0]

    map_blocks(work, list(product(range(len(regimes)), slices(len(sites), _SITES_AT_ONCE))))
    chain = Field.of(x, censored, active, int(sets.lags.max()), which)
    rng, versions = np.random.default_rng(0), np.empty((*x.shape, count))
    for k in range(count):
        chain.sweep(sets, weights, rng, _THINNING if k else _BURN_IN)
        versions[..., k] = np.where(censored, chain.state, x)
    return versions


@kernel
def _sequentially(
    x: np.ndarray,
    censored: np.ndarray,
    wanted: np.ndarray,
    place: np.ndarray,
    times: np.ndarray,
    sources: np.ndarray,
    lags: np.ndarray,
    covariances: np.ndarray,
    result: np.ndarray,
) -> None:
    size = len(lags)
    order, mean, matrix = np.empty(size, np.int64), np.empty(size), np.empty((size, size))
    for row in range(len(sources)):
        site = sources[row, size - 1]
        for member in range(len(x)):
            for t in times:
                if np.isnan(x[member, t, site]) or not wanted[member, t, site]:
                    continue
                # Exact values first, since taking those in makes no approximation.
                count = 0
                for limits in (False, True):
                    for j in range(size - 1):
                        source, when = sources[row, j], t - lags[j]
                        known = source >= 0 and when >= 0 and not np.isnan(x[member, when, source])
                        if known and when == t and wanted[member, t, source]:
                            known = place[source] < place[site]
                        if known and censored[member, when, source] == limits:
                            order[count], count = j, count + 1
                order[count], count = size - 1, count + 1
                for a in range(count):
                    mean[a] = 0.0
                    for b in range(a, count):
                        matrix[a, b] = covariances[row, order[a], order[b]]
                for a in range(count):
                    cell = member, t - lags[order[a]], sources[row, order[a]]
                    sd = math.sqrt(max(matrix[a, a], 1e-12))
                    term, shift, learnt = _taken_in((x[cell] - mean[a]) / sd, censored[cell])
                    for b in range(a + 1, count):
                        mean[b] += matrix[a, b] / sd * shift
                        factor = matrix[a, b] * learnt / (sd * sd)
                        for c in range(b, count):
                            matrix[b, c] -= factor * matrix[a, c]
                    if a == count - 1:
                        result[cell] = term if censored[cell] else term - math.log(sd)


@kernel
def _taken_in(z: float, censored: bool) -> tuple[float, float, float]:
    """For a standard normal at or below z: the log density, its mean, and the variance it loses."""
    log_density = -z * z / 2 - _LOG_ROOT_2PI
    if not censored:
        return log_density, z, 1.0
    log_mass = math.log(normal_cdf(z)) if z > -30 else log_density - math.log(-z - 1 / z)
    ratio = math.exp(log_density - log_mass)
    return log_mass, -ratio, min(ratio * (z + ratio), 1.0)
