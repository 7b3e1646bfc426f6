"""The exact Kalman filter and smoother of some sites taken together.

Any subset of a diagonal VARMA's sites is again a diagonal VARMA, so it needs only its own
block of R. Series are zero-mean and in units of σ. Data are (time, site, column): all columns
share one pattern of gaps, and so one pass of the costly covariance recursions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpbayes.compute.threads import slices
from mpbayes.parts.spatial import SpatialLaw, by_law
from mpbayes.temporal.state_space import StateSpace

_JITTER = 1e-10  # keeps the recursions definite where sites are perfectly correlated
_STEADY = 1e-13  # a covariance that changes by less than this is reused
_SEGMENT_BYTES = 200e6
_BURN_INS = 3  # each leaves a 10,000th of the error in a covariance


@dataclass(frozen=True)
class _Update:
    """One time's covariance work. The state is ordered site by site."""

    seen: np.ndarray  # the state entries that were observed
    inverse: np.ndarray  # of their predicted covariance
    root: np.ndarray  # Cholesky's, of that covariance
    gain: np.ndarray  # (seen, state)
    hidden: np.ndarray  # the wanted sites that were not observed
    rows: np.ndarray  # (hidden, state) of the filtered covariance


class Smoother:
    """For consecutive times. ``which`` says which of ``correlations`` holds at each, and after.

    ``past`` says so of the times before them, which matter only if the model varies with time.
    """

    def __init__(
        self,
        dynamics: StateSpace,
        correlations: Sequence[np.ndarray],
        which: np.ndarray,
        past: np.ndarray,
    ) -> None:
        self._ahead, (self.site, shares) = dynamics.transitions(), dynamics.shares()
        self._which, self._past = which, past
        self._varies = dynamics.period is not None
        self.first = np.flatnonzero(np.diff(self.site, prepend=-1))  # each site's own value
        self._noises = []
        for correlation in correlations:
            definite = (1 - _JITTER) * correlation + _JITTER * np.eye(len(correlation))
            self._noises.append(np.outer(shares, shares) * definite[np.ix_(self.site, self.site)])

    @classmethod
    def of(
        cls, dynamics: StateSpace, spatial: SpatialLaw, sites: np.ndarray, ticks: np.ndarray
    ) -> "Smoother":
        """For some of the sites, at these ticks."""
        past, since = _BURN_INS * dynamics.burn_in, dynamics.select(sites).since(ticks[0])
        ticks = np.arange(ticks[0] - past, ticks[-1] + 2)
        correlations, which = [], np.zeros(len(ticks), int)
        for number, (law, at) in enumerate(by_law(spatial, ticks)):
            usable, correlation = law.has_covariance[sites], np.eye(len(sites))
            correlation[np.ix_(usable, usable)] = law.correlation(sites[usable])
            correlations.append(correlation)
            which[at] = number
        return cls(since, correlations, which[past:], which[:past])

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        """Of each (time, site) value, given earlier times and the sites before it; 0 at gaps."""
        observed, terms = ~np.isnan(x), np.zeros(x.shape)
        start = np.zeros((len(self.site), 1)), self.stationary_covariance()
        nobody = np.zeros(x.shape[1], dtype=bool)
        passed = self._filter(x[..., None], observed, slice(0, len(x)), nobody, *start)
        for t, (update, weighted, _, _) in enumerate(passed):
            white, sd = weighted[:, 0] @ update.root, update.root.diagonal()
            terms[t, observed[t]] = -(white**2 + np.log(2 * np.pi)) / 2 - np.log(sd)
        return terms

    def stationary_covariance(self) -> np.ndarray:
        """Σ Tᵏ Q Tᵏ'; if those are constant, by doubling the number of terms at each pass."""
        covariance, power = self._noises[self._which[0]], self._ahead(0)
        if self._varies or len(self._noises) > 1:
            for t, which in enumerate([*self._past, self._which[0]], start=-len(self._past)):
                covariance = _sandwich(self._ahead(t - 1), covariance) + self._noises[which]
            return covariance
        for _ in range(60):
            if not power.nnz or np.abs(power.data).max() < 1e-9:
                break
            covariance, power = covariance + _sandwich(power, covariance), power @ power
        return covariance

    def final_state(self, x: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of what the past contributes to the times after the data."""
        mean, covariance = np.zeros((len(self.site), x.shape[2])), self.stationary_covariance()
        nobody = np.zeros(x.shape[1], dtype=bool)
        passed = self._filter(x, observed, slice(0, len(x)), nobody, mean, covariance)
        for t, (_, _, filtered, covariance_after) in enumerate(passed):
            mean, covariance = self._ahead(t) @ filtered, covariance_after
        return mean, covariance - self._noises[self._which[-1]]

    def smooth(
        self, x: np.ndarray, observed: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ``wanted`` sites' means (time, site, column) and variances given all the data."""
        size = len(self.site)
        # Only the starts of segments are kept on the way forward; each is filtered again.
        segments = slices(len(x), int(_SEGMENT_BYTES / (16 * size * (x.shape[1] + x.shape[2]))))
        starts = [(np.zeros((size, x.shape[2])), self.stationary_covariance())]
        for segment in segments[:-1]:
            nobody = np.zeros_like(wanted)
            for _, _, filtered, after in self._filter(x, observed, segment, nobody, *starts[-1]):
                last = filtered, after
            starts.append((self._ahead(segment.stop - 1) @ last[0], last[1]))

        means, variances = x[:, wanted], np.zeros((len(x), int(wanted.sum())))
        position = np.cumsum(wanted) - 1
        pull, information = np.zeros((size, x.shape[2])), np.zeros((size, size))
        repeated = None  # the update under which ``information`` has stopped changing
        back = self._ahead(0).T.tocsr()
        for segment in reversed(segments):
            updates = self._filter(x, observed, segment, wanted, *starts.pop())
            passed = [
                (update, errors, filtered[self.first[update.hidden]])
                for update, errors, filtered, _ in updates
            ]
            for t in reversed(range(segment.start, segment.stop)):
                update, errors, filtered = passed.pop()
                back = self._ahead(t).T.tocsr() if self._varies else back
                pull, at = back @ pull, position[update.hidden]
                means[t, at] = filtered + update.rows @ pull
                pull[update.seen] += errors - update.gain @ pull
                if update is repeated:
                    variances[t] = variances[t + 1]
                    continue
                later, information = information, _sandwich(back, information)
                own = update.rows[np.arange(len(at)), self.first[update.hidden]]
                variances[t, at] = own - np.einsum(
                    "ij,ij->i", update.rows @ information, update.rows
                )
                _absorb(information, update)
                steady = bool(passed) and passed[-1][0] is update and _close(information, later)
                repeated = update if steady else None
        return means, np.maximum(variances, 0)

    def _filter(
        self,
        x: np.ndarray,
        observed: np.ndarray,
        segment: slice,
        wanted: np.ndarray,
        mean: np.ndarray,
        covariance: np.ndarray,
    ) -> Iterator[tuple[_Update, np.ndarray, np.ndarray, np.ndarray]]:
        """Each time's update, weighted errors and filtered mean, and the next covariance."""
        steady = False
        for t in range(segment.start, segment.stop):
            same = t > segment.start and np.array_equal(observed[t], observed[t - 1])
            same = same and self._which[t + 1] == self._which[t] and not self._varies
            ahead = self._ahead(t)
            if not (steady and same):
                before = covariance
                update, covariance = self._update(covariance, observed[t], wanted)
                covariance = _sandwich(ahead, covariance) + self._noises[self._which[t + 1]]
                steady = same and _close(covariance, before)
            errors = x[t, observed[t]] - mean[update.seen]
            filtered = mean + update.gain.T @ errors
            yield update, update.inverse @ errors, filtered, covariance
            mean = ahead @ filtered

    def _update(
        self, covariance: np.ndarray, observed: np.ndarray, wanted: np.ndarray
    ) -> tuple[_Update, np.ndarray]:
        seen, hidden = self.first[observed], np.flatnonzero(wanted & ~observed)
        cross = covariance[seen]
        # NumPy's LAPACK, not SciPy's: their two thread pools would fight over the cores.
        whitener = np.linalg.inv(root := np.linalg.cholesky(cross[:, seen]))
        white = whitener @ cross
        filtered = covariance - white.T @ white
        inverse, gain = whitener.T @ whitener, whitener.T @ white
        update = _Update(seen, inverse, root, gain, hidden, filtered[self.first[hidden]])
        return update, filtered


def _absorb(information: np.ndarray, update: _Update) -> None:
    """Add one time's observations to the information about the state from later ones."""
    through = update.gain @ information
    information[update.seen] -= through
    information[:, update.seen] -= through.T
    information[np.ix_(update.seen, update.seen)] += through @ update.gain.T + update.inverse


def _sandwich(outer: sparse.csr_array, symmetric: np.ndarray) -> np.ndarray:
    product = outer @ np.ascontiguousarray((outer @ symmetric).T)
    return (product + product.T) / 2


def _close(new: np.ndarray, old: np.ndarray) -> bool:
    return bool(np.abs(new - old).max() <= _STEADY * np.abs(new).max())
