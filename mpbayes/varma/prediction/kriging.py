"""Interpolating the sites' own parameters to new places, with the error of doing so."""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import pdist, squareform

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.spatial.matern.law import MaternLaw
from mpbayes.spatial.neighbors import nearest

_NEIGHBORS = 50
_SAMPLE = 300  # sites from which a field's covariance is chosen
_FEWEST_FOR_SLOPE, SITES_A_COVARIATE = 20, 5
_KAPPAS = (0.25, 0.5, 1.0, 1.5)
_NUGGETS = np.array([1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 1])


@dataclass(frozen=True)
class Sites:
    points: np.ndarray  # (site, axis)
    covariates: np.ndarray  # (site, covariate), such as elevation

    def select(self, sites: np.ndarray) -> "Sites":
        return Sites(self.points[sites], self.covariates[sites])


@dataclass(frozen=True)
class _Choice:
    """A field's covariance, and its regression on the sites' covariates."""

    deviance: float = np.inf
    matern: tuple[float, float, float] = (1.0, 0.5, 1.0)  # α, κ and the nugget
    scale: float = 0.0
    used: tuple[int, ...] = ()
    slopes: np.ndarray = field(default_factory=lambda: np.zeros(0))
    root: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # of their covariance


@dataclass(frozen=True)
class Kriged:
    """One parameter's map at the new places."""

    mean: np.ndarray
    variance: np.ndarray
    _law: MaternLaw
    _scale: float
    _neighbors: np.ndarray
    _weights: np.ndarray
    _tilts: np.ndarray  # (independent error of the covariates' coefficients, place)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One joint draw, (place,)."""
        field = self._scale * self._law.draw(rng, 1)[0]
        errors = field[-len(self.mean) :] - (field[self._neighbors] * self._weights).sum(axis=1)
        errors += rng.standard_normal(len(self._tilts)) @ self._tilts
        return self.mean + np.where(self.variance > 0, errors, 0)


def krige(fields: np.ndarray, sites: Sites, wanted: Sites, slope: bool) -> list[Kriged]:
    """Each row of (field, site), under the Matérn that its restricted likelihood prefers.

    A field varies about an unknown level, or with ``slope`` and enough sites, an unknown plane.
    It follows those of the covariates that plainly improve its likelihood.
    """
    if not len(fields):
        return []
    points, places = sites.points, wanted.points
    both, known = np.concatenate([points, places]), np.arange(len(points))
    new, slope = np.arange(len(points), len(both)), slope and len(points) >= _FEWEST_FOR_SLOPE
    neighbors = nearest(both, new, known, _NEIGHBORS)
    needed = np.isin(np.arange(len(both)), np.r_[neighbors.ravel(), new])
    # The covariance is chosen from the sites that the predictions use, and then from others.
    shuffled = np.random.default_rng(0).permutation(known)
    sample = shuffled[np.argsort(~needed[shuffled], kind="stable")][:_SAMPLE]
    chosen = _choices(fields[:, sample], sites.select(sample), slope)
    laws = [MaternLaw(needed, both, *choice.matern) for choice in chosen]

    weights, variance = np.empty((len(fields), *neighbors.shape)), np.empty((len(fields), len(new)))

    def work(block: slice) -> None:
        sets = both[np.column_stack([new[block], neighbors[block]])]
        distances = np.linalg.norm(sets[:, :, None] - sets[:, None], axis=-1)
        drift = _drift(sets, sets[:, 1:], slope)
        for k, law in enumerate(laws):
            weights[k, block], variance[k, block] = _solve(law, distances, drift)

    map_blocks(work, slices(len(new), 200))
    kriged = []
    for values, w, v, law, choice in zip(fields, weights, variance, laws, chosen, strict=True):
        # How far a place's covariates are from what its neighbours' would suggest.
        apart = wanted.covariates - np.einsum("nk,nkc->nc", w, sites.covariates[neighbors])
        apart = apart[:, list(choice.used)]
        mean, tilts = (
            (values[neighbors] * w).sum(axis=1) + apart @ choice.slopes,
            apart @ choice.root,
        )
        total = choice.scale**2 * v + (tilts**2).sum(axis=1)
        kriged.append(Kriged(mean, total, law, choice.scale, neighbors, w, tilts.T))
    return kriged


