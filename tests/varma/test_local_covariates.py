"""Covariates that vary by site."""

import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_fit, station_params, statsmodels_fit

import mpbayes as mp

MODEL = mp.DiagonalVARMA(mp.ARMA(p=1), mp.Matern(kappa=1))
TRUTH = station_params(6).assign(beta=("covariate", [2.0, -1.0]), site=list("abcdef"))


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    soil = xr.DataArray(rng.normal(size=(130, 6)), {"time": range(130), "site": TRUTH.site.values})
    given = {"soil": soil, "wave": np.sin(soil.time / 5)}
    data = MODEL.simulate(TRUTH, time=120, covariates=given, seed=1)[0]
    data[30:33, 2] = np.nan
    return MODEL.fit(data, covariates=given), data, given


def test_each_site_is_regressed_on_its_own(case):
    fit, data, given = case
    for site in (0, 2):
        exog = np.column_stack([given["soil"][:120, site], given["wave"][:120]])
        peer = statsmodels_fit(data[:, site].values, (1, 0), exog, "c")
        np.testing.assert_allclose(fit.params["beta"][site], peer.params[1:3], atol=1e-3)
        np.testing.assert_allclose(
            fit.forecast(1)["expected"][0, site],
            peer.forecast(1, exog=[[given["soil"][120, site], given["wave"][120]]]),
            atol=0.02,
        )


def test_sites_are_matched_by_label_also_when_lazy_or_saved(case, tmp_path):
    fit, data, given = case
    turned = given | {"soil": given["soil"][:, ::-1].T.chunk()}
    assert_same_fit(MODEL.fit(data.chunk(site=2), covariates=turned), fit)
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc", data=data)
    xr.testing.assert_identical(loaded.simulate(seed=0), fit.simulate(seed=0))
    refined = loaded.refine()
    assert refined.score(data) > fit.score(data)
    np.testing.assert_allclose(refined.params["beta"], fit.params["beta"], atol=0.4)


def test_new_places_need_their_own_values(case):
    fit, _, given = case
    place = {"x": [4.0], "y": [5.0]}
    with pytest.raises(ValueError, match="Pass `covariates` at the new places"):
        fit.predict(place)
    dry, wet = (
        fit.predict(place, covariates=given | {"soil": np.full(120, level)}) for level in (0, 1)
    )
    np.testing.assert_allclose(wet["expected"] - dry["expected"], 2, atol=0.2)


def test_a_covariate_may_be_missing_only_where_the_data_are(case):
    fit, data, given = case
    holed = given["soil"].copy()
    holed[30:33, 2] = np.nan
    assert_same_fit(MODEL.fit(data, covariates=given | {"soil": holed}), fit)
    holed[5, 4] = np.nan
    with pytest.raises(ValueError, match=r"'soil' is missing at 1 of the data's values.*site=e"):
        MODEL.fit(data, covariates=given | {"soil": holed})


def test_a_site_whose_covariate_is_constant_is_flagged(case):
    _, data, given = case
    flat = given["soil"].where(given["soil"].site != "b", 0.3)
    with pytest.warns(mp.FitWarning, match="temporal: 1 of 6 with degenerate.*site=b"):
        assert mp.DiagonalVARMA().fit(data, covariates=flat).params["sigma"].count() == 5
