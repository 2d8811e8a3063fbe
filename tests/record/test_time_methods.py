"""What a value is of its step, and how it is carried to another."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hecdss import HecDss
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import generate
from xsynth.data.invented import hourly_station


@pytest.fixture(scope="module")
def hours():
    return hourly_station(11).drop_vars("time_bnds", errors="ignore")


def plain(array, **attrs):
    return array.drop_attrs().assign_attrs(attrs)


def by_day(array, how):
    values = getattr(array.to_numpy().reshape(*array.shape[:-1], -1, 24), how)(axis=-1)
    return array.isel(time=slice(None, None, 24)).copy(data=values)


def hourly(days, record):
    return days.synth.disaggregate(record, freq="hourly", seed=1).compute()


def test_a_record_its_months_days_and_hours_agree(hours):
    record = xr.Dataset(
        {
            "sun": plain(hours.rsds * 3600, units="J m-2"),
            "radiation": plain(hours.rsds * 0.8 - 45 - hours.tas, units="W m-2"),
            "gust_max": plain(hours.tas - hours.tas.min(), units="m s-1"),
        }
    )
    months = generate(record, "kirsch", n_years=1, check=False)
    days = months.synth.disaggregate(record, seed=1)
    tables = [x.synth.describe() for x in (record, months, days, hourly(days, record))]
    assert [table.step.iloc[0] for table in tables] == ["hour", "month", "day", "hour"]
    for table, of_gusts in zip(tables, ["maximum", "mean", "maximum", "maximum"], strict=True):
        assert list(table.kind) == ["positive", "signed", "positive"]
        assert list(table.time_method) == ["sum", "mean", of_gusts]
    assert days.gust_max.cell_methods == "time: maximum"
    highest = by_day(record.gust_max, "max").resample(time="MS").mean()
    fitted = xsynth.Kirsch.fit(record.gust_max, check=False).parameters.observed
    assert_allclose(fitted.to_numpy().ravel(), highest, 1e-6)


@pytest.mark.parametrize(("units", "factor"), [("MJ m-2", 0.0036), ("kWh/m2", 1e-3), ("min", 0.08)])
def test_hours_of_energy_and_of_sunshine_add_up_to_their_day(hours, units, factor):
    record = plain(hours.rsds * factor, units=units).clip(max=60).rename("sunshine")
    days = by_day(record, "sum")[:400]
    made = hourly(days, record)
    assert_allclose(by_day(made, "sum")[0], days, 1e-5)
    assert made.max() <= 60 + 1e-4


def test_a_days_extreme_is_that_of_its_hours(hours):
    logged = hours[["tas"]].assign(tasmin=hours.tas - 0.3, tasmax=hours.tas + 0.3)
    logged = logged.map(lambda x: plain(x, units="degC"))
    ways = {"tasmin": "min", "tas": "mean", "tasmax": "max"}
    days = xr.Dataset({name: by_day(logged[name], how)[:90] for name, how in ways.items()})
    for names in (list(ways), ["tasmax"]):
        made = hourly(days[names], logged[names])
        for name in names:
            assert_allclose(by_day(made[name], ways[name])[0], days[name], atol=1e-3)


def test_gaps_in_observed_days_stay_gaps(hours):
    record = hours[["pr", "tas"]]
    days = xr.Dataset({"pr": by_day(record.pr, "sum"), "tas": by_day(record.tas, "mean")})
    days = days.head(time=200).copy(deep=True)
    days.pr[50:60] = np.nan
    made = hourly(days.drop_isel(time=[100]), record).isel(realization=0)
    days = days.where(days.time != days.time[100])
    assert_allclose(by_day(made.pr, "sum"), days.pr, 1e-5)
    assert_allclose(by_day(made.tas, "mean"), days.tas, atol=1e-4)


def test_a_method_holds_for_the_units_in_which_it_was_settled(basin):
    def level(days):
        return days.synth.return_levels(windows=[3], return_periods=[2])

    rate = basin.assign(rain=basin.rain.assign_attrs(units="mm d-1"))
    days = generate(rate, "kirsch", n_realizations=9).synth.disaggregate(rate, seed=1).compute()
    assert_allclose(level(days.rain.assign_attrs(units="mm")), 3 * level(days.rain))
    amounts = generate(basin, "kirsch", n_realizations=9).synth.disaggregate(basin, seed=1)
    assert_allclose(level(amounts.to_dataarray()).sel(variable="rain"), level(amounts.rain))


def test_a_range_is_a_difference(station):
    spread = plain(station.tasmax - station.tasmin, units="K", standard_name="air_temperature")
    record = station[["tas"]].assign(dtr=spread.assign_attrs(cell_methods="time: range"))
    days = generate(record, "kirsch", n_years=1, check=False).synth.disaggregate(record, seed=1)
    assert days.dtr.cell_methods == "time: range"
    assert_allclose(days.synth.rescale(shift=2).dtr, days.dtr)


def test_a_river_called_maxwell_is_no_maximum(hours):
    river = plain(hours.pr, units="m3 s-1").rename("Maxwell")
    assert river.synth.describe().time_method.item() == "mean"


def test_hec_dss_is_told_each_time_method(basin, tmp_path):
    days = basin.flow.isel(site=0, time=slice(99)).expand_dims(realization=[0])
    storage = days.synth.reservoir(demand=1, capacity=1e6).storage
    types = {}
    for array in (storage, plain(days, units="degC").rename("tasmin"), days):
        (path,) = array.synth.to_dss(tmp_path / f"{array.name}.dss")
        with HecDss(str(tmp_path / f"{array.name}.dss")) as file:
            types[array.name] = file.get(path).data_type
    assert types == {"storage": "INST-VAL", "tasmin": "PER-MIN", "flow": "PER-AVER"}


def test_scattered_gaps_neither_soften_a_long_window_nor_pass_in_silence(delaware):
    flow = delaware.streamflow.isel(site=3)
    gappy = flow.where(np.random.default_rng(0).random(flow.size) > 0.02)
    asked = {"extreme": "min", "windows": [90], "return_periods": [2]}
    with pytest.warns(UserWarning, match="have gaps, and still count"):
        found = gappy.synth.return_levels(**asked)
    assert_allclose(found, flow.synth.return_levels(**asked), 0.02)


def test_a_gauge_that_changed_its_step_keeps_one_duration(hours):
    early, late = hours.pr[: 24 * 2000], hours.pr[24 * 2000 :]
    quarters = pd.date_range(late.indexes["time"][0], periods=4 * late.size, freq="15min")
    late = xr.DataArray(np.repeat(late.data / 4, 4), {"time": quarters})
    with pytest.warns(UserWarning, match="15 minutes at its finest"):
        found = xr.concat([early, late], "time").synth.return_levels(return_periods=[2])
    assert_allclose(found, hours.pr.synth.return_levels(return_periods=[2]), 1e-6)


def released(inflow, demand):
    """The volume in each month, in ML."""
    run = inflow.synth.reservoir(capacity=1e12, demand=demand)
    return run.release.resample(time="MS").sum().to_numpy().ravel()


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_demand_keeps_its_volume_in_any_step_and_calendar(calendar):
    dates = pd.date_range("2019", "2020-12-31", name="date")
    daily = xr.DataArray(1.0 + dates.day_of_year % 5, [dates], attrs={"units": "ML"})
    days = plain(0 * daily, units="ML").rename(date="time").convert_calendar(calendar)
    months = days.resample(time="MS").sum().assign_attrs(units="ML")
    right = daily.rename(date="time").convert_calendar(calendar).resample(time="MS").sum()
    for inflow in (days, months):
        assert_allclose(released(inflow, daily), right)
        assert_allclose(released(inflow, daily.assign_attrs(units="ML d-1")), right)
        assert_allclose(released(inflow, xr.DataArray(100, attrs={"units": "ML month-1"})), 100)
        by_date = xr.DataArray(
            daily.data[365:], {"dayofyear": range(1, 367)}, attrs={"units": "ML/d"}
        )
        assert_allclose(released(inflow, by_date)[:12], right[:12])


def test_a_daily_factor_on_months_is_its_mean(months):
    ens = generate(months.flow, "kirsch", n_years=1, start_year=2001)
    dates = pd.date_range("2001", "2001-12-31")
    factor = xr.DataArray(dates.day / 10, {"time": dates})
    assert_allclose(ens.synth.rescale(mean=factor), ens * factor.resample(time="MS").mean())


def test_an_amount_without_a_step_is_questioned_only_if_it_could_have_another(basin, months):
    made = {step: generate(x.rain, "ilich") for step, x in (("days", basin), ("months", months))}
    with pytest.warns(UserWarning, match="does not say for how long.*'mm d-1'"):
        made["days"].synth.storage(demand=0.6 * basin.rain.mean("time"))
    made["days"].synth.storage(demand=40)
    made["days"].synth.storage(demand=made["days"].mean(["realization", "time"], keep_attrs=True))
    made["months"].synth.storage(demand=0.6 * months.rain.mean("time"))


def test_the_hours_of_today_stay_in_an_outlook(hours):
    record = hours[["pr", "tas"]]
    evenings = record.pr[24 * 3700 :].rolling(time=21).sum()
    last = evenings[evenings.time.dt.hour == 20].idxmax().item()
    given = record.sel(time=slice(None, pd.Timestamp(last)))
    outlook = generate(record, "kirsch", n_realizations=3, n_years=1, given=given, check=False)
    made = hourly(outlook, record).sel(time=given.time[-21:])
    for name in made:
        assert_allclose(made[name], given[name][-21:].broadcast_like(made[name]), atol=1e-4)


def test_a_few_negative_readings_spoil_no_dry_hour(hours):
    record = plain(hours.pr, units="mm").rename("gauge").copy(deep=True)
    record[[5000, 20_000, 41_000]] = [-0.3, -1.1, -0.2]
    with pytest.warns(xsynth.RecordWarning, match="mostly zero, yet below zero"):
        months = generate(record, "kirsch", n_years=3)
    with pytest.warns(UserWarning, match="kind="):
        made = hourly(months, record)
    assert made.min() == 0
    assert abs((made == 0).mean() - (record == 0).mean()) < 0.03
