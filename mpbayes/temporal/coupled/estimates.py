"""The coupling's prior, narrowed until the field is stable, and the estimates that it leads to."""

from dataclasses import dataclass

import numpy as np

from mpbayes.temporal.coupled.coupling import Coupled
from mpbayes.temporal.coupled.modes import Modes
from mpbayes.temporal.coupled.regression import Regression
from mpbayes.temporal.coupled.slow import SpanPrior
from mpbayes.temporal.coupled.spans import Spans
from mpbayes.temporal.kernels.stationary import shrunk_to_stationary
from mpbayes.temporal.state_space import StateSpace

_LONGEST_MEMORY, _BARELY_STABLE, _HARDLY = 0.9995, 0.9999, 30
_TRUSTS = (1, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-5)
_ROUNDS, _SETTLED = 4, 0.05
_OWN_MEMORY, _DAMPINGS = 0.999, (0.999, 0.995, 0.98)


@dataclass(frozen=True)
class Estimates:
    """The prior is that of the terms after the lags."""

    centre: np.ndarray  # (term, site)
    width: np.ndarray  # (term,)
    terms: np.ndarray  # (site, lag and term)
    noise: np.ndarray  # (site,)
    damping: np.ndarray  # (site, lag): what has been added to the lags' own estimates


@dataclass(frozen=True, eq=False)
class Estimator:
    regression: Regression
    modes: Modes
    coupling_sd: np.ndarray
    spans: SpanPrior
    lost: float  # the number of slow terms in the mean

    def stable(self, pooled: np.ndarray | None) -> Estimates:
        """With the widest prior that keeps the field stable, also at any ``pooled`` lags."""
        order, (whole_centre, whole_width) = self.regression.order, self._prior()
        for trust in _TRUSTS:
            centre, width = trust * whole_centre, trust * whole_width
            free, noise = self.regression.solved(width, centre)
            terms = self._damped(free, _DAMPINGS[-1])
            if self._law(terms).growth >= _LONGEST_MEMORY:
                continue
            if pooled is not None:
                tried = [self.regression.solved_given(pooled, width, centre)]
            elif np.array_equal(terms, free):
                break
            else:  # some site's own lags are hardly stationary, and are damped no more than need be
                tried = [free, *(self._damped(free, factor) for factor in _DAMPINGS)]
            sound = (each for each in tried if self._law(each).memory < _BARELY_STABLE)
            if (first := next(sound, None)) is not None:
                terms = first
                break
        damping = (terms - free)[:, :order] * (pooled is None)
        return Estimates(centre, width, terms, noise, damping)

    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Its centre and width, with what the mean has absorbed put back.

        Shrinking towards 0 would take away memory that all sites together pin down well. So the
        centre has that of the large scales, and the effects of a site's own means that all share.
        """
        width = self.spans.widths(self.coupling_sd)
        slopes = np.zeros((len(width), len(self.modes.weights)))
        centre = self._with_large_scales(0 * slopes, width, slopes)
        if not self.spans.lengths.size:
            return centre, width
        sound = moved = centre = self._with_common(centre, width, slopes)
        # How much was absorbed depends on the memory, which is at first too short.
        for _ in range(_ROUNDS):
            terms = self._damped(self.regression.solved(width, moved)[0], _DAMPINGS[-1])
            if (law := self._law(terms)).growth >= _LONGEST_MEMORY:
                return sound, width
            sound, last = moved, slopes
            slopes = self.spans.restored(self.regression, terms, law, self.lost)
            if np.abs(slopes - last).sum() <= _SETTLED * np.abs(slopes).sum():
                break
            centre = self._with_large_scales(
                self._with_common(centre, width, slopes), width, slopes
            )
            # To add slopes to a log density is to move a normal prior by them times its variance.
            moved = centre + slopes * width[:, None] ** 2
        return moved, width

    def _with_large_scales(
        self, centre: np.ndarray, width: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Those of a fit in which the modes' effects are hardly shrunk."""
        is_own = np.arange(len(width)) < len(self.spans.lengths)
        wide = np.where(is_own, width, _HARDLY * width)
        moved = centre * is_own[:, None] + slopes * wide[:, None] ** 2
        free, _ = self.regression.solved(wide, moved)
        _, coupling, slow = self.spans.split(free[:, self.regression.order :].T)
        return np.vstack([centre[is_own], *map(self.modes.large_scales, [coupling, *slow])])

    def _with_common(self, centre: np.ndarray, width: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        change = self.regression.common_change(self.modes.weights, width, centre, slopes)
        return centre + np.outer(
            np.pad(change, (0, len(width) - len(change))), self.modes.weights > 0
        )

    def _damped(self, terms: np.ndarray, factor: float) -> np.ndarray:
        phi, rest = np.hsplit(terms, [self.regression.order])
        return np.hstack([shrunk_to_stationary(phi, _OWN_MEMORY, factor), rest])

    def _law(self, terms: np.ndarray) -> Coupled:
        phi, rest = np.hsplit(terms, [self.regression.order])
        own, coupling, slow = self.spans.split(rest.T)
        spans = Spans.of_leading(self.spans.lengths, own, slow, len(coupling))
        return Coupled(
            StateSpace(phi, phi[:, :0]), phi, self.modes, coupling, spans, np.zeros(len(phi))
        )
