"""Series at places that have no data, and so no parameters of their own."""

from dataclasses import dataclass, replace

import numpy as np

from mpbayes.parts.domain import Times
from mpbayes.parts.spatial import SpatialLaw
from mpbayes.temporal.coupled.coupling import Coupling
from mpbayes.temporal.linear import LinearLaw, combined
from mpbayes.temporal.periodic import PeriodicSpace
from mpbayes.temporal.state_space import StateSpace
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.conditioning import Moments, smooth
from mpbayes.varma.prediction.kriging import Kriged, Sites, krige


@dataclass(frozen=True)
class Places:
    """A process with new sites added at its end, and the kriged parameters of those.

    What is kriged has errors that are nearly independent: the mean's coefficients on an
    orthonormal basis, the log of the series' standard deviation, and its partial
    autocorrelations. Those, unlike coefficients, can be compared between orders.
    """

    process: Anomalies
    _law: LinearLaw
    _to_terms: np.ndarray
    _mean: list[Kriged]
    _dynamics: list[Kriged]
    _loadings: list[Kriged]  # on the modes of a coupled law, in the values' units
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
        """``sound`` marks the sites to interpolate from; ``rows`` are the data's (row, term)."""
        coupling, law, points, count = law.coupling, law.uncoupled, sites.points, len(places.points)
        spatial, used = spatial.extended(places.points), law.active & ~np.isnan(points).any(axis=1)
        used = used & sound if (used & sound).sum() >= 10 else used
        if len(np.unique(points[used], axis=0)) < 3:
            raise ValueError("Predicting at new places needs fitted sites at 3 or more positions.")
        triangle, known = np.linalg.qr(rows, mode="r"), law.dynamics.select(used)
        sites = sites.select(used)
        mean = krige(triangle @ law.coefficients[:, used], sites, places, slope=True)
        steady = law.steady is not None
        log_sd = np.log(law.sigma[used] * (1 if steady else np.sqrt(known.variance)))
        fields = np.vstack([log_sd, np.arctanh(known.partial_autocorrelations().T)])

        def interpolated(rows: np.ndarray) -> np.ndarray:
            kriged = krige(rows, sites, places, slope=False)
            return np.reshape([field.mean for field in kriged], (len(rows), count))

        # No slope here: carried far, it would make a series explosive.
        dynamics = krige(fields, sites, places, slope=False)
        sigma, new = _dynamics(np.array([field.mean for field in dynamics]))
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
        if isinstance(coupling, Coupling):
            units = np.exp(log_sd) / np.sqrt(known.variance)
            loadings = krige(coupling.loadings[:, used] * units, sites, places, slope=False)
            coupling = coupling.extended(new.ar, np.array([each.mean for each in loadings]) / sigma)
        active = np.r_[law.active, sigma > 0]
        process = Anomalies(law.dynamics.joined(new), spatial, active, coupling)
        return cls(process, law, np.linalg.inv(triangle), mean, dynamics, loadings, factor)

    def draw_parameters(self, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        """Draws of the mean, the dynamics and the loadings, each (field, draw, place)."""
        fields = self._mean + self._dynamics + self._loadings
        drawn = np.array([field.draw(rng, count) for field in fields])
        return np.split(drawn, np.cumsum([len(self._mean), len(self._dynamics)]))

    def predict(
        self,
        x: np.ndarray,
        times: Times,
        generators: list[np.random.Generator],
        parameters: list[np.ndarray],
        factor: float,
    ) -> Moments:
        """The mean, variance and draws at the new places, on the scale of the temporal law.

        ``x`` (time, site, version) are one member's anomalies, and ``factor`` corrects the model's
        variance of them. ``times`` has the covariates of the new places.
        """
        centre = np.array([field.mean for field in self._dynamics])
        count = centre.shape[1]
        new = np.arange(x.shape[1] + count) >= x.shape[1]
        padded = np.pad(x, [(0, 0), (0, count), (0, 0)], constant_values=np.nan)
        mean, variance, draws = (
            a[..., new] for a in smooth(self.process, padded, times.ticks, new, generators)
        )
        variance, draws = factor * variance, mean + np.sqrt(factor) * (draws - mean)

        sigma, terms = _dynamics(centre)[0], self._law.terms(times)
        basis = np.einsum("tk...,kj->tj...", terms, self._to_terms)
        levels, doubts = (
            np.reshape([getattr(f, k) for f in self._mean], (-1, count))
            for k in ("mean", "variance")
        )
        variance = variance * sigma**2 * np.exp(2 * self._dynamics[0].variance)
        for unit, field in zip(np.eye(len(centre)), self._dynamics, strict=True):
            shift = np.outer(unit, np.sqrt(field.variance))
            above, below = (_recoloured(mean, centre, centre + s) for s in (shift, -shift))
            variance += ((above - below) / 2) ** 2
        season, (driven, driven_draws) = (
            self._factor.scale(times),
            self._driven(padded, parameters[2]),
        )
        variance += driven
        for k in range(len(draws)):
            series = _recoloured(draws[k], centre, parameters[1][:, k]) + driven_draws[k]
            draws[k] = combined(basis, parameters[0][:, k]) + season * series
        variance = season**2 * variance + combined(basis**2, doubts)
        return combined(basis, levels) + season * sigma * mean, variance, draws

    def _driven(self, x: np.ndarray, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance and the draws of the error that kriging the loadings leaves."""
        coupling, own = self.process.coupling, self._factor.dynamics
        if not isinstance(coupling, Coupling):
            return np.zeros(1), np.zeros(drawn.shape[1])
        earlier = np.pad(coupling.amplitudes(x.mean(axis=-1))[:-1], [(1, 0), (0, 0)])
        variance, draws = np.zeros(1), np.zeros(1)
        for amplitude, field, versions in zip(earlier.T, self._loadings, drawn, strict=True):
            response = np.outer(amplitude, np.ones(len(field.mean)))
            own.advance(np.zeros(own.state_shape), response)
            variance = variance + response**2 * field.variance
            draws = draws + response * (versions - field.mean)[:, None]
        return variance, draws


def _dynamics(fields: np.ndarray) -> tuple[np.ndarray, StateSpace]:
    """σ and the rest, from the log sd and the transformed partial autocorrelations."""
    partial = np.tanh(fields[1:].T)
    sigma = np.exp(fields[0]) * np.sqrt((1 - partial**2).prod(axis=1))
    return sigma, StateSpace.of_partial(partial)


def _with_seasons(known: PeriodicSpace, new: StateSpace, terms: np.ndarray) -> PeriodicSpace:
    """With (lag × wave, place) seasonal terms, except where they would make it explosive."""
    seasonal = np.zeros((*new.ar.shape, len(known.waves)))
    given = terms.T.reshape(len(new.ar), -1, len(known.waves))[:, : new.ar.shape[1]]
    seasonal[:, : given.shape[1]] = given
    tried = replace(known.on(new), seasonal=seasonal)
    return replace(tried, seasonal=seasonal * ~tried.explosive[:, None, None])


def _recoloured(x: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The series that the innovations behind ``x`` would give under other dynamics."""
    (_, before), (sigma, after) = _dynamics(old), _dynamics(new)
    return sigma * before.recoloured(x, after)
