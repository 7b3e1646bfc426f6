"""The command line."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from helpers import GLOBAL, global_data, station_data

import mpbayes as mp
from mpbayes.cli import main
from mpbayes.io.panels import as_panel
from mpbayes.varma.checks.choice import suited_to


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for member in (0, 1):
        global_data()[member].to_netcdf(f"r{member}.nc")
    return ["r0.nc", "r1.nc"]


def test_fit_summary_and_simulate(files, capsys):
    assert main(["fit", *files, "--var", "tas", "-o", "fit.nc", "-p", "2", "--trend"]) == 0
    expected = GLOBAL.fit(global_data())
    xr.testing.assert_identical(mp.load("fit.nc").params, expected.params)
    capsys.readouterr()
    assert main(["summary", "fit.nc"]) == 0
    assert f"{float(expected.params.xi):.5g}" in capsys.readouterr().out
    assert main(["simulate", "fit.nc", "-o", "runs.nc", "--members", "3", "--seed", "7"]) == 0
    xr.testing.assert_equal(
        mp.read("runs.nc").transpose("member", ...), expected.simulate(members=3, seed=7)
    )


def test_model_flags_and_covariates(files):
    forcing = global_data()[0, :, 0, 0].drop_vars(["lat", "lon", "member"]) ** 2
    forcing.rename("gmt").to_netcdf("gmt.nc")
    flags = "--no-constant --harmonics 1 --period 11 --spatial independent --covariate gmt.nc:gmt"
    assert main(["fit", *files, "-o", "fit.nc", "--quiet", *flags.split()]) == 0
    fit = mp.load("fit.nc")
    assert fit.model == mp.DiagonalVARMA(mp.ARMA(constant=False, harmonics=1, period=11))
    assert fit.params.covariate.values.tolist() == ["cos1", "sin1", "gmt"]


def test_stations_get_a_matern_and_a_forecast(files):
    data = station_data(missing=0.1)[0]
    data.to_pandas().add_prefix("s").to_csv("wide.csv")
    data[0].to_dataframe("value")[["x", "y"]].rename("s{}".format).to_csv("stations.csv")
    flags = "--stations stations.csv -o fit.nc -p 0-1 -q 1 --criterion aic --quiet"
    assert main(["fit", "wide.csv", *flags.split()]) == 0
    fit = mp.load("fit.nc")
    assert fit.model == mp.DiagonalVARMA(mp.ARMA(p=range(2), q=1, criterion="aic"), mp.Matern())
    assert (
        main(["forecast", "fit.nc", "-o", "next.nc", "--steps", "3", "--draws", "2", "--seed", "1"])
        == 0
    )
    xr.testing.assert_equal(
        xr.load_dataset("next.nc").transpose("draw", ...), fit.forecast(3, draws=2, seed=1)
    )


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda d: d, mp.AxiallySymmetric()),
        (lambda d: d.isel(lon=slice(5)), mp.Matern()),
        (lambda d: d.where(d.lon > 100), mp.Matern()),
        (lambda d: d.drop_vars(["lat", "lon"]), mp.Unstructured()),
        (lambda d: d.drop_vars(["lat", "lon"])[:, :20], mp.Independent()),
        (lambda d: d[:, :, :1, :1], mp.Independent()),
    ],
)
def test_the_spatial_model_suits_the_data(change, expected):
    assert suited_to(as_panel(change(global_data()))) == expected


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.nc -o fit.nc", "no file absent.nc"),
        ("fit r0.nc --var pr -o fit.nc", "no variable 'pr'"),
        ("fit r0.nc -o r0.nc", "one of the inputs"),
        ("fit r0.nc -o nowhere/fit.nc", "create the folder"),
        ("fit r0.nc -o fit.nc --harmonics 1", "room for 0 harmonics"),
        ("summary r0.nc", "not a saved mpbayes fit"),
    ],
)
def test_mistakes_get_one_line_and_a_failing_status(files, command, message, capsys):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("mpbayes: error: ")
    assert message in line
    np.testing.assert_array_equal(mp.read("r0.nc"), global_data()[0])


def test_the_demo(files, capsys, tmp_path):
    assert main(["demo", "--size", "60", "24", "48"]) == 0
    text = capsys.readouterr().out
    assert "simulated values, not real data" in text
    _, _, true, estimated, _ = next(row for row in text.splitlines() if row[:2] == "xi").split()
    assert float(estimated) == pytest.approx(float(true), abs=0.01)
    assert (tmp_path / "mpbayes-demo.png").read_bytes()[:4] == b"\x89PNG"


def test_help_does_not_import_pymc():
    script = "import sys, mpbayes.cli as c; c._parser().format_help(); print('pymc' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
