"""Judging chains. Draws are (..., draw), with the chains one after another."""

from collections.abc import Mapping
from importlib import import_module

import numpy as np
import xarray as xr

from mpbayes.stepwise.compat import one_at_a_time

WORST_R_HAT = 1.05
_MOST_JUDGED = 50  # parameters of a subset, in deciding how to go on


def diagnostics(draws: np.ndarray, chains: int) -> np.ndarray:
    """ArviZ's R-hat, and bulk and tail effective sizes, as (3, ...). NaN for what is constant."""
    arviz, flat = import_module("arviz"), _chained(draws, chains)
    moving = flat.std(axis=(1, 2)) > 1e-12 * np.abs(flat).max(axis=(1, 2))
    table = np.full((3, len(flat)), np.nan)
    if moving.any() and flat.shape[2] >= 4:
        dataset = xr.Dataset({"x": (("chain", "draw", "entry"), flat[moving].transpose(1, 2, 0))})
        with one_at_a_time, np.errstate(all="ignore"):
            tail = arviz.ess(dataset, method="tail", prob=(0.05, 0.95))
            table[:, moving] = [
                a["x"].values for a in (arviz.rhat(dataset), arviz.ess(dataset), tail)
            ]
    return table.reshape(3, *draws.shape[:-1])


def mixing(values: Mapping[str, np.ndarray], way: str, chains: int) -> dict[str, np.ndarray]:
    """For (draw, row, ...) estimates that were drawn some way: (diagnostic, row, ...)."""
    judge = {"nuts": diagnostics, "importance": _plain_r_hat}.get(way)
    return {n: judge(np.moveaxis(a, 0, -1), chains) for n, a in values.items()} if judge else {}


def _plain_r_hat(draws: np.ndarray, chains: int) -> np.ndarray:
    """(1, ...): Gelman and Rubin's, which suits independent draws and is quick for very many."""
    flat = _chained(draws, chains)
    with np.errstate(all="ignore"):
        within, between = flat.var(axis=2).mean(axis=1), flat.mean(axis=2).var(axis=1, ddof=1)
        r_hat = np.sqrt(1 + between / np.where(within > 0, within, np.nan))
    return r_hat.reshape(1, *draws.shape[:-1])


def _chained(draws: np.ndarray, chains: int) -> np.ndarray:
    """(entry, chain, draw). R-hat needs two chains, so a lone one is given as its halves."""
    parts = max(chains, 2)
    length = draws.shape[-1] // parts
    return draws[..., : parts * length].reshape(-1, parts, length)


def is_sound(
    x: np.ndarray, statistics: np.ndarray, chains: int, diverging: float = 0.0
) -> np.ndarray:
    """By row of (row, parameter, draw): whether longer or more careful chains would be a waste."""
    total, some = x.shape[2], x[:, :: -(-x.shape[1] // _MOST_JUDGED)]
    r_hat, bulk, tail = diagnostics(some, chains)
    bad = (r_hat > 1.01 + 10 / total) | (bulk < total / 3) | (tail < total / 5)
    bad |= ~(some.std(axis=2) > 0)
    return ~bad.any(axis=1) & (statistics[:, 0].mean(axis=1) <= diverging)


def agree(quick: np.ndarray, slow: np.ndarray, chains: int) -> bool:
    """Whether independent draws and those of chains, both (parameter, draw), may be of one law.

    They are compared by the shares below some quantiles, which is as fair to heavy tails as to any.
    """
    stride, levels = -(-len(quick) // _MOST_JUDGED), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    quick, slow = quick[::stride], slow[::stride]
    below = (slow < np.quantile(quick, levels, axis=1)[..., None]).mean(axis=2)
    size = np.minimum(diagnostics(slow, chains)[1:].min(axis=0), slow.shape[1])
    error = np.sqrt(np.outer(levels * (1 - levels), 1 / size + 2.5 / quick.shape[1]))
    return bool((np.abs(below - levels[:, None]) < 4 * error).all())
