"""The figures show the numbers that they claim to, and objects display safely."""

from pathlib import Path

import cartopy
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapefile
import xarray as xr
from helpers import (
    GLOBAL,
    LINE,
    STATIONS,
    flags_allowed,
    global_data,
    line_data,
    matern_correlation,
    positions,
    series,
    station_data,
)
from matplotlib.collections import LineCollection
from scipy.spatial.distance import pdist
from statsmodels.tsa.stattools import acf

import mpbayes as mp
from mpbayes.cli import main

plt.switch_backend("agg")
FIGURES = ["params", "status", "correlation", "acf", "qq", "forecast", "fields"]


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def grid():
    return GLOBAL.fit(global_data(members=8))


@pytest.fixture(scope="module")
def stations():
    with flags_allowed():
        return STATIONS.fit(station_data(steps=600))


def test_a_map_is_the_parameter_in_its_units_whatever_the_order_of_dims():
    fit = GLOBAL.fit(global_data().isel(lat=slice(None, None, -1)).transpose("lon", "lat", ...))
    ax = plt.subplot()
    assert fit.plot.params("trend", ax=ax) is ax
    mesh, _ = ax.collections  # and the coasts
    np.testing.assert_array_equal(mesh.get_array(), fit.params["trend"].sortby("lat").T)
    assert mesh.colorbar.ax.get_ylabel() == "K per time step"
    signed = fit.plot.params("phi[2]").collections[0]
    assert (signed.cmap.name, signed.norm(0)) == ("RdBu_r", 0.5)


def test_stations_are_dots_and_rings_are_profiles(grid, stations):
    (dots,) = stations.plot.params("sigma").collections
    np.testing.assert_array_equal(dots.get_offsets(), positions(stations.params))
    np.testing.assert_array_equal(dots.get_array(), stations.params["sigma"])
    (profile,) = grid.plot.params("alpha").collections
    np.testing.assert_array_equal(profile.get_offsets().T, [grid.params.lat, grid.params.alpha])
    assert len(grid.plot.params()) == 7


def test_periodograms(grid):
    waves = np.fft.rfft(grid.residuals[:, 2:], norm="ortho")
    empirical, fitted = grid.plot.periodogram(-29).lines
    np.testing.assert_allclose(empirical.get_ydata(), (abs(waves[:, :, 1]) ** 2).mean(axis=(0, 1)))
    np.testing.assert_allclose(fitted.get_ydata(), empirical.get_ydata(), rtol=0.15)
    ax = grid.plot.cross_periodogram(-29)
    cross = (waves[:, :, 1] * waves[:, :, 2].conj()).real.mean(axis=(0, 1))
    assert ax.get_title() == "30°S and 25°S"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), cross)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), cross, rtol=0.2)


def test_correlation_by_distance(stations):
    ax, points = stations.plot.correlation(), positions(stations.params)
    order, upper = np.argsort(pdist(points)), np.triu_indices(8, 1)
    empirical = np.corrcoef(stations.residuals[0, 1:].T)[upper]
    np.testing.assert_allclose(
        ax.collections[0].get_offsets().T, [pdist(points)[order], empirical[order]], atol=2e-3
    )
    estimates = [float(stations.params[name]) for name in ("alpha", "kappa", "nugget")]
    distance, fitted = ax.lines[1].get_data()
    at_those = matern_correlation(np.r_[0, distance], *estimates)[0, 1:]
    np.testing.assert_allclose(fitted, at_those, atol=0.02)


def test_residual_checks(stations):
    residuals = stations.residuals[0].values
    expected = np.median([acf(each, nlags=5, adjusted=True)[1:] for each in residuals.T], axis=0)
    np.testing.assert_allclose(stations.plot.acf(5).lines[0].get_ydata(), expected, atol=1e-3)
    normal, shown = stations.plot.qq().lines[0].get_data()
    assert (shown[0], shown[-1]) == (residuals.min(), residuals.max())
    assert np.abs(shown - normal)[np.abs(normal) < 2].max() < 0.1


