"""What prediction needs of a temporal law: series that are linear in their innovations."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

Noise = Callable[[np.random.Generator, np.ndarray], np.ndarray]  # (tick, site) innovations


class Dynamics(Protocol):
    """Series x of mean 0 at all sites, driven by innovations of variance 1.

    x is the sum of two: each site's own series of the same innovations, and a *driven* share that
    the past of all sites settles. So all that holds for sites that follow only their own past,
    from gaps to kriging, holds for x less that share. Series are (time, site), and states (entry,
    site). A state has the entries of `own` first.
    """

    @property
    def own(self) -> Any:
        """The `StateSpace` of the sites' own series."""

    @property
    def is_coupled(self) -> bool:
        """Whether there is a driven share, so that no site can be taken alone."""

    @property
    def order(self) -> int:
        """How many first values are only conditioned on."""

    @property
    def window(self) -> int:
        """Over how many steps the driven share takes means, so that a gap in them matters."""

    @property
    def memory(self) -> float:
        """The slowest factor by which a disturbance fades; 1 or more if one grows."""

    @property
    def burn_in(self) -> int:
        """For how many steps a run must go on from `first_state` to be stationary."""

    def since(self, tick: int) -> "Dynamics":
        """The same, for series that begin at this tick."""

    def given(self, noise: Noise) -> "Dynamics":
        """The same, once it is known how the innovations are correlated."""

    def first_state(self, noise: Callable[[int], np.ndarray]) -> np.ndarray:
        """A state to start from. ``noise(n)`` draws n fields of innovations."""

    def advance(self, state: np.ndarray, innovations: np.ndarray) -> None:
        """Replace the innovations by x, and ``state`` by the next."""

    def variance_at(self, ticks: np.ndarray) -> np.ndarray:
        """Of x, as (time, site) or (site,)."""

    def driven(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The driven share of series with gaps, and its entries of the state after them.

        Runs with the same gaps may lie on an axis before that of the sites.
        """

    def add_driven(self, own: np.ndarray, state: np.ndarray) -> None:
        """Replace the own series by x, and the driven entries of a state by the next.

        Both may have an axis of runs before that of the sites.
        """

    def driven_variance(self, ticks: np.ndarray) -> np.ndarray:
        """(time, site or 1): what that share adds to a forecast's variance, from a known state."""


def horizon(dynamics: Dynamics, effect: float) -> int:
    """After how many time steps a value has less than some effect."""
    return int(np.log(effect) / np.log(np.clip(dynamics.memory, 0.3, 1 - 1e-9)))
