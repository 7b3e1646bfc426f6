"""A model's two halves, bound to the sites and times of some data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Index, fold
from mpbayes.data.covariates import Covariates, on_steps
from mpbayes.data.panel import Layout, Panel
from mpbayes.spatial.protocol import Source, SpatialModel
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.plan import Plan
from mpbayes.stepwise.step import Step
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

    def plan(self, summed: bool = False) -> Plan:
        """``summed`` is faster, but its temporal models have no observed series to predict."""
        joint = JointModel(self.stage, self.spatial)
        steps = self.stage.step(summed), self._later_steps
        return Plan(*steps, simulate=joint.simulate, joint=joint.model, leave_out=joint.leave_out)

    @cached_property
    def _later_steps(self) -> list[Step]:
        """The same for every plan, so that they can share what was prepared for them."""
        source = Source(self.stage.parameters, self.stage.innovations)
        return self.spatial._steps(self.layout.space, source)

    def process(self, params: xr.Dataset) -> Process:
        sites = checked_sites(params, self.stage)
        return Process(sites, self.spatial._law(self.layout.space, params))

    def overreaching(self, panel: Panel, design: np.ndarray) -> np.ndarray:
        """Marks sites whose mean, at some time they lack, has more error than their series."""
        count = panel.survey.count
        if np.isin(count, [0, panel.present.sum()]).all():
            return count == 0
        work = partial(_reach, panel.present, panel.rows(design))
        return np.concatenate(fold(work, panel.values, whole=[0, 1])) > 1

    def design(self, panel: Panel, covariates: Covariates) -> np.ndarray:
        """The mean's terms at a panel's steps, (member or 1, step, term)."""
        members, time = panel.layout.members, self.layout.time
        table = on_steps(covariates, time, panel.steps, members, panel.present)
        # A covariate may be missing where the data are, and must not spread its NaN.
        return self.stage.mean.design(panel.steps, np.nan_to_num(table, posinf=0, neginf=0))


def _reach(present: np.ndarray, rows: np.ndarray, values: np.ndarray, index: Index) -> np.ndarray:
    return reach(~np.isnan(values)[present], rows)
