"""A margin at given parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from mpbayes.margins.family import Family
from mpbayes.margins.mirrored import Mirrored
from mpbayes.parts.domain import Times
from mpbayes.parts.margin import AmountField, MarginLaw
from mpbayes.parts.parameters import DATA_UNITS
from mpbayes.parts.terms import Terms, combined


@dataclass(frozen=True, eq=False)
class Varying:
    """One parameter at every site, and how it moves over time."""

    value: np.ndarray  # (site,), at the centres of its terms
    coefficients: np.ndarray  # (column, site)
    terms: Terms
    limits: Sequence[float]

    def at(self, times: Times) -> np.ndarray:
        """(site,) or (time, site)."""
        if not len(self.coefficients):
            return self.value
        return moved(self.value, combined(self.terms.at(times), self.coefficients), self.limits)

    def select(self, sites: slice) -> "Varying":
        return replace(self, value=self.value[sites], coefficients=self.coefficients[:, sites])


@dataclass(frozen=True, eq=False)
class FamilyLaw(MarginLaw):
    """A family's distribution; with ``zero``, that of the values above an atom at 0."""

    active: np.ndarray
    family: Family
    params: Sequence[Varying]
    zero: Varying | None
    constant: np.ndarray  # (site,): the value of a site that never varies; NaN at the others
    amounts: AmountField | None = None
    factor: Varying | None = None  # on the whole distribution

    @property
    def tail(self) -> int:  # type: ignore[override]
        return -1 if isinstance(self.family, Mirrored) else 1

    def _params(self, times: Times) -> list[np.ndarray]:
        params = [each.at(times) for each in self.params]
        return scaled(self.family, params, self.factor.at(times)) if self.factor else params

    @np.errstate(all="ignore")
    def to_normal(self, values: np.ndarray, times: Times) -> np.ndarray:
        params = self._params(times)
        if self.zero is None:
            return self.family.to_normal(values, *params)
        # Through the log of the upper tail, which has all the digits of the lower one too.
        wet = self.family.to_normal(np.where(values > 0, values, np.nan), *params)
        above = np.where(values <= 0, 0, special.log_ndtr(-wet))
        return -special.ndtri_exp(np.log1p(-self.zero.at(times)) + above)

    @np.errstate(all="ignore")
    def from_normal(self, scores: np.ndarray, times: Times) -> np.ndarray:
        params = self._params(times)
        if self.zero is None:
            values = self.family.from_normal(scores, *params)
        else:
            above = special.log_ndtr(-scores) - np.log1p(-self.zero.at(times))
            wet = -special.ndtri_exp(np.where(above < 0, above, np.nan))
            values = np.where(above >= 0, 0, self.family.from_normal(wet, *params))
        return values if self.active.all() else np.where(self.active, values, self.constant)

    @np.errstate(all="ignore")
    def log_jacobian(self, values: np.ndarray, times: Times) -> np.ndarray:
        density = self.family.log_density(values, *self._params(times))
        if self.zero is not None:
            density = density + np.log1p(-self.zero.at(times))
        return density + (self.to_normal(values, times) ** 2 + np.log(2 * np.pi)) / 2

    @property
    def censors(self) -> bool:  # type: ignore[override]
        return self.zero is not None

    def censored(self, values: np.ndarray) -> np.ndarray:
        return (values <= 0) & self.censors

    def select(self, sites: slice) -> "FamilyLaw":
        params, zero = [each.select(sites) for each in self.params], self.zero
        return FamilyLaw(
            self.active[sites],
            self.family,
            params,
            zero and zero.select(sites),
            self.constant[sites],
            factor=self.factor and self.factor.select(sites),
        )


def scaled(family: Family, params: Sequence[Any], factor: Any) -> list[Any]:
    """The parameters of the distribution of values that are multiplied by a factor."""
    pairs = zip(family.parameters, params, strict=True)
    return [value * factor if each.units == DATA_UNITS else value for each, value in pairs]


def moved(value: Any, effect: Any, limits: Sequence[float], xp: Any = np) -> Any:
    """A parameter after an effect is added to it, or to its log or logit if it is bounded."""
    low, high = limits
    if np.isinf(low) and np.isinf(high):
        return value + effect
    if np.isinf(low) or np.isinf(high):
        end, sign = (low, 1) if np.isinf(high) else (high, -1)
        return end + (value - end) * xp.exp(sign * effect)
    logit = xp.log(value - low) - xp.log(high - value) + effect
    return low + (high - low) * (special.expit(logit) if xp is np else pt.sigmoid(logit))
