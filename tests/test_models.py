"""The gallery in models/ runs, and finds the truth that it simulates from."""

import ast
import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import flags_allowed

import mpbayes as mp

FILES = sorted((Path(__file__).parent.parent / "models").glob("*.py"))


def paper_simulation(fit, joint, **_):
    assert fit.params["alpha"] == pytest.approx(0.3, abs=0.12)
    assert abs(joint.params["phi"][:, 0] - 0.5).mean() < abs(fit.params["phi"][:, 0] - 0.5).mean()


def paper_global(fit, ensemble, **_):
    assert [fit.params["xi"], fit.params["tau"]] == pytest.approx([0.96, 0.3], abs=0.01)
    assert ensemble.shape == (20, 95, 48, 72)


def stations(fit, error, filled, records, **_):
    assert (fit.params["p"] == 1).mean() > 0.8
    assert (error / filled["sd"]).where(records.isnull()).std() == pytest.approx(1, abs=0.1)


def scenario_emulator(inside, **_):
    assert inside == pytest.approx(0.9, abs=0.05)


def floods(fit, unseen, table, **_):
    low, high = unseen["maxima"].quantile([0.05, 0.95], "draw").values
    assert table["flow"][table["gauge"] >= 80].between(low, high).mean() == pytest.approx(
        0.9, abs=0.07
    )
    assert fit.params["slopes"][0, 0] == pytest.approx(0.8, abs=0.1)


def gamma_copula(fit, errors, **_):
    assert abs(fit.params["length"] - 3) < 3 * errors["length"] < 0.9


def regional_matern(fit, **_):
    np.testing.assert_allclose(fit.params["length"], [0.5, 1, 2], rtol=0.2)
    np.testing.assert_allclose(fit.params["share"], 0.4, atol=0.12)
    assert fit.params["link"] == pytest.approx(0.6, abs=0.15)


def anisotropic(fit, truth, **_):
    for name in ("length_x", "length_y", "shear"):
        assert fit.params[name] == pytest.approx(truth[name], rel=0.15)


def volatile(fit, **_):
    assert [fit.params[name].mean() for name in ("phi", "gust")] == pytest.approx(
        [0.5, 0.3], abs=0.1
    )


def weather_generator(fit, generate, **_):
    rng, days = np.random.default_rng(0), xr.date_range("2001", periods=1500)
    cloud, other, noise = rng.normal(size=(3, 1500, 2))
    middle = 10 - 8 * np.cos(2 * np.pi * days.day_of_year.values[:, None] / 365) + other
    half = 4 * np.exp(0.1 * noise - 0.2 * cloud)
    values = {
        "pr": 5 * np.maximum(cloud - 0.3, 0) ** 1.5,
        "tmin": middle - half,
        "tmax": middle + half,
    }
    real = xr.Dataset(
        {name: (("time", "site"), each) for name, each in values.items()}, {"time": days}
    )
    with flags_allowed():
        runs = generate(fit(real), 3, seed=0)
    assert (runs.tmin < runs.tmax).all()
    links = [float(xr.corr(each.pr > 0, each.tmax - each.tmin)) for each in (real, runs)]
    assert links[1] == pytest.approx(links[0], abs=0.08)


@pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_model(path):
    globals()[path.stem](**runpy.run_path(str(path), run_name="__main__"))
    nodes = list(ast.walk(ast.parse(path.read_text())))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    assert not [node.attr for node in attributes if node.attr.startswith("_")]
    assert {n.attr for n in attributes if getattr(n.value, "id", "") == "mp"} <= set(mp.__all__)
    assert "mpbayes." not in path.read_text()
    assert {a.name for n in nodes if getattr(n, "module", "") == "mpbayes" for a in n.names} <= {
        "extend"
    }
