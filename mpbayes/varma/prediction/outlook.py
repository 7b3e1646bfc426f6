"""From what is known of some scores to what is known of the values."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np
import xarray as xr
from scipy import special
from scipy.linalg import polar

from mpbayes.compute.threads import slices
from mpbayes.data.space import Space
from mpbayes.parts.domain import Times
from mpbayes.parts.margin import MarginLaw
from mpbayes.parts.parameters import DATA_UNITS, Parameter
from mpbayes.stepwise.variables import REAL
from mpbayes.varma.chain import Chain
from mpbayes.varma.prediction.conditioning import Moments
from mpbayes.varma.prediction.kriging import Kriged, Sites, krige
from mpbayes.varma.prediction.mixed import Second, Warped

_VERSIONS, _NODES = 32, 8  # of a new place's margin; and of the scores under each, for moments
_VALUES_AT_ONCE = 5e6


@dataclass(frozen=True)
class Outlook:
    """Of one member's values. The last two axes are (time, site)."""

    mean: np.ndarray
    variance: np.ndarray
    draws: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def of(
        cls, margin: MarginLaw, scores: Moments, second: Second | None, times: Times, q: np.ndarray
    ) -> "Outlook":
        draws, (law,) = (
            _draws(margin, scores, second, times),
            _laws([margin], scores, second, times),
        )
        sd = np.sqrt(np.maximum(scores.variance, 0))
        quantiles = scores.mean + sd * special.ndtri(q)[:, None, None]
        for field in draws:
            field[:] = margin.from_normal(field, times)
        for field in quantiles:
            field[:] = law.from_normal(field, times)
        return cls(*law.moments(scores.mean, sd, times), draws, quantiles)

    @classmethod
    def joined(
        cls, parts: list["Outlook"], join: Callable[..., np.ndarray], axis: int
    ) -> "Outlook":
        return cls(
            **{k: join([vars(part)[k] for part in parts], axis=axis) for k in vars(parts[0])}
        )

    def keeping(self, values: np.ndarray) -> "Outlook":
        """With the values that are not NaN known for certain."""
        seen = ~np.isnan(values)
        mean, draws, quantiles = (
            np.where(seen, values, a) for a in (self.mean, self.draws, self.quantiles)
        )
        return Outlook(mean, np.where(seen, 0, self.variance), draws, quantiles)


def _draws(law: MarginLaw, scores: Moments, second: Second | None, times: Times) -> np.ndarray:
    return second.draws(scores, law.limits(times)) if second else scores.draws


def _laws(
    laws: list[MarginLaw], scores: Moments, second: Second | None, times: Times
) -> list[MarginLaw]:
    """Those that take the first field's quantiles to the values'."""
    if second is None:
        return laws
    warp = second.warp(scores, np.mean([law.limits(times) for law in laws[:2]], axis=0))
    return [Warped(law, warp) for law in laws]


class KrigedMargins:
    """The margin at new places, each parameter interpolated from the fitted sites.

    Its error is allowed for by a mixture of versions, which have that error's variance.
    """

    def __init__(
        self, chain: Chain, params: xr.Dataset, places: Space, described: tuple[Sites, Sites]
    ) -> None:
        space, self._params = chain.domain.space, params.drop_dims(chain.domain.space.dims)
        used = chain.margin_law(params).active & ~np.isnan(space.points).any(axis=1)
        domain = replace(chain.domain, space=places, active=np.ones(places.size, dtype=bool))
        self._chain, self._fields = Chain(chain.parts, domain), list[Kriged]()
        self._layout: list[tuple[Parameter, tuple[int, ...]]] = []
        for parameter in chain.declared.get("margin", ()):
            if (parameter.per, parameter.kind) == ("site", "estimate"):
                given = space.flatten(params[parameter.name], *parameter.dims)
                fields = _links(parameter)[0](given.reshape(-1, len(used))[:, used])
                slope = parameter.units == DATA_UNITS and parameter.range == REAL
                self._fields += krige(fields, described[0].select(used), described[1], slope)
                self._layout.append((parameter, given.shape[:-1]))
        self._laws = [
            self._law(
                [f.mean + z * f.variance**0.5 for f, z in zip(self._fields, row, strict=True)]
            )
            for row in _even_normals(len(self._fields))
        ]

    def outlook(
        self,
        scores: Moments,
        second: Second | None,
        times: Times,
        q: np.ndarray,
        generators: list[np.random.Generator],
    ) -> Outlook:
        """Each draw has a margin of its own, from its generator."""
        if not self._fields:
            return Outlook.of(self._laws[0], scores, second, times, q)
        centre, draws = scores.mean, _draws(self._laws[0], scores, second, times)
        sd, (mean, variance) = (
            np.sqrt(np.maximum(scores.variance, 1e-24)),
            np.empty((2, *centre.shape)),
        )
        quantiles = np.empty((len(q), *centre.shape))
        for at in slices(len(centre), int(_VALUES_AT_ONCE / (_VERSIONS * centre.shape[1]))):
            when = times.select(time=at)
            laws = _laws(self._laws, scores.select(at), second and second.select(at), when)
            mean[at], variance[at] = _moments(laws, centre[at], sd[at], when)
            for k, z in enumerate(special.ndtri(q)):
                quantiles[k, at] = _quantile(laws, z, centre[at], sd[at], when)
        for rng, draw in zip(copy.deepcopy(generators), draws, strict=True):
            draw[:] = self._law([f.draw(rng) for f in self._fields]).from_normal(draw, times)
        return Outlook(mean, variance, draws, quantiles)

    def _law(self, fields: list[np.ndarray]) -> MarginLaw:
        """From a value of each kriged field at the places."""
        params, places, rows = self._params.copy(), self._chain.domain.space, iter(fields)
        for parameter, shape in self._layout:
            values = np.reshape(list(islice(rows, math.prod(shape))), (*shape, places.size))
            params[parameter.name] = places.unflatten(_links(parameter)[1](values), *parameter.dims)
        return self._chain.margin_law(params, check=False)


