"""The density of anomalies of which some are censored, and draws of those under a fitted model.

Each value is given its set, as in Vecchia's approximation. A censored member of the set is taken
in by matching the mean and the variance that it leaves, as Mendell and Elston did. Every
conditional is a distribution, so their product is a proper density.
"""

import math
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.parts.domain import Times
from mpbayes.parts.spatial import SpatialLaw, by_law
from mpbayes.stepwise.kernels.kernel import kernel
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.state_space import StateSpace
from mpbayes.varma.censoring.gibbs import Field, normal_cdf, within
from mpbayes.varma.censoring.latent import Latent
from mpbayes.varma.censoring.sets import Sets
from mpbayes.varma.process import Process

_SITES_AT_ONCE, _VALUES_AT_ONCE = 200, 20_000
_BURN_IN, _THINNING, _FOR_MEANS = 60, 3, 12
_PARTS_OF_A_YEAR = 24
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2

_Regime = tuple[SpatialLaw, int, np.ndarray]


def latent_of(process: Process, values: np.ndarray, times: Times) -> Latent:
    """Where modes drive the sites, they see each censored score given all values of its time."""
    system, censors = process.linear("predict").system, process.margin.censors
    if not (censors and system.is_coupled and process.spatial.links_sites):
        return Latent.of(process, values, times)
    active = process.active & process.margin.censored(values).any(axis=(0, 1))
    active |= process.second.active if process.amounts else False
    if not active.any():
        return Latent.of(process, values, times)
    none = np.zeros((len(active), 0))
    white = Process(
        process.margin, LinearLaw.standard(StateSpace(none, none), active), process.spatial
    )
    drawn = completions(white, Latent.of(white, values, times), times.ticks, _FOR_MEANS)[0]
    return Latent.of(process, values, times, drawn.mean(axis=-1))


