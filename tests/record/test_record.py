"""Time axes, aggregation and gaps."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xsynth
from tests.helpers import cube, observed
from xsynth.record.time import calendars

CALENDARS = ("proleptic_gregorian", "noleap", "all_leap", "360_day", "julian")
pytestmark = pytest.mark.filterwarnings("ignore:left out")


def series(time, values=None, **attrs):
    values = np.random.default_rng(0).gamma(2, size=len(time)) if values is None else values
    return xr.DataArray(values, {"time": time}, "time", "q", attrs)


@given(st.sampled_from(CALENDARS), st.integers(1, 20_000), st.integers(1, 12), st.integers(1, 28))
def test_day_numbers_agree_with_cftime(calendar, year, month, day):
    date = cftime.datetime(year, month, day, calendar=calendar)
    expected = cftime.date2num(date, "days since 1970-01-01", calendar)
    assert calendars.day_number(calendar, year, month, day) == expected


def test_rates_are_averaged_and_amounts_summed(basin, months):
    assert_allclose(observed(basin), cube(months))
    ens = basin.synth.kirsch()
    assert (ens.flow.cell_methods, ens.rain.cell_methods) == ("time: mean", "time: sum")
    overridden = observed(basin, aggregate={"rain": "mean"})
    assert_allclose(overridden, cube(basin.resample(time="MS").mean()))


@pytest.mark.parametrize("start", range(1, 13))
@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_water_years(basin, months, start):
    flow = basin.flow.isel(site=0)
    expected = months.flow.isel(site=0).to_numpy()[start - 1 :]
    got = observed(flow, year_start_month=start).ravel()
    assert_allclose(got, expected[: len(expected) // 12 * 12])

    lengths = observed(xr.ones_like(flow), year_start_month=start, freq="weekly", aggregate="sum")
    leap_week = (pd.Timestamp(2001 + (start > 2), 2, 28) - pd.Timestamp(2001, start, 1)).days // 7
    for year, found in enumerate(lengths[..., 0], 1961):
        wanted = np.array([7] * 51 + [8])
        wanted[min(leap_week, 51)] += (year + (start > 2)) % 4 == 0
        assert_array_equal(found, wanted)
    first = flow.synth.kirsch(year_start_month=start, freq="weekly").indexes["time"][0]
    assert (first.month, first.day) == (start, 1)


@pytest.mark.parametrize("calendar", [*CALENDARS, "standard"])
def test_calendars(calendar):
    time = xr.date_range("1990", "2004-12-30", calendar=calendar, use_cftime=True)
    obs = series(time)
    assert_allclose(observed(obs).ravel(), obs.resample(time="MS").mean())
    for freq in ("monthly", "weekly"):
        ens = obs.synth.kirsch(freq=freq, year_start_month=3, n_years=4)
        assert ens.time.dt.calendar == calendars.canonical(calendar)
        assert ens.indexes["time"].is_unique


def test_every_spelling_of_a_daily_record_reads_alike(basin):
    order = np.random.default_rng(0).permutation(basin.sizes["time"])
    hours = basin.reindex(time=pd.date_range("1961", "2000-12-31 18:00", freq="6h"), method="pad")
    forms = [
        basin.rename(time="date").transpose("site", "date"),
        basin.isel(time=order),
        basin.isel(time=np.append(order, order[:50])),
        basin.assign_coords(time=basin.time + np.timedelta64(9, "h")),
        basin.assign_coords(time=basin.indexes["time"].tz_localize("Australia/Sydney")),
        basin.assign_coords(time=basin.indexes["time"].to_period("D")),
        basin.assign_coords(time=basin.indexes["time"].date),
        basin.rename_dims(time="row").reset_index("time").reset_coords("time"),
        hours.assign(rain=(hours.rain / 4).assign_attrs(units="mm")),
    ]
    for form in forms:
        assert_allclose(observed(form), observed(basin))


@pytest.mark.parametrize("change", ["1962", "1971"])
def test_a_step_that_changes(basin, change):
    daily = basin.sel(time=slice("1972"))
    later = daily.sel(time=slice(change, None))
    fine = later.reindex(time=pd.date_range(change, "1972-12-31 21:00", freq="3h"), method="pad")
    fine["rain"] = (fine.rain / 8).assign_attrs(units="mm")
    mixed = xr.concat([daily.drop_sel(time=later.time), fine], "time")
    assert_allclose(observed(mixed), observed(daily))


def test_a_lazy_record_gives_the_same_bits(basin, tmp_path, monkeypatch):
    expected = observed(basin)
    for year in range(1961, 2001, 10):
        basin.sel(time=slice(str(year), str(year + 9))).to_netcdf(tmp_path / f"{year}.nc")
    monkeypatch.setattr("xsynth.record.periods._TILE_VALUES", 5000)
    with xr.open_mfdataset(sorted(tmp_path.glob("*.nc")), chunks={"time": 777}) as lazy:
        assert_array_equal(observed(lazy), expected)
    assert_array_equal(observed(xsynth.open_record(tmp_path / "*.nc")), expected)


@pytest.mark.parametrize("shift", [pd.Timedelta(days=14.5), pd.offsets.MonthEnd()])
def test_monthly_stamps(months, shift):
    assert_allclose(
        observed(months.assign_coords(time=months.indexes["time"] + shift)), cube(months)
    )


def test_bounds_decide_the_month_of_a_stamp_at_its_end(months):
    starts = months.indexes["time"]
    ends = starts + pd.offsets.MonthBegin()
    obs = months.assign_coords(time=("time", ends, {"bounds": "tb"}))
    obs["tb"] = (("time", "nv"), np.column_stack([starts, ends]))
    assert_allclose(observed(obs), cube(months))


def test_bounds_follow_a_change_of_calendar_and_are_dropped_when_stale(months):
    starts = months.indexes["time"]
    ends = starts + pd.offsets.MonthBegin()
    obs = months.assign_coords(time=("time", ends, {"bounds": "tb"}))
    obs.coords["tb"] = (("time", "nv"), np.column_stack([starts, ends]))
    assert_allclose(observed(obs.convert_calendar("noleap")), cube(months))
    moved = obs.assign_coords(time=obs.time.copy(data=starts + pd.DateOffset(years=100, months=3)))
    with pytest.warns(UserWarning, match="bounds do not enclose"):
        assert_allclose(observed(moved, year_start_month=4), cube(months))


@pytest.mark.filterwarnings("ignore:invalid value encountered in divide")
def test_an_ensembles_stale_bounds_move_no_season(basin):
    ens = basin.flow.to_dataset().synth.kirsch(n_years=60, seed=1)
    converted = ens.convert_calendar("noleap")
    july = xr.DataArray(np.where(np.arange(1, 13) == 7, 0.5, 1), dims="month")
    ratio = converted.synth.rescale(mean=july).flow / converted.flow
    assert_allclose(ratio[0, :, 0], np.tile(july, 60))
    later = ens.time.copy(data=pd.date_range("2050", periods=720, freq="MS"))
    days = ens.assign_coords(time=later).synth.disaggregate(basin)
    assert days.indexes["time"][0] == pd.Timestamp("2050-01-01")


@pytest.mark.parametrize("weekday", ["MON", "THU", "SUN"])
@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_weekly_records_on_any_weekday(weekday):
    obs = series(pd.date_range("1990", "2009-12-31", freq=f"W-{weekday}"))
    got = observed(obs)
    assert got.shape == (20, 52, 1)
    # Only the weeks of eight days can hold two stamps; no other value may be smoothed.
    assert np.isin(np.delete(got, [8, 51], axis=1), obs).all()
    sums = observed(xr.full_like(obs, 7).assign_attrs(units="mm"))
    assert_allclose(sums[:4].sum(axis=(1, 2)), [365, 365, 366, 365])


@pytest.mark.parametrize("offset", [0, 6])
def test_records_of_52_weeks_a_year_pass_through(offset):
    time = [
        pd.Timestamp(y, 1, 1) + pd.Timedelta(days=7 * w + offset)
        for y in range(1990, 2005)
        for w in range(52)
    ]
    obs = series(pd.DatetimeIndex(time), units="mm")
    assert_array_equal(observed(obs).ravel(), obs)


def test_a_weekly_ensemble_reads_back_as_a_record(basin):
    one = basin.synth.kirsch(freq="weekly", n_years=12, year_start_month=10).isel(realization=0)
    assert_array_equal(observed(one, year_start_month=10, check=False), cube(one, 52))


@pytest.mark.parametrize("absent", [True, False])
def test_small_gaps_are_bridged_and_sums_scaled_up(basin, absent):
    gap = basin.indexes["time"].isin(pd.date_range("1970-04-11", "1970-04-13"))
    obs = basin.isel(time=~gap) if absent else basin.where(xr.DataArray(~gap, dims="time"))
    april = obs.sel(time="1970-04")
    assert_allclose(
        observed(obs)[9, 3], np.append(april.flow.mean("time"), april.rain.mean("time") * 30)
    )
    assert len(observed(obs, min_coverage=0.95)) == 39


def test_incomplete_years_go_with_one_warning(basin):
    obs = basin.sel(time=slice("1961-03", None)).copy(deep=True)
    obs.flow.loc["1980-05":"1981-02", "002"] = np.nan
    with pytest.warns(UserWarning, match="left out") as caught:
        ens = obs.synth.kirsch()
    assert len(caught) == 1
    assert "1961 (the record does not span" in str(caught[0].message)
    assert "1980-1981 (gaps in flow at 002)" in str(caught[0].message)
    assert ens.xsynth_years_fitted == "1962-1979, 1982-2000"


def test_too_few_years_names_the_costliest_series(basin):
    obs = basin.copy(deep=True)
    obs.rain.loc["1966":, "003"] = np.nan
    with pytest.raises(ValueError, match=r"5 complete years.*at least 10.*rain at 003 \(35 years"):
        obs.synth.kirsch()


def test_zero_threshold(months, method):
    ens = getattr(months.synth, method)(zero_threshold={"rain": 20}, n_years=1000, seed=1).rain
    assert not ((ens > 0) & (ens <= 20)).any()
    assert_allclose((cube(ens) == 0).mean(0), (cube(months.rain) <= 20).mean(0), atol=0.05)


def test_flags_and_static_variables_are_not_series(basin):
    obs = basin.assign(
        grade=xr.ones_like(basin.flow, "i1").assign_attrs(flag_values=[1, 2]),
        flow_qc=xr.ones_like(basin.flow, int),
        owner=("site", np.array([b"a", b"b", b"\xc3\xa9"])),
    )
    with pytest.warns(UserWarning, match="left out flow_qc"):
        ens = obs.synth.kirsch()
    assert list(ens.data_vars) == ["flow", "rain"]
    assert list(ens.owner) == ["a", "b", "é"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda o: o.isel(time=0, drop=True), "no time axis"),
        (lambda o: o.isel(time=slice(0)), "no dates|empty"),
        (lambda o: o.isel(time=slice(3000)), "at least 10"),
        (lambda o: o.isel(time=slice(None, None, 3)), "step of about 3 days"),
        (lambda o: o.assign_coords(time=np.arange(o.sizes["time"])), "not decoded"),
        (lambda o: xr.concat([o, o.isel(time=[40]) + 1], "time"), "duplicate.*1961-02-10"),
        (lambda o: o.where(o.time != o.time[3], np.inf), "flow at 001 is infinite on 1961-01-04"),
        (lambda o: o * np.nan, "every value of flow, rain is missing"),
        (lambda o: o.expand_dims(realization=2), "'realization'"),
        (lambda o: o.chunk().expand_dims(x=10_000), "60,000 series"),
    ],
)
def test_bad_records(basin, change, message):
    with pytest.raises(ValueError, match=message):
        change(basin).synth.kirsch()


def test_a_monthly_record_cannot_give_weeks(months):
    with pytest.raises(ValueError, match="monthly, too coarse for weekly"):
        months.synth.kirsch(freq="weekly")
