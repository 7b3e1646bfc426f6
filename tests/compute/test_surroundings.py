"""Forks, nested fits, schedulers, full disks and absurd requests."""

import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import series

import mpbayes as mp
from mpbayes.stepwise.compat import pm

DATA = series(np.random.default_rng(0).normal(size=(80, 5)))
SETUP = """
import numpy as np, pymc as pm, xarray as xr, mpbayes as mp
data = xr.DataArray(np.random.default_rng(0).normal(size=(80, 5)), dims=("time", "site"))
def phi(values):
    return mp.DiagonalVARMA().fit(values).params.phi.values
"""
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and resource limits")


def run(code, folder):
    command = [sys.executable, "-c", SETUP + code]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=folder)


def normal(y):
    with pm.Model() as model:
        pm.Normal("observed", pm.Flat("mu"), pm.HalfFlat("sd"), observed=y)
    return model


@posix
@pytest.mark.slow
def test_a_forked_child_fits_as_its_parent_did(tmp_path):
    code = """
import multiprocessing
both = [data, data.chunk(time=40)]
first = list(map(phi, both))
with multiprocessing.get_context("fork").Pool(1) as pool:
    np.testing.assert_allclose(pool.map(phi, both), first)
"""
    assert (done := run(code, tmp_path)).returncode == 0, done.stderr


@pytest.mark.slow
def test_a_fit_runs_inside_the_function_of_another(tmp_path):
    code = """
def cell(y):
    centre = phi(xr.concat([data] * 2000, "site")).mean()
    with pm.Model() as model:
        pm.Normal("observed", pm.Flat("mu") + centre, 1, observed=y)
    return model
fit = mp.Plan(mp.Step(cell, estimates="mu", over="site")).fit({"y": data}, workers=2)
np.testing.assert_allclose(fit.params.mu, data.mean("time") - phi(data).mean(), atol=1e-5)
"""
    assert (done := run(code, tmp_path)).returncode == 0, done.stderr


@posix
@pytest.mark.slow
def test_a_full_disk_loses_nothing_and_is_one_line(tmp_path):
    mp.DiagonalVARMA().fit(DATA).save(tmp_path / "fit.nc")
    (tmp_path / "runs.nc").write_text("older")
    code = """
import resource, signal, sys
from mpbayes.cli import main
mp.load("fit.nc").simulate()
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
sys.exit(main(["simulate", "fit.nc", "--members", "50", "-o", "runs.nc"]))
"""
    done = run(code, tmp_path)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, "runs.nc" in line) == (1, True)
    assert (tmp_path / "runs.nc").read_text() == "older"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    "scheduler", ["synchronous", "an executor", pytest.param("processes", marks=pytest.mark.slow)]
)
def test_any_scheduler_gives_the_same_fit(scheduler, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        chosen = pool if scheduler == "an executor" else scheduler
        with dask.config.set(scheduler=chosen):
            fit = mp.DiagonalVARMA().fit(DATA.chunk(time=40))
            (path,) = mp.write(fit.simulate(seed=1, chunks="auto"), tmp_path / "runs.nc")
    np.testing.assert_allclose(mp.read(path).squeeze(), fit.simulate(seed=1).squeeze())
    xr.testing.assert_allclose(fit.params, mp.DiagonalVARMA().fit(DATA).params, atol=1e-6)


def test_a_pickled_fit_keeps_its_data():
    fit = mp.DiagonalVARMA().fit(DATA)
    again = pickle.loads(pickle.dumps(fit))
    xr.testing.assert_identical(again.simulate(seed=1), fit.simulate(seed=1))
    xr.testing.assert_allclose(again.stderr(), fit.stderr())


def test_memory_follows_the_rows_and_not_the_largest_group():
    groups = np.repeat(np.arange(800), [8000] + [10] * 799)
    table = pd.DataFrame({"g": groups, "y": np.random.default_rng(0).normal(groups, 0.1)})
    fit = mp.Plan(mp.Step(normal, estimates=["mu", "sd"], over="g")).fit(table)
    np.testing.assert_allclose(fit.simulate(seed=1)["y"].squeeze(), groups, atol=1)
    tracemalloc.start()
    try:
        fit.simulate(seed=1)
        assert tracemalloc.get_traced_memory()[1] < 800 * 8000 * 8 / 4  # of one padded array
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "call",
    [
        lambda: mp.ARMA(p=range(10**9)),
        lambda: mp.ARMA(q=10**7),
        lambda: mp.DiagonalVARMA(mp.ARMA(harmonics=10**8, period=12)).fit(DATA),
        lambda: mp.DiagonalVARMA().fit(DATA).simulate(10**8, chunks="auto"),
        lambda: mp.DiagonalVARMA().fit(DATA).diagnose(DATA, runs=10**10),
        lambda: mp.DiagonalVARMA().fit(DATA).quantile(0.9, time=10**11),
    ],
)
def test_an_absurd_request_is_refused(call):
    with pytest.raises((ValueError, MemoryError), match=r"fewer|or less"):
        call()
