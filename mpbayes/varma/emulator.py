"""A chain at its estimates, with what it was fitted to. Whatever a fit does starts here."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Values
from mpbayes.compute.sketch import Sketch
from mpbayes.data.covariates import Covariates, on_ticks
from mpbayes.data.panel import Layout, Panel
from mpbayes.data.space import VARIABLE
from mpbayes.data.units import same_units
from mpbayes.io.covariates import as_covariates
from mpbayes.io.panels import as_panel
from mpbayes.parts.domain import Times
from mpbayes.parts.margin import MarginLaw
from mpbayes.parts.temporal import TemporalLaw
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.status import warn_once
from mpbayes.varma import whitening
from mpbayes.varma.chain import Chain
from mpbayes.varma.process import Process
from mpbayes.varma.several.following import Following
from mpbayes.varma.several.lags import has_links
from mpbayes.varma.several.laws import Share
from mpbayes.varma.several.names import Prefixed

_FAR = 10  # times a covariate's range in training

LACKING = (
    "the training data, which the saved fit does not hold. Load it with "
    "mpbayes.load(path, data=...)."
)


@dataclass(frozen=True, eq=False)
class Emulator:
    chain: Chain
    params: xr.Dataset
    layout: Layout
    covariates: Covariates
    fingerprint: str  # of the training data
    panel: Panel | None  # a saved fit may be without them
    among: "tuple[Emulator, slice] | None" = None  # all variables, if this one follows the others
    sketches: tuple[Sketch, ...] = ()  # of each variable's training data, from a saved file

    @cached_property
    def process(self) -> Process:
        own = self.chain.process(self.params)
        return Following.of(own, self.among[0].process, self.among[1]) if self.among else own

    @cached_property
    def site_laws(self) -> tuple[MarginLaw, TemporalLaw]:
        """These exist even if the spatial stage failed."""
        margin = self.chain.margin_law(self.params)
        return margin, self.chain.temporal_law(self.params, margin.active)

    @property
    def by_variable(self) -> dict[str, "Emulator"]:
        return {name: self.of_variable(name) for name in self.layout.space.names}

    def of_variable(self, name: str) -> "Emulator":
        """One of its variables, as if it had been fitted alone, but for its runs and residuals."""
        if not (space := self.layout.space).variables:
            return self
        seasons = self.chain.parts.spatial.seasons(self.chain.domain)
        share = Share(lambda: self.process.spatial, space.sites_of(name), seasons)
        chain = self.chain.of_variable(name, share)
        own = {VARIABLE: space.variables.index(name)}
        return Emulator(
            chain,
            Prefixed(name, chain.parameters).own(self.params),
            self.layout.of_variable(name),
            {k: series.isel(own, missing_dims="ignore") for k, series in self.covariates.items()},
            self.fingerprint,
            self.panel and self.panel.of_variable(name),
            (self, space.sites_of(name)) if has_links(self.params, name) else None,
        )

    @cached_property
    def sketched(self) -> tuple[Sketch, ...]:
        """Empty for a file of format 3 or before, without its data."""
        return self.sketches or (_sketches(self.panel) if self.panel else ())

    def is_of(self, panel: Panel) -> bool:
        """Whether these are the training data, but for rounding."""
        if len(self.fingerprint) == 8 and self.fingerprint == _as_in_format_1(panel):
            return True
        if self.fingerprint == panel.survey.fingerprint:
            return True
        shape = self.layout.member_count, self.layout.time.size, self.layout.space.size
        if panel.values.shape != shape or not self.sketched:
            return False
        return all(map(Sketch.agrees, self.sketched, _sketches(panel)))

    def data(self, purpose: str) -> Panel:
        if self.panel is None:
            raise ValueError(f"`{purpose}` needs {LACKING}")
        return self.panel

    def training(self, purpose: str) -> tuple[Values, Times]:
        panel = self.data(purpose)
        return panel.values, times_of(panel, self.layout, self.covariates)

    def scores(self, purpose: str, jointly: bool) -> tuple[Values, Times]:
        """`Chain.scores` of the training data, (member, time, site); lazy if the data are."""
        (values, times), present = self.training(purpose), self.data(purpose).present
        margin, temporal = self.site_laws
        return self.chain.scores(
            margin, values, times, present, temporal if jointly else None
        ), times

    def residuals(self, purpose: str) -> Values:
        if self.among:
            return self.among[0].residuals(purpose)[..., self.among[1]]
        return whitening.residuals(self.site_laws[1], *self.scores(purpose, False))

    def innovations(self, purpose: str) -> tuple[Values, np.ndarray]:
        """As `whitening.innovations`, of the training data."""
        if self.among:
            rows, ticks = self.among[0].innovations(purpose)
            return rows[:, self.among[1]], ticks
        present = self.data(purpose).present
        return whitening.innovations(self.site_laws[1], *self.scores(purpose, True), present)

    def held_out(self, data: Any, covariates: Any) -> tuple[Panel, Times]:
        """A user's other data at the same sites."""
        # A member picked with .sel keeps its label, by which its covariates are found.
        if (dim := self.layout.member_dim) in getattr(data, "coords", ()) and dim not in data.dims:
            data = data.expand_dims(str(dim))
        panel = as_panel(data, like=self.layout)
        return panel, times_of(panel, self.layout, self.others(covariates, panel))

    def others(
        self, covariates: Any, beside: Panel | None = None, layout: Layout | None = None
    ) -> Covariates:
        """A user's new covariates in the order of the fit's, or else the fit's own.

        They go with the data ``beside`` them or with new times, at the sites of ``layout``.
        """
        names = list(self.covariates)
        if covariates is None:
            return self.covariates
        times = beside.given if beside else self.panel and self.panel.given
        if times and not beside:  # new times are in order
            times = replace(times, order=np.zeros(0, int))
        unnamed = names[0] if len(names) == 1 else "covariate"
        given = as_covariates(covariates, (layout or self.layout).space, unnamed, times or None)
        if not names or not set(names) <= set(given):
            raise ValueError(
                f"The fit's covariates are {names}, but those passed are {list(given)}. Pass "
                "each under the name that it was fitted with, as in {'name': values}."
            )
        for name in names:
            local = [each[name].dims[-1] != "time" for each in (given, self.covariates)]
            if local == [False, True] and (layout or self.layout).space.single.size > 1:
                raise ValueError(
                    f"The covariate {name!r} was fitted by site, but this one has no site dim. If "
                    "it is the same everywhere, say so with .broadcast_like."
                )
            units = [each[name].attrs.get("units") for each in (given, self.covariates)]
            if not same_units(*units):
                raise ValueError(
                    f"The covariate {name!r} is in {units[0]!r}, but was fitted in {units[1]!r}. "
                    "Convert it, and set its `units` attribute."
                )
            _on_other_baseline(name, given[name].values, self.covariates[name].values)
        return {name: given[name] for name in names}