def _moments(
    laws: list[MarginLaw], centre: np.ndarray, sd: np.ndarray, times: Times
) -> tuple[np.ndarray, ...]:
    """By the trapezoid rule in the score, whose nodes are dealt out among the versions."""
    nodes = np.linspace(-5.6, 5.6, _VERSIONS * _NODES)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    usual, first, second = laws[0].from_normal(centre, times), 0.0, 0.0
    for law, node, weight in zip(cycle(laws), nodes, weights, strict=False):
        change = law.from_normal(centre + sd * node, times) - usual
        first, second = first + weight * change, second + weight * change**2
    return usual + first, np.maximum(second - first**2, 0)


def _quantile(
    laws: list[MarginLaw], z: float, centre: np.ndarray, sd: np.ndarray, times: Times
) -> np.ndarray:
    """The mixture's lies among the versions' own. It is bracketed, and then interpolated."""
    ordered = np.sort([law.from_normal(centre + sd * z, times) for law in laws], axis=0)

    def at(rank: np.ndarray) -> np.ndarray:
        """The rank, its quantile, and how far the mixture's normal score of that is above z."""
        value = np.take_along_axis(ordered, rank[None], axis=0)[0]
        chances = [special.ndtr((law.to_normal(value, times) - centre) / sd) for law in laws]
        score = special.ndtri(np.clip(np.mean(chances, axis=0), 1e-300, 1 - 1e-16))
        return np.array([rank, value, score - z])

    low, high = (at(np.full(centre.shape, rank)) for rank in (0, _VERSIONS - 1))
    while (high[0] - low[0] > 1).any():
        middle = at(((low[0] + high[0]) // 2).astype(int))
        low, high = np.where(middle[2] < 0, [middle, high], [low, middle])
    share = np.clip(-low[2] / np.maximum(high[2] - low[2], 1e-300), 0, 1)
    return low[1] + share * (high[1] - low[1])


def _even_normals(count: int) -> np.ndarray:
    """(version, count): pairs of opposite normal points, uncorrelated and of variance 1."""
    if not count:
        return np.zeros((1, 0))
    half = polar(np.random.default_rng(0).standard_normal((_VERSIONS // 2, count)))[0]
    half /= np.sqrt((half**2).mean(axis=0))
    return np.stack([half, -half], axis=1).reshape(_VERSIONS, count)


Link = Callable[[np.ndarray], np.ndarray]


def _links(parameter: Parameter) -> tuple[Link, Link]:
    """To a scale without bounds, and back."""
    low, high = parameter.range
    if np.isfinite(high - low):
        return (
            lambda x: special.logit(np.clip((x - low) / (high - low), 1e-3, 1 - 1e-3)),
            lambda x: low + (high - low) * special.expit(x),
        )
    if np.isfinite(low):
        return lambda x: np.log(x - low), lambda x: low + np.exp(x)
    return np.asarray, np.asarray
