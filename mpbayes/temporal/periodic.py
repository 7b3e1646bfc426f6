"""Series whose AR terms follow the season: their likelihood, and their state-space form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise
from scipy import sparse

from mpbayes.stepwise.compat import Tensor, cached_property
from mpbayes.stepwise.kernels.kernel import LogDensityOp
from mpbayes.stepwise.kernels.portable import as_row, as_rows, portable
from mpbayes.temporal.kernels import recursion, varying
from mpbayes.temporal.kernels.stationary import is_stationary
from mpbayes.temporal.state_space import StateSpace, stacked

_FORGOTTEN = 1e-8  # the effect of the past before a series' start; its square is the error
_LONGEST_PAST = 30_000

Waves = tuple[tuple[float, float], ...]  # each is cos(frequency · tick - shift)


def waves_of(labels: list[str], period: float) -> Waves:
    """Those of labels such as "cos1" and "sin2"."""
    return tuple(
        (2 * math.pi * int(label[3:]) / period, math.pi / 2 * label.startswith("sin"))
        for label in labels
    )


@portable
def _table(waves: Waves | np.ndarray, first: int, end: int) -> np.ndarray:
    """(time, wave), with a constant first."""
    table = np.ones((end - first, len(waves) + 1))
    for k, (frequency, shift) in enumerate(waves):
        table[:, k + 1] = np.cos(np.arange(first, end) * frequency - shift)
    return table


@lru_cache(maxsize=8)
def _from_far_past(waves: Waves, start: int, length: int) -> np.ndarray:
    return _table(waves, start - _LONGEST_PAST, start + length)


def _pasts(lags: np.ndarray, waves: Waves, start: int) -> np.ndarray:
    """`varying.forgetting` before a tick."""
    return _forgetting(lags, waves, _from_far_past(waves, start, 0))


@portable
def _forgetting(lags: np.ndarray, waves: Waves | np.ndarray, before: np.ndarray) -> np.ndarray:
    year = math.ceil(2 * math.pi / min([wave[0] for wave in waves]) - 1e-9)
    return varying.forgetting(lags, before[2 * lags.shape[1] + 2 :], year, _FORGOTTEN)


def loglik(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """`varying.loglik_and_gradient` for any batch axes. All series share the last three."""
    batch, (x, sigma, lags, theta, shapes, start, steady) = as_rows(arrays, [1, 0, 2, 1, 2, 0, 0])
    waves, first = tuple(map(tuple, shapes[0].tolist())), int(start[0])
    table, pasts = _from_far_past(waves, first, x.shape[1]), _pasts(lags, waves, first)
    found = varying.loglik_and_gradient(
        x, sigma, lags, theta, table, _LONGEST_PAST, pasts, bool(steady[0])
    )
    return tuple(a.reshape(batch + a.shape[1:]) for a in found)


def _of_one(
    x: np.ndarray,
    sigma: np.ndarray,
    lags: np.ndarray,
    theta: np.ndarray,
    waves: np.ndarray,
    start: np.ndarray,
    steady: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Compiled code keeps no table between calls, so this looks only as far back as it must."""
    first, reach, pasts = int(start[()]), 16, np.full(1, -1)
    while pasts[0] < 0 and reach < _LONGEST_PAST:
        reach = min(4 * reach, _LONGEST_PAST)
        pasts = _forgetting(as_row(lags), waves, _table(waves, first - reach, first))
    past = max(pasts[0], 0)
    rows = as_row(x), as_row(sigma), as_row(lags), as_row(theta)
    value, d_x, d_sigma, d_lags, d_theta = varying.loglik_and_gradient(
        *rows, _table(waves, first - past, first + len(x)), past, pasts, bool(steady[()])
    )
    return np.asarray(value[0]), d_x[0], np.asarray(d_sigma[0]), d_lags[0], d_theta[0]


class _Loglik(LogDensityOp):
    n_gradients = 4
    function = loglik
    native = _of_one
    gufunc_signature = "(t),(),(p,k),(q),(w,two),(),()->(),(t),(),(p,k),(q)"
    gufunc_spec = (f"{__name__}.loglik", 7, 5)


def logp(
    x: Tensor, sigma: Tensor, lags: Tensor, theta: Tensor, waves: Waves, start: Tensor, steady: bool
) -> Tensor:
    """Of zero-mean series from the tick ``start``; -inf unless they are stationary over the year.

    ``lags`` is (lag, wave), with the constant first. For ``steady``, see `varying`.
    """
    shared = pt.as_tensor(np.array(waves)), start, pt.as_tensor(float(steady))
    return Blockwise(_Loglik())(x, sigma, lags, pt.as_tensor(theta), *shared)[0]