def test_the_fan(grid):
    ax = grid.plot.forecast(5, lat=1, lon=62, member=3)
    future = grid.forecast(5).sel(lat=0, lon=60, member=3)
    past, expected = ax.lines
    np.testing.assert_array_equal(past.get_ydata(), global_data(members=8)[3, -40:, 3, 2])
    np.testing.assert_array_equal(expected.get_ydata(), future["expected"])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float((future["expected"] + 1.96 * future["sd"]).max()), abs=1e-3)
    assert (ax.get_title(), ax.get_ylabel()) == ("lat=0, lon=60", "tas (K)")


def test_the_fan_of_a_closed_station_on_a_model_calendar():
    days = xr.date_range("1920-11-01", periods=120, calendar="noleap", use_cftime=True)
    data = station_data()[0].assign_coords(time=days)
    data[50:, 1], data[:, 2] = np.nan, np.nan
    fit = mp.DiagonalVARMA().fit(data)
    ax = fit.plot.forecast(3, site=1)
    past, future = (line.get_xydata() for line in ax.lines)
    assert np.isfinite(past[:, 1]).sum() == 40
    np.testing.assert_allclose(np.diff(np.r_[past[:, 0], future[:, 0]]), 1 / 365)
    assert ax.xaxis.get_major_formatter()(future[0, 0] + 1e-6, 0) == "1921-03-01"
    with pytest.raises(ValueError, match="has no estimates"):
        fit.plot.forecast(site=2)


def test_profiles_of_real_and_simulated_share_a_scale():
    real, drawn = mp.DiagonalVARMA().fit(line_data(0)).plot.fields()
    values = np.concatenate([ax.collections[0].get_offsets()[:, 1] for ax in (real, drawn)])
    assert real.get_ylim() == drawn.get_ylim()
    assert real.get_ylim()[0] < values.min() < values.max() < real.get_ylim()[1]


def test_real_beside_simulated(grid):
    real, drawn = (ax.collections[0] for ax in grid.plot.fields(1960, member=1, anomalies=False))
    np.testing.assert_array_equal(real.get_array(), global_data(members=8)[1, 10])
    assert real.norm is drawn.norm
    ratio = (real.get_array() - drawn.get_array()) / grid.params["sigma"].values
    assert 0.5 < np.sqrt((ratio**2).mean()) < 4


def test_the_status_map_counts_each_outcome():
    data = global_data()
    data[:, :, 0, :2], data[:, :, 1, 1] = np.nan, 3
    with flags_allowed():
        key = mp.DiagonalVARMA().fit(data).plot.status().get_legend()
    assert [t.get_text() for t in key.get_texts()] == [
        "converged: 57",
        "degenerate: 1",
        "masked: 2",
    ]


def odd_calendar():
    months = xr.date_range("0001", periods=80, freq="MS", calendar="360_day", use_cftime=True)
    return global_data().assign_coords(time=months).rename("a$b^$").assign_attrs(units="$^")


@pytest.mark.parametrize(
    ("model", "make"),
    [
        (LINE, lambda: line_data(0)),
        (
            mp.DiagonalVARMA(spatial=mp.AxiallySymmetric("latitude")),
            lambda: odd_calendar().chunk(time=30),
        ),
        (
            mp.DiagonalVARMA(mp.ARMA(p=range(2)), mp.Nonstationary(3)),
            lambda: station_data(missing=0.1),
        ),
        (mp.DiagonalVARMA(spatial=mp.Unstructured()), station_data),
    ],
    ids=["line", "lazy grid", "gaps", "matrix"],
)
def test_every_figure_renders(model, make):
    with flags_allowed():
        fit = model.fit(make())
    axes = [getattr(fit.plot, name)() for name in FIGURES] + [
        fit.plot.status(s) for s in fit.status
    ]
    for ax in (np.ravel(each)[0] for each in axes):
        ax.figure.set_dpi(30)
        ax.figure.canvas.draw()
        assert ax.has_data()


