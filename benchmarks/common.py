"""Timing and reporting that the benchmarks share."""

import inspect
import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np


def best_time(work, repeats=5):
    """The shortest of several timings, after one call to warm up."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def best_times(*works, repeats=15):
    """As `best_time` for each, but in turns, so that a busy spell slows them all."""
    return np.min([[best_time(work, 1) for work in works] for _ in range(repeats)], axis=0)


def scattered(sites, spatial):
    """AR(1) series at random places in the unit square, over 100 steps."""
    import xarray as xr

    import mpbayes as mp

    x, y = np.random.default_rng(0).random((2, sites))
    truth = {"mu": 0, "sigma": 1, "phi": 0.5, "alpha": 20, "kappa": 1, "nugget": 0.05}
    params = xr.Dataset(truth, {"x": ("site", x), "y": ("site", y)})
    return mp.DiagonalVARMA(spatial=spatial).simulate(params, time=100, seed=0).rename("value")


def in_new_process(code, cache=None):
    """Run Python code afresh. Returns its seconds, start to end, and its peak MB."""
    environment = dict(os.environ)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    if cache is not None:
        environment |= {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": str(cache)}
    report = inspect.getsource(peak_megabytes)
    report += "import atexit; atexit.register(lambda: print(peak_megabytes()))\n"
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", report + code], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, float(done.stdout.splitlines()[-1])


def peak_megabytes():
    import resource
    from pathlib import Path

    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's peak
        line = next(line for line in status.read_text().splitlines() if line.startswith("VmHWM"))
        return int(line.split()[1]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def scratch():
    return tempfile.TemporaryDirectory(prefix="mpbayes-benchmark-")


def real_data():
    folder = os.environ.get("MPBAYES_TEST_DATA")
    if not folder:
        sys.exit("Set MPBAYES_TEST_DATA to the folder of real data.")
    return Path(folder)


def machine():
    libraries = ", ".join(f"{name} {version(name)}" for name in ("pymc", "numpy", "numba"))
    return f"{os.cpu_count()} cores, Python {platform.python_version()}, {libraries}"


def table(header, rows):
    """Print a Markdown table."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
