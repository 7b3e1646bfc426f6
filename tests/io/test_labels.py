"""Whatever is saved opens, with its names, labels and types."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from mpbayes.compute.sketch import Sketch
from mpbayes.io import saved

NAMES = st.text(min_size=1, max_size=6) | st.sampled_from(
    ["(Intercept)", "Country/Region", "de\u0301bit", "d\xe9bit", "\u2126", "status", " a", "a b"]
)


def three(elements):
    return st.lists(elements, min_size=3, max_size=3, unique=True)


DATES = st.dates(datetime.date(1700, 1, 1), datetime.date(2200, 1, 1))
LABELS = st.one_of(
    three(st.text(max_size=5)).map(lambda texts: np.array(texts, object)),
    three(st.text(max_size=5)).map(lambda texts: np.array(texts, np.dtypes.StringDType())),
    three(st.binary(max_size=3)).map(lambda texts: np.array(texts, object)),
    three(DATES).map(lambda dates: np.array(dates, object)),
    three(DATES).map(pd.DatetimeIndex),
    three(DATES).map(lambda dates: pd.DatetimeIndex(dates, tz="UTC").tz_convert("Asia/Tokyo")),
    three(DATES).map(lambda dates: pd.PeriodIndex(dates, freq="D")),
    three(st.integers(0, 99) | st.text(max_size=2)).map(lambda mixed: np.array(mixed, object)),
    st.builds(np.array, three(st.integers(0, 99)), st.sampled_from(["i1", "u8", ">i4", "f4"])),
)


@pytest.mark.filterwarnings("ignore:.*Index.values returning")  # raised within xarray
@settings(max_examples=150, deadline=None, derandomize=True)
@given(names=three(NAMES), labels=LABELS)
def test_any_name_and_label_survives(tmp_path_factory, names, labels):
    variable, dim, coord = names
    root = xr.Dataset({variable: (dim, [1.0, np.nan, 3])}, {dim: labels, coord: (dim, [3, 2, 1])})
    path = tmp_path_factory.mktemp("labels") / "a.nc"
    saved.write(path, {"/": root.copy(), "/status": root.copy()}, "mpbayes_plan", {})
    for group in saved.contents(saved.read(path), "mpbayes_plan")[0].values():
        xr.testing.assert_equal(group, root)
        assert list(map(type, group[dim].values)) == list(map(type, root[dim].values))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_sketch_passes_rounding_and_nothing_more(dtype):
    values = np.random.default_rng(0).normal(280, 3, (2, 50, 300)).astype(dtype)
    sketch = Sketch.of(values)
    assert sketch.agrees(Sketch.of(np.nextafter(values, np.inf)))
    changed, holed = values.copy(), values.copy()
    changed[1, 7, 200] += 0.1
    holed[0, 0, 0] = np.nan
    for other in (changed, holed, values[::-1], values[:, ::-1], values[..., ::-1]):
        assert not sketch.agrees(Sketch.of(other))
