"""`fit.plot` of several variables: the usual figures, for one variable at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from mpbayes.data.space import VARIABLE
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.plotting.plots import FIGURES, OF_RESULTS, Plots
from mpbayes.varma.several.names import prefix_of


@dataclass(frozen=True, eq=False, repr=False)
class PlotsByVariable:
    """As in ``fit.plot["tas"].params()``."""

    _emulator: Emulator
    _status: xr.Dataset
    _forecast: Callable[..., xr.Dataset]
    _quantile: Callable[..., xr.Dataset]
    _known: Callable[[str], Mapping[str, xr.DataArray]]

    def keys(self) -> tuple[str, ...]:
        return self._emulator.layout.space.variables

    def __getitem__(self, name: str) -> Plots:
        own, prefix = self._emulator.of_variable(name), prefix_of(name)
        stages = {k: str(k).removeprefix(prefix) for k in self._status if str(k).startswith(prefix)}

        def forecast(*arguments: Any, **options: Any) -> xr.Dataset:
            ahead = self._forecast(*arguments, **options).sel({VARIABLE: name}, drop=True)
            return ahead.assign(expected=ahead["expected"].assign_attrs(own.layout.attrs or {}))

        def quantile(*arguments: Any, **options: Any) -> xr.DataArray:
            return self._quantile(*arguments, **options)[name]

        return Plots(
            own, self._status[list(stages)].rename(stages), forecast, quantile, self._known
        )

    def __getattr__(self, name: str) -> Any:
        if name not in (*FIGURES, *OF_RESULTS):
            raise AttributeError(f"There is no figure {name!r}.")
        raise AttributeError(
            f"There are several variables. Choose one: fit.plot[{self.keys()[0]!r}].{name}()."
        )

    def __repr__(self) -> str:
        return f"Figures of a fit, by variable: {', '.join(f'[{k!r}]' for k in self.keys())}"
