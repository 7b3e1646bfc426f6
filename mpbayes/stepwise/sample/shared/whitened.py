"""The joint density of a step with `shared`, in coordinates in which it is nearly standard.

The shared parameters are mode + root t. Each subset's own are its normal approximation given
those, with a centre that is linear in t, and scales whose logs are.
"""

from dataclasses import dataclass

import numpy as np

from mpbayes.compute.threads import map_blocks, using_workers
from mpbayes.stepwise.optimize.profile import Profiler
from mpbayes.stepwise.sample import nuts
from mpbayes.stepwise.sample.shared.hierarchy import Hierarchy

_REACH = 2.0  # standard errors: slopes are measured as far out as a chain will go
# With fewer bytes of data than this, chains would only wait for each other's Python.
_WORTH_THREADS = 500_000


@dataclass(frozen=True)
class _Frame:
    part: Profiler
    centres: np.ndarray  # (own, subset)
    roots: np.ndarray  # (own, own, subset)
    slopes: np.ndarray  # (own, subset, t), of the centres
    growth: np.ndarray  # the same, of the log scales

    @classmethod
    def of(cls, part: Profiler, mode: np.ndarray, root: np.ndarray) -> "_Frame":
        problems, rows = part.problems, part.problems.rows

        @np.errstate(all="ignore")
        def normal(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            if problems.laplace is None:
                nothing = np.zeros((0, len(rows)))
                return nothing, np.zeros((0, 0, len(rows))), nothing
            whole, roots = problems.laplace.normal(rows, theta[:, None].repeat(len(rows), axis=1))
            log_sd = np.log((roots**2).sum(axis=2)).T / 2
            return whole[problems.latent], roots.transpose(1, 2, 0), log_sd

        ends = [[normal(mode + sign * _REACH * step) for step in root.T] for sign in (1, -1)]
        slopes, growth = (
            np.nan_to_num(np.stack([(a[k] - b[k]) for a, b in zip(*ends, strict=True)], axis=-1))
            for k in (0, 2)
        )
        centres, roots, _ = normal(mode)
        centres = np.where(np.isnan(centres), problems.whole[problems.latent], centres)
        roots = np.where(np.isnan(roots), 0.1 * np.eye(len(roots))[..., None], roots)
        return cls(part, centres, roots.copy(), slopes / (2 * _REACH), growth / (2 * _REACH))

    def point(self, theta: np.ndarray, t: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The completed points (parameter, subset), the own values' offsets, and their scales."""
        problems, scales = self.part.problems, np.exp(self.growth @ t)
        offsets = scales * np.einsum("ijn,jn->in", self.roots, z.reshape(self.centres.shape))
        whole = np.empty(problems.whole.shape)
        whole[problems.shared] = theta[:, None]
        whole[problems.latent] = self.centres + self.slopes @ t + offsets
        return whole, offsets, scales


class Whitened:
    """A point is t, and then each part's standard values."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._mode, self._root = hierarchy.mode[0], hierarchy.roots[0]
        self._frames = hierarchy.population.each(lambda u: _Frame.of(u, self._mode, self._root))
        sizes = [len(self._mode), *(frame.centres.size for frame in self._frames)]
        self.size, self._edges = sum(sizes), np.cumsum(sizes)[:-1]
        self._growth = sum(frame.growth.sum(axis=(0, 1)) for frame in self._frames)
        size = sum(part.problems.count * part.problems.bytes_each for part in hierarchy.parts)
        self._is_large = size > _WORTH_THREADS
        self._surplus = sum(part.problems.count for part in hierarchy.parts) - 1

    @np.errstate(all="ignore")
    def density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        t, *own = np.split(point, self._edges)
        theta = self._mode + self._root @ t
        prior, slope = self._frames[0].part.prior(np.zeros(1, int), theta[:, None])
        value, by_theta = -self._surplus * prior[0] - self._growth @ t, -self._surplus * slope[:, 0]
        gradients = [-self._growth]
        for frame, z in zip(self._frames, own, strict=True):
            problems, (whole, offsets, scales) = frame.part.problems, frame.point(theta, t, z)
            losses, gradient = problems.joint(problems.rows, whole)
            value, pull = value + losses.sum(), gradient[problems.latent]
            by_theta += gradient[problems.shared].sum(axis=1)
            gradients[0] += pull.ravel() @ frame.slopes.reshape(-1, len(t))
            gradients[0] += (pull * offsets).ravel() @ frame.growth.reshape(-1, len(t))
            gradients.append(np.einsum("ijn,in->jn", frame.roots, scales * pull).ravel())
        gradients[0] += by_theta @ self._root
        return (-value if np.isfinite(value) else -np.inf), -np.concatenate(gradients)

    def chains(
        self, settings: nuts.Settings, chains: int, rng: np.random.Generator
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """By part, (subset, parameter, draw); and the statistics (statistic, draw)."""
        trial = rng.uniform(-1, 1, self.size)
        spreads = (s for s in 0.5 ** np.arange(10) if np.isfinite(self.density(s * trial)[0]))
        spread = next(spreads, 0.0)

        def work(seed: int) -> tuple[list[np.ndarray], np.ndarray]:
            run = nuts.of_density(self.density, self.size, settings, seed, spread)
            points, statistics = nuts.thinned(run, settings)
            tables = [
                np.empty((*f.part.problems.whole.T.shape, settings.draws)) for f in self._frames
            ]
            for k, point in enumerate(points.T):
                t, *own = np.split(point, self._edges)
                for frame, z, table in zip(self._frames, own, tables, strict=True):
                    table[..., k] = frame.point(self._mode + self._root @ t, t, z)[0].T
            return tables, statistics

        with using_workers(None if self._is_large else 1):
            runs = map_blocks(work, rng.integers(2**31, size=chains).tolist())
        points, statistics = zip(*runs, strict=True)
        return [np.dstack(each) for each in zip(*points, strict=True)], np.hstack(statistics)
