"""Smoothing a map of estimates, by the amount that best predicts held-out blocks of time.

A candidate averages over neighbours some number of times, or over all sites, and then gives each
site back a share of its own difference from that. No site is moved by more than a few of
its standard errors, so an odd one neither is spoilt nor keeps the others from being pooled. The
cost is linear in sites.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import softmax

from mpbayes.stepwise.steps.influence import Errors

_ROUNDS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
_SHARES = np.array([0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1])
_TEMPERATURE = 4.0  # in units of one site's error variance
_SURPRISE = 3.0
_FURTHEST = 2.5  # standard errors
_CLEARLY = 50  # twice the log likelihood
_PATIENCE = 2  # wider kernels that do no better, after which the rest are not tried

# The negative log likelihood of held-out blocks, from (site, entry, block) estimates without each.
Loss = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Smoother:
    """Maps are (site, entry). All entries are smoothed alike, which keeps convex constraints."""

    averaging: sparse.csr_array | None
    weights: np.ndarray  # (site,), of mean 1 over those with an estimate
    reach: np.ndarray  # (site, entry): how far an estimate may be moved
    error: np.ndarray  # (site, entry): its standard error
    mixture: np.ndarray  # (kernel, share): the weight of each candidate
    logged: bool
    bias: np.ndarray  # (entry,): the typical error that smoothing adds, and no replicate shows
    noise_kept: float  # the share of the estimates' error variance that is left

    @classmethod
    def chosen(
        cls, errors: Errors, averaging: sparse.csr_array | None, loss: Loss | None = None
    ) -> "Smoother":
        estimates, variances, influences = errors.estimates, errors.variances, errors.influences
        with np.errstate(all="ignore"):
            if errors.positive:
                variances, influences = variances / estimates**2, influences / estimates[..., None]
                estimates = np.log(estimates)
            sound = (variances > 0).all(axis=1) & np.isfinite(influences).all(axis=(1, 2))
        weights, entries = np.zeros(len(estimates)), estimates.shape[1]
        if sound.sum() < 2:  # nothing to choose by, so every site keeps its own
            own, none = np.eye(len(_SHARES))[-1:], np.zeros(estimates.shape)
            known = np.isfinite(estimates).all(axis=1).astype(float)
            return cls(None, known, none, none, own, errors.positive, np.zeros(entries), 1.0)
        typical = np.sqrt(np.median(variances[sound], axis=0))
        # A site that its model does not suit may move far more than its curvature says.
        variances = np.maximum(variances, (influences**2).sum(axis=-1) / _SURPRISE)
        weights[sound] = _weights(estimates[sound], variances[sound])
        blocks = influences.shape[-1]
        noise = np.where(sound[:, None, None], influences, 0)
        # One Newton step understates a block's effect where the likelihood is far from quadratic.
        seen = np.median((noise[sound] ** 2).sum(axis=-1) / variances[sound], axis=0)
        noise *= np.sqrt(np.maximum(blocks / (blocks - 1), 1 / np.maximum(seen, 0.25)))[:, None]
        with np.errstate(divide="ignore"):
            spread = np.einsum("n,nek->e", weights, noise**2) / weights.sum() / typical**2
            error = np.sqrt(np.maximum(spread, 1) / weights[:, None])
        reach = _FURTHEST * error
        maps = np.concatenate([np.where(sound[:, None], estimates, 0)[..., None], noise], axis=-1)
        maps /= typical[:, None]

        def risk(pooled: np.ndarray) -> float:
            if loss is None:
                return _risk(weights, maps, pooled)
            without = (pooled[..., :1] - pooled[..., 1:]) * typical[:, None]
            return 2 * loss(np.exp(without) if errors.positive else without)

        risks, kernels = _tried(averaging, weights, reach, maps, risk)
        if loss is not None:  # which knows more than one site's errors do, so it may move further
            further = _tried(averaging, weights, 2 * reach, maps, risk)
            if np.min(further[0]) < np.min(risks) - _CLEARLY:
                (risks, kernels), reach = further, 2 * reach
        # A mixture moves smoothly with the data, as a jackknife needs, where the best would jump.
        mixture = softmax(-np.array(risks) / _TEMPERATURE)
        pooled = _mixed(weights, reach, maps, iter(kernels), mixture)
        total = weights.sum() * entries
        before, after = (
            np.einsum("n,nek->", weights, m[..., 1:] ** 2) / total for m in (maps, pooled)
        )
        squared = _risk(weights, maps, pooled) / total - before - after
        # Differences between sites that are too small to detect may still be there.
        hidden = max(before - after, 0) / np.sqrt(2 * total)
        bias = typical * np.sqrt(max(squared, hidden))
        return cls(
            averaging,
            weights,
            reach * typical,
            error * typical,
            mixture,
            errors.positive,
            bias,
            after / max(before, 1e-300),
        )

    def __call__(self, estimates: np.ndarray) -> tuple[np.ndarray, ...]:
        """The smoothed map, also where there is no estimate; the sd of its `bias`, and of all."""
        with np.errstate(all="ignore"):
            values = np.log(estimates) if self.logged else estimates
        weights = self.weights * np.isfinite(values).all(axis=1)
        if not weights.any():
            return np.full(values.shape, np.nan), np.ones(values.shape), np.ones(values.shape)
        maps = np.where(weights[:, None] > 0, values, 0)[..., None]
        kernels = _kernels(self.averaging, weights, maps)
        pooled = _mixed(weights, self.reach, maps, kernels, self.mixture)[..., 0]
        pooled = np.exp(pooled) if self.logged else pooled
        noise = np.where(np.isfinite(self.error), self.error, 0) * self.noise_kept**0.5
        unit, least = pooled if self.logged else 1, 1e-6 * (np.abs(pooled).max() or 1)
        bias = np.maximum(unit * np.broadcast_to(self.bias, pooled.shape), least)
        return pooled, bias, np.hypot(bias, unit * noise)


def _tried(
    averaging: sparse.csr_array | None,
    weights: np.ndarray,
    reach: np.ndarray,
    maps: np.ndarray,
    risk: Callable[[np.ndarray], float],
) -> tuple[list[list[float]], list[np.ndarray]]:
    """The risk of each (kernel, share), and what each kernel makes of the maps."""
    risks, kernels = [], []
    for smooth in _kernels(averaging, weights, maps):
        kernels.append(smooth)
        risks.append([risk(_blend(weights, reach, maps, smooth, share)) for share in _SHARES])
        best = np.min(risks[1:], axis=1) if len(risks) > 1 else np.zeros(1)
        if len(best) - 1 - best.argmin() >= _PATIENCE:
            break
    return risks, kernels


def _weights(estimates: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Precisions, without the part that follows the estimate, which would bias a weighted mean."""
    logs = np.log(variances).mean(axis=1)
    centred = (estimates - estimates.mean(axis=0)) / (estimates.std(axis=0) + 1e-300)
    terms = np.column_stack([np.ones(len(logs)), centred, centred**2])
    if len(logs) > 3 * terms.shape[1]:
        logs = logs - terms @ np.linalg.lstsq(terms, logs)[0]
    weights = np.exp(np.median(logs) - logs)
    weights = np.minimum(weights, np.quantile(weights, 0.9, method="higher"))
    return weights / weights.mean()


