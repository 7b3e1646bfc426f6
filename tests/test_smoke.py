"""One pass through everything that leans on another library. CI runs it on the lowest versions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from threadpoolctl import threadpool_info

import mpbayes as mp
from mpbayes.stepwise.compat import pm


def test_a_grid_from_file_to_simulation(tmp_path):
    time = xr.date_range("2001", periods=60, freq="MS", calendar="360_day", use_cftime=True)
    coords = {"time": time, "lat": [-45.0, 0.0, 45.0], "lon": np.arange(8) * 45.0}
    data = xr.DataArray(np.random.default_rng(0).normal(size=(60, 3, 8)), coords, name="tas")
    data.to_netcdf(tmp_path / "a.nc")
    data.to_dataset().to_zarr(tmp_path / "a.zarr", consolidated=False)
    xr.testing.assert_equal(mp.read(tmp_path / "a.zarr"), data)

    model = mp.DiagonalVARMA(mp.ARMA(p=1), mp.Nonstationary())
    fit = model.fit(mp.read(tmp_path / "a.nc"))
    assert float(fit.params["sigma"].mean()) == pytest.approx(1, abs=0.1)
    lazy = model.fit(mp.read(tmp_path / "a.zarr", chunks={"lat": 1}))
    xr.testing.assert_allclose(lazy.params, fit.params, rtol=1e-3, atol=1e-4)
    fit.save(tmp_path / "fit.nc")
    runs = mp.load(tmp_path / "fit.nc").simulate(time=90, seed=0)
    xr.testing.assert_equal(runs, fit.simulate(time=90, seed=0))
    assert fit.forecast(2)["sd"].notnull().all()


@pytest.mark.parametrize("writer", ["csv", "excel", "parquet"])
def test_tables(writer, tmp_path):
    table = pd.DataFrame({"date": pd.date_range("2001", periods=9), "a": np.arange(9.0), "b": 2.5})
    path = tmp_path / f"table.{writer.replace('excel', 'xlsx')}"
    getattr(table, f"to_{writer}")(path, index=False)
    np.testing.assert_array_equal(mp.read(path), table[["a", "b"]])


def test_an_own_model():
    def rate(y):
        with pm.Model() as model:
            pm.Poisson("counts", pm.HalfFlat("rate"), observed=y)
        return model

    y = xr.DataArray(np.random.default_rng(0).poisson(3, (5, 40)), dims=("site", "time"))
    fit = mp.Plan(mp.Step(rate, estimates="rate", over="site")).fit({"y": y})
    np.testing.assert_allclose(fit.params["rate"], y.mean("time"), rtol=1e-4)


def test_threadpoolctl_finds_the_blas():
    assert any(pool["user_api"] == "blas" for pool in threadpool_info())
