"""The prior of the lags between variables: chosen on held-out time, and narrowed until stable."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from mpbayes.temporal.coupled.regression import Regression

_SDS, _SHARES = (0.01, 0.03, 0.1, 0.3, 1), (0, 0.5)
_OFF = 1e-8  # a prior sd that leaves a term out
_CLEARLY = 2.13  # standard errors: the 95% point of Student's t for five blocks
_SAMPLE, _FEWEST_ROWS = 50, 20
_TRUSTS = (1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 1e-3, 0)


@dataclass(frozen=True)
class LinkEstimates:
    """One variable's, in units of each site's σ."""

    prior_sd: np.ndarray  # (variable, mode, term, lag)
    loadings: np.ndarray  # (variable, mode, term, lag, site)
    noise: np.ndarray  # (site,): NaN at one that has too few values, and so no links


def chosen_prior(regression: Regression, area: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The sds that best predict held-out blocks of time; zeros unless links clearly help.

    ``sizes`` (variable, mode, term, lag) are the modes' root mean squares, or 0 for no such term.
    """
    enough = (~np.isnan(regression.now)).sum(axis=0) >= _FEWEST_ROWS
    sites = np.random.default_rng(0).permutation(np.flatnonzero(enough & (area > 0)))[:_SAMPLE]
    priors = [0 * sizes]
    if not sites.size:
        return priors[0]
    for sd, seasonal, earlier in product(_SDS, _SHARES, _SHARES):
        priors.append(prior := sd * np.sqrt(sizes))
        prior[:, :, 1:] *= seasonal
        prior[..., 1:] *= earlier
    by_fold = regression.losses_by_fold(area * np.isin(np.arange(len(area)), sites))
    losses = by_fold([np.maximum(prior.ravel(), _OFF) for prior in priors])
    gains = losses[0] - losses[best := losses.sum(axis=1).argmin()]
    helps = gains.mean() > _CLEARLY * gains.std(ddof=1) / np.sqrt(len(gains))
    return priors[best if helps else 0]


def stable_estimates(
    regressions: Mapping[str, Regression],
    priors: Mapping[str, np.ndarray],
    is_stable: Callable[[Mapping[str, LinkEstimates]], bool],
) -> dict[str, LinkEstimates]:
    """By variable, with the widest share of their priors that is stable. The last is no links."""
    for trust in _TRUSTS:
        estimates = {name: _solved(own, trust * priors[name]) for name, own in regressions.items()}
        if is_stable(estimates):
            break
    return estimates


def _solved(regression: Regression, prior_sd: np.ndarray) -> LinkEstimates:
    widths, counts = np.maximum(prior_sd.ravel(), _OFF), (~np.isnan(regression.now)).sum(axis=0)
    loadings, noise = regression.solved(widths, np.zeros((len(widths), len(counts))))
    # With no more values than terms, the density grows without bound as the noise goes to 0.
    enough = counts > np.count_nonzero(prior_sd) + 1
    loadings = loadings.T.reshape(*prior_sd.shape, -1) * (prior_sd[..., None] > 0) * enough
    return LinkEstimates(prior_sd, loadings, np.where(enough, noise, np.nan))
