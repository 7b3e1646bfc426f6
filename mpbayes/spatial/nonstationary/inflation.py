"""Variance inflation: how much larger the regressions' errors will be on new fields.

A short record also misjudges each site's mean and standard deviation, the more so under heavy
tails, and that roughens new fields. So fields are left out in turn, and all is estimated without.
"""

from typing import Any

import numpy as np

from mpbayes.spatial.neighbors import nearest

LONG = 90  # degrees of freedom, from which on the normal theory is enough

_FOLDS, _FEWEST = 20, 4
_WILD, _AROUND = 10, 9  # standard deviations; sites
_FACTORS = np.geomspace(1, 1000, 60)


def erratic(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Marks the sites of (replicate, site) values at or beside which one dwarfs all the others.

    Their sd may be wrong many times over, as in a desert, and every regression that they took part
    in would magnify that.
    """
    squares, count = np.nan_to_num(values) ** 2, np.maximum((~np.isnan(values)).sum(axis=0), 2)
    share, largest = count / (count - 1), squares.max(axis=0)
    others = (squares.sum(axis=0) - share * largest) / (count - 1)
    wild = (share**2 * largest > _WILD**2 * others) & (count > _FEWEST)
    sites = np.arange(len(wild))
    wild[nearest(points, sites[wild], sites, min(_AROUND, len(wild) // 20 + 1))] = True
    return wild


def inflated(spread: Any, factor: Any) -> tuple[Any, Any]:
    """For a conditional variance inflated by ``factor``: the weights' scale, and the new spread.

    Both are scaled so that the site keeps a variance of 1.
    """
    scale = (1 + (factor - 1) * spread**2) ** -0.5
    return scale, spread * factor**0.5 * scale


def expected(freedom: np.ndarray) -> np.ndarray:
    """The variance of a new normal value, standardised by a sample's mean and sd."""
    return (freedom + 2) / np.maximum(freedom - 2, 0.1)


def measured(
    rows: np.ndarray,
    seen: np.ndarray,
    spent: int,
    root: np.ndarray,
    noise: np.ndarray,
    spread: np.ndarray,
) -> float:
    """The factor on the variances that suits left-out fields best.

    ``rows`` are (site, neighbour and then itself, replicate), with 0 for a neighbour that is not
    used. ``seen`` is (site, replicate), ``root`` is the (rank, rank) root of the weights' prior,
    and ``noise`` and ``spread`` are (site,).
    """
    length = rows.shape[-1]
    if length - spent < _FEWEST or not len(rows):
        return 1.0
    terms, totals = _terms(rows, spent), np.zeros(len(_FACTORS))
    scale, widened = inflated(np.minimum(spread, 1), _FACTORS[:, None])
    for fold in range(min(_FOLDS, length)):
        out = np.arange(length) % _FOLDS == fold
        values = rows - rows[..., ~out] @ np.linalg.pinv(terms[~out]).T @ terms.T
        variance = (values[..., ~out] ** 2).mean(axis=-1, keepdims=True)
        values = values / np.sqrt(np.where(variance > 1e-12, variance, np.inf))
        x, y = root.T @ values[:, :-1], values[:, -1]
        known = x * (seen & ~out)[:, None]
        gram = known @ known.mT + noise[:, None, None] ** 2 * np.eye(len(root))
        predicted = (np.linalg.solve(gram, known @ y[..., None]) * x[..., out]).sum(axis=1)
        errors = (y[:, out] - scale[..., None] * predicted) / widened[..., None]
        totals += ((errors**2 / 2 + np.log(widened)[..., None]) * seen[:, out]).sum(axis=(1, 2))
    return float(_FACTORS[totals.argmin()])


def _terms(rows: np.ndarray, count: int) -> np.ndarray:
    """(replicate, term): those of the mean, which are the directions that no site varies in."""
    flat = rows.reshape(-1, rows.shape[-1])
    if len(rows) < 2 * rows.shape[-1]:  # too few sites to tell
        return np.vander(np.linspace(-1, 1, rows.shape[-1]), count)
    return np.linalg.eigh(flat.T @ flat)[1][:, :count]