@dataclass(frozen=True, eq=False)
class PeriodicSpace(StateSpace):
    """A `StateSpace` with ``seasonal`` (site, lag, wave) terms added to ``ar``.

    Its arrays over time begin at the tick ``start``.
    """

    seasonal: np.ndarray = field(kw_only=True)
    waves: Waves = field(kw_only=True)
    start: int = field(default=0, kw_only=True)

    @property
    def period(self) -> float:
        return 2 * math.pi / min(self.waves)[0]

    def since(self, tick: int) -> "PeriodicSpace":
        return self if tick == self.start else replace(self, start=int(tick))

    def select(self, sites: slice | np.ndarray) -> "PeriodicSpace":
        return replace(self, ar=self.ar[sites], ma=self.ma[sites], seasonal=self.seasonal[sites])

    def joined(self, other: StateSpace) -> "PeriodicSpace":
        own = other if isinstance(other, PeriodicSpace) else self.on(other)
        waves = tuple(dict.fromkeys(self.waves + own.waves))
        ar, count = stacked(self.ar, own.ar), len(self.ar)
        seasonal = np.zeros((*ar.shape, len(waves)))
        for part, rows in [(self, seasonal[:count]), (own, seasonal[count:])]:
            rows[:, : part.ar.shape[1], list(map(waves.index, part.waves))] = part.seasonal
        ma = stacked(self.ma, own.ma)
        return replace(self, ar=ar, ma=ma, seasonal=seasonal, waves=waves)

    def on(self, other: StateSpace) -> "PeriodicSpace":
        """Other series in this form, with seasonal terms of 0."""
        seasonal = np.zeros((*other.ar.shape, len(self.waves)))
        return replace(self, ar=other.ar, ma=other.ma, seasonal=seasonal)

    @cached_property
    def explosive(self) -> np.ndarray:
        return self._pasts < 0

    @cached_property
    def without_seasons(self) -> StateSpace:
        """The constant terms, damped at any site where those alone would be explosive."""
        ar = self.ar.copy()
        while (explosive := ~is_stationary(ar)).any():
            ar[explosive] *= 0.98 ** np.arange(1, ar.shape[1] + 1)
        return StateSpace(ar, self.ma)

    def variance_at(self, ticks: np.ndarray) -> np.ndarray:
        first = int(ticks.min())
        nothing = np.full((ticks.max() - first + 1, len(self.ar)), np.nan)
        return self.since(first).errors(nothing)[1][ticks - first]

    def partial_autocorrelations(self) -> np.ndarray:
        return self.without_seasons.partial_autocorrelations()

    def weights(self, length: int) -> np.ndarray:
        ar, (_, ma) = self._columns(-length, length), self._padded
        found, effect = np.empty((length, len(self.ar))), np.zeros(self.state_shape)
        effect[0] = 1
        for back in range(length):
            found[back] = (effect * ma).sum(axis=0)
            effect = np.vstack([(effect * ar[-1 - back]).sum(axis=0), effect[:-1]])
        return found

    def advance(self, state: np.ndarray, innovations: np.ndarray) -> None:
        table = _table(self.waves, self.start, self.start + len(innovations) + len(state))
        varying.advance(state, innovations, self._lags, table, self._padded[1])

    def errors(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._filtered(x)[:2]

    def filtered(self, x: np.ndarray) -> None:
        return None

    def known_state(self, x: np.ndarray) -> None:
        return None

    def final_state(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = [self._filtered(column)[2:] for column in np.moveaxis(x, -1, 0)]
        return np.stack([mean for mean, _ in found], axis=-1), found[0][1]

    def forecast_variance(self, covariance: np.ndarray, length: int) -> np.ndarray:
        ma, found = self._padded[1], np.empty((length, len(self.ar)))

        def ahead(matrix: np.ndarray, ar: np.ndarray) -> np.ndarray:
            shifted = np.concatenate([matrix[1:], np.zeros_like(matrix[:1])])
            return (ar[:, None] * matrix[0] + shifted).swapaxes(0, 1)

        for t, ar in enumerate(self._columns(0, length)):
            covariance = covariance + ma[:, None] * ma
            found[t], covariance = covariance[0, 0], ahead(ahead(covariance, ar), ar)
        return found

    def transitions(self) -> Callable[[int], sparse.csr_array]:
        return lambda t: self._transition(self._columns(t, 1)[0])

    def first_state(self, noise: Callable[[int], np.ndarray]) -> np.ndarray:
        covariance = self._filtered(np.zeros((0, len(self.ar))))[3]
        root = recursion.root_of(covariance)
        return recursion.first_state(root, noise(root.shape[1]))

    @cached_property
    def _used(self) -> np.ndarray:
        return np.abs(self._lags).sum(axis=-1)

    @cached_property
    def _fading(self) -> float:
        starts = (np.arange(4) * self.period / 4).astype(int).tolist()
        longest = max(_pasts(self._lags, self.waves, start).max() for start in starts)
        return _FORGOTTEN ** (1 / max(longest, 1))

    @cached_property
    def _lags(self) -> np.ndarray:
        return np.ascontiguousarray(np.concatenate([self.ar[..., None], self.seasonal], axis=-1))

    @cached_property
    def _pasts(self) -> np.ndarray:
        return _pasts(self._lags, self.waves, self.start)

    def _columns(self, first: int, length: int) -> np.ndarray:
        """(time, entry, site): as `varying.columns`, from so many steps after the start."""
        ar = np.zeros((length, *self.state_shape))
        for i, terms in enumerate(self._lags.transpose(1, 2, 0)):
            tick = self.start + first + 1 + i
            ar[:, i] = _table(self.waves, tick, tick + length) @ terms
        return ar

    def _filtered(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        pasts = np.maximum(self._pasts, 0)
        past = int(pasts.max(initial=0))
        table = _table(self.waves, self.start - past, self.start + len(x) + self.state_shape[0])
        return varying.filtered(np.array(x, order="C"), self._lags, self.ma, table, past, pasts)


def joined(parts: list[StateSpace]) -> StateSpace:
    """The sites of each in turn."""
    whole, periodic = parts[0], [part for part in parts if isinstance(part, PeriodicSpace)]
    if periodic and not isinstance(whole, PeriodicSpace):
        whole = periodic[0].on(whole)
    for part in parts[1:]:
        whole = whole.joined(part)
    return whole
