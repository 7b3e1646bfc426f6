"""`cross_validate`: models ranked on parts of one dataset that are held out in turn."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.progress import progress
from mpbayes.compute.threads import Seed
from mpbayes.compute.waiting import long_call
from mpbayes.data.scenarios import SCENARIO
from mpbayes.io.panels import as_panel
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.plan import Plan
from mpbayes.stepwise.predict import ranking
from mpbayes.stepwise.status import FitWarning, warn_once
from mpbayes.varma.checks.compare import by_model, measured, of_plans, ranked
from mpbayes.varma.model import DiagonalVARMA

_SHORTEST_BLOCK = 4


@long_call("cross-validating")
def cross_validate(
    models: Mapping[str, Any] | Sequence[Any],
    data: Any,
    *,
    covariates: Any = None,
    folds: int = 5,
    runs: int = 2,
    seed: Seed = 0,
    progressbar: bool = True,
    by: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Rank models on parts of the data that are held out in turn.

    Parameters
    ----------
    models
        A list of `DiagonalVARMA` or of `Plan`, or a dict of them by name.
    data, covariates
        As for `DiagonalVARMA.fit`. Every model is given the covariates.
    folds
        Into how many parts to cut the data: groups of members, at most one for each; or of a
        single run, blocks of time. Each part counts by its number of values. For plans they are
        blocks of each subset's rows, and a time series is fitted only to the blocks before.
    runs, seed
        Of the simulations for each part; see `Fit.diagnose`.
    progressbar
        Show a bar, in a terminal or a notebook.
    by
        As for `compare`.

    Returns
    -------
    pandas.DataFrame
        The table of `compare`.

    Examples
    --------
    >>> models = {"alone": mp.DiagonalVARMA(), "together": station_fit.model}
    >>> mp.cross_validate(models, wind, folds=2, runs=1).index.tolist()
    ['together', 'alone']
    """
    if (plans := of_plans(models, Plan, covariates, by)) is not None:
        folds = whole_number("folds", folds, 2)
        return ranking.cross_validate(plans, data, folds, by, seed, progressbar)
    if isinstance(models, DiagonalVARMA):
        models = [models]
    named = dict(models) if isinstance(models, Mapping) else by_model(list(models))
    if not named or not all(isinstance(model, DiagonalVARMA) for model in named.values()):
        raise TypeError(
            "`models` must be a list of DiagonalVARMA or of Plans, or a dict of them by name. To "
            "rank fits on other data, use mpbayes.compare."
        )
    splits, results = list(_splits(data, whole_number("folds", folds, 2))), []
    notes: dict[str, str] = {}
    with progress("cross-validation", len(splits) * len(named), progressbar) as advance:
        for number, (train, test, given) in enumerate(splits, start=1):
            fits = {}
            for name, model in named.items():
                try:
                    fits[name] = _fitted(model, train, covariates, notes, name)
                except ValueError as error:
                    raise ValueError(
                        f"{name}, without part {number} of {len(splits)}: {error} If the whole "
                        "record can be fitted, try other `folds`, or `compare` on a split of yours."
                    ) from None
                advance(1)
            results.append(measured(fits, test, covariates if given else None, runs, seed))
    warn_once(list(notes.values()), "Some of these fits gave warnings; each model's first follows.")
    tables, counts = zip(*results, strict=True)
    stacked = pd.concat(tables, keys=range(len(tables)))
    weights = stacked.notna().mul(np.repeat(counts, len(named)), axis=0)
    table = (stacked * weights).groupby(level=1).sum() / weights.groupby(level=1).sum()
    if "impossible" in table:
        table["impossible"] = stacked["impossible"].groupby(level=1).sum()
    return ranked(table)


def _fitted(
    model: DiagonalVARMA, data: Any, covariates: Any, notes: dict[str, str], name: str
) -> Any:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        fit = model.fit(data, covariates=covariates, progressbar=False)
    for each in caught:
        notes.setdefault(name, f"{name}: {each.message}")
    return fit


def _splits(data: Any, folds: int) -> Iterator[tuple[Any, Any, bool]]:
    """Training and test data, and whether the latter have members that the former lack."""
    labelled = isinstance(data, xr.DataArray | xr.Dataset)
    several = labelled and SCENARIO in data.dims and data.sizes[SCENARIO] > 1
    panel = as_panel(data.isel({SCENARIO: 0}, drop=True) if several else data)
    layout = panel.layout
    if not labelled:
        data = layout.by_variable(layout.like_data(panel.values))
    # Members that share a history would be tested on what they were trained on.
    if (dim := layout.member_dim) and len(panel.values) > 1 and not panel.repeated.any():
        data, members = data.assign_coords({dim: layout.members}), np.arange(len(panel.values))
        for held in np.array_split(members, min(folds, len(members))):
            yield data.isel({dim: np.setdiff1d(members, held)}), data.isel({dim: held}), True
        return
    dim = layout.time_dim
    positions = np.arange(data.sizes[dim]) if panel.given is None else panel.given.order
    if not several:
        positions = positions[panel.present[:, layout.time.ticks].any(axis=0)]
    if len(positions) < folds * _SHORTEST_BLOCK:
        raise ValueError(
            f"{len(positions)} time steps are too few for {folds} blocks of at least "
            f"{_SHORTEST_BLOCK}. Lower `folds`."
        )
    data = data if dim in data.coords else data.assign_coords({dim: np.arange(data.sizes[dim])})
    for held in np.array_split(positions, folds):
        kept = xr.DataArray(~np.isin(np.arange(data.sizes[dim]), held), dims=dim)
        yield _where(data, kept), data.isel({dim: held}), False


def _where(data: Any, kept: xr.DataArray) -> Any:
    if isinstance(data, xr.DataArray):
        return data.where(kept)
    fields = [name for name, each in data.items() if kept.dims[0] in each.dims]
    return data.assign({k: data[k].where(kept) for k in fields if data[k].dtype.kind in "iuf"})
