"""An ensemble far larger than the workers' memory: simulated to Zarr, then fitted from it.

Usage: cluster.py [members] [all]. It needs 45 MB of temporary disk for each member.
"""

import sys
import threading
import time

import psutil
from common import machine, peak_megabytes, scratch, table
from distributed import Client, LocalCluster

import mpbayes as mp
from mpbayes.demo import MODEL, beside_truth, true_parameters


def timed(work, client):
    """The result, its seconds, and the largest memory of any worker meanwhile."""
    workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
    done, sizes = threading.Event(), []

    def watch():
        while not done.wait(0.05):
            sizes.extend(worker.memory_info().rss for worker in workers)

    watcher, began = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    result = work()
    seconds = time.perf_counter() - began
    done.set()
    watcher.join()
    assert all(worker.is_running() for worker in workers), "a worker was restarted"
    print(f"{seconds:.0f} s", file=sys.stderr)
    return result, f"{seconds:.1f} s", f"{max(sizes) / 1e6:,.0f} MB"


def later_work(fit, data):
    return {
        "`score`": lambda: fit.score(data),
        "`stderr`": fit.stderr,
        "`diagnose` of 10 members, 1 run": lambda: fit.diagnose(data[:10], runs=1, quiet=True),
    }


def main(members):
    truth, rows = true_parameters(192, 288), []
    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        scratch() as folder,
        LocalCluster(**limits, **loopback) as cluster,
        Client(cluster) as client,
    ):
        runs = MODEL.simulate(truth, time=95, members=members, seed=1, chunks="auto").rename("tas")
        _, *cost = timed(lambda: runs.to_zarr(f"{folder}/tas.zarr", consolidated=False), client)
        rows.append([f"Simulate {runs.size:,} values to Zarr", *cost])
        data = mp.read(f"{folder}/tas.zarr", chunks="auto")
        MODEL.fit(data[:2, :, :8])  # so that the workers have imported all that they need
        _, *cost = timed(lambda: data.sum().compute(), client)
        rows.append(["`data.sum()`", *cost])
        fit, *cost = timed(lambda: MODEL.fit(data), client)
        rows.append(["Fit them: three stages", *cost])
        for name, work in later_work(fit, data).items() if "all" in sys.argv else ():
            rows.append([name, *timed(work, client)[1:]])
        _, *cost = timed(lambda: fit.save(f"{folder}/fit.nc"), client)
        rows.append(["Save the fit", *cost])
    assert all((outcomes == "converged").all() for outcomes in fit.status.values())
    print(machine(), end="\n\n")
    table(["Two workers of 2 GB", "Time", "Largest worker"], rows)
    print(f"The client's peak was {peak_megabytes():,.0f} MB.\n\n{beside_truth(truth, fit.params)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
