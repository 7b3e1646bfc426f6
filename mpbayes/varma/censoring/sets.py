"""What each value is conditioned on: its site's past, and earlier sites now and before."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from mpbayes.parts.spatial import SpatialLaw
from mpbayes.temporal.state_space import StateSpace

_LONGEST_RESPONSE = 1000
_EARLIER, _NEAREST, _OVER_GAPS = 12, 8, 4  # neighbours; and further lags of its own


@dataclass(frozen=True)
class Sets:
    """Members run from the least telling to the most, and the last is the value itself."""

    sources: np.ndarray  # (site, member): a site number, or -1 for none
    lags: np.ndarray  # (member,)
    place: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # (site,), in their order

    @classmethod
    def of(cls, neighbors: np.ndarray, own_lags: int, other_lags: int) -> "Sets":
        """``neighbors`` is (site, rank), nearest first, with no cycle; -1 for none."""
        own = np.arange(len(neighbors))[:, None]
        parts = []
        for lag in range(max(own_lags, other_lags), -1, -1):
            parts += [(neighbors[:, ::-1], lag)] if lag <= other_lags else []
            parts += [(own, lag)] if lag <= own_lags else []
        lags = np.concatenate([np.full(sites.shape[1], lag) for sites, lag in parts])
        return cls(np.hstack([sites for sites, _ in parts]), lags)

    @classmethod
    def under(
        cls, dynamics: StateSpace, law: SpatialLaw, active: np.ndarray, over_gaps: bool = False
    ) -> "Sets":
        """Those that suit a fitted model. Without MA terms, they leave out only far sites.

        To reach ``over_gaps`` they go further back, and have the nearest later sites too.
        """
        order = np.random.default_rng(0).permutation(np.flatnonzero(active & law.has_covariance))
        count = min(_EARLIER, max(len(order) - 1, 0)) * law.links_sites
        place = np.argsort(np.r_[order, np.setdiff1d(np.arange(len(active)), order)])
        neighbors, first = np.full((len(active), count), -1), 1
        while count and first < len(order):
            # At least two thirds of these come before each site that is looked up among them.
            end = min(first + max(first // 2, 1), len(order))
            sites = order[first:end]
            related = law.related(sites, np.sort(order[:end]), 2 * count + 2)
            earlier = place[related] < place[sites, None]
            ranks = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
            chosen = np.take_along_axis(np.where(earlier, related, -1), ranks, axis=1)
            neighbors[sites, : chosen.shape[1]], first = chosen, end
        lags = dynamics.select(active).partial_autocorrelations().shape[1]
        if not over_gaps:
            return replace(cls.of(neighbors, lags, min(lags, 2)), place=place)
        nearest = law.related(order, np.sort(order), _NEAREST + 1)
        later = np.full((len(active), nearest.shape[1]), -1)
        later[order] = np.where(place[nearest] > place[order, None], nearest, -1)
        sets = cls.of(np.hstack([neighbors, later]), lags + _OVER_GAPS, min(lags, 2) + 1)
        return replace(sets, place=place)

    def beside(self, other: "Sets") -> "Sets":
        """With the other's sites after its own, and its members too."""
        further = np.where(other.sources >= 0, other.sources + len(self.sources), -1)
        return Sets(block_diag(self.sources + 1, further + 1) - 1, np.r_[self.lags, other.lags])

    def covariances(
        self, dynamics: StateSpace, law: SpatialLaw, sites: np.ndarray, tick: int
    ) -> np.ndarray:
        """(site, member, member), for some sites at a tick. An absent member has variance 1."""
        sources, longest = self.sources[sites], int(self.lags.max())
        needed = np.unique(sources[sources >= 0])
        length = min(dynamics.burn_in, _LONGEST_RESPONSE) + 2 * longest + 1
        # Each member as a sum of innovations, counted back from the time of the value.
        sums, own = np.zeros((longest + 1, len(needed), length)), dynamics.select(needed)
        for lag, by_site in enumerate(sums):
            by_site[:, lag:] = own.since(tick - lag).weights(length - lag).T
        result = np.tile(np.eye(len(self.lags)), (len(sites), 1, 1))
        for matrix, members in zip(result, sources, strict=True):
            real = np.flatnonzero(members >= 0)
            distinct, which = np.unique(members[real], return_inverse=True)
            correlation = law.correlation(distinct) if len(distinct) > 1 else np.ones((1, 1))
            responses = sums[self.lags[real], np.searchsorted(needed, members[real])].T
            matrix[np.ix_(real, real)] = responses.T @ responses * correlation[np.ix_(which, which)]
        return result + 1e-9 * np.eye(len(self.lags))
