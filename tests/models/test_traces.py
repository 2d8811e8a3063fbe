"""given=: traces that follow on from an observed past."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtri

import xsynth
from tests.helpers import cube, from_cube, generate, made_up_rivers
from xsynth.cli import main

SEASON = 0.5 * np.cos(np.arange(12) * np.pi / 6)


def ending_at(obs, score):
    """A made-up record whose last year lies `score` standard deviations from its median."""
    recent = obs.copy(deep=True)
    recent[-12:] = np.exp(0.6 * score + SEASON[recent.time.dt.month[-12:] - 1])[:, None]
    return recent


def scores(traces):
    return (np.log(traces.to_numpy()) - SEASON[traces.time.dt.month - 1, None]) / 0.6


@pytest.fixture(scope="module")
def model(basin):
    return xsynth.Kirsch.fit(basin)


def test_an_autoregression_is_forecast_as_theory_says(method):
    obs = from_cube(made_up_rivers(250, 2, monthly=0.8))
    traces = generate(obs, method, n_realizations=2000, n_years=4, given=ending_at(obs[:-5], -1.5))
    # Scored among the model's own values, so that the sample's marginals play no part.
    plain = np.sort(cube(generate(obs, method, n_realizations=50, n_years=100)), axis=0)
    values, found = traces.to_numpy(), np.empty(traces.shape)
    for t, s in np.ndindex(found.shape[1:]):
        below = np.searchsorted(plain[:, (7 + t) % 12, s], values[:, t, s])
        found[:, t, s] = ndtri((below + 0.5) / (len(plain) + 1))
    memory = 0.8 ** np.arange(1, 4)[:, None] * [1, 1]
    np.testing.assert_allclose(found[:, :3].mean(axis=0), -1.5 * memory, atol=0.25)
    np.testing.assert_allclose(found[:, :3].std(axis=0), np.sqrt(1 - memory**2), rtol=0.13)
    np.testing.assert_allclose(found[:, 36:].mean(axis=(0, 1)), 0, atol=0.1)
    np.testing.assert_allclose(found[:, 36:].std(axis=(0, 1)), 1, atol=0.1)


def test_the_start_fades_as_the_rivers_memory_does():
    def effect(**memory):
        obs = from_cube(made_up_rivers(100, 3, **memory))
        dry, wet = (
            scores(generate(obs, "ilich", n_realizations=50, n_years=2, given=ending_at(obs, z)))
            for z in (-1, 1)
        )
        return (wet - dry).mean(axis=(0, 2)) / 2

    assert abs(effect(monthly=0.0)).max() < 0.2
    assert effect(monthly=0.4)[6:18].mean() < 0.12
    assert effect(monthly=0.4, slow=0.7)[6:18].mean() > 0.3


@pytest.mark.parametrize(
    ("options", "last_day", "first_day", "n_steps"),
    [
        ({}, "2000-12-31", "2001-01-01", 24),
        ({}, "1990-05-31", "1990-06-01", 24),
        ({}, "1990-05-30", "1990-05-01", 24),
        ({"year_start_month": 10}, "1990-11-10", "1990-11-01", 24),
        ({"freq": "weekly"}, "1990-01-17", "1990-01-15", 104),
    ],
)
@pytest.mark.filterwarnings("ignore:left out")
def test_traces_start_after_the_last_complete_period(basin, options, last_day, first_day, n_steps):
    given = basin.sel(time=slice(last_day))
    traces = basin.synth.kirsch(n_realizations=400, n_years=2, seed=1, given=given, **options)
    assert (traces.time[0], traces.sizes["time"]) == (pd.Timestamp(first_day), n_steps)
    by_month = traces.flow[:, n_steps // 2 :, 0].mean("realization").groupby("time.month").mean()
    seasons = basin.flow[:, 0].groupby("time.month").mean()
    assert np.corrcoef(by_month, seasons)[0, 1] > 0.97


def test_any_order_or_length_of_the_same_months_gives_the_same_traces(model, months):
    bare = months.copy()
    bare["rain"].attrs = {}
    expected = model.generate(n_years=1, seed=1, given=months)
    for given in (months.isel(time=slice(-12, None), site=[2, 0, 1]).transpose(), bare):
        xr.testing.assert_allclose(model.generate(n_years=1, seed=1, given=given), expected)
    padded = months.reindex(time=pd.date_range("1961", "2001-06", freq="MS"))
    xr.testing.assert_allclose(model.generate(n_years=1, seed=1, given=padded), expected)
    assert model.generate(n_years=1, given=months.isel(time=slice(3))).flow.notnull().all()


@pytest.mark.parametrize("n_missing", [2, 1200])
def test_a_missing_site_is_inferred_from_the_rest(method, n_missing):
    obs = from_cube(made_up_rivers(100, 3, monthly=0.7, shared=0.9))
    given = obs.copy(deep=True)
    given[-2:] = ending_at(obs, -2)[-2:]
    complete = scores(generate(obs, method, n_realizations=300, n_years=1, given=given))[:, 0, 0]
    given[-n_missing:, 0] = np.nan
    with pytest.warns(UserWarning, match="lacks the latest period of x at site 0, so"):
        inferred = generate(obs, method, n_realizations=300, n_years=1, given=given)
    assert complete.mean() < -1
    assert scores(inferred)[:, 0, 0].mean() == pytest.approx(complete.mean(), abs=0.3)


def test_a_dry_river_tends_to_stay_dry(method):
    obs = from_cube(np.maximum(np.log(made_up_rivers(80, 1, monthly=0.8)) - SEASON[:, None], 0))
    dry, wet = (
        generate(obs, method, n_realizations=3000, n_years=1, given=xr.full_like(obs, level))
        for level in (0, 0.7)
    )
    assert (dry[:, 0] == 0).mean() > 0.65
    assert (wet[:, 0] == 0).mean() < 0.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(site=[0, 1]), "Only in the model: 003. Only in given="),
        (lambda d: d[["flow"]], "the model has 'rain', but the variables of given="),
        (lambda d: d.assign(rain=d.rain.assign_attrs(units="m3")), "units of 'rain' differ"),
        (lambda d: d.isel(site=0, drop=True), "lacks the dimension 'site'"),
        (lambda d: "recent.csv", "given takes a Dataset or DataArray"),
    ],
)
def test_a_record_that_does_not_match_is_refused(model, basin, change, message):
    with pytest.raises(ValueError, match=message):
        model.generate(given=change(basin))


def test_start_year_is_refused_and_strange_values_are_queried(model, months):
    with pytest.raises(ValueError, match="leave out start_year"):
        model.generate(given=months, start_year=2030)
    with pytest.warns(UserWarning, match="flow at 001.*check its units"):
        model.generate(given=months.assign(flow=months.flow.copy(data=35 * months.flow.data)))


def test_traces_can_be_rescaled_made_daily_and_written(model, basin, tmp_path):
    traces = model.generate(
        n_realizations=20, n_years=1, seed=1, given=basin.sel(time=slice("1999-04"))
    )
    july = xr.DataArray(1 - (np.arange(12) == 6) / 2, {"month": range(1, 13)})
    drier = traces.synth.rescale(mean=july)
    np.testing.assert_allclose(drier.flow[:, 2], traces.flow[:, 2] / 2)
    days = drier.synth.disaggregate(basin, seed=1)
    assert days.time[[0, -1]].dt.strftime("%F").values.tolist() == ["1999-05-01", "2000-04-30"]
    np.testing.assert_allclose(days.rain.resample(time="MS").sum(), drier.rain)
    days.synth.write(tmp_path / "days.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "days.nc").flow, days.flow)


def test_the_fan_shows_the_record_and_the_quantiles(model, basin, months):
    recent = basin.sel(time=slice("1999-04"))
    traces = model.generate(n_realizations=50, n_years=1, seed=1, given=recent)
    ax = traces.synth.plot_traces(recent, "flow at 002")
    median, record = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(
        record[:24], months.flow.sel(site="002", time=slice("1997-05", "1999-04"))
    )
    np.testing.assert_allclose(median, [record[23], *np.median(traces.flow[..., 1], axis=0)])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(np.quantile(traces.flow[..., 1], 0.95, axis=0).max())
    daily = traces.rain.synth.disaggregate(basin, seed=1).synth.plot_traces(recent)
    assert daily.get_ylabel() == "daily rain (mm)"


def test_the_command_line(months, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flow = months.flow.isel(site=0).to_series()
    flow.to_csv("history.csv")
    flow[-30:-4].to_csv("latest.csv")
    command = ["kirsch", "history.csv", "--given", "latest.csv", "--years", "1", "--uncertainty"]
    assert main([*command, "-o", "out.nc"]) == 0
    traces = xr.load_dataset("out.nc")
    assert traces.time[0] == pd.Timestamp("2000-09-01")
    assert "xsynth_uncertainty" in traces.attrs
    months.to_netcdf("latest.nc")
    assert main([*command[:3], "latest.nc", "-o", "latest.nc", "--overwrite"]) == 1
    xr.testing.assert_equal(xr.load_dataset("latest.nc"), months)
