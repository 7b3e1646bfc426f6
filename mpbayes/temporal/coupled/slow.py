"""The prior of the span terms: which spans, how wide it is, and what the mean has absorbed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import special
from scipy.linalg import orth

from mpbayes.temporal.coupled.coupling import Coupled
from mpbayes.temporal.coupled.modes import Modes
from mpbayes.temporal.coupled.regression import Regression
from mpbayes.temporal.coupled.spans import means_before

_CANDIDATES, _SPANS_IN_DATA, _SPANS_IN_MEMBER = (3, 12, 48, 192), 20, 4
_MOST_MODES, _SPANS_A_MODE = 10, 4
_OWN_SDS, _MODE_SDS = (0.01, 0.03, 0.1, 0.3), (0.03, 0.1, 0.3, 1)
_OFF = 1e-8  # a prior sd that leaves a term out
_CLEARLY = 3.75  # standard errors: the 99% point of Student's t for five blocks
_FALSE_ALARM = 0.002


@dataclass(frozen=True, eq=False)
class SpanPrior:
    lengths: np.ndarray  # (span,)
    own_sd: np.ndarray  # (span,), of the effect of a site's own mean
    mode_sd: np.ndarray  # (mode,), of the effects of the first few modes' means

    @classmethod
    def none(cls) -> "SpanPrior":
        return cls(np.zeros(0, int), np.zeros(0), np.zeros(0))

    @classmethod
    def chosen(
        cls,
        given: Sequence[int] | None,
        x: np.ndarray,
        regression: Regression,
        modes: Modes,
        coupling_sd: np.ndarray,
    ) -> "SpanPrior":
        """That which best predicts held-out blocks of time. Spans that are ``given`` all stay.

        The next step says little of the slowest memory. So if spans clearly help at all, the
        longer ones are kept unless they clearly harm.
        """
        fields = int((~np.isnan(x).all(axis=-1)).sum())
        longest = min(fields / _SPANS_IN_DATA, x.shape[1] / _SPANS_IN_MEMBER)
        possible = [n for n in _CANDIDATES if regression.order < n <= longest]
        if not (lengths := np.array(possible if given is None else given, int)).size:
            return cls.none()
        # Slow series are few independent values, and each mode uses one up.
        count = int(np.clip(fields // (_SPANS_A_MODE * lengths[-1]), 1, _MOST_MODES))
        sizes = np.sqrt(modes.patterns[:count] ** 2 @ modes.weights) ** 0.5
        priors = [
            cls(lengths, np.full(len(lengths), own), sd * sizes)
            for own, sd in product(_OWN_SDS, _MODE_SDS)
        ]
        wider = priors[0].added_to(regression, x, modes)
        losses = wider.losses_by_fold(modes.weights)
        best = priors[losses([p.widths(coupling_sd) for p in priors]).sum(axis=1).argmin()]
        if given is not None:
            return best
        by_count = losses([best.widths(coupling_sd, kept) for kept in range(len(lengths) + 1)])
        excess = by_count - by_count[by_count.sum(axis=1).argmin()]
        error = excess.std(axis=1, ddof=1) / np.sqrt(excess.shape[1])
        worse = excess.mean(axis=1) > _CLEARLY * error
        if not (worse[0] or _help_the_area(regression, wider, count, modes.weights)):
            return cls.none()
        kept = np.flatnonzero(~worse)[-1]
        return cls(lengths[:kept], best.own_sd[:kept], best.mode_sd)

    def added_to(self, regression: Regression, x: np.ndarray, modes: Modes) -> Regression:
        """With the sites' means after their lags, and the modes' after their last amplitudes."""
        if not self.lengths.size:
            return regression
        own = [means_before(x, n).reshape(-1, 1, x.shape[-1]) for n in self.lengths]
        # A field with gaps gives amplitudes of its own, and an empty one gives none.
        fields = x.reshape(-1, x.shape[-1])
        slow = modes.amplitudes(fields)[:, : len(self.mode_sd)]
        slow[np.isnan(fields).all(axis=1)] = np.nan
        slow = slow.reshape(*x.shape[:2], -1)
        shared = [means_before(slow, n).reshape(len(fields), -1) for n in self.lengths]
        return replace(
            regression,
            before=np.concatenate([regression.before, *own], axis=1),
            amplitudes=np.hstack([regression.amplitudes, *shared]),
        )

    def widths(self, coupling_sd: np.ndarray, kept: int | None = None) -> np.ndarray:
        """The prior sds of those terms, beyond the lags, with only the first spans ``kept``."""
        used = np.arange(len(self.lengths)) < (len(self.lengths) if kept is None else kept)
        widths = np.r_[self.own_sd * used, coupling_sd, np.outer(used, self.mode_sd).ravel()]
        return np.maximum(widths, _OFF)

    def split(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(term, site) in that order as (span, site), (mode, site) and (span, mode, site)."""
        spans, modes = len(self.lengths), len(self.mode_sd)
        own, coupling, slow = np.split(terms, [spans, len(terms) - spans * modes])
        return own, coupling, slow.reshape(spans, modes, terms.shape[-1])

    def restored(
        self, regression: Regression, terms: np.ndarray, law: Coupled, lost: float
    ) -> np.ndarray:
        """(term, site): what the slope of the log likelihood loses to the fitted mean.

        Each slow term of the mean takes a share of every innovation's long-run effect out of the
        means before it, so they seem to predict its opposite (Nickell's bias). ``terms`` are the
        estimates behind ``law``, and ``lost`` is from `absorbed`.
        """
        errors, seen = regression.errors(terms), ~np.isnan(regression.now)
        errors = np.where(seen, errors, 0)
        # An effect that outlasts a slow term of the mean is not all absorbed by it.
        effects = law.summed_effect(errors, leak=max(lost, 1) / len(errors))
        own = (effects * errors).sum(axis=0)
        shared = (effects @ law.modes.projection[:, : len(self.mode_sd)]).T @ errors
        spans, unchanged = len(self.lengths), np.zeros(law.loadings.shape)
        slopes = np.vstack([*[own] * spans, unchanged, *[shared] * spans])
        return lost * slopes / np.maximum((errors**2).sum(axis=0), 1e-12)