def times_at(
    layout: Layout,
    covariates: Covariates,
    ticks: np.ndarray,
    members: np.ndarray | None,
    needed: np.ndarray | bool = True,
) -> Times:
    """With NaN for covariates only at a (member, time) that is not ``needed``, or at some sites."""
    return Times(
        ticks, tuple(covariates), on_ticks(covariates, layout.time, ticks, members, needed)
    )


def times_of(panel: Panel, layout: Layout, covariates: Covariates) -> Times:
    """Those of some data. A covariate may be missing where they are, and is then its mean."""
    times = times_at(layout, covariates, panel.ticks, panel.layout.members, panel.present)
    missing = ~np.isfinite(times.table)
    for column, name in enumerate(times.names if missing.shape[-1] > 1 and missing.any() else ()):
        lacking = np.asarray((~np.isnan(panel.values) & missing[:, :, column]).sum(axis=(0, 1)))
        if lacking.any():
            raise ValueError(
                f"The covariate {name!r} is missing at {lacking.sum():,} of the data's values, "
                f"the first at {layout.space.describe(int(np.argmax(lacking > 0)))}. Fill it, or "
                "leave those out with data.where(covariate.notnull())."
            )
    table, count = np.where(missing, 0, times.table), (~missing).sum(axis=(0, 1, 3))
    usual = table.sum(axis=(0, 1, 3)) / np.maximum(count, 1)
    return replace(times, table=np.where(missing, usual[:, None], table))


def _on_other_baseline(name: str, new: np.ndarray, known: np.ndarray) -> None:
    """Anomalies and absolute values have the same units, so only their size tells them apart."""
    (low, high), (least, most) = (
        [extreme.reduce(values, None, initial=np.nan) for extreme in (np.fmin, np.fmax)]
        for values in (new.astype(float, copy=False), known.astype(float, copy=False))
    )
    if max(low - most, least - high) > _FAR * (most - least):
        line = f"{name}: {low:.4g} to {high:.4g} here, and {least:.4g} to {most:.4g} in the fit"
        warn_once([line], "A covariate is far from all that was fitted. Has it another baseline?")


def _sketches(panel: Panel) -> tuple[Sketch, ...]:
    space = panel.layout.space
    return tuple(Sketch.of(panel.values[..., space.sites_of(name)]) for name in space.names)


def _as_in_format_1(panel: Panel) -> str:
    """A CRC-32, which cannot be worked out chunk by chunk."""
    values = panel.loaded("load").values
    checksum = zlib.crc32(str(values.shape).encode())
    for field in values.reshape(-1, values.shape[-1]):
        checksum = zlib.crc32(np.fmin(field, np.inf).astype("<f8", copy=False).data, checksum)
    return f"{checksum:08x}"
