"""What the general layer needs to know of a diagonal VARMA as one joint model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.spatial.protocol import SpatialModel
from mpbayes.stepwise.compat import pm
from mpbayes.temporal import joint
from mpbayes.temporal.sites import Sites
from mpbayes.temporal.step import TemporalStage
from mpbayes.varma.process import Process


@dataclass(frozen=True, eq=False)
class JointModel:
    """Its methods take the variables of `TemporalStage.data`, and the estimates, by name."""

    stage: TemporalStage
    spatial: SpatialModel
    _last: list[Any] = field(default_factory=list)  # some estimates, and their process

    def simulate(
        self,
        rng: np.random.Generator,
        series: xr.DataArray,
        design: xr.DataArray,
        **params: xr.DataArray,
    ) -> dict[str, np.ndarray]:
        """New series with the same gaps."""
        values, terms = self.stage.plain(series, design)
        drawn = self._process(params).run_like(rng, values, terms).reshape(series.shape)
        return {"series": drawn, "record": drawn}

    def leave_out(self, data: xr.Dataset, dropped: np.ndarray) -> xr.Dataset:
        """The steps become gaps for the temporal stage, but still feed later steps' errors."""
        kept = xr.Variable("time", ~dropped)
        return data.assign(series=data["series"].variable.where(kept), kept=kept)

    def model(
        self,
        series: xr.DataArray,
        design: xr.DataArray,
        present: xr.DataArray,
        **params: xr.DataArray,
    ) -> Any:
        """The joint density of the data, given each member's first p steps."""
        process, estimates = self._process(params), xr.Dataset(params)
        scored = process.sites.random & process.law.has_density
        scored &= self.spatial._distinct(
            self.stage.space,
            process.sites.innovations(*self.stage.plain(series, design), present.values),
        )
        with pm.Model() as model:
            errors, at_estimates = joint.innovations(
                self.stage, estimates, *self.stage.plain(series, design), scored
            )
            density = self.spatial._joint(self.stage.space, estimates, errors, at_estimates)
            pm.Potential("innovations", density)
        return model

    def _process(self, params: dict[str, xr.DataArray]) -> Process:
        # A bootstrap draws hundreds of times from the very same arrays.
        last = self._last
        if not last or any(last[0].get(name) is not array for name, array in params.items()):
            estimates, space = xr.Dataset(params), self.stage.space
            sites = Sites.of(params, self.stage.mean, space)
            last[:] = params, Process(sites, self.spatial._law(space, estimates))
        return last[1]
