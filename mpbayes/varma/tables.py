"""The tables that show a model's parameters, and a fit's."""

from collections.abc import Sequence
from contextlib import suppress

import pandas as pd
import xarray as xr

from mpbayes.parts.parameters import Parameter, entries
from mpbayes.stepwise.steps.pooling import UNPOOLED
from mpbayes.varma.chain import Chain, Parts


def overview(params: xr.Dataset, declared: Sequence[Parameter]) -> pd.DataFrame:
    """The range of each parameter over the sites that have an estimate."""
    rows = {}
    for parameter in (each for each in declared if each.shown):
        labelled = [dim for dim, labels in parameter.dims.items() if labels is not None]
        for name, array in entries(params[parameter.name], labelled).items():
            values = pd.Series(array.values.ravel()).dropna()
            if parameter.kind == "estimate" or not parameter.per or values.nunique() > 1:
                spread = {"min": values.min(), "median": values.median(), "max": values.max()}
                notes = {key: array.attrs.get(key, "") for key in ("units", "prior")}
                rows[name] = {"count": len(values), **spread, **notes}
    table = pd.DataFrame.from_dict(rows, orient="index").replace({"units": {"1": ""}})
    return table if any(row["prior"] for row in rows.values()) else table.iloc[:, :-1]


def structure(parts: Parts) -> pd.DataFrame:
    """A row for each parameter of a model that has met no data yet."""
    chain, rows, links = Chain.example(parts), {}, {}
    with suppress(ValueError):  # the fit will say why these parts do not go together
        links = chain.links
    for role, part in links.items():
        domain, declared, owners = chain.domain_of(role), list[Parameter](), {}
        with suppress(ValueError):  # it may need other sites, times or covariates than these
            declared += part.parameters(domain)
            owners = {name: step.name for step in part.steps(domain) for name in step.estimates}
        for each in declared:
            if each.kind in ("estimate", "choice"):
                stage, prior = owners.get(each.name, role), str(each.prior or "flat")
                prior = "pooled" if f"{each.name}{UNPOOLED}" in owners else prior
                rows[each.name] = stage, each.per or "-", each.long_name, prior
    return pd.DataFrame.from_dict(rows, "index", columns=["stage", "for each", "meaning", "prior"])