def _help_the_area(plain: Regression, wider: Regression, count: int, area: np.ndarray) -> bool:
    """By Fisher's test on the mean over sites. Five blocks miss memory that comes in few spells.

    ``wider`` has the means of so many modes over each span.
    """
    weights = ~np.isnan(plain.now) * area
    rows = weights.sum(axis=1) > area.sum() / 4
    weights = weights[rows] / weights[rows].sum(axis=1, keepdims=True)
    mean = (np.nan_to_num(plain.now[rows]) * weights).sum(axis=1)
    terms = np.hstack(
        [np.einsum("rks,rs->rk", plain.before[rows], weights), plain.amplitudes[rows]]
    )
    more = np.hstack([terms, wider.amplitudes[rows, plain.amplitudes.shape[1] :: count]])
    if (spare := len(mean) - more.shape[1]) < 2:
        return False
    without, left = (((mean - a @ np.linalg.lstsq(a, mean)[0]) ** 2).sum() for a in (terms, more))
    added = more.shape[1] - terms.shape[1]
    return bool(
        (without - left) / added > left / spare * special.fdtri(added, spare, 1 - _FALSE_ALARM)
    )


def absorbed(design: np.ndarray, length: int) -> float:
    """How many of a mean's (member, time, term) terms are slow: they outlast a span so long."""
    rows = np.nan_to_num(design).reshape(-1, design.shape[-1] or 1)
    if not rows.any():
        return 0.0
    basis = orth(rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300))
    means = means_before(basis.reshape(*design.shape[:2], -1), length)[:, length:]
    return float((means**2).sum() * design.shape[1] / max(means.shape[1], 1))
