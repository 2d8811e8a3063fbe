from itertools import accumulate

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from tests.helpers import cube, generate, nothing_computed, observed


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize(("freq", "start"), [("monthly", 1), ("weekly", 1), ("weekly", 10)])
def test_days_add_up_to_the_input(basin, method, freq, start):
    options = {"freq": freq, "year_start_month": start}
    coarse = generate(basin, method, n_years=12, **options).compute()
    days = coarse.synth.disaggregate(basin, seed=1).compute()
    assert days.sizes["time"] == 12 * 365 + 3
    assert (days.rain.cell_methods, days.flow.units) == ("time: sum", "m3 s-1")
    assert min(days.flow.min(), days.rain.min()) == 0
    back, wanted = (
        observed(days.isel(realization=0), check=False, **options),
        cube(coarse, coarse.sizes["time"] // 12),
    )
    assert_allclose(back, wanted, rtol=1e-9)


def windows_matching(days, record):
    """For each month, the record's days on which a window of the very same shape starts."""
    for _, month in days.to_pandas().groupby(lambda day: (day.year, day.month)):
        shapes = sliding_window_view(record.to_numpy(), len(month), axis=0)
        with np.errstate(invalid="ignore"):
            misfit = abs(
                shapes / shapes.sum(-1, keepdims=True) - (month / month.sum()).to_numpy().T
            )
        yield (
            month.index[0],
            [set(record.indexes["time"][: len(m)][m]) for m in (misfit.max(-1) < 1e-6).T],
        )


def test_ordinary_rain_keeps_an_observed_pattern_of_the_season_shared_by_all_sites(basin):
    days = basin.synth.kirsch(n_years=9, seed=1).synth.disaggregate(basin, seed=1, smooth=False)
    shared = []
    usual_peak = basin.rain.groupby("time.year").max().median("year")
    stormy = (days.rain[0].resample(time="MS").max() > 0.9 * usual_peak).any("site")
    winters = days.rain[0].sel(time=days.time.dt.month.isin([11, 12, 1, 2, 3]))
    for first, by_site in windows_matching(winters, basin.rain):
        if not stormy.sel(time=first):
            assert all(
                any(
                    min(gap := abs(d.day_of_year - first.day_of_year), 365 - gap) <= 8
                    for d in found
                )
                for found in by_site
            )
            shared.append(bool(set.intersection(*by_site)))
    assert np.mean(shared) > 0.9


def test_the_nearest_windows_are_chosen_with_weight_one_over_rank():
    time = pd.date_range("1990", "2009-12-31")
    obs = xr.DataArray(
        np.random.default_rng(0).gamma(1, size=len(time)), {"time": time}, name="rain"
    )
    coarse = xr.DataArray([1.0, 1.0], {"time": time[[59, 90]]}, name="rain").expand_dims(
        realization=4000
    )
    firsts = coarse.synth.disaggregate(obs, seed=1, n_neighbors=4, smooth=False)[:, 0].to_numpy()
    starts = (
        np.flatnonzero((time.month == 3) & (time.day == 1))[:, None] + np.arange(-7, 8)
    ).ravel()
    means = sliding_window_view(obs.to_numpy(), 31).mean(axis=1)[starts]
    nearest = np.argsort(abs(np.sqrt(means) - 1))[:4]
    shares = [np.isclose(firsts, obs.values[starts[w]] / means[w]).mean() for w in nearest]
    assert_allclose(shares, np.array([12, 6, 4, 3]) / 25, atol=0.025)


@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_a_trace_is_not_scaled_into_a_storm(basin):
    obs = basin.rain.copy(deep=True)
    summer = obs.time.dt.month.isin([6, 7, 8]).to_numpy() & (obs.time.dt.year > 1965).to_numpy()
    obs[summer, 0] = 0.01 * (obs.time.dt.day[summer] == 15)
    obs[~summer, 0] += 2
    coarse = obs.synth.kirsch(n_realizations=20, n_years=5, seed=1).compute()
    coarse[:, 6::12, 0] = 150
    days = coarse.synth.disaggregate(obs, seed=1).compute()
    july = days.sel(time=days.time.dt.month == 7)[..., 0]
    assert july.max() < 100
    assert_allclose(july.sum("time"), 5 * 150)


def test_a_season_that_was_never_wet_borrows_a_wet_pattern(basin):
    obs = basin.rain.where(~basin.time.dt.month.isin([6, 7, 8]), 0)
    days = (
        (obs.synth.kirsch(n_years=2, seed=1) + 30).assign_attrs(obs.attrs).synth.disaggregate(obs)
    )
    july = days.sel(time="2001-07")
    assert_allclose(july.sum("time"), 30)
    assert (july == 0).mean() > 0.3


def test_signed_series_are_shifted(basin):
    season = -12 * np.cos(2 * np.pi * basin.time.dt.dayofyear / 365.25)
    obs = (season + np.random.default_rng(0).normal(0, 3, len(season))).rename("tas")
    coarse = obs.synth.kirsch(n_years=30, seed=1).compute()
    days = coarse.synth.disaggregate(obs, seed=1).compute()
    assert_allclose(days.resample(time="MS").mean(), coarse, atol=1e-9)
    assert days.resample(time="MS").std().max() < 1.3 * obs.resample(time="MS").std().max()


def test_real_flows_join_up_and_keep_their_extremes(delaware):
    def figures(flow):
        table = flow.to_pandas()
        change, years = np.log(table).diff().abs(), table.index.year
        lows = table.rolling(7, center=True).mean().groupby(years).min()
        return np.array(
            [change[table.index.day == 1].mean(), lows.mean(), table.groupby(years).max().mean()]
        )

    coarse = delaware.synth.kirsch(n_realizations=10, seed=1)
    for smooth, joined in (("auto", True), (False, False)):
        days = coarse.synth.disaggregate(delaware, seed=1, smooth=smooth).streamflow.compute()
        ratios = np.mean([figures(one) for one in days], axis=0) / figures(delaware.streamflow)
        assert (ratios[0] < 1.5).all() == joined
        if joined:
            assert_allclose(ratios[1:], 1, atol=0.1)


def test_dry_days(basin):
    days = basin.synth.kirsch(n_realizations=10, seed=1).synth.disaggregate(basin, seed=1)
    assert_allclose(
        (days.rain == 0).mean(["realization", "time"]), (basin.rain == 0).mean("time"), atol=0.02
    )


def test_lazy_and_the_same_however_it_is_cut(basin):
    coarse = basin.synth.kirsch(n_realizations=6, n_years=3, seed=1)
    with nothing_computed():
        whole = coarse.synth.disaggregate(basin)
    seed = whole.xsynth_daily_seed
    for same in (coarse.chunk(realization=1, time=5, site=1), coarse.compute()):
        xr.testing.assert_identical(same.synth.disaggregate(basin, seed=seed), whole)
    part = coarse.isel(realization=[4, 1]).synth.disaggregate(basin, seed=seed)
    xr.testing.assert_identical(part, whole.isel(realization=[4, 1]))
    for options in ({"seed": 2}, {"seed": seed, "n_neighbors": 2}):
        assert not coarse.synth.disaggregate(basin, **options).flow.equals(whole.flow)


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize("freq", ["monthly", "weekly"])
def test_a_slice_of_time_keeps_its_days_but_for_a_year_at_each_end(basin, station, freq):
    obs = basin.assign(tas=station.tas).sel(time=slice("1981", None))
    coarse = obs.synth.kirsch(n_years=6, freq=freq, year_start_month=10, seed=1).compute()
    year = coarse.sizes["time"] // 6
    part = coarse.isel(time=slice(19, 19 + 3 * year))
    for smooth, names, edge in ((False, ["flow", "rain"], 0), ("auto", list(obs), year)):
        whole, days = (
            e[names].synth.disaggregate(obs, seed=1, smooth=smooth) for e in (coarse, part)
        )
        same = slice(part.time[edge], coarse.time[19 + 3 * year - edge] - np.timedelta64(1, "D"))
        xr.testing.assert_equal(days.sel(time=same), whole.sel(time=same))
        assert days.sel(time=same).sizes["time"] > 360


def test_storms_run_on_and_rivers_do_not_rise_without_rain(station):
    rain = station.pr.assign_attrs(units="mm d-1")
    flow = rain.copy(data=lfilter([0.1], [1, -0.9], rain) + 0.05).assign_attrs(units="m3 s-1")
    obs = xr.Dataset({"rain": rain, "flow": flow})
    months = obs.synth.ilich(n_realizations=20, seed=1).compute()

    def seams(days):
        first = np.flatnonzero(days.time.dt.day == 1)[1:]
        wet, flows = days.rain.to_numpy() > 0, days.flow.to_numpy()
        unfed = (flows[..., first] > 1.1 * flows[..., first - 1]) & ~wet[..., first]
        return np.corrcoef(wet[..., first].ravel(), wet[..., first - 1].ravel())[0, 1], unfed.mean()

    joined, alone = (seams(months.synth.disaggregate(obs, seed=1, smooth=s)) for s in (True, False))
    assert alone[0] < 0.1 < 0.6 * seams(obs)[0] < joined[0]
    assert joined[1] < 0.03 < 0.15 < alone[1]


def test_a_river_dries_up_in_the_right_years_without_its_own_days_to_copy():
    time, rng = pd.date_range("1951", "2010-12-31"), np.random.default_rng(0)
    rain = rng.gamma(0.1, 10, (len(time), 4))
    slow, quick = (lfilter([1 - r], [1, -r], rain, axis=0) for r in (0.995, 0.7))
    flow = np.maximum(slow + 0.2 * quick - 0.8, 0)
    obs = xr.DataArray(flow, {"time": time}, ("time", "site"), "flow")[731:]
    months = obs.resample(time="MS").mean().expand_dims(realization=4)
    odd = obs.time.dt.year % 2 == 1
    one, other = (months.synth.disaggregate(obs.where(x), seed=1) for x in (~odd, odd))
    shares = [(x == 0).groupby("time.year").any().mean() for x in (one.where(odd, other), obs)]
    assert 0.3 < shares[1] < 0.8
    assert_allclose(*shares, atol=0.06)


def test_a_snowpack_seldom_grows_on_a_dry_day(station):
    balance = (station.prsn - 2 * station.tas.clip(0)).to_numpy()
    pack = list(accumulate(balance, lambda held, change: max(held + change, 0), initial=0))[1:]
    obs = station[["pr"]].assign(swe=("time", pack, {"units": "mm"}))
    days = obs.synth.kirsch(n_realizations=150, seed=1).synth.disaggregate(obs, seed=1).compute()
    assert ((days.swe.diff("time") > 1e-9) & (days.pr[:, 1:] == 0)).mean() * 365 < 2


@pytest.mark.parametrize("labels", [[0.0, 1.0, 2.0], [0.5, 1.5, 2.5], ["a", "b", "c"]])
def test_any_labels_keep_their_days(basin, labels):
    coarse = basin.synth.kirsch(n_realizations=3, n_years=2, seed=1)
    named = coarse.assign_coords(realization=labels)
    whole = named.synth.disaggregate(basin, seed=1)
    part = named.isel(realization=[2]).synth.disaggregate(basin, seed=1)
    xr.testing.assert_equal(part, whole.isel(realization=[2]))
    plain = coarse.synth.disaggregate(basin, seed=1)
    assert np.array_equal(whole.flow, plain.flow) == (labels[1] == 1)


def test_the_size_of_a_river_does_not_decide(basin):
    larger = basin.assign(flow=basin.flow * xr.DataArray([1e4, 1, 1], dims="site"))
    one, other = (
        o.synth.kirsch(n_years=9, seed=1).synth.disaggregate(o, seed=1) for o in (basin, larger)
    )
    assert_allclose(other.flow / [1e4, 1, 1], one.flow, rtol=1e-9)
    assert_array_equal(other.rain, one.rain)


def test_a_grid_of_climates(basin):
    coarse = basin.synth.kirsch(n_realizations=2, n_years=2, seed=1, dtype="float32")
    grid = coarse.synth.rescale(mean=xr.DataArray([0.5, 1], {"climate": ["dry", "same"]}))
    days = grid.synth.disaggregate(basin, seed=1)
    assert days.flow.dtype == np.float32
    xr.testing.assert_equal(
        days.sel(climate="same", drop=True), coarse.synth.disaggregate(basin, seed=1)
    )


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_gaps_calendars_and_missing_series(basin, calendar):
    obs = basin.sel(time=slice(None, "1975"))
    obs = obs.convert_calendar(calendar, align_on="year").copy(deep=True)
    obs.flow[500:900, 0] = obs.rain[:, 1] = np.nan
    coarse = obs.synth.kirsch(n_years=3, seed=1)
    days = coarse.synth.disaggregate(obs, seed=1).compute()
    assert days.time.dt.calendar == calendar
    assert_allclose(days.flow.resample(time="MS").mean(), coarse.flow)
    assert days.rain.isnull().mean(["realization", "time"]).values.tolist() == [0, 1, 0]


def test_xclim_runs_on_the_result(delaware):
    import xclim

    days = (
        delaware.synth.kirsch(n_realizations=2, n_years=3).synth.disaggregate(delaware).streamflow
    )
    lows = days.rolling(time=7, center=True).mean().resample(time="YS").min()
    expected = lows / days.resample(time="YS").mean()
    assert_allclose(
        xclim.land.base_flow_index(days).base_flow_index.transpose(*expected.dims), expected
    )


def test_refusals(basin, months):
    coarse = basin.synth.kirsch(n_years=2)
    for ensemble, obs, message in (
        (coarse, months, "monthly, too coarse for daily"),
        (coarse.synth.disaggregate(basin), basin, "already daily"),
        (coarse, basin.isel(site=[0]), "Only in the ensemble: 002, 003"),
        (coarse, basin.isel(time=slice(200)), "gap-free runs"),
        (coarse.where(coarse.flow < 50), basin, "missing or infinite"),
    ):
        with pytest.raises(ValueError, match=message):
            ensemble.synth.disaggregate(obs).compute()
