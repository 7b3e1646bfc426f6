"""For each of many subsets, a mixture of Student's t laws to draw from in place of its posterior.

It has a component for each mode. Further modes are searched for, as no importance weight shows
them and no chain need reach them. Points are (row, parameter, draw), on the unconstrained scale.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, softmax

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.optimize.bfgs import Point, descend
from mpbayes.stepwise.optimize.curvature import hessian, invert, roots_of
from mpbayes.stepwise.optimize.problems import Density

_LEAST_FREEDOM, _HEAVY = 7, 3  # degrees of freedom
_LEAST_SHARE = 0.02  # of a component, so that a small mode is still visited
_MOST, _LEAST_MASS = 6, np.log(3e-3)  # modes; and the mass of one, beside the first's
_EVERYWHERE, _THOROUGH = 2, 12  # starts
_SCOUTS, _BLOCK, _ITERATIONS = 12, 2048, 60


@dataclass(frozen=True)
class Proposal:
    """A row with fewer modes than others has components of share 0."""

    shares: np.ndarray  # (row, component)
    centres: np.ndarray  # (row, component, parameter)
    roots: np.ndarray  # (row, component, parameter, parameter), of the scale matrices
    is_heavy: bool = False  # with tails that reach into a funnel

    @classmethod
    def about(cls, centres: np.ndarray, roots: np.ndarray) -> "Proposal":
        return cls(np.ones((len(centres), 1)), centres[:, None], roots[:, None])

    def take(self, rows: np.ndarray) -> "Proposal":
        used = self.shares[rows].any(axis=0)
        parts = (each[rows][:, used] for each in (self.shares, self.centres, self.roots))
        return replace(self, **dict(zip(("shares", "centres", "roots"), parts, strict=True)))

    def widened(self, factors: np.ndarray) -> "Proposal":
        return replace(self, roots=self.roots * factors[:, None, None, None], is_heavy=True)

    @property
    def size(self) -> int:
        return self.centres.shape[2]

    @property
    def _freedom(self) -> int:
        # With many parameters, very heavy tails would waste most draws.
        return _HEAVY if self.is_heavy else max(_LEAST_FREEDOM, round(1.5 * self.size))

    @cached_property
    def _inverses(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        rows, freedom = len(self.shares), self._freedom
        z = rng.standard_normal((rows, self.size, count))
        z /= np.sqrt(rng.chisquare(freedom, (rows, 1, count)) / freedom)
        x = self.centres[:, 0, :, None] + self.roots[:, 0] @ z
        if self.shares.shape[1] > 1:
            chance = rng.random((rows, 1, count))
            for k, below in enumerate(np.cumsum(self.shares, axis=1).T[:-1], start=1):
                other = self.centres[:, k, :, None] + self.roots[:, k] @ z
                x = np.where(chance > below[:, None, None], other, x)
        return x

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """(row, draw), less a constant that depends only on the number of parameters."""
        parts = self._log_parts(self._whitened(x))
        return parts[:, 0] if parts.shape[1] == 1 else np.logaddexp.reduce(parts, axis=1)

    def adapted(self, x: np.ndarray, log_weights: np.ndarray) -> "Proposal":
        """Moved to the weighted moments of some draws, less what is noise in them."""
        z, size = self._whitened(x), self.size
        weights = softmax(np.maximum(log_weights, -1e300), axis=1)[:, None]
        if self.shares.shape[1] > 1:
            weights = weights * softmax(self._log_parts(z), axis=1)
        mass = weights.sum(axis=2)
        weights = weights / np.maximum(mass, 1e-300)[..., None]
        noise = np.where(mass > 1e-200, (weights**2).sum(axis=2), 1)  # one over the effective size

        mean = (z @ weights[..., None])[..., 0]
        z -= mean[..., None]
        covariance = (z * weights[:, :, None]) @ z.mT
        scale = np.einsum("rkii->rk", covariance) / size
        scale = scale + (1 - scale) * np.minimum(4 * noise, 1)
        shape = covariance / scale[..., None, None] - np.eye(size)
        shape *= _credible((shape**2).sum(axis=(2, 3)), size * (size + 1) * noise)[..., None, None]
        mean *= _credible((mean**2).sum(axis=2), size * noise)[..., None]
        turn = np.linalg.cholesky(scale[..., None, None] * (np.eye(size) + 0.95 * shape))

        shares = np.where(self.shares > 0, np.maximum(mass, _LEAST_SHARE), 0)
        centres = self.centres + (self.roots @ mean[..., None])[..., 0]
        return Proposal(shares / shares.sum(axis=1, keepdims=True), centres, self.roots @ turn)

    def _whitened(self, x: np.ndarray) -> np.ndarray:
        return self._inverses @ (x[:, None] - self.centres[..., None])

    def _log_parts(self, z: np.ndarray) -> np.ndarray:
        freedom, squares = self._freedom, np.einsum("rkin,rkin->rkn", z, z)
        with np.errstate(divide="ignore"):
            level = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        level += gammaln((freedom + self.size) / 2) - gammaln(freedom / 2)
        level -= self.size / 2 * np.log(freedom)
        return level[..., None] - (freedom + self.size) / 2 * np.log1p(squares / freedom)


def _credible(squares: np.ndarray, by_chance: np.ndarray) -> np.ndarray:
    """James and Stein's factor: the part of a measured change that is not noise."""
    return np.maximum(1 - by_chance / np.maximum(squares, 1e-300), 0)


