"""Zero-mean stationary series at many sites, in state-space form: all that prediction needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpbayes.compute.threads import slices
from mpbayes.parts.dynamics import Noise
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.kernels import filters, recursion
from mpbayes.temporal.kernels.kalman import stationary_start
from mpbayes.temporal.kernels.stationary import from_partial, is_stationary
from mpbayes.temporal.moments import partial_autocorrelations

_FORGOTTEN = 1e-4  # the error left in a correlation between sites when a run begins
_LONGEST_BURN_IN, _TILE_VALUES = 2000, 50_000
_EXTRA_LAGS = 3  # with which an autoregression stands in for MA terms


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x[t] = Σ ar[i] x[t-1-i] + u[t] + Σ ma[j] u[t-1-j] at each site, where u has variance 1.

    A state is (entry, site): what the past contributes to the next values. These are the simplest
    `Dynamics`, as no site's past drives another.

    Parameters
    ----------
    ar, ma
        (site, lag), with 0 beyond a site's own order. Either may have no lags.
    """

    ar: np.ndarray
    ma: np.ndarray
    is_coupled = False
    window = 0
    _past = 0  # missing values with which a filter begins, to reach the stationary law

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
        return StateSpace(stacked([self.ar, other.ar]), stacked([self.ma, other.ma]))

    @property
    def own(self) -> "StateSpace":
        return self

    def given(self, noise: Noise) -> "StateSpace":
        return self

    def driven(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((1,) * x.ndim), np.zeros((0, *x.shape[1:]))

    def add_driven(self, own: np.ndarray, state: np.ndarray) -> None:
        return None

    def driven_variance(self, ticks: np.ndarray) -> np.ndarray:
        return np.zeros((len(ticks), 1))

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
        columns, ma = self._columns(-length, length), self._padded[1]
        weights, effect = np.empty((length, len(self.ar))), np.zeros(self.state_shape)
        effect[0] = 1
        for back in range(length):
            weights[back] = (effect * ma).sum(axis=0)
            effect = np.vstack(
                [(effect * columns[(-1 - back) % len(columns)]).sum(axis=0), effect[:-1]]
            )
        return weights

    def partial_autocorrelations(self) -> np.ndarray:
        """(site, lag), as far as an autoregression needs to describe these series."""
        ma_order = recursion.orders(self.ma).max()
        order = self.order + (ma_order + _EXTRA_LAGS if ma_order else 0)
        gamma = recursion.autocovariance(self.without_seasons.ar, self.ma, order)
        return partial_autocorrelations(gamma / gamma[:, :1], order, limit=1 - 1e-7)

    def first_state(self, noise: Callable[[int], np.ndarray]) -> np.ndarray:
        """A draw from each site's stationary law."""
        return recursion.first_state(self._root, noise(self._root.shape[1]))

    def advance(self, state: np.ndarray, innovations: np.ndarray) -> None:
        """Replace (time, site) innovations by the series, and ``state`` by the next."""
        recursion.advance(state, innovations, self._columns(0, len(innovations)), self._padded[1])

    def errors(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """The one-step prediction errors of (time, site) series with gaps, and their variances."""
        return self._kalman(x)[:2]

    def filtered(self, x: np.ndarray) -> np.ndarray | None:
        """The same errors after the first `order`, if no Kalman filter is needed for them."""
        if self.ma.any() or self.period:
            return None
        errors = x.copy()
        for lag, weight in enumerate(np.ascontiguousarray(self.ar.T), start=1):
            errors[lag:] -= weight * x[:-lag]
        return errors

    def known_state(self, x: np.ndarray) -> np.ndarray | None:
        """(member, entry, site), if the last (member, time, site) values settle it."""
        size, ar = self.state_shape[0] - 1, self._padded[0]
        if self.ma.any() or self.period or x.shape[1] != size:
            return None
        recent = np.nan_to_num(x[:, ::-1])
        entries = [(ar[i:size] * recent[:, : size - i]).sum(axis=1) for i in range(size + 1)]
        return np.stack(entries, axis=1)

    def final_state(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each site's own (time, site, column) values say of its next state.

        That is its mean (entry, site, column) and its covariance (entry, entry, site).
        """
        length, count, columns = x.shape
        repeated = self.select(np.arange(count).repeat(columns))
        mean, covariance = repeated._kalman(x.reshape(length, count * columns))[2:]  # noqa: SLF001
        return mean.reshape(-1, count, columns), covariance[..., ::columns].copy()

    def response(self, state: np.ndarray, length: int) -> np.ndarray:
        """(time, site): where the series go from a state, with no further innovation."""
        values = np.zeros((length, state.shape[1]))
        self.advance(np.array(state, order="C"), values)
        return values

    def forecast_variance(self, covariance: np.ndarray, length: int) -> np.ndarray:
        """(time, site), from a state with this (entry, entry, site) covariance."""
        ma, variance = self._padded[1], np.empty((length, len(self.ar)))
        columns = self._columns(0, length)

        def ahead(matrix: np.ndarray, ar: np.ndarray) -> np.ndarray:
            shifted = np.concatenate([matrix[1:], np.zeros_like(matrix[:1])])
            return (ar[:, None] * matrix[0] + shifted).swapaxes(0, 1)

        for t in range(length):
            covariance, ar = covariance + ma[:, None] * ma, columns[t % len(columns)]
            variance[t], covariance = covariance[0, 0], ahead(ahead(covariance, ar), ar)
        return variance

    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """For one state of all sites, ordered site by site, each beginning with its own value:
        each entry's site, and its share of that site's innovation."""
        site, lag = self._entries
        return site, self._padded[1][lag, site]

    def transitions(self) -> Callable[[int], sparse.csr_array]:
        """That state's transition out of each time. It is one object if it does not vary."""
        constant = self._transition(self._padded[0])
        return lambda t: self._transition(self._columns(t, 1)[0]) if self.period else constant

    def recoloured(self, x: np.ndarray, other: "StateSpace") -> np.ndarray:
        """The series that the innovations behind ``x`` give under other dynamics."""
        values = np.array(x, order="C")
        for dynamics in (StateSpace(-self.ma, -self.ar), other):  # the first undoes its own
            dynamics.advance(np.zeros(dynamics.state_shape), values)
        return values

    def _columns(self, first: int, length: int) -> np.ndarray:
        """(time or 1, entry, site): the AR terms out of each time, from so many after the start."""
        return self._padded[0][None]

    def _kalman(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """Of (time, site) series: `errors`, and then `final_state`."""
        entries, past = self.state_shape[0], self._past
        errors, variances = np.empty((2, *x.shape))
        mean, covariance = np.empty(self.state_shape), np.empty((entries, *self.state_shape))
        for at in slices(x.shape[1], max(_TILE_VALUES // (len(x) + past + 1), 16)):
            some, tile = self.select(at), np.full((past + len(x), at.stop - at.start), np.nan)
            tile[past:], columns = x[:, at], some._columns(-past, len(tile))  # noqa: SLF001
            _, ma, cov, valid = stationary_start(some.without_seasons.ar, some.ma)
            error, gain, known, mean[:, at] = filters.run_forward(tile, columns, ma, cov)
            errors[:, at] = np.where(valid, error[past:], np.nan)
            variances[:, at] = np.where(known[past:, None], 1, gain[past:, 0])
            lower = np.tri(entries, dtype=bool)[..., None]  # the filter keeps only that triangle
            covariance[..., at] = np.where(lower, cov, cov.swapaxes(0, 1)) - ma[:, None] * ma
        return errors, variances, mean, covariance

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


def stacked(lags: Sequence[np.ndarray]) -> np.ndarray:
    """Some (site, lag) arrays one below the other, padded with zeros."""
    width = max(array.shape[1] for array in lags)
    return np.concatenate([np.pad(a, [(0, 0), (0, width - a.shape[1])]) for a in lags])
