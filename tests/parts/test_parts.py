"""Users' own parts, and the conformance suite on every part."""

import runpy
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pytest
import xarray as xr
from helpers import flags_allowed, gaussian_logpdf, global_data, series, station_data
from scipy import stats

import mpbayes as mp
from mpbayes import extend
from mpbayes.parts import registry
from mpbayes.stepwise.compat import pm
from mpbayes.varma.plotting.plots import FIGURES

pytestmark = pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")


@cache
def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "models" / f"{name}.py"))


@pytest.mark.parametrize(
    ("part", "data"),
    [
        (mp.ARMA(p=2, trend=True), global_data),
        (mp.ARMA(p=range(2), q=1, harmonics=1, variance_harmonics=1, period=12), station_data),
        (mp.CoupledAR(p=2, modes=3, trend=True), global_data),
        (mp.AxiallySymmetric("latitude"), global_data),
        (mp.Matern(), station_data),
        (mp.Matern(neighbors=5, kappa=1), station_data),
        (mp.Nonstationary(5), station_data),
        (mp.Unstructured(), station_data),
        (mp.Independent(), station_data),
    ],
    ids=lambda each: getattr(each, "__name__", repr(each)),
)
def test_the_built_in_parts_conform(part, data):
    extend.check_part(part, data())


@pytest.mark.xdist_group("examples")
@pytest.mark.parametrize(("name", "role"), [("anisotropic", "spatial"), ("volatile", "temporal")])
@pytest.mark.slow
def test_the_examples_do_all_that_a_fit_does(name, role, tmp_path):
    names = example(name)
    model, truth, data = names["model"], names["truth"], names["data"].copy()
    extend.check_part(getattr(model, role), data)
    data = data[:, :150]
    data[0, 20:23, 1], data[..., 2], data[..., 3] = np.nan, np.nan, 7.0
    with pytest.warns(mp.FitWarning, match="1 of .* degenerate"):
        fit = model.fit(data)
    assert fit.status["temporal"][2] == "masked"
    own = [p.name for p in getattr(model, role).parameters(extend.Domain.example())]
    assert all(name in str(model) and name in repr(fit) for name in own)
    bounds = fit.intervals(0.9, replicates=19, seed=1)
    for name in own:
        low, high = bounds[name].median(set(bounds[name].dims) - {"bound"})
        assert low - (high - low) < truth[name] < high + (high - low)
    assert fit.score(data[:, 30:]) > fit.score(data[:, 30:] * 1.5)
    plt.switch_backend("agg")
    for figure in set(FIGURES) - {
        "periodogram",
        "cross_periodogram",
        "forecast",
        "quantiles",
        "return_levels",
    }:
        getattr(fit.plot, figure)()
        plt.close()
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc", data=data)
    xr.testing.assert_identical(loaded.simulate(seed=1), fit.simulate(seed=1))
    assert loaded.model == model
    with pytest.raises(ValueError, match="has no `joint` method"):
        loaded.refine()


@pytest.mark.xdist_group("examples")
def test_a_users_law_scores_its_own_density_and_runs_on_lazy_data():
    names = example("volatile")
    model, y = mp.DiagonalVARMA(names["Volatile"]()), names["data"]
    fit = model.fit(y.chunk(time=100))
    p = fit.params
    x = (y - p.mu).shift(time=1)
    mean, sd = p.mu + p.phi * x, np.sqrt(p.sigma**2 + p.gust * x**2)
    expected = stats.norm.logpdf((y - mean) / sd) - np.log(sd.transpose(*y.dims))
    assert fit.score(y) == pytest.approx(float(expected.mean()))
    np.testing.assert_allclose(fit.residuals[:, 1:], ((y - mean) / sd)[:, 1:])
    with pytest.raises(ValueError, match=r"cannot forecast.*LinearLaw"):
        fit.forecast(2)


@pytest.mark.xdist_group("examples")
@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [
        ("whiten", lambda found: (found[0] * 1.1, found[1]), "does not invert"),
        ("whiten", lambda found: (found[0], found[1] ** 2), "not the slope"),
        ("advance", lambda found: (found[0], found[1] * 0), "does not go on"),
        ("mean", lambda found: found + 2, "vary about `mean`"),
    ],
)
def test_the_suite_catches_a_wrong_temporal_law(method, broken, message, monkeypatch):
    names = example("volatile")
    right = getattr(names["VolatileLaw"], method)
    monkeypatch.setattr(names["VolatileLaw"], method, lambda *given: broken(right(*given)))
    with pytest.raises(AssertionError, match=message):
        extend.check_part(names["Volatile"](), names["data"])


@extend.register
@dataclass(frozen=True)
class Alternating(extend.SpatialModel):
    """One correlation between all sites at even times, and another at odd ones."""

    fault: str = ""

    def parameters(self, domain):
        return [extend.Parameter("rho", "correlation", dims={"parity": [0, 1]}, range=(0, 1))]

    def steps(self, domain):
        eye = np.eye(domain.space.size)

        def halves(innovations):
            odd = innovations["tick"].values % 2 == 1
            return {"even": innovations[~odd].values, "odd": innovations[odd].values}

        def spatial(even, odd):
            with pm.Model() as model:
                rho = self.parameters(domain)[0].variable(0.5)
                for k, rows in enumerate([even, odd]):
                    pm.MvNormal(f"rows{k}", 0, eye + (1 - eye) * rho[k], observed=rows)
            return model

        return [mp.Step(spatial, estimates="rho", prepare=halves)]

    def law(self, domain, params):
        rho, eye = params["rho"].values, np.eye(domain.active.sum())
        rho = {"step": rho**3, "unused": np.zeros(2)}.get(self.fault, rho)
        laws = [extend.DenseLaw(domain.active, eye + (1 - eye) * each) for each in rho]

        class Both(extend.DenseLaw):
            def at(_, tick):
                return laws[tick % 2]

        if self.fault == "draw":
            laws[0].__dict__["_root"] = eye
        return Both(domain.active, laws[0].matrix)


