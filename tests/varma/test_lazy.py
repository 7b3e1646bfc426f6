"""Dask-backed data give the results of the same data in memory. These use Dask's threads."""

from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import (
    GLOBAL,
    STATIONS,
    assert_same_fit,
    flags_allowed,
    global_data,
    global_params,
    station_data,
    station_params,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from plans import RAIN_PLAN, rain

import mpbayes as mp
from mpbayes.cli import main
from mpbayes.compute import chunks, memory
from mpbayes.io.panels import as_panel
from mpbayes.varma import process


@pytest.fixture(autouse=True)
def small_chunks():
    with dask.config.set({"array.chunk-size": "24kB"}):
        yield


def both(model, data, chunking, **options):
    with flags_allowed():
        return model.fit(data.chunk(chunking), **options), model.fit(data, **options)


@pytest.mark.parametrize(
    "chunking",
    [{"member": 1}, {"time": 7}, {"lat": 2, "lon": 5}, {"member": 1, "time": 33, "lon": 7}],
)
def test_any_chunking_gives_the_same_fit(chunking):
    assert_same_fit(*both(GLOBAL, global_data().astype("float32"), chunking))


@settings(max_examples=10)
@given(st.fixed_dictionaries({dim: st.integers(2, 40) for dim in ("time", "lat", "lon")}))
def test_the_survey_does_not_depend_on_the_chunks(chunking):
    data = global_data(steps=12).where(lambda tas: tas > 270)
    lazy, loaded = (as_panel(each).survey for each in (data.chunk(chunking), data))
    assert lazy.fingerprint == loaded.fingerprint
    np.testing.assert_array_equal(lazy.count, data.count(["member", "time"]).values.ravel())
    np.testing.assert_array_equal(lazy.high, loaded.high)


def test_the_checksum_sees_a_swap_a_sign_and_one_bit():
    data = global_data(steps=12)
    signs, bit = data.copy(), data.copy()
    signs[0, :2, 0, 0] *= -1
    bit[1, 5, 2, 3] = np.nextafter(bit[1, 5, 2, 3], 0)
    variants = [data, signs, bit, data[::-1], data.roll(time=1), data.roll(lon=1)]
    assert len({as_panel(each).survey.fingerprint for each in variants}) == len(variants)


def test_a_messy_grid():
    data = global_data(members=3, lat=(-90.0, -50.0, -30.0, -10.0, 10.0), n_lon=16)
    data[:, :, 0] = data[:, :, 0, 0]  # a pole
    data[:, :, 2, 3], data[:, :, 3, 3], data[0, 40:44, 1, 1], data[1, :9] = (
        np.nan,
        4,
        np.nan,
        np.nan,
    )
    data = (
        data.drop_isel(time=50)
        .isel(time=slice(None, None, -1))
        .transpose("lon", "time", "lat", ...)
    )
    forcing = np.sin(data["time"].dt.year / 9) * (1 + data["member"])
    lazy, loaded = both(GLOBAL, data, {"time": 30, "lon": 8}, covariates=forcing)
    assert_same_fit(lazy, loaded)
    assert lazy.residuals.chunks is not None
    xr.testing.assert_allclose(lazy.residuals, loaded.residuals, atol=1e-5)


@pytest.mark.parametrize(
    ("spatial", "missing"),
    [
        (mp.Matern(), 0.01),
        (mp.Unstructured(), 0.01),
        (mp.Matern(neighbors=3), 0),
        (mp.Matern(neighbors=3), 0.01),
        (mp.Nonstationary(neighbors=3), 0),
        (mp.Nonstationary(neighbors=3), 0.01),
    ],
    ids=str,
)
def test_every_spatial_model(spatial, missing, monkeypatch):
    data, largest = station_data(count=12, steps=400, members=4, missing=missing), [0]
    compute = chunks.computed

    def watched(collection):
        result = compute(collection)
        largest.append(getattr(result, "size", 0))
        return result

    monkeypatch.setattr(chunks, "computed", watched)
    assert_same_fit(*both(mp.DiagonalVARMA(mp.ARMA(p=1), spatial), data, {"member": 1}))
    if isinstance(spatial, mp.Unstructured | mp.Nonstationary):  # Matern starts from some sites
        assert (max(largest) > data.size / 2) == bool(
            missing and isinstance(spatial, mp.Nonstationary)
        )


def test_orders_are_chosen_from_lazy_series():
    model = mp.DiagonalVARMA(mp.ARMA(p=range(2), q=range(2)))
    assert_same_fit(*both(model, station_data(missing=0.05), {"time": 50}))


def test_a_lazy_fit_does_all_that_another_does(tmp_path):
    data = station_data(missing=0.05)
    lazy, loaded = both(STATIONS, data, {"time": 50})
    for use in [lambda f: f.forecast(3), lambda f: f.impute(), lambda f: f.refine("phi").params]:
        with flags_allowed():
            xr.testing.assert_allclose(use(lazy), use(loaded), rtol=1e-3, atol=1e-3)
    assert lazy.score(data.chunk(site=3)) == pytest.approx(loaded.score(data))
    assert lazy.summary()["median stderr"].tolist() == loaded.summary()["median stderr"].tolist()
    np.testing.assert_array_equal(
        lazy.marginal_model("temporal", site=2)["y"].tag.observations.eval(), data[..., 2]
    )
    lazy.save(tmp_path / "fit.nc", include_data=True)
    xr.testing.assert_allclose(mp.load(tmp_path / "fit.nc").residuals, lazy.residuals)
    assert mp.load(tmp_path / "fit.nc", data=data.chunk(time=9)).residuals.chunks


def test_data_larger_than_memory_are_fitted_but_not_loaded(monkeypatch, tmp_path):
    data = global_data(members=6)
    monkeypatch.setattr(memory, "memory_bytes", lambda: data.nbytes / 2)
    with pytest.raises(MemoryError, match="lazily"):
        GLOBAL.fit(data)
    fit = GLOBAL.fit(data.chunk(member=1))
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(MemoryError, match="`intervals` works in memory"):
        fit.intervals()
    assert "No check" in fit.diagnose(data.chunk(member=1), runs=3, quiet=True).verdict


@pytest.mark.parametrize("temporal", [mp.ARMA(p=2), mp.ARMA(q=1), mp.CoupledAR(modes=2)], ids=repr)
def test_lazy_data_are_scored_and_checked_in_pieces(temporal):
    data = station_data(12, 1200, missing=0.03)
    with flags_allowed():
        fit = mp.DiagonalVARMA(temporal, mp.Nonstationary(3)).fit(data[:, :300])
    assert fit.score(data.chunk(time=100)) == pytest.approx(fit.score(data), abs=1e-7)
    lazy, loaded = (mp.compare([fit], each, runs=2) for each in (data.chunk(site=5), data))
    np.testing.assert_allclose(lazy.score, loaded.score)
    found = (fit.diagnose(each, runs=1, quiet=True) for each in (data.chunk(time=100), data))
    real = [each[["lag1_correlation", "global_mean_sd"]].sel(source="real") for each in found]
    xr.testing.assert_allclose(*real, rtol=0.05, atol=0.02)


@pytest.mark.parametrize("chunking", [{"member": 1}, {"time": 200}], ids=str)
@pytest.mark.slow
def test_errors_of_large_lazy_data_come_from_shares_of_them(chunking, monkeypatch):
    members, steps = (24, 50) if "member" in chunking else (1, 2400)
    data = GLOBAL.simulate(global_params(), time=steps, members=members, seed=1)
    expected = GLOBAL.fit(data).stderr()
    monkeypatch.setattr(memory, "memory_bytes", lambda: data.nbytes)
    found = GLOBAL.fit(data.chunk(chunking)).stderr()
    xr.testing.assert_allclose(
        *(each[["mu", "trend", "sigma", "phi"]] for each in (found, expected)), rtol=0.05
    )
    for name in ("alpha", "kappa", "xi"):
        assert 0.7 < (found[name] / expected[name]).mean() < 1.5


@pytest.mark.parametrize("reason", ["a prior", "too long", "unevenly", "constant in", "pooling"])
def test_shares_are_not_used_where_they_would_mislead(reason, monkeypatch):
    data = station_data(14, 2400, phi=0.995 if reason == "too long" else 0.5, theta=0.0)
    data = data.where(data.time > 500 * (reason == "unevenly") - 1)
    priors = {"phi": mp.Prior("Normal", mu=0.5, sigma=0.03)} if reason == "a prior" else None
    step = {"step": 1.0 * (np.arange(2400) > 1500)} if reason == "constant in" else None
    temporal = mp.ARMA(priors=priors, pool="phi" if reason == "pooling" else None)
    fit = mp.DiagonalVARMA(temporal).fit(data.chunk(time=200), covariates=step)
    monkeypatch.setattr(memory, "memory_bytes", lambda: data.nbytes)
    with pytest.raises(MemoryError, match=f"cannot take them in shares, as .*{reason}"):
        fit.stderr()


def test_a_drift_is_seen_across_pieces():
    data = station_data(12, 1500, theta=0.0)
    data = data + data.std("time") * data.time / 400
    fit = mp.DiagonalVARMA().fit(data)
    assert "steady drift" in fit.diagnose(data.chunk(time=100), runs=3, quiet=True).verdict


def test_nonstationary_sums_lazy_innovations_with_gaps_that_are_too_large(monkeypatch):
    data, model = (
        station_data(12, 1500, missing=0.05),
        mp.DiagonalVARMA(spatial=mp.Nonstationary(3)),
    )
    expected = model.fit(data)
    monkeypatch.setattr(memory, "memory_bytes", lambda: 2 * data.nbytes)
    found = model.fit(data.chunk(time=200))
    xr.testing.assert_allclose(found.params.weight, expected.params.weight, atol=0.03)


def test_cross_validation_leaves_lazy_data_unloaded(monkeypatch):
    data = global_data(members=6)
    expected = mp.cross_validate([GLOBAL], data, folds=2, runs=1)
    monkeypatch.setattr(memory, "memory_bytes", lambda: data.nbytes / 2)
    found = mp.cross_validate([GLOBAL], data.chunk(member=1), folds=2, runs=1)
    np.testing.assert_allclose(found.score, expected.score, atol=1e-6)


def test_bad_lazy_values_are_named():
    data = global_data()
    data[1, 3, 2, 4] = np.inf
    with pytest.raises(ValueError, match=r"1 infinite value.*1953.*lat=-25, lon=120"):
        GLOBAL.fit(data.chunk(time=9))
    with pytest.warns(mp.FitWarning, match="-9999 looks like a code"):
        mp.DiagonalVARMA().fit(data.where(np.isfinite(data), -9999).chunk(time=9))


@pytest.mark.parametrize("chunking", [{"time": 50}, {"site": 1}])
def test_a_users_plan(chunking):
    data = rain().astype("float32")
    data[:, 4] = np.nan
    assert_same_fit(*both(RAIN_PLAN, data, chunking))


@pytest.mark.parametrize("scheduler", ["threads", lambda graph, keys, **_: dask.get(graph, keys)])
def test_results_arrive_beside_other_work_and_from_any_scheduler(scheduler):
    data, expected = rain().chunk(site=3), RAIN_PLAN.fit(rain())
    with dask.config.set(scheduler=scheduler), ThreadPoolExecutor(3) as pool:
        for fit in pool.map(RAIN_PLAN.fit, [data] * 3):
            assert_same_fit(fit, expected)


def test_files_are_read_lazily_and_joined(tmp_path):
    data = global_data().assign_attrs(valid_min=262.0)
    data[0, 3, 1, 1] = 999
    for member in (0, 1):
        for k, part in enumerate([data[member, :30], data[member, 30:]]):
            part.drop_vars("member").to_netcdf(tmp_path / f"r{member}i1p1-{k}.nc")
    with pytest.warns(UserWarning, match="valid range"):
        loaded = mp.read(tmp_path / "*.nc", missing=999)
    for chunking in ["auto", {"time": 8}]:
        lazy = mp.read(tmp_path / "*.nc", missing=999, chunks=chunking)
        assert lazy.chunks
        xr.testing.assert_identical(lazy, loaded)
    with pytest.raises(ValueError, match="sizes by dim"):
        mp.read(tmp_path / "*.nc", chunks=5)
    with pytest.raises(ValueError, match="names 'tme'"):
        mp.read(tmp_path / "*.nc", chunks={"tme": 5})


@pytest.mark.parametrize("many_sites", [2, 2000])
@pytest.mark.parametrize("chunking", ["auto", {"member": 2, "time": 7}, {"site": 3}])
def test_a_seed_gives_the_same_runs_however_they_are_chunked(chunking, many_sites, monkeypatch):
    monkeypatch.setattr(process, "_BLOCK_VALUES", 500)
    monkeypatch.setattr(process, "_MANY_SITES", many_sites)
    model = mp.DiagonalVARMA(STATIONS.temporal, mp.Matern(neighbors=3))
    options = {"time": 1000, "members": 3, "seed": 5}
    lazy = model.simulate(station_params(), chunks=chunking, **options)
    assert lazy.data.npartitions > 3
    for _ in range(2):
        xr.testing.assert_identical(lazy.compute(), model.simulate(station_params(), **options))


def test_a_seed_sequence_can_be_used_again():
    options = {"time": 10, "seed": np.random.SeedSequence(1)}
    xr.testing.assert_identical(*(GLOBAL.simulate(global_params(), **options) for _ in range(2)))


def test_runs_without_a_seed_are_drawn_once():
    lazy = GLOBAL.simulate(global_params(), time=10, chunks="auto")
    xr.testing.assert_identical(lazy.compute(), lazy.compute())
    with pytest.raises(ValueError, match="names 'year'"):
        GLOBAL.simulate(global_params(), time=10, chunks={"year": 1})


def test_the_command_line_goes_from_zarr_to_zarr(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit = GLOBAL.fit(global_data())
    fit.save("first.nc")
    simulate = ["simulate", "first.nc", "--members", "3", "--seed", "1", "-o", "runs.zarr"]
    assert main(simulate) == 0
    xr.testing.assert_equal(mp.read("runs.zarr").transpose("member", ...), fit.simulate(3, seed=1))
    assert main(simulate) == 1
    assert "it is a folder" in capsys.readouterr().err
    assert (
        main(["fit", "runs.zarr", "-p", "2", "--trend", "--scheduler", "threads", "-o", "fit.nc"])
        == 0
    )
    assert_same_fit(mp.load("fit.nc"), GLOBAL.fit(mp.read("runs.zarr")))


def test_the_scheduler_flag_does_not_change_what_is_missing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = global_data()
    data[0, 7] = -9999
    data.to_netcdf("tas.nc")
    for name, flags in {"loaded.nc": [], "lazy.nc": ["--scheduler", "threads"]}.items():
        with flags_allowed(UserWarning):
            assert main(["fit", "tas.nc", "-o", name, *flags]) == 0
    assert_same_fit(mp.load("lazy.nc"), mp.load("loaded.nc"))
    assert mp.load("lazy.nc").params["sigma"].max() < 5
