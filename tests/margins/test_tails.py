"""Tails that the bulk of the values would get wrong."""

import numpy as np
import pytest
from helpers import flags_allowed, series
from scipy import optimize, stats

import mpbayes as mp

RAIN = mp.DiagonalVARMA(mp.ARMA(p=0), margin=mp.Margin("extended_gpd", pool=None))


def test_light_and_heavy_days_are_no_heavy_tail():
    rng, size = np.random.default_rng(1), (5000, 4)
    amounts = rng.exponential(np.where(rng.random(size) < 0.7, 1.5, 10))
    with flags_allowed():
        fit = RAIN.fit(series(amounts))
    real, simulated = (
        np.reshape(y, (-1, 200, 4)) for y in (amounts, fit.simulate(5, seed=0).values)
    )
    assert 0.9 < simulated.max(axis=1).mean() / real.max(axis=1).mean() < 1.4


def test_a_true_heavy_tail_keeps_its_maximum_likelihood():
    amounts = stats.genpareto.rvs(0.4, scale=3, size=2000, random_state=0)
    limit = amounts.mean() / 4
    above = amounts[amounts >= limit]

    def loss(estimates):
        scale, shape, power = estimates
        law = stats.genpareto(shape, scale=scale)
        density = np.log(power) + (power - 1) * law.logcdf(above) + law.logpdf(above)
        return -density.sum() - (amounts < limit).sum() * power * law.logcdf(limit)

    expected = optimize.minimize(loss, [3, 0.4, 1], method="Nelder-Mead").x
    found = RAIN.fit(series(amounts[:, None])).params
    estimates = [found[f"margin_{name}"].item() for name in ("scale", "shape", "power")]
    np.testing.assert_allclose(estimates, expected, rtol=1e-3)


@pytest.mark.slow
def test_seasonal_skew_gives_real_cold_tails(real_data):
    tmin = mp.read(real_data / "danube/danube.nc", var="tmin")
    margin = mp.Margin("sinh_arcsinh", harmonics=2, terms={"skew": ["season"]})
    runs = mp.DiagonalVARMA(mp.ARMA(p=2), margin=margin).fit(tmin).simulate(5, seed=0)
    real, simulated = (each.groupby("time.year") for each in (tmin, runs))
    assert simulated.min().mean() == pytest.approx(real.min().mean(), abs=1)
    assert simulated.max().mean() == pytest.approx(real.max().mean(), abs=1)


@pytest.mark.slow
def test_return_levels_of_a_short_record_have_possible_intervals_that_cover():
    law = stats.genextreme(-0.1, 30, 10)
    values = law.rvs((20, 200), random_state=np.random.default_rng(1))
    with flags_allowed():
        fit = mp.DiagonalVARMA(mp.ARMA(p=0), margin=mp.Margin("gev", pool=None)).fit(series(values))
        bounds = fit.quantile([0.99, 0.9], time=[0], level=0.95, replicates=79, seed=0)
    (rare, common), high = bounds.isel(time=0).values
    known = ~np.isnan(rare)
    assert (rare >= common)[known].all()
    assert (rare > np.median(values, axis=0))[known].all()
    assert ((rare < law.ppf(0.99)) & (law.ppf(0.99) < high[0]))[known].mean() > 0.85
