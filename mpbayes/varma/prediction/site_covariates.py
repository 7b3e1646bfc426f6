"""What the fitted sites and the new places both know of themselves, such as their elevation."""

from collections.abc import Sequence

import numpy as np

from mpbayes.data.space import Space
from mpbayes.stepwise.status import warn_once
from mpbayes.varma.prediction.kriging import SITES_A_COVARIATE, Sites


def described(
    fitted: Space, new: Space, active: np.ndarray, names: str | Sequence[str] | None
) -> tuple[Sites, Sites]:
    """With the named coordinates as covariates; by default, all the numeric ones that both have."""
    placing = {*fitted.dims, *(fitted.name(role) for role in fitted.position_roles)}
    numeric = [k for k, v in fitted.coords.items() if v.dtype.kind in "biuf" and k not in placing]
    chosen = [names] if isinstance(names, str) else names
    spelt = {str(name).lower(): name for name in new.coords} | {name: name for name in new.coords}
    theirs = {k: new.coords[n] for k in numeric if (n := spelt.get(k, spelt.get(str(k).lower())))}
    columns = []
    for name in theirs if chosen is None else chosen:
        if name not in numeric:
            raise ValueError(
                f"`site_covariates` names {name!r}, but the fitted sites' numeric coordinates are "
                f"{numeric}. Add it to the data with .assign_coords before fitting."
            )
        if name not in theirs or theirs[name].dtype.kind not in "biuf":
            fault = "the new places lack it as numbers"
        else:
            both = [fitted.flatten(fitted.coords[name]) * 1.0, new.flatten(theirs[name]) * 1.0]
            fault = _fault(both[0][active], both[1])
        if fault and chosen is not None:
            raise ValueError(f"{name!r} cannot be used, as {fault}. Mend that, or leave it out.")
        if fault:
            line = f"{name}: {fault}. Mend that, or pass site_covariates=[] to go without"
            warn_once([line], "A coordinate was not used to interpolate the sites' parameters.")
        else:
            if 100 * np.abs(both[1]).max() < np.median(np.abs(both[0][active])) and both[1].any():
                line = f"{name}: the new places' values are under 1% of the fitted sites' usual one"
                warn_once([line], "Check that a coordinate is in the same units. It was used.")
            columns.append(np.concatenate(both))
    table = np.reshape(columns, (len(columns), fitted.size + new.size)).T
    return Sites(fitted.points, table[: fitted.size]), Sites(new.points, table[fitted.size :])


def _fault(known: np.ndarray, new: np.ndarray) -> str:
    if len(known) <= SITES_A_COVARIATE:
        return f"{len(known)} fitted sites are too few to learn its effect"
    for values, where in [(known, "fitted site(s)"), (new, "new place(s)")]:
        if lacking := np.count_nonzero(~np.isfinite(values)):
            return f"it is missing at {lacking} {where}"
    if np.abs(new - known.mean()).max() > 2 * np.ptp(known) > 0:
        return (
            f"it runs from {new.min():g} to {new.max():g} at the new places, far beyond the fitted "
            f"sites' {known.min():g} to {known.max():g}, as if in other units"
        )
    return ""
