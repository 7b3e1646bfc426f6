"""A family for minima: that of the values with their sign changed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpbayes.margins.family import Family, role_of
from mpbayes.stepwise.compat import Tensor


class Mirrored(Family):
    """Its location is on the data's own side of 0. Its shapes are those of the far tail."""

    def __init__(self, family: Family) -> None:
        self.family = family
        parameters = [
            replace(each, long_name=each.long_name.replace("upper", "lower"))
            for each in family.parameters
        ]
        vars(self).update(parameters=parameters, pooled_priors=family.pooled_priors)

    def settings(self) -> dict[str, Any]:
        return {"family": self.family}

    def logp(self, value: Tensor, *params: Tensor) -> Tensor:
        return self.family.logp(-value, *self._turned(params))

    def start(self, mean: np.ndarray, sd: np.ndarray) -> Mapping[str, np.ndarray | float]:
        given = self.family.start(-mean, sd)
        return {name: -each if name in self._locations else each for name, each in given.items()}

    def log_density(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return self.family.log_density(-values, *self._turned(params))

    def to_normal(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return -self.family.to_normal(-values, *self._turned(params))

    def from_normal(self, scores: np.ndarray, *params: np.ndarray) -> np.ndarray:
        return -self.family.from_normal(-scores, *self._turned(params))

    @property
    def _locations(self) -> list[str]:
        return [each.name for each in self.parameters if role_of(self, each) == "location"]

    def _turned(self, params: Sequence[Any]) -> list[Any]:
        pairs = zip(self.parameters, params, strict=True)
        return [-value if each.name in self._locations else value for each, value in pairs]
