"""Interrupting a fit, and going on."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import GLOBAL, STATIONS, assert_same_fit, flags_allowed, global_data, station_data
from plans import SLOW_PLAN, levels, rain
from scipy import stats

import mpbayes as mp
from mpbayes.cli import main
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.run.block import Block
from mpbayes.temporal.arma.fitting import ARMAFitting


def started(code, **environment):
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", code], env=env, text=True, **pipes)


@pytest.fixture
def searched(monkeypatch):
    """The sizes of the blocks that are fitted from here on."""
    sizes, solve = [], Block.solve

    def counted(self, tick):
        sizes.extend([self.subsets.count] * (self.points is None))
        return solve(self, tick)

    monkeypatch.setattr(Block, "solve", counted)
    return sizes


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_result(tmp_path, searched):
    code = f"from plans import *; SLOW_PLAN.fit(levels(), workers=1, checkpoint={str(tmp_path)!r})"
    with started(code, DAWDLE="600") as process:
        assert process.stdout.readline() == "dawdling\n"
        process.kill()
    resumed = SLOW_PLAN.fit(levels(), checkpoint=tmp_path)
    assert sum(searched) == 50
    xr.testing.assert_identical(resumed.params, SLOW_PLAN.fit(levels()).params)
    np.testing.assert_allclose(resumed.params["level"], levels().mean("time"))


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_the_blocks_in_hand():
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from plans import *; SLOW_PLAN.fit(levels(), workers=2)"
    )
    with started(code, DAWDLE="0.3") as process:
        assert process.stdout.readline().startswith("dawdling")
        process.send_signal(signal.SIGINT)
        later, errors = process.communicate()
    assert "KeyboardInterrupt" in errors
    assert later.count("dawdling") < 20  # to finish either block would take 75 or more


@pytest.mark.parametrize("lazy", [False, True])
def test_finished_work_is_not_done_again(lazy, tmp_path, searched, monkeypatch):
    data = global_data().chunk(member=1) if lazy else global_data()
    first = GLOBAL.fit(data, checkpoint=tmp_path / "work")
    for record in (tmp_path / "work").glob("mpbayes-step-2-*"):
        record.write_bytes(record.read_bytes()[:200])  # as a crash may leave it
    searched.clear()
    monkeypatch.setattr(ARMAFitting, "_moments", None)
    again = GLOBAL.fit(data, checkpoint=tmp_path / "work")
    assert searched == [1]
    xr.testing.assert_identical(again.params, first.params)
    assert again._record.totals == first._record.totals


def test_a_fit_begun_on_dask_goes_on_in_memory(tmp_path, searched):
    model, data = mp.DiagonalVARMA(mp.ARMA(p=1, q=range(2)), mp.Matern()), station_data(count=20)
    with flags_allowed(), dask.config.set({"array.chunk-size": "24kB"}):
        first = model.fit(data.chunk(time=50), checkpoint=tmp_path)
        next(tmp_path.glob("mpbayes-step-0-1-*")).unlink()
        searched.clear()
        assert_same_fit(model.fit(data, checkpoint=tmp_path), first)
    assert searched in ([20], [20, 1])  # the second stage too, if a last digit has moved


def test_other_data_and_other_models_are_refused(tmp_path):
    data = global_data()
    GLOBAL.fit(data, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    changed = data.copy()
    changed[1, 7, 2, 3] += 1e-9
    for other in [
        changed,
        data[:1],
        data.assign_coords(lat=data.lat + 1),
        data.assign_coords(member=[1, 0]),
    ]:
        with pytest.raises(ValueError, match=r"made from other data\. Name another folder"):
            GLOBAL.fit(other, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="other data"):
        GLOBAL.fit(data, covariates=np.sin(np.arange(80)), checkpoint=tmp_path)
    wary = mp.AxiallySymmetric(priors={"tau": mp.Prior("HalfNormal", sigma=1)})
    for model in [STATIONS, mp.DiagonalVARMA(GLOBAL.temporal, wary)]:
        with pytest.raises(ValueError, match="made from another model"):
            model.fit(data, checkpoint=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="must be a folder"):
        GLOBAL.fit(data, checkpoint=next(iter(before)))
    (tmp_path / "mpbayes-checkpoint.json").unlink()
    with pytest.raises(ValueError, match="damaged"):
        GLOBAL.fit(data, checkpoint=tmp_path)


def test_a_change_to_a_users_code_or_its_globals_is_another_model(tmp_path):
    def plan(source):
        names = {"pm": pm, "np": np}
        exec(source, names)
        return mp.Plan(mp.Step(names["level"], estimates="mu", over="site"))

    source = (
        "WIDTH = np.array(1.0)\n"
        "def width(): return WIDTH\n"
        "def level(rain):\n"
        "    with pm.Model() as model:\n"
        "        pm.Normal('y', pm.Normal('mu', 0, width()), 2, observed=rain)\n"
        "    return model\n"
    )
    first = plan(source).fit(rain(), checkpoint=tmp_path)
    xr.testing.assert_identical(
        plan("# moved\n" + source).fit(rain(), checkpoint=tmp_path).params, first.params
    )
    for old, new in [("1.0", "3.0"), (", 2,", ", 5,"), ("pm.Normal('y'", "pm.Cauchy('y'")]:
        with pytest.raises(ValueError, match="another model"):
            plan(source.replace(old, new)).fit(rain(), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="other data"):
        plan(source).fit(rain() + 1, checkpoint=tmp_path)


def shifted_by(shift, **options):
    def level(rain):
        with pm.Model() as model:
            pm.Normal("y", pm.Flat("mu") + shift(rain), 1, observed=rain)
        return model

    return mp.Plan(mp.Step(level, over="site", **options))


def test_a_change_counts_wherever_it_is_kept_and_whichever_site_it_reaches(tmp_path):
    law, data = stats.norm(0, 1), rain()
    wettest = float(data.max())
    plan = shifted_by(lambda rain: law.ppf(0.9) * np.any(rain == wettest))
    first = plan.fit(data, checkpoint=tmp_path)
    xr.testing.assert_identical(plan.fit(data, checkpoint=tmp_path).params, first.params)
    law.args = (0, 2)
    with pytest.raises(ValueError, match="another model"):
        plan.fit(data, checkpoint=tmp_path)


@pytest.mark.parametrize("lazy", [False, True])
def test_what_prepare_makes_now_counts(lazy, tmp_path, searched):
    def plan(factor):
        return shifted_by(lambda rain: 0, prepare=lambda rain: {"rain": factor * rain})

    data = rain().chunk(site=2) if lazy else rain()
    plan(1).fit(data, checkpoint=tmp_path)
    searched.clear()
    plan(1).fit(data, checkpoint=tmp_path)
    assert not searched
    with pytest.raises(ValueError, match="another model"):
        plan(2).fit(data, checkpoint=tmp_path)


def test_other_starts_are_searched_from_again(tmp_path, searched):
    for start in (0, 0, 1):
        plan = shifted_by(lambda rain: 0, start=lambda start=start: {"mu": start})
        plan.fit(rain(), checkpoint=tmp_path)
    assert searched == [rain().sizes["site"]] * 2


def test_dates_in_another_unit_are_the_same_data(tmp_path):
    data, plan = rain(), shifted_by(lambda rain: 0)
    dates = pd.date_range("2000", periods=data.sizes["time"])
    coarse, fine = (data.assign_coords(time=dates.as_unit(unit)) for unit in ("s", "ns"))
    plan.fit(coarse, checkpoint=tmp_path / "work").save(tmp_path / "fit.nc")
    again = plan.fit(fine, checkpoint=tmp_path / "work")
    xr.testing.assert_equal(mp.load(tmp_path / "fit.nc", fine, plan).stderr(), again.stderr())


def test_later_stages_follow_a_step_that_succeeds_at_the_second_try(tmp_path, monkeypatch):
    def level(y):
        if y[0] > 5 and os.environ.get("DISK_AWAY"):
            raise OSError("try again")
        with pm.Model() as model:
            pm.Normal("observed", pm.Flat("mu"), 1, observed=y)
        return model

    def centre(mu):
        return {"middle": mu.mean().assign_attrs(offset=np.float32(1))}

    def overall(middle):
        with pm.Model() as model:
            pm.Normal("observed", pm.Flat("grand"), 1, observed=middle)
        return model

    def start(middle):
        return {"grand": middle.attrs["offset"]}

    second = mp.Step(overall, estimates="grand", needs="mu", prepare=centre, start=start)
    plan = mp.Plan(mp.Step(level, estimates="mu", over="site"), second)
    y = xr.DataArray([[0, 1, 9], [0.5, 1.5, 9.5]], dims=("time", "site"), name="y")
    monkeypatch.setenv("DISK_AWAY", "yes")
    with pytest.warns(mp.FitWarning, match="try again"):
        assert plan.fit(y, checkpoint=tmp_path).params["grand"] == pytest.approx(0.75)
    monkeypatch.delenv("DISK_AWAY")
    for _ in range(2):
        assert plan.fit(y, checkpoint=tmp_path).params["grand"] == pytest.approx(y.mean())
        for record in tmp_path.glob("mpbayes-step-1-*"):
            record.unlink()


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    global_data().to_netcdf("tas.nc")
    command = ["fit", "tas.nc", "-o", "fit.nc", "--checkpoint", "work", "--quiet"]
    assert (main(command), main(command), main([*command, "--trend"])) == (0, 0, 1)
    assert "another model" in capsys.readouterr().err


@pytest.mark.slow
def test_two_processes_share_a_cold_compile_cache(tmp_path):
    code = (
        "import numpy as np, mpbayes as mp, xarray as xr\n"
        "truth = xr.Dataset({'mu': 0, 'sigma': ('site', np.ones(3)), 'phi': 0.5})\n"
        "model = mp.DiagonalVARMA()\n"
        "print(model.fit(model.simulate(truth, time=50, seed=0)).params.phi.values)"
    )
    cache = {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}", "NUMBA_CACHE_DIR": ""}
    with started(code, **cache) as one, started(code, **cache) as other:
        outputs = [process.communicate() for process in (one, other)]
    assert (one.returncode, other.returncode) == (0, 0), outputs
    assert outputs[0][0] == outputs[1][0] != ""
    assert list(tmp_path.glob("mpbayes/*/recursion.advance*.nbc"))
