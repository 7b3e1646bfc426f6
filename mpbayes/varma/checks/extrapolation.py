"""Warning where new covariates or times carry a fit far beyond all that was seen."""

from dataclasses import replace

import numpy as np

from mpbayes.parts.domain import Times
from mpbayes.stepwise.status import warn_once
from mpbayes.varma.emulator import Emulator, times_at

_TWOFOLD, _MANY = np.log(2), 0.1  # a change in the log of a spread; and a share of the sites
_MONTHS_AWAY = 1
_FAR, _MATERIAL = 4, 0.05  # sds of a covariate beyond its range; and sds of the values


def warn_of_extrapolation(emulator: Emulator, times: Times) -> None:
    """An effect on a log scale compounds, and so does its error."""
    layout = emulator.layout
    ticks = layout.time.ticks
    if emulator.panel is not None:
        ticks = emulator.panel.ticks[emulator.panel.present.any(axis=0)]
    _on_unseen_seasons(emulator, ticks, times.ticks)
    known = times_at(layout, emulator.covariates, ticks, layout.members, False).table
    low, high = (extreme.reduce(known, (0, 1)) for extreme in (np.fmin, np.fmax))
    held = replace(times, table=np.clip(times.table, low, high))
    changes = {}
    for column, name in enumerate(times.names):
        beyond = np.nan_to_num(np.abs(times.table - held.table)[:, :, column]).max(axis=-1)
        if beyond.any():
            member, row = map(int, np.unravel_index(beyond.argmax(), beyond.shape))
            far, near = (each.select(member, slice(row, row + 1)) for each in (times, held))
            change = _log_spread(emulator, far) - _log_spread(emulator, near)
            changes[f"the covariate {name!r}"] = np.abs(change[0])
            _on_noisy_slope(emulator, name, known[:, :, column], far, near)
    changes["the trend"] = _by_trend(emulator, held, ticks[0], ticks[-1])
    lines = [
        f"{cause} changes the spread over twofold at {_share(change):.0%} of the sites. Fit data "
        "that reach as far, or a model whose spread does not follow it"
        for cause, change in changes.items()
        if _share(change) >= _MANY
    ]
    warn_once(lines, "A fitted spread is carried far beyond the training data.")


def _on_unseen_seasons(emulator: Emulator, fitted: np.ndarray, wanted: np.ndarray) -> None:
    if (months := emulator.chain.domain.calendar()) is None:
        return
    seen = np.unique(months.of(fitted))
    apart = np.abs(np.unique(months.of(wanted))[:, None] - seen)
    if np.minimum(apart, months.count - apart).min(axis=1).max() > _MONTHS_AWAY:
        line = f"they cover only {len(seen)} of {months.count} months. Keep `time` to those"
        warn_once([line], "Some times lie in a season that the training data lack.")


@np.errstate(all="ignore")
def _on_noisy_slope(
    emulator: Emulator, name: str, known: np.ndarray, far: Times, near: Times
) -> None:
    """``known`` is the covariate in training, (member or 1, time, site or 1)."""
    distance, (margin, temporal) = (
        np.abs(far.covariate(name) - near.covariate(name)),
        emulator.site_laws,
    )
    spread = np.ma.masked_invalid(known).std(axis=(0, 1)).filled(np.nan)
    if not (law := temporal.as_linear()) or not (distance > _FAR * spread).any():
        return
    rho = law.system.own.partial_autocorrelations()[:, :1].sum(axis=1).clip(0, 0.99)
    count = known.shape[1] * emulator.layout.member_count * (1 - rho) / (1 + rho)
    # Both in sds of the values: the slope's error so far out, and its effect on a high quantile.
    error = distance[0] / spread / np.sqrt(count)
    moved, high, usual = (
        margin.from_normal(law.mean(when) + law.spread(when) * np.full((1, 1), score), when)
        for score, when in [(1.0, far), (1.0, near), (0.0, near)]
    )
    effect = (moved - high) / (high - usual)
    noisy = (np.abs(effect[0]) < 2 * error) & (error > _MATERIAL)
    if noisy.sum() > (margin.active & law.active).sum() / 2:
        line = (
            f"at most sites the slope on {name!r} is within its noise, so the change there is "
            "mostly chance. Ask for intervals, pool the slope, or impose a change that you trust"
        )
        warn_once([line], "A slope is carried far beyond the training data.")


def _by_trend(emulator: Emulator, times: Times, first: int, last: int) -> np.ndarray:
    """(site,): how far the log spread at the furthest ticks lies outside its range in training."""
    outside = np.abs(times.ticks - np.clip(times.ticks, first, last))
    if outside.max() < (last - first) / 4:
        return np.zeros(1)
    # A few ticks tell whether there is any such change. Many are needed to see past the seasons.
    for count in (2, 60):
        at = np.argsort(outside, kind="stable")[-count:]
        far = times.select(0, at)
        seen = np.round(first + np.linspace(0, 1, count) ** 0.5 * (last - first)).astype(int)
        table = np.repeat(far.table[:, -1:], count, axis=1)
        new = _log_spread(emulator, replace(far, table=table[:, : len(at)]))
        old = _log_spread(emulator, Times(seen, times.names, table))
        change = np.maximum(new.max(axis=0) - old.max(axis=0), old.min(axis=0) - new.min(axis=0))
        if _share(change) < _MANY:
            break
    return change


def _log_spread(emulator: Emulator, times: Times) -> np.ndarray:
    """(time, site): of the distance from the median to a high quantile."""
    margin, temporal = emulator.site_laws
    centre = np.broadcast_to(temporal.mean(times), (len(times.ticks), len(margin.active)))
    with np.errstate(all="ignore"):
        upper = margin.from_normal(centre + 2.5 * temporal.scale(times), times)
        spread = upper - margin.from_normal(centre, times)
        return np.log(np.where((spread > 0) & np.isfinite(spread), spread, np.nan))


def _share(change: np.ndarray) -> float:
    return float((change > _TWOFOLD).sum() / max(np.isfinite(change).sum(), 1))
