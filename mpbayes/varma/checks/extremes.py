"""Statistics of tails and of zeros, for `diagnose`. Values are (member, time, site)."""

import numpy as np
import xarray as xr

from mpbayes.data.space import Space

PROBABILITIES = np.array([0.001, 0.01, 0.99, 0.999])
MEANING = {
    "site_quantile": "quantiles of each site's values",
    "areal_quantile": "quantiles of the mean over all sites",
    "dry_share": "share of values that are 0",
    "dry_spell": "mean length of a run of zeros, in time steps",
    "wet_spell": "mean length of a run without zeros, in time steps",
    "wet_correlation": "mean correlation between sites of being above 0",
    "all_dry_share": "share of times at which every site is 0",
}
_MOST_PAIRED = 200


def tails(values: np.ndarray, space: Space, area: np.ndarray) -> dict[str, xr.DataArray]:
    rows = values.reshape(-1, space.size)
    total = ~np.isnan(rows) @ area
    means = np.nan_to_num(rows) @ area / np.where(total > 0, total, np.nan)
    labels = {"probability": PROBABILITIES}
    return {
        "site_quantile": space.unflatten(_quantiles(rows), "probability").assign_coords(labels),
        "areal_quantile": xr.DataArray(_quantiles(means[:, None])[:, 0], labels),
    }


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
    }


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
