"""`load`: a saved fit back as a `Fit`."""

import os
from dataclasses import replace

import xarray as xr

from mpbayes.data.panel import as_panel
from mpbayes.varma import storage
from mpbayes.varma.fit import Fit
from mpbayes.varma.model import DiagonalVARMA


def load(path: str | os.PathLike[str], data: xr.DataArray | None = None) -> Fit:
    """Open a file written by `Fit.save`.

    Parameters
    ----------
    data
        The training data, if the file does not hold them. They are not needed to score,
        simulate or forecast.
    """
    temporal, spatial, record, panel = storage.read(path)
    if data is not None:
        panel = replace(as_panel(data, like=record.layout), layout=record.layout)
        if panel.steps[0] != 0 or not storage.is_of(record, panel):
            raise ValueError(
                f"These are not the data that {path} was fitted to: their values, times or "
                "members differ. To judge the fit on other data, use fit.score(data)."
            )
    return Fit(DiagonalVARMA(temporal, spatial), record, panel)
