"""Caches, settings and limits that differ from one machine to the next."""

import os
import subprocess
import sys
import tempfile
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytensor
import pytest
import xarray as xr
from helpers import GLOBAL, global_data, series
from threadpoolctl import threadpool_info, threadpool_limits

import mpbayes as mp
from mpbayes.compute import cgroups, memory
from mpbayes.compute.threads import map_blocks, one_blas_thread, using_workers
from mpbayes.stepwise.compat import cached_property, one_at_a_time, pm
from mpbayes.stepwise.status import warn_once

_INNER = """
from mpbayes.stepwise.kernels.kernel import kernel

@kernel
def inner(x):
    return {} * x
"""
_OUTER = """
from mpbayes.stepwise.kernels.kernel import kernel
from mpbayes.made_constants import OFFSET
from mpbayes import made_inner

@kernel
def outer(x):
    return made_inner.inner(x) + OFFSET
"""


def _imported(folder, monkeypatch, **sources):
    """The last of some modules, imported anew as if they were the package's."""
    for name, source in sources.items():
        path, module = folder / f"{name}.py", types.ModuleType(f"mpbayes.{name}")
        if not path.exists() or path.read_text() != source:
            path.write_text(source)
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(compile(source, path, "exec"), vars(module))
    return module


def test_a_cached_kernel_is_used_until_anything_that_it_uses_changes(tmp_path, monkeypatch):
    found, folder = [], Path(tempfile.mkdtemp(dir=tmp_path))  # which no earlier run has cached
    for factor, offset in [(2, 1), (2, 1), (3, 1), (3, 5)]:
        sources = {"made_constants": f"OFFSET = {offset}", "made_inner": _INNER.format(factor)}
        outer = _imported(folder, monkeypatch, **sources, made_outer=_OUTER).outer
        found.append((outer(10.0), sum(outer.stats.cache_hits.values())))
    assert found == [(21, 0), (21, 1), (31, 0), (35, 0)]


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    code = (
        "import numpy as np; from mpbayes.temporal.kernels.kalman import stationary_start as f;"
        "print(f(np.full((1, 1), 0.5), np.zeros((1, 0)))[2].flat[0])"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    assert float(printed) == pytest.approx(1 / 0.75)


def test_single_precision_in_pytensor_changes_no_result():
    def level(y):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu", 1e6, 10.3), pm.HalfNormal("sd", 0.1), observed=y)
        return model

    def results():
        own = mp.Plan(mp.Step(level, estimates=("mu", "sd"), over="site")).fit({"y": y})
        fit = GLOBAL.fit(global_data())
        return own.params, own.stderr(), own.simulate(seed=0), fit.params, fit.stderr()

    y = 1e6 + 0.01 * xr.DataArray(np.random.default_rng(0).normal(size=(3, 50)), dims=("site", "t"))
    with pytensor.config.change_flags(floatX="float32"):
        single = results()
        assert pytensor.config.floatX == "float32"
    for found, expected in zip(single, results(), strict=True):
        xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=0)


def test_calls_that_overlap_give_the_blas_its_threads_back():
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    entered, first_left = threading.Event(), threading.Event()

    def second():
        with one_blas_thread():
            entered.set()
            first_left.wait()

    with threadpool_limits(2, "blas"):
        before, thread = limits(), threading.Thread(target=second)
        with one_blas_thread():
            thread.start()
            entered.wait()
            during = limits()
        first_left.set()
        thread.join()
        assert (during, limits()) == ({1}, before)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "2000", "cpu.max": "150000 100000"}),
        (
            "0::/job/step",
            {
                "job/memory.max": "2000",
                "job/step/memory.max": "max",
                "job/cpu.max": "max 100000",
                "job/step/cpu.max": "150000 100000",
            },
        ),
        (
            "4:memory:/docker/1\n3:cpu,cpuacct:/job",
            {
                "memory/memory.limit_in_bytes": "2000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "150000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["container", "slurm", "version 1"],
)
def test_cgroup_limits(groups, files, monkeypatch):
    texts = {f"/sys/fs/cgroup/{name}": text for name, text in files.items()}
    texts["/proc/self/cgroup"] = groups

    def read_text(path):
        if str(path) not in texts:
            raise FileNotFoundError(path)
        return texts[str(path)]

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", read_text)
        found = memory.memory_bytes(), cgroups.cpu_limit()
    assert found == (2000, 1.5)


@pytest.mark.parametrize(
    "wanted",
    [
        {"time": 10**13},
        {"time": 10**13, "chunks": "auto"},
        {"members": 10**13},
        {"time": [0, 10**13]},
    ],
)
def test_an_absurd_simulation_is_refused_before_anything_is_made(wanted):
    fit = mp.DiagonalVARMA().fit(series(np.random.default_rng(0).normal(size=(40, 3))))
    with pytest.raises((MemoryError, ValueError), match=r"this machine has|almost all gaps"):
        fit.simulate(**wanted)


def test_a_cached_property_of_one_object_does_not_wait_for_that_of_another():
    both = threading.Barrier(2, timeout=10)

    class Holder:
        @cached_property
        def place(self):
            return both.wait()

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda each: each.place, [Holder(), Holder()])) == [0, 1]


def test_threads_that_turn_warnings_off_at_once_do_not_leave_them_off():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with warnings.catch_warnings(action="ignore"):
            first_in.set()
            assert second_in.wait(60)
        first_out.set()

    def second():
        assert first_in.wait(60)
        with warnings.catch_warnings(action="ignore"):
            second_in.set()
            assert first_out.wait(60)

    before = list(warnings.filters)
    with using_workers(2):
        map_blocks(lambda work: work(), [first, second])
    assert warnings.filters == before


def test_a_warning_outlasts_another_thread_that_has_turned_them_off():
    silenced, said = threading.Event(), threading.Event()

    def compiling():
        with one_at_a_time, warnings.catch_warnings(action="ignore"):
            silenced.set()
            said.wait(0.2)

    def meanwhile():
        with ThreadPoolExecutor(1) as pool:
            pool.submit(compiling)
            assert silenced.wait(60)
            warn_once(["a line"])
            said.set()

    with pytest.warns(mp.FitWarning, match="a line"):
        meanwhile()
