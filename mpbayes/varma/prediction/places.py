"""Series at places that have no data, and so no parameters of their own."""

from dataclasses import dataclass, replace

import numpy as np

from mpbayes.parts.domain import EVERY, Times
from mpbayes.parts.dynamics import Dynamics
from mpbayes.parts.spatial import SpatialLaw
from mpbayes.parts.terms import combined
from mpbayes.temporal.coupled.coupling import Coupled
from mpbayes.temporal.coupled.spans import Spans, means_before
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.periodic import PeriodicSpace
from mpbayes.temporal.state_space import StateSpace
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.calibration import Calibration
from mpbayes.varma.prediction.conditioning import Moments, smooth
from mpbayes.varma.prediction.coordinates import Coordinates
from mpbayes.varma.prediction.kriging import Kriged, Sites, krige


@dataclass(frozen=True)
class Places:
    """A process with new sites added at its end, and the kriged parameters of those.

    What is kriged has errors that are nearly independent: the mean's coefficients on an
    orthonormal basis, and the `Coordinates` of the dynamics.
    """

    process: Anomalies
    _law: LinearLaw
    _coordinates: Coordinates
    _to_terms: np.ndarray
    _mean: list[Kriged]
    _dynamics: list[Kriged]
    _loadings: list[Kriged]  # of `_shared_loadings`, in the values' units
    _factor: LinearLaw  # at the new places; its scale is what multiplies σ

    @classmethod
    def of(
        cls,
        law: LinearLaw,
        spatial: SpatialLaw,
        sites: Sites,
        sound: np.ndarray,
        places: Sites,
        rows: np.ndarray,
    ) -> "Places":
        """``sound`` marks the sites to interpolate from; ``rows`` are the data's (row, term).

        ``spatial`` has the places after the sites.
        """
        coupling, law, points, count = law.coupling, law.uncoupled, sites.points, len(places.points)
        used = law.active & ~np.isnan(points).any(axis=1)
        used = used & sound if (used & sound).sum() >= 10 else used
        if len(np.unique(points[used], axis=0)) < 3:
            raise ValueError("Predicting at new places needs fitted sites at 3 or more positions.")
        triangle, known = np.linalg.qr(rows, mode="r"), law.dynamics.select(used)
        sites = sites.select(used)
        mean = krige(triangle @ law.coefficients[:, used], sites, places, slope=True)
        steady = law.steady is not None
        log_sd = np.log(law.sigma[used] * (1 if steady else np.sqrt(known.variance)))
        coordinates = Coordinates.of(known)

        def interpolated(rows: np.ndarray) -> np.ndarray:
            kriged = krige(rows, sites, places, slope=False)
            return np.reshape([field.mean for field in kriged], (len(rows), count))

        # No slope here: carried far, it would make a series explosive.
        dynamics = krige(coordinates.fields(log_sd, known), sites, places, slope=False)
        sigma, new = coordinates.dynamics(np.array([field.mean for field in dynamics]))
        if isinstance(known, PeriodicSpace):
            new = _with_seasons(known, new, interpolated(known.seasonal.reshape(used.sum(), -1).T))
        factor = replace(
            LinearLaw.standard(new, sigma > 0),
            sigma=np.sqrt(new.variance) if steady else np.ones(count),
            scaling=None if law.scaling is None else interpolated(law.scaling[:, used]),
            scaling_terms=law.scaling_terms or law.terms,
            steady=np.ones(count, dtype=bool) if steady else None,
        )
        loadings = []
        system: Dynamics = law.dynamics.joined(new)
        if isinstance(coupling, Coupled):
            units = np.exp(log_sd) / np.sqrt(known.variance)
            loadings = krige(
                _shared_loadings(coupling)[:, used] * units, sites, places, slope=False
            )
            shared = np.array([each.mean for each in loadings]) / sigma
            system = _extended(coupling, new, shared, interpolated(coupling.spans.own[:, used]))
        active = np.r_[law.active, sigma > 0]
        process = Anomalies(system, spatial, active, aligned=True)
        return cls(
            process, law, coordinates, np.linalg.inv(triangle), mean, dynamics, loadings, factor
        )

    def draw_parameters(self, generators: list[np.random.Generator]) -> list[np.ndarray]:
        """Draws of the mean, the dynamics and the loadings, each (field, draw, place)."""
        fields, count = self._mean + self._dynamics + self._loadings, len(self._factor.sigma)
        drawn = [[field.draw(rng) for rng in generators] for field in fields]
        shaped = np.reshape(drawn, (len(fields), len(generators), count))
        return np.split(shaped, np.cumsum([len(self._mean), len(self._dynamics)]))

    def conditioned(
        self,
        x: np.ndarray,
        ticks: np.ndarray,
        generators: list[np.random.Generator],
        calibration: Calibration,
    ) -> Moments:
        """The anomalies at the new places, given one member's (time, site, version)."""
        padded = self._padded(x)
        new = np.arange(padded.shape[1]) >= x.shape[1]
        found = smooth(self.process, padded, ticks, new, generators).select(EVERY, new)
        factor = calibration.factor_of(found.variance / self._factor.dynamics.variance_at(ticks))
        return found.scaled(np.sqrt(factor), found.mean)

    def _padded(self, x: np.ndarray) -> np.ndarray:
        return np.pad(x, [(0, 0), (0, len(self._factor.sigma)), (0, 0)], constant_values=np.nan)

    def scores(
        self, anomalies: Moments, x: np.ndarray, times: Times, parameters: list[np.ndarray]
    ) -> Moments:
        """`conditioned` anomalies on the scale of the temporal law, with its parameters' errors.

        ``times`` has the covariates of the new places.
        """
        centre, (mean, variance, draws, apart) = (
            np.array([f.mean for f in self._dynamics]),
            anomalies,
        )
        count, padded = centre.shape[1], self._padded(x)
        sigma, terms = self._coordinates.dynamics(centre)[0], self._law.terms(times)
        basis = np.einsum("tk...,kj->tj...", terms, self._to_terms)
        levels, variances = (
            np.reshape([getattr(f, k) for f in self._mean], (-1, count))
            for k in ("mean", "variance")
        )
        variance = variance * sigma**2 * np.exp(2 * self._dynamics[0].variance)
        for unit, field in zip(np.eye(len(centre)), self._dynamics, strict=True):
            shift = np.outer(unit, np.sqrt(field.variance))
            above, below = (
                self._coordinates.recoloured(mean, centre, centre + s) for s in (shift, -shift)
            )
            variance += ((above - below) / 2) ** 2
        season, (driven, driven_draws) = (
            self._factor.scale(times),
            self._driven(padded, parameters[2]),
        )
        variance += driven
        for k in range(len(draws)):
            series = (
                self._coordinates.recoloured(draws[k], centre, parameters[1][:, k])
                + driven_draws[k]
            )
            draws[k] = combined(basis, parameters[0][:, k]) + season * series
        variance = season**2 * variance + combined(basis**2, variances)
        mean = combined(basis, levels) + season * sigma * mean
        return Moments(mean, variance, draws, season * sigma * apart)

    def _driven(self, x: np.ndarray, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance and the draws of the error that kriging the loadings leaves."""
        coupling, own = self.process.system, self._factor.dynamics
        if not isinstance(coupling, Coupled):
            return np.zeros(1), np.zeros(drawn.shape[1])
        earlier = _shared_terms(coupling, x.mean(axis=-1))
        variance, draws = np.zeros(1), np.zeros(1)
        for amplitude, field, versions in zip(earlier.T, self._loadings, drawn, strict=True):
            response = np.outer(amplitude, np.ones(len(field.mean)))
            own.advance(np.zeros(own.state_shape), response)
            variance = variance + response**2 * field.variance
            draws = draws + response * (versions - field.mean)[:, None]
        return variance, draws


def _shared_loadings(coupling: Coupled) -> np.ndarray:
    """(term, site): on the modes' last amplitudes, and on those of their means that are used."""
    slow = coupling.spans.loadings
    return np.vstack([coupling.loadings, slow[slow.any(axis=-1)]])


def _shared_terms(coupling: Coupled, x: np.ndarray) -> np.ndarray:
    """(time, term): what those loadings multiply."""
    amplitudes, spans = coupling.amplitudes(x), coupling.spans
    in_use = np.asarray(spans.loadings.any(axis=-1))
    means = [
        means_before(amplitudes[None], length)[0][:, used]
        for length, used in zip(spans.lengths, in_use, strict=True)
    ]
    return np.hstack([np.pad(amplitudes[:-1], [(1, 0), (0, 0)]), *means])


def _extended(coupling: Coupled, new: StateSpace, shared: np.ndarray, own: np.ndarray) -> Coupled:
    """With new places. The effects of their ``own`` means are cut where they might not fade."""
    spans, (loadings, rest) = coupling.spans, np.split(shared, [len(coupling.loadings)])
    slow = np.zeros((*spans.loadings.shape[:2], len(new.ar)))
    slow[spans.loadings.any(axis=-1)] = rest
    for factor in (1, 0.7, 0.3, 0):
        extended = coupling.extended(new, loadings, Spans(spans.lengths, factor * own, slow))
        if not own.size or extended.growth < 1:
            break
    return extended


def _with_seasons(known: PeriodicSpace, new: StateSpace, terms: np.ndarray) -> PeriodicSpace:
    """With (lag × wave, place) seasonal terms, except where they would make it explosive."""
    seasonal = terms.T.reshape(*new.ar.shape, len(known.waves))
    tried = replace(known, ar=new.ar, ma=new.ma, seasonal=seasonal)
    return replace(tried, seasonal=seasonal * ~tried.explosive[:, None, None])
