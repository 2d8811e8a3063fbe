"""return_levels, against xarray's rolling windows and a plain sort."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats.mstats import mquantiles

from tests.helpers import generate
from tests.operations.test_long_realizations import in_parts
from xsynth.cli import main

BEYOND = "more than the 40 years that were fitted.*uncertainty=True"


@pytest.fixture(scope="module")
def days(basin):
    months = generate(basin, "ilich", n_realizations=6, n_years=20)
    return months.synth.disaggregate(basin, seed=1).compute()


def plain(series, extreme, window, periods, how="mean", start_month=1):
    """Cunnane's quantiles of one site's whole years."""
    running = getattr(series.rolling(time=window), how)()
    year = (running.time.dt.year - (running.time.dt.month < start_month)).rename("year")
    whole = year.groupby(year).count() >= 365
    years = getattr(running.groupby(year), extreme)().where(whole, drop=True).to_numpy()
    chances = 1 / np.array(periods, float)
    return mquantiles(years.ravel(), 1 - chances if extreme == "max" else chances, 0.4, 0.4)


@pytest.mark.parametrize("extreme", ["max", "min"])
@pytest.mark.parametrize("start_month", [1, 4])
def test_rates_are_averaged_and_amounts_summed_in_whole_years(days, basin, extreme, start_month):
    for data, periods in ((days, [2, 7.5, 20]), (basin, [2, 7.5])):
        asked = {"windows": [1, 30], "return_periods": periods, "year_start_month": start_month}
        found = data.synth.return_levels(extreme=extreme, **asked)
        assert found.flow.dims == ("window", "return_period", "site")
        for window in (1, 30):
            for name, how in (("flow", "mean"), ("rain", "sum")):
                right = plain(
                    data[name].sel(site="003"), extreme, window, periods, how, start_month
                )
                assert_allclose(found[name].sel(window=window, site="003"), right, atol=1e-9)
    assert found.rain.attrs["years_counted"] == 40 - (start_month > 1)
    assert (found.rain.units, found.rain.long_name[-3:]) == ("mm", "sum")


def test_any_chunks_give_the_same_and_scenarios_are_kept(days):
    asked = {"windows": [3, 400], "return_periods": [5], "year_start_month": 7}
    whole = days.synth.return_levels(**asked)
    with in_parts(5000):
        cut = days.chunk(realization=2).synth.return_levels(**asked)
    xr.testing.assert_allclose(cut, whole)
    factors = xr.DataArray([0.5, 2], {"climate": ["dry", "wet"]})
    both = days.flow.synth.rescale(mean=factors).synth.return_levels(**asked)
    xr.testing.assert_allclose(both, (whole.flow * factors).transpose(*both.dims))


def test_an_ensembles_own_water_years_are_the_default(basin):
    with pytest.warns(UserWarning, match="left out"):
        ens = generate(basin, "kirsch", n_realizations=20, n_years=2, year_start_month=10)
    assert ens.flow.synth.return_levels(return_periods=[2]).years_counted == 40
    assert ens.flow.synth.return_levels(return_periods=[2], year_start_month=1).years_counted == 20
    with pytest.raises(ValueError, match=r"no whole year that begins in month 1.*year_start_month"):
        ens.isel(time=slice(12)).synth.return_levels(year_start_month=1)
    with pytest.raises(ValueError, match="a window of 24 months leaves no year"):
        ens.synth.return_levels(windows=[24])


def test_a_year_with_a_gap_is_left_out_and_named(basin):
    flow = basin.flow.sel(site="001")
    gappy = flow.where((flow.time < np.datetime64("1970-06")) | (flow.time.dt.year > 1970))
    with pytest.warns(UserWarning, match="left out up to 1 year of flow.*min_coverage"):
        found = gappy.synth.return_levels(return_periods=[3])
    assert_allclose(found[0], plain(flow[flow.time.dt.year != 1970], "max", 1, [3]))
    assert gappy.synth.return_levels(return_periods=[3], min_coverage=0.3).years_counted == 40


def test_what_cannot_be_told_is_said(days, basin, station):
    with pytest.warns(UserWarning, match="40 whole years of flow at 001.*too few"):
        found = basin.flow.synth.return_levels(return_periods=[20, 50])
    assert found.notnull().all("site")[0].values.tolist() == [True, False]
    with pytest.warns(UserWarning, match="120 years are too few.*generate 150"):
        days.synth.return_levels(return_periods=[30])
    wind = basin.flow.rename("wind_direction").assign_attrs(units="degree", long_name="")
    with pytest.warns(UserWarning, match="a direction has no highest"):
        assert (wind % 360).synth.return_levels(return_periods=[2]).isnull().all()


@pytest.mark.parametrize(
    "ask",
    [
        lambda ens, obs: ens.synth.return_levels(return_periods=[50, 60]),
        lambda ens, obs: ens.synth.drought_levels(return_periods=[50, 60]),
        lambda ens, obs: ens.synth.design_droughts(return_period=50),
        lambda ens, obs: ens.synth.firm_yield(capacity=1e6, return_period=50),
        lambda ens, obs: ens.synth.droughts(obs),
    ],
)
def test_a_period_beyond_the_record_is_remarked_on_once(months, ask, recwarn):
    obs = months.flow.sel(site="001")
    for uncertainty in (False, True):
        recwarn.clear()
        ask(generate(obs, "ilich", n_realizations=50, uncertainty=uncertainty), obs)
        told = pd.Series([str(one.message) for one in recwarn], dtype=str)
        assert told.str.contains(BEYOND).sum() == (not uncertainty)


def test_an_interval_says_what_it_covers(months):
    ens = generate(months.flow, "ilich", n_realizations=100)
    found = ens.synth.firm_yield(capacity=1e6, return_period=20, interval=True)
    assert "covers the ensemble's size only" in found.long_name
    table = ens.synth.droughts(months, n_worst=1, drought_quantile=0.4)
    assert table.interval_covers.str.contains("size only").all()


def test_the_plot_has_the_records_own_extremes(days, basin):
    asked = {"windows": [3], "return_periods": [2, 20]}
    curve, dots, _ = days.synth.plot_return_levels(basin, "rain at 002", **asked).lines
    levels = days.rain.sel(site="002").synth.return_levels(**asked)
    assert_allclose(curve.get_ydata()[[0, -1]], levels[0])
    peaks = basin.rain.sel(site="002").rolling(time=3).sum().groupby("time.year").max()
    assert_allclose(dots.get_ydata(), np.sort(peaks)[::-1][:20])


def test_the_report_judges_the_tail_and_draws_it(basin):
    days = generate(basin.flow, "ilich", n_realizations=30).synth.disaggregate(basin, seed=1).load()
    report, rare = days.synth.validate(basin), ["peak_frequency", "peak_tail"]
    assert report.summary().ok[rare].all()
    usual = basin.flow.groupby("time.year").max().quantile(0.7, "year").drop_vars("quantile")
    assert not days.clip(max=usual).synth.validate(basin).summary().ok[rare].any()
    curve, dots = report.plot.frequency_curve("001").lines
    peaks = basin.flow.sel(site="001").groupby("time.year").max()
    assert_allclose(dots.get_ydata(), np.sort(peaks)[::-1])
    assert curve.get_xdata()[-1] == pytest.approx(1200 / 5)


def test_the_command(days, basin, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    renamed = {"site": ["=1+1", "b", "c"]}
    days.assign_coords(renamed).to_netcdf("days.nc")
    basin.assign_coords(renamed).to_netcdf("record.nc")
    basin.flow.to_pandas().to_csv("record.csv")
    asked = ["--extreme", "min", "--windows", "7", "--return-periods", "5"]
    plot = ["--plot", "curve.png", "--record", "record.nc", "--series", "flow at b"]
    assert main(["return-levels", "days.nc", *asked, *plot, "-o", "levels.csv"]) == 0
    table = pd.read_csv("levels.csv").query("name == 'flow'")
    assert table.site.tolist() == ["'=1+1", "b", "c"]
    assert table.level.iloc[1] == pytest.approx(plain(days.flow[..., 1], "min", 7, [5])[0])
    assert (tmp_path / "curve.png").stat().st_size > 5000
    assert main(["return-levels", "record.csv", *asked]) == 0
    assert f"{plain(basin.flow[:, 1], 'min', 7, [5])[0]:.5g}" in capsys.readouterr().out