def with_other_modes(
    problems: Density, rows: np.ndarray, modes: np.ndarray, roots: np.ndarray, quick: bool = False
) -> Proposal:
    """A component for each mode, given the first ones (row, parameter) and their Laplace roots.

    Only ``rows`` are searched. Each gets a few starts; or many, if some of a sample of them have a
    further mode. A ``quick`` search gives that sample only a few.
    """

    def searched(at: np.ndarray, starts: int) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return _search(problems, at, modes[at], roots[at], starts)

    def everywhere(starts: int) -> list[np.ndarray]:
        parts = map_blocks(lambda at: searched(rows[at], starts), slices(len(rows), _BLOCK))
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    if not rows.size:
        return Proposal.about(modes, roots)
    peaks = searched(rows[:: -(-len(rows) // _SCOUTS)], _EVERYWHERE if quick else _THOROUGH)
    for starts in (_EVERYWHERE, _THOROUGH) if len(rows) > _SCOUTS else ():
        if np.isfinite(peaks[0][:, 1]).any() == (starts == _THOROUGH):
            peaks = everywhere(starts)
    most = np.isfinite(peaks[0]).sum(axis=1).max()
    whole = _first_alone(modes, roots, most)
    for table, own in zip(whole, peaks, strict=True):
        table[rows] = own[:, :most]
    return Proposal(softmax(whole[0], axis=1), whole[1], whole[2])


def _first_alone(modes: np.ndarray, roots: np.ndarray, most: int) -> list[np.ndarray]:
    """By (row, mode): the log masses, -inf where there is none; the centres; and the roots."""
    masses = np.where(np.arange(most), -np.inf, np.zeros((len(modes), 1)))
    return [masses, *(np.repeat(each[:, None], most, axis=1) for each in (modes, roots))]


def _search(
    problems: Density, rows: np.ndarray, modes: np.ndarray, roots: np.ndarray, starts: int
) -> list[np.ndarray]:
    """As `_first_alone`, with the modes that so many starts lead to."""
    count, size, angles = len(rows), modes.shape[1], problems.angles
    x = np.concatenate([_start(k, problems, modes, roots) for k in range(starts)]).T.copy()
    ends = Point(x, *problems.loss(np.tile(rows, starts), x))
    inverse = np.tile((roots @ roots.mT).transpose(1, 2, 0), starts)
    arrived = descend(
        problems.loss, np.tile(rows, starts), ends, inverse, problems.bounded, _ITERATIONS + size
    )
    best = problems.loss(rows, modes.T)[0]
    first = np.linalg.slogdet(roots)[1] - best
    masses, centres, every_root = _first_alone(modes, roots, _MOST)
    for k in range(starts):
        end, known = ends.take(k * count + np.arange(count)), np.isfinite(masses).sum(axis=1)
        turn = end.x[angles] - problems.x[angles][:, rows]
        end.x[angles] += (turn + np.pi) % (2 * np.pi) - np.pi - turn
        settled = arrived[k * count :][:count] | (end.value < best - 0.5)
        at = np.flatnonzero(settled & (end.value < best + 20) & (known < _MOST))
        away = np.linalg.solve(every_root[at], (end.x.T[at, None] - centres[at])[..., None])
        if not (at := at[((away**2).sum(axis=(2, 3)) > 1).all(axis=1)]).size:
            continue
        end = end.take(at)
        curvature = invert(hessian(problems.loss, rows[at], end.x, problems.bounded, end.gradient))
        root = roots_of(curvature.inverse)
        mass = np.linalg.slogdet(root)[1] - end.value - first[at]
        # A search that began far away may stop for lack of curvature, and not of slope.
        flat = np.einsum("in,ijn,jn->n", end.gradient, curvature.inverse, end.gradient) < 0.01
        new = flat & curvature.definite & np.isfinite(mass) & (mass > _LEAST_MASS)
        place = at[new], known[at[new]]
        masses[place], centres[place], every_root[place] = mass[new], end.x.T[new], root[new]
    return [np.clip(masses, None, 30), centres, every_root]


def _start(number: int, problems: Density, modes: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """(row, parameter). Further modes mostly come of a sign, of swapped labels, or of outliers."""
    rng, size, free = np.random.default_rng(number), modes.shape[1], ~problems.bounded
    aside = roots @ rng.standard_normal(size)
    if number == 0:
        return np.where(free, -modes, modes) + aside
    if number % 3 == 1:
        return modes + np.where(free, 10 * aside, np.clip(10 * aside, -3, 3))
    if number % 6 == 2:
        within = -np.arange(size) if number == 2 else rng.permutation(size)
        variable = np.cumsum(np.r_[True, problems.owners[1:] != problems.owners[:-1]])
        order = np.lexsort(np.array([within, variable]))
        return modes[:, order] + aside
    if number % 3 == 0:
        return np.where(rng.random(size) < 0.5, -modes, modes) + aside
    return np.broadcast_to(rng.uniform(-2, 2, size), modes.shape)
