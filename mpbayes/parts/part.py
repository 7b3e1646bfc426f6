"""What every part provides, whichever link of the chain it is."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr

from mpbayes.compute.snapshot import HoldsUserCode
from mpbayes.data.panel import Panel
from mpbayes.parts.domain import Domain, Seasons, Times
from mpbayes.parts.parameters import Parameter
from mpbayes.stepwise.step import Step


class Settings(HoldsUserCode):
    """What can be registered, saved, and printed as the call that would make it."""

    def settings(self) -> dict[str, Any]:
        """The arguments that would make it again, which is what a saved fit holds of it."""
        if dataclasses.is_dataclass(self):
            return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}
        return dict(vars(self))

    def _normalise(self, **values: Any) -> None:
        """Replace settings by their checked forms, despite the class being frozen."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        """The call that would make it, defaults left out."""
        fields = getattr(self, "__dataclass_fields__", {})
        defaults = {name: repr(field.default) for name, field in fields.items()}
        shown = {name: repr(value) for name, value in self.settings().items()}
        changed = [f"{name}={text}" for name, text in shown.items() if text != defaults.get(name)]
        return f"{type(self).__name__}({', '.join(changed)})"


def is_built_in(setting: Any) -> bool:
    """Whether it holds none of a user's code, so that its settings say all that it computes."""
    if isinstance(setting, Settings):
        return type(setting).__module__.startswith("mpbayes.") and is_built_in(setting.settings())
    if isinstance(setting, Mapping | list | tuple):
        return all(map(is_built_in, setting.values() if isinstance(setting, Mapping) else setting))
    return not callable(setting)


class Part(Settings, ABC):
    """A link of the chain from the data to white noise: a frozen dataclass of its settings."""

    @abstractmethod
    def parameters(self, domain: Domain) -> Sequence[Parameter]:
        """All that it puts in ``fit.params``."""

    @abstractmethod
    def steps(self, domain: Domain) -> Sequence[Step]:
        """The steps that estimate them. The chain makes each need the parts before it."""

    def check_data(self, domain: Domain, data: Panel, times: Times) -> list[str]:
        """Raise a ValueError for data that it cannot fit, or return any lines for a warning."""
        return []

    def seasons(self, domain: Domain) -> Seasons | None:
        """Those over which its dependence varies, if it does. Zeros are then drawn by season."""
        return None

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        """Raise a ValueError for parameters that are as declared, and yet describe no law."""
        return None

    def widening(
        self, domain: Domain, params: xr.Dataset, data: Panel, times: Times
    ) -> Mapping[str, xr.Variable]:
        """By parameter: factors on errors and intervals that these data would make too small."""
        return {}

    def figures(self, domain: Domain) -> Mapping[str, Callable[..., Any]]:
        """Further methods of ``fit.plot``, by name.

        Each is called with a dict, and then the user's arguments. The dict holds the estimates,
        and all that the functions of the part's steps can take.
        """
        return {}
