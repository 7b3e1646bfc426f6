"""Zero-mean stationary series at many sites, in state-space form: all that prediction needs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.kernels import banded, filters, recursion
from mpbayes.temporal.kernels.stationary import from_partial, is_stationary
from mpbayes.temporal.moments import partial_autocorrelations

_FORGOTTEN = 1e-4  # the error left in a correlation between sites when a run begins
_LONGEST_BURN_IN = 2000
_EXTRA_LAGS = 3  # with which an autoregression stands in for MA terms


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x[t] = Σ ar[i] x[t-1-i] + u[t] + Σ ma[j] u[t-1-j] at each site, where u has variance 1.

    A state is (entry, site): what the past contributes to the next values.

    Parameters
    ----------
    ar, ma
        (site, lag), with 0 beyond a site's own order. Either may have no lags.
    """

    ar: np.ndarray
    ma: np.ndarray

    def __post_init__(self) -> None:
        for name in ("ar", "ma"):  # the kernels are compiled for one kind of array
            object.__setattr__(self, name, np.require(getattr(self, name), float, ["C", "W"]))
        if self.ar.ndim != 2 or self.ma.ndim != 2 or len(self.ar) != len(self.ma):
            raise ValueError(
                f"`ar` and `ma` must both be (site, lag), but have the shapes {self.ar.shape} and "
                f"{self.ma.shape}. For no lags, pass np.zeros((sites, 0))."
            )

    @classmethod
    def of_partial(cls, partial: np.ndarray) -> "StateSpace":
        """The autoregressions with these (site, lag) partial autocorrelations."""
        return cls(from_partial(partial), np.zeros((len(partial), 0)))

    @property
    def period(self) -> float | None:
        """The number of time steps after which the coefficients repeat, if they vary."""
        return None

    def since(self, tick: int) -> "StateSpace":
        """The same series, for arrays over time that begin at this tick."""
        return self

    def select(self, sites: slice | np.ndarray) -> "StateSpace":
        return StateSpace(self.ar[sites], self.ma[sites])

    def joined(self, other: "StateSpace") -> "StateSpace":
        """With the other's sites after its own."""
        return StateSpace(stacked(self.ar, other.ar), stacked(self.ma, other.ma))

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self._padded[0].shape

    @cached_property
    def sizes(self) -> np.ndarray:
        """(site,): how many entries of its state each site uses."""
        return recursion.state_sizes(self._used, self.ma)

    @cached_property
    def order(self) -> int:
        """The longest autoregression's."""
        return int(recursion.orders(self._used).max())

    @cached_property
    def memory(self) -> float:
        """The slowest factor by which the influence of a value or an innovation fades."""
        return max(self._fading, recursion.longest_memory(-self.ma))

    @cached_property
    def burn_in(self) -> int:
        """`first_state` is exact for sites with equal dynamics. This corrects it for others."""
        fading = np.clip(self._fading, 1e-9, 1 - 1e-9)
        length = np.log(_FORGOTTEN) / (2 * np.log(fading))
        return min(int(length) + self.state_shape[0] - 1, _LONGEST_BURN_IN)

    @cached_property
    def explosive(self) -> np.ndarray:
        """(site,): marks the series that have no stationary law."""
        return ~is_stationary(self.ar)

    @cached_property
    def without_seasons(self) -> "StateSpace":
        return self

    @cached_property
    def variance(self) -> np.ndarray:
        """(site,), of x without its seasons."""
        return recursion.autocovariance(self.without_seasons.ar, self.ma, 0)[:, 0]

    def variance_at(self, ticks: np.ndarray) -> np.ndarray:
        """Of x, as (time, site) or (site,)."""
        return self.variance

    def weights(self, length: int) -> np.ndarray:
        """(step back, site): the first value as a sum of its own innovation and those before."""
        impulse = np.zeros((length, len(self.ar)))
        impulse[0] = 1
        self.advance(np.zeros(self.state_shape), impulse)
        return impulse

    def partial_autocorrelations(self) -> np.ndarray:
        """(site, lag), as far as an autoregression needs to describe these series."""
        ma_order = recursion.orders(self.ma).max()
        order = self.order + (ma_order + _EXTRA_LAGS if ma_order else 0)
        gamma = recursion.autocovariance(self.ar, self.ma, order)
        return partial_autocorrelations(gamma / gamma[:, :1], order, limit=1 - 1e-7)

    def first_state(self, noise: Callable[[int], np.ndarray]) -> np.ndarray:
        """A draw from each site's stationary law."""
        return recursion.first_state(self._root, noise(self._root.shape[1]))

    def advance(self, state: np.ndarray, innovations: np.ndarray) -> None:
        """Replace (time, site) innovations by the series, and ``state`` by the next."""
        recursion.advance(state, innovations, *self._padded)

    def errors(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """The one-step prediction errors of (time, site) series with gaps, and their variances."""
        if not self.ma.any():
            return banded.prediction_errors(x, self.ar)
        return filters.prediction_errors(x, self.ar, self.ma)

    def filtered(self, x: np.ndarray) -> np.ndarray | None:
        """The same errors after the first `order`, if no Kalman filter is needed for them."""
        if self.ma.any():
            return None
        errors = x.copy()
        for lag, weight in enumerate(np.ascontiguousarray(self.ar.T), start=1):
            errors[lag:] -= weight * x[:-lag]
        return errors

    def known_state(self, x: np.ndarray) -> np.ndarray | None:
        """(member, entry, site), if the last (member, time, site) values settle it."""
        size, ar = self.state_shape[0] - 1, self._padded[0]
        if self.ma.any() or x.shape[1] != size:
            return None
        recent = np.nan_to_num(x[:, ::-1])
        entries = [(ar[i:size] * recent[:, : size - i]).sum(axis=1) for i in range(size + 1)]
        return np.stack(entries, axis=1)

    def final_state(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each site's own (time, site, column) values say of its next state.

        That is its mean (entry, site, column) and its covariance (entry, entry, site).
        """
        length, count, columns = x.shape
        lags = (np.repeat(part, columns, axis=0) for part in (self.ar, self.ma))
        mean, covariance = filters.final_state(np.ascontiguousarray(x.reshape(length, -1)), *lags)
        return mean.reshape(-1, count, columns), covariance[..., ::columns].copy()

    def response(self, state: np.ndarray, length: int) -> np.ndarray:
        """(time, site): where the series go from a state, with no further innovation."""
        values = np.zeros((length, state.shape[1]))
        self.advance(np.array(state, order="C"), values)
        return values

    def forecast_variance(self, covariance: np.ndarray, length: int) -> np.ndarray:
        """(time, site), from a state with this (entry, entry, site) covariance."""
        # The series responds linearly to each entry of the state, and to each new innovation.
        entries, sites = self.state_shape
        units = (np.outer(row, np.ones(sites)) for row in np.eye(entries)[:-1])
        by_entry = np.stack([self.response(unit, length) for unit in units])
        variance = np.einsum("its,ijs,jts->ts", by_entry, covariance[:-1, :-1], by_entry)
        impulse = np.einsum("its,is->ts", by_entry, self._padded[1][:-1])
        return variance + np.cumsum(impulse**2, axis=0)

    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """For one state of all sites, ordered site by site, each beginning with its own value:
        each entry's site, and its share of that site's innovation."""
        site, lag = self._entries
        return site, self._padded[1][lag, site]

    def transitions(self) -> Callable[[int], sparse.csr_array]:
        """That state's transition out of each time. It is one object if it does not vary."""
        matrix = self._transition(self._padded[0])
        return lambda t: matrix

    def recoloured(self, x: np.ndarray, other: "StateSpace") -> np.ndarray:
        """The series that the innovations behind ``x`` give under another autoregression."""
        both, values = StateSpace(other.ar, -self.ar), np.array(x, order="C")
        both.advance(np.zeros(both.state_shape), values)
        return values

    def _transition(self, ar: np.ndarray) -> sparse.csr_array:
        site, lag = self._entries
        later = np.flatnonzero(lag > 0)
        every = np.arange(len(site))
        rows, columns = np.r_[every, later - 1], np.r_[every - lag, later]
        entries = np.r_[ar[lag, site], np.ones(len(later))]
        return sparse.csr_array((entries, (rows, columns)), shape=(len(site),) * 2)

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The site and the lag of each entry of one state of all sites."""
        site = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return site, np.arange(len(site)) - (np.cumsum(self.sizes) - self.sizes)[site]

    @cached_property
    def _used(self) -> np.ndarray:
        """(site, lag): not 0 where there is an AR term."""
        return self.ar

    @cached_property
    def _fading(self) -> float:
        return recursion.longest_memory(self.ar)

    @cached_property
    def _padded(self) -> tuple[np.ndarray, np.ndarray]:
        return recursion.state_form(self.ar, self.ma)

    @cached_property
    def _root(self) -> np.ndarray:
        return recursion.stationary_root(self.ar, self.ma)


def stacked(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    width = max(first.shape[1], second.shape[1])
    return np.concatenate([np.pad(a, [(0, 0), (0, width - a.shape[1])]) for a in (first, second)])
