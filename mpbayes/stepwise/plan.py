"""A set of steps, checked against the definition of a marginally parametrized model."""

import os
from collections.abc import Iterable

import pandas as pd
import xarray as xr

from mpbayes.compute.checksum import digest
from mpbayes.compute.chunks import gathered
from mpbayes.compute.snapshot import snapshot
from mpbayes.compute.threads import Seed, using_workers
from mpbayes.compute.waiting import waiting
from mpbayes.stepwise import display
from mpbayes.stepwise.compat import for_arviz
from mpbayes.stepwise.result import PlanFit
from mpbayes.stepwise.run.checkpoint import Checkpoint
from mpbayes.stepwise.run.datasets import Data, as_dataset, table_of
from mpbayes.stepwise.run.runner import run
from mpbayes.stepwise.sample.posterior import sample_prior
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.step import (
    Function,
    Step,
    candidates,
    is_frozen,
    listing,
)
from mpbayes.stepwise.structure import Structure, staged


class Plan(Structure):
    """Steps that together estimate every parameter of a model, each exactly once.

    The steps may come in any order. Those that need nothing from each other form a stage.

    Parameters
    ----------
    *steps
        Each a `Step`, or a list of them.
    simulate
        Draws new data, for `simulate`, `intervals` and `sample`. It takes ``rng``, estimates and
        variables of the data by name, and returns a dict of the variables that it replaces.
        Without it, the steps' own models draw them, or else blocks of ``cluster`` are resampled.
    joint
        Returns the ``pm.Model`` of all the data, for `refine`. It takes whole DataArrays by name,
        and its variables have the names and shapes of the estimates.
    cluster
        The dim, or a table's column, along which the data repeat, as they do in time.
    leave_out
        For `stderr`, where cutting clusters out would not do, as in a time series. It takes the
        Dataset and a mask along ``cluster``, and returns the Dataset without those values.

    Attributes
    ----------
    stages, steps
        The steps in the order in which they run: grouped by stage, and in one list.

    Examples
    --------
    >>> def spread(slope):
    ...     with pm.Model() as model:
    ...         pm.Normal("slopes", pm.Flat("centre"), pm.HalfFlat("sd"), observed=slope)
    ...     return model
    >>> later = mp.Step(spread, estimates=["centre", "sd"], needs="slope")
    >>> [[each.name for each in stage] for stage in mp.Plan(later, step).stages]
    [['trend'], ['spread']]
    """

    def __init__(
        self,
        *steps: Step | Iterable[Step],
        simulate: Function | None = None,
        joint: Function | None = None,
        cluster: str = "time",
        leave_out: Function | None = None,
    ) -> None:
        listed = [s for item in steps for s in (item if isinstance(item, Iterable) else [item])]
        if not listed or not all(isinstance(step, Step) for step in listed):
            raise TypeError("A Plan takes one or more Steps: Plan(Step(...), Step(...)).")
        super().__init__(staged(listed), simulate, joint, cluster, leave_out)

    def fit(
        self,
        data: Data,
        *,
        workers: int | None = None,
        progressbar: bool = True,
        checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
        data_key: str | None = None,
        warn: bool = True,
    ) -> PlanFit:
        """Run the stages in order, passing estimates forward as fixed values.

        Parameters
        ----------
        data
            The variables that the steps' functions name: xarray objects, or the columns of a
            DataFrame. If Dask backs them, so it does the fit.
        workers
            Threads to use; by default, one a core. The result does not depend on it.
        progressbar
            Show a bar for each step, in a terminal or a notebook.
        checkpoint
            A folder for finished work. The same call then goes on from where it stopped.
        data_key
            Text that changes whenever the data do. It spares ``checkpoint`` a pass over them.
        warn
            If false, the lines of the `FitWarning` are only kept, in the result's ``warnings``.
            That suits a fit that is repeated, as in the rounds of EM.

        Returns
        -------
        PlanFit
            The estimates, and how each subset's fit ended.

        Examples
        --------
        >>> mp.Plan(step).fit({"y": counts}).params["slope"].shape
        (30,)
        """
        dataset = as_dataset(data, self)
        dataset = dataset if all(map(is_frozen, self.steps)) else snapshot(dataset)
        if isinstance(checkpoint, Checkpoint) or checkpoint is None:
            folder = checkpoint or Checkpoint()
        else:
            outline = [(repr(step), len(candidates(step))) for step in self.steps]
            folder = Checkpoint.opened(checkpoint, data_key or digest(dataset), digest(outline))
        with using_workers(workers), waiting("fitting", progressbar):
            record, fitted = run(self, dataset, progressbar, folder)
        if warn:
            warn_once(list(record.warnings))
        return PlanFit(record, fitted, table_of(data))

    def sample_prior(
        self, data: Data, draws: int = 500, *, seed: Seed = None, progressbar: bool = True
    ) -> xr.DataTree:
        """Draws of the parameters from their priors, and of the data from those, before any fit.

        Each stage is drawn given the draws of the stages before it.

        Parameters
        ----------
        data
            As for `fit`. The observed values serve only for their shapes.
        draws
            How many.
        seed
            Makes the draws repeatable.
        progressbar
            Show a bar, in a terminal or a notebook.

        Returns
        -------
        xarray.DataTree
            With the groups ``prior``, ``prior_predictive`` and ``observed_data``. On PyMC 5, an
            InferenceData.

        Examples
        --------
        >>> def storms(y):
        ...     with pm.Model() as model:
        ...         pm.Poisson("observed", pm.Gamma("rate", 2, 1), observed=y)
        ...     return model
        >>> plan = mp.Plan(mp.Step(storms, over="site"))
        >>> plan.sample_prior({"y": counts}, 100, seed=1).prior["rate"].shape
        (1, 100, 30)
        """
        request = Request(draws, chains=1, seed=seed, prior=True, progressbar=progressbar)
        dataset = gathered(as_dataset(data, self), "`sample_prior` works in memory, where the data")
        return for_arviz(sample_prior(run(self, dataset, False, Checkpoint(), False)[1], request))

    def _table(self) -> pd.DataFrame:
        rows = {
            step.name: {
                "stage": number,
                "for each": " × ".join(step.over) or "-",
                "estimates": listing(step),
                "given": ", ".join(step.needs) or "-",
            }
            for number, stage in enumerate(self.stages, start=1)
            for step in stage
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    def __repr__(self) -> str:
        return display.as_text("Plan", self._table())

    def _repr_html_(self) -> str:
        return display.as_html("Plan", self._table())
