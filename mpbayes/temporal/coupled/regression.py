"""Each site on its own past and the modes': how many to take, and how far to trust them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpbayes.compute.threads import map_blocks, slices

_FOLDS, _SAMPLE, _BLOCK_VALUES = 5, 200, 4e6
_PRIOR_SDS = np.geomspace(0.005, 5, 13)
_DECAY = 0.5  # the power of a mode's size to which its prior sd is proportional


@dataclass(frozen=True)
class Regression:
    """Rows are times. The sites' series and the amplitudes have a variance of about 1."""

    now: np.ndarray  # (row, site), with NaN wherever a term is missing too
    before: np.ndarray  # (row, term, site): the lags, and then any means over spans
    amplitudes: np.ndarray  # (row, term): the modes' a step earlier, and then any means of them
    order: int  # the number of lags. All other terms have a normal prior

    def chosen(self, area: np.ndarray, sizes: np.ndarray, count: int | None) -> np.ndarray:
        """The prior sd of each mode that is kept, which best predicts held-out blocks of time.

        ``sizes`` are the modes' root mean squares, and ``area`` the sites' weights.
        """
        folds, weights = self._folds(area)
        priors = [sd * sizes**_DECAY for sd in _PRIOR_SDS]
        losses = np.array(map_blocks(lambda sd: weights @ self._held_out(folds, sd), priors))
        if count is not None:
            return priors[losses[:, -1].argmin()]
        best, last = np.unravel_index(losses.argmin(), losses.shape)
        return priors[best][: last + 1]

    def losses_by_fold(self, area: np.ndarray) -> Callable[[Sequence[np.ndarray]], np.ndarray]:
        """A function from some prior sds of the terms to (prior, fold) held-out squared errors."""
        folds, weights = self._folds(area)
        total = folds.sum(axis=0)
        train, share = total - folds, self._error_share(total)
        weights = weights / (share * np.maximum(total[:, -1, -1], 1e-12))

        def loss(prior_sd: np.ndarray) -> np.ndarray:
            penalised = train[..., :-1, :-1] + self._penalty(prior_sd) * share[:, None, None]
            found = np.linalg.solve(penalised, train[..., :-1, -1:])
            both = np.concatenate([found, -np.ones_like(found[..., :1, :])], axis=-2)
            return (both.mT @ folds @ both)[..., 0, 0] @ weights

        return lambda priors: np.array(map_blocks(loss, priors))

    def solved(self, prior_sd: np.ndarray, prior_mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (site, term) coefficients and the errors' sd, near their joint mode."""
        (length, size), order = self.now.shape, self.order
        terms = order + len(prior_sd)
        counts = np.maximum((~np.isnan(self.now)).sum(axis=0), 1)

        def work(block: slice) -> np.ndarray:
            products, variance = self._products(block, slice(None)), np.ones(1)
            pull = np.pad(prior_mean[:, block].T / prior_sd**2, [(0, 0), (order, 0)])
            for _ in range(4):
                penalised = (
                    products[:, :-1, :-1] + self._penalty(prior_sd) * variance[:, None, None]
                )
                target = products[:, :-1, -1] + pull * variance[:, None]
                found = np.linalg.solve(penalised, target[..., None])[..., 0]
                both = np.column_stack([found, -np.ones(len(found))])
                squares = np.einsum("ni,nij,nj->n", both, products, both)
                variance = np.maximum(squares / counts[block], 1e-12)
            return np.column_stack([found, np.sqrt(variance)])

        blocks = slices(size, max(int(_BLOCK_VALUES / (terms * max(length, terms))), 1))
        found = np.concatenate(map_blocks(work, blocks))
        return found[:, :-1], found[:, -1]

    def solved_given(
        self, phi: np.ndarray, prior_sd: np.ndarray, prior_mean: np.ndarray
    ) -> np.ndarray:
        """Those coefficients, if the lags' are held at ``phi``."""
        lags, others = np.split(self.before, [self.order], axis=1)
        rest = replace(self, now=self.now - (lags * phi.T).sum(axis=1), before=others, order=0)
        return np.hstack([phi, rest.solved(prior_sd, prior_mean)[0]])

    def common_change(
        self, area: np.ndarray, prior_sd: np.ndarray, prior_mean: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """The change to the prior mean of the sites' own means that suits all sites best.

        ``slopes`` are added to those of the log likelihood. A mean of each site's own estimates
        would keep their bias, which is large for a long span.
        """
        sites, own = _sample(area), slice(self.order, self.before.shape[1])
        products = self._products(sites, slice(None))
        variance = self._error_share(products)[:, None, None]
        spread = np.linalg.inv(products[:, :-1, :-1] / variance + self._penalty(prior_sd))
        pull = (prior_mean / prior_sd[:, None] ** 2 + slopes)[:, sites].T
        target = (
            products[:, :-1, -1:] / variance + np.pad(pull, [(0, 0), (self.order, 0)])[..., None]
        )
        count = own.stop - own.start
        precision, weights = prior_sd[:count] ** -2, area[sites] / area[sites].mean()
        slope = precision * ((spread @ target)[:, own, 0] - prior_mean[:count, sites].T)
        curvature = np.diag(precision) - np.outer(precision, precision) * spread[:, own, own]
        return np.linalg.solve(np.tensordot(weights, curvature, 1) + np.eye(count), weights @ slope)

    def errors(self, terms: np.ndarray) -> np.ndarray:
        """(row, site), at (site, term) coefficients."""
        own, shared = np.hsplit(terms, [self.before.shape[1]])
        return self.now - np.einsum("rks,sk->rs", self.before, own) - self.amplitudes @ shared.T

    def _folds(self, area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `_products` of a sample of sites in each block of time, and those sites' weights."""
        sites = _sample(area)
        rows = np.flatnonzero(~np.isnan(self.now[:, sites]).all(axis=1))
        folds = np.array([self._products(sites, part) for part in np.array_split(rows, _FOLDS)])
        return folds, area[sites] * (~np.isnan(self.now[:, sites])).sum(axis=0)

    def _products(self, sites: np.ndarray | slice, rows: np.ndarray | slice) -> np.ndarray:
        """(site, term, term): among the lags, the modes, and the value itself."""
        now, shared = self.now[rows][:, sites].T, self.amplitudes[rows].T
        lags = self.before[rows][..., sites].T
        if (seen := ~np.isnan(now)).any() and (seen == seen[0]).all():
            return _products_of_alike(*(each[..., seen[0]] for each in (lags, shared, now)))
        shared = np.broadcast_to(shared, (len(now), *shared.shape))
        terms = np.concatenate([lags, shared, np.nan_to_num(now)[:, None]], axis=1)
        terms *= ~np.isnan(now)[:, None]
        return terms @ terms.mT

    def _penalty(self, prior_sd: np.ndarray) -> np.ndarray:
        return np.diag(np.r_[np.full(self.order, 1e-6), prior_sd**-2])

    def _error_share(self, total: np.ndarray) -> np.ndarray:
        """(site,): of the variance, given the lags alone. The prior is weighed by it."""
        order = self.order
        own = total[:, :order, -1:]
        alone = np.linalg.solve(total[:, :order, :order] + 1e-6 * np.eye(order), own)
        share = 1 - (alone * own).sum(axis=(1, 2)) / np.maximum(total[:, -1, -1], 1e-12)
        return np.maximum(share, 1e-3)

    def _held_out(self, folds: np.ndarray, prior_sd: np.ndarray) -> np.ndarray:
        """(site, number of modes from 1): the log of the held-out squared error."""
        order, total, squares = self.order, folds.sum(axis=0), 0
        penalty = self._penalty(prior_sd) * self._error_share(total)[:, None, None]
        for test in folds:
            # On orthogonalised terms, the fit with any number of them is a partial sum.
            train = total - test
            whiten = np.linalg.inv(np.linalg.cholesky(train[:, :-1, :-1] + penalty))
            scaled = whiten * (whiten @ train[:, :-1, -1:])
            among = (scaled @ test[:, :-1, :-1] @ scaled.mT).cumsum(axis=1).cumsum(axis=2)
            across = (scaled @ test[:, :-1, -1:])[..., 0].cumsum(axis=1)
            squares = squares + test[:, -1, -1:] - 2 * across + np.einsum("nii->ni", among)
        return np.log(np.maximum(squares, 1e-12))[:, order:]


def _products_of_alike(lags: np.ndarray, shared: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Sites with the same rows have the same products among the (term, row) ``shared``."""
    own = np.concatenate([lags, now[:, None]], axis=1)
    across = (own.reshape(-1, own.shape[-1]) @ shared.T).reshape(*own.shape[:2], -1)
    among = np.broadcast_to(shared @ shared.T, (len(own), len(shared), len(shared)))
    products, count = np.block([[own @ own.mT, across], [across.mT, among]]), lags.shape[1]
    order = np.r_[:count, count + 1 : products.shape[-1], count]
    return products[:, order[:, None], order]


def _sample(area: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(np.flatnonzero(area > 0))[:_SAMPLE]
