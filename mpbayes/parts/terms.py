"""The terms of a regression on time: a constant, the trend, harmonics, covariates and products."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from mpbayes.parts.domain import Times

TREND = "trend"  # the tick, unless a covariate has this name
TICK = "(tick)"  # always the tick
COLLINEAR = 1e-7  # the share of a term's length that the earlier terms leave unexplained


class Wave(NamedTuple):
    """cos(frequency · tick - shift), with a label such as "sin2"."""

    label: str
    frequency: float
    shift: float


Factor = Wave | str  # or a *driver*, by name: the trend or a covariate


@dataclass(frozen=True)
class Terms:
    """Each column is a product of factors, so that one of none is the constant.

    Drivers are taken from their ``centres``, which are numbers or (site,), or from 0.
    """

    columns: tuple[tuple[Factor, ...], ...]
    centres: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def of(cls, factors: Iterable[Factor]) -> "Terms":
        """With a column for each."""
        return cls(tuple((factor,) for factor in factors))

    def __len__(self) -> int:
        return len(self.columns)

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(self.columns + other.columns, {**self.centres, **other.centres})

    @property
    def labels(self) -> list[str]:
        """Such as "gmt", "cos1" and "cos1:gmt"."""
        return [":".join(getattr(f, "label", str(f)) for f in column) for column in self.columns]

    @property
    def drivers(self) -> list[str]:
        return list(dict.fromkeys(f for c in self.columns for f in c if isinstance(f, str)))

    @property
    def cyclic(self) -> list[int]:
        """The positions of the constant and the harmonics."""
        return [k for k, c in enumerate(self.columns) if all(isinstance(f, Wave) for f in c)]

    def about(self, centres: Mapping[str, Any]) -> "Terms":
        return replace(self, centres=centres)

    def design(self, times: Times) -> np.ndarray:
        """(member or 1, time, column, site or 1)."""
        ones = np.ones((1, len(times.ticks), 1))
        if not self.columns:
            return ones[:, :, :0, None]
        factors = {f: self._values(f, times) for column in self.columns for f in column}
        columns = [reduce(np.multiply, map(factors.__getitem__, c), ones) for c in self.columns]
        return np.stack(np.broadcast_arrays(*columns), axis=2)

    def at(self, times: Times) -> np.ndarray:
        """The first member's, as (time, column) or (time, column, site)."""
        design = self.design(times)[0]
        return design if design.shape[-1] > 1 else design[..., 0]

    def uncentring(self) -> np.ndarray:
        """(column, column, site or 1): turns coefficients into those without the centres.

        A column may have one centred driver, and what is left of it must be a column too.
        """
        matrix = np.eye(len(self))[..., None].repeat(
            max(map(np.size, [0, *self.centres.values()])), 2
        )
        for k, column in enumerate(self.columns):
            for driver in self.centres.keys() & set(column):
                rest = tuple(factor for factor in column if factor != driver)
                matrix[self.columns.index(rest), k] = -self.centres[driver]
        return matrix

    def _values(self, factor: Factor, times: Times) -> np.ndarray:
        if isinstance(factor, Wave):
            return np.cos(factor.frequency * times.ticks - factor.shift)[None, :, None]
        return _driver(factor, times) - self.centres.get(factor, 0)


def _driver(name: str, times: Times) -> np.ndarray:
    """(member or 1, time, site or 1)."""
    if name in times.names:
        return times.table[:, :, times.names.index(name)]
    if name not in (TREND, TICK):
        times.covariate(name)  # which says what is lacking
    return times.ticks[None, :, None].astype(float)


def means_of(drivers: Iterable[str], times: Times) -> dict[str, float]:
    return {name: float(_driver(name, times).mean()) for name in drivers}


def site_means_of(drivers: Iterable[str], times: Times) -> dict[str, np.ndarray]:
    """Each as (site or 1,)."""
    return {name: _driver(name, times).mean(axis=(0, 1)) for name in drivers}


def on_baselines(parameter: str, drivers: Iterable[str], times: Times) -> list[str]:
    """Lines for a warning, about pooling a parameter that holds at one centre for all sites."""
    by_name = {name: _driver(name, times) for name in drivers}
    return [
        f"{parameter} is pooled, but the covariate {name!r} has another baseline at each site, "
        "which spoils that. Take each site's own mean from it"
        for name, values in by_name.items()
        if values.mean(axis=(0, 1)).std() > values.std(axis=(0, 1)).mean()
    ]


def combined(terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """(time, site), from (time, term[, site]) terms and (term, site) coefficients."""
    if terms.ndim == 2:
        return terms @ coefficients
    return np.einsum("tks,ks->ts", terms, coefficients)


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
