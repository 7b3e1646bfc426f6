"""Whether fields grow smoother or rougher over a record, which no spatial model here follows."""

import numpy as np
from scipy import special

from mpbayes.data.panel import Panel
from mpbayes.data.space import Space
from mpbayes.spatial.neighbors import nearest
from mpbayes.varma.checks.cycles import mean_of

_SETS, _SET, _BLOCKS, _SHORTEST_BLOCK, _MOST_TIMES = 100, 5, 4, 6, 4000
_SEVERALFOLD, _FALSE_ALARM = 2.0, 1e-7  # a ratio of variances; the nominal chance for one pair


def on_fine_scales(panel: Panel, seasonal: bool) -> list[str]:
    """From what a site's neighbours leave unexplained of its changes, in one member."""
    space, time = panel.layout.space, panel.layout.time
    member = int(panel.present.sum(axis=1).argmax())
    ticks = np.flatnonzero(panel.present[member, 1:] & panel.present[member, :-1])
    ticks, sets = ticks[:: len(ticks) // _MOST_TIMES + 1], _sets(space, panel.usable > 0)
    # Whole years, or else the seasons would pass for a drift.
    year = max(time.steps_a_year or 1, 1)
    cycles = np.unique(
        ticks // year if len(panel.ticks) >= 2 * year or seasonal else ticks, return_inverse=True
    )[1]
    count = min(_BLOCKS, len(ticks) // _SHORTEST_BLOCK, cycles.max(initial=0) + 1)
    if count < 2 or not sets.size:
        return []
    sites, at = np.unique(sets, return_inverse=True)
    pairs = np.asarray(panel.values[member][:, sites][np.c_[ticks, ticks + 1].ravel()], dtype=float)
    roughness, size = _roughness((pairs[1::2] - pairs[::2]).T[at.reshape(sets.shape)])
    block = cycles * count // (cycles.max() + 1)
    parts = [roughness[(block == k) & ~np.isnan(roughness)] for k in range(count)]
    means = {k: part.mean() for k, part in enumerate(parts) if len(part) >= _SHORTEST_BLOCK - 1}
    if len(means) < 2:
        return []
    ends = [extreme(means, key=means.__getitem__) for extreme in (max, min)]
    change = means[ends[0]] - means[ends[1]]
    within = np.concatenate([parts[k] - mean for k, mean in means.items()])
    freedom, memory = len(within) - len(means), max(within[1:] @ within[:-1], 0)
    variance = (within @ within + 2 * memory) / freedom * sum(1 / len(parts[k]) for k in ends)
    if change < max(np.log(_SEVERALFOLD), -special.stdtrit(freedom, _FALSE_ALARM) * variance**0.5):
        return []
    sizes = [np.nanmean(size[block == k]) for k in ends]
    if change - (sizes[0] - sizes[1]) < np.log(_SEVERALFOLD) / 2:  # all scales change alike
        return []
    rough, smooth = (_span(panel, ticks[block == k]) for k in ends)
    return [
        f"spatial: the fine-scale variance is about {np.exp(change):.0f} times as large in "
        f"{rough} as in {smooth}. One spatial model cannot suit both, and may score far below "
        "Independent() on the rougher fields. Fit the period that is like the one you need, and "
        "check with mpbayes.cross_validate"
    ]


def _sets(space: Space, usable: np.ndarray) -> np.ndarray:
    """(set, site): a sample of the sites, each followed by those beside it."""
    if not (space.on_sphere or space.name("x")):
        return np.zeros((0, _SET), int)
    if space.grid_dims and min(space.sizes.values()) > 2:
        inner = np.arange(space.size).reshape(*space.sizes.values())[1:-1, 1:-1].ravel()
        width = list(space.sizes.values())[1]
        sets = inner[:, None] + np.array([0, -1, 1, -width, width])
        sets = sets[usable[sets].all(axis=1)]
        return sets[np.random.default_rng(0).permutation(len(sets))[:_SETS]]
    sites = np.flatnonzero(usable & np.isfinite(space.points).all(axis=1))
    sample = np.random.default_rng(0).permutation(sites)[: _SETS * (len(sites) >= _SET)]
    return nearest(space.points, sample, sites, _SET)


def _roughness(changes: np.ndarray) -> np.ndarray:
    """From (set, site, time): the log variance of that rest and of the whole, each as (time,)."""
    sound = (np.nan_to_num(changes) != 0).all(axis=1)
    y, x = np.split(np.where(sound[:, None], changes, 0), [1], axis=1)
    errors = np.abs(y - y @ np.linalg.pinv(x, 1e-7) @ x)[:, 0]
    sound &= (sound.sum(axis=1) >= 2 * _SET)[:, None] & (errors > 1e-7 * np.abs(y[:, 0]))
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.where(sound, 2 * np.log([errors, np.abs(y[:, 0])]), np.nan)
    return mean_of(logs - mean_of(logs, 2)[..., None], 1)


def _span(panel: Panel, ticks: np.ndarray) -> str:
    stamps = panel.layout.time.stamps_at(np.array([ticks[0], ticks[-1] + 1]))
    return " to ".join(str(stamp)[:10] for stamp in stamps)
