"""The laws of several variables as one, and one variable's share of their spatial law."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from mpbayes.parts.domain import Domain, Seasons, Times
from mpbayes.parts.dynamics import Dynamics, Noise
from mpbayes.parts.margin import AmountField, MarginLaw
from mpbayes.parts.parameters import Parameter
from mpbayes.parts.spatial import GaussianLaw, SpatialLaw, SpatialModel
from mpbayes.parts.temporal import LinearSeries
from mpbayes.stepwise.step import Step
from mpbayes.temporal.coupled.coupling import joined

Law = TypeVar("Law", MarginLaw, LinearSeries)


def _placed(laws: Sequence[Law]) -> list[tuple[Law, slice]]:
    """Each law holds at the sites after those of the one before."""
    edges = np.cumsum([0, *(len(law.active) for law in laws)]).tolist()
    return list(zip(laws, map(slice, edges, edges[1:]), strict=True))


def _selected(parts: list[tuple[Law, slice]], sites: slice) -> list[Any] | None:
    """The laws of some consecutive sites; None unless every law can take some alone."""
    if any(law.select(slice(0, 1)) is None for law, _ in parts):
        return None
    first, end, _ = sites.indices(parts[-1][1].stop)
    inside = ((law, at) for law, at in parts if at.start < end and first < at.stop)
    return [law.select(slice(max(first - at.start, 0), end - at.start)) for law, at in inside]


class Margins(MarginLaw):
    def __init__(self, laws: Sequence[MarginLaw]) -> None:
        self._parts = _placed(laws)
        self.active = np.concatenate([law.active for law in laws])
        self.censors = any(law.censors for law in laws)
        self.tail = np.concatenate([np.broadcast_to(law.tail, len(law.active)) for law in laws])
        if fields := [(law.amounts, at) for law, at in self._parts if law.amounts]:
            weights, phi = np.ones(len(self.active)), np.zeros(len(self.active))
            for field, at in fields:
                weights[at], phi[at] = field.weights, field.phi
            blocks = _Blocks(weights < 1, [(field.spatial, at) for field, at in fields])
            self.amounts = AmountField(weights, phi, blocks)

    def to_normal(self, values: np.ndarray, times: Times) -> np.ndarray:
        return self._each("to_normal", values, times)

    def from_normal(self, scores: np.ndarray, times: Times) -> np.ndarray:
        return self._each("from_normal", scores, times)

    def log_jacobian(self, values: np.ndarray, times: Times) -> np.ndarray:
        return self._each("log_jacobian", values, times)

    def censored(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([law.censored(values[..., at]) for law, at in self._parts], axis=-1)

    def moments(
        self, centre: np.ndarray, sd: np.ndarray, times: Times
    ) -> tuple[np.ndarray, np.ndarray]:
        sd = np.broadcast_to(sd, centre.shape)
        parts = [
            law.moments(centre[:, at], sd[:, at], times.select(site=at)) for law, at in self._parts
        ]
        mean, variance = np.concatenate(parts, axis=-1)
        return mean, variance

    def select(self, sites: slice) -> "Margins | None":
        return None if (laws := _selected(self._parts, sites)) is None else Margins(laws)

    def _each(self, method: str, values: np.ndarray, times: Times) -> np.ndarray:
        found = [
            getattr(law, method)(values[:, at], times.select(site=at)) for law, at in self._parts
        ]
        return np.concatenate(found, axis=-1)


@dataclass(frozen=True, eq=False)
class _Blocks(GaussianLaw):
    """Normal laws that are independent of each other, each at its own sites."""

    has_density: np.ndarray
    parts: list[tuple[SpatialLaw, slice]]

    def logpdf(self, innovations: np.ndarray) -> float:
        return sum(law.logpdf(innovations[:, at]) for law, at in self.parts)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        fields = np.zeros((count, len(self.has_density)))
        for law, at in self.parts:
            fields[:, at] = law.draw(rng, count)
        return fields

    def correlation(self, sites: np.ndarray) -> np.ndarray:
        matrix = np.eye(len(sites))
        for law, at in self.parts:
            if (own := _within(sites, at)).sum() > 1:
                matrix[np.ix_(own, own)] = law.correlation(sites[own] - at.start)
        return matrix

    def related(self, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        if any(_within(among, at).sum() < count for _, at in self.parts):
            return super().related(sites, among, count)
        found = np.tile(among[:count], (len(sites), 1))
        for law, at in self.parts:
            own, others = _within(sites, at), among[_within(among, at)] - at.start
            found[own] = at.start + law.related(sites[own] - at.start, others, count)
        return found


def _within(sites: np.ndarray, at: slice) -> np.ndarray:
    return (sites >= at.start) & (sites < at.stop)


class SideBySide(LinearSeries):
    """Each variable's mean and scale, asked of its own law, and the dynamics of all as one.

    ``following`` marks the sites that follow other variables. They keep their own law's spread.
    """

    steady: np.ndarray

    def __init__(
        self, laws: Sequence[LinearSeries], system: Dynamics, following: np.ndarray | None = None
    ) -> None:
        self._laws, self._parts, self.system = laws, _placed(laws), system
        self.active = np.concatenate([law.active for law in laws])
        marks = (np.zeros_like(law.active) if law.steady is None else law.steady for law in laws)
        self.following = np.zeros_like(self.active) if following is None else following
        self.steady = np.concatenate(list(marks)) | self.following
        counts = [law.active.sum() + 1e-9 for law in laws]
        self.mean_terms = float(np.average([law.mean_terms for law in laws], weights=counts))

    @classmethod
    def of(cls, laws: Sequence[LinearSeries]) -> "SideBySide":
        return cls(laws, joined([law.system for law in laws]))

    def mean(self, times: Times) -> np.ndarray:
        return self._each("mean", times)

    def scale(self, times: Times) -> np.ndarray:
        if not (self.system.is_coupled and self.steady.any()):
            return self._each("scale", times)
        fixed = self._each("spread", times) / np.sqrt(self.system.variance_at(times.ticks))
        return np.where(self.steady, fixed, self._each("scale", times))

    def given(self, noise: Noise) -> "SideBySide":
        return SideBySide(self._laws, self.system.given(noise), self.following)

    def select(self, sites: slice) -> "SideBySide | None":
        return None if (laws := _selected(self._parts, sites)) is None else SideBySide.of(laws)

    def _each(self, method: str, times: Times) -> np.ndarray:
        values = np.empty((len(times.ticks), len(self.active)))
        for law, at in self._parts:
            values[:, at] = getattr(law, method)(times.select(site=at))
        return values


@dataclass(frozen=True, repr=False)
class Share(SpatialModel):
    """One variable's sites under a spatial law that has been fitted to all."""

    whole: Callable[[], SpatialLaw]
    sites: slice
    cycle: Seasons | None  # over which that law varies

    def seasons(self, domain: Domain) -> Seasons | None:
        return self.cycle

    def parameters(self, domain: Domain) -> list[Parameter]:
        return []

    def steps(self, domain: Domain) -> list[Step]:
        return []

    def law(self, domain: Domain, params: xr.Dataset) -> SpatialLaw:
        return _Marginal(self.whole(), self.sites)


class _Marginal(SpatialLaw):
    def __init__(self, whole: SpatialLaw, sites: slice) -> None:
        self._whole, self._sites, self._by_time = whole, sites, dict[int, SpatialLaw]()
        self.has_density, self.links_sites = whole.has_density[sites], whole.links_sites

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        return self._whole.is_gaussian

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
