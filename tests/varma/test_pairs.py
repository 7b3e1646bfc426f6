"""Every two features meet in some case, which is refused at once or else agrees with itself."""

import re
import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from features import AHEAD, FEATURES, PAIRS, REFUSED, Case, covering, pairs_in
from scipy import stats

import mpbayes as mp

pytestmark = pytest.mark.filterwarnings("ignore::mpbayes.FitWarning")

CASES, QUICK = covering(), (20, 30)  # the first few have the most features, and are slowest
LEVELS = [0.6, 0.95]  # above the share of zeros


def as_array(data):
    return data.to_dataarray() if isinstance(data, xr.Dataset) else data


def first_member(data):
    return as_array(data).isel(member=0, drop=True, missing_dims="ignore")


def by_variable(array):
    """The mean over all other dims."""
    return array.mean([dim for dim in array.dims if dim not in ("variable", "quantile")])


class Study:
    """A first fit is the truth. A second is made to a run of that."""

    def __init__(self, names):
        self.case = case = Case.of(names)
        self.given = {"covariates": case.covariates}
        self.real = case.data()
        self.truth = self.fitted(case.model(), case.as_given(self.real))
        self.complete = self.runs(self.truth, case.members, seed=1)
        self.data = case.as_given(self.complete)
        self.fit = self.fitted(case.model(), self.data)
        self.held_out = case.as_given(self.runs(self.truth, 2, seed=2), seed=2)

    def fitted(self, model, data):
        return model.fit(data, **self.given, progressbar=False)

    def runs(self, fit, count, seed):
        return fit.simulate(count, seed=seed, time=self.case.times[:-AHEAD], **self.given)

    def quantiles(self, fit, covariates=None, case=None):
        given = {"covariates": covariates} if covariates is not None else self.given
        return first_member(fit.quantile(LEVELS, time=(case or self.case).times[:-AHEAD], **given))

    @cached_property
    def unit(self):
        """Each variable's spread."""
        return by_variable(self.quantiles(self.truth).diff("quantile").squeeze("quantile", True))

    @cached_property
    def score(self):
        return self.fit.score(self.held_out, **self.given)


def ids(number, names):
    marks = [pytest.mark.xdist_group(f"pairs{number}"), *[pytest.mark.slow] * (number not in QUICK)]
    return pytest.param(names, id=f"{number}: {', '.join(names)}", marks=marks)


@pytest.fixture(scope="module", params=[ids(*each) for each in enumerate(CASES)])
def study(request):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mp.FitWarning)
        return Study(request.param)


def dependence(data):
    """Of the ranks of the changes over a step: their memory, and their mean link between sites."""
    array = as_array(data)
    sites = [dim for dim in ("variable", "lat", "lon", "station") if dim in array.dims]
    values = array.transpose(..., "time", *sites).values
    changes = np.diff(
        values.reshape(-1, array.sizes["time"], 12 * array.sizes.get("variable", 1)), axis=1
    )
    ranks = stats.zscore(stats.rankdata(changes, axis=1), axis=1)
    links = np.corrcoef(ranks.reshape(-1, ranks.shape[-1]).T)
    return (ranks[:, 1:] * ranks[:, :-1]).mean(), links[np.triu_indices(len(links), 1)].mean()


def test_runs_are_like_the_data(study):
    runs = study.runs(study.truth, 4, seed=3)
    np.testing.assert_allclose(dependence(runs), dependence(study.real), atol=0.06)
    below = by_variable(as_array(study.real) <= study.quantiles(study.truth))
    assert (abs(below - below["quantile"]) < [0.04, 0.02]).all()


def test_a_fit_to_its_own_run_recovers_the_truth(study):
    errors = (study.quantiles(study.fit) - study.quantiles(study.truth)) / study.unit
    assert (by_variable(errors**2) ** 0.5 < 0.4).all()
    assert -0.005 < study.truth.score(study.held_out, **study.given) - study.score < 0.12


def test_it_outscores_simpler_models(study):
    case = study.case
    forgetful = replace(case, temporal=(mp.ARMA, {"p": 0}), seasonal_memory=False, pooled=False)
    simpler = [forgetful, *[replace(case, spatial=mp.Independent())] * case.linked]
    for other in simpler:
        fit = study.fitted(other.model(), study.data)
        assert study.score > fit.score(study.held_out, **study.given) + 0.02


