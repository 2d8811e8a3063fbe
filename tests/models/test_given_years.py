import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import spearmanr

import xsynth
from tests.helpers import (
    LINKS,
    QUICK,
    cube,
    from_cube,
    generate,
    made_up_basin,
    made_up_network,
    made_up_rivers,
    monthly,
    nothing_computed,
    plain_gains,
)
from xsynth.cli import main
from xsynth.models.methods import METHODS

pytestmark = pytest.mark.filterwarnings("ignore:these gauges carry less")


def annual_means(flow, start_month=1):
    flow = flow.compute()
    year = flow.time.dt.year + ((flow.time.dt.month >= start_month) & (start_month > 1))
    days, year = flow.time.dt.days_in_month, year.rename("year")
    with xr.set_options(keep_attrs=True):
        means = (flow * days).groupby(year).sum() / days.groupby(year).sum()
    return means.rename(flow.name).drop_attrs().assign_attrs(units=flow.attrs.get("units", ""))


def assert_follows(made, wanted, **options):
    got = annual_means(made, **options)
    assert list(got.year) == list(wanted.year)
    assert_allclose(got, wanted.broadcast_like(got), rtol=1e-9, atol=1e-12)


@pytest.fixture(scope="module")
def basin():
    obs = monthly(made_up_basin())
    air = 8 + 10 * np.cos(np.arange(480) * np.pi / 6) + np.random.default_rng(0).normal(size=480)
    return obs.assign(air=("time", air, {"units": "degC"}))


@pytest.fixture(scope="module")
def model(basin):
    return xsynth.Kirsch.fit(basin)


@pytest.fixture(scope="module")
def wanted(basin):
    return annual_means(basin.flow.sel(site="002"))


def test_the_series_adds_up_to_the_given_years_lazily(basin, wanted, method):
    fitted = METHODS[method].fit(basin, **QUICK[method])
    with nothing_computed():
        made = fitted.generate(annual=wanted, n_realizations=5, seed=1)
    assert_follows(made.flow.sel(site="002"), wanted)
    assert (made.flow.std("realization").sel(site="002") > 0).all()


def test_the_rest_is_like_the_record_and_new_year_is_not_torn():
    obs = from_cube(made_up_rivers(200, 3, monthly=0.8, shared=0.6), units="m3 s-1")
    obs = obs.assign_coords(site=list("abc"))
    made = obs.synth.ilich(annual=annual_means(obs.sel(site="a")), n_realizations=50, seed=1)

    def measure(x):
        across = [spearmanr(x[:-1, -1, s], x[1:, 0, s])[0] for s in range(3)]
        return *across, *np.corrcoef(x.mean(axis=1).T)[0], *np.log(x.std(axis=0)).mean(axis=0)

    assert_allclose(measure(cube(made)), measure(cube(obs)), atol=0.06)


def test_zeros_stay_zeros_even_in_the_given_series(basin, model):
    given = annual_means(basin.flow.sel(site="003"))
    given[3] = 0
    with pytest.warns(UserWarning, match="far outside the record's range in 1964"):
        made = model.generate(annual=given, n_realizations=30, seed=1).flow.sel(site="003")
    assert_follows(made, given)
    dry = [(x == 0).mean().compute().item() for x in (made, basin.flow.sel(site="003"))]
    assert dry[0] == pytest.approx(dry[1], abs=0.04)


def test_far_out_years_move_the_others_only_as_far_as_they_go_with_the_series(basin):
    apart = monthly(made_up_basin(seed=5)).flow.sel(site="001", drop=True)
    obs = basin.assign(elsewhere=apart)
    given = annual_means(obs.flow.sel(site="002"))
    given[5] = given.mean() / 100
    with pytest.warns(UserWarning, match="far outside the record's range in 1966"):
        made = generate(obs, "ilich", annual=given, n_realizations=40).compute()
    assert_follows(made.flow.sel(site="002"), given)
    year = made.sel(time="1966").mean(["realization", "time"])
    share = year / obs.mean("time")
    assert 0 <= share.flow.sel(site="001") < 0.2
    assert share.elsewhere > 0.6
    assert abs(year.air - obs.air.mean()) < 1


