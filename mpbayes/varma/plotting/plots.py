"""`fit.plot`. Matplotlib is imported only when a figure is drawn."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from mpbayes.compute.threads import Seed, spawn
from mpbayes.data import calendars
from mpbayes.data.space import OTHER
from mpbayes.parts.domain import SEASON
from mpbayes.parts.parameters import DATA_UNITS, Parameter, entries
from mpbayes.plots import curves
from mpbayes.plots.panels import Panels, panels, returned
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.run.partition import Partition
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.plotting import statistics
from mpbayes.varma.quantiles import Probabilities

FIGURES = (
    "params", "status", "periodogram", "cross_periodogram", "correlation", "acf", "qq",
    "forecast", "fields", "quantiles", "return_levels",
)  # fmt: skip
OF_RESULTS = ("probability_ratio",)  # which need more than the fit
_MOST_POINTS = 100

Entry = tuple[xr.DataArray, Parameter]


def _worst(status: xr.DataArray) -> xr.DataArray:
    """Of a stage that is repeated over the seasons, an outcome other than success if any."""
    if SEASON not in status.dims or status.ndim == 1:
        return status
    return status.isel({SEASON: (status != "converged").argmax(SEASON)}, drop=True)


class Plots:
    """The figures of a fit, as ``fit.plot``."""

    def __init__(
        self,
        emulator: Emulator,
        status: xr.Dataset,
        forecast: Callable[..., xr.Dataset],
        quantile: Callable[..., xr.DataArray],
        known: Callable[[str], Mapping[str, xr.DataArray]],
    ) -> None:
        self._emulator, self._status, self._forecast, self._known = (
            emulator,
            status,
            forecast,
            known,
        )
        self._quantile = quantile
        self._layout, self._space, chain = emulator.layout, emulator.layout.space, emulator.chain
        self._of_parts: dict[str, Callable[..., Panels]] = {}
        for role, part in chain.links.items():
            self._of_parts |= part.figures(chain.domain_of(role))

    def __dir__(self) -> list[str]:
        return list(dict.fromkeys([*FIGURES, *OF_RESULTS, *self._of_parts]))

    def __getattr__(self, name: str) -> Callable[..., Panels]:
        """A figure that one of the model's parts adds."""
        if name.startswith("_") or name not in self._of_parts:
            raise AttributeError(f"There is no figure {name!r}.")
        return partial(self._of_part, name)

    def __repr__(self) -> str:
        return f"Figures of a fit: {', '.join(f'{name}()' for name in self.__dir__())}"

    def params(self, names: str | Sequence[str] | None = None, *, ax: Panels = None) -> Panels:
        """Maps of the sites' parameters, and profiles of the rings'.

        Parameters
        ----------
        names
            Parameters, or entries such as "phi[1]". By default, all that vary.
        ax
            Axes to draw on, one for each panel. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            An array of them, if there are several panels.

        Examples
        --------
        >>> axes = fit.plot.params(["trend", "sigma"])
        """
        from mpbayes.plots import maps

        shown = self._entries(names)
        axes = panels(ax, len(shown), maps.panel_size(self._space))
        for panel, (name, (values, parameter)) in zip(axes, shown.items(), strict=True):
            meaning = parameter.long_name
            title = meaning if meaning.startswith(name) else f"{name}: {meaning}"
            if any(str(dim).endswith(OTHER) for dim in values.dims):
                maps.matrix(panel, values.values.reshape(self._space.size, -1), title)
            elif (
                parameter.kind != "estimate"
                and not (values % 1 > 0).any()
                and parameter.range[0] == 0
            ):
                maps.field(panel, self._space, values, title, maps.whole_numbers(values.values))
            else:
                # For a level in the data's units, 0 is no special value.
                signed = parameter.range[0] < 0 and parameter.units != DATA_UNITS
                maps.field(panel, self._space, values, title, maps.scale_for(values.values, signed))
        return returned(axes)

    def status(self, stage: str | None = None, *, ax: Panels = None) -> Panels:
        """Where the steps of a stage converged, and where not.

        Parameters
        ----------
        stage
            A row of `Fit.summary`. By default, the sites' own.
        ax
            Axes to draw on, one for each panel. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            An array of them, if there are several panels.

        Examples
        --------
        >>> ax = fit.plot.status()
        """
        from mpbayes.plots import maps

        stage = stage or next(k for k in ("margin", "temporal", *self._status) if k in self._status)
        if stage not in self._status:
            raise ValueError(f"There is no stage {stage!r}. The stages are {list(self._status)}.")
        (panel,) = panels(ax, 1, tuple(1.4 * np.array(maps.panel_size(self._space))))
        maps.outcomes(panel, self._space, _worst(self._status[stage]), f"The {stage} stage")
        return panel

    def periodogram(
        self, lat: float | Sequence[float] | None = None, *, ax: Panels = None, **which: Any
    ) -> Panels:
        """How much each ring of latitude varies at each scale, beside the fitted spectrum.

        Parameters
        ----------
        lat
            One latitude or several; by default, four.
        ax
            Axes to draw on, one for each panel. By default, a new figure.
        **which
            Under `Seasonal`, ``season=`` says of which month.

        Returns
        -------
        matplotlib.axes.Axes
            An array of them, if there are several panels.

        Examples
        --------
        >>> axes = fit.plot.periodogram([-20, 20])
        """
        return self._of_part("periodogram", lat, ax=ax, **which)

    def cross_periodogram(
        self, lat: float | Sequence[float] | None = None, *, ax: Panels = None, **which: Any
    ) -> Panels:
        """As `periodogram`, between each ring and the next to the north.

        Parameters
        ----------
        lat
            One latitude or several; by default, four.
        ax
            Axes to draw on, one for each panel. By default, a new figure.
        **which
            Under `Seasonal`, ``season=`` says of which month.

        Returns
        -------
        matplotlib.axes.Axes
            An array of them, if there are several panels.

        Examples
        --------
        >>> ax = fit.plot.cross_periodogram(-20)
        """
        return self._of_part("cross_periodogram", lat, ax=ax, **which)

    def correlation(self, *, ax: Panels = None) -> Panels:
        """The innovations' correlation by distance, empirical and fitted, among up to 300 sites.

        Parameters
        ----------
        ax
            Axes to draw on, one for each panel. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The one drawn on.

        Examples
        --------
        >>> ax = station_fit.plot.correlation()
        """
        process, innovations = (
            self._emulator.process,
            self._emulator.innovations("plot.correlation"),
        )
        pairs = statistics.pair_correlations(
            self._space, process.spatial, process.active, *innovations
        )
        (panel,) = panels(ax, 1, (5.5, 3.6))
        curves.correlation(panel, pairs)
        return panel

    def acf(self, lags: int = 12, *, ax: Panels = None) -> Panels:
        """The residuals' autocorrelation at up to 2,000 sites, beside that of white noise.

        Parameters
        ----------
        lags
            The most time steps apart.
        ax
            Axes to draw on, one for each panel. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The one drawn on.

        Examples
        --------
        >>> ax = fit.plot.acf(6)
        """
        residuals = self._residuals("plot.acf")
        lags = min(whole_number("lags", lags, 1), residuals.shape[1] // 2)
        count = float(np.median((~np.isnan(residuals)).sum(axis=(0, 1))))
        (panel,) = panels(ax, 1, (5.5, 3.6))
        curves.autocorrelation(panel, statistics.autocorrelations(residuals, lags), count)
        return panel

    def qq(self, *, ax: Panels = None) -> Panels:
        """The quantiles of the residuals, at up to 2,000 sites, against the standard normal's.

        Parameters
        ----------
        ax
            Axes to draw on, one for each panel. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The one drawn on.

        Examples
        --------
        >>> ax = fit.plot.qq()
        """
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
        ax: Panels = None,
        **where: Any,
    ) -> Panels:
        """A fan of the forecast at one site, after its last observations.

        Parameters
        ----------
        steps, covariates
            As for `Fit.forecast`.
        member
            Its label; by default, the first.
        ax
            Axes to draw on, one for each panel. By default, a new figure.
        **where
            The site's coordinates, such as ``lat=50, lon=0``. By default, one in the middle.

        Returns
        -------
        matplotlib.axes.Axes
            The one drawn on.

        Examples
        --------
        >>> ax = station_fit.plot.forecast(12, station="b")
        """
        emulator, space, layout = self._emulator, self._space, self._layout
        (number, site, at), past = self._series(member, where), None
        future = self._forecast(steps, covariates=covariates, quantiles=curves.FAN).isel(at)
        if emulator.panel is not None:
            values = np.asarray(emulator.panel.values[number, :, site])
            # A record that ended early is still shown, with the gap after it.
            end = len(values) - int(np.isnan(values)[::-1].argmin())
            recent = emulator.panel.ticks[max(end - max(4 * steps, 40), 0) :]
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
        ax: Panels = None,
    ) -> Panels:
        """A real field beside a simulated one, on one colour scale.

        Parameters
        ----------
        time
            One of the data's; by default, the member's last.
        member
            Its label; by default, the first.
        anomalies
            Take the fitted mean from both, as it would hide their variability.
        seed
            Makes the draws repeatable.
        ax
            Axes to draw on, one for each panel. By default, a new figure.

        Returns
        -------
        numpy.ndarray
            The two Axes.

        Examples
        --------
        >>> axes = fit.plot.fields(2030)
        """
        from mpbayes.plots import maps

        process, space, layout = self._emulator.process, self._space, self._layout
        (values, times), number = self._emulator.training("plot.fields"), self._member(member)
        tick = self._tick(time, self._emulator.data("plot.fields").present[number])
        moment, real = times.select(number, slice(tick, tick + 1)), np.asarray(values[number, tick])
        both = np.array([real, real], dtype=float)
        process.run(spawn(seed, 1)[0], moment, both[1:])
        both[:, np.isnan(real)] = np.nan
        when = calendars.describe(layout.time.stamps_at(moment.ticks)[0])
        when = when.partition("T")[0] if layout.time.monthly else when
        what = layout.name or "values"
        if anomalies:
            both, what = both - process.mean(moment), f"{what} less the fitted mean"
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

    def quantiles(
        self,
        q: Probabilities = (0.05, 0.5, 0.95),
        *,
        member: Any = None,
        ax: Panels = None,
        **where: Any,
    ) -> Panels:
        """One site's values over time, and its fitted quantiles.

        Parameters
        ----------
        q
            Their probabilities.
        member
            Its label; by default, the first.
        ax
            Axes to draw on, one for each panel. By default, a new figure.
        **where
            The site's coordinates, such as ``lat=50, lon=0``. By default, one in the middle.

        Returns
        -------
        matplotlib.axes.Axes
            The one drawn on.

        Examples
        --------
        >>> ax = fit.plot.quantiles([0.1, 0.9], lat=20, lon=90)
        """
        number, site, at = self._series(member, where)
        ticks, values = self._layout.time.ticks, self._emulator.data("plot.quantiles").values
        fitted = self._quantile(np.atleast_1d(q)).isel(at)
        (panel,) = panels(ax, 1, (7, 3.4))
        observed = np.asarray(values[number, :, site])[ticks]
        curves.bands(
            panel, observed, fitted.rename(self._layout.name or "value"), self._space.describe(site)
        )
        return panel

    def return_levels(
        self,
        time: Any = None,
        *,
        level: float | None = None,
        event: float | None = None,
        factual: Any = None,
        counterfactual: Any = None,
        member: Any = None,
        ax: Panels = None,
        **where: Any,
    ) -> Panels:
        """One site's level by return period, beside its own record.

        Parameters
        ----------
        time
            Both are for the distribution at this time, by default the last: each value is moved
            there by its probability. If that follows the season, it must be given, and the levels
            are those of a year in which every step is like it.
        level
            Such as 0.95, to add an interval.
        event
            A value to mark.
        factual, counterfactual
            As for `Fit.attribute`. The first replaces the covariates at ``time``, and the second
            adds a curve.
        member
            Its label; by default, the first.
        ax
            Axes to draw on, one for each panel. By default, a new figure.
        **where
            The site's coordinates, such as ``lat=50, lon=0``. By default, one in the middle.

        Returns
        -------
        matplotlib.axes.Axes
            The one drawn on.

        Examples
        --------
        >>> ax = fit.plot.return_levels(lat=20, lon=90)
        """
        emulator, layout, (number, site, at) = (
            self._emulator,
            self._layout,
            self._series(member, where),
        )
        panel = emulator.data("plot.return_levels")
        stamp = layout.time.stamps_at(np.array([self._tick(time, panel.present[number])]))
        seasonal = statistics.follows_the_season(emulator, site)
        if seasonal and time is None:
            raise ValueError(
                "This distribution follows the season, so one time's levels are not the year's. "
                "Fit the annual maxima, as of fit.simulate(...); or pass `time` for that season's."
            )
        scores = statistics.marginal_scores(emulator, site)
        periods = np.geomspace(1.1, max(10 * len(scores), 200), 60)

        tail = np.broadcast_to(emulator.site_laws[0].tail, self._space.size)[site]

        def levels(chances: np.ndarray, climate: Any = factual, **options: Any) -> xr.DataArray:
            q = np.clip(1 - chances if tail > 0 else chances, 1e-12, 1 - 1e-12)
            found = self._quantile(q, time=stamp, covariates=climate, progressbar=False, **options)
            return found.isel({**at, layout.time_dim: 0}).rename(layout.name or "value")

        top = np.sort(tail * scores)[-_MOST_POINTS:]
        seen = (len(scores) + 0.12) / (np.arange(len(top), 0, -1) - 0.44)  # Gringorten's
        record = levels(special.ndtr(-top))
        bounds = None if level is None else levels(1 / periods, level=level, seed=0)
        (axes,) = panels(ax, 1, (5.5, 3.6))
        when = calendars.describe(stamp[0]).partition("T")[0]
        when = f"{'were it always like ' * seasonal}{when}" * (seasonal or factual is None)
        title = ", ".join(filter(None, [self._space.describe(site), when]))
        curves.return_levels(
            axes,
            (periods, levels(1 / periods), bounds),
            (seen, record),
            layout.time.steps_a_year,
            title,
            None if counterfactual is None else levels(1 / periods, counterfactual),
            event,
        )
        return axes

    def probability_ratio(self, attribution: xr.Dataset, *, ax: Panels = None) -> Panels:
        """Maps of how much likelier an event has become: the lower bound, the estimate, the upper.

        Parameters
        ----------
        attribution
            What `Fit.attribute` returned. Ratios beyond 1,000 or 1/1,000 are shown as those.
        ax
            Axes to draw on, one for each panel. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            An array of them.

        Examples
        --------
        >>> ratio = np.exp(10 * fit.params["trend"]).expand_dims(bound=["estimate"])
        >>> axes = fit.plot.probability_ratio(ratio.to_dataset(name="probability_ratio"))
        """
        from mpbayes.plots import maps

        ratios = attribution["probability_ratio"]
        if self._space.size < 2 or set(ratios.dims) != {"bound", *self._space.dims}:
            raise ValueError(
                "A map needs one variable's ratios at several sites. For one site, use "
                "plot.return_levels(event=, factual=, counterfactual=)."
            )
        clipped = ((ratios < 1e-3) | (ratios > 1e3)).any(self._space.dims)
        ratios = ratios.clip(1e-3, 1e3).drop_attrs()
        axes = panels(ax, ratios.sizes["bound"], maps.panel_size(self._space))
        for panel, bound in zip(axes, ratios["bound"].values, strict=True):
            own, title = ratios.sel(bound=bound, drop=True), f"probability ratio: {bound}"
            title += " (cut off at 1,000-fold)" * bool(clipped.sel(bound=bound))
            maps.field(panel, self._space, own, title, maps.about_one(ratios.values))
        return returned(axes)

    def _series(self, member: Any, where: Mapping[str, Any]) -> tuple[int, int, dict[Any, Any]]:
        """The numbers of a member and of a site, and the indexers that select them."""
        emulator, space, number = self._emulator, self._space, self._member(member)
        active = np.flatnonzero(emulator.site_laws[0].active & emulator.site_laws[1].active)
        site = int(active[len(active) // 2]) if active.size else 0
        if where:
            site = Partition(space.sizes, space.coords).locate(space.selection(where))
        if not emulator.chain.has_estimates(emulator.params)[site]:
            raise ValueError(
                f"The site at {space.describe(site)} has no estimates. Choose another; "
                "fit.plot.status() shows which have them."
            )
        at = dict(zip(space.dims, np.unravel_index(site, tuple(space.sizes.values())), strict=True))
        return (
            number,
            site,
            {**at, **({self._layout.member_dim: number} if self._layout.member_dim else {})},
        )

    def _entries(self, names: str | Sequence[str] | None) -> dict[str, Entry]:
        available: dict[str, Entry] = {}
        usual = []
        for parameter in (each for each in self._emulator.chain.parameters if each.shown):
            split = entries(self._emulator.params[parameter.name], list(parameter.dims))
            own = {name: (values, parameter) for name, values in split.items() if values.ndim}
            available |= own
            if parameter.kind != "fixed":  # of a vector that the fit may make long, the first
                usual += list(own)[: 1 if None in parameter.dims.values() else None]
        if not available:
            raise ValueError("There is one site, so there is nothing to map. See fit.params.")
        if names is None:
            return {name: available[name] for name in usual}
        shown: dict[str, Entry] = {}
        for name in [names] if isinstance(names, str) else names:
            if not (matches := [key for key in available if name in (key, key.partition("[")[0])]):
                raise ValueError(
                    f"There is no map of {name!r}. Choose from: {', '.join(available)}."
                )
            shown |= {key: available[key] for key in matches}
        if not shown:
            raise ValueError("`names` is empty. Leave it out to show every parameter.")
        return shown

    def _of_part(self, name: str, *arguments: Any, **options: Any) -> Panels:
        if name not in self._of_parts:
            raise ValueError("Only AxiallySymmetric has spectra. Use fit.plot.correlation().")
        try:
            return self._of_parts[name](self._known(f"plot.{name}"), *arguments, **options)
        except KeyError:
            self._emulator.data(f"plot.{name}")  # says so, if they are what is lacking
            raise

    def _residuals(self, purpose: str) -> np.ndarray:
        margin, temporal = self._emulator.site_laws
        active = margin.active & temporal.active
        return statistics.some_residuals(self._emulator.residuals(purpose), active)

    def _member(self, label: Any) -> int:
        labels = [] if self._layout.members is None else self._layout.members.tolist()
        if label is not None and label not in labels:
            raise ValueError(f"There is no member {label!r}. The data have {labels or 'none'}.")
        return 0 if label is None else labels.index(label)

    def _tick(self, time: Any, present: np.ndarray) -> int:
        axis = self._layout.time
        if not present.any():
            raise ValueError("This member has no values. Choose another with `member`.")
        if time is None:
            return int(np.flatnonzero(present)[-1])
        dated = calendars.calendar_of(axis.stamps) is not None
        label = f"{time:04}" if dated and isinstance(time, int | np.integer) else time  # a year
        with suppress(KeyError, TypeError, ValueError):
            ticks = np.ravel(xr.DataArray(axis.ticks, {"time": axis.stamps}).sel(time=label))
            if present[ticks].any():
                return int(ticks[present[ticks]][0])
        first, last = map(calendars.describe, axis.stamps[[0, -1]])
        raise ValueError(
            f"The data have no values at time={time!r}. They run from {first} to {last}."
        )
