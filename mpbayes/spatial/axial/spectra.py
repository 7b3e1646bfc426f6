"""The spectrum of a ring, the coherence between rings, and the densities that they give.

Only wavenumbers 0 … N/2 are stored; each stands for itself and for its mirror image. ``xp`` is
NumPy or pytensor.tensor, so that fitting and scoring share one set of formulas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from mpbayes.compute.threads import map_blocks, slices

_BLOCK_VALUES = 200_000
_MOST_SHARES = 8  # each holds its own sums


def wavenumbers(width: int) -> tuple[np.ndarray, np.ndarray]:
    """4 sin²(πc/N) for each wavenumber c, and how many of the N it stands for."""
    c = np.arange(width // 2 + 1)
    return 4 * np.sin(np.pi * c / width) ** 2, np.where((c == 0) | (2 * c == width), 1.0, 2.0)


def log_spectrum(alpha: Any, kappa: Any, frequency: Any, weight: Any, xp: Any = np) -> Any:
    """log f, where f ∝ (α² + frequency)^-(κ + ½) and has mean 1."""
    shape = -(kappa + 0.5) * xp.log1p(frequency / alpha**2)
    return shape - xp.log((weight * xp.exp(shape)).sum(axis=-1, keepdims=True) / weight.sum())


def log_coherence(xi: Any, tau: Any, separation: Any, frequency: Any, xp: Any = np) -> Any:
    """log ρ, where ρ = (ξ / (1 + frequency)^τ)^separation and separation is in degrees."""
    return separation * (xp.log(xi) - tau * xp.log1p(frequency))


def ring_logpdf(log_f: Any, power: Any, count: Any, weight: Any, xp: Any = np) -> Any:
    """Whittle's log density, exact on a ring, of ``count`` rings whose |ũ|² sum to ``power``."""
    terms = count * (np.log(2 * np.pi) + log_f) + power * xp.exp(-log_f)
    return -0.5 * (weight * terms).sum(axis=-1)


def coupling_logpdf(
    log_rho: Any, both: Any, cross: Any, count: Any, weight: Any, xp: Any = np
) -> Any:
    """What the coherence of two adjacent rings adds to their separate log densities.

    ``both`` is the sum of their powers and ``cross`` their cross-power, each divided by the
    spectra. At each wavenumber the rings form an AR(1) chain, so no other pairs matter.
    """
    rho, unexplained = xp.exp(log_rho), -xp.expm1(2 * log_rho)
    terms = count * xp.log(unexplained) + rho * (rho * both - 2 * cross) / unexplained
    return -0.5 * (weight * terms).sum(axis=-1)


@dataclass(frozen=True)
class Periodograms:
    """All that the likelihood needs of (replicate, ring, longitude) fields."""

    power: np.ndarray  # (ring, wavenumber): Σ |ũ|²
    cross: np.ndarray  # (ring - 1, wavenumber): Σ Re ũ[m] ũ*[m + 1]
    count: int

    @classmethod
    def of(cls, fields: np.ndarray) -> "Periodograms":
        count, rings, width = fields.shape
        shape = max(2 * rings - 1, 0), 2 * (width // 2 + 1)

        def work(share: slice) -> np.ndarray:
            total = np.zeros(shape)
            for block in slices(share.stop - share.start, _BLOCK_VALUES // (rings * width)):
                parts = scipy.fft.rfft(fields[share][block], norm="ortho").view(float)
                total[:rings] += np.einsum("nmc,nmc->mc", parts, parts)
                total[rings:] += np.einsum("nmc,nmc->mc", parts[:, :-1], parts[:, 1:])
            return total

        size = max(_BLOCK_VALUES // max(rings * width, 1), -(-count // _MOST_SHARES))
        sums = sum(map_blocks(work, slices(count * bool(rings), size)), np.zeros(shape))
        sums = sums[:, ::2] + sums[:, 1::2]
        return cls(sums[:rings], sums[rings:], count)

    @classmethod
    def mean(cls, versions: Sequence["Periodograms"]) -> "Periodograms":
        total, count = sum(versions[1:], versions[0]), len(versions)
        return cls(total.power / count, total.cross / count, versions[0].count)

    def __add__(self, other: "Periodograms") -> "Periodograms":
        power, cross = self.power + other.power, self.cross + other.cross
        return Periodograms(power, cross, self.count + other.count)

    def normalised(self, log_f: Any, xp: Any = np) -> tuple[Any, Any]:
        """``both`` and ``cross`` for `coupling_logpdf`."""
        power = self.power * xp.exp(-log_f)
        return power[:-1] + power[1:], self.cross * xp.exp(-(log_f[:-1] + log_f[1:]) / 2)
