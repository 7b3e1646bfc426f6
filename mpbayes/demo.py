"""The demonstration: simulate a global field from known parameters, and fit it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.io.files import atomically
from mpbayes.parts.parameters import entries
from mpbayes.plots.recovery import recovery
from mpbayes.spatial.axial import AxiallySymmetric
from mpbayes.temporal.arma.model import ARMA
from mpbayes.varma.model import DiagonalVARMA

MODEL = DiagonalVARMA(ARMA(p=2, trend=True), AxiallySymmetric())


def true_parameters(n_lat: int, n_lon: int) -> xr.Dataset:
    """Smooth invented maps that look somewhat like those of annual temperature."""
    grid = xr.Dataset(
        coords={
            "ar_lag": [1, 2],
            "lat": ("lat", (np.arange(n_lat) + 0.5) * 180 / n_lat - 90, {"units": "degrees_north"}),
            "lon": ("lon", np.arange(n_lon) * 360 / n_lon, {"units": "degrees_east"}),
        }
    )
    lat: Any
    lon: Any
    lat, lon = (grid[name].drop_attrs() * np.pi / 180 for name in ("lat", "lon"))
    polar = np.sin(lat) ** 2
    land = 0.5 + 0.5 * np.tanh(3 * np.cos(lat) * np.sin(2 * lon + 3 * lat) + 2 * np.sin(lat) - 1)
    tropical_ocean = np.exp(-((lat / 0.25) ** 2) - ((lon - 4) / 0.8) ** 2)
    return grid.assign(
        mu=300 - 45 * polar - 6 * land,
        trend=0.03 + 0.03 * polar * (lat > 0) + 0.015 * land,
        sigma=(0.3 + 0.5 * polar + 0.3 * land + 0.4 * tropical_ocean).assign_attrs(units="K"),
        phi=xr.concat(
            [0.4 - 0.3 * land + 0.4 * tropical_ocean, 0.1 - 0.4 * tropical_ocean], "ar_lag"
        ),
        alpha=(0.03 + 0.1 * (1 - polar)) * 288 / n_lon,
        kappa=0.6 + 0.5 * polar,
        xi=0.96,
        tau=0.35,
    )


def beside_truth(truth: xr.Dataset, estimates: xr.Dataset) -> pd.DataFrame:
    """For each parameter: its true and estimated mean over the globe, and the typical error."""
    fitted, given = (
        {k: v for array in params.values() for k, v in entries(array, ["ar_lag"]).items()}
        for params in (estimates, truth)
    )
    rows = {
        name: {
            "count": fitted[name].size,
            "true mean": float(true.mean()),
            "estimated mean": float(fitted[name].mean()),
            "rms error": float(np.sqrt(((fitted[name] - true) ** 2).mean())),
        }
        for name, true in given.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def run(size: tuple[int, int, int], seed: int, figure: Path) -> None:
    if min(size) < 1:
        raise ValueError(f"The size must be three positive numbers; got {size}.")
    years, n_lat, n_lon = size
    truth = true_parameters(n_lat, n_lon)
    print(
        f"Simulating {years} years on a {n_lat} x {n_lon} grid from invented parameters: "
        f"{years * n_lat * n_lon:,} simulated values, not real data.",
        flush=True,
    )
    data = MODEL.simulate(truth, time=2006 + np.arange(years), seed=seed).rename("simulated")
    fit = MODEL.fit(data)
    print(f"\n{fit.summary().iloc[:, :-2].rename_axis(None).to_string()}\n")
    print(beside_truth(truth, fit.params).to_string(float_format="{:.4f}".format))
    with atomically(figure) as draft:
        recovery(truth, fit.params).savefig(draft, dpi=110, format=figure.suffix[1:] or "png")
    print(f"\nWrote {figure}")
