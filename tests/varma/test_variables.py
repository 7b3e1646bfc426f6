"""Several variables in one fit, and scenarios that share a history."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

import mpbayes as mp
from mpbayes.cli import main

LINK = np.array([0.8, 0.5, 0.0, -0.4, -0.8])
SITES = {"station": list("abcde"), "x": ("station", np.arange(5.0)), "y": ("station", np.zeros(5))}


def weather(length, seed=0, freq="D"):
    """Temperature, and a second variable whose innovations are linked to its own, site by site."""
    first, second = np.random.default_rng(seed).normal(size=(2, length, 5))
    second = LINK * first + np.sqrt(1 - LINK**2) * second
    coords = {"time": pd.date_range("2000", periods=length, freq=freq), **SITES}
    tas = 280 + 2 * signal.lfilter([1], [1, -0.5], first, axis=0)
    dims = ("time", "station")
    return xr.Dataset(
        {"tas": (dims, tas, {"units": "K"}), "pr": (dims, 1e-5 * (5 + second), {"units": "m/s"})},
        coords,
    )


MODEL = mp.DiagonalVARMA({"tas": mp.ARMA(p=2, trend=True), "pr": mp.ARMA(p=1)}, mp.Unstructured())


@pytest.fixture(scope="module")
def joint():
    data = weather(400)
    data.pr[100:110, 0] = data.tas[-1, 4] = np.nan
    return MODEL.fit(data), data


def test_each_variable_has_the_temporal_fit_that_it_has_alone(joint):
    fit, data = joint
    for name, temporal in MODEL.temporal.items():
        alone = mp.DiagonalVARMA(temporal).fit(data[name]).params
        for key in ("mu", "sigma", "phi"):
            np.testing.assert_allclose(fit.params[f"{name}_{key}"], alone[key], rtol=1e-6)
    assert (fit.params.tas_mu.units, fit.params.pr_sigma.units) == ("K", "m/s")
    link = fit.params.correlation.sel(variable="tas", variable_other="pr")
    np.testing.assert_allclose(np.diag(link), LINK, atol=0.1)


def test_the_score_is_a_dense_gaussian_density(joint):
    (fit, _), other = joint, weather(400, seed=1).isel(time=slice(12))
    params, length = fit.params, 12
    sums, means = [], []
    for name in ("tas", "pr"):
        for site in range(5):
            at = params.isel(station=site)
            impulse = signal.lfilter([1], [1, *-at[f"{name}_phi"].values], np.eye(200), axis=0)
            sums.append(float(at[f"{name}_sigma"]) * impulse[-length:])
            means.append(
                float(at[f"{name}_mu"]) + float(at.get(f"{name}_trend", 0)) * np.arange(12)
            )
    sd = np.repeat([1, 1e-5], 5)[None, :]
    correlation = params.correlation.values.reshape(10, 10) / (sd * sd.T)
    covariance = np.einsum("itk,ij,juk->tiuj", sums, correlation, sums).reshape(120, 120)
    x = ((np.hstack([other.tas, other.pr]) - np.transpose(means)) / sd).ravel()
    whole, first = (
        stats.multivariate_normal(cov=covariance[:n, :n]).logpdf(x[:n]) for n in (120, 20)
    )
    assert fit.score(other) == pytest.approx((whole - first) / 100 - np.log(sd).mean(), abs=1e-8)


def test_runs_are_a_dataset_with_the_links_of_the_data(joint):
    fit, data = joint
    runs = fit.simulate(10, seed=0)
    assert list(runs) == ["tas", "pr"]
    assert runs.pr.dims == ("member", "time", "station")
    assert runs.pr.units == "m/s"
    real = xr.corr(data.tas, data.pr, "time")
    np.testing.assert_allclose(xr.corr(runs.tas, runs.pr, "time").mean("member"), real, atol=0.08)
    xr.testing.assert_allclose(fit.simulate(10, seed=0, chunks="auto").compute(), runs)
    xr.testing.assert_allclose(MODEL.simulate(fit.params, time=data.time, members=10, seed=0), runs)
    found = fit.diagnose(data, runs=3).variable_correlation.sel(variable="tas", variable_other="pr")
    np.testing.assert_allclose(found.mean("season"), [real, real], atol=0.12)


def test_one_variable_fills_the_gaps_of_another(joint):
    fit, _ = joint
    filled = fit.impute().sel(variable="pr")
    assert float(filled.sd[105, 0]) == pytest.approx(0.6e-5, rel=0.15)
    assert np.corrcoef(filled.expected[100:110, 0], weather(400).pr[100:110, 0])[0, 1] > 0.5


def test_a_joint_fit_does_all_that_a_fit_does(joint, tmp_path):
    fit, data = joint
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc", data=data)
    assert loaded.model == MODEL
    assert "tas, pr" in str(loaded)
    assert "pr_phi" in str(MODEL)
    xr.testing.assert_identical(loaded.simulate(seed=0), fit.simulate(seed=0))
    xr.testing.assert_identical(loaded.forecast(2), fit.forecast(2))
    assert float(fit.residuals.pr.std()) == pytest.approx(1, abs=0.02)
    assert float(fit.quantile(0.975).pr.mean()) == pytest.approx(6.96e-5, rel=0.02)
    assert float(loaded.stderr().pr_mu.mean()) == pytest.approx(1e-5 / 20, rel=0.3)
    for figure in ("params", "status", "correlation", "acf", "forecast", "fields", "quantiles"):
        assert np.ravel(getattr(fit.plot["pr"], figure)())[0].has_data()
    with pytest.raises(AttributeError, match=r"fit.plot\['tas'\]"):
        fit.plot.params()
    apart = mp.DiagonalVARMA(MODEL.temporal).fit(data)
    table = mp.compare({"apart": apart, "joint": fit}, weather(400, seed=1), runs=1)
    gain = -np.log(1 - LINK**2).mean() / 4
    assert table.behind.to_dict() == pytest.approx({"joint": 0, "apart": gain}, abs=0.04)


def test_a_joint_fit_is_sampled_and_fitted_lazily(joint):
    fit, data = joint
    lazy = MODEL.fit(data.chunk(time=100))
    xr.testing.assert_allclose(lazy.params, fit.params, atol=1e-4)
    drawn = fit.sample(400, stages=["pr_temporal"], seed=0, progressbar=False)
    assert float(drawn["posterior"]["pr_mu"].std("draw").mean()) == pytest.approx(
        1e-5 / 20, rel=0.3
    )
    assert set(drawn["observed_data"].data_vars) == {"tas", "pr"}


def test_rain_with_zeros_keeps_its_link_to_temperature():
    data = weather(2000)
    data["pr"] = np.maximum(data.pr * 1e5 - 5.3, 0) ** 1.5
    margin = {"pr": mp.Margin("gamma", zeros=True), "tas": None}
    fit = mp.DiagonalVARMA(mp.ARMA(), mp.Nonstationary(), margin).fit(data)
    runs = fit.simulate(3, seed=0)
    real, simulated = (xr.corr(each.tas, each.pr > 0, "time") for each in (data, runs))
    np.testing.assert_allclose(simulated.mean("member"), real, atol=0.06)
    assert runs.pr.min() == 0
    assert float(runs.tas.std()) == pytest.approx(2.31, rel=0.05)
    assert float(fit.quantile(0.5).tas.mean()) == pytest.approx(280, abs=0.2)
    assert np.isfinite(fit.score(data.isel(time=slice(200))))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (mp.DiagonalVARMA(spatial=mp.Matern()), "Use Nonstationary"),
        (mp.DiagonalVARMA({"tas": mp.ARMA()}), "no model for 'pr'"),
        (mp.DiagonalVARMA(margin={"rain": mp.Margin("gamma")}), "'rain', but the data have"),
        (mp.DiagonalVARMA(mp.ARMA(trend=True), margin={"pr": mp.Margin("gamma")}), "pr: With a"),
    ],
)
def test_parts_that_do_not_suit_the_variables_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(weather(50))


def test_variables_are_read_from_any_layout(tmp_path):
    data = weather(24, freq="MS").drop_vars(["x", "y"])
    data.to_netcdf(tmp_path / "both.nc")
    data.tas.to_netcdf(tmp_path / "a.nc")
    data.pr.assign_coords(time=data.time + np.timedelta64(14, "D")).to_netcdf(tmp_path / "b.nc")
    wide = data.to_dataframe().reset_index()
    long = wide.melt(["time", "station"], var_name="element")
    long.to_csv(tmp_path / "long.csv", index=False)
    for name in data:
        data[name].to_pandas().to_csv(tmp_path / f"{name}_monthly.csv")
    sources = [tmp_path / name for name in ("both.nc", "[ab].nc", "long.csv", "*_monthly.csv")]
    for source in [*sources, wide, long]:
        found = mp.read(source, var=["tas", "pr"])
        for name in data:
            np.testing.assert_allclose(found[name].transpose("time", ...), data[name])
    np.testing.assert_allclose(mp.read(long, var="pr"), data.pr)
    with pytest.raises(ValueError, match="has 'wind'"):
        mp.read(tmp_path / "both.nc", var=["tas", "wind"])


def test_the_command_line_fits_several_variables_with_seasons(tmp_path):
    weather(120, freq="MS").to_netcdf(tmp_path / "both.nc")
    fit, runs = str(tmp_path / "fit.nc"), str(tmp_path / "runs.nc")
    flags = "--var tas --var pr --margin pr=gamma --pool none --seasonal phi=1 --seasonal-spatial"
    assert main(["fit", str(tmp_path / "both.nc"), *flags.split(), "-o", fit]) == 0
    model = mp.load(fit).model
    assert list(model.margin) == ["pr"]
    assert model.spatial == mp.Seasonal(mp.Nonstationary())
    assert main(["simulate", fit, "-o", runs]) == 0
    assert list(xr.load_dataset(runs)) == ["tas", "pr"]


def scenarios():
    """Two futures of unequal length after one history, and the covariate that drives them."""
    rng, years = np.random.default_rng(0), np.arange(1950, 2100)
    gmt = np.array([[0.01], [0.04]]) * np.maximum(years - 2015, 0) + np.sin(years) / 5
    noise = rng.normal(size=(2, 2, 150, 5))
    noise[1, :, :65], gmt[0, 110:] = noise[0, :, :65], np.nan
    coords = {"scenario": ["low", "high"], "member": ["r1", "r2"], "time": years}
    gmt = xr.DataArray(gmt, {k: coords[k] for k in ("scenario", "time")}, name="gmt")
    return xr.DataArray(noise, coords | SITES, [*coords, "station"]) + 2 * gmt, gmt


def test_a_shared_history_counts_once():
    data, gmt = scenarios()
    model = mp.DiagonalVARMA(mp.ARMA(p=0), mp.Unstructured())
    fit = model.fit(data, covariates=gmt)
    once = data.where((data.scenario == "low") | (data.time >= 2015))
    expected = model.fit(once, covariates=gmt)
    xr.testing.assert_allclose(fit.params, expected.params, atol=1e-7)
    xr.testing.assert_allclose(fit.stderr(), expected.stderr(), atol=1e-6)
    assert fit.score(data) == pytest.approx(expected.score(once))
    rows = xr.Dataset({"y": once[..., 0], "gmt": gmt}).to_dataframe().dropna()
    assert fit.params.beta[0].item() == pytest.approx(np.polyfit(rows.gmt, rows.y, 1)[0], abs=1e-5)


def test_many_paths_are_simulated_at_once():
    data, gmt = scenarios()
    fit = mp.DiagonalVARMA().fit(data, covariates=gmt)
    runs = fit.simulate(40, covariates=gmt, seed=0)
    assert runs.sizes == {"scenario": 2, "member": 40, "time": 150, "station": 5}
    np.testing.assert_allclose(runs.mean(["member", "station"]), 2 * gmt, atol=0.4)
    assert not np.allclose(*runs[:, :, 0])
    np.testing.assert_allclose(fit.quantile(0.5, covariates=gmt).mean("station"), 2 * gmt, atol=0.2)


def test_files_of_several_scenarios_are_read_with_their_history(tmp_path):
    data = scenarios()[0].sel(member="r1", drop=True).rename("tas")
    parts = {"historical": data[0, :65], "low": data[0, 65:110], "high": data[1, 65:]}
    for name, part in parts.items():
        attrs = {"experiment_id": name, "variant_label": "r1i1p1"}
        part.drop_vars("scenario").to_dataset().assign_attrs(attrs).to_netcdf(
            tmp_path / f"{name}.nc"
        )
    found = mp.read(tmp_path / "*.nc").sel(member=["low/r1i1p1", "high/r1i1p1"])
    np.testing.assert_array_equal(found, data)


def test_a_saved_fit_of_margins_seasons_and_variables_still_means_what_it_did():
    fit = mp.load(Path(__file__).parents[1] / "fixtures/format3_weather.nc")
    assert repr(fit.model.margin) == "{'pr': Margin(family='gamma', harmonics=1, zeros=True)}"
    data = fit.impute().expected.to_dataset("variable")
    assert fit.score(data) == pytest.approx(-1.459506, abs=1e-5)
    assert float(fit.forecast(2).expected.sum()) == pytest.approx(1677.9845, abs=1e-3)


def test_a_history_counts_once_although_one_copy_is_rounded_and_has_gaps():
    data, gmt = scenarios()
    model, rough = mp.DiagonalVARMA(mp.ARMA(p=0)), data.copy()
    rough[0], rough[0, :, [0, 9], 2] = data[0].astype("float32"), np.nan
    fits = [model.fit(each, covariates=gmt) for each in (data, rough)]
    xr.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-5)


def test_variables_that_never_overlap_are_flagged():
    data = weather(200)
    data.pr[:100] = data.tas[100:] = np.nan
    with pytest.warns(mp.FitWarning, match="share 0 time steps"):
        mp.DiagonalVARMA(spatial=mp.Nonstationary()).fit(data)
    with pytest.raises(ValueError, match="Rename that variable"):
        mp.DiagonalVARMA().fit(data.rename(pr="member"))
