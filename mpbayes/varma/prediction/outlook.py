"""From what is known of some scores to what is known of the values."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import special

from mpbayes.compute.threads import slices
from mpbayes.data.space import Space
from mpbayes.parts.domain import Times
from mpbayes.parts.margin import MarginLaw
from mpbayes.parts.parameters import DATA_UNITS, Parameter
from mpbayes.stepwise.variables import REAL
from mpbayes.varma.chain import Chain
from mpbayes.varma.prediction.conditioning import Moments
from mpbayes.varma.prediction.kriging import Sites, krige
from mpbayes.varma.process import Unchanged, mean_and_variance

_SAMPLE = 200  # of margins, for a new place
_VALUES_AT_ONCE = 5e6


@dataclass(frozen=True)
class Outlook:
    """Of one member's values. The last two axes are (time, site)."""

    mean: np.ndarray
    variance: np.ndarray
    draws: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def of(cls, margin: MarginLaw, scores: Moments, times: Times, q: np.ndarray) -> "Outlook":
        mean, variance, draws = scores
        sd = np.sqrt(np.maximum(variance, 0))
        quantiles = mean + sd * special.ndtri(q)[:, None, None]
        if not isinstance(margin, Unchanged):
            mean, variance = mean_and_variance(margin, mean, sd, times)
            for field in (*draws, *quantiles):
                field[:] = margin.from_normal(field, times)
        return cls(mean, variance, draws, quantiles)

    def keeping(self, values: np.ndarray) -> "Outlook":
        """With the values that are not NaN known for certain."""
        seen = ~np.isnan(values)
        mean, draws, quantiles = (
            np.where(seen, values, a) for a in (self.mean, self.draws, self.quantiles)
        )
        return Outlook(mean, np.where(seen, 0, self.variance), draws, quantiles)


class KrigedMargins:
    """Draws of the margin at new places, each parameter interpolated from the fitted sites."""

    def __init__(
        self,
        chain: Chain,
        params: xr.Dataset,
        places: Space,
        described: tuple[Sites, Sites],
        rng: np.random.Generator,
        draws: int,
    ) -> None:
        points, count = chain.domain.space.points, _SAMPLE + draws
        used = chain.margin_law(params).active & ~np.isnan(points).any(axis=1)
        versions = params.drop_dims(chain.domain.space.dims)
        for parameter in chain.declared["margin"]:
            if (parameter.per, parameter.kind) == ("site", "estimate"):
                given = chain.domain.space.flatten(params[parameter.name], *parameter.dims)
                link, back = _links(parameter)
                fields = link(given.reshape(-1, len(used))[:, used])
                slope = parameter.units == DATA_UNITS and parameter.range == REAL
                kriged = krige(fields, described[0].select(used), described[1], slope)
                drawn = np.stack([field.draw(rng, count) for field in kriged], axis=1)
                shaped = back(drawn).reshape(count, *given.shape[:-1], places.size)
                versions[parameter.name] = places.unflatten(shaped, "version", *parameter.dims)
        domain = replace(chain.domain, space=places, active=np.ones(places.size, dtype=bool))
        there = Chain(chain.parts, domain)
        self._laws = [there.margin_law(versions.isel(version=k), check=False) for k in range(count)]

    def outlook(self, scores: Moments, times: Times, q: np.ndarray) -> Outlook:
        """From an even sample of each score's distribution, with a margin of its own for each."""
        centre, variance, draws = scores
        nodes = special.ndtri((np.arange(_SAMPLE) + 0.5) / _SAMPLE)
        nodes, sd = nodes / nodes.std(), np.sqrt(np.maximum(variance, 0))
        found = Outlook(
            np.empty(centre.shape), np.empty(centre.shape), draws, np.empty((len(q), *centre.shape))
        )
        for at in slices(len(centre), int(_VALUES_AT_ONCE / (_SAMPLE * centre.shape[1]))):
            when, pairs = times.select(time=at), zip(self._laws, nodes, strict=False)
            sample = np.array([law.from_normal(centre[at] + sd[at] * z, when) for law, z in pairs])
            found.mean[at], found.variance[at] = sample.mean(axis=0), sample.var(axis=0)
            found.quantiles[:, at] = np.quantile(sample, q, axis=0, method="hazen")
        for law, field in zip(self._laws[_SAMPLE:], draws, strict=True):
            field[:] = law.from_normal(field, times)
        return found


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