@pytest.mark.filterwarnings("ignore:left out 2 of 41 years")
def test_water_years_are_labelled_by_their_end_from_the_year_1(basin, tmp_path):
    given = annual_means(basin.flow.sel(site="001"))
    given = given.isel(year=np.arange(2000) % 40).assign_coords(year=range(1, 2001))
    made = generate(basin, "kirsch", annual=given, year_start_month=10)
    made.synth.write(tmp_path / "long.nc")
    saved = xr.load_dataset(tmp_path / "long.nc", decode_times=xr.coders.CFDatetimeCoder(True))
    assert (saved.time.dt.year[0], saved.time.dt.month[0]) == (0, 10)
    assert_follows(saved.flow.sel(site="001"), given, start_month=10)


def test_units_and_forms_of_the_same_years_give_one_result(model, wanted):
    def made(annual):
        return model.generate(annual=annual, seed=1).compute()

    seconds = 86400 * (365 + (wanted.year % 4 == 0))
    dates = pd.to_datetime([f"{year}-12-31" for year in wanted.year.values])
    forms = [
        (wanted / 0.3048**3).assign_attrs(units="cfs"),
        (wanted * seconds).assign_attrs(units="m3").rename("flow"),
        (wanted * seconds / 1e6).assign_attrs(units="hm3/yr").rename(None),
        wanted.rename(year="time").assign_coords(time=dates),
        wanted.drop_vars(["site", "area"]).rename("002"),
        wanted.drop_attrs().expand_dims("site").to_dataset(),
        wanted.isel(year=slice(None, None, -1)),
    ]
    for form in forms:
        xr.testing.assert_allclose(made(form), made(wanted), rtol=1e-6)


def test_an_amount_is_summed_and_a_temperature_shifted(basin, model):
    rain = basin.rain.sel(site="001").groupby("time.year").sum()
    made = model.generate(annual=(rain / 25.4).assign_attrs(units="in"), seed=1).compute()
    assert_allclose(made.rain.sel(site="001", realization=0).groupby("time.year").sum(), rain)
    air = annual_means(basin.air)
    made = model.generate(annual=(air * 1.8 + 32).assign_attrs(units="degF"), seed=1)
    assert_follows(made.air, air)


@pytest.mark.parametrize("labels", [[0, 1, 2], [5, 6, 7], [9, 2, 4], ["wet", "dry", "same"]])
def test_each_realization_can_follow_its_own_run(model, wanted, labels):
    runs = (wanted * xr.DataArray([1.03, 0.97, 1], {"realization": labels})).rename("flow")
    made = model.generate(annual=runs, seed=1).flow.sel(site="002")
    assert list(made.realization.values) == labels
    assert_follows(made, runs)


def test_chunks_and_separate_jobs_change_nothing(method):
    obs = monthly(made_up_network()).flow
    fitted = METHODS[method].fit(obs, downstream=LINKS, **QUICK[method])
    factors = xr.DataArray(np.linspace(0.95, 1.05, 150), dims="realization")
    runs = (annual_means(obs.sel(site="c")) * factors).rename("flow")
    whole = fitted.generate(annual=runs, seed=1).compute()
    part = fitted.generate(annual=runs, seed=1, first_realization=130, n_realizations=7, chunks=2)
    xr.testing.assert_equal(part, whole.isel(realization=slice(130, 137)))
    assert_follows(part.sel(site="c"), runs.isel(realization=slice(130, 137)))


