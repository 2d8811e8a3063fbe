"""What is impossible in the record is impossible in the ensemble."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import generate
from xsynth.cli import main

PAIRS = [("tasmin", "tas"), ("tas", "tasmax"), ("prsn", "pr")]


def assert_possible(data, station):
    for lower, upper in PAIRS:
        assert (data[lower] <= data[upper]).all(), lower
    assert 0 <= data.hurs.min() < data.hurs.max() <= 100
    assert 0 <= data.wind_direction.min() < data.wind_direction.max() <= 360
    assert data.prsn.min() == 0 < data.rsds.min()
    by_date = station.rsds.groupby("time.dayofyear").max().to_numpy()
    clearest = np.max([np.roll(by_date, shift) for shift in range(-15, 16)], axis=0)
    assert (data.rsds <= clearest[data.time.dt.dayofyear - 1] * 1.15).all()


@pytest.fixture(scope="module")
def made(station):
    months = generate(station, "ilich", n_realizations=33).compute()  # nearly all of one pool
    return months, months.synth.disaggregate(station, seed=1).compute()


@pytest.mark.parametrize(
    "options", [{}, {"freq": "weekly"}, {"uncertainty": True}, "given", "annual"], ids=str
)
@pytest.mark.filterwarnings("ignore:annual= is far outside")
def test_no_period_and_no_day_is_impossible(station, method, options):
    if options == "given":
        options = {"given": station.sel(time=slice("2000-06"))}
    elif options == "annual":
        years = xr.DataArray(np.linspace(88, 91, 10), {"year": range(2021, 2031)}, name="hurs")
        options = {"annual": years}
    periods = generate(station, method, n_realizations=4, n_years=10, **options).compute()
    assert_possible(periods, station)
    assert_possible(periods.synth.disaggregate(station, seed=1).compute(), station)


def test_days_add_up_and_vary_as_the_record_does(station, made):
    months, days = made
    for name in set(station) - {"wind_direction"}:
        by_month = days[name].resample(time="MS")
        back = by_month.sum() if station[name].units == "mm" else by_month.mean()
        assert_allclose(back, months[name], atol=1e-7, err_msg=name)
        assert_allclose(days[name].std(), station[name].std(), rtol=0.06, err_msg=name)
    assert_allclose((days.hurs > 99.5).mean(), (station.hurs > 99.5).mean(), atol=0.03)
    assert_allclose(days.prsn.mean(), station.prsn.mean(), rtol=0.02)


def test_a_direction_is_a_passenger(station, made):
    months, days = made
    assert np.isin(days.wind_direction, station.wind_direction).all()
    roses = [
        np.histogram(x.wind_direction, 8, (0, 361), density=True)[0] * 45 for x in (days, station)
    ]
    assert_allclose(*roses, atol=0.02)
    assert (np.cos(np.radians(months.wind_direction - 350)) > 0).mean() > 0.95  # never their mean
    with pytest.raises(ValueError, match="is a direction"):
        months.synth.rescale(shift={"wind_direction": 10})


def test_the_record_alone_shows_the_rules(station):
    bare = (
        station[["tasmin", "tasmax", "hurs"]].drop_attrs().rename(tasmin="a", tasmax="b", hurs="c")
    )
    months = generate(bare, "kirsch", n_realizations=10)
    days = months.synth.disaggregate(bare, seed=1).compute()
    assert (days.a <= days.b).all()
    assert days.c.max() == 100
    assert '"order": [["a", "b"]]' in months.xsynth_rules  # and not a below c, which is chance


def test_rules_can_be_stated_and_switched_off(station):
    obs = station[["pr", "prsn", "hurs"]]

    def days(**options):
        return (
            generate(obs, "kirsch", n_realizations=5, **options)
            .synth.disaggregate(obs, seed=1)
            .compute()
        )

    free = days(ordered=False, bounds={"hurs": (None, None)})
    assert (free.prsn > free.pr).any()
    stated = days(ordered=[False, ("prsn", "pr")], bounds={"hurs": (40, 98)}, check=False)
    assert (stated.prsn <= stated.pr).all()
    assert (stated.hurs.max(), free.hurs.max() >= 100) == (98, True)
    for options, message in (
        ({"ordered": [("pr", "prsn")]}, "list the lowest first"),
        ({"ordered": [("pr", "hurs")]}, "the same units"),
        ({"ordered": [("pr", "snow")]}, "names 'snow'"),
        ({"ordered": [("pr",)]}, "two or more"),
        ({"bounds": {"hurs": (100, 0)}}, "a higher ceiling"),
    ):
        with pytest.raises(ValueError, match=message):
            xsynth.Kirsch.fit(obs, **options)


def test_rescaling_keeps_the_rules_and_the_months(station, made):
    months, days = made
    changes = {"mean": {"hurs": 1.02, "rsds": 1.05}, "shift": {"tasmin": 3, "tas": 2, "tasmax": 2}}
    changed = days.synth.rescale(**changes).compute()
    assert_possible(changed, station)
    # A month can fall short only if the clear sky holds back every one of its days.
    sunlight, wanted = changed.rsds.resample(time="MS").mean(), 1.05 * months.rsds
    with pytest.warns(UserWarning, match="rsds was held"):
        clear = days.rsds.synth.rescale(mean={"rsds": 50}).resample(time="MS").mean().compute()
    assert_allclose(sunlight, np.minimum(wanted, clear), rtol=1e-6)
    assert_allclose(changed.tasmin.mean(), days.tasmin.mean() + 3, atol=0.01)
    with pytest.warns(UserWarning, match="prsn was held to its limits or its order"):
        assert_possible(months.synth.rescale(mean={"pr": 0.5}).compute(), station)


def test_rescaling_goes_by_names_in_another_tool_s_ensemble(made):
    days = made[1][["tasmin", "tasmax"]].drop_attrs(deep=False).assign_coords(realization=range(33))
    changed = days.synth.rescale(shift={"tasmin": 2})
    assert (changed.tasmin <= changed.tasmax).all()
    swapped = days.rename(tasmin="tasmax", tasmax="tasmin")
    xr.testing.assert_allclose(swapped.synth.rescale(shift=2), swapped + 2)


def test_a_warmer_ensemble_has_hotter_days(station, made):
    months, days = made
    warmer = months.synth.rescale(shift=6).synth.disaggregate(station, seed=1)
    assert_allclose(warmer.tasmax, days.tasmax + 6, atol=1e-3)


def test_the_report_sees_impossible_days_and_judges_weather(station, made):
    days = made[1].copy(deep=True)
    report = days.synth.validate(station)
    table, record = report.summary(), report.statistics
    assert table.loc[["impossible_values", "broken_order", "wind_rose", "heat_spell"], "ok"].all()
    threes = station.pr.rolling(time=3, center=True).mean().groupby("time.year").max().mean()
    assert_allclose(record.multi_day_peak_record.sel(series="pr", span=3), threes)
    hot = (station.tasmax > station.tasmax.quantile(0.9)).to_numpy()
    spell = hot.sum() / (np.diff(hot * 1, prepend=0) == 1).sum()
    assert_allclose(record.heat_spell_record.sel(series="tasmax", measure="mean"), spell)
    wet = station.pr > 0.1 * station.pr.where(station.pr > 0).mean()
    on_wet, on_dry = (station.hurs.where(x).resample(time="MS").mean() for x in (wet, ~wet))
    assert_allclose(record.wet_day_contrast_record.sel(series="hurs"), (on_wet - on_dry).mean())

    days.tasmin[3, 100], days.hurs[7, 5], days.pr[0, 0] = 60, 101, -1
    days["rsds"] = days.rsds.copy(data=days.rsds.to_numpy()[::-1])  # another realization's sun
    table = days.synth.validate(station).summary()
    assert set(table.index[~table["ok"]]) >= {
        ("broken_order", "tasmin"),
        ("impossible_values", "hurs"),
        ("impossible_values", "pr"),
        ("wet_day_contrast", "rsds"),
    }


def spoilt(station, name, days, change):
    values = station[name].copy(deep=True)
    values[days] += change
    return station.assign({name: values})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s.rename(tasmin="tasmax", tasmax="tasmin"), "tasmin lies above tasmax.*swapped"),
        (
            lambda s: spoilt(s, "tasmin", [31, 59], 40),
            "tasmin is above tas on 1981-02-01, 1981-03-01",
        ),
        (lambda s: spoilt(s, "hurs", [0], 50), "hurs is above 100 on 1981-01-01;"),
        (lambda s: s.assign(tas=s.tas.assign_attrs(units="K")), "cannot be in K.*may be degC"),
        (lambda s: s.assign(tas=(s.tas + 273).assign_attrs(units="degC")), "may be K"),
    ],
)
def test_the_check_names_impossible_records(station, spoil, message):
    with pytest.warns(xsynth.RecordWarning, match=message):
        model = xsynth.Kirsch.fit(spoil(station))
    assert '["tasm' in model.parameters.rules  # a few bad days switch no rule off


def test_polar_night_is_no_gap_and_like_findings_are_one_line(station, basin, recwarn):
    xsynth.Kirsch.fit(station.rsds.where(abs(station.time.dt.dayofyear - 172) < 140, 0))
    assert not recwarn
    flow = basin.flow.isel(site=1).where(~basin.time.dt.year.isin([1965, 1975, 1985]), 0)
    xsynth.Kirsch.fit(flow)
    (line,) = str(recwarn[0].message).splitlines()[1:]
    assert line.count("flow at 002:19") == 3


@pytest.mark.filterwarnings("default::UserWarning")  # the command prints them
def test_the_command_says_what_it_keeps(station, tmp_path, capsys):
    station.rename(rsds="sun").to_netcdf(tmp_path / "station.nc")
    flags = "--daily --years 3 --bounds sun=0:250 pr=0: --ordered none tasmin,tasmax"
    assert (
        main(["kirsch", str(tmp_path / "station.nc"), "-o", str(tmp_path / "d.nc"), *flags.split()])
        == 0
    )
    assert "keeps tasmin <= tasmax, hurs <= 100, sun <= 250" in capsys.readouterr().out
    assert xr.load_dataset(tmp_path / "d.nc").sun.max() == 250
