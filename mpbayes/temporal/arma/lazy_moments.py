"""The `Moments` of lazy series without gaps, from sums that add over members.

A member is summed where it lies, about its own least squares. So nothing is regrouped by site.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mpbayes.compute.chunks import Index, Values, fold
from mpbayes.compute.threads import slices
from mpbayes.temporal.kernels import sufficient
from mpbayes.temporal.moments import BLOCK_VALUES, Moments, orthonormal, spread_of


@dataclass(frozen=True)
class _Sums:
    """Of some members' residuals from the ``weights`` on an orthonormal basis of all members."""

    weights: np.ndarray  # (term, site)
    products: np.ndarray  # `sufficient.site_products`
    shared: np.ndarray  # `sufficient.term_products`
    largest: np.ndarray  # (site,), of the values' sizes

    def about(self, weights: np.ndarray) -> np.ndarray:
        """The products of the residuals from other weights."""
        change, mixed = weights - self.weights, self.products[:, 1:]
        moved = mixed - self.shared @ change
        own = self.products[:, 0] - np.einsum("aks,ks->as", mixed + moved, change)
        return np.concatenate([own[:, None], moved], axis=1)

    def __add__(self, other: "_Sums") -> "_Sums":
        shared = self.shared + other.shared
        pulls = sum(each.shared[0] @ each.weights + each.products[0, 1:] for each in (self, other))
        weights = np.linalg.pinv(shared[0], 1e-12) @ pulls
        products = self.about(weights) + other.about(weights)
        return _Sums(weights, products, shared, np.maximum(self.largest, other.largest))


def moments(values: Values, design: np.ndarray, order: int) -> Moments:
    """Of (member, time, site) values, given (member or 1, time, term) terms."""
    basis, triangle = orthonormal(design, len(values))
    parts = fold(partial(_of_chunk, basis, order), values, whole=[1], merge=_Sums.__add__)
    weights, products, largest = (
        np.concatenate([getattr(part, name) for part in parts], axis=-1)
        for name in ("weights", "products", "largest")
    )
    count = np.where(np.isnan(largest), 0, basis.shape[0] * basis.shape[1])
    lagged = products[np.cumsum(np.arange(order + 1)), 0]
    with np.errstate(all="ignore"):
        spread, correlation = spread_of(lagged[0], count, largest), lagged / lagged[0]
    return Moments(np.linalg.solve(triangle, weights), spread, correlation, count, products)


def _of_chunk(basis: np.ndarray, order: int, chunk: np.ndarray, index: Index) -> _Sums:
    basis, rows = basis[index[0]], chunk.shape[0] * chunk.shape[1]
    flat, parts = basis.reshape(rows, basis.shape[-1]), []
    inverse = np.linalg.pinv(flat, 1e-6)
    for block in slices(chunk.shape[-1], BLOCK_VALUES // rows):
        y = chunk[..., block].reshape(rows, -1)
        weights = inverse @ y
        residuals = (y - flat @ weights).reshape(*chunk.shape[:2], -1)
        parts.append((weights, sufficient.site_products(residuals, basis, order), np.abs(y).max(0)))
    weights, products, largest = (
        np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)
    )
    return _Sums(weights, products, sufficient.term_products(basis, order), largest)