@pytest.mark.filterwarnings("ignore:annual= is far outside")
@pytest.mark.parametrize("site", ["a", "c", "e", "f"])
def test_a_network_holds_and_days_still_add_up(method, site):
    days = made_up_network()
    given = annual_means(monthly(days).flow.sel(site=site))[:12]
    given[2], given[7] = given[2] / 100, given[7] * 3
    made = generate(days, method, downstream=LINKS, annual=given, n_realizations=4).compute()
    assert_follows(made.flow.sel(site=site), given)
    gains = plain_gains(made.flow)
    assert made.flow.min() >= 0
    assert gains.sel(site="c").min() >= -1e-9
    assert abs(gains.sel(site="e")).max() <= 1e-9
    daily = made.synth.disaggregate(days, seed=1).flow.sel(site=site).compute()
    assert_allclose(daily.groupby("time.year").mean(), [given] * 4, rtol=1e-6)


def test_weeks_are_weighted_by_their_days():
    days = made_up_basin(15).flow
    given = days.sel(site="001").groupby("time.year").mean()
    made = generate(days, "kirsch", freq="weekly", annual=given).synth.disaggregate(days, seed=1)
    assert_allclose(made.sel(site="001").groupby("time.year").mean()[0], given)


@pytest.mark.filterwarnings("ignore:the ensemble holds only")
def test_validation_says_that_it_was_made_to_differ(basin, model, wanted):
    report = model.generate(annual=wanted, n_realizations=5, seed=1).synth.validate(basin)
    assert "flow at 002 follows given years" in repr(report)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.drop_sel(year=[1970, 1971]), "no value for 1970-1971"),
        (lambda x: x.where(x.year != 1980), "no value for 1980"),
        (lambda x: x.isel(year=[0, 1, 1, 2]), "has 1962 more than once"),
        (lambda x: x.where(x.year != 1975, -1), "negative in 1975, which flow at 002 never is"),
        (lambda x: x.assign_coords(site="lake"), "site lake, but the model has 001, 002, 003"),
        (lambda x: x.drop_vars(["site", "area"]), "must say which series"),
        (lambda x: x.rename("snow depth").drop_attrs(), "must say which series"),
        (lambda x: x.assign_attrs(units="K"), "cannot be converted to the 'm3 s-1' of flow at 002"),
        (lambda x: x.expand_dims(model=2), "has 2 along 'model'"),
        (lambda x: x.drop_vars("year"), "with its labels"),
        (lambda x: x.assign_coords(year=x.year - 1961), "first year of annual= must be at least 1"),
    ],
)
def test_bad_years_are_named(model, wanted, spoil, message):
    with pytest.raises(ValueError, match=message):
        model.generate(annual=spoil(wanted))


def test_options_that_cannot_hold_with_it_are_refused(basin, model, wanted):
    for options, message in [
        ({"given": basin}, "cannot be combined with given=, since"),
        ({"uncertainty": True}, "cannot be combined with uncertainty=, since"),
        ({"n_years": 7}, "leave out n_years"),
        ({"start_year": 2030}, "leave out start_year"),
        ({"annual": basin.flow.sel(site="001")}, "one value for each year"),
        ({"annual": wanted.expand_dims(realization=2), "n_realizations": 3}, "0 to 1, and no"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.generate(**{"annual": wanted, **options})


@pytest.mark.filterwarnings("default::UserWarning")  # the command prints them
def test_the_commands_take_a_table_of_years(basin, wanted, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    basin[["flow", "rain"]].to_netcdf("basin.nc")
    (wanted / 0.3048**3).to_series().rename("rings").to_csv("rings.csv", index_label="water_year")
    command = ["kirsch", "basin.nc", "-o", "out.nc", "--annual", "rings.csv", "--overwrite"]
    assert main(command) == 1
    assert "name that with --annual-site" in capsys.readouterr().err
    command += ["--annual-site", "002", "--annual-units", "cfs"]
    assert main(command) == 0
    assert "seems to hold water years" in capsys.readouterr().err
    assert main([*command, "--annual-variable", "flow", "--year-start-month", "10"]) == 0
    assert "water years" not in capsys.readouterr().err
    assert_follows(xr.load_dataset("out.nc").flow.sel(site="002"), wanted, start_month=10)
