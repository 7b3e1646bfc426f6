"""The Gaussian law of a stack of rings: density, draws, and conditioning across gaps."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs

from mpbayes.compute.threads import map_blocks
from mpbayes.spatial.axial.spectra import Periodograms, coupling_logpdf, ring_logpdf, wavenumbers
from mpbayes.spatial.patterns import patterns
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.kernel import kernel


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
        fields, correction = self.complete(fields)
        _, weight = wavenumbers(self.width)
        sums = Periodograms.of(fields)
        apart = ring_logpdf(self.log_f, sums.power, sums.count, weight)
        coupling = coupling_logpdf(self.log_rho, *sums.normalised(self.log_f), sums.count, weight)
        return float(apart.sum() + coupling.sum() + correction)

    def complete(
        self, fields: np.ndarray, normals: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """Fill NaN with its conditional mean, or with a conditional draw given a normal for each.

        Also returns minus the log of the conditional density at its mean. Added to the log
        density of the mean-filled fields, that gives the density of the observed values alone.
        """
        missing = np.isnan(fields).reshape(len(fields), -1)
        if not missing.any():
            return fields, 0.0
        filled = np.nan_to_num(fields).reshape(missing.shape)
        pull = self._times_precision(filled.reshape(fields.shape)).reshape(missing.shape)
        if normals is not None:
            filled[missing] = normals

        def work(pattern: tuple[np.ndarray, np.ndarray]) -> float:
            at, rows = np.flatnonzero(pattern[0]), pattern[1]
            if not at.size:
                return 0.0
            cells = np.ix_(rows, at)
            root = cholesky_banded(self._precision_band(at), lower=True, check_finite=False)
            noise, _ = dtbtrs(root, filled[cells].T, uplo="L", trans="T")
            filled[cells] = (noise - cho_solve_banded((root, True), pull[cells].T)).T
            return len(rows) * (len(at) * np.log(2 * np.pi) / 2 - np.log(root[0]).sum())

        correction = sum(map_blocks(work, patterns(missing)))
        return filled.reshape(fields.shape), correction

    @cached_property
    def _precision(self) -> tuple[np.ndarray, np.ndarray]:
        """The spectra of the precision within each ring, and between adjacent rings."""
        rho, unexplained = np.exp(self.log_rho), -np.expm1(2 * self.log_rho)
        within = np.ones(self.log_f.shape)
        within[:-1] += rho**2 / unexplained
        within[1:] += rho**2 / unexplained
        between = -rho / unexplained * np.exp(-(self.log_f[:-1] + self.log_f[1:]) / 2)
        return within * np.exp(-self.log_f), between

    def _times_precision(self, fields: np.ndarray) -> np.ndarray:
        within, between = self._precision
        waves = scipy.fft.rfft(fields)
        product = within * waves
        product[:, :-1] += between * waves[:, 1:]
        product[:, 1:] += between * waves[:, :-1]
        return scipy.fft.irfft(product, self.width)

    @cached_property
    def _precision_by_lag(self) -> np.ndarray:
        """(rings apart: 0, 1 or more, ring, longitudes apart)."""
        table = np.zeros((3, len(self.log_f), self.width))
        table[0], table[1, :-1] = (scipy.fft.irfft(part, self.width) for part in self._precision)
        return table

    def _precision_band(self, cells: np.ndarray) -> np.ndarray:
        """The precision among sorted cells, which is banded: only adjacent rings interact."""
        ring, lon = np.divmod(cells, self.width)
        here = np.arange(len(cells))
        depth = (np.searchsorted(ring, ring + 2) - here).max()
        there = np.minimum(here + np.arange(depth)[:, None], len(cells) - 1)
        return self._precision_by_lag[np.minimum(ring[there] - ring, 2), ring, lon[there] - lon]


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