def test_quantiles_cut_the_runs_in_every_season(study):
    below = as_array(study.runs(study.fit, 12, seed=3)) <= study.quantiles(study.fit)
    year = 365 if study.case.daily else 12
    for quarter in range(4):
        share = by_variable(
            below.isel(time=np.arange(study.case.length) % year * 4 // year == quarter)
        )
        assert (abs(share - share["quantile"]) < [0.05, 0.02]).all()


def test_chances_undo_quantiles(study):
    given = {"time": study.case.times[:5], **study.given}
    first = {"scenario": 0, "drop": True, "missing_dims": "ignore"}
    level = first_member(study.fit.quantile(0.95, **given)).isel(**first)
    chances = first_member(study.fit.exceedance(level, **given)).isel(**first)
    np.testing.assert_allclose(np.minimum(chances, 1 - chances), 0.05)


def test_a_forecast_agrees_with_its_draws_and_ends_as_the_runs_do(study):
    ahead = study.fit.forecast(AHEAD, draws=100, seed=1, quantiles=LEVELS)
    soon = ahead.isel(time=slice(3))
    below = by_variable(soon["draws"] <= soon["quantiles"])
    assert (below > below["quantile"] - [0.07, 0.03]).all()
    assert (below < below["quantile"] + [0.07 + 0.3 * study.case.zeros, 0.04]).all()
    squares = by_variable((soon["draws"] - soon["expected"]) ** 2) / by_variable(soon["sd"] ** 2)
    np.testing.assert_allclose(squares, 1, atol=0.3)
    far = first_member(study.fit.quantile(LEVELS, time=study.case.times[-1:]))
    assert (abs(first_member(ahead["quantiles"]) - far) / study.unit).max() < 0.15


def test_imputed_values_cover_the_hidden_ones(study):
    filled, hidden = study.fit.impute(quantiles=LEVELS), as_array(study.data).isnull().compute()
    dims = [dim for dim in filled["expected"].dims if dim != "member"]

    def flat(array):
        return array.transpose(..., *dims).values.ravel()

    true, gaps = flat(as_array(study.complete)), flat(hidden)
    np.testing.assert_array_equal(flat(filled["expected"])[~gaps], true[~gaps])
    for level, slack in zip(LEVELS, [0.12, 0.06], strict=True) if gaps.any() else ():
        bound = flat(filled["quantiles"].sel(quantile=level))[gaps]
        assert np.mean(true[gaps] < bound) - slack < level < np.mean(true[gaps] <= bound) + slack


def test_at_a_sites_position_a_far_prediction_has_its_quantiles(study):
    case, place = study.case, {"lat": [0.0], "lon": [90.0]}
    site = {"station": 5} if case.stations else {"lat": 1, "lon": 1}
    given = {}
    if case.covariate == "local":
        given["covariates"] = case.covariates.isel(site, drop=True)
    new = study.fit.predict(place, time=case.times[-1:], quantiles=LEVELS, **given)["quantiles"]
    own = first_member(study.fit.quantile(LEVELS, time=case.times[-1:])).isel(site, drop=True)
    assert (abs(first_member(new) - own) / study.unit).max() < 0.45


def test_nothing_changes_with_order_units_baseline_month_or_chunks(study):
    case, factor = replace(study.case, shift=5 * (study.case.covariate != "yearly")), 1000

    offset = 273 * (not (case.positive or case.scaling))

    def moved(data):
        data = data.assign_coords(time=case.times[: data.sizes["time"]])
        backwards = dict.fromkeys(["lat", "lon", "station"], slice(None, None, -1))
        data = data.isel({dim: at for dim, at in backwards.items() if dim in data.dims})
        return data.transpose(*reversed(list(data.dims)))

    def converted(data):
        data = moved(data.compute()) * factor + offset
        return data if case.lazy else data.chunk(time=150)

    covariates = None if case.covariate is None else moved(study.case.covariates) + 288
    if case.covariate == "yearly":  # its years stay those of the calendar
        covariates = study.case.covariates + 288
    fit = case.model().fit(converted(study.data), covariates=covariates, progressbar=False)
    levels = (study.quantiles(fit, covariates=covariates, case=case) - offset) / factor
    errors = (
        levels.assign_coords(time=study.case.times[:-AHEAD]) - study.quantiles(study.fit)
    ) / study.unit
    assert by_variable(errors**2).max() ** 0.5 < 0.04
    values = as_array(study.held_out)
    continuous = float((abs(values) > 0).sum() / values.count())
    score = fit.score(converted(study.held_out), covariates=covariates)
    assert score + continuous * np.log(factor) == pytest.approx(study.score, abs=0.02)


def test_a_saved_fit_and_its_bare_parameters_give_the_same_runs(study, tmp_path):
    study.fit.save(tmp_path / "fit.nc")
    loaded, later = mp.load(tmp_path / "fit.nc"), study.case.times[7:50]
    xr.testing.assert_identical(loaded.params, study.fit.params)
    xr.testing.assert_allclose(loaded.forecast(2), study.fit.forecast(2))
    again = loaded.forecast(2, data=study.data)
    np.testing.assert_allclose(again.expected, loaded.forecast(2).expected, atol=1e-6)
    assert loaded.score(study.held_out, **study.given) == pytest.approx(study.score)
    path = study.case.covariates
    given = (
        {}
        if path is None
        else {"covariates": path.isel(scenario=0, drop=True, missing_dims="ignore")}
    )
    runs = [
        as_array(simulate(time=later, seed=1, **given))
        for simulate in (
            study.fit.simulate,
            loaded.simulate,
            lambda **options: loaded.model.simulate(loaded.params, **options),
        )
    ]
    for other in runs[1:]:
        np.testing.assert_allclose(other.transpose(*runs[0].dims), runs[0], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("pair", REFUSED, ids=", ".join)
def test_a_pair_is_refused_before_any_work(pair, monkeypatch):
    monkeypatch.setattr(mp.Plan, "fit", None)
    case = Case.of(pair)
    with pytest.raises(ValueError, match=re.escape(REFUSED[pair])):
        case.model().fit(case.data())


def test_every_pair_meets():
    assert set().union(*map(pairs_in, CASES)) == set(PAIRS)


def test_the_manual_lists_the_features_and_the_refusals():
    page = (Path(__file__).parents[2] / "docs/combinations.md").read_text(encoding="utf-8")
    listed, refused = (
        [[cell.strip(" `") for cell in row.split("|")[1:-1]] for row in table.splitlines()[2:]]
        for table in re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE)[:2]
    )
    assert {name.strip(" `") for row in listed for name in row[1].split(",")} == set(FEATURES)
    assert {tuple(row[:2]) for row in refused} == set(REFUSED)
