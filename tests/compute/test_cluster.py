"""Fits on real worker processes, on loopback."""

import os
import signal

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream
from helpers import GLOBAL, STATIONS, assert_same_fit, flags_allowed, global_data, station_data
from plans import RAIN_PLAN, rain

import mpbayes as mp
from mpbayes.cli import main
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.evaluate import program
from mpbayes.stepwise.run.checkpoint import Checkpoint

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    logs = tmp_path_factory.mktemp("builds")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, env={"BUILD_LOG": str(logs)}, **options
    ) as running:
        running.logs = logs
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected, dask.config.set({"array.chunk-size": "24kB"}):
        yield connected


@pytest.mark.slow
def test_from_a_seed_through_zarr_to_the_same_fit(client, tmp_path):
    first = GLOBAL.fit(global_data())
    first.simulate(4, seed=2, chunks={"member": 1, "time": 30}).to_zarr(
        tmp_path / "runs.zarr", consolidated=False
    )
    with dask.config.set({"array.rechunk.method": "p2p"}):
        fit = GLOBAL.fit(xr.open_zarr(tmp_path / "runs.zarr", consolidated=False)["tas"])
    assert_same_fit(fit, GLOBAL.fit(first.simulate(4, seed=2)))
    assert fit.residuals.chunks
    assert float(fit.residuals.std()) == pytest.approx(1, abs=0.01)


def test_a_users_plan_is_built_and_compiled_once_on_each_worker(client, cluster):
    def programs():
        return len(program._programs)

    before = client.run(programs)
    assert_same_fit(RAIN_PLAN.fit(rain(48).chunk(time=50)), RAIN_PLAN.fit(rain(48)))
    builds = [log.read_text().count("built") for log in cluster.logs.iterdir()]
    assert 2 <= min(builds) <= max(builds) <= 6  # on stand-ins, and to check; not for each task
    assert max(count - before[worker] for worker, count in client.run(programs).items()) == 1


def test_shared_parameters_are_searched_for_on_blocks_that_stay_on_the_workers(client):
    def mixed(y):
        with pm.Model() as model:
            level = pm.Normal("level", pm.Flat("mu"), pm.HalfFlat("tau"))
            pm.Normal("observed", level, 1, observed=y)
        return model

    rng = np.random.default_rng(0)
    y = xr.DataArray(rng.normal(3, 2, 40) + rng.normal(size=(5, 40)), dims=("time", "site"))
    plan = mp.Plan(mp.Step(mixed, over="site", shared=["mu", "tau"], latent="level"))
    params = plan.fit({"y": y.chunk(site=10)}).params
    exact = [y.mean().item(), (y.mean("time").var().item() - 1 / 5) ** 0.5]
    np.testing.assert_allclose([params.mu, params.tau], exact, rtol=1e-4)


def test_the_command_line(cluster, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    global_data().to_netcdf("tas.nc")
    on_cluster = ["--scheduler", cluster.scheduler_address]
    assert main(["fit", "tas.nc", "-p", "2", "--trend", "-o", "fit.nc", *on_cluster]) == 0
    assert_same_fit(mp.load("fit.nc"), GLOBAL.fit(global_data()))
    assert (
        main(["simulate", "fit.nc", "--members", "3", "--seed", "1", "-o", "runs.nc", *on_cluster])
        == 0
    )
    xr.testing.assert_equal(
        mp.read("runs.nc").transpose("member", ...), mp.load("fit.nc").simulate(3, seed=1)
    )
    assert main(["fit", "tas.nc", "-o", "fit.nc", "--scheduler", "nonsense://127.0.0.1:1"]) == 1
    assert "No Dask scheduler answers" in capsys.readouterr().err


@pytest.mark.slow
def test_a_worker_is_killed_part_way(client, monkeypatch):
    data, victims = station_data(count=32, missing=0.02), list(client.run(os.getpid).values())
    finished = []

    def kill_after_the_first_block(self, block, solution):
        finished.append(block)
        if len(finished) == 1:
            os.kill(victims[0], signal.SIGKILL)

    with flags_allowed():
        expected = STATIONS.fit(data)
        monkeypatch.setattr(Checkpoint, "keep_solution", kill_after_the_first_block)
        fit = STATIONS.fit(data.chunk(time=40))
    assert len(finished) > 10
    assert victims[0] not in client.run(os.getpid).values()
    assert_same_fit(fit, expected)
    assert np.isfinite(fit.params["alpha"])


@pytest.mark.parametrize("method", ["importance", "nuts"])
@pytest.mark.slow
def test_a_cluster_gives_the_draws_that_threads_give(client, method):
    options = {"seed": 1, "method": method, "stages": "margin", "tune": 30, "draws": 30}
    fit = RAIN_PLAN.fit(rain(3).chunk(time=50))
    with flags_allowed():
        with get_task_stream() as stream:
            tree = fit.sample(**options)
        with dask.config.set(scheduler="threads"):
            expected = fit.sample(**options)
    assert any("alone" in str(each["key"]) for each in stream.data)
    xr.testing.assert_equal(tree.posterior["form"], expected.posterior["form"])
