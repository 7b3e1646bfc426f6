"""The loops over time of a coupled field. Its arrays are (time or entry, run, site), in C order."""

from typing import NamedTuple

import numpy as np

from mpbayes.stepwise.kernels.kernel import kernel
from mpbayes.temporal.coupled.spans import Spans
from mpbayes.temporal.kernels.recursion import add_scaled


class Window(NamedTuple):
    """Running means over some spans. A step costs the same however long they are."""

    lengths: np.ndarray  # (span,)
    own: np.ndarray  # (span, site)
    loadings: np.ndarray  # (span, mode, site)
    used: np.ndarray  # (span, mode): marks the loadings that are not all 0
    ring: np.ndarray  # the last values
    sums: np.ndarray  # (span, run, site)
    oldest: np.ndarray  # (1,): its place in the ring

    @classmethod
    def of(cls, spans: Spans, history: np.ndarray) -> "Window":
        """``history`` has the last values, oldest first."""
        ring = by_run(history)
        sums = np.array([ring[-length:].sum(axis=0) for length in spans.lengths])
        return cls(
            np.array(spans.lengths, np.int64),
            plain(spans.own),
            plain(spans.loadings),
            np.array(spans.loadings.any(axis=-1), order="C"),
            ring,
            sums.reshape(len(sums), *ring.shape[1:]),
            np.zeros(1, np.int64),
        )

    def write_to(self, history: np.ndarray) -> None:
        history[:] = np.roll(self.ring, -self.oldest[0], axis=0).reshape(history.shape)


def plain(array: np.ndarray) -> np.ndarray:
    """Of the one type for which the kernels are compiled."""
    return np.require(array, float, ["C", "W"])


def by_run(array: np.ndarray) -> np.ndarray:
    """A copy of (time, [run,] site) values, with an axis of runs."""
    runs = int(np.prod(array.shape[1:-1]))
    return np.array(array, float, order="C").reshape(len(array), runs, array.shape[-1])


@kernel
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@kernel
def add_spans(x: np.ndarray, projection: np.ndarray, window: tuple, out: np.ndarray) -> None:
    """Move a `Window` on through ``x``, and add to ``out`` what it adds after each time."""
    lengths, own, loadings, used, ring, sums, oldest = window
    for t in range(len(x) if len(lengths) else 0):
        for run in range(x.shape[1]):
            value, effect = x[t, run], out[t, run]
            for span in range(len(lengths)):
                total, share = sums[span, run], 1 / lengths[span]
                leaving = ring[oldest[0] - lengths[span], run]
                for site in range(len(value)):
                    total[site] += value[site] - leaving[site]
                    effect[site] += share * own[span, site] * total[site]
                for mode in range(len(projection)):
                    if used[span, mode]:
                        add_scaled(
                            share * _dot(total, projection[mode]), loadings[span, mode], effect
                        )
            for site in range(len(value)):
                ring[oldest[0], run, site] = value[site]
        oldest[0] = (oldest[0] + 1) % len(ring)


@kernel
def drive(
    x: np.ndarray,
    state: np.ndarray,
    seasons: np.ndarray,
    lags: np.ndarray,
    projection: np.ndarray,
    loadings: np.ndarray,
    sources: np.ndarray,
    links: np.ndarray,
    window: tuple,
) -> None:
    """Add the driven share to the sites' own series ``x``. ``state`` is that of its autoregression.

    ``seasons`` is (time, run or 1, term), ``lags`` (lag, site), the next two (mode, site), and
    ``links`` (source, term, lag, site).
    """
    amplitudes, share = np.empty(len(projection)), np.empty(x.shape[2])
    for t in range(len(x)):
        for run in range(x.shape[1]):
            value, season = x[t, run], seasons[t, run % seasons.shape[1]]
            for site in range(len(value)):
                share[site] = state[0, run, site]
                value[site] += share[site]
            for entry in range(len(state) - 1):
                for site in range(len(value)):
                    state[entry, run, site] = state[entry + 1, run, site]
            for lag in range(len(lags)):
                for site in range(len(value)):
                    state[lag, run, site] += lags[lag, site] * share[site]
            for mode in range(len(projection)):
                amplitudes[mode] = _dot(value, projection[mode])
                add_scaled(amplitudes[mode], loadings[mode], state[0, run])
            for k in range(len(sources)):
                for term in range(links.shape[1]):
                    push = amplitudes[sources[k]] * season[term]
                    for lag in range(links.shape[2]):
                        add_scaled(push, links[k, term, lag], state[lag, run])
        add_spans(x[t : t + 1], projection, window, state)
