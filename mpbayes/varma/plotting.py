"""`fit.plot`. Matplotlib is imported only when a figure is drawn."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mpbayes.compute.threads import Seed, spawn
from mpbayes.data import calendars
from mpbayes.data.space import OTHER
from mpbayes.plots import curves
from mpbayes.plots.panels import panels, returned
from mpbayes.spatial.axial import AxiallySymmetric
from mpbayes.spatial.axial.grid import Rings
from mpbayes.spatial.axial.steps import fitted_and_empirical
from mpbayes.stepwise.run.units import Units
from mpbayes.stepwise.settings import whole_number
from mpbayes.varma import checks
from mpbayes.varma.parameters import checked_sites, entries

if TYPE_CHECKING:
    from mpbayes.varma.fit import Fit

_SIGNED = ("trend", "beta", "gamma", "phi", "theta", "weight")
FIGURES = (
    "params", "status", "periodogram", "cross_periodogram", "correlation", "acf", "qq",
    "forecast", "fields",
)  # fmt: skip


class Plots:
    """The figures of a fit.

    Each returns its matplotlib Axes, or an array of them if it has several panels. Each takes
    ``ax``, with one Axes for each panel, and otherwise makes a new figure.
    """

    def __init__(self, fit: "Fit") -> None:
        self._fit, self._layout, self._space = fit, fit._layout, fit._layout.space

    def __repr__(self) -> str:
        return f"Figures of a fit: {', '.join(f'{name}()' for name in FIGURES)}"

    def params(self, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Maps of the sites' parameters, and profiles of the rings'.

        ``names`` are parameters, or entries such as "phi[1]". By default, all that vary.
        """
        from mpbayes.plots import maps

        shown = self._entries(names)
        axes = panels(ax, len(shown), maps.panel_size(self._space))
        for panel, (name, values) in zip(axes, shown.items(), strict=True):
            meaning = values.attrs.get("long_name", name)
            title = meaning if meaning.startswith(name) else f"{name}: {meaning}"
            if any(str(dim).endswith(OTHER) for dim in values.dims):
                maps.matrix(panel, values.values.reshape(self._space.size, -1), title)
            elif name in ("p", "q"):
                maps.field(panel, self._space, values, title, maps.whole_numbers(values.values))
            else:
                scale = maps.scale_for(values.values, name.startswith(_SIGNED))
                maps.field(panel, self._space, values, title, scale)
        return returned(axes)

    def status(self, stage: str = "temporal", *, ax: Any = None) -> Any:
        """Where the steps of a stage converged, and where they did not."""
        from mpbayes.plots import maps

        if stage not in self._fit.status:
            raise ValueError(
                f"There is no stage {stage!r}. The stages are {list(self._fit.status)}."
            )
        (panel,) = panels(ax, 1, tuple(1.4 * np.array(maps.panel_size(self._space))))
        maps.outcomes(panel, self._space, self._fit.status[stage], f"The {stage} stage")
        return panel

    def periodogram(self, lat: float | Sequence[float] | None = None, *, ax: Any = None) -> Any:
        """Rings' periodograms against their fitted spectra; by default, at four latitudes."""
        rings = self._spectra("own", "lat", lat)
        axes = panels(ax, len(rings), (3.4, 2.9), columns=4)
        for panel, ring in zip(axes, rings, strict=True):
            curves.spectrum(panel, ring, "periodogram", _latitude(ring["lat"]))
        return returned(axes)

    def cross_periodogram(
        self, lat: float | Sequence[float] | None = None, *, ax: Any = None
    ) -> Any:
        """As `periodogram`, between each ring and the next to the north."""
        pairs = self._spectra("cross", "south", lat)
        axes = panels(ax, len(pairs), (3.4, 2.9), columns=4)
        for panel, pair in zip(axes, pairs, strict=True):
            title = f"{_latitude(pair['south'])} and {_latitude(pair['north'])}"
            curves.spectrum(panel, pair, "cross-periodogram", title)
        return returned(axes)

    def correlation(self, *, ax: Any = None) -> Any:
        """The innovations' correlation by distance, empirical and fitted, among up to 300 sites."""
        fit = self._fit
        process, present = fit._process, fit._data("plot.correlation").present
        innovations = process.sites.innovations(*fit._training("plot.correlation"), present)
        pairs = checks.pair_correlations(
            self._space, process.law, process.sites.random, innovations
        )
        (panel,) = panels(ax, 1, (5.5, 3.6))
        curves.correlation(panel, pairs)
        return panel

    def acf(self, lags: int = 12, *, ax: Any = None) -> Any:
        """The residuals' autocorrelation at up to 2,000 sites, beside that of white noise."""
        residuals = self._residuals("plot.acf")
        lags = min(whole_number("lags", lags, 1), residuals.shape[1] // 2)
        count = float(np.median((~np.isnan(residuals)).sum(axis=(0, 1))))
        (panel,) = panels(ax, 1, (5.5, 3.6))
        curves.autocorrelation(panel, checks.autocorrelations(residuals, lags), count)
        return panel

    def qq(self, *, ax: Any = None) -> Any:
        """The quantiles of those sites' residuals against the standard normal's."""
        residuals = self._residuals("plot.qq")
        (panel,) = panels(ax, 1, (4.2, 3.6))
        curves.quantiles(panel, residuals)
        return panel

    def forecast(
        self,
        steps: int = 12,
        *,
        member: Any = None,
        covariates: Any = None,
        ax: Any = None,
        **where: Any,
    ) -> Any:
        """A fan of the forecast at one site, after its last observations.

        ``where`` gives the site's coordinates, as for `Fit.marginal_model`; by default it is one
        in the middle. ``member`` is a label, by default the first. See `Fit.forecast`.
        """
        fit, space, layout = self._fit, self._space, self._layout
        random = np.flatnonzero(space.flatten(fit.params["sigma"]) > 0)
        site = int(random[len(random) // 2]) if random.size else 0
        if where:
            site = Units(space.sizes, space.coords).locate(space.selection(where))
        if np.isnan(space.flatten(fit.params["sigma"])[site]):
            raise ValueError(
                f"The site at {space.describe(site)} has no estimates, so no forecast. Choose "
                "another; fit.plot.status() shows which have them."
            )
        number, past = self._member(member), None
        at: dict[Any, Any] = dict(
            zip(space.dims, np.unravel_index(site, tuple(space.sizes.values())), strict=True)
        )
        at |= {layout.member_dim: number} if layout.member_dim else {}
        future = fit.forecast(steps, covariates=covariates).isel(at)
        if fit._panel is not None:
            values = np.asarray(fit._panel.values[number, :, site])
            # A record that ended early is still shown, with the gap after it.
            end = len(values) - int(np.isnan(values)[::-1].argmin())
            recent = fit._panel.steps[max(end - max(4 * steps, 40), 0) :]
            past = xr.DataArray(values[recent], {layout.time_dim: layout.time.stamps_at(recent)})
        (panel,) = panels(ax, 1, (7, 3.4))
        curves.fan(
            panel, past, future.assign_attrs(name=layout.name or "value"), space.describe(site)
        )
        return panel

    def fields(
        self,
        time: Any = None,
        *,
        member: Any = None,
        anomalies: bool = True,
        seed: Seed = 0,
        ax: Any = None,
    ) -> Any:
        """A real field beside a simulated one, on one colour scale.

        ``time`` is one of the data's, by default the member's last. With ``anomalies`` the fitted
        mean is taken from both, as it would hide their variability.
        """
        from mpbayes.plots import maps

        fit, space, layout = self._fit, self._space, self._layout
        (values, design), number = fit._training("plot.fields"), self._member(member)
        step = self._step(time, fit._data("plot.fields").present[number])
        terms, real = (
            design[number % len(design), step : step + 1],
            np.asarray(values[number, step]),
        )
        both = np.array([real, real], dtype=float)
        fit._process.run(spawn(seed, 1)[0], terms, both[1:])
        both += 0 * real - anomalies * terms @ fit._process.sites.coefficients
        when = calendars.describe(layout.time.stamps_at(np.array([step]))[0])
        when = when.partition("T")[0] if layout.time.monthly else when
        what = f"{layout.name or 'values'}{' less the fitted mean' * anomalies}"
        axes, scale = panels(ax, 2, maps.panel_size(space)), maps.scale_for(both, anomalies)
        for panel, each, title in zip(
            axes, both, [f"Real {what}, {when}", "Simulated"], strict=True
        ):
            field = space.unflatten(each).assign_attrs(units=layout.units or "1")
            maps.field(panel, space, field, title, scale)
        if not maps.is_map(space, field):
            axes[1].sharey(axes[0])
            axes[0].autoscale(axis="y")
        return returned(axes)

    def _entries(self, names: str | Sequence[str] | None) -> dict[str, xr.DataArray]:
        params = self._fit.params.drop_vars(["order", "neighbor"], errors="ignore")
        found = {name: values for name, values in entries(params).items() if values.ndim}
        if "weight" in found:
            weights = found.pop("weight")
            found |= {
                f"weight[{k.item()}]": weights.sel(neighbor_rank=k)
                for k in weights["neighbor_rank"]
            }
        if not found:
            raise ValueError("There is one site, so there is nothing to map. See fit.params.")
        if names is None:
            same = [n for n in "pq" if isinstance(getattr(self._fit.model.temporal, n), int)]
            minor = [n for n in found if n.startswith("weight") and n != "weight[1]"]
            return {name: values for name, values in found.items() if name not in same + minor}
        shown: dict[str, xr.DataArray] = {}
        for name in [names] if isinstance(names, str) else names:
            if not (matches := [key for key in found if name in (key, key.partition("[")[0])]):
                raise ValueError(f"There is no map of {name!r}. Choose from: {', '.join(found)}.")
            shown |= {key: found[key] for key in matches}
        if not shown:
            raise ValueError("`names` is empty. Leave it out to show every parameter.")
        return shown

    def _spectra(self, name: str, dim: str, lat: Any) -> list[xr.DataArray]:
        if not isinstance(self._fit.model.spatial, AxiallySymmetric):
            raise ValueError("Only AxiallySymmetric has spectra. Use fit.plot.correlation().")
        fitted = self._fit._fitted("plot.periodogram")
        scope = fitted.own.scope(fitted.structure.step("longitudinal"))
        spectra = fitted_and_empirical(Rings.of(self._space), fitted.params, scope)[name]
        if lat is None:
            lat = np.unique(
                np.quantile(spectra[dim], [0.125, 0.375, 0.625, 0.875], method="nearest")
            )
        if not np.size(lat) or (np.abs(lat) > 90).any():
            raise ValueError(f"`lat` must be one or more latitudes from -90 to 90; got {lat!r}.")
        return [spectra.sel({dim: each}, method="nearest") for each in np.ravel(lat)]

    def _residuals(self, purpose: str) -> np.ndarray:
        sites = checked_sites(self._fit.params, self._fit._assembly.stage)
        return checks.some_residuals(sites.residuals(*self._fit._training(purpose)), sites.random)

    def _member(self, label: Any) -> int:
        labels = [] if self._layout.members is None else self._layout.members.tolist()
        if label is not None and label not in labels:
            raise ValueError(f"There is no member {label!r}. The data have {labels or 'none'}.")
        return 0 if label is None else labels.index(label)

    def _step(self, time: Any, present: np.ndarray) -> int:
        axis = self._layout.time
        if not present.any():
            raise ValueError("This member has no values. Choose another with `member`.")
        if time is None:
            return int(np.flatnonzero(present)[-1])
        dated = calendars.calendar_of(axis.stamps) is not None
        label = f"{time:04}" if dated and isinstance(time, int | np.integer) else time  # a year
        with suppress(KeyError, TypeError, ValueError):
            steps = np.ravel(xr.DataArray(axis.steps, {"time": axis.stamps}).sel(time=label))
            if present[steps].any():
                return int(steps[present[steps]][0])
        first, last = map(calendars.describe, axis.stamps[[0, -1]])
        raise ValueError(
            f"The data have no values at time={time!r}. They run from {first} to {last}."
        )


def _latitude(value: xr.DataArray) -> str:
    return f"{abs(float(value)):.3g}°{'S' if value < 0 else 'N'}"
