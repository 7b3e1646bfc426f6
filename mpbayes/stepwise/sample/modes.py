"""Looking for further modes, which no importance weight shows and no chain need reach."""

import numpy as np
from scipy.special import softmax

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.stepwise.optimize.bfgs import Point, descend
from mpbayes.stepwise.optimize.curvature import hessian, invert, roots_of
from mpbayes.stepwise.optimize.problems import Density
from mpbayes.stepwise.sample.proposal import Proposal

_MOST, _LEAST_MASS = 6, np.log(3e-3)  # modes; and the mass of one, beside the first's
_EVERYWHERE, _THOROUGH = 2, 12  # starts
_SCOUTS, _BLOCK, _ITERATIONS = 12, 2048, 60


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
    found = searched(rows[:: -(-len(rows) // _SCOUTS)], _EVERYWHERE if quick else _THOROUGH)
    for starts in (_EVERYWHERE, _THOROUGH) if len(rows) > _SCOUTS else ():
        if np.isfinite(found[0][:, 1]).any() == (starts == _THOROUGH):
            found = everywhere(starts)
    most = np.isfinite(found[0]).sum(axis=1).max()
    whole = _first_alone(modes, roots, most)
    for table, own in zip(whole, found, strict=True):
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
