"""The terms of the mean: constant, trend, harmonics and covariates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mpbayes.parts.domain import Times

TREND = "trend"
COLLINEAR = 1e-7  # the share of a term's length that the earlier terms leave unexplained


@dataclass(frozen=True)
class Mean:
    """m[t] = mu + trend · t + Σ beta[k] · x[k, t], where t is the tick."""

    constant: bool
    trend: bool
    harmonics: int
    period: float | None
    covariates: tuple[str, ...]
    variance_harmonics: int = 0  # the first harmonics also shape the log standard deviation
    seasonal_slopes: tuple[tuple[str, int], ...] = ()  # drivers whose coefficients have harmonics

    def __post_init__(self) -> None:
        if taken := set(self.covariates) & set(self._waves):
            raise ValueError(
                f"The name {taken.pop()!r} is that of a harmonic. Rename the covariate."
            )

    @property
    def scalars(self) -> list[str]:
        """The terms that are parameters of their own."""
        return [name for name, used in [("mu", self.constant), ("trend", self.trend)] if used]

    @property
    def labels(self) -> list[str]:
        """The entries of ``beta``."""
        return [*self._waves, *self.covariates, *map(":".join, self._products)]

    @property
    def parameters(self) -> list[str]:
        return [*self.scalars, "beta"] if self.labels else self.scalars

    @property
    def seasonal(self) -> list[int]:
        """The positions of the constant and the harmonics among the terms."""
        first = len(self.scalars)
        harmonics = list(range(first, first + len(self._waves)))
        return [0, *harmonics] if self.constant else harmonics

    @property
    def variance_labels(self) -> list[str]:
        """The entries of ``gamma``."""
        return [label for label in self._waves if int(label[3:]) <= self.variance_harmonics]

    @property
    def _waves(self) -> list[str]:
        return list(waves(self.harmonics, self.period, np.zeros(0)))

    @property
    def _products(self) -> list[tuple[str, str]]:
        return [
            (wave, driver)
            for driver, count in self.seasonal_slopes
            for wave in waves(count, self.period, np.zeros(0))
        ]

    def design(self, times: Times) -> np.ndarray:
        """The terms, as (member or 1, time, term, site or 1)."""
        ticks = times.ticks
        columns = [np.ones(len(ticks)) if name == "mu" else ticks * 1.0 for name in self.scalars]
        cycles = waves(self.harmonics, self.period, ticks)
        columns += cycles.values()
        table = times.table if self.covariates else Times.at(ticks).table
        members, length, _, sites = table.shape
        shared = np.reshape(columns, (len(columns), length)).T[..., None]
        shared = np.broadcast_to(shared, (members, length, len(columns), sites))
        products = [
            np.broadcast_to(cycles[wave][:, None] * drivers(times)[name], (members, length, sites))
            for wave, name in self._products
        ]
        return np.concatenate([shared, table, *(each[:, :, None] for each in products)], axis=2)

    def terms(self, times: Times) -> np.ndarray:
        """One member's, as `LinearLaw` takes them."""
        return _of_first_member(self.design(times))


@dataclass(frozen=True)
class Spread:
    """The terms of the log standard deviation: harmonics, then drivers less their centres."""

    harmonics: int
    period: float | None
    centres: Mapping[str, float]

    def design(self, times: Times) -> np.ndarray:
        """(member or 1, time, term, site or 1)."""
        cycles = waves(self.harmonics, self.period, times.ticks).values()
        columns = [wave[None, :, None] for wave in cycles]
        columns += [drivers(times)[name] - centre for name, centre in self.centres.items()]
        return np.stack(np.broadcast_arrays(*columns), axis=2)

    def terms(self, times: Times) -> np.ndarray:
        return _of_first_member(self.design(times))


def _of_first_member(design: np.ndarray) -> np.ndarray:
    return design[0] if design.shape[-1] > 1 else design[0, ..., 0]


def drivers(times: Times) -> dict[str, np.ndarray]:
    """The trend and each covariate, as (member or 1, time, site or 1)."""
    covariates = {name: times.table[:, :, k] for k, name in enumerate(times.names)}
    return {TREND: times.ticks[None, :, None].astype(float)} | covariates


def waves(harmonics: int, period: float | None, ticks: np.ndarray) -> dict[str, np.ndarray]:
    """By label. At two time steps a cycle, the sine is always zero, and is left out."""
    found = {}
    for k in range(1, harmonics + 1):
        angle = 2 * np.pi * k * ticks / (period or np.nan)
        found[f"cos{k}"] = np.cos(angle)
        if 2 * k != period:
            found[f"sin{k}"] = np.sin(angle)
    return found


def check_independent(rows: np.ndarray, names: list[str], whose: str) -> None:
    """Name the first term of (row, term) that the terms before it explain."""
    if not rows.size:
        return
    unexplained = np.abs(np.diag(np.linalg.qr(rows, mode="r")))
    for k, length in enumerate(np.linalg.norm(rows, axis=0)[: len(unexplained)]):
        if unexplained[k] <= COLLINEAR * length:
            cause = f"is collinear with {', '.join(names[:k])}" if length else "is all zero"
            raise ValueError(
                f"The term {names[k]!r} of {whose} {cause}, so its coefficient cannot be "
                "estimated. Leave it out, or leave out the term that it repeats."
            )


def checked_period(period: float | None) -> float | None:
    if period is not None and not (
        isinstance(period, int | float | np.number) and 2 <= period < np.inf
    ):
        raise ValueError(f"`period` must be at least 2 time steps; got {period!r}.")
    return period and float(period)


def typical(design: np.ndarray) -> np.ndarray:
    """(member or 1, time, term): if the terms vary by site, those that vary most over time."""
    if design.shape[-1] == 1:
        return design[..., 0]
    return design[..., design.std(axis=(0, 1)).sum(axis=0).argmax()]


def check_period(harmonics: int, period: float | None) -> None:
    if harmonics and period is None:
        raise ValueError(
            "The times are plain numbers, so the length of a year is unknown. Give the "
            "harmonics their `period` in time steps, such as period=12 for months."
        )
    if period is not None and 2 * harmonics > period:
        raise ValueError(
            f"A period of {period:g} time step(s) has room for {int(period // 2)} harmonics, "
            f"not {harmonics}. Lower `harmonics`, or set another `period`."
        )