ALTERNATING = mp.DiagonalVARMA(mp.ARMA(p=0, constant=False), Alternating())
TWO_RHOS = xr.Dataset({"sigma": 1, "rho": ("parity", [0.9, 0.2])}, {"site": range(4)})


def test_time_travels_with_the_innovations():
    data = ALTERNATING.simulate(TWO_RHOS, time=600, seed=0)[0]
    fit = ALTERNATING.fit(data)
    np.testing.assert_allclose(fit.params["rho"], [0.9, 0.2], atol=0.08)
    sigma = fit.params["sigma"].values
    both = [
        np.outer(sigma, sigma) * np.where(np.eye(4), 1, rho) for rho in fit.params["rho"].values
    ]
    later = data[101:]
    expected = gaussian_logpdf(later[1::2].values, both[0]) + gaussian_logpdf(
        later[::2].values, both[1]
    )
    assert fit.score(later) == pytest.approx(expected / later.size)

    data[10:12, 0] = np.nan
    fit = ALTERNATING.fit(data)
    rho = fit.params["rho"].values
    left = np.sqrt(1 - 3 * rho**2 / (1 + 2 * rho)) * float(fit.params["sigma"][0])
    np.testing.assert_allclose(fit.impute()["sd"][10:12, 0], left, rtol=1e-6)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("draw", "draws do not"), ("step", "steps' models"), ("unused", "does not use")],
)
def test_the_suite_catches_a_wrong_spatial_law(fault, message):
    with pytest.raises(AssertionError, match=message):
        extend.check_part(Alternating(fault), ALTERNATING.simulate(TWO_RHOS, time=600, seed=0))


@dataclass(frozen=True)
class Settled(extend.TemporalModel):
    """An AR(1) whose coefficient is given."""

    phi: float = 0.5
    extra: object = None

    def parameters(self, domain):
        return [extend.Parameter("sd", "sd", per="site", units="{data}", range=(0, np.inf))]

    def steps(self, domain):
        def temporal(series):
            with pm.Model() as model:
                sd = self.parameters(domain)[0].variable(1.0)
                mp.ARMASeries("y", 0, sd, [self.phi], observed=series)
            return model

        return [mp.Step(temporal, estimates="sd", over=domain.space.dims)]

    def law(self, domain, params):
        sd = domain.space.flatten(params["sd"])
        dynamics = extend.StateSpace(np.full((len(sd), 1), self.phi), np.zeros((len(sd), 0)))
        return extend.LinearLaw(
            dynamics, sd, lambda times: np.zeros((len(times.ticks), 0)), np.zeros((0, len(sd)))
        )


def test_a_linear_law_predicts():
    data = series(np.random.default_rng(0).normal(size=(50, 3)))
    fit = mp.DiagonalVARMA(Settled()).fit(data)
    np.testing.assert_allclose(fit.forecast(2)["expected"], np.outer([0.5, 0.25], data[-1]))


def test_an_unregistered_part_is_named_and_nothing_is_imported(tmp_path, monkeypatch):
    for table in ("_classes", "_names"):
        monkeypatch.setattr(registry, table, dict(getattr(registry, table)))
    extra = {"a": [1, (2, "b")], "prior": mp.Prior("Normal"), "part": mp.Matern(), "r": range(3)}
    fit = mp.DiagonalVARMA(Settled(0.3, extra)).fit(station_data(count=2) - 10)
    path = tmp_path / "fit.nc"
    with pytest.raises(ValueError, match=r"Settled is not registered.*register\(Settled\)"):
        fit.save(path)
    assert not path.exists()
    extend.register(Settled, name="this.Settled")
    fit.save(path)
    assert mp.load(path).model == fit.model
    with netCDF4.Dataset(path, "a") as file:
        file.mpbayes_fit = file.mpbayes_fit.replace("this.Settled", "antigravity.fly")
    with pytest.raises(ValueError, match=r"^This fit has the part 'antigravity.fly', which is not"):
        mp.load(path)
    with pytest.raises(ValueError, match="'ARMA' is taken"):
        extend.register(Settled, name="ARMA")
    with pytest.raises(ValueError, match="cannot be saved: it has a setting of type function"):
        registry.to_plain(Settled(extra=lambda: 0))


def test_declarations_and_steps_must_agree():
    class Forgetful(Settled):
        def parameters(self, domain):
            return [replace(super().parameters(domain)[0], name="noise")]

    with pytest.raises(ValueError, match="Forgetful estimates 'sd', which its `parameters` do not"):
        mp.DiagonalVARMA(Forgetful()).fit(station_data())
    with pytest.raises(TypeError, match=r"subclass of mpbayes.extend.TemporalModel"):
        mp.DiagonalVARMA(mp.Matern())


def test_nonstationary_reports_its_prior(tmp_path):
    with flags_allowed():
        mp.DiagonalVARMA(spatial=mp.Nonstationary(4)).fit(station_data()).save(tmp_path / "fit.nc")
    fit = mp.load(tmp_path / "fit.nc")
    assert f"variance {fit.params['weight'].prior_variance:.3g}" in repr(fit)
    assert 0 <= fit.params["weight"].prior_decay <= 0.9
