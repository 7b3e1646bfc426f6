"""Each site on its own past and the modes': how many to take, and how far to trust them."""

from dataclasses import dataclass

import numpy as np

from mpbayes.compute.threads import map_blocks, slices

_FOLDS, _SAMPLE, _BLOCK_VALUES = 5, 200, 4e6
_PRIOR_SDS = np.geomspace(0.005, 5, 13)
_DECAY = 0.5  # the power of a mode's size to which its prior sd is proportional


@dataclass(frozen=True)
class Regression:
    """Rows are times. The sites' series and the amplitudes have a variance of about 1."""

    now: np.ndarray  # (row, site), with NaN wherever a term is missing too
    before: np.ndarray  # (row, lag, site)
    amplitudes: np.ndarray  # (row, mode), a step earlier

    def chosen(self, area: np.ndarray, sizes: np.ndarray, count: int | None) -> np.ndarray:
        """The prior sd of each mode that is kept, which best predicts held-out blocks of time.

        ``sizes`` are the modes' root mean squares, and ``area`` the sites' weights.
        """
        sites = np.flatnonzero(area > 0)
        sites = np.random.default_rng(0).permutation(sites)[:_SAMPLE]
        rows = np.flatnonzero(~np.isnan(self.now[:, sites]).all(axis=1))
        folds = np.array([self._products(sites, part) for part in np.array_split(rows, _FOLDS)])
        weights = area[sites] * (~np.isnan(self.now[:, sites])).sum(axis=0)
        priors = [sd * sizes**_DECAY for sd in _PRIOR_SDS]
        losses = np.array(map_blocks(lambda sd: weights @ self._held_out(folds, sd), priors))
        if count is not None:
            return priors[losses[:, -1].argmin()]
        best, last = np.unravel_index(losses.argmin(), losses.shape)
        return priors[best][: last + 1]

    def solved(self, prior_sd: np.ndarray, prior_mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (site, term) coefficients and the errors' sd, near their joint mode."""
        length, order, size = self.before.shape
        terms = order + len(prior_sd)
        counts = np.maximum((~np.isnan(self.now)).sum(axis=0), 1)

        def work(block: slice) -> np.ndarray:
            products, variance = self._products(block, slice(None), len(prior_sd)), np.ones(1)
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

    def _products(
        self, sites: np.ndarray | slice, rows: np.ndarray | slice, count: int | None = None
    ) -> np.ndarray:
        """(site, term, term): among the lags, the modes, and the value itself."""
        now, shared = self.now[rows][:, sites].T, self.amplitudes[rows, :count].T
        lags = self.before[rows][..., sites].T
        shared = np.broadcast_to(shared, (len(now), *shared.shape))
        terms = np.concatenate([lags, shared, np.nan_to_num(now)[:, None]], axis=1)
        terms *= ~np.isnan(now)[:, None]
        return terms @ terms.mT

    def _penalty(self, prior_sd: np.ndarray) -> np.ndarray:
        return np.diag(np.r_[np.full(self.before.shape[1], 1e-6), prior_sd**-2])

    def _held_out(self, folds: np.ndarray, prior_sd: np.ndarray) -> np.ndarray:
        """(site, number of modes from 1): the log of the held-out squared error."""
        order, total, squares = self.before.shape[1], folds.sum(axis=0), 0
        # The errors' share of the variance, by which the prior is weighed.
        own = total[:, :order, -1:]
        alone = np.linalg.solve(total[:, :order, :order] + 1e-6 * np.eye(order), own)
        share = 1 - (alone * own).sum(axis=(1, 2)) / np.maximum(total[:, -1, -1], 1e-12)
        penalty = self._penalty(prior_sd) * np.maximum(share, 1e-3)[:, None, None]
        for test in folds:
            # On orthogonalised terms, the fit with any number of them is a partial sum.
            train = total - test
            whiten = np.linalg.inv(np.linalg.cholesky(train[:, :-1, :-1] + penalty))
            scaled = whiten * (whiten @ train[:, :-1, -1:])
            among = (scaled @ test[:, :-1, :-1] @ scaled.mT).cumsum(axis=1).cumsum(axis=2)
            across = (scaled @ test[:, :-1, -1:])[..., 0].cumsum(axis=1)
            squares = squares + test[:, -1, -1:] - 2 * across + np.einsum("nii->ni", among)
        return np.log(np.maximum(squares, 1e-12))[:, order:]
