"""The warnings of a fit that plainly misses its own training data."""

import numpy as np
import pytest
from helpers import series, years
from scipy import signal, stats

import mpbayes as mp


def test_slow_large_scales_are_warned_of():
    rng = np.random.default_rng(0)
    slow = signal.lfilter([0.1], [1, -0.9], rng.standard_normal((3000, 1)), axis=0)
    data = series(slow + rng.standard_normal((3000, 20)))
    with pytest.warns(mp.FitWarning, match=r"more memory than the model.*temporal=CoupledAR\(\)"):
        mp.DiagonalVARMA(mp.ARMA(), mp.Unstructured()).fit(data)
    mp.DiagonalVARMA(mp.CoupledAR(modes=1), mp.Unstructured()).fit(data)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_true_model_is_not_warned_of(missing):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        shocks = rng.standard_normal((300, 1)) + 0.5 * rng.standard_normal((300, 6))
        data = series(signal.lfilter([1], [1, -0.8], shocks, axis=0))
        kept = rng.random(data.shape) >= missing
        mp.DiagonalVARMA(mp.ARMA(), mp.Unstructured()).fit(data.where(kept))


@pytest.mark.slow
def test_a_spread_that_follows_a_covariate_is_warned_of():
    warming = {"gmt": np.linspace(0, 4, 250)}
    maxima = stats.gumbel_r.rvs(size=(250, 6), random_state=0)
    widening = series(maxima * np.exp(warming["gmt"][:, None] / 3), time=years(250))
    model = mp.DiagonalVARMA(mp.ARMA(p=0), margin=mp.Margin("gev"))
    model.fit(series(maxima, time=years(250)), covariates=warming)
    with pytest.warns(mp.FitWarning, match=r"changes with 'gmt'.*terms=\{'scale': \('gmt',\)\}"):
        model.fit(widening, covariates=warming)
    mended = mp.Margin("gev", terms={"scale": ["gmt"]})
    mp.DiagonalVARMA(mp.ARMA(p=0), margin=mended).fit(widening, covariates=warming)


@pytest.mark.slow
def test_totals_that_a_held_tail_lowers_are_warned_of():
    rng, size = np.random.default_rng(0), (11_000, 3)
    amounts = rng.exponential(np.where(rng.random(size) < 0.7, 1.5, 10))
    model = mp.DiagonalVARMA(mp.ARMA(p=0), margin=mp.Margin("extended_gpd", zeros=True))
    with pytest.warns(mp.FitWarning, match=r"about (8|9)\d% of the data's totals"):
        model.fit(series(amounts * (rng.random(size) < 0.8)))
