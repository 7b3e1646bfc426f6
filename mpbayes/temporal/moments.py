"""Least squares and autocorrelations, from which the starting values are made."""

from dataclasses import dataclass, replace

import numpy as np

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.parts.terms import COLLINEAR
from mpbayes.temporal.kernels.sufficient import site_products, solved

_ROUNDING = 1e-14  # residuals below this share of the values are rounding error
BLOCK_VALUES = 200_000


@dataclass(frozen=True)
class Moments:
    """Least squares and the autocorrelations of its residuals. The last axis is the site."""

    coefficients: np.ndarray  # (term, site); NaN if the site's values cannot determine them
    spread: np.ndarray  # the residuals' standard deviation; 0 if the mean fits exactly
    autocorrelation: np.ndarray  # (lag from 0, site)
    count: np.ndarray  # of observed values
    products: np.ndarray  # `site_products`, if they were asked for; of no use at a site with gaps

    @classmethod
    def joined(cls, parts: list["Moments"]) -> "Moments":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(column, axis=-1) for column in columns))

    def without(
        self, values: np.ndarray, design: np.ndarray, order: int, steps: np.ndarray
    ) -> "Moments":
        """With what some ``steps`` of the values add taken out of the ``products``."""
        if not steps.size:
            return self
        near = slice(steps.min() - order, steps.max() + 1)
        residuals = values[:, near] - design[:, near] @ self.coefficients
        basis = orthonormal(design, len(values))[0][:, near]
        own = site_products(residuals, basis, order, steps - near.start)
        return replace(self, products=self.products - own)


def orthonormal(design: np.ndarray, members: int) -> tuple[np.ndarray, np.ndarray]:
    """The (member or 1, time, term) terms as a basis of (member, time, term) times a triangle."""
    rows = np.broadcast_to(design, (members, *design.shape[1:]))
    basis, triangle = np.linalg.qr(rows.reshape(members * design.shape[1], -1))
    return basis.reshape(rows.shape), triangle


