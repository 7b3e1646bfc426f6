"""Figures along a line: spectra, correlations, residual checks and forecasts."""

import itertools
from typing import TYPE_CHECKING, Any

import cftime
import numpy as np
import scipy
import xarray as xr

from mpbayes.data import calendars
from mpbayes.plots.panels import DATA, MODEL, titled, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EPOCH = "days since 2000-01-01"
FAN = (0.025, 0.1, 0.25, 0.75, 0.9, 0.975)  # the quantiles that `fan` needs


def spectrum(ax: "Axes", both: xr.DataArray, name: str, title: str) -> None:
    """A negative cross-periodogram has no place on the log scale, and is left out."""
    empirical, fitted = (both.sel(source=source) for source in ("empirical", "fitted"))
    ax.semilogy(empirical.where(empirical > 0), ".", color=DATA, markersize=4, label=name)
    ax.semilogy(fitted, color=MODEL, label="fitted")
    _label(ax, title, "wavenumber", "power of the innovations")


def correlation(ax: "Axes", pairs: xr.Dataset) -> None:
    """Every pair's correlation, and the means of both kinds in bins of distance."""
    table = pairs.sortby("distance").to_dataframe()[["distance", "empirical", "fitted"]]
    distance, empirical = table["distance"].to_numpy(), table["empirical"].to_numpy()
    shown = slice(None, None, -(-len(distance) // 3000))
    faint: dict[str, Any] = {"alpha": np.clip(300 / len(distance), 0.12, 0.7), "linewidths": 0}
    ax.scatter(
        distance[shown], empirical[shown], 8, DATA, rasterized=True, label="pairs of sites", **faint
    )
    wide, count = distance[-1] > 50 * distance[0], int(np.clip(len(distance) ** 0.5, 2, 24))
    edges = (np.geomspace if wide else np.linspace)(distance[0], distance[-1], count)
    middle, observed, fitted = table.groupby(np.digitize(distance, edges[1:-1])).mean().to_numpy().T
    ax.plot(middle, observed, "o", color=DATA, markeredgecolor="white", label="their mean")
    ax.plot(middle, fitted, color=MODEL, label="fitted")
    ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
    ax.set_xscale("log" if wide else "linear")
    xlabel = with_units("distance", pairs["distance"])
    _label(ax, "Correlation of the innovations", xlabel, "correlation")


def autocorrelation(ax: "Axes", by_site: xr.DataArray, count: float) -> None:
    """(lag, site) autocorrelations, beside the range that white noise of this length gives."""
    low, middle, high = np.nanquantile(by_site, [0.025, 0.5, 0.975], axis=1)
    lags, limit = by_site["lag"].values, 1.96 / np.sqrt(count)
    ax.axhspan(-limit, limit, color=MODEL, alpha=0.15, linewidth=0, label="95% of white noise")
    spread, label = [middle - low, high - middle], "median and 95% of sites"
    ax.errorbar(lags, middle, spread, fmt="o", color=DATA, markersize=4, label=label)
    ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
    ax.locator_params(axis="x", integer=True)
    ax.margins(y=0.3)
    title = "Autocorrelation of the residuals"
    _label(ax, title, "lag (time steps)", "autocorrelation", loc="upper right", ncols=2)


def quantiles(ax: "Axes", residuals: np.ndarray) -> None:
    ordered = np.sort(residuals[~np.isnan(residuals)])
    normal = scipy.special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    # Even steps along the axis, which keeps every point of the tails.
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 300)))
    ax.plot(normal[shown], ordered[shown], ".", color=DATA, markersize=4, label="residuals")
    ax.axline((0, 0), slope=1, color=MODEL, linewidth=1, label="standard normal")
    _label(ax, "Quantiles of the residuals", "normal quantile", "standardised residual")


