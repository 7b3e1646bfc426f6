"""A model's two halves, bound to the sites and times of some data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpbayes.data.covariates import Covariates, on_steps
from mpbayes.data.panel import Layout, Panel
from mpbayes.spatial.protocol import Source, SpatialModel
from mpbayes.stepwise.plan import Plan
from mpbayes.temporal.arma import ARMA
from mpbayes.temporal.moments import reach
from mpbayes.temporal.step import TemporalStage
from mpbayes.varma.joint import JointModel
from mpbayes.varma.parameters import checked_sites
from mpbayes.varma.process import Process


@dataclass(frozen=True)
class Assembly:
    """Makes the plan that fits the model, and the process that its parameters describe."""

    stage: TemporalStage
    spatial: SpatialModel
    layout: Layout

    @classmethod
    def of(
        cls, temporal: ARMA, spatial: SpatialModel, layout: Layout, covariates: Sequence[str]
    ) -> "Assembly":
        return cls(temporal._stage(layout.space, layout.time, covariates), spatial, layout)

    def plan(self) -> Plan:
        source = Source(self.stage.parameters, self.stage.innovations)
        joint = JointModel(self.stage, self.spatial)
        steps = self.stage.step(), self.spatial._steps(self.layout.space, source)
        return Plan(*steps, simulate=joint.simulate, joint=joint.model, leave_out=joint.leave_out)

    def process(self, params: xr.Dataset) -> Process:
        sites = checked_sites(params, self.stage)
        return Process(sites, self.spatial._law(self.layout.space, params))

    def overreaching(self, panel: Panel, design: np.ndarray) -> np.ndarray:
        """Marks sites whose mean, at some time they lack, has more error than their series."""
        return reach(~np.isnan(panel.values)[panel.present], panel.rows(design)) > 1

    def design(self, panel: Panel, covariates: Covariates) -> np.ndarray:
        """The mean's terms at a panel's steps, (member or 1, step, term)."""
        members, time = panel.layout.members, self.layout.time
        table = on_steps(covariates, time, panel.steps, members, panel.present)
        # A covariate may be missing where the data are, and must not spread its NaN.
        return self.stage.mean.design(panel.steps, np.nan_to_num(table, posinf=0, neginf=0))