def _kernels(
    averaging: sparse.csr_array | None, weights: np.ndarray, maps: np.ndarray
) -> Iterator[np.ndarray]:
    """Weighted means of (site, ...) maps: over all sites, and then over ever more neighbours."""
    flat = maps.reshape(len(maps), -1)
    overall = weights @ flat / weights.sum()
    yield np.broadcast_to(overall, flat.shape).reshape(maps.shape)
    sums, done = np.column_stack([weights, weights[:, None] * flat]), 0
    for rounds in _ROUNDS:
        if averaging is None or 4 * rounds > len(maps):
            return
        for _ in range(rounds - done):
            sums = averaging @ sums
        done = rounds
        # A site that no estimate reaches gets the overall mean.
        yield ((sums[:, 1:] + 1e-9 * overall) / (sums[:, :1] + 1e-9)).reshape(maps.shape)


def _blend(
    weights: np.ndarray, reach: np.ndarray, maps: np.ndarray, smooth: np.ndarray, share: float
) -> np.ndarray:
    """Maps are (site, entry, version): the estimates, and then any errors, which move with them."""
    # A site that is more precise than most keeps more, and one without an estimate nothing.
    own = share * weights / np.maximum(share * weights + 1 - share, 1e-300)
    change = (1 - own)[:, None, None] * (smooth - maps)
    held = (np.abs(change[..., 0]) > reach) & (weights > 0)[:, None]
    limits = np.copysign(reach, change[..., 0])[held]
    change[held] = 0
    change[held, 0] = limits
    return maps + change


def _mixed(
    weights: np.ndarray,
    reach: np.ndarray,
    maps: np.ndarray,
    kernels: Iterator[np.ndarray],
    mixture: np.ndarray,
) -> np.ndarray:
    total = np.zeros(maps.shape)
    for row, smooth in zip(mixture, kernels, strict=False):
        for k in np.flatnonzero(row > 1e-12):
            total += row[k] * _blend(weights, reach, maps, smooth, _SHARES[k])
    return total


def _risk(weights: np.ndarray, maps: np.ndarray, pooled: np.ndarray) -> float:
    """Stein's estimate of the error: the misfit, and twice what a site's own noise gets back."""
    misfit = np.einsum("n,ne->", weights, (maps[..., 0] - pooled[..., 0]) ** 2)
    return float(misfit + 2 * np.einsum("n,nek,nek->", weights, maps[..., 1:], pooled[..., 1:]))
