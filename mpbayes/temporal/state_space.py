"""Zero-mean stationary series at many sites, in state-space form: all that prediction needs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal import filters, recursion
from mpbayes.temporal.moments import partial_autocorrelations
from mpbayes.temporal.stationary import from_partial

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

    def select(self, sites: slice | np.ndarray) -> "StateSpace":
        return StateSpace(self.ar[sites], self.ma[sites])

    def joined(self, other: "StateSpace") -> "StateSpace":
        """With the other's sites after its own."""
        return StateSpace(_stacked(self.ar, other.ar), _stacked(self.ma, other.ma))

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self._padded[0].shape

    @cached_property
    def sizes(self) -> np.ndarray:
        """(site,): how many entries of its state each site uses."""
        return recursion.state_sizes(self.ar, self.ma)

    @cached_property
    def order(self) -> int:
        """The longest autoregression's."""
        return int(recursion.orders(self.ar).max())

    @cached_property
    def memory(self) -> float:
        """The slowest factor by which the influence of a value or an innovation fades."""
        return max(recursion.longest_memory(self.ar), recursion.longest_memory(-self.ma))

    @cached_property
    def burn_in(self) -> int:
        """`first_state` is exact for sites with equal dynamics. This corrects it for others."""
        fading = np.clip(recursion.longest_memory(self.ar), 1e-9, 1 - 1e-9)
        length = np.log(_FORGOTTEN) / (2 * np.log(fading))
        return min(int(length) + self._root.shape[1], _LONGEST_BURN_IN)

    @cached_property
    def variance(self) -> np.ndarray:
        """(site,), of x."""
        return recursion.autocovariance(self.ar, self.ma, 0)[:, 0]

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

    def matrices(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """For one state of all sites, ordered site by site, each beginning with its own value.

        Returns its transition, and for each entry its site and its share of that site's innovation.
        """
        first = np.cumsum(self.sizes) - self.sizes
        site = np.repeat(np.arange(len(first)), self.sizes)
        lag = np.arange(len(site)) - first[site]
        ar, ma = (part[lag, site] for part in self._padded)
        later = np.flatnonzero(lag > 0)
        rows, columns = np.r_[np.arange(len(site)), later - 1], np.r_[first[site], later]
        entries = np.r_[ar, np.ones(len(later))]
        return sparse.csr_array((entries, (rows, columns)), shape=(len(site),) * 2), site, ma

    def recoloured(self, x: np.ndarray, other: "StateSpace") -> np.ndarray:
        """The series that the innovations behind ``x`` give under another autoregression."""
        both, values = StateSpace(other.ar, -self.ar), np.array(x, order="C")
        both.advance(np.zeros(both.state_shape), values)
        return values

    @cached_property
    def _padded(self) -> tuple[np.ndarray, np.ndarray]:
        return recursion.state_form(self.ar, self.ma)

    @cached_property
    def _root(self) -> np.ndarray:
        return recursion.stationary_root(self.ar, self.ma)


def _stacked(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    width = max(first.shape[1], second.shape[1])
    return np.concatenate([np.pad(a, [(0, 0), (0, width - a.shape[1])]) for a in (first, second)])
