"""The manual's recipes on real records, judged by `diagnose`."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import flags_allowed

import mpbayes as mp

pytestmark = pytest.mark.slow

SEASONAL_MEMORY = "The memory varies over the year"  # which the manual says that CoupledAR lacks
RECORDS = {
    "annual": ("ipsl/tas_ann_*_r1i1*.nc", {}, {}),
    "monthly": ("ipsl/tas_mon_*_r1i1*.nc", {}, dict.fromkeys(["lat", "lon"], slice(None, None, 2))),
    "daily": ("danube/danube.nc", {"var": "pr"}, {}),
    "frost": ("danube/danube.nc", {"var": "tmin"}, {}),
    "maxima": ("swiss-rain/swiss.nc", {}, {}),
    "stations": ("trentino/trentino.nc", {"var": "tmax"}, {"time": slice(8401, 12053)}),
}


def recipes():
    page, names = (Path(__file__).parents[1] / "docs/choosing.md").read_text(encoding="utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    return {name: model for name, model in names.items() if isinstance(model, mp.DiagonalVARMA)}


def warming(tas):
    years = (
        tas.weighted(np.cos(np.radians(tas.lat))).mean(["lat", "lon"]).resample(time="YS").mean()
    )
    smooth = np.polynomial.Polynomial.fit(np.arange(len(years)), years, len(years) // 28)
    return years.copy(data=smooth(np.arange(len(years)))).rename("gmt")


@pytest.mark.parametrize("name", recipes())
def test_a_recipe_holds(real_data, name):
    path, options, part = RECORDS[name]
    data = mp.read(real_data / path, **options).isel(part)
    given = {"covariates": warming(data)} if path.startswith("ipsl") else {}
    with flags_allowed():
        verdict = recipes()[name].fit(data, **given).diagnose(data, **given).attrs["verdict"]
    faults = [line for line in verdict.split("\n- ")[1:] if "Less sure" not in line]
    if name in ("daily", "frost"):
        faults = [f for f in faults if not (f.startswith(SEASONAL_MEMORY) and f.count("data") == 1)]
    assert not faults
