"""The Gaussian law of a stack of rings: density, draws, and conditioning across gaps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from mpbayes.compute.patterns import patterns
from mpbayes.compute.threads import map_blocks
from mpbayes.spatial.axial import gaps
from mpbayes.spatial.axial.spectra import Periodograms, coupling_logpdf, ring_logpdf, wavenumbers
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.kernels.kernel import kernel

Normals = Callable[[int, int], np.ndarray]  # for a replicate, and a number of gaps


@dataclass(frozen=True)
class RingStack:
    """Fields are (replicate, ring, longitude)."""

    log_f: np.ndarray  # (ring, wavenumber)
    log_rho: np.ndarray  # (ring - 1, wavenumber), between adjacent rings
    width: int

    def subset(self, rings: np.ndarray) -> "RingStack":
        """The marginal law of some rings, which is again such a stack."""
        along = np.cumsum(np.concatenate([np.zeros_like(self.log_f[:1]), self.log_rho]), axis=0)
        return RingStack(self.log_f[rings], np.diff(along[rings], axis=0), self.width)

    def correlation(self, ring: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Between the cells with these ring and longitude numbers."""
        rings, at = np.unique(ring, return_inverse=True)
        some = self.subset(rings)
        along = np.cumsum(np.concatenate([np.zeros_like(some.log_f[:1]), some.log_rho]), axis=0)
        log_cross = (some.log_f[:, None] + some.log_f) / 2 - np.abs(along[:, None] - along)
        return scipy.fft.irfft(np.exp(log_cross), self.width)[at[:, None], at, lon[:, None] - lon]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        rings, waves = self.log_f.shape
        parts = rng.standard_normal((count, rings, 2 * waves))
        _link_rings(parts, *self._draw_weights)
        return scipy.fft.irfft(parts.view(complex), self.width, norm="ortho", overwrite_x=True)

    @cached_property
    def _draw_weights(self) -> list[np.ndarray]:
        _, weight = wavenumbers(self.width)
        factors = [
            np.exp(self.log_rho),
            np.sqrt(-np.expm1(2 * self.log_rho)),
            np.sqrt(np.exp(self.log_f) / weight),
        ]
        return [np.repeat(factor, 2, axis=1) for factor in factors]  # real and imaginary parts

    def logpdf(self, fields: np.ndarray) -> float:
        """The log density, with NaN marginalised exactly."""
        correction = 0.0
        if np.isnan(fields).any():
            (fields,), correction = self.complete(fields, [lambda row, count: np.zeros(count)])
        _, weight = wavenumbers(self.width)
        sums = Periodograms.of(fields)
        apart = ring_logpdf(self.log_f, sums.power, sums.count, weight)
        coupling = coupling_logpdf(self.log_rho, *sums.normalised(self.log_f), sums.count, weight)
        return float(apart.sum() + coupling.sum() + correction)

    def complete(self, fields: np.ndarray, normals: Sequence[Normals]) -> tuple[np.ndarray, float]:
        """(draw, *fields.shape), with NaN drawn given the rest by each of the ``normals``.

        Normals of 0 give the conditional mean. Also returns minus the log of the conditional
        density there. Added to the log density of the mean-filled fields, that gives the density
        of the observed values alone.
        """
        missing = np.isnan(fields).reshape(len(fields), -1)
        filled, table = np.empty((len(normals), *fields.shape)), self._precision_by_lag
        fields = np.require(fields, float, ["C", "W"])

        def work(pattern: tuple[np.ndarray, np.ndarray]) -> float:
            cells, rows = np.flatnonzero(pattern[0]), pattern[1]
            root = gaps.precision_root(cells, table)
            for row in rows.tolist():
                noise = np.array([draw(row, len(cells)) for draw in normals])
                gaps.fill(fields[row], cells, table, root, noise, filled[0, row])
                filled[1:, row] = filled[0, row]
                filled.reshape(len(normals), *missing.shape)[:, row, cells] = noise
            return len(rows) * (len(cells) * np.log(2 * np.pi) / 2 - np.log(root[:, -1]).sum())

        return filled, sum(map_blocks(work, patterns(missing)))

    @cached_property
    def _precision_by_lag(self) -> np.ndarray:
        """(to its own ring or the next, ring, longitudes apart), twice round."""
        rho, unexplained = np.exp(self.log_rho), -np.expm1(2 * self.log_rho)
        within = np.ones(self.log_f.shape)
        within[:-1] += rho**2 / unexplained
        within[1:] += rho**2 / unexplained
        between = -rho / unexplained * np.exp(-(self.log_f[:-1] + self.log_f[1:]) / 2)
        table = np.zeros((2, len(self.log_f), self.width))
        table[0] = scipy.fft.irfft(within * np.exp(-self.log_f), self.width)
        table[1, :-1] = scipy.fft.irfft(between, self.width)
        return np.tile(table, 2)


@kernel
def _link_rings(
    parts: np.ndarray, keep: np.ndarray, fresh: np.ndarray, amplitude: np.ndarray
) -> None:
    """Turn (replicate, ring, wave) normals into an AR(1) from ring to ring, and scale it."""
    count, rings, waves = parts.shape
    last = np.empty(waves)
    for n in range(count):
        for c in range(waves):
            last[c] = parts[n, 0, c]
            parts[n, 0, c] *= amplitude[0, c]
        for m in range(rings - 1):
            for c in range(waves):
                last[c] = keep[m, c] * last[c] + fresh[m, c] * parts[n, m + 1, c]
                parts[n, m + 1, c] = last[c] * amplitude[m + 1, c]