def moments(values: np.ndarray, design: np.ndarray, lags: int, summed: bool = False) -> Moments:
    """The `Moments` of (member, time, site) values, given a `Mean.design`."""
    members, length, sites = values.shape
    local = design.shape[-1] > 1
    by_member, triangle = orthonormal(design[..., 0], members)
    basis = by_member.reshape(members * length, -1)

    def work(block: slice) -> Moments:
        y = values[..., block].reshape(members * length, -1)
        seen = ~np.isnan(y)
        complete = bool(seen.all())
        y = y if complete else np.where(seen, y, 0)
        if not (complete or local) and (seen == seen[:, :1]).all():
            seen = seen[:, :1]  # whole fields are missing, and one site tells for all
        if local:
            coefficients, residuals = _site_by_site(design[..., block], y, seen)
        else:
            weights = basis.T @ y if complete else _project(basis, y, seen)
            coefficients, residuals = np.linalg.solve(triangle, weights), y - basis @ weights
        if not complete:
            residuals *= seen
        residuals, sums = residuals.reshape(members, length, -1), np.zeros((0, 0, y.shape[1]))
        if summed:
            sums = site_products(residuals, by_member, lags)
            products = sums[np.cumsum(np.arange(lags + 1)), 0]
        else:
            products = _lagged_sums(residuals, lags)
        count = np.full(y.shape[1], len(y)) if complete else seen.sum(axis=0)
        count = np.broadcast_to(count, y.shape[1:])
        with np.errstate(all="ignore"):
            correlation = products / products[0]
            if not complete:
                # Scale up for the pairs that gaps remove, but keep the taper of the usual estimate.
                pairs = _lagged_sums(seen.reshape(members, length, -1).astype(float), lags)
                correlation *= count / np.maximum(pairs + members * np.arange(lags + 1)[:, None], 1)
            spread = spread_of(products[0], count, np.maximum(y.max(axis=0), -y.min(axis=0)))
        return Moments(coefficients, spread, correlation, count, sums)

    return Moments.joined(map_blocks(work, slices(sites, BLOCK_VALUES // (members * length))))


def spread_of(squares: np.ndarray, count: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """The residuals' sd, or 0 if they are only the rounding error of values so large."""
    spread = np.sqrt(np.maximum(squares, 0) / count)
    return np.where(spread <= _ROUNDING * np.sqrt(count) * largest, 0, spread)


def _site_by_site(
    design: np.ndarray, y: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and residuals of (row, site) values, each site on its own terms."""
    members = len(y) // design.shape[1]
    rows = np.broadcast_to(design, (members, *design.shape[1:])).reshape(len(y), *design.shape[2:])
    rows = (rows * seen[:, None]).transpose(2, 0, 1)
    basis, triangle = np.linalg.qr(rows)
    unexplained = np.abs(np.einsum("sii->si", triangle))
    distinct = (unexplained > COLLINEAR * np.linalg.norm(rows, axis=1)).all(axis=1)
    triangle[~distinct] = np.eye(triangle.shape[1])
    weights = np.where(distinct[:, None], np.einsum("srk,rs->sk", basis, y), np.nan)
    coefficients = np.linalg.solve(triangle, weights[..., None])[..., 0].T
    return coefficients, y - np.einsum("srk,sk->rs", basis, weights)


def _project(basis: np.ndarray, y: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Least squares on an orthonormal basis, over each site's own observed rows."""
    return np.einsum("...ij,j...->i...", _inverse_gram(basis, seen), basis.T @ y)


def _inverse_gram(basis: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(site, term, term); NaN where the site's rows cannot tell the terms apart."""
    size = basis.shape[1]
    gram = (_products(basis).T @ seen).reshape(size, size, seen.shape[1])
    with np.errstate(all="ignore"):
        inverse = solved(gram.copy()[:, :, None], np.eye(size)[..., None] + 0 * gram)
    inverse = inverse.transpose(2, 0, 1)
    # The basis is orthonormal, so gaps take no more from any eigenvalue than from their sum.
    if (doubtful := np.einsum("iis->s", gram) < size - 0.9).any():
        values, vectors = np.linalg.eigh(gram.transpose(2, 0, 1)[doubtful])
        values = np.where(values > 1e-11 * values[:, -1:], values, np.nan)
        inverse[doubtful] = (vectors / values[:, None]) @ vectors.mT
    return inverse


def _products(basis: np.ndarray) -> np.ndarray:
    return (basis[:, :, None] * basis[:, None]).reshape(len(basis), basis.shape[1] ** 2)


def reach(seen: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """How far each site's mean must be extrapolated to cover all the (row, term) ``rows``.

    This is the largest variance of the fitted mean over that of the noise. It is given as 0 for
    a site without gaps, which extrapolates nowhere.
    """
    basis, result = np.linalg.qr(rows)[0], np.zeros(seen.shape[1])
    gappy = np.flatnonzero(~seen.all(axis=0))
    for block in slices(len(gappy), BLOCK_VALUES // len(seen)):
        inverse = _inverse_gram(basis, seen[:, gappy[block]])
        flat = inverse.reshape(len(inverse), basis.shape[1] ** 2)
        result[gappy[block]] = (_products(basis) @ flat.T).max(axis=0)
    return np.nan_to_num(result, nan=np.inf)


def _lagged_sums(x: np.ndarray, lags: int) -> np.ndarray:
    length = x.shape[1]
    return np.array(
        [np.einsum("mts,mts->s", x[:, k:], x[:, : max(length - k, 0)]) for k in range(lags + 1)]
    )


def partial_autocorrelations(rho: np.ndarray, order: int, limit: float = 0.99) -> np.ndarray:
    """Of (site, lag from 0) autocorrelations, clipped in case those are not a valid sequence."""
    partial, phi, share = (
        np.zeros((len(rho), order)),
        np.zeros((len(rho), order)),
        np.ones(len(rho)),
    )
    for k in range(order):
        explained = np.einsum("sj,sj->s", phi[:, :k], rho[:, k:0:-1])
        partial[:, k] = phi[:, k] = np.clip((rho[:, k + 1] - explained) / share, -limit, limit)
        phi[:, :k] -= partial[:, k, None] * phi[:, :k][:, ::-1]
        share = share * (1 - partial[:, k] ** 2)
    return partial