def _drift(points: np.ndarray, known: np.ndarray, slope: bool) -> np.ndarray:
    """A constant, and the directions in which the known points spread; zero columns for others."""
    ones = np.ones((*points.shape[:-1], 1))
    if not slope:
        return ones
    centre = known.mean(axis=-2, keepdims=True)
    _, spread, axes = np.linalg.svd(known - centre, full_matrices=False)
    scale = 1 / np.where(spread > 0.2 * spread[..., :1], spread, np.inf)
    return np.concatenate([ones, (points - centre) @ axes.mT * scale[..., None, :]], axis=-1)


def _solve(
    law: MaternLaw, distances: np.ndarray, drift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Kriging weights and variances; the first point of each set is the new one."""
    size = distances.shape[1]
    covariance = law.by_distance(distances)
    covariance[:, np.arange(size), np.arange(size)] = 1
    unused = np.eye(drift.shape[-1]) * ~drift.any(axis=1, keepdims=True)
    whole = np.block([[covariance, drift], [drift.mT, unused]])
    solved = np.linalg.solve(whole[:, 1:, 1:], whole[:, 1:, :1])[..., 0]
    weights = solved[:, : size - 1]
    variance = np.maximum(1 - (solved * whole[:, 1:, 0]).sum(axis=1), 0)
    # The nugget stands for fine structure, so a fitted site's own position has its own values.
    same = distances[:, 0, 1] == 0
    weights[same], variance[same] = np.eye(size - 1)[0], 0
    return weights, variance


def _choices(fields: np.ndarray, sites: Sites, slope: bool) -> list[_Choice]:
    """Each field's best on a grid."""
    points = sites.points
    distances, drift = squareform(pdist(points)), _drift(points, points, slope)
    spacing = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
    alphas = np.geomspace(0.3 / distances.max(), 2 / spacing, 12)
    # The restricted likelihood is that of the contrasts which the drift cannot affect.
    drift = drift[:, drift.any(axis=0)]
    contrasts = np.linalg.qr(drift, mode="complete")[0][:, drift.shape[1] :]
    count, everywhere = contrasts.shape[1], np.ones(len(points), dtype=bool)
    best, covariates = [_Choice()] * len(fields), contrasts.T @ sites.covariates
    subsets = _subsets(covariates, sites.covariates)
    for alpha, kappa in itertools.product(alphas, _KAPPAS):
        matrix = MaternLaw(everywhere, points, alpha, kappa, 0).correlation(np.arange(len(points)))
        values, vectors = np.linalg.eigh(contrasts.T @ matrix @ contrasts)
        spectrum = np.outer(1 - _NUGGETS, np.maximum(values, 0)) + _NUGGETS[:, None]
        y = (fields @ contrasts @ vectors).T / np.sqrt(spectrum)[..., None]  # (nugget, row, field)
        for used in subsets:
            x = vectors.T @ covariates[:, list(used)] / np.sqrt(spectrum)[..., None]
            inverse = np.linalg.inv(x.mT @ x)
            slopes = inverse @ x.mT @ y
            squares = np.maximum(((y - x @ slopes) ** 2).sum(axis=1), 1e-300)
            deviance = count * np.log(squares) + np.log(spectrum).sum(axis=1)[:, None]
            deviance += len(used) * (np.log(count) + 2)
            for k, g in enumerate(deviance.argmin(axis=0)):
                if deviance[g, k] < best[k].deviance:
                    scale, matern = (
                        np.sqrt(squares[g, k] / (count - len(used))),
                        (alpha, kappa, _NUGGETS[g]),
                    )
                    root = scale * np.linalg.cholesky(inverse[g])
                    best[k] = _Choice(deviance[g, k], matern, scale, used, slopes[g, :, k], root)
    return best


def _subsets(contrasts: np.ndarray, covariates: np.ndarray) -> list[tuple[int, ...]]:
    """The sets of covariates to try: each must say more than the drift, on enough sites."""
    sizes, count = np.linalg.norm(covariates, axis=0) + 1e-300, covariates.shape[1]
    sets = [
        each for size in {1, 2, count} - {0} for each in itertools.combinations(range(count), size)
    ]
    return [()] + [
        each
        for each in sets
        if len(contrasts) >= SITES_A_COVARIATE * len(each)
        and np.linalg.matrix_rank((contrasts / sizes)[:, list(each)], 1e-5) == len(each)
    ]
