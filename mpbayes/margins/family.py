"""`Family`: a kind of distribution, as `Margin` needs it."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from mpbayes.parts.parameters import DATA_UNITS, Parameter
from mpbayes.parts.part import Settings, is_built_in
from mpbayes.stepwise.compat import Tensor, pm
from mpbayes.stepwise.kernels.elementwise import elementwise
from mpbayes.stepwise.prior import Prior

_HALVINGS, _WIDEST = 62, 200.0  # of the search for a quantile, on a log scale

_formulas: dict[int, dict[str, Callable[..., np.ndarray]]] = {}  # by the id of a user's family


class Family(Settings):
    """A continuous distribution. A new one needs only ``parameters`` and `dist`.

    Attributes
    ----------
    parameters
        Their declarations. One whose units are "{data}" is a location, or if its range is positive,
        a scale. The others are shapes, unless they come first.
    positive
        Whether its values are above 0, so that it can be given ``zeros``.
    coarse
        Values below this share of their site's mean are only counted by the fit, through `logcdf`.
    pooled_priors
        By parameter: a `Prior` on its pooled values, unless the user gives it one.

    Examples
    --------
    >>> @register
    ... class LogNormal(Family):
    ...     positive = True
    ...     parameters = (
    ...         Parameter("scale", "median", units="{data}", range=(0, np.inf)),
    ...         Parameter("shape", "sd of the log", range=(0, np.inf)),
    ...     )
    ...
    ...     def dist(self, scale, shape):
    ...         return pm.LogNormal.dist(np.log(scale), shape)
    """

    parameters: ClassVar[Sequence[Parameter]]
    positive: ClassVar[bool] = False
    coarse: ClassVar[float] = 0.0
    pooled_priors: ClassVar[Mapping[str, Prior]] = {}

    def dist(self, *params: Tensor) -> Tensor:
        """A PyMC distribution that has a ``logcdf``. It takes the parameters in their order."""
        raise NotImplementedError(f"{type(self).__name__} needs a method `dist`.")

    def logp(self, value: Tensor, *params: Tensor) -> Tensor:
        """The log density that is fitted."""
        return pm.logp(_like(value, self, params), value)

    def logcdf(self, value: Tensor, *params: Tensor) -> Tensor:
        return pm.logcdf(_like(value, self, params), value)

    def start(self, mean: np.ndarray, sd: np.ndarray) -> Mapping[str, np.ndarray | float]:
        """Starting values from each site's moments, for any parameters that need them."""
        return {}

    def log_density(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return _numeric(self, "logp")(values, *params)

    def to_normal(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        """Φ⁻¹(F(values)), from whichever tail is the smaller."""
        below, above = (_numeric(self, name)(values, *params) for name in ("logcdf", "logsf"))
        return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))

    def from_normal(self, scores: np.ndarray, *params: np.ndarray) -> np.ndarray:
        """The reverse of `to_normal`."""
        with suppress(NotImplementedError):
            if not (np.abs(scores) > 5.5).any():  # beyond, a probability has too few digits
                values = _numeric(self, "icdf")(special.ndtr(scores), *params)
                # Some of PyMC's are wrong for arrays.
                back, due = self.to_normal(values, *params), ~np.isnan(sum(params, scores))
                if (np.abs(back - scores) < 1e-4)[due].all():
                    return values
        stretch = np.exp if self.positive else lambda u: 1e-30 * np.sinh(u)
        shape = np.broadcast_shapes(scores.shape, *(np.shape(each) for each in params))
        point, reach = np.zeros(shape), _WIDEST / 2
        for _ in range(_HALVINGS):
            point += reach * np.sign(scores - self.to_normal(stretch(point), *params))
            reach /= 2
        return stretch(point)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(type(self))


def _like(value: Tensor, family: Family, params: Sequence[Tensor]) -> Tensor:
    """The distribution for some values. One that PyMC derives from others needs their shape."""
    if isinstance((plain := family.dist(*params)).owner.op, RandomVariable):
        return plain
    return family.dist(*pt.broadcast_arrays(value, *params)[1:])


def role_of(family: Family, parameter: Parameter) -> str:
    """One of "location", "scale" and "shape"."""
    if parameter.units == DATA_UNITS:
        return "scale" if parameter.range[0] == 0 else "location"
    has_data_units = any(each.units == DATA_UNITS for each in family.parameters)
    return "shape" if has_data_units or parameter is not family.parameters[0] else "first"


def _numeric(family: Family, name: str) -> Callable[..., np.ndarray]:
    """A user's formulas may read anything, so each fit's copy of the family takes all at once."""
    if is_built_in(family):
        return _shared_formula(family, name)
    if id(family) not in _formulas:
        weakref.finalize(family, _formulas.pop, id(family), None)
        found = {}
        for each in ("logp", "logcdf", "logsf", "icdf"):
            with suppress(NotImplementedError, ValueError):
                found[each] = _formula(family, each)
        _formulas[id(family)] = found
    return _formulas[id(family)].get(name) or _formula(family, name)


def _formula(family: Family, name: str) -> Callable[..., np.ndarray]:
    functions = {"logp": pm.logp, "logcdf": pm.logcdf, "logsf": pm.logccdf, "icdf": pm.icdf}
    try:
        return elementwise(
            lambda value, *params: functions[name](_like(value, family, params), value),
            1 + len(family.parameters),
        )
    except NotImplementedError:
        if name == "icdf":
            raise
        raise ValueError(
            f"PyMC has no {name} for the distribution of {type(family).__name__}. Give the family "
            "its own `to_normal`, `from_normal` and `log_density`."
        ) from None


_shared_formula = cache(_formula)
