"""Time axes and calendars."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpbayes as mp
from mpbayes.data.calendars import describe
from mpbayes.data.decoding import decode
from mpbayes.data.time import TimeAxis


def offsets(values, units, **attrs):
    return decode(xr.Variable("time", values, {"units": units, **attrs}))


def dates(*arguments, **options):
    return pd.date_range(*arguments, **options).values


@pytest.mark.parametrize(
    ("stamps", "a_year", "following"),
    [
        (dates("2000-01-31", periods=13, freq="ME"), 12, "2001-02-28"),
        (dates("2000-01-01", periods=8, freq="QS"), 4, "2002-01-01"),
        (dates("2000-02-27", periods=2), 365.2425, "2000-02-29"),
        (dates("2000-01-01", periods=4, freq="6h"), 1460.97, "2000-01-02"),
        (dates("2000-01-01", periods=3, freq="28D"), 365.2425 / 28, "2000-03-25"),
        (dates("2259-07-01", periods=3, freq="12MS").astype("M8[ns]"), 1, "2262-07-01"),
        (
            offsets([15.5, 45, 74.5], "days since 1850-1-1", calendar="noleap"),
            12,
            "1850-04-16 12:00:00",
        ),
        (offsets([57, 58], "days since 2000-01-01", calendar="365_days"), 365, "2000-03-01"),
        (offsets([0, 30, 60], "days since 2000-01-30", calendar="360_day"), 12, "2000-04-30"),
        (
            offsets([0, 31, 59], "days since 0000-00-00 00:00:00", calendar="365_days"),
            12,
            "0000-04-01",
        ),
        (offsets([0, 12, 24], "months since 1958-2-1 00:00:00"), 1, "1961-02-01"),
        (offsets([0, 1, 2], "years since 2400-07-01"), 1, "2403-07-01"),
        (np.array([1850, 1851, 1852]), None, "1853"),
    ],
)
def test_regular_axes_know_their_year_and_their_next_stamp(stamps, a_year, following):
    axis = TimeAxis.of(stamps)
    assert axis.ticks.tolist() == list(range(len(stamps)))
    assert axis.steps_a_year == pytest.approx(a_year)
    later = axis.stamps_at(np.array([len(stamps)]))
    assert describe(later[0]) == following
    assert axis.locate(later, "it").tolist() == [len(stamps)]


def test_stamps_that_drift_across_new_year_are_regular():
    stamps = offsets(np.arange(110) * 365, "days since 1890-01-20")
    assert pd.Timestamp(stamps[-1]).year == 1998
    axis = TimeAxis.of(stamps)
    assert axis.size == 110
    assert axis.locate(stamps[-3:], "it").tolist() == [107, 108, 109]
    assert axis.locate(np.array([1890, 1999]), "it").tolist() == [0, 109]


def test_periods_match_wherever_they_are_stamped():
    axis = TimeAxis.of(dates("2000-01-01", periods=12, freq="MS"))
    assert axis.locate(dates("1999-12-31", periods=3, freq="ME"), "it").tolist() == [-1, 0, 1]


def test_a_skipped_step_is_a_gap():
    axis = TimeAxis.of(np.delete(dates("2000-01-01", periods=8, freq="MS"), [2, 3]))
    assert axis.ticks.tolist() == [0, 1, 4, 5, 6, 7]


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (np.array([1, 2, 2, 3]), "time 2 appears more than once"),
        (np.array([1, 2, 3, 4.5, 5.5]), "from 3.0 to 4.5 is 1.5 times"),
        (offsets([0, 1, 13, 25, 37], "months since 1958-1-1"), "from 1958-01-01 to 1958-02-01"),
        (np.array([1, 2, 3, 19999]), "almost all gaps"),
    ],
)
def test_irregular_steps_are_named(stamps, message):
    with pytest.raises(ValueError, match=message):
        TimeAxis.of(stamps)


def test_days_of_different_calendars_are_not_matched():
    axis = TimeAxis.of(dates("2000-01-01", periods=5))
    with pytest.raises(ValueError, match="convert_calendar"):
        axis.locate(offsets([0, 1], "days since 2000-01-01", calendar="noleap"), "it")


def cycle_at(time):
    values = np.cos(2 * np.pi * np.arange(len(time)) / 12)[:, None]
    noise = np.random.default_rng(0).normal(0, 0.01, (len(time), 2))
    return pd.DataFrame(values + noise, time, ["a", "b"]).rename_axis("time")


@pytest.mark.parametrize("zone", ["Pacific/Auckland", "Europe/Paris", "America/Denver"])
def test_months_keep_their_month_in_any_zone(zone):
    data = cycle_at(pd.date_range("1990", periods=120, freq="MS", tz=zone))
    run = mp.DiagonalVARMA(mp.ARMA(p=0, harmonics=1)).fit(data).simulate(seed=1)
    assert run.groupby("time.month").mean(...).idxmax() == 1


@pytest.mark.parametrize("digits", [2, 3, 4])
def test_rounded_decimal_years_do_not_drift(digits):
    years = (1950 + (np.arange(2400) + 0.5) / 12).round(digits)
    fit = mp.DiagonalVARMA(mp.ARMA(p=0, harmonics=1, period=12)).fit(cycle_at(years[:240]))
    medians = fit.quantile(0.5, time=years[-12:]).mean("station")
    np.testing.assert_allclose(medians, np.cos(2 * np.pi * np.arange(12) / 12), atol=0.01)


def test_runs_past_the_year_9999_are_written_and_fitted(tmp_path):
    data = cycle_at(pd.date_range("1990", periods=120, freq="YS"))
    model = mp.DiagonalVARMA(mp.ARMA(p=0))
    late = model.fit(data).simulate(time=9000, seed=1).isel(time=slice(-50, None))
    (path,) = mp.write(late, tmp_path / "late.nc")
    assert model.fit(mp.read(path)).forecast(1).time.dt.year == 10990


@pytest.mark.parametrize(
    "stamps",
    [
        (2001 + np.arange(300) / 73).round(2),
        1990 + np.arange(60) // 12 + (np.arange(60) % 12 + 1) / 100,
        (1990 + np.arange(200) // 52) * 100 + np.arange(200) % 52 + 1,
    ],
)
def test_numbers_that_spell_dates_are_refused(stamps):
    with pytest.raises(ValueError, match="Give them as dates"):
        TimeAxis.of(stamps)


def test_small_integers_do_not_wrap_round():
    assert TimeAxis.of(np.arange(100, dtype="i1")).stamps_at(np.array([300])) == 300