def test_mistakes_are_explained_and_leave_no_figure(grid, stations, tmp_path):
    grid.save(tmp_path / "fit.nc")
    nowhere = mp.DiagonalVARMA().fit(series(station_data()[0].values))
    for call, message in [
        (lambda: grid.plot.params("xi"), "Choose from: mu, trend"),
        (lambda: grid.plot.params(ax=[None, None]), "7 panel"),
        (lambda: grid.plot.status("spatial"), "The stages are"),
        (lambda: grid.plot.periodogram(120), "from -90 to 90"),
        (lambda: grid.plot.fields("1800"), "They run from 1950"),
        (lambda: grid.plot.forecast(member=9), "no member 9"),
        (mp.DiagonalVARMA().fit(station_data()[0, :, 0]).plot.params, "one site"),
        (stations.plot.periodogram, "Only AxiallySymmetric"),
        (nowhere.plot.correlation, "needs the sites' positions"),
        (mp.load(tmp_path / "fit.nc").plot.qq, "needs the training data"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert not plt.get_fignums()


def test_coastlines_are_drawn_only_from_data_at_hand(grid, tmp_path, monkeypatch):
    def coasts(ax):
        return [c for c in ax.collections if isinstance(c, LineCollection)]

    for key in ("data_dir", "pre_existing_data_dir"):
        monkeypatch.setitem(cartopy.config, key, tmp_path)
    shores = np.vstack(coasts(grid.plot.params("mu"))[0].get_segments())
    assert np.nanmin(np.hypot(*(shores - [18.5, -34.3]).T)) < 0.5  # the Cape of Good Hope
    assert np.nanmin(np.hypot(*(shores - [-35, 30]).T)) > 10  # the middle of the Atlantic
    monkeypatch.setattr("mpbayes.plots.coast._of_basemap", list)
    without = grid.plot.params("mu")
    assert not coasts(without)
    with shapefile.Writer(
        str(tmp_path / "shapefiles/natural_earth/physical/ne_110m_coastline")
    ) as file:
        file.field("name")
        file.line([[[-100, 0], [-80, 10]]])
        file.record("invented")
    ax = grid.plot.params("mu")
    assert [260, 0] in [segment[0].tolist() for segment in coasts(ax)[0].get_segments()]
    assert ax.get_xlim() == without.get_xlim()
    projected = grid.plot.params(
        "mu", ax=plt.figure().add_subplot(projection=cartopy.crs.Robinson())
    )
    projected.figure.canvas.draw()
    assert coasts(projected)
    assert projected.get_xlim()[1] > 1e7  # metres, so the degrees were projected


def test_the_command_line_writes_the_figures_that_apply(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    station_data().to_netcdf("data.nc")
    assert main(["fit", "data.nc", "-o", "fit.nc", "--plots", "new/figures"]) == 0
    assert {path.stem for path in Path("new/figures").iterdir()} == {
        *FIGURES,
        "quantiles",
        "return_levels",
    }
    assert "No periodogram figure" in capsys.readouterr().out
    assert main(["fit", "data.nc", "-o", "fit.nc", "--plots", "data.nc"]) == 1


def test_users_names_are_escaped():
    name = "<script>x</script>"
    data = global_data().rename(name).assign_attrs(units=name).rename(member="run")
    fit = GLOBAL.fit(data, covariates={name: np.sin(np.arange(80))})
    step = mp.Step(lambda: None, estimates=name, name=name, over=name)
    for thing in (fit, step, mp.Plan(step)):
        assert name in repr(thing)
        assert "<script>" not in thing._repr_html_()
        assert "&lt;script&gt;" in thing._repr_html_()


def test_a_model_shows_its_stages_and_priors():
    spatial = mp.Matern(kappa=1.5, priors={"alpha": mp.Prior("Gamma", alpha=2, beta=1)})
    model = mp.DiagonalVARMA(mp.ARMA(p=range(3)), spatial)
    rows = {line.split()[0]: line for line in str(model).splitlines()[3:]}
    assert list(rows) == ["mu", "sigma", "phi", "p", "alpha", "nugget"]
    assert rows["alpha"].endswith(repr(spatial.priors["alpha"]))
    assert rows["p"].endswith("chosen by BIC")
    assert model._repr_html_().count("<tr>") == len(rows)