def fan(ax: "Axes", past: xr.DataArray | None, future: xr.Dataset, title: str) -> None:
    """Of one series, whose only dim is time."""
    expected, ends = future["expected"], future["quantiles"].values
    (dim,) = expected.dims
    times = _times(expected[dim].values)
    if past is not None:
        before = _times(past[dim].values)
        ax.plot(before, past, ".-", color=DATA, linewidth=0.8, markersize=3, label="observed")
    for k, opacity in enumerate([0.14, 0.26, 0.42]):
        shade = np.array([0.78, 0.21, 0.18]) * opacity + 1 - opacity
        ax.fill_between(times, ends[k], ends[-1 - k], color=shade, label=f"{1 - 2 * FAN[k]:.0%}")
    ax.plot(times, expected, ".-" if len(times) < 3 else "-", color=MODEL, label="forecast")
    _label_series(ax, title, expected[dim], with_units(future.attrs["name"], expected), columns=5)


def bands(ax: "Axes", values: np.ndarray, quantiles: xr.DataArray, title: str) -> None:
    """One series, and its (quantile, time) curves, labelled with the share of values below."""
    dim = quantiles.dims[-1]
    times, count = _times(quantiles[dim].values), np.count_nonzero(~np.isnan(values))
    size = np.clip(60 / count**0.5, 1, 4)
    ax.plot(times, values, ".", color=DATA, markersize=size, rasterized=True)
    for curve, style in zip(quantiles, itertools.cycle([":", "-", "--", "-."]), strict=False):
        below = np.count_nonzero(values <= curve.values) / count
        label = f"{float(curve['quantile']):g} (observed: {below:.3g})"
        ax.plot(times, curve, style, color=MODEL, linewidth=1.2, label=label)
    _label_series(ax, title, quantiles[dim], with_units(quantiles.name, quantiles), columns=3)


def return_levels(
    ax: "Axes",
    fitted: tuple[np.ndarray, xr.DataArray, xr.DataArray | None],
    observed: tuple[np.ndarray, xr.DataArray],
    steps_a_year: float | None,
    title: str,
    counterfactual: xr.DataArray | None = None,
    event: float | None = None,
) -> None:
    """Each begins with return periods in time steps, then has their levels, and any bounds."""
    (periods, levels, bounds), year = fitted, steps_a_year or 1
    if bounds is not None:
        ax.fill_between(periods / year, *bounds.values, color=MODEL, alpha=0.15, linewidth=0)
    label = "fitted" if counterfactual is None else "factual"
    ax.semilogx(periods / year, levels, color=MODEL, label=label)
    ax.plot(observed[0] / year, observed[1], ".", color=DATA, markersize=4, label="observed")
    if counterfactual is not None:
        ax.plot(periods / year, counterfactual, "--", color=MODEL, label="counterfactual")
    if event is not None:
        ax.axhline(float(event), color=DATA, linewidth=0.8, label="event")
    unit = "years" if steps_a_year else "time steps"
    ax.xaxis.set_major_formatter("{x:g}")
    _label(ax, title, f"return period ({unit})", with_units(levels.name, levels))


def _label(ax: "Axes", title: str, xlabel: str, ylabel: str, **legend: Any) -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(frameon=False, fontsize="small", **legend)
    titled(ax, title)


def _times(stamps: np.ndarray) -> np.ndarray:
    """Matplotlib knows no model calendars, so their dates become years of their own length."""
    if stamps.dtype != object:
        return stamps
    days = cftime.date2num(stamps, _EPOCH)
    return 2000 + days / calendars.days_a_year(stamps[0].calendar)


def _label_series(ax: "Axes", title: str, time: xr.DataArray, ylabel: str, columns: int) -> None:
    """With dates along the x axis, and room above the series for a legend of so many columns."""
    from matplotlib.dates import ConciseDateFormatter

    stamp = time.values[0]

    def date(year: float, position: float) -> str:
        days = (year - 2000) * calendars.days_a_year(stamp.calendar)
        when = cftime.num2date(days, _EPOCH, stamp.calendar, has_year_zero=True)
        return when.strftime("%Y-%m-%d" if np.ptp(ax.get_xlim()) > 0.02 else "%m-%d %H:%M")

    if isinstance(stamp, np.datetime64):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif isinstance(stamp, cftime.datetime):
        short = np.ptp(ax.get_xlim()) < 4
        ax.locator_params(axis="x", nbins=6, integer=not short)
        ax.xaxis.set_major_formatter(date if short else "{x:.0f}")
    ax.margins(y=0.15)
    _label(ax, title, with_units(time.name, time), ylabel, loc="upper left", ncols=columns)
