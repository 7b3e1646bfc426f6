"""Series at places that have no data, and so no parameters of their own."""

from dataclasses import dataclass

import numpy as np

from mpbayes.temporal import recursion
from mpbayes.temporal.moments import partial_autocorrelations
from mpbayes.temporal.sites import Sites
from mpbayes.temporal.stationary import from_partial
from mpbayes.varma.prediction.conditioning import smooth
from mpbayes.varma.prediction.kriging import Kriged, krige
from mpbayes.varma.process import Process

_EXTRA_LAGS = 3  # with which an autoregression stands in for MA terms


@dataclass(frozen=True)
class Places:
    """A process with new sites added at its end, and the kriged parameters of those.

    What is kriged has errors that are nearly independent: the mean's coefficients on an
    orthonormal basis, the log of the series' standard deviation, and its partial
    autocorrelations. Unlike φ and θ, the last are comparable between sites of different orders.
    """

    process: Process
    _to_terms: np.ndarray
    _mean: list[Kriged]
    _dynamics: list[Kriged]
    _seasonal: np.ndarray  # (term, place)

    @classmethod
    def of(
        cls,
        process: Process,
        points: np.ndarray,
        sound: np.ndarray,
        places: np.ndarray,
        design: np.ndarray,
    ) -> "Places":
        """``sound`` marks the sites to interpolate from; ``design`` is the data's (row, term)."""
        law, sites = process.law.extended(places), process.sites
        used = sites.random & ~np.isnan(points).any(axis=1)
        used = used & sound if (used & sound).sum() >= 10 else used
        if len(np.unique(points[used], axis=0)) < 3:
            raise ValueError("Predicting at new places needs fitted sites at 3 or more positions.")
        ar, ma = (recursion.orders(lags[used]).max() for lags in (sites.phi, sites.theta))
        order = ar + (ma + _EXTRA_LAGS) * bool(ma)
        gamma = recursion.autocovariance(sites.phi[used], sites.theta[used], order)
        partial = partial_autocorrelations(gamma / gamma[:, :1], order, limit=1 - 1e-7)
        triangle = np.linalg.qr(design, mode="r")
        mean = krige(triangle @ sites.coefficients[:, used], points[used], places, slope=True)
        # No slope here: carried far, it would make a series explosive.
        fields = np.vstack(
            [np.log(sites.sigma[used] * np.sqrt(gamma[:, 0])), np.arctanh(partial.T)]
        )
        dynamics = krige(fields, points[used], places, slope=False)

        sigma, phi = _dynamics(np.array([field.mean for field in dynamics]))
        width = max(order, sites.phi.shape[1])
        extended = Sites(
            np.zeros((0, len(used) + len(places))),
            np.concatenate([sites.sigma, sigma]),
            np.concatenate(
                [np.pad(a, [(0, 0), (0, width - a.shape[1])]) for a in (sites.phi, phi)]
            ),
            np.pad(sites.theta, [(0, len(places)), (0, 0)]),
        )
        seasonal = np.zeros((len(triangle), len(places)))
        if sites.seasonal is not None:
            varying = sites.seasonal.any(axis=1)
            kriged = krige(sites.seasonal[varying][:, used], points[used], places, slope=False)
            seasonal[varying] = [field.mean for field in kriged]
        return cls(Process(extended, law), np.linalg.inv(triangle), mean, dynamics, seasonal)

    def draw_parameters(
        self, rng: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the mean's and of the dynamics' fields, each (field, draw, place)."""
        drawn = np.array([field.draw(rng, count) for field in self._mean + self._dynamics])
        return drawn[: len(self._mean)], drawn[len(self._mean) :]

    def predict(
        self,
        x: np.ndarray,
        design: np.ndarray,
        generators: list[np.random.Generator],
        parameters: tuple[np.ndarray, np.ndarray],
        factor: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, variance and draws at the new places, in the data's units.

        ``x`` (step, site) are one member's zero-mean series in units of σ, and ``factor``
        corrects the model's variance of them.
        """
        centre = np.array([field.mean for field in self._dynamics])
        count = centre.shape[1]
        new = np.arange(x.shape[1] + count) >= x.shape[1]
        padded = np.pad(x, [(0, 0), (0, count)], constant_values=np.nan)
        mean, variance, draws = (a[..., new] for a in smooth(self.process, padded, new, generators))
        variance, draws = factor * variance, mean + np.sqrt(factor) * (draws - mean)

        sigma, basis = self.process.sites.sigma[new], design @ self._to_terms
        levels, doubts = (
            np.reshape([getattr(f, k) for f in self._mean], (-1, count))
            for k in ("mean", "variance")
        )
        variance = variance * sigma**2 * np.exp(2 * self._dynamics[0].variance)
        for unit, field in zip(np.eye(len(centre)), self._dynamics, strict=True):
            step = np.outer(unit, np.sqrt(field.variance))
            above, below = (_recoloured(mean, centre, centre + s) for s in (step, -step))
            variance += ((above - below) / 2) ** 2
        season = np.exp(design @ self._seasonal)
        for k in range(len(draws)):
            series = _recoloured(draws[k], centre, parameters[1][:, k])
            draws[k] = basis @ parameters[0][:, k] + season * series
        variance = season**2 * variance + basis**2 @ doubts
        return basis @ levels + season * sigma * mean, variance, draws


def _dynamics(fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """σ and φ from the log standard deviation and the transformed partial autocorrelations."""
    partial = np.tanh(fields[1:].T)
    return np.exp(fields[0]) * np.sqrt((1 - partial**2).prod(axis=1)), from_partial(partial)


def _recoloured(x: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The series that the innovations behind ``x`` would give under other dynamics."""
    (_, old_phi), (sigma, phi) = _dynamics(old), _dynamics(new)
    ar, ma = recursion.state_form(phi, -old_phi)
    values = np.array(x, order="C")
    recursion.advance(np.zeros(ar.shape), values, ar, ma)
    return sigma * values
