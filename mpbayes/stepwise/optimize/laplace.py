"""Latent variables integrated out by Laplace's approximation, for many problems at once.

With f the joint loss, and H its Hessian in the latent u at their mode û,

    loss(θ) = f(θ, û) + ½ log det H - ½ m log 2π,

which is exact if f is quadratic in u. H and the third derivatives in this loss's gradient come
from differences of f's gradient. Latent values that never meet in a term are moved together, so
random intercepts or a random walk take a few differences, however many they are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpbayes.compute.threads import slices
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.evaluate.objective import defined, jittered
from mpbayes.stepwise.evaluate.program import Part
from mpbayes.stepwise.optimize.bfgs import Point
from mpbayes.stepwise.optimize.curvature import covariance_root, restricted

Joint = Callable[[np.ndarray, np.ndarray, Part], tuple[np.ndarray, np.ndarray]]

MOST_LATENT = 2000
_PARTS: tuple[Part, ...] = ("priors", "likelihood")  # one is cheap, and the other is sparse
_MOST_ENTRIES = 4e6  # of the Hessians, or of the points, in hand at one time
_MOST_KEPT = 3e7  # entries of Hessians
_SECOND, _THIRD = 1e-3, 1e-2  # steps for these derivatives, in standard deviations
_ARRIVED, _NEAR = 1e-13, 1e-7  # Newton decrements


@dataclass(frozen=True)
class _Colouring:
    """Groups of latent values, no two of which have a neighbour in common."""

    part: Part
    pattern: np.ndarray  # (latent, latent): where the Hessian can be other than 0
    colours: np.ndarray
    is_constant: bool = False  # whether this part's Hessian is the same everywhere

    @classmethod
    def of(cls, part: Part, pattern: np.ndarray) -> "_Colouring":
        links = pattern.astype(np.float32)
        clashes, colours = links @ links > 0, np.full(len(pattern), -1)
        for j in range(len(pattern)):
            taken = np.zeros(len(pattern) + 1, dtype=bool)
            taken[colours[:j][clashes[j, :j]]] = True
            colours[j] = taken.argmin()
        return cls(part, pattern, colours)

    @cached_property
    def members(self) -> np.ndarray:
        """(latent, colour)"""
        return (self.colours[:, None] == np.arange(self.colours.max() + 1)).astype(float)


class Laplace:
    """Points are (parameter, row). Each row's last mode is kept as the start of its next."""

    def __init__(
        self,
        joint: Joint,
        start: np.ndarray,
        latent: np.ndarray,
        bounded: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        """``latent`` marks those among the parameters, and ``rows`` the problems that exist."""
        self._joint, self._latent, self._size = joint, latent, int(latent.sum())
        self._start, self._bounded, self._rows = np.nan_to_num(start), bounded, rows
        self._modes = self._start[latent]
        self._scales = np.full(self._modes.shape, np.nan)  # each one's sd given all the others
        self._inverses = None  # of each row's last Hessian
        if start.shape[1] * self._size**2 <= _MOST_KEPT:
            self._inverses = np.zeros((start.shape[1], self._size, self._size))

    @np.errstate(all="ignore")
    def loss(self, rows: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss (row) and its gradient (parameter, row), at points without the latent values."""
        value, gradient = np.full(len(rows), np.inf), np.zeros(theta.shape)
        for at in self._chunks(len(rows)):
            x, joint, scales, inverse, log_det = self._at_modes(rows[at], theta[:, at])
            if not (good := np.flatnonzero(np.isfinite(joint + log_det))).size:
                continue
            rest, slope = self._gradient(rows[at][good], x[:, good], scales[:, good], inverse[good])
            whole = joint + (log_det - self._size * np.log(2 * np.pi)) / 2
            value[at.start + good], gradient[:, at.start + good] = whole[good] + rest, slope
        undefined = ~np.isfinite(gradient).all(axis=0)
        value[undefined], gradient[:, undefined] = np.inf, 0
        return value, gradient

    def completed(self, rows: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The points with the modes of the latent values."""
        parts = [self._at_modes(rows[at], theta[:, at])[0] for at in self._chunks(len(rows))]
        return np.hstack(parts)

    def drawn(
        self, rows: np.ndarray, theta: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points with normal draws about those modes, and the log densities of the draws."""
        whole, density = np.empty((len(self._latent), len(rows))), np.empty(len(rows))
        for at in self._chunks(len(rows)):
            whole[:, at], _, _, inverse, log_det = self._at_modes(rows[at], theta[:, at])
            normals = rng.standard_normal((len(inverse), self._size))
            whole[self._latent, at] += np.einsum("nij,nj->in", _root(inverse), normals)
            density[at] = (log_det - (normals**2).sum(axis=1)) / 2
        return whole, density

    def normal(self, rows: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The completed points, and triangular roots (row, latent, latent); NaN if it has none."""
        whole = np.empty((len(self._latent), len(rows)))
        roots = np.full((len(rows), self._size, self._size), np.nan)
        for at in self._chunks(len(rows)):
            whole[:, at], joint, _, inverse, log_det = self._at_modes(rows[at], theta[:, at])
            good = np.flatnonzero(np.isfinite(joint + log_det))
            ridge = 1 + 1e-9 * np.eye(self._size)
            roots[at.start + good] = np.linalg.cholesky(inverse[good] * ridge)
        return whole, roots

    def frame(self, row: int, theta: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One point with its latent modes, and each value's scale, given those of the others."""
        x, _, scales, _, _ = self._at_modes(np.array([row]), theta[:, None])
        spread = np.empty(len(x))
        spread[~self._latent], spread[self._latent] = sd, scales[:, 0]
        return np.where(np.isnan(x[:, 0]), self._start[:, row], x[:, 0]), spread

    def spreads(self, theta: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Rows, their completed points, and uncorrelated steps (parameter, step, row) of one sd."""
        for at in self._chunks(len(self._rows)):
            rows = self._rows[at]
            x, _, _, inverse, _ = self._at_modes(rows, theta[:, rows])
            steps = np.zeros((len(x), self._size, len(rows)))
            steps[self._latent] = _root(inverse).transpose(1, 2, 0)
            yield rows, x, steps

    def _chunks(self, count: int) -> list[slice]:
        return slices(count, int(_MOST_ENTRIES / self._size**2))

    @np.errstate(all="ignore")
    def _at_modes(self, rows: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """At (parameter, row) points, gives five arrays.

        They are the completed points, their loss, the (latent, row) scales, H⁻¹ as (row, latent,
        latent), and log det H.
        """
        had_mode = ~np.isnan(self._scales[0, rows])
        modes = self._newton(rows, theta)
        # What was kept may be from far away, as from where a scale is next to 0.
        if (again := np.flatnonzero(had_mode & np.isinf(modes[1]))).size:
            at = rows[again]
            self._modes[:, at], self._scales[:, at] = self._start[:, at][self._latent], np.nan
            if self._inverses is not None:
                self._inverses[at] = 0
            x, value, scales, inverse, log_det = modes
            afresh = self._newton(at, theta[:, again])
            x[:, again], value[again], scales[:, again], inverse[again], log_det[again] = afresh
        return modes

    def _newton(self, rows: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """As `_at_modes`, by one search from the modes that were kept."""
        x = np.empty((len(self._latent), len(rows)))
        x[~self._latent], x[self._latent] = theta, self._modes[:, rows]
        value, gradient = self._joint(rows, x, "all")
        if (lost := np.flatnonzero(np.isinf(value))).size:
            x[np.ix_(self._latent, lost)] = self._afresh(rows[lost], x[:, lost])
            value[lost], gradient[:, lost] = self._joint(rows[lost], x[:, lost], "all")
        scales = self._scales[:, rows]
        scales = np.where(np.isnan(scales), 1e-2 * np.maximum(np.abs(x[self._latent]), 1), scales)
        point = Point(x, value, gradient)  # which the steps change in place
        self._approach(rows, point)
        inverse, log_det = np.zeros((len(rows), self._size, self._size)), np.full(len(rows), np.nan)
        live, arrived = np.flatnonzero(np.isfinite(value)), np.zeros(len(rows), dtype=bool)
        for _ in range(60):
            if not live.size:
                break
            hessian = self._hessian(rows[live], x[:, live], scales[:, live], self._colourings)
            inverse[live], log_det[live] = _inverted(hessian)
            diagonal = np.abs(np.einsum("nii->in", hessian))
            updated = np.where(diagonal > 0, diagonal**-0.5, 100 * scales[:, live])
            measured = np.abs(np.log(updated / scales[:, live])).max(axis=0, initial=0) < 2.5
            scales[:, live], slope = updated, gradient[self._latent][:, live]
            step = -np.einsum("nij,jn->in", inverse[live], slope)
            decrement = -(step * slope).sum(axis=0)
            arrived[live] = measured & (decrement < _ARRIVED)
            going = ~arrived[live] & np.isfinite(decrement)
            live, step = live[going], step[:, going]
            decrement, measured = decrement[going], measured[going]
            moved = self._advance(rows, live, point, step, decrement)
            arrived[live] = ~moved & measured & (decrement < _NEAR)
            live = live[moved | ~measured]
        self._modes[:, rows[arrived]] = x[self._latent][:, arrived]
        self._scales[:, rows[arrived]] = scales[:, arrived]
        x[np.ix_(self._latent, ~arrived)] = np.nan
        if self._inverses is not None:
            self._inverses[rows[arrived]] = inverse[arrived]
        inverse[np.isnan(log_det)] = np.nan
        return x, np.where(arrived, value, np.inf), scales, inverse, log_det

    def _afresh(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Latent values at or near their starts, at which the density is defined."""

        loss = restricted(lambda at, whole: self._joint(at, whole, "all"), rows, x, self._latent)
        starts = self._start[:, rows][self._latent]
        return defined(loss, np.arange(len(rows)), starts, self._bounded[self._latent])

    def _approach(self, rows: np.ndarray, point: Point) -> None:
        """Steps by each row's last Hessian, in place, for as long as they close in fast."""
        if self._inverses is None:
            return
        inverse, before = self._inverses[rows], np.full(len(rows), np.inf)
        for _ in range(12):
            slope = point.gradient[self._latent]
            step = -np.einsum("nij,jn->in", inverse, slope)
            decrement = -(step * slope).sum(axis=0)
            live = np.flatnonzero((decrement > _ARRIVED / 10) & (decrement < before / 4))
            if not live.size:
                return
            self._advance(rows, live, point, step[:, live], decrement[live])
            before = np.where(decrement < before / 4, decrement, 0)

    def _advance(
        self, rows: np.ndarray, live: np.ndarray, point: Point, step: np.ndarray, decrement: Any
    ) -> np.ndarray:
        """Take each (latent, live) step, or the longest half of it that helps. Marks who moved."""
        moved = np.zeros(len(live), dtype=bool)
        for halvings in range(30):
            if not (todo := np.flatnonzero(~moved & ((decrement > _NEAR) | (halvings == 0)))).size:
                break
            at = live[todo]
            x = point.x[:, at]
            x[self._latent] += step[:, todo] / 2**halvings
            trial = Point(x, *self._joint(rows[at], x, "all"))
            # Near the mode a change in value drowns in rounding error, but the slope does not.
            slope = np.abs((trial.gradient[self._latent] * step[:, todo]).sum(axis=0))
            flatter = (slope < decrement[todo] / 4) & np.isfinite(trial.value)
            good = np.where(decrement[todo] > _NEAR, trial.value < point.value[at], flatter)
            point.put(at[good], trial.take(good))
            moved[todo[good]] = True
        return moved

    def _hessian(
        self, rows: np.ndarray, x: np.ndarray, scales: np.ndarray, parts: list[_Colouring]
    ) -> np.ndarray:
        """(row, latent, latent)"""
        whole = np.zeros((len(rows), self._size, self._size))
        latent = x[self._latent]
        lengths = (latent + _SECOND * scales) - latent  # as rounding leaves them
        for colouring in parts:
            steps = colouring.members[..., None] * lengths[:, None]
            above, below = (self._slopes(rows, x, s, colouring.part) for s in (steps, -steps))
            slopes = (above - below)[self._latent]
            i, j = np.nonzero(colouring.pattern)
            entries = slopes[i, colouring.colours[j]] / (2 * lengths[j])
            mirrored = slopes[j, colouring.colours[i]] / (2 * lengths[i])
            whole[:, i, j] += (entries + mirrored).T / 2
        return whole

    def _gradient(
        self, rows: np.ndarray, x: np.ndarray, scales: np.ndarray, inverse: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the loss would gain if the modes were exact, and its gradient."""
        # The slope of ½ log det H in every variable is ½ Σ ∇(wᵀ H v), over the colours' v.
        slope = np.zeros(x.shape)
        for colouring in (colouring for colouring in self._colourings if not colouring.is_constant):
            v = _THIRD * colouring.members[..., None] * scales[:, None]
            w = (np.where(colouring.pattern, inverse, 0) / scales.T[:, None]) @ colouring.members
            w = w.transpose(1, 2, 0)
            length = np.maximum(np.abs(w / scales[:, None]).max(axis=0), 1e-300) / _THIRD
            w = w / length
            a, b, c, d = (
                self._slopes(rows, x, s, colouring.part) for s in (v + w, -v - w, v - w, w - v)
            )
            slope += (((a - c) + (b - d)) * length).sum(axis=1) / (8 * _THIRD)
        # The modes move with θ, which changes H, and f too if they are not quite exact.
        of_joint = self._joint(rows, x, "all")[1]
        slope += of_joint
        shift = np.einsum("nij,jn->in", inverse, slope[self._latent])
        length = np.maximum(np.abs(shift / scales).max(axis=0), 1e-300) / _SECOND
        step = (shift / length)[:, None]
        above, below = (self._slopes(rows, x, s, "all")[:, 0] for s in (step, -step))
        rest = -(shift * of_joint[self._latent]).sum(axis=0)
        return rest, (slope - (above - below) * length / 2)[~self._latent]

    def _slopes(self, rows: np.ndarray, x: np.ndarray, steps: np.ndarray, part: Part) -> np.ndarray:
        """Gradients (parameter, step, row) after (latent, step, row) steps; NaN if undefined."""
        points = np.repeat(x[:, None], steps.shape[1], axis=1)
        points[self._latent] += steps
        numbers = np.tile(rows, steps.shape[1])
        value, gradient = self._joint(numbers, points.reshape(len(x), -1), part)
        return np.where(np.isinf(value), np.nan, gradient).reshape(points.shape)

    @cached_property
    def _colourings(self) -> list[_Colouring]:
        """From the slopes that each latent value moves, in any row, at a point of no symmetry."""
        x = jittered(self._start, self._bounded, 0, size=0.1)
        colourings = []
        for part in _PARTS:
            pattern = np.eye(self._size, dtype=bool)
            for at in self._chunks(len(self._rows)):
                rows = self._rows[at]
                sizes = 1e-2 * np.maximum(np.abs(x[self._latent][:, rows]), 1)
                steps = np.eye(self._size, self._size + 1)[..., None] * sizes[:, None]
                slopes = self._slopes(rows, x[:, rows], steps, part)[self._latent]
                change = np.abs(slopes[:, :-1] - slopes[:, -1:])
                # Where the probe is undefined, nothing is known, so every pair may be linked.
                pattern |= ~(change <= 1e-13 * np.abs(slopes[:, -1:])).all(axis=-1)
            colouring = _Colouring.of(part, pattern | pattern.T)
            colourings.append(replace(colouring, is_constant=self._is_constant(colouring)))
        return colourings

    def _is_constant(self, colouring: _Colouring) -> bool:
        """As a standard normal prior's Hessian is, which then has no third derivatives."""
        for at in self._chunks(len(self._rows)):
            rows = self._rows[at]
            points = (jittered(self._start[:, rows], self._bounded, seed) for seed in (1, 2))
            one, other = (
                self._hessian(rows, x, np.ones((self._size, len(rows))), [colouring])
                for x in points
            )
            if not np.allclose(one, other, rtol=1e-8, atol=0):
                return False
        return True


def _inverted(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inverses and log determinants. Negative eigenvalues are turned positive, and give NaN."""
    try:
        log_det = 2 * np.log(np.einsum("nii->ni", np.linalg.cholesky(matrices))).sum(axis=1)
        return np.linalg.inv(matrices), log_det
    except np.linalg.LinAlgError:
        if len(matrices) > 1:
            halves = map(_inverted, np.array_split(matrices, 2))
            inverse, log_det = map(np.concatenate, zip(*halves, strict=True))
            return inverse, log_det
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices, posinf=0, neginf=0))
    values = np.maximum(np.abs(values), 1e-10 * np.abs(values).max())
    return (vectors / values[:, None]) @ vectors.mT, np.full(1, np.nan)


def _root(covariances: np.ndarray) -> np.ndarray:
    """NaN where they are."""
    known, roots = np.isfinite(covariances).all(axis=(1, 2)), np.full(covariances.shape, np.nan)
    roots[known] = covariance_root(covariances[known])
    return roots
