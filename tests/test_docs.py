"""The manual's examples run, its links lead somewhere, and its claims on the layout hold."""

import ast
import json
import re
import shlex
from graphlib import TopologicalSorter
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import flags_allowed, global_data, station_data, years

import mpbayes as mp
from mpbayes.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RESULTS = {
    "architecture": lambda fit, **_: abs(fit.params["share"] - 0.3) < 0.05,
    "attribute": lambda found, chance, **_: (
        np.allclose(found.return_period.sel(bound="estimate") * chance[0], 1)
        and 5 < found.probability_ratio.sel(bound="estimate").median() < 25
    ),
    "impose-change": lambda before, after, **_: (
        np.allclose(after.wind, before.wind + 2) and np.allclose(after.pr, 1.14 * before.pr)
    ),
    "README": lambda ensemble, result, posterior, ahead, **_: (
        ensemble.shape == (20, 80, 5, 12)
        and (result.status.one_site == "converged").all()
        and abs(posterior.posterior["slope"].mean() - 0.3) < 0.03
        and abs(ahead["observed"].median() - 3 * np.exp(0.6)) < 1
    ),
    "uncertainty": lambda fit, bounds, errors, reach, **_: (
        0.8 < (bounds.phi.diff("bound") / (2 * 1.96 * errors.phi)).median() < 1.2
        and reach[0] < 1 / fit.params.alpha < reach[1]
    ),
    "checking": lambda ranking, **_: "Nonstationary" in ranking.index[0],
    "choosing": lambda annual, stations, **_: (
        annual.fit(mp.read("r*.nc"), covariates=mp.read("gmt.nc")).simulate().notnull().all()
        and stations.fit(mp.read("wind.csv", stations="stations.csv")).impute().sd.max() > 0
    ),
    "emulate": lambda runs, **_: runs.time[0].dt.year == 2030 and len(runs) == 50,
    "from-find-map": lambda result, **_: (
        0.9 < (abs(result.params.slope) < 1.96 * result.stderr().slope).mean() < 0.99
    ),
    "from-mesmer": lambda runs, **_: runs.shape == (100, 80, 5, 12),
    "return-levels": lambda level, maxima, **_: (level > maxima.quantile(0.8, "time")).all(),
    "saving": lambda runs, fit, **_: runs.equals(fit.simulate(members=10, seed=1)),
    "data": lambda tas, wind, fit, **_: (len(tas), wind.shape[1], fit.params.mu.size) == (3, 6, 3),
    "figures": lambda right, **_: len(right.lines[1].get_ydata()) == 20,
    "hierarchical": lambda fit, tree, growth, **_: (
        np.allclose(fit.params.spread, [0.5, 0.2], atol=0.1)
        and tree.posterior["own"].shape == (2, 500, 60, 2)
        and growth.dims == ("bound", "shop")
    ),
    "new-rows": lambda ahead, ranking, by_site, **_: (
        ahead["observed"].shape == (500, 5, 8) and ranking.index[0] == "line" and len(by_site) == 8
    ),
    "large-data": lambda runs, **_: mp.read("runs.zarr").transpose(*runs.dims).equals(runs),
    "margins": lambda rain, runs, own, **_: abs((runs == 0).mean() - (rain == 0).mean()) < 0.05,
    "models": lambda coupled, **_: coupled.params.coupling.notnull().all(),
    "own-models": lambda fit, farms, em, smooth, **_: (
        smooth.params.sd.std() < smooth.params.sd_unpooled.std() / 2
        and abs(em.params.mu - 10).max() < 0.3
        and np.allclose(fit.params.sd, [1, 3], rtol=0.1)
        and np.allclose(farms.params.tau, 2, rtol=0.4)
    ),
    "prediction": lambda fit, **_: fit.impute().expected.notnull().all(),
    "generate-weather": lambda runs, **_: set(runs) == {"pr", "wind"} and runs.pr.min() == 0,
    "seasons": lambda hourly, **_: dict(hourly.harmonics)["day"] == 2,
    "posteriors": lambda tree, prior, **_: (
        abs(tree.posterior["rate"].mean() - 2) < 0.2 < 1 < prior.prior["rate"].std()
    ),
}


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Those that the examples name."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    for number, member in enumerate(global_data(members=3), start=1):
        member.drop_vars("member").to_netcdf(f"r{number}.nc")
    for name, first in {"gmt": 1950, "scenario": 2030}.items():
        warming = np.arange(first - 1950, first - 1870) / 80
        xr.DataArray(warming, {"time": years(80, first)}, name="gmt").to_netcdf(f"{name}.nc")
    wind = station_data(count=6, missing=0.02)[0]
    rain = ((wind - wind.mean("time")).clip(0) ** 1.5).rename("pr")
    table, months = wind.to_pandas().add_prefix("s"), pd.date_range("2001", periods=120, freq="MS")
    labels = {"time": months, "station": table.columns.to_numpy(str)}
    placed = {"lat": ("station", 52 + wind.y.values / 5), "lon": ("station", wind.x.values / 3 - 9)}
    xr.DataArray(rain.values, labels | placed, list(labels), "pr").to_netcdf("pr.nc")
    table.set_index(pd.date_range("2001-01", periods=120, freq="MS", name="date")).to_csv(
        "wind.csv"
    )
    places = {"lat": 52 + wind.y / 5, "lon": -9 + wind.x / 3}
    pd.DataFrame(places, pd.Index(table.columns, name="station")).to_csv("stations.csv")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p, "python")], ids=lambda p: p.stem)
