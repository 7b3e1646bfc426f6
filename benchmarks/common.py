"""Timing and reporting that the benchmarks share."""

import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
import warnings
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


def statsmodels_loop(data, order, sample=100):
    """Seconds for an ARIMA with trend at every site, extrapolated from a sample of them."""
    from statsmodels.tsa.arima.model import ARIMA

    series = data.values.reshape(data.sizes["time"], -1).T
    chosen = np.random.default_rng(0).choice(series, sample, replace=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # its notes on starting values
        ARIMA(chosen[0], order=order, trend="ct").fit()
        began = time.perf_counter()
        for y in chosen:
            ARIMA(y, order=order, trend="ct").fit()
    return (time.perf_counter() - began) / sample * len(series)


def in_new_process(code, cache=None):
    """Run Python code afresh. Returns its seconds, start to end, its peak MB and its stderr."""
    environment = dict(os.environ)
    if cache is not None:
        environment |= {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": str(cache)}
    report = "\nimport common, json; print(json.dumps(common.peak_megabytes()))"
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code + report],
        env=environment,
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, json.loads(done.stdout.splitlines()[-1]), done.stderr


def peak_megabytes():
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