def log_densities(
    process: Process, latent: Latent, wanted: np.ndarray, ticks: np.ndarray
) -> np.ndarray:
    """Of each ``wanted`` (member, time, site) value given its set; NaN at the others.

    A censored one's is a probability, times the density of any mixture. At one time, the wanted
    values come last, in the sets' order.
    """
    x, sides, mixtures, dynamics = latent.x, latent.sides, latent.mixtures, _own(process)
    active, over_gaps = ~np.isnan(x).all(axis=(0, 1)), not process.margin.censors
    sets = Sets.under(dynamics, process.spatial, active, over_gaps)
    sites, result = np.flatnonzero(wanted.any(axis=(0, 1))), np.full(x.shape, np.nan)
    size = int(np.clip(_VALUES_AT_ONCE // x[..., 0].size, 1, _SITES_AT_ONCE))
    entries = sets
    if mixtures:  # as further sites, each just before its own in a set
        x, sides = np.dstack([x, mixtures.values]), np.dstack([sides, 0 * sides])
        further = np.where(sets.sources >= 0, sets.sources + len(active), -1)
        sources = np.dstack([further, sets.sources]).reshape(len(active), -1)
        entries = Sets(sources, sets.lags.repeat(2))
    arrays = np.array(x), np.array(sides), np.array(wanted), sets.place

    def work(job: tuple[_Regime, slice]) -> None:
        (law, tick, times), own = job[0], sites[job[1]]
        covariances = sets.covariances(dynamics, law, own, tick)
        if mixtures:
            second = sets.covariances(_own(process.second), process.second.spatial, own, tick)
            slopes = np.median(mixtures.slopes[0, times], axis=0)
            factors = (each[sets.sources[own]] for each in (slopes, mixtures.scales))
            covariances = _with_mixtures(covariances, second, *factors)
        _sequentially(*arrays, times, entries.sources[own], entries.lags, covariances, result)

    regimes = _regimes(dynamics, process.spatial, ticks)
    map_blocks(work, list(product(regimes, slices(len(sites), size))))
    return result


def _own(process: Process) -> StateSpace:
    return process.linear("work with zeros or gaps").system.own


def _with_mixtures(
    first: np.ndarray, second: np.ndarray, slopes: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """From the two fields' (site, member, member) covariances, and (site, member) factors."""
    slopes = np.dstack([slopes, np.ones(slopes.shape)]).reshape(len(first), -1)
    both = first.repeat(2, axis=1).repeat(2, axis=2) * slopes[:, None] * slopes[..., None]
    both[:, ::2, ::2] += second * scales[:, None] * scales[..., None]
    return both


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
    process: Process, latent: Latent, ticks: np.ndarray, count: int
) -> list[np.ndarray]:
    """For each field, its own series as (member, time, site, version), with the censored drawn.

    Gaps stay.
    """
    regimes, which = _regimes(_own(process), process.spatial, ticks), np.zeros(len(ticks), int)
    for number, (_, _, times) in enumerate(regimes):
        which[times] = number
    sets, weights = _regressions(process, [regime[:2] for regime in regimes])
    x, sides, active, seen = latent.x, latent.sides, process.active, ~np.isnan(latent.x)
    start, ties = within(x, sides), None
    if mixtures := latent.mixtures:
        second, scales = process.second, np.where(mixtures.scales > 0, mixtures.scales, np.inf)
        other_sets, others = _regressions(second, [(second.spatial, 0)])
        sets, weights = sets.beside(other_sets), _beside(weights, others)
        left = (mixtures.values - mixtures.slopes * start) / scales
        ties = np.where(np.isnan(left), 0, -mixtures.slopes / scales)
        x, start = np.dstack([x, left]), np.dstack([start, np.nan_to_num(left)])
        sides, seen = np.dstack([sides, 0 * sides]), np.dstack([seen, seen & second.active])
        active = np.r_[active, second.active]
    chain = Field.of(x, sides, active, int(sets.lags.max()), which, start, ties)
    rng, versions = np.random.default_rng(0), np.empty((*x.shape, count))
    for k in range(count):
        chain.sweep(sets, weights, rng, _THINNING if k else _BURN_IN)
        versions[..., k] = np.where(seen, chain.state, np.nan)
    return np.split(versions, 2 if mixtures else 1, axis=2)


def _regressions(
    process: Process, regimes: list[tuple[SpatialLaw, int]]
) -> tuple[Sets, np.ndarray]:
    """Sets, and their weights for `Field.sweep`."""
    dynamics, sites = _own(process), np.flatnonzero(process.active)
    sets = Sets.under(dynamics, process.spatial, process.active)
    weights = np.zeros((len(regimes), *sets.sources.shape))

    def work(job: tuple[int, slice]) -> None:
        (law, tick), own = regimes[job[0]], sites[job[1]]
        last = np.linalg.inv(sets.covariances(dynamics, law, own, tick))[:, -1]
        weights[job[0], own] = last / np.sqrt(last[:, -1:])

    map_blocks(work, list(product(range(len(regimes)), slices(len(sites), _SITES_AT_ONCE))))
    return sets, weights


def _beside(weights: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Those of `Sets.beside`. The others are the same in all regimes."""
    return np.stack([block_diag(own, others[0]) for own in weights])


@kernel
def _sequentially(
    x: np.ndarray,
    sides: np.ndarray,
    wanted: np.ndarray,
    place: np.ndarray,
    times: np.ndarray,
    sources: np.ndarray,
    lags: np.ndarray,
    covariances: np.ndarray,
    result: np.ndarray,
) -> None:
    """A value has as many entries as ``x`` has columns for each site. They end its set."""
    size, sites = len(lags), len(place)
    others = size - x.shape[2] // sites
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
                    for j in range(others):
                        source, when = sources[row, j], t - lags[j]
                        known = source >= 0 and when >= 0 and not np.isnan(x[member, when, source])
                        if known and when == t and wanted[member, t, source % sites]:
                            known = place[source % sites] < place[site]
                        if known and (sides[member, when, source] != 0) == limits:
                            order[count], count = j, count + 1
                given, result[member, t, site] = count, 0.0
                for j in range(others, size):
                    if not np.isnan(x[member, t, sources[row, j]]):
                        order[count], count = j, count + 1
                for a in range(count):
                    mean[a] = 0.0
                    for b in range(a, count):
                        matrix[a, b] = covariances[row, order[a], order[b]]
                for a in range(count):
                    cell = member, t - lags[order[a]], sources[row, order[a]]
                    sd = math.sqrt(max(matrix[a, a], 1e-12)) * (-1 if sides[cell] < 0 else 1)
                    term, shift, learnt = _taken_in((x[cell] - mean[a]) / sd, sides[cell] != 0)
                    for b in range(a + 1, count):
                        mean[b] += matrix[a, b] / sd * shift
                        factor = matrix[a, b] * learnt / (sd * sd)
                        for c in range(b, count):
                            matrix[b, c] -= factor * matrix[a, c]
                    if a >= given:
                        result[member, t, site] += term if sides[cell] else term - math.log(sd)


@kernel
def _taken_in(z: float, censored: bool) -> tuple[float, float, float]:
    """For a standard normal at or below z: the log density, its mean, and the variance it loses."""
    log_density = -z * z / 2 - _LOG_ROOT_2PI
    if not censored:
        return log_density, z, 1.0
    log_mass = math.log(normal_cdf(z)) if z > -30 else log_density - math.log(-z - 1 / z)
    ratio = math.exp(log_density - log_mass)
    return log_mass, -ratio, min(ratio * (z + ratio), 1.0)