@pytest.mark.slow
def test_the_python_examples(page, files):
    names = {}
    with flags_allowed():
        for example in examples(page, "python"):
            exec(example, names)
        assert RESULTS[page.stem](**names)


@pytest.mark.slow
def test_the_commands(files):
    (commands,) = examples(ROOT / "docs/command-line.md", "sh")
    for command in commands.splitlines():
        assert main(shlex.split(command)[1:]) == 0, command
    assert mp.read("runs.nc").sizes["member"] == 20


def test_the_links():
    notebooks = {
        path: "".join(
            line for cell in json.loads(path.read_text())["cells"] for line in cell["source"]
        )
        for path in ROOT.glob("notebooks/*.ipynb")
    }
    for page, text in ({page: page.read_text() for page in PAGES} | notebooks).items():
        for target, heading in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", text):
            assert (page.parent / target).exists(), (page, target)
            if heading:
                titles = re.findall("^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
                assert heading in [re.sub("[,`]", "", t).lower().replace(" ", "-") for t in titles]


def test_imports_run_one_way():
    layers = [
        "compute",
        "data",
        "io",
        "stepwise",
        "parts plots",
        "spatial temporal",
        "margins",
        "varma",
        "demo extend flags",
        "commands",
        "cli",
    ]
    height = {package: k for k, layer in enumerate(layers) for package in layer.split()}
    for path in (ROOT / "mpbayes").rglob("*.py"):
        own = path.relative_to(ROOT / "mpbayes").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if own in height else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mpbayes."):
                other = node.module.split(".")[1]
                assert other == own or height[other] < height[own], (path, node.module)


def imports():
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): {
            name
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mpbayes.")
            for name in [node.module, *(f"{node.module}.{each.name}" for each in node.names)]
        }
        for path in (ROOT / "mpbayes").rglob("*.py")
    }


def test_no_files_import_each_other():
    TopologicalSorter(imports()).prepare()


def test_the_built_in_parts_use_only_the_public_plan():
    inner = re.compile(
        r"mpbayes\.stepwise\.(run|trace|evaluate|optimize|sample|uncertainty|results|structure)"
    )
    for module, used in imports().items():
        if module.split(".")[1] in ("spatial", "temporal", "margins", "parts"):
            assert not list(filter(inner.match, used)), module


def test_evaluators_see_only_the_graph():
    for module, used in imports().items():
        if module.startswith("mpbayes.stepwise.evaluate"):
            assert not [
                name for name in used if re.match(r"mpbayes\.stepwise\.(trace|step\b)", name)
            ]
