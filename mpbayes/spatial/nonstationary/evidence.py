"""The marginal likelihood of many regressions, on a grid of noises and of prior variances.

It needs no eigenvectors. With a site put first, the sums of products are reduced to tridiagonal
form, and the determinant and the quadratic form then come from one short recurrence.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack


@dataclass(frozen=True)
class Evidence:
    """Arrays are (entry, site). Entry 0 is the site itself."""

    count: np.ndarray
    diagonal: np.ndarray
    squared_links: np.ndarray

    @classmethod
    def of(cls, count: np.ndarray, products: np.ndarray, root: np.ndarray) -> "Evidence":
        """``products`` has each site last, after its neighbours; ``root`` is the prior's."""
        scale = np.zeros(products.shape[1:])
        scale[-1, 0], scale[:-1, 1:] = 1, root
        reduced = [lapack.dsytrd(each.T, lower=1)[1:3] for each in scale.T @ products @ scale]
        diagonal, links = (np.array(part).T.copy() for part in zip(*reduced, strict=True))
        return cls(count, diagonal, links**2)

    def logliks(self, noises: np.ndarray, variance: float) -> np.ndarray:
        """(noise, site), with the prior's variance scaled."""
        ridge = noises[:, None] ** 2 / variance
        shape = len(noises), len(self.count)
        explained, product, log_determinant = np.zeros(shape), np.ones(shape), np.zeros(shape)
        for k in range(len(self.diagonal) - 1, 0, -1):
            pivot = np.maximum(self.diagonal[k] - explained, 0) + ridge
            explained, product = self.squared_links[k - 1] / pivot, product * pivot / ridge
            if k % 8 == 1:  # one log for many entries, but before any overflow
                log_determinant, product = log_determinant + np.log(product), np.ones(shape)
        rest = np.maximum(self.diagonal[0] - explained, 0) / noises[:, None] ** 2
        return -0.5 * (
            self.count * np.log(2 * np.pi * noises[:, None] ** 2) + rest + log_determinant
        )
