"""The laws of several variables as one, and one variable's share of their spatial law."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.margin import MarginLaw
from mpbayes.parts.parameters import Parameter
from mpbayes.parts.spatial import SpatialLaw, SpatialModel
from mpbayes.stepwise.step import Step
from mpbayes.temporal import periodic
from mpbayes.temporal.coupled.coupling import Coupling
from mpbayes.temporal.linear import LinearLaw


class Margins(MarginLaw):
    """Each law holds at the sites after those of the one before."""

    def __init__(self, laws: Sequence[MarginLaw]) -> None:
        edges = np.cumsum([0, *(len(law.active) for law in laws)]).tolist()
        self._parts = list(zip(laws, map(slice, edges, edges[1:]), strict=True))
        self.active = np.concatenate([law.active for law in laws])
        self.censors = any(law.censors for law in laws)

    def to_normal(self, values: np.ndarray, times: Times) -> np.ndarray:
        return self._each("to_normal", values, times)

    def from_normal(self, scores: np.ndarray, times: Times) -> np.ndarray:
        return self._each("from_normal", scores, times)

    def log_jacobian(self, values: np.ndarray, times: Times) -> np.ndarray:
        return self._each("log_jacobian", values, times)

    def censored(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([law.censored(values[..., at]) for law, at in self._parts], axis=-1)

    def select(self, sites: slice) -> "Margins | None":
        first, end, _ = sites.indices(len(self.active))
        laws = [
            law.select(slice(max(first - at.start, 0), end - at.start))
            for law, at in self._parts
            if at.start < end and first < at.stop
        ]
        if any(law.select(slice(0, 1)) is None for law, _ in self._parts):
            return None
        return Margins([law for law in laws if law is not None])

    def _each(self, method: str, values: np.ndarray, times: Times) -> np.ndarray:
        found = [
            getattr(law, method)(values[:, at], times.select(site=at)) for law, at in self._parts
        ]
        return np.concatenate(found, axis=-1)


def side_by_side(laws: Sequence[LinearLaw]) -> LinearLaw:
    """It has the terms of all, with coefficients of 0 at the other variables' sites."""
    scaled = [law for law in laws if law.scaling is not None]
    nothing = np.zeros((0, len(laws[0].sigma)))
    return LinearLaw(
        periodic.joined([law.dynamics for law in laws]),
        np.concatenate([law.sigma for law in laws]),
        partial(_all_terms, [law.terms for law in laws]),
        block_diag(*(law.coefficients for law in laws)),
        block_diag(*(nothing if law.scaling is None else law.scaling for law in laws))
        if scaled
        else None,
        partial(_all_terms, [law.scaling_terms or law.terms for law in scaled]),
        np.concatenate(
            [np.zeros(len(law.sigma), bool) if law.steady is None else law.steady for law in laws]
        ),
        Coupling.joined([law.coupling for law in laws], [len(law.sigma) for law in laws]),
    )


def _all_terms(functions: Sequence[Callable[[Times], np.ndarray]], times: Times) -> np.ndarray:
    found = [function(times) for function in functions]
    if all(terms.ndim == 2 for terms in found):
        return np.hstack(found)
    by_site = [terms if terms.ndim == 3 else terms[..., None] for terms in found]
    sites = times.table.shape[-1]
    return np.hstack([np.broadcast_to(each, (*each.shape[:2], sites)) for each in by_site])


@dataclass(frozen=True, repr=False)
class Share(SpatialModel):
    """One variable's sites under a spatial law that has been fitted to all."""

    whole: Callable[[], SpatialLaw]
    sites: slice

    def parameters(self, domain: Domain) -> list[Parameter]:
        return []

    def steps(self, domain: Domain) -> list[Step]:
        return []

    def law(self, domain: Domain, params: xr.Dataset) -> SpatialLaw:
        return _Marginal(self.whole(), self.sites)


class _Marginal(SpatialLaw):
    def __init__(self, whole: SpatialLaw, sites: slice) -> None:
        self._whole, self._sites, self._by_time = whole, sites, dict[int, SpatialLaw]()
        self.has_density = whole.has_density[sites]

    @property
    def has_covariance(self) -> np.ndarray:
        return self._whole.has_covariance[self._sites]

    def at(self, tick: int) -> SpatialLaw:
        if id(own := self._whole.at(tick)) not in self._by_time:
            self._by_time[id(own)] = _Marginal(own, self._sites)
        return self._by_time[id(own)]

    def logpdf(self, innovations: np.ndarray) -> float:
        padded = np.full((len(innovations), len(self._whole.has_density)), np.nan)
        padded[:, self._sites] = innovations
        return self._whole.logpdf(padded)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._whole.draw(rng, count)[:, self._sites]

    def correlation(self, sites: np.ndarray) -> np.ndarray:
        return self._whole.correlation(sites + self._sites.start)

    def related(self, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        first = self._sites.start
        return self._whole.related(sites + first, among + first, count) - first
