"""Days to hours."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from tests.helpers import generate, load_written, nothing_computed, plain_gains
from tests.operations.test_long_realizations import in_parts
from xsynth.cli import main
from xsynth.data.invented import hourly_station

pytestmark = pytest.mark.filterwarnings("ignore:some days of rsds are far brighter")
LINKS = {"a": "c", "b": "c"}


def daily(hours):
    """As resample(time="D") gives for whole days, and many times as quickly."""
    return hours.drop_vars("time_bnds", errors="ignore").coarsen(time=24, coord_func="min")


def days_of(hours):
    by_day = daily(hours)
    days = by_day.mean()
    if "pr" in hours:
        days["pr"] = by_day.sum().pr
    if "wind_direction" in hours:
        arrows = daily(np.exp(1j * np.deg2rad(hours.wind_direction))).mean()
        days["wind_direction"] = arrows.copy(data=np.angle(arrows, deg=True) % 360)
    return days.transpose(*next(iter(hours.values())).dims, ...)


def with_extremes(hours):
    by_day = daily(hours.tas)
    return days_of(hours).assign(tasmin=by_day.min(), tasmax=by_day.max())


def to_hours(days, record, **options):
    return days.synth.disaggregate(record, freq="hourly", **{"seed": 1, **options})


@pytest.fixture(scope="module")
def record():
    return hourly_station(4)


@pytest.fixture(scope="module")
def truth():
    """Other weather of the same climate, so that no day can find its own hours."""
    return hourly_station(6, seed=1)


@pytest.fixture(scope="module")
def made(record, truth):
    return to_hours(with_extremes(truth), record).isel(realization=0).compute()


@pytest.fixture(scope="module")
def river(record):
    """Two headwaters and the gauge below them, whose reach never loses water."""
    rain = np.array([hourly_station(4, seed).pr for seed in range(3)]) + record.pr.to_numpy()
    a, b, gain = lfilter([0.02], [1, -0.97], lfilter([0.2], [1, -0.8], rain)) + 0.01
    flow = xr.DataArray([a, b, a + b + gain], {"site": list("abc"), "time": record.time})
    return flow.T.assign_attrs(units="m3 s-1").to_dataset(name="flow")


def test_hours_add_up_and_what_is_impossible_stays_so(made, truth):
    assert list(made) == list(truth)
    xr.testing.assert_allclose(
        with_extremes(made).drop_vars("realization"), with_extremes(truth), atol=1e-6
    )
    assert (made.hurs.max(), made.pr.min(), made.rsds.min()) == (100, 0, 0)
    brightest = truth.rsds.groupby(["time.month", "time.hour"]).max()
    ours = made.rsds.groupby(["time.month", "time.hour"]).max()
    assert ours.where(brightest == 0).max() < 10
    assert ours.max() < 1.03 * brightest.max()
    assert made.pr.cell_methods == "time: sum"
    assert (made.time_bnds.diff("bnds") == pd.Timedelta(hours=1)).all()
    assert (made.time_bnds[:, 0] == made.time).all()


def test_hours_are_like_those_that_were_never_seen(made, truth):
    def figures(x):
        steps, rain = abs(x.diff("time")), np.sqrt(x.pr)
        steps["wind_direction"] = np.minimum(steps.wind_direction, 360 - steps.wind_direction)
        smooth, midnight = steps[["tas", "hurs", "wind_direction"]], steps.time.dt.hour == 0
        within = x - daily(x).mean().reindex(time=x.time, method="ffill")
        return [
            *smooth.mean().to_dataarray(),
            *smooth.isel(time=midnight).mean().to_dataarray(),
            (x.pr > 0).mean(),
            x.pr.quantile(0.99).data,
            xr.corr(rain, rain.shift(time=1)),
            xr.corr(within.tas, within.hurs),
        ]

    assert_allclose(np.array(figures(made), float), np.array(figures(truth), float), rtol=0.22)


def test_extremes_alone_give_the_records_temperature_in_their_units(record, truth):
    days = (with_extremes(truth)[["tasmin", "tasmax"]] + 273.15).rename(tasmin="tn", tasmax="tx")
    days = days.assign({name: days[name].assign_attrs(units="K") for name in days}).assign(
        snow=days.tn.drop_attrs()
    )
    with pytest.warns(UserWarning, match="left out snow, of which the hourly record has no"):
        hours = to_hours(days, record).compute()
    assert (list(hours), hours.tas.units) == (["tas"], "K")
    assert_allclose(daily(hours.tas).min().squeeze(), days.tn)
    assert_allclose(daily(hours.tas).max().squeeze(), days.tx)


@pytest.mark.parametrize("freq", ["monthly", "weekly"])
def test_months_go_through_the_same_days(station, record, freq):
    coarse = generate(station[["pr", "tas"]], "kirsch", n_realizations=2, n_years=1, freq=freq)
    with nothing_computed():
        hours = to_hours(coarse, record)
    days = coarse.synth.disaggregate(record, seed=1)
    xr.testing.assert_equal(hours, to_hours(days, record))
    xr.testing.assert_allclose(days_of(hours.compute()), days.drop_vars("time_bnds"))


@pytest.mark.filterwarnings("ignore:the series share under")
def test_months_take_a_record_that_has_few_whole_months(station, record):
    months = generate(station[["pr"]], "kirsch", n_years=1)
    stamps = record.time.dt
    gappy = record.where((stamps.month != 10) | (stamps.day != 9) | (stamps.hour > 8))
    with pytest.warns(UserWarning, match="long daily record"):
        hours = to_hours(months, gappy).compute()
    assert_allclose(hours.pr.resample(time="MS").sum().transpose(*months.pr.dims), months.pr)
    with pytest.raises(ValueError, match="gap-free runs"):
        to_hours(months, gappy, gaps="drop")


def test_months_with_extremes_need_only_an_hourly_temperature(station, record):
    months = generate(station[["tasmin", "tas", "tasmax"]], "kirsch", n_years=1)
    back = with_extremes(to_hours(months, record).compute()).resample(time="MS").mean()
    assert_allclose(
        back[list(months)].to_dataarray().transpose(*months.to_dataarray().dims),
        months.to_dataarray(),
        atol=1e-5,
    )


def test_any_chunks_or_realizations_give_the_same_hours(record, truth):
    days = with_extremes(truth).isel(time=slice(1096)).expand_dims(realization=[4, 7, 9])
    whole = to_hours(days, record).compute()
    with in_parts(50_000):
        cut = to_hours(days.chunk(realization=1), record)
    assert len(cut.chunksizes["time"]) == 3
    xr.testing.assert_equal(cut, whole)
    xr.testing.assert_equal(to_hours(days.sel(realization=[7]), record), whole.sel(realization=[7]))
    assert not whole.isel(realization=0).tas.equals(whole.isel(realization=1).tas)


@pytest.mark.parametrize("option", [{"seed": 2}, {"n_neighbors": 2}, {"smooth": False}])
def test_each_option_changes_the_hours(made, record, truth, option):
    other = to_hours(with_extremes(truth), record, **option).isel(realization=0)
    assert (other.tas != made.tas).mean() > 0.3


def test_the_record_may_be_finer_stamped_at_its_ends_or_in_other_units(record, truth):
    days = days_of(truth[["pr"]])
    expected = to_hours(days, record).pr
    half_hours = pd.date_range(
        record.time[0].values, periods=2 * record.sizes["time"], freq="30min"
    )
    finer = xr.DataArray(
        record.pr.data.repeat(2) / 2, {"time": half_hours}, name="pr", attrs={"units": "mm"}
    )
    ends = record.time + pd.Timedelta(hours=1)
    stamped = record.assign_coords(time=ends.data, bnds=(("time", "two"), np.c_[record.time, ends]))
    stamped.time.attrs["bounds"] = "bnds"
    for other in (finer, stamped, record.pr.assign_attrs(units="mm h-1")):
        assert_allclose(to_hours(days, other).pr, expected, atol=1e-5)
    flux = (days.pr / 86400).assign_attrs(units="kg m-2 s-1")
    hours = to_hours(flux, record).compute()
    assert_allclose(daily(hours).mean().squeeze(), flux)
    assert float((hours > 0).mean()) == pytest.approx(float((expected > 0).mean()), rel=0.05)


def test_gaps_are_borne_and_their_cost_is_said(record, truth):
    days = days_of(truth)
    scattered = record.where(
        np.random.default_rng(0).random(record.sizes["time"]) + 0 * record.tas > 0.1
    )
    xr.testing.assert_allclose(
        days_of(to_hours(days, scattered).isel(realization=0, drop=True).load()), days, atol=1e-6
    )
    early = record.time.dt.year < 2019
    apart = record.assign(pr=record.pr.where(early), tas=record.tas.where(~early))
    with pytest.warns(UserWarning, match="share too few days"):
        assert to_hours(days, apart).pr.notnull().all()
    with pytest.raises(ValueError, match="only 0 whole days within two months of January"):
        to_hours(days, record.where(record.time.dt.month.isin([6, 7])))


def test_storms_run_on_across_midnight(truth):
    """Few midnights are wet, so this needs a longer record and more realizations than the rest."""

    def link(rain):
        roots = np.sqrt(rain.transpose(..., "time").to_numpy())
        return np.corrcoef(roots[..., 23:-1:24].ravel(), roots[..., 24::24].ravel())[0, 1]

    days = days_of(truth[["pr"]]).expand_dims(realization=8)
    made = to_hours(days, hourly_station(15)[["pr"]])
    assert_allclose(link(made.pr), link(truth.pr), rtol=0.22)


def test_a_network_adds_up_and_its_floods_run_on_across_midnight(river):
    long = xr.concat([days_of(river)] * 3, "time")
    long["time"] = pd.date_range("2001", periods=long.sizes["time"])
    months = generate(long, "kirsch", n_years=3, downstream=LINKS, check=False)
    days = months.synth.disaggregate(long, seed=1).compute()
    flow = to_hours(days, river.isel(time=slice(24 * 730))).flow.compute()
    assert_allclose(daily(flow).mean().transpose(*flow.dims), days.flow, rtol=1e-9)
    assert plain_gains(flow, LINKS).min() >= -1e-14  # The subtraction rounds.
    steps = abs(np.log(flow).diff("time"))
    assert steps[:, 23::24].mean() < 1.5 * steps.mean()
    assert_allclose(steps.mean(), abs(np.log(river.flow).diff("time")).mean(), rtol=0.3)


def test_an_order_holds_by_the_hour(record, truth):
    def dewy(x):
        return x[["tas"]].assign(tdps=(x.tas - (100 - x.hurs) / 5).assign_attrs(units="degC"))

    days = days_of(dewy(truth))
    hours = to_hours(days, dewy(record), ordered=[["tdps", "tas"]]).compute()
    assert (hours.tdps <= hours.tas + 1e-9).all()
    assert_allclose(days_of(hours).tdps[0], days.tdps, atol=1e-6)


def test_impossible_days_are_named(record, truth):
    days = with_extremes(truth)
    for changed, message in (
        (days.assign(hurs=days.hurs.copy(data=days.hurs + 5)), "hurs are beyond its limits"),
        (days.assign(tas=days.tas.copy(data=days.tas + 3)), "tas have a mean that their"),
        (days.assign(rsds=days.rsds.copy(data=days.rsds * 2)), "rsds are far brighter"),
    ):
        with pytest.warns(UserWarning, match=message):
            assert to_hours(changed, record).hurs.max().compute() == 100


def test_too_much_or_too_coarse_is_refused_at_once(station, record):
    months = generate(station.pr, "kirsch", n_years=2001)
    with nothing_computed():
        with pytest.raises(ValueError, match="years to make hourly is 2,001, over the limit"):
            to_hours(months, record)
        with pytest.raises(ValueError, match="the record is daily; hours need an hourly"):
            to_hours(months[:, :12], station)
        with pytest.raises(ValueError, match="do not make up steps of 60 minutes"):
            to_hours(days_of(record), record.isel(time=slice(None, None, 3)))


def test_the_other_operations_work_on_hours(record, truth, tmp_path):
    hours = to_hours(days_of(truth[["pr"]]), record).compute()
    rain = hours.pr[0]
    levels = hours.synth.return_levels(windows=[1, 6], return_periods=[1.2]).pr
    assert levels.window.long_name == "window, in hours"
    assert rain.rolling(time=6).sum().groupby("time.year").max().min() < levels[1] < 6 * levels[0]
    assert_allclose(hours.synth.rescale(mean=0.8).pr, 0.8 * hours.pr)
    surplus = np.append(0, np.cumsum(rain.data - 0.05))
    assert hours.pr.synth.storage(demand=0.05)[0] == pytest.approx(
        (np.maximum.accumulate(surplus) - surplus).max()
    )
    run = hours.synth.reservoir(capacity=30, demand=0.05)
    assert (run.release + run.spill).sum() + run.storage[0, -1] == pytest.approx(rain.sum() + 30)

    short = hours.isel(time=slice(100))
    for name in ("hours.nc", "hours.zarr"):
        short.synth.write(tmp_path / name)
        xr.testing.assert_equal(load_written(tmp_path / name), short)
    (table,) = short.synth.to_csv(tmp_path / "tables")
    assert (pd.read_csv(table, parse_dates=["time"]).time == short.time.data).all()
    with pytest.warns(UserWarning, match="pywr takes flows by day"):
        short.synth.to_pywr(tmp_path / "hours.h5")
    assert "/1Hour/" in short.synth.to_dss(tmp_path / "hours.dss")[0]


def test_hours_after_2262_are_written(station, record, tmp_path):
    hours = to_hours(generate(station.pr, "kirsch", n_years=1, start_year=2400), record)
    hours.synth.write(tmp_path / "late.nc")
    coder = xr.coders.CFDatetimeCoder(time_unit="s")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "late.nc", decode_times=coder).pr, hours)


def test_the_report_tells_true_hours_from_flat_ones(record, tmp_path):
    others = xr.concat([hourly_station(4, seed) for seed in range(1, 22)], "realization")
    report = others.synth.validate(record.where(record.time.dt.dayofyear % 9 > 0))
    assert report.summary().ok.mean() > 0.85
    flat = days_of(others).reindex(time=others.time, method="ffill")
    failed = flat.assign(pr=flat.pr.copy(data=flat.pr / 24)).synth.validate(record).summary()
    assert not failed.ok[
        [
            ("daily_cycle", "tas"),
            ("hourly_change", "hurs"),
            ("hourly_peak", "pr"),
            ("wet_hour_share", "pr"),
        ]
    ].any()
    cycle = record.tas.groupby("time.hour").mean() - record.tas.mean()
    assert_allclose(report.plot.daily_cycle("tas").lines[1].get_ydata(), cycle, atol=0.05)
    report.to_html(tmp_path / "report.html")
    assert "daily cycle" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_commands(station, record, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    station[["pr", "tas"]].to_netcdf("days.nc")
    record.to_netcdf("hours.nc")
    generating = ["kirsch", "days.nc", "--years", "1", "--seed", "1"]
    assert main([*generating, "--hourly", "hours.nc", "-o", "one.nc"]) == 0
    assert main([*generating, "--daily", "-o", "daily.nc"]) == 0
    assert (
        main(["disaggregate", "daily.nc", "hours.nc", "--hourly", "--seed", "1", "-o", "two.nc"])
        == 0
    )
    xr.testing.assert_equal(xr.load_dataset("one.nc"), xr.load_dataset("two.nc"))
    assert "--hourly" not in capsys.readouterr().out
    hourly_station(10)[["pr"]].to_netcdf("long.nc")
    assert main(["kirsch", "long.nc", "--daily", "-o", "told.nc"]) == 0
    assert "the output is daily. For hours, add --hourly" in capsys.readouterr().out


def test_a_wind_that_veers_widely_is_joined_at_midnight():
    def veering(seed):
        """The wind turns slowly, but swings round whenever it nearly drops."""
        time = xr.date_range("2001", "2004-12-31T23", freq="h")
        noise = np.random.default_rng(seed).standard_normal((2, len(time)))
        degrees = np.rad2deg(np.arctan2(*gaussian_filter1d(noise, 10))) % 360
        return xr.DataArray(degrees, {"time": time}, name="wind_direction").to_dataset()

    hours = to_hours(days_of(veering(1)), veering(0)).wind_direction.compute()
    turns = abs((hours.diff("time") + 180) % 360 - 180)
    at_midnight = turns.isel(time=turns.time.dt.hour == 0)
    assert at_midnight.quantile(0.75) < 1.18 * turns.quantile(0.75)
