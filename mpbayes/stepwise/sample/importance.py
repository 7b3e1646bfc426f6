"""Importance sampling for many subsets at once. Points are (row, parameter, draw)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from mpbayes.stepwise.compat import pareto_smoothed
from mpbayes.stepwise.optimize.problems import Density
from mpbayes.stepwise.sample.proposal import Proposal

WORST_K = 0.7
_FEWEST = 500  # draws that a request is taken to be for, as k needs a long tail
_WANTED, _ENOUGH = 0.7, 0.4  # effective sizes, over the number of draws asked for
_HOPELESS = 0.04  # an effective share
_WIDER = 1.3  # the next proposal, where the weights' tail was heavy
_ROUNDS = (1.2, 1.5, 4)  # proposals, over the number of draws asked for


@dataclass(frozen=True)
class Resampled:
    rows: np.ndarray
    x: np.ndarray  # with any latent variables; the chains follow each other
    pareto_k: np.ndarray
    share: np.ndarray  # the weights' effective size, over their number
    ess: np.ndarray  # of ``x``, in which some draws are repeated
    passed: np.ndarray

    def checks(self, rows: Any) -> dict[str, np.ndarray]:
        """Those of some rows, by their names in the group ``diagnostics``."""
        sizes = dict.fromkeys(["ess_bulk", "ess_tail"], self.ess[rows])
        return {"pareto_k": self.pareto_k[rows], "importance_share": self.share[rows], **sizes}


def weighed(
    problems: Density, rows: np.ndarray, x: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The points with any latent variables drawn; and the log density, less that of those draws."""
    whole, drawn = x, np.zeros((1, 1))
    with np.errstate(all="ignore"):
        if problems.laplace is not None:
            flat = x.transpose(1, 0, 2).reshape(x.shape[1], -1)
            whole, density = problems.laplace.drawn(np.repeat(rows, x.shape[2]), flat, rng)
            whole = whole.reshape(-1, len(rows), x.shape[2]).transpose(1, 0, 2)
            drawn = density.reshape(len(rows), -1)
        log_density = np.nan_to_num(-problems.values(rows, whole) - drawn, nan=-np.inf)
    # An angle's density repeats itself, so it is taken for one turn.
    if (angles := problems.angles).any():
        turned = np.abs(x[:, angles] - problems.x[angles][:, rows].T[..., None]) > np.pi
        log_density[turned.any(axis=1)] = -np.inf
    return whole, np.where(log_density > -1e300, log_density, -np.inf)


def sampled(
    problems: Density, rows: np.ndarray, proposal: Proposal, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Completed (row, parameter, draw) points from a proposal, and their log weights."""
    x = proposal.draw(count, rng)
    whole, log_density = weighed(problems, rows, x, rng)
    return whole, log_density - proposal.log_density(x)


def effective_share(log_weights: np.ndarray) -> np.ndarray:
    """By row of (row, draw), the effective size over the number of draws; 0 if all are -inf."""
    weights = softmax(np.maximum(log_weights, -1e300), axis=1)
    return np.isfinite(log_weights).any(axis=1) / (weights**2).sum(axis=1) / weights.shape[1]


def adapted(
    problems: Density, rows: np.ndarray, proposal: Proposal, rng: np.random.Generator
) -> Proposal:
    for count in (100 + 20 * proposal.size, 200 + 20 * proposal.size):
        x = proposal.draw(count, rng)
        proposal = proposal.adapted(x, weighed(problems, rows, x, rng)[1] - proposal.log_density(x))
    return proposal


def resampled(
    problems: Density,
    rows: np.ndarray,
    proposal: Proposal,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Iterator[Resampled]:
    """Each row once, after as many rounds as it needs. Each chain has proposals of its own."""
    chains, asked = shape[0], max(shape[0] * shape[1], _FEWEST)
    used, counts = [adapted(problems, rows, proposal, rng)], list[int]()
    pool: list[np.ndarray] = []
    for factor in _ROUNDS:
        counts.append(chains * -(-int(factor * asked) // chains))
        x = used[-1].draw(counts[-1], rng)
        new = [x, *weighed(problems, rows, x, rng)]
        pool = (
            [np.concatenate(each, axis=-1) for each in zip(pool, new, strict=True)] if pool else new
        )
        x, whole, log_density = pool
        # Against the mixture of all proposals so far, so that no unlucky round is thrown away.
        parts = [each.log_density(x) + np.log(n) for each, n in zip(used, counts, strict=True)]
        log_weights = log_density - (np.logaddexp.reduce(parts) if len(used) > 1 else parts[0])
        smoothed, k = log_weights.copy(), np.full(len(rows), np.inf)
        # A few outliers are no reason to give up, as the next proposal may cover them.
        ceiling = np.partition(log_weights, -5, axis=1)[:, -5, None]
        if (hopeful := effective_share(np.minimum(log_weights, ceiling)) > _HOPELESS).any():
            smoothed[hopeful], k[hopeful] = pareto_smoothed(log_weights[hopeful])
        share = effective_share(smoothed)
        ess = share * sum(counts) / asked
        done = ~hopeful | ((k <= WORST_K) & (ess >= _WANTED)) | (factor == _ROUNDS[-1])
        if done.any():
            chosen, size = _systematic(smoothed[done], shape, rng)
            draws = np.take_along_axis(whole[done], chosen[:, None], axis=2)
            draws[share[done] == 0] = np.nan
            passed = (k <= WORST_K) & (ess >= _ENOUGH)
            yield Resampled(rows[done], draws, k[done], share[done], size, passed[done])
        if not (left := np.flatnonzero(~done)).size:
            return
        rows, pool, used = rows[left], [a[left] for a in pool], [each.take(left) for each in used]
        wider = np.where(k[left] > WORST_K, _WIDER, 1)
        used.append(used[-1].adapted(x[left], log_weights[left]).widened(wider))


def _systematic(
    log_weights: np.ndarray, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(row, draw) positions, with as few repeats as the weights allow; and their effective size."""
    rows, (chains, draws) = len(log_weights), shape
    by_chain = np.maximum(log_weights, -1e300).reshape(rows, -1, chains).mT
    edges = np.cumsum(softmax(by_chain, axis=2), axis=2)
    edges = np.floor(draws * (edges / edges[..., -1:]) + 0.999999 * rng.random((rows, chains, 1)))
    repeats = np.diff(edges, axis=2, prepend=0).astype(int)
    places = np.broadcast_to(np.arange(log_weights.shape[1]).reshape(-1, chains).T, repeats.shape)
    chosen = np.repeat(places.ravel(), repeats.ravel()).reshape(rows, chains, draws)
    size = (chains * draws) ** 2 / (repeats**2).sum(axis=(1, 2))
    return rng.permuted(chosen, axis=2).reshape(rows, -1), size


def one_of(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row, a position by its weight; the first as often as that allows.

    That is a fair choice if nothing sets the first candidate apart from the others.
    """
    weights = softmax(np.maximum(log_weights, -1e300), axis=1) * log_weights.shape[1]
    keep, chance = rng.random((2, len(weights)))
    excess = np.cumsum(np.maximum(weights - 1, 0), axis=1)
    return np.where(keep < weights[:, 0], 0, (excess > chance[:, None] * excess[:, -1:]).argmax(1))
