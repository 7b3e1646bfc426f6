"""Real records, against independent fits of them."""

import numpy as np
import pytest
from helpers import flags_allowed

import mpbayes as mp
from mpbayes.cli import main


def pcm(folder, *members):
    return [str(folder / f"pcm/TREFHT.B06.{member}.atm.1890-1999ANN.nc") for member in members]


def test_the_papers_model_on_the_parallel_climate_model(real_data, tmp_path):
    training, path = pcm(real_data, 57, 59, 60), str(tmp_path / "fit.nc")
    assert main(["fit", *training, "--var", "TREFHT", "-p", "2", "--trend", "-o", path]) == 0
    fit, held_out = mp.load(path), mp.read(pcm(real_data, 61))
    assert fit.summary().converged.tolist() == [64 * 128, 64, 1]
    # From a fit by conditional least squares.
    assert fit.params.xi == pytest.approx(0.9654, abs=3e-4)
    assert fit.params.tau == pytest.approx(0.334, abs=1e-3)
    baseline = mp.DiagonalVARMA(fit.model.temporal, mp.Independent()).fit(mp.read(training))
    assert fit.score(held_out) - baseline.score(held_out) == pytest.approx(2.10, abs=0.01)


SEASONAL = mp.DiagonalVARMA(mp.ARMA(p=2, harmonics=2), mp.Matern())


def network(folder, name, file="tmax_wide.csv"):
    return mp.read(folder / name / file, stations=folder / name / "stations.csv")


def test_irish_wind(real_data):
    params = SEASONAL.fit(np.sqrt(network(real_data, "irish-wind", "wind_wide.csv"))).params
    found = [float(params[name]) for name in ("alpha", "kappa", "nugget")]
    assert found == pytest.approx([0.00285, 0.83, 0.094], rel=0.01)


@pytest.mark.slow
def test_intervals_cover_hidden_values_and_stations(real_data):
    data = network(real_data, "noaa-tmax")[:730]
    rng = np.random.default_rng(0)
    hidden, out = rng.random(data.shape) < 0.1, rng.permutation(137) < 14
    with flags_allowed():
        fit = SEASONAL.fit(data.where(~hidden)[:, ~out])
    for result in (fit.impute().where(hidden[:, ~out]), fit.predict(data[:, out])):
        z = (result.expected - data) / result.sd
        assert 0.90 < (abs(z) < 1.96).sum() / z.count() < 0.98


def test_the_nonstationary_emulator_on_the_parallel_climate_model(real_data):
    training, held_out = mp.read(pcm(real_data, 57, 59, 60)), mp.read(pcm(real_data, 61))
    temporal = mp.ARMA(p=2, trend=True)
    fits = [
        mp.DiagonalVARMA(temporal, s).fit(training) for s in (mp.Nonstationary(), mp.Independent())
    ]
    table = mp.compare(fits, held_out, runs=3)
    assert table.behind.iloc[1] > 2.61  # MESMER's tapered covariance, at its best radius
    assert 0.8 < table.global_innovation_sd_ratio.iloc[0] < 1.2


GRIDS = {
    "awkward/b003_TS_200-299.nc": mp.AxiallySymmetric(),
    "awkward/sstdata_netcdf.nc": mp.Matern(),  # many cells are constant, under ice
    "awkward/zfp1e-7.PRECT.60days.nc": mp.AxiallySymmetric(),
    "ipsl/hfds_*.nc": mp.Matern(),
    "ipsl/tas_ann_*.nc": mp.AxiallySymmetric(),
    "ipsl/tas_mon_*.nc": mp.AxiallySymmetric(),
    "irish-wind/wind_long_1961-62.csv": mp.Matern(),
}


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.slow
def test_awkward_files_fit_on_the_command_line(real_data, name, tmp_path):
    assert main(["fit", str(real_data / name), "-o", str(tmp_path / "fit.nc"), "--quiet"]) == 0
    fit = mp.load(tmp_path / "fit.nc")
    assert fit.model.spatial == GRIDS[name]
    assert fit.summary().failed.sum() == 0


def test_ipsl_files_join_along_time_and_member(real_data):
    assert mp.read(real_data / "ipsl/tas_ann_*.nc").shape == (2, 251, 20, 20)


def test_an_uneven_first_step_is_named_and_the_rest_fits(real_data):
    heights, model = (
        mp.read(real_data / "awkward/hgt.nc"),
        mp.DiagonalVARMA(spatial=mp.AxiallySymmetric()),
    )
    with pytest.raises(ValueError, match="step from 1958-01-01 to 1958-02-01"):
        model.fit(heights)
    with pytest.warns(mp.FitWarning, match="longitudinal: 2 of 73 with degenerate"):
        assert model.fit(heights[1:]).status.latitudinal == "converged"


@pytest.mark.slow
def test_colorado(real_data):
    data = network(real_data, "colorado")
    assert (data.shape, data.station.values[0]) == ((1236, 376), "028468")
    with flags_allowed():
        assert SEASONAL.fit(data[-120:]).status.spatial == "converged"
