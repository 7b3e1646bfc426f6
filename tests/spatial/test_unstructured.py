"""A free correlation matrix."""

import numpy as np
import pytest
import xarray as xr
from helpers import (
    flags_allowed,
    gaussian_logpdf,
    global_data,
    matern_correlation,
    positions,
    station_data,
)

import mpbayes as mp

MODEL = mp.DiagonalVARMA(mp.ARMA(p=0), mp.Unstructured())


def white(*arguments, **options):
    return station_data(*arguments, phi=0.0, theta=0.0, **options)


def test_without_gaps_it_is_the_sample_correlation(tmp_path):
    data = white()
    fit = MODEL.fit(data)
    assert fit.params.correlation.dims == ("site", "site_other")
    np.testing.assert_allclose(fit.params.correlation, np.corrcoef(data[0].T), atol=1e-6)
    expected = gaussian_logpdf((data - data.mean("time"))[0].values, np.cov(data[0].T, bias=True))
    assert fit.score(data) == pytest.approx(expected / data.size)
    fit.save(tmp_path / "fit.nc")
    runs = mp.load(tmp_path / "fit.nc").simulate(time=20_000, seed=0)
    np.testing.assert_allclose(np.corrcoef(runs[0].T), fit.params.correlation, atol=0.03)


@pytest.mark.parametrize("sites", [6, 20], ids=["newton", "limited memory"])
def test_with_gaps_the_truth_is_recovered(sites):
    data = white(sites, 1500, missing=0.1)
    fit = MODEL.fit(data)
    assert fit.status.spatial == "converged"
    np.testing.assert_allclose(
        fit.params.correlation, matern_correlation(positions(data), 0.4, 1.2, 0.1), atol=0.1
    )


def test_with_few_complete_steps_it_is_shrunk_and_says_so():
    with pytest.warns(mp.FitWarning, match="shrunk"):
        fit = MODEL.fit(white(12, 100, missing=0.35))
    assert fit.status.spatial == "converged"
    assert np.linalg.eigvalsh(fit.params.correlation)[0] > 0.01


def test_a_grid_with_a_masked_cell():
    data = global_data(lat=(0.0, 20.0), n_lon=4)
    data[..., 1, 2] = np.nan
    correlation = MODEL.fit(data).params.correlation
    assert correlation.count() == 49
    expected = xr.corr(data.sel(lat=0, lon=90), data.sel(lat=20, lon=0))
    assert correlation.sel(lat=0, lon=90, lat_other=20, lon_other=0) == pytest.approx(
        float(expected), abs=1e-6
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:, :9], "8 sites need more than 9, and the data have 9"),
        (lambda d: d.where((d.site != 3) | (d.time < 6)), "1 have fewer, such as x=.* with 6"),
        (lambda d: xr.concat([d, d[..., :1]], "site"), "copies or combinations"),
    ],
)
def test_too_little_data_is_refused(change, message):
    with flags_allowed(), pytest.raises(ValueError, match=f"{message}.*Matern"):
        MODEL.fit(change(white()))
