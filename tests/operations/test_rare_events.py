"""Floods, storms and droughts beyond the record."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xsynth
from tests.helpers import LINKS, from_cube, made_up_network, made_up_rivers, plain_gains
from xsynth.kernels.ilich import refinement
from xsynth.kernels.nowak import water, windows


def pareto_rain(rng, n_days):
    return (rng.random(n_days) < 0.35) * 70 * (rng.random(n_days) ** -0.1 - 1)


@functools.cache
def plain_years(n_years):
    return xr.date_range("2001", periods=365 * n_years, calendar="noleap", use_cftime=True)


def catchment(seed, n_years=40):
    time = plain_years(n_years)
    rain = pareto_rain(np.random.default_rng(seed), len(time))
    values = {"rain": rain, "flow": lfilter([0.4], [1, -0.6], rain) + 0.1}
    return xr.Dataset(
        {k: ("time", v, {"units": "mm d-1"}) for k, v in values.items()}, {"time": time}
    )


def yearly_peaks(days):
    return days.to_numpy().reshape(-1, 365).max(axis=1)


@pytest.fixture(scope="module")
def long_run():
    obs = catchment(0)
    months = obs.synth.kirsch(n_realizations=50, n_years=40, seed=1).compute()
    return obs, months, months.synth.disaggregate(obs, seed=1).compute()


def test_rare_storms_are_those_of_the_distribution_behind_the_record():
    periods, ratios = np.array([10, 100, 500]), []
    daily_chance = -np.log1p(-1 / periods) / (365 * 0.35)
    for seed in range(16):
        obs = catchment(seed).rain
        days = obs.synth.kirsch(n_realizations=50, seed=seed).synth.disaggregate(obs, seed=seed)
        levels = np.quantile(yearly_peaks(days), 1 - 1 / periods)
        ratios.append(levels / (70 * (daily_chance**-0.1 - 1)))
    # Scaled windows alone give 0.9 and 0.8 for the last two.
    assert_allclose(np.mean(ratios, axis=0), 1, atol=0.11)


def test_the_tail_keeps_months_zeros_and_the_usual_year(long_run):
    obs, months, days = long_run
    assert_allclose(days.rain.resample(time="MS").mean(), months.rain, rtol=1e-9)
    assert_allclose((days.rain == 0).mean(), (obs.rain == 0).mean(), atol=0.02)
    assert days.flow.min() > 0
    for name in obs:
        assert_allclose(yearly_peaks(days[name]).mean(), yearly_peaks(obs[name]).mean(), rtol=0.05)
        assert days[name].max() > 1.3 * obs[name].max()


def test_a_great_flood_comes_with_a_great_storm(long_run):
    rain, flow = (yearly_peaks(long_run[2][name]) for name in ("rain", "flow"))
    assert np.median(rain[np.argsort(flow)[-10:]]) > np.quantile(rain, 0.99)


def test_a_wetter_climate_scales_the_whole_tail(long_run):
    obs, months, days = long_run
    wetter = months.synth.rescale(mean=1.3).synth.disaggregate(obs, seed=1).flow
    largest = [np.sort(yearly_peaks(x))[-100:].mean() for x in (wetter, days.flow)]
    assert 1.2 < largest[0] / largest[1] < 1.5


@pytest.mark.filterwarnings("ignore:flow is .* times larger")
def test_a_desert_rivers_floods_stay_sharp_in_months_far_beyond_the_record():
    ratios = []
    for seed in range(4):
        rain = catchment(seed).rain
        runoff = lfilter([0.6], [1, -0.4], np.maximum(rain - 20, 0) ** 2 / 50)
        obs = rain.copy(data=np.maximum(runoff - 0.01, 0)).rename("flow")
        months = obs.resample(time="MS").mean().expand_dims(realization=3)
        usual, great = (
            yearly_peaks((k * months).assign_attrs(obs.attrs).synth.disaggregate(obs, seed=seed))
            for k in (1, 10)
        )
        ratios.append(great.mean() / usual.mean())
    # The shape of the wettest window, made flatter still, would give 8.
    assert 9 < np.mean(ratios) < 11.5


def test_uncertain_ensembles_have_a_tail_for_each_realization():
    obs = catchment(0)
    months = obs.synth.kirsch(n_realizations=3, seed=1, uncertainty=True).compute()
    plain = months.drop_attrs().assign(rain=lambda x: x.rain.assign_attrs(obs.rain.attrs))
    own, fitted = (x.rain.synth.disaggregate(obs, seed=1).to_numpy() for x in (months, plain))
    assert 0.9 < np.isclose(own, fitted).mean() < 1
    part = months.rain.isel(realization=[2]).synth.disaggregate(obs, seed=1)
    assert np.array_equal(part, own[2:])


@pytest.mark.filterwarnings("ignore:these gauges carry less")
def test_floods_beyond_the_record_keep_a_network():
    obs = made_up_network().flow
    months = obs.synth.kirsch(n_realizations=20, seed=1, downstream=LINKS)
    days = months.synth.disaggregate(obs, seed=1).compute()
    assert (days.max(["realization", "time"]) > obs.max("time")).all()
    assert plain_gains(days).sel(site="c").min() >= -1e-9


@pytest.mark.parametrize("factor", [0.5, 1.4])
def test_moving_a_peak_changes_its_excess_by_the_factor(factor):
    before = 1 + np.random.default_rng(0).gamma(0.5, 4, 30)
    days, peak = before.copy(), before.max()
    water.move_peak(days, peak, 2.0, factor, np.empty(30))
    assert_allclose([days.max(), days.sum()], [peak + 2 * (factor - 1), before.sum()])
    assert np.array_equal(np.argsort(days), np.argsort(before))
    assert_allclose(days.min(), before.min())


@pytest.mark.parametrize("n_windows", [5, 40, 300])
@pytest.mark.parametrize("size", [1, 5, 35])
@pytest.mark.filterwarnings("ignore:overflow")
def test_the_draw_is_that_of_a_plain_sort(n_windows, size):
    rng, size = np.random.default_rng(size), min(size, n_windows)
    distances = rng.integers(50, size=n_windows).astype(np.float32)
    lot = windows.Lot((np.uint64(1), np.uint64(2)), 0, size)
    nearest = np.argsort(distances, kind="stable")[:size]
    right = min(nearest, key=lambda window: windows.uniform(lot.stream, int(window)))
    room = windows.make_room(n_windows)
    assert windows.drawn(distances, np.arange(n_windows), lot, room) == right


def test_the_rarest_droughts_are_deepened_and_no_other_year(monkeypatch):
    model = xsynth.Ilich.fit(from_cube(made_up_rivers(40, 4)), check=False)

    def driest_years():
        flows = model.generate(n_realizations=6, n_years=1000, seed=1).compute()
        return np.sort(flows.rolling(time=12).mean()[:, 11:], axis=1).mean(axis=(0, 2))

    deepened = driest_years()
    monkeypatch.setattr(refinement, "_DEEPENING", 0)
    ratios = deepened / driest_years()
    assert ratios[0] < 0.98
    assert_allclose(ratios[1000:-1000], 1, atol=0.015)


def test_variables_that_share_few_years_keep_their_daily_link(station):
    years = station.time.dt.year
    full = station[["pr", "rsds"]]
    obs = full.assign(pr=full.pr.where(years < 1998), rsds=full.rsds.where(years >= 1994))
    with pytest.warns(UserWarning, match="filled gaps"):
        months = obs.synth.kirsch(n_years=30, seed=1, gaps="fill", check=False)
    days = months.synth.disaggregate(obs, seed=1).compute()
    made, real = (xr.corr(*x.sel(time=x.time.dt.month == 7).values()) for x in (days, full))
    assert made < 0.75 * real < 0
    with pytest.warns(UserWarning, match="share under two years of days"):
        months.synth.disaggregate(obs.assign(pr=obs.pr.where(years < 1994)))


def test_a_warmer_climate_has_its_own_spread_of_days():
    time = pd.date_range("1961", "2020-12-31")
    late = np.linspace(0, 1, len(time))
    heat = 10 + 5 * late + (2 + 2 * late) * np.random.default_rng(0).normal(size=len(time))
    obs = xr.DataArray(heat, {"time": time}, name="tas", attrs={"units": "degC"})
    days = obs.synth.kirsch(n_realizations=3, seed=1, as_of=2020).synth.disaggregate(obs, seed=1)
    assert_allclose(days.std(), 4, rtol=0.08)


def desert_basins(n_years=30):
    """Three rivers that flood the day after a storm, but only on soil that is wet already."""
    rng, time = np.random.default_rng(0), pd.date_range("1961", f"{1960 + n_years}-12-31")
    shared = pareto_rain(rng, len(time)) * (rng.random(len(time)) < 0.3)
    rain = shared[:, None] * rng.lognormal(0, 0.7, (len(time), 3))
    soil = lfilter([1], [1, -0.95], rain, axis=0) * rng.lognormal(0, 0.8, rain.shape)
    flow = lfilter([0, 0.5], [1, -0.6], np.maximum(rain + soil / 2 - 60, 0) * (rain > 0), axis=0)
    values = {"rain": rain, "flow": np.where(flow > 1e-3, flow, 0)}
    coords = {"time": time, "site": list("abc")}
    return xr.Dataset(
        {k: (tuple(coords), v, {"units": "mm d-1"}) for k, v in values.items()}, coords
    )


def rain_before_peaks(days):
    found = []
    for _, year in days.groupby("time.year"):
        flow, rain = (year[k].transpose(..., "time").to_numpy() for k in ("flow", "rain"))
        recent = np.take_along_axis(rain, (flow.argmax(-1)[..., None] - np.arange(5)).clip(0), -1)
        found.append(recent.mean(-1)[flow.max(-1) > 0].ravel())
    return np.concatenate(found).mean()


def test_floods_come_with_their_rain_and_validate_sees_when_they_do_not():
    obs = desert_basins()
    months = obs.synth.ilich(n_realizations=24, seed=1, check=False, refine=8).compute()
    days = months.synth.disaggregate(obs, seed=1).compute()
    apart = days.assign(flow=months.flow.synth.disaggregate(obs, seed=2).variable)
    assert rain_before_peaks(apart) < 0.4 * rain_before_peaks(obs)
    assert rain_before_peaks(days) > 0.6 * rain_before_peaks(obs)
    together, parted = (x.synth.validate(obs) for x in (days, apart))
    statistics = together.statistics.sel(series="flow at a")
    assert statistics.rain_before_peak_record == pytest.approx(
        rain_before_peaks(obs.sel(site="a")), rel=0.02
    )
    lagged = np.corrcoef(obs.flow[1:, 0], obs.rain[:-1, 0])[0, 1]
    assert statistics.rain_flow_correlation_record.sel(rain_lag=1) == pytest.approx(lagged)
    for name in ("rain_before_peak", "rain_flow_correlation"):
        assert not parted.summary().ok[name, "flow"]
        assert together.summary().error[name, "flow"] < parted.summary().error[name, "flow"] / 2


def test_a_floods_hours_come_from_floods_of_any_season():
    """Winter has seen only slow rises, and summer only sharp ones."""
    time, rng = pd.date_range("2001", "2008-12-31 23:00", freq="h"), np.random.default_rng(0)
    summer = time.month.isin([6, 7, 8])
    bursts = (rng.random(len(time)) < 0.004) * summer * rng.gamma(2, 300, len(time))
    flow = (
        1 + lfilter([0.001], [1, -0.999], rng.random(len(time))) + lfilter([0.3], [1, -0.7], bursts)
    )
    hours = xr.DataArray(flow, {"time": time}, name="flow", attrs={"units": "m3 s-1"})
    days = hours.resample(time="D").mean().assign_attrs(hours.attrs).sel(time="2002")
    made = days.roll(time=182).synth.disaggregate(hours, freq="hourly", seed=1).to_numpy()

    def sharpness(values):
        by_day = values.reshape(-1, 24)
        floods = by_day[by_day.mean(axis=1) > 10]
        return (floods.max(axis=1) / floods.mean(axis=1)).mean()

    assert sharpness(made) == pytest.approx(sharpness(flow), rel=0.25)
