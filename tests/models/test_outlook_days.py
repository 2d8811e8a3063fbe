"""given= with days: the traces keep them, and carry on from the last."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xsynth
from tests.helpers import LINKS, generate, made_up_network, plain_gains
from xsynth.kernels.nowak import continuing

MEMORY = 0.9


@pytest.fixture(scope="module")
def markov():
    """A temperature whose days are an autoregression with a spread of 1, about 10 degrees."""
    time, rng = pd.date_range("1961", "2000-12-31"), np.random.default_rng(0)
    noise = lfilter([np.sqrt(1 - MEMORY**2)], [1, -MEMORY], rng.standard_normal(len(time)))
    return xr.DataArray(10 + noise, {"time": time}, name="tas", attrs={"units": "degC"})


def outlook(obs, today, method="kirsch", count=20, given=None, **options):
    given = obs.sel(time=slice(today)) if given is None else given
    return generate(obs, method, n_realizations=count, n_years=1, given=given, **options).compute()


@pytest.mark.parametrize("freq", ["monthly", "weekly"])
@pytest.mark.parametrize("n_days", [None, 40])
def test_observed_days_come_back_and_the_periods_still_add_up(basin, method, freq, n_days):
    given = (
        basin.sel(time=slice("2000-03-17"))
        .isel(time=slice(n_days and -n_days, None))
        .copy(deep=True)
    )
    given["flow"][-2:, 0] = given["rain"][-4, 1] = np.nan
    traces = outlook(basin, None, method, given=given, freq=freq)
    days = traces.synth.disaggregate(basin, seed=1).compute()
    begun = given.sel(time=slice(days.time[0], None))
    assert begun.sizes["time"] == (17 if freq == "monthly" else 6)
    assert abs(days - begun).to_dataarray().max() == 0
    assert days.to_dataarray().min(skipna=False) >= 0
    period = np.searchsorted(traces.time, days.time, side="right") - 1
    by_period = days.groupby(xr.DataArray(period, dims="time", name="period"))
    assert_allclose(by_period.mean().flow.transpose("realization", ...), traces.flow, atol=1e-9)
    assert_allclose(by_period.sum().rain.transpose("realization", ...), traces.rain, atol=1e-9)
    assert traces.flow[:, 0, 1].std() > 0


@pytest.mark.parametrize("today", ["2000-06-10", "2000-06-26", "2000-06-30"])
@pytest.mark.parametrize("n_days", [None, 60])
def test_an_autoregression_is_forecast_as_theory_says(markov, today, n_days):
    given = markov.sel(time=slice(today))[n_days and -n_days :].copy()
    given[-40:] = 10 + 2 * MEMORY ** np.arange(40)[::-1]
    days = outlook(markov, None, count=600, given=given).synth.disaggregate(markov, seed=1)
    coming = (
        days.sel(time=slice(pd.Timestamp(today) + pd.Timedelta(days=1), None))[:, :4].load() - 10
    )
    expected = MEMORY ** np.arange(1, 5)
    # A short history cannot tell how fast a river forgets, so the error grows from day to day.
    errors = abs(coming.mean("realization") - 2 * expected)
    assert errors[0] < 0.3
    assert errors.mean() < 0.45
    assert_allclose(coming.std("realization"), np.sqrt(1 - expected**2), rtol=0.4)


def test_a_flood_on_the_last_day_recedes_into_the_next_month(delaware):
    flow = delaware.streamflow.sel(site="01463500")
    model = xsynth.Kirsch.fit(flow)
    for today in ("2006-06-29", "2006-06-30"):
        given = flow.sel(time=slice(today))
        traces = model.generate(n_realizations=100, n_years=1, seed=1, given=given)
        days = (
            traces.synth.disaggregate(given, seed=1)
            .sel(time=slice(today, "2006-07-31"))
            .median("realization")
        )
        days = days[days.time > given.time[-1]]
        assert given[-1] > 4000
        assert 0.4 < days[0] / given[-1] < 1.1
        assert days.min() > 100


def test_a_falling_river_seldom_rises_tomorrow_and_a_rising_one_often(delaware):
    flow = delaware.streamflow.sel(site="01463500")
    model, shares = xsynth.Kirsch.fit(flow), []
    for change in (0.93, 1.15):
        given = flow.sel(time=slice("2005-07-12")).copy()
        given[-2] = given[-1] / change
        traces = model.generate(n_realizations=600, n_years=1, seed=1, given=given)[:, :2]
        tomorrow = traces.synth.disaggregate(flow, seed=1).sel(time="2005-07-13")
        shares.append(float((tomorrow > 1.1 * given[-1].item()).mean()))
    on_any_day = (flow > 1.1 * flow.shift(time=1))[flow.time.dt.month == 7].mean()
    assert 0 < shares[0] < 0.6 * on_any_day
    assert 1.5 * on_any_day < shares[1] < 0.7


def test_a_river_that_is_dry_today_seldom_runs_tomorrow(basin):
    flow = basin.flow.sel(site="003")
    is_dry, dates = flow == 0, flow.time.dt
    today = flow.time[is_dry & (dates.month == 10) & (dates.day == 30)].to_numpy()[-1]
    tomorrow = outlook(flow, today, count=2000)[:, :2].synth.disaggregate(flow, seed=1)[:, 30]
    real = (flow.shift(time=-1) > 0)[is_dry & dates.month.isin([10, 11])].mean()
    assert abs((tomorrow > 0).mean() - real) < 0.05


def test_rain_that_finds_only_dry_days_may_fall_on_any_of_them():
    dry, observed = np.zeros((40, 2, 9)), np.zeros((5, 2))
    traces = continuing.Traces(dry, [], np.array([1, 9]), np.arange(40))
    rain = continuing.Memory(np.zeros(2), np.ones(2), np.ones(2, bool), np.zeros(2, bool))
    days = continuing.carried_on(traces, observed, np.ones((40, 1, 2)), rain)
    assert_allclose(days.mean(axis=0), [[0, 0, 0, 0, 2, 2, 2, 2]] * 2)
    assert_allclose(days[:, 0], days[:, 1])


def test_a_trace_has_the_same_days_alone_and_whatever_follows(basin):
    given = basin.sel(time=slice("2000-03-17"))
    traces = generate(basin, "kirsch", n_realizations=8, n_years=3, given=given).compute()
    whole = traces.synth.disaggregate(basin, seed=1).sel(time="2000")
    part = traces.isel(realization=[5], time=slice(24)).synth.disaggregate(basin, seed=1)
    xr.testing.assert_allclose(part.sel(time="2000"), whole.isel(realization=[5]), rtol=1e-9)


def test_weather_keeps_its_days_and_its_order(station):
    traces = outlook(station, str(station.time[-45].dt.date.item()))
    days = traces.synth.disaggregate(station, seed=1).compute()
    begun = station.isel(time=slice(-61, -44))
    assert abs(days - begun).to_dataarray().max() == 0
    assert (days.tasmin < days.tasmax).all()


@pytest.mark.filterwarnings("ignore:these gauges carry less")
@pytest.mark.filterwarnings("ignore:given= lacks some")
@pytest.mark.parametrize(("late", "site"), [(0, 2), (3, 2), (3, 0), (3, [1, 2]), (3, [2, 3, 4])])
def test_a_network_still_adds_up(late, site):
    obs = made_up_network()[["flow"]]
    given = obs.sel(time=slice("1990-01-20")).copy(deep=True)
    given["flow"][len(given.time) - late :, site] = np.nan
    traces = outlook(obs, None, count=400, given=given, downstream=LINKS)
    days = traces.synth.disaggregate(obs, seed=1).flow.compute()
    assert abs(days - given.flow).max() == 0
    assert_allclose(days.resample(time="MS").mean(), traces.flow, rtol=1e-9)
    assert plain_gains(days).sel(site="c").min() > -1e-9


@pytest.mark.filterwarnings("ignore:these gauges carry less")
def test_a_late_gauge_is_inferred_from_the_one_below():
    obs = made_up_network()[["flow"]]
    model = xsynth.Kirsch.fit(obs, downstream=LINKS)
    given = obs.sel(time=slice("1990-01-20")).copy(deep=True)
    given["flow"][-3:, 1] = np.nan
    with pytest.warns(UserWarning, match="flow at b, so those were inferred"):
        traces = model.generate(n_years=1, seed=1, given=given)
    days = traces.synth.disaggregate(obs, seed=1).flow.sel(site="b", time=given.time[-3:])
    assert_allclose(days[0], obs.flow.sel(site="b", time=given.time[-3:]), rtol=0.3)


def test_a_scenario_and_a_file_keep_the_observed_days(basin, tmp_path):
    traces = outlook(basin, "2000-03-17")
    traces.synth.rescale(mean=0.5).synth.write(tmp_path / "dry.nc")
    dry = xr.load_dataset(tmp_path / "dry.nc").rename(flow="q").isel(site=[2, 0])
    record = basin.rename(flow="q").sel(site=dry.site)
    days = dry.synth.disaggregate(record, seed=1).sel(time="2000-03")
    begun = record.sel(time=slice("2000-03-01", "2000-03-17"))
    assert abs(days - begun).to_dataarray().max() == 0
    so_far = begun.rain.sum("time")
    assert_allclose(dry.rain[:, 0] - so_far, (traces.rain[:, 0, [2, 0]] - so_far) / 2, atol=1e-9)
    with (
        pytest.warns(UserWarning, match="no longer fits"),
        pytest.raises(ValueError, match="holds less than its days that were given"),
    ):
        traces.copy(data=dict((traces / 5).data_vars)).synth.disaggregate(basin).compute()


def test_days_after_a_month_of_gaps_are_said_to_be_unused(basin):
    given = basin.sel(time=slice("2000-03-17")).drop_sel(
        time=pd.date_range("2000-02-05", periods=9)
    )
    with pytest.warns(UserWarning, match="days from 2000-03-01 on are not used"):
        traces = outlook(basin, None, given=given)
    days = traces.synth.disaggregate(basin, seed=1).sel(time="2000-02")
    assert abs(days - given).to_dataarray().max() == 0
