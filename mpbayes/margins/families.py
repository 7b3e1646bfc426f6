"""The built-in families. Their normal scores keep their digits far into both tails."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from scipy import special

from mpbayes.margins.family import Family
from mpbayes.parts.parameters import DATA_UNITS, Parameter
from mpbayes.stepwise.compat import Tensor, pm
from mpbayes.stepwise.variables import POSITIVE

Starts = Mapping[str, np.ndarray | float]

_LOC = Parameter("loc", "location", units=DATA_UNITS)
_SCALE = Parameter("scale", "scale", units=DATA_UNITS, range=POSITIVE)
_SHAPE = Parameter("shape", "shape", range=POSITIVE)
_TAIL = Parameter("shape", "shape of the upper tail", range=(-0.5, 1))
_NEAREST_BOUND, _LARGEST_EXPONENT = 1e-3, 5.0
_LOG_ROOT_2PI = np.log(2 * np.pi) / 2


class SinhArcsinh(Family):
    """sinh(tail · asinh((y - loc) / (scale · tail)) - skew) is standard normal."""

    parameters = (
        _LOC,
        _SCALE,
        Parameter("skew", "skewness", range=(-3, 3)),
        Parameter("tail", "lightness of the tails; 1 is normal", range=(0.2, 3)),
    )

    def logp(self, value: Tensor, *params: Tensor) -> Tensor:
        loc, scale, skew, tail = params
        x = (value - loc) / (scale * tail)
        z = np.sinh(tail * np.arcsinh(x) - skew)
        return (np.log((1 + z * z) / (1 + x * x)) - z * z) / 2 - (np.log(scale) + _LOG_ROOT_2PI)

    def start(self, mean: np.ndarray, sd: np.ndarray) -> Starts:
        return {"tail": 1.0}

    def log_density(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return self.logp(values, *params)

    def to_normal(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        loc, scale, skew, tail = params
        return np.sinh(tail * np.arcsinh((values - loc) / (scale * tail)) - skew)

    def from_normal(self, scores: np.ndarray, *params: np.ndarray) -> np.ndarray:
        loc, scale, skew, tail = params
        return loc + scale * tail * np.sinh((np.arcsinh(scores) + skew) / tail)


class Gamma(Family):
    """The density is proportional to y^(shape - 1) · exp(-y / scale)."""

    parameters, positive = (_SCALE, _SHAPE), True

    def dist(self, *params: Tensor) -> Tensor:
        scale, shape = params
        return pm.Gamma.dist(shape, 1 / scale)

    def start(self, mean: np.ndarray, sd: np.ndarray) -> Starts:
        return {"scale": sd**2 / mean, "shape": (mean / sd) ** 2}

    def log_density(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        scale, shape = params
        x = values / scale
        return (shape - 1) * np.log(x) - x - special.gammaln(shape) - np.log(scale)

    def to_normal(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        x, shape = np.broadcast_arrays(np.maximum(values, 0) / params[0], params[1])
        scores = special.ndtri(special.gammainc(shape, x))
        high = scores > 2
        scores[high] = -special.ndtri(special.gammaincc(shape[high], x[high]))
        # Where those probabilities underflow, the first terms of their series take over.
        far = np.isinf(scores) & (x > 0)
        a, y = shape[far], x[far]
        log_tail = a * np.log(y) - y - special.gammaln(a) - np.log(np.abs(y - a) + (y > a))
        scores[far] = np.sign(a - y) * special.ndtri_exp(log_tail)
        return scores

    def from_normal(self, scores: np.ndarray, *params: np.ndarray) -> np.ndarray:
        scores, shape = np.broadcast_arrays(scores, params[1])
        x, high = np.empty(scores.shape), scores > 0
        x[high] = special.gammainccinv(shape[high], special.ndtr(-scores[high]))
        x[~high] = special.gammaincinv(shape[~high], special.ndtr(scores[~high]))
        return params[0] * x


class Weibull(Family):
    """F(y) = 1 - exp(-(y / scale)^shape)."""

    parameters, positive = (_SCALE, _SHAPE), True

    def logp(self, value: Tensor, *params: Tensor) -> Tensor:
        scale, shape = params
        log_value = np.log(value)
        power = shape * (log_value - np.log(scale))
        return np.log(shape) + power - np.exp(power) - log_value

    def start(self, mean: np.ndarray, sd: np.ndarray) -> Starts:
        shape = (mean / sd) ** 1.086
        return {"scale": mean / special.gamma(1 + 1 / shape), "shape": shape}

    def log_density(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return self.logp(values, *params)

    def to_normal(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        scale, shape = params
        return -special.ndtri_exp(-((np.maximum(values, 0) / scale) ** shape))

    def from_normal(self, scores: np.ndarray, *params: np.ndarray) -> np.ndarray:
        scale, shape = params
        return scale * (-special.log_ndtr(-scores)) ** (1 / shape)


class GEV(Family):
    """F(y) = exp(-(1 + shape · (y - loc) / scale)^(-1 / shape)): bounded above if shape < 0."""

    parameters = (_LOC, _SCALE, _TAIL)

    def logp(self, value: Tensor, *params: Tensor) -> Tensor:
        loc, scale, shape = params
        shape = _not_zero(shape)
        log_t = _soft_log1p((value - loc) * (shape / scale))
        return -pt.log(scale) - (1 + 1 / shape) * log_t - _soft_exp(log_t * (-1 / shape))

    def start(self, mean: np.ndarray, sd: np.ndarray) -> Starts:
        return {"loc": mean - 0.42 * sd, "scale": 0.88 * sd, "shape": -0.05}

    def log_density(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        loc, scale, shape = params
        reduced = _reduced((values - loc) / scale, shape)
        return -np.log(scale) - (1 + shape) * reduced - np.exp(-reduced)

    def to_normal(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        loc, scale, shape = params
        return special.ndtri_exp(-np.exp(-_reduced((values - loc) / scale, shape)))

    def from_normal(self, scores: np.ndarray, *params: np.ndarray) -> np.ndarray:
        loc, scale, shape = params
        return loc + scale * _unreduced(-np.log(-special.log_ndtr(scores)), shape)


class ExtendedGPD(Family):
    """F(y) = (1 - (1 + shape · y / scale)^(-1 / shape))^power: a Pareto tail with no threshold.

    The smallest values are rounded, or are drizzle. Fitted as they stand, they would make the upper
    tail too heavy, so those below a quarter of the mean are only counted.
    """

    parameters = (_SCALE, _TAIL, Parameter("power", "shape of the lower tail", range=POSITIVE))
    positive, coarse = True, 0.25

    def logp(self, value: Tensor, *params: Tensor) -> Tensor:
        scale, shape, power = params
        shape = _not_zero(shape)
        reduced = _soft_log1p(value * (shape / scale)) / shape
        lower = (power - 1) * pt.log(-pt.expm1(-reduced))
        return pt.log(power / scale) + lower - (1 + shape) * reduced

    def logcdf(self, value: Tensor, *params: Tensor) -> Tensor:
        scale, shape, power = params
        shape = _not_zero(shape)
        return power * pt.log(-pt.expm1(-(_soft_log1p(value * (shape / scale)) / shape)))

    def start(self, mean: np.ndarray, sd: np.ndarray) -> Starts:
        power = np.clip((mean / sd) ** 2 * 1.3, 0.2, 20)
        return {
            "scale": 0.8 * mean / (special.digamma(power + 1) + np.euler_gamma),
            "shape": 0.15,
            "power": power,
        }

    def log_density(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        scale, shape, power = params
        reduced = _reduced(values / scale, shape)
        return np.log(power / scale) + (power - 1) * _log1mexp(-reduced) - (1 + shape) * reduced

    def to_normal(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        scale, shape, power = params
        return special.ndtri_exp(power * _log1mexp(-_reduced(np.maximum(values, 0) / scale, shape)))

    def from_normal(self, scores: np.ndarray, *params: np.ndarray) -> np.ndarray:
        scale, shape, power = params
        return scale * _unreduced(-_log1mexp(special.log_ndtr(scores) / power), shape)


FAMILIES: dict[str, Family] = {
    "sinh_arcsinh": SinhArcsinh(),
    "gamma": Gamma(),
    "weibull": Weibull(),
    "gev": GEV(),
    "extended_gpd": ExtendedGPD(),
}


def _not_zero(shape: Tensor) -> Tensor:
    return shape + 2e-8 * (abs(shape) < 1e-8)


def _reduced(x: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """log(1 + shape · x) / shape, which is infinite beyond the bound."""
    return np.log1p(np.maximum(_not_zero(shape) * x, -1)) / _not_zero(shape)


def _unreduced(reduced: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return np.expm1(_not_zero(shape) * reduced) / _not_zero(shape)


@np.errstate(divide="ignore")
def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


# A search may start with a value beyond the bound, as when a shape has just been pooled. So close
# to the bound these two go on as parabolas, which lead it back. No maximum lies that close.
def _soft_log1p(x: Tensor) -> Tensor:
    inside = pt.maximum(x, _NEAREST_BOUND - 1)
    beyond = (inside - x) / _NEAREST_BOUND
    return pt.log1p(inside) - beyond * (1 + beyond / 2)


def _soft_exp(x: Tensor) -> Tensor:
    inside = pt.minimum(x, _LARGEST_EXPONENT)
    beyond = x - inside
    return pt.exp(inside) * (1 + beyond * (1 + beyond / 2))
