"""Long tables: the time of `read` over that of pandas, and its peak memory over the file's size.

pandas is told the format, and only parses. Usage: python benchmarks/reading.py
"""

import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import best_times, machine, scratch, table

import mpbayes as mp


def long_table(stations, steps, step="D", dates="%Y-%m-%d", placed=False):
    times = pd.date_range("1960", periods=steps, freq=step).strftime(dates)
    rng, which = np.random.default_rng(0), np.repeat(np.arange(stations), steps)
    columns = {"station": np.array([f"S{k:05}" for k in range(stations)])[which]}
    if placed:
        columns |= {name: rng.uniform(0, 60, stations).round(3)[which] for name in ("lat", "lon")}
    values = rng.normal(10, 5, len(which)).round(1)
    return pd.DataFrame(columns | {"date": np.tile(times, stations), "tmax": values}), dates


TABLES = {
    "100 stations by 10,000 days": (long_table(100, 10_000), {}),
    "The same, with positions on each row": (long_table(100, 10_000, placed=True), {}),
    "The same, as 31.12.1960;10,5": (
        long_table(100, 10_000, dates="%d.%m.%Y"),
        {"sep": ";", "decimal": ","},
    ),
    "One station by 300,000 hours": (long_table(1, 300_000, "h", "%Y-%m-%dT%H:%M"), {}),
}

if __name__ == "__main__":
    print(machine())
    rows = []
    with scratch() as folder:
        path = Path(folder) / "table.csv"
        for name, ((frame, dates), options) in TABLES.items():
            frame.to_csv(path, index=False, **options)
            plain = partial(pd.read_csv, path, parse_dates=["date"], date_format=dates, **options)
            ours, theirs = best_times(partial(mp.read, path), plain, repeats=2)
            tracemalloc.start()
            mp.read(path)
            peak = tracemalloc.get_traced_memory()[1] / path.stat().st_size
            tracemalloc.stop()
            rows.append([name, f"{ours:.2f}", f"{ours / theirs:.1f}", f"{peak:.1f}"])
    table(["Table", "Seconds", "Over pandas", "Memory over size"], rows)
