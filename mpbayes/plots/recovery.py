"""True parameters beside their estimates, for a simulated global field."""

import xarray as xr
from matplotlib.figure import Figure

from mpbayes.plots.panels import units


def recovery(truth: xr.Dataset, estimates: xr.Dataset) -> Figure:
    """Maps of the site parameters, and the rings' parameters by latitude."""
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    figure.suptitle("Simulated data: true parameters and their estimates")
    rows = figure.add_gridspec(2, 1, height_ratios=[2.2, 1])
    maps, profiles = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    axes = maps.subplots(2, 3, sharex=True, sharey=True)
    for column, name in enumerate(["trend", "sigma", "phi"]):
        true, estimated = (
            d[name].isel(ar_lag=0, missing_dims="ignore") for d in (truth, estimates)
        )
        low, high = estimated.quantile([0.005, 0.995]).values
        label = "phi[1]" if name == "phi" else name
        for ax, field, kind in zip(
            axes[:, column], (true, estimated), ("true", "estimated"), strict=True
        ):
            values = field.transpose("lat", "lon")
            mesh = ax.pcolormesh(values["lon"], values["lat"], values, vmin=low, vmax=high)
            ax.set_title(f"{label}, {kind}")
        maps.colorbar(mesh, ax=axes[:, column], label=units(estimates[name]), shrink=0.8)
    for ax in axes[:, 0]:
        ax.set_ylabel("latitude")
    for ax in axes[1]:
        ax.set_xlabel("longitude")
    for ax, name in zip(profiles.subplots(1, 2), ["alpha", "kappa"], strict=True):
        ax.plot(estimates["lat"], estimates[name], ".", markersize=4, label="estimated")
        ax.plot(truth["lat"], truth[name], color="black", linewidth=1, label="true")
        ax.set(xlabel="latitude", ylabel=name)
        ax.legend(frameon=False)
    return figure
