"""Which experiments lead to which."""

import numpy as np
import pytest
import xarray as xr

import mpbayes as mp

# By name: the parent, the years, and the value throughout.
EXPERIMENTS = {
    "historical": ("piControl", 2000, 2015, 1.0),
    "ssp585": ("historical", 2015, 2050, 2.0),
    "ssp534-over": ("ssp585", 2040, 2060, 3.0),
    "esm-ssp585": ("esm-hist", 2015, 2050, 4.0),
}


def written(folder, name, parent, first, end, value, **more):
    time = xr.date_range(str(first), periods=end - first, freq="YS", calendar="noleap")
    field = xr.DataArray(
        np.full((len(time), 2, 2), value), {"time": time, "lat": [0.0, 5], "lon": [0.0, 5]}
    )
    attrs = {"experiment_id": name, "parent_experiment_id": parent, "variant_label": "r1i1p1f1"}
    xr.Dataset({"tas": field}, attrs=attrs | more).to_netcdf(path := folder / f"{name}{first}.nc")
    return path


def test_each_scenario_follows_its_own_parents(tmp_path):
    paths = [written(tmp_path, name, *each) for name, each in EXPERIMENTS.items()]
    with pytest.warns(UserWarning, match=r"no history.*esm-ssp585/r1i1p1f1 \(esm-hist\)"):
        runs = mp.read(paths).isel(lat=0, lon=0, time=[0, 39, 40, 59])
    np.testing.assert_array_equal(runs.sel(member="ssp534-over/r1i1p1f1"), [1, 2, 3, 3])
    np.testing.assert_array_equal(runs.sel(member="ssp585/r1i1p1f1"), [1, 2, 2, np.nan])
    np.testing.assert_array_equal(runs.sel(member="esm-ssp585/r1i1p1f1"), [np.nan, 4, 4, np.nan])


def test_one_shared_step_is_named_and_more_are_refused(tmp_path):
    first = written(tmp_path, "historical", "piControl", 1990, 2001, 1.0)
    with pytest.warns(UserWarning, match="both hold 2000"):
        run = mp.read([first, written(tmp_path, "historical", "piControl", 2000, 2010, 2.0)])
    assert run.squeeze()[:, 0, 0].values.tolist() == [1] * 11 + [2] * 9
    with pytest.raises(ValueError, match="2 steps from 1999"):
        mp.read([first, written(tmp_path, "historical", "piControl", 1999, 2010, 2.0)])


@pytest.mark.parametrize(
    ("parent", "member"), [("historical", "r2i1p1f1"), ("piControl", "r1i1p1f1")]
)
def test_a_lone_scenario_after_a_stranger_is_warned_of(tmp_path, parent, member):
    past = written(tmp_path, "historical", *EXPERIMENTS["historical"])
    future = written(tmp_path, "ssp585", parent, 2015, 2020, 2.0, parent_variant_label=member)
    with pytest.warns(UserWarning, match="as its parent"):
        mp.read([past, future])
