"""`predict`: each variable at new places from its own sites, with the draws of all linked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpbayes.data.space import Space
from mpbayes.parts.domain import Times
from mpbayes.parts.spatial import OnlyOwnSites, SpatialLaw, SpatialModel, by_law
from mpbayes.parts.terms import combined
from mpbayes.spatial.independent import Independent
from mpbayes.spatial.matern import Matern
from mpbayes.spatial.neighbors import nearest
from mpbayes.spatial.seasonal import Seasonal
from mpbayes.temporal.kernels.recursion import root_of
from mpbayes.temporal.linear import LinearLaw
from mpbayes.varma.checks.cautions import on_constant_neighbors, overreaching
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.plan import spatial_law_of
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.calibration import variance_factor
from mpbayes.varma.prediction.conditioning import Moments
from mpbayes.varma.prediction.outlook import KrigedMargins
from mpbayes.varma.prediction.places import Places
from mpbayes.varma.prediction.site_covariates import described
from mpbayes.varma.process import Process

_LONGEST_RESPONSE = 200


@dataclass(frozen=True)
class Interpolated:
    """One variable's parameters at new places, and the data that inform its series there."""

    places: Places
    margins: KrigedMargins
    x: np.ndarray  # the training data's anomalies, (member, time, site, version)
    factor: float  # on the model's variance, from fitted sites that were held out

    @classmethod
    def of(cls, emulator: Emulator, x: np.ndarray, new: Space, covariates: Any) -> "Interpolated":
        """``covariates`` are the user's ``site_covariates``."""
        panel, times = emulator.data("predict").loaded("predict"), emulator.training("predict")[1]
        law = _regression(emulator.process, times.select(0, slice(50)))
        sites, places = described(emulator.layout.space, new, law.active, covariates)
        spatial, extended = _spatial_laws(emulator, places.points)
        sound, rows = ~overreaching(law, panel, times), panel.rows(law.typical_terms(times))
        interpolated = Places.of(law, extended, sites, sound, places, rows)
        on_constant_neighbors(panel, law.active, new)
        process = Anomalies(law.system, spatial, emulator.process.active)
        factor = variance_factor(process, x[panel.present.sum(axis=1).argmax()])
        margins = KrigedMargins(emulator.chain, emulator.params, new, (sites, places))
        return cls(interpolated, margins, x, factor)

    def during(self, member: int, ticks: np.ndarray) -> np.ndarray:
        """(time, site, version), with NaN outside the data."""
        inside = (ticks >= 0) & (ticks < self.x.shape[1])
        return np.where(inside[:, None, None], self.x[member, ticks * inside], np.nan)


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


def _spatial_laws(emulator: Emulator, points: np.ndarray) -> tuple[SpatialLaw, SpatialLaw]:
    """Without and with the new places. A Matérn stands in for a law that knows only its sites."""
    law = emulator.process.spatial
    try:
        return law, law.extended(points)
    except OnlyOwnSites:
        model: SpatialModel = Matern() if law.links_sites else Independent()
        if (seasons := emulator.chain.seasons) and len(by_law(law, emulator.layout.time.ticks)) > 1:
            model = Seasonal(model, 1, seasons.period)
        law = spatial_law_of(emulator, model)
        return law, law.extended(points)


def linked(
    parts: list[Moments], emulator: Emulator, places: Space, ticks: np.ndarray
) -> list[Moments]:
    """Each variable's draws mixed with the others', to be correlated as at the nearest site."""
    process, space = emulator.process, emulator.layout.space
    known = (process.active & process.spatial.has_covariance).reshape(len(parts), -1).all(axis=0)
    known &= np.isfinite(space.single.points).all(axis=1)
    if len(parts) == 1 or not known.any():
        return parts
    points, count = np.concatenate([space.single.points, places.points]), space.single.size
    sites = nearest(points, count + np.arange(places.size), np.flatnonzero(known), 1)[:, 0]
    mean, variance, draws = map(np.array, zip(*parts, strict=True))
    sd = np.sqrt(np.maximum(variance, 1e-300))[:, None]
    errors = (draws - mean[:, None]) / sd  # (variable, draw, time, place)
    for site in np.unique(sites):
        own, near = site + count * np.arange(len(parts)), sites == site
        weights = process.linear("predict").system.own.select(own).weights(_LONGEST_RESPONSE)
        weights /= np.linalg.norm(weights, axis=0)
        for law, at in by_law(process.spatial, ticks):
            correlation = np.pad(law.correlation(own) * (weights.T @ weights), (0, 1))
            cells = np.ix_(np.arange(len(ticks))[at], near)
            root = root_of(correlation[..., None])[0]
            errors[..., *cells] = np.tensordot(root, errors[..., *cells], 1)
    return list(zip(mean, variance, mean[:, None] + sd * errors, strict=True))
