"""`predict`: each variable at new places from its own sites, with the draws of all linked."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpbayes.data.space import Space
from mpbayes.parts.domain import EVERY, Times
from mpbayes.parts.spatial import OnlyOwnSites, SpatialLaw, SpatialModel, by_law
from mpbayes.parts.terms import combined
from mpbayes.spatial.independent import Independent, White
from mpbayes.spatial.matern import Matern
from mpbayes.spatial.neighbors import nearest
from mpbayes.spatial.seasonal import Seasonal
from mpbayes.temporal.kernels.recursion import root_of
from mpbayes.temporal.linear import LinearLaw
from mpbayes.varma.checks.cautions import on_constant_neighbors, overreaching
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.plan import spatial_law_of
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.calibration import Calibration, calibrated
from mpbayes.varma.prediction.conditioning import Moments, smooth
from mpbayes.varma.prediction.mixed import Second, others
from mpbayes.varma.prediction.outlook import KrigedMargins
from mpbayes.varma.prediction.places import Places
from mpbayes.varma.prediction.site_covariates import described
from mpbayes.varma.process import Process


@dataclass(frozen=True)
class Interpolated:
    """One variable's parameters at new places, and the data that inform its series there."""

    places: Places
    margins: KrigedMargins
    fields: list[np.ndarray]  # each one's anomalies in the data, (member, time, site, version)
    calibration: Calibration
    process: Process
    points: np.ndarray  # of the places

    @classmethod
    def of(
        cls,
        emulator: Emulator,
        fields: list[np.ndarray],
        new: Space,
        covariates: Any,
        sites_of_any: np.ndarray,
    ) -> "Interpolated":
        """``covariates`` are the user's ``site_covariates``.

        ``sites_of_any`` marks where any variable is active. A law on all of those gives each
        variable the same normals from one seed.
        """
        panel, times = emulator.data("predict").loaded("predict"), emulator.training("predict")[1]
        law = _regression(emulator.process, times.select(0, slice(50)))
        sites, places = described(emulator.layout.space, new, law.active, covariates)
        spatial, extended = _spatial_laws(emulator, places.points, sites_of_any)
        sound, rows = ~overreaching(law, panel, times), panel.rows(law.typical_terms(times))
        interpolated = Places.of(law, extended, sites, sound, places, rows)
        on_constant_neighbors(panel, law.active, new)
        process = Anomalies(law.system, spatial, emulator.process.active)
        calibration = calibrated(process, fields[0][panel.present.sum(axis=1).argmax()])
        margins = KrigedMargins(emulator.chain, emulator.params, new, (sites, places))
        return cls(interpolated, margins, fields, calibration, emulator.process, places.points)

    def during(self, member: int, ticks: np.ndarray, field: int = 0) -> np.ndarray:
        """(time, site, version), with NaN outside the data."""
        inside = (ticks >= 0) & (ticks < self.fields[field].shape[1])
        return np.where(inside[:, None, None], self.fields[field][member, ticks * inside], np.nan)

    def amounts(
        self, member: int, ticks: np.ndarray, generators: list[np.random.Generator]
    ) -> Second | None:
        """Any second field at the places. All of its sites have the same parameters."""
        if (field := self.process.amounts) is None:
            return None
        count, active = len(self.points), self.process.second.active
        at = np.r_[np.arange(len(active)), np.full(count, active.argmax())]
        dynamics, spatial = Anomalies.of(self.process.second).dynamics, field.spatial
        spatial = spatial if spatial.links_sites else White(active)
        process = Anomalies(dynamics.select(at), spatial.extended(self.points), active[at])
        x = np.pad(
            self.during(member, ticks, 1), [(0, 0), (0, count), (0, 0)], constant_values=np.nan
        )
        new = np.arange(len(at)) >= len(active)
        found = smooth(process, x, ticks, new, others(generators)).select(EVERY, new)
        return Second.of(found, field, at[new])


def _regression(process: Process, times: Times) -> LinearLaw:
    """The temporal law, if its mean and scale are those of the coefficients that get kriged."""
    law = process.linear("predict")
    if isinstance(law, LinearLaw):
        own = law.mean(times), law.scale(times)
        plain = combined(law.terms(times), law.coefficients), LinearLaw.scale(law, times)
        if all(np.allclose(a, b, equal_nan=True) for a, b in zip(own, plain, strict=True)):
            return law
    raise ValueError(
        "This temporal law has a `mean` or a `scale` of its own, which cannot be interpolated to "
        "new places. Give them to its LinearLaw as `coefficients` and `scaling`."
    )


def _spatial_laws(
    emulator: Emulator, points: np.ndarray, sites: np.ndarray
) -> tuple[SpatialLaw, SpatialLaw]:
    """Without and with the new places. A Matérn stands in for a law that knows only its sites."""
    law = emulator.process.spatial
    try:
        return law, law.extended(points)
    except OnlyOwnSites:
        model: SpatialModel = Matern() if law.links_sites else Independent()
        if seasons := emulator.chain.parts.spatial.seasons(emulator.chain.domain):
            model = Seasonal(model, 1, seasons.period)
        law = spatial_law_of(emulator, model, sites)
        return law, law.extended(points)


def linked(
    parts: list[Interpolated],
    emulator: Emulator,
    places: Space,
    member: int,
    ticks: np.ndarray,
    generators: list[np.random.Generator],
) -> list[Moments]:
    """Each variable's anomalies at the places, with errors that go together as the variables do.

    All variables draw errors from the same seeds, one for each variable, and then mix their own.
    So each keeps its own law in space and time.
    """
    seeds = [seed for rng in generators for seed in rng.spawn(len(parts))]
    results = []
    for part, weights in zip(parts, _mixing(emulator, places, ticks), strict=True):
        x = part.during(member, ticks)
        own = part.places.conditioned(x, ticks, deepcopy(seeds), part.calibration)
        errors = (own.draws - own.mean).reshape(len(generators), len(parts), *own.mean.shape)
        results.append(own._replace(draws=own.mean + (errors * weights).sum(axis=1)))
    return results


def _mixing(emulator: Emulator, places: Space, ticks: np.ndarray) -> np.ndarray:
    """(variable, variable, time, place): the root of their correlation at the nearest site."""
    process, space, count = (
        emulator.process,
        emulator.layout.space.single,
        len(emulator.layout.space.names),
    )
    roots = np.multiply.outer(np.eye(count), np.ones((len(ticks), places.size)))
    known = (process.active & process.spatial.has_covariance).reshape(count, -1).all(axis=0)
    known &= np.isfinite(space.points).all(axis=1)
    if count == 1 or not known.any():
        return roots
    points = np.concatenate([space.points, places.points])
    sites = nearest(points, space.size + np.arange(places.size), np.flatnonzero(known), 1)[:, 0]
    for law, at in by_law(process.spatial, ticks):
        for site in np.unique(sites):
            correlation = np.pad(law.correlation(site + space.size * np.arange(count)), (0, 1))
            rows, columns = np.ix_(np.arange(len(ticks))[at], sites == site)
            roots[..., rows, columns] = root_of(correlation[..., None])[0, ..., None, None]
    return roots
