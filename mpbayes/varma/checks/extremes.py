"""Statistics of tails and of zeros, for `diagnose`. Values are (member, time, site)."""

import numpy as np
import xarray as xr

from mpbayes.data.space import Space
from mpbayes.varma.checks.cycles import in_blocks, mean_of, weighted_means

PROBABILITIES = np.array([0.001, 0.01, 0.99, 0.999])
MEANING = {
    "site_quantile": "quantiles of each site's values",
    "areal_quantile": "quantiles of the mean over all sites",
    "joint_exceedance": "chance that a site passes its 99% point when another does",
    "site_maximum": "mean yearly maximum of each site's sums over some steps",
    "areal_maximum": "mean yearly maximum of the sums, over some steps, of the mean over all sites",
    "site_minimum": "mean yearly minimum of each site's values",
    "areal_dry_spell": "99% point of the length of a run in which most of the area is 0",
    "dry_share": "share of values at or below 0",
    "dry_spell": "mean length of a run of zeros, in time steps",
    "wet_spell": "mean length of a run without zeros, in time steps",
    "wet_correlation": "mean correlation between sites of being above 0",
    "all_dry_share": "share of times at which every site is 0",
}
_MOST_PAIRED = 200
_SUMMED_STEPS = [1, 5]
_FEWEST_FOR_JOINT, _FEWEST_A_YEAR = 1000, 12  # time steps


def tails(values: np.ndarray, space: Space, area: np.ndarray) -> dict[str, xr.DataArray]:
    rows = values.reshape(-1, space.size)
    means, quantiles = weighted_means(rows, area[:, None]), _quantiles(rows)
    labels = {"probability": PROBABILITIES}
    found = {
        "site_quantile": space.unflatten(quantiles, "probability").assign_coords(labels),
        "areal_quantile": xr.DataArray(_quantiles(means)[:, 0], labels),
    }
    if values.shape[1] >= _FEWEST_FOR_JOINT and space.size > 1:
        passing = (rows > quantiles[PROBABILITIES == 0.99]).sum(axis=1)
        others = (~np.isnan(rows)).sum(axis=1) - 1
        found["joint_exceedance"] = xr.DataArray(_ratio(passing @ (passing - 1), passing @ others))
    return found


def yearly(values: np.ndarray, space: Space, steps_a_year: float | None) -> dict[str, xr.DataArray]:
    """Years are counted from the first value."""
    if not _FEWEST_A_YEAR <= (year := round(steps_a_year or 0)) <= values.shape[1]:
        return {}
    sites, areal = (
        np.array([_yearly_maximum(x, steps, year) for steps in _SUMMED_STEPS])
        for x in (values, weighted_means(values, space.area[:, None]))
    )
    labels = {"steps": _SUMMED_STEPS}
    return {
        "site_maximum": space.unflatten(sites, "steps").assign_coords(labels),
        "areal_maximum": xr.DataArray(areal[:, 0], labels),
        "site_minimum": space.unflatten(-_yearly_maximum(-values, 1, year)),
    }


def _yearly_maximum(values: np.ndarray, steps: int, year: int) -> np.ndarray:
    """The mean over the years of which half is known."""
    sums = values.copy()
    for back in range(1, steps):
        sums[:, back:] += values[:, :-back]
    sums[:, : steps - 1] = np.nan
    enough = 2 * np.isnan(in_blocks(values, year)).sum(axis=2) <= year
    return mean_of(np.where(enough, np.fmax.reduce(in_blocks(sums, year), axis=2), np.nan))


def spells(values: np.ndarray, space: Space) -> dict[str, xr.DataArray]:
    """A run's mean length is 1 over the chance that it ends, which gaps do not spoil."""
    dry, wet = values <= 0, values > 0
    found = {"dry_share": _ratio(dry.sum(axis=(0, 1)), (dry | wet).sum(axis=(0, 1)))}
    for name, (now, other) in {"dry_spell": (dry, wet), "wet_spell": (wet, dry)}.items():
        stays, ends = ((now[:, :-1] & then[:, 1:]).sum(axis=(0, 1)) for then in (now, other))
        found[name] = _ratio(stays + ends, ends)
    all_dry = _ratio((dry.any(axis=-1) & ~wet.any(axis=-1)).sum(), (dry | wet).any(axis=-1).sum())
    return {name: space.unflatten(each) for name, each in found.items()} | {
        "wet_correlation": xr.DataArray(_mean_correlation(dry, wet)),
        "all_dry_share": xr.DataArray(all_dry),
        "areal_dry_spell": xr.DataArray(_long_spell(dry @ space.area > wet @ space.area)),
    }


def _long_spell(marks: np.ndarray) -> float:
    """The 99% point of the lengths of the runs of (member, time) marks. A gap ends a run."""
    changes = np.diff(marks.astype(int), prepend=0, append=0).ravel()
    lengths = np.flatnonzero(changes < 0) - np.flatnonzero(changes > 0)
    return float(np.quantile(lengths, 0.99)) if lengths.size else np.nan


def _quantiles(rows: np.ndarray) -> np.ndarray:
    """Of each column, without NaN. NumPy's own would loop over the columns."""
    ordered, count = np.sort(rows, axis=0), (~np.isnan(rows)).sum(axis=0)
    position = PROBABILITIES[:, None] * np.maximum(count - 1, 0)
    below, above = (
        np.take_along_axis(ordered, f(position).astype(int), 0) for f in (np.floor, np.ceil)
    )
    return below + position % 1 * (above - below)


def _mean_correlation(dry: np.ndarray, wet: np.ndarray) -> float:
    """Over pairs among an even sample of the sites, each pair on the times that it shares."""
    sites = np.flatnonzero(dry.any(axis=(0, 1)) & wet.any(axis=(0, 1)))
    sites = sites[:: len(sites) // _MOST_PAIRED + 1]
    if len(sites) < 2:
        return np.nan
    x, seen = (a[..., sites].reshape(-1, len(sites)).astype(float) for a in (wet, dry | wet))
    count = seen.T @ seen
    share, both = _ratio(x.T @ seen, count), _ratio(x.T @ x, count)
    variance = share * (1 - share)
    pairs = _ratio(both - share * share.T, np.sqrt(variance * variance.T))
    return float(np.ma.masked_invalid(pairs[np.triu_indices(len(sites), 1)]).mean())


def _ratio(top: np.ndarray | np.integer, bottom: np.ndarray | np.integer) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)
