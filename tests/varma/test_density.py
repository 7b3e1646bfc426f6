"""`score` with gaps, against the dense normal density."""

import numpy as np
import pytest
from helpers import (
    STATIONS,
    flags_allowed,
    gaussian_logpdf,
    joint_covariance,
    matern_correlation,
    positions,
    station_data,
)

import mpbayes as mp
from mpbayes.varma import density


@pytest.mark.parametrize(("exact", "slack"), [(True, 1e-6), (False, 0.01)])
@pytest.mark.parametrize("sites", [5, 24])
def test_the_score_with_gaps_is_the_joint_density(sites, exact, slack, monkeypatch):
    monkeypatch.setattr(density, "_can_be_exact", lambda *given: exact)
    close = {"alpha": 0.05, "nugget": 0.02}
    with flags_allowed():
        fit = STATIONS.fit(station_data(sites, 400, **close))
    data = station_data(sites, 440, missing=0.15, **close)[0, 400:]
    data[20] = np.nan
    p, x = fit.params, (data - fit.params["mu"]).values
    correlation = matern_correlation(
        positions(p), *p[["alpha", "kappa", "nugget"]].to_dataarray().values
    )
    covariance = joint_covariance(
        p["sigma"].values, p["phi"].values, p["theta"].values, correlation, 40
    )
    given_first = gaussian_logpdf([x.ravel()], covariance) - gaussian_logpdf(x[:1], covariance)
    assert fit.score(data) == pytest.approx(given_first / int(data[1:].count()), abs=slack)


def test_a_score_that_is_far_from_exact_is_warned_of(monkeypatch):
    with flags_allowed():
        fit = STATIONS.fit(station_data())
    for limit in ("_MOST_WORK", "_MOST_WORK_A_STEP"):
        monkeypatch.setattr(density, limit, 0)
    with pytest.warns(mp.FitWarning, match="the score is approximate"):
        fit.score(station_data(missing=0.3))


def test_gaps_do_not_put_a_wrong_model_first():
    data = station_data(6, 1600, phi=0.7, theta=0.0, alpha=0.01, nugget=0.02)[0]
    held_out = data[1400:].where(np.random.default_rng(0).random((200, 6)) > 0.1)
    true, forgetful = (
        mp.DiagonalVARMA(mp.ARMA(p), mp.Unstructured()).fit(data[:1400]) for p in (1, 0)
    )
    assert true.score(held_out) > forgetful.score(held_out) + 0.2
