import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import LINKS, from_cube, generate, made_up_network, made_up_rivers, plain_gains
from xsynth.cli import main


def through(data):
    """From 0 in the first year to 1 in the last."""
    years = data.time.dt.year
    return (years - years[0].item()) / (years[-1].item() - years[0].item())


def warmed(station, power=1):
    """By 7 degrees in summer and 1 in winter. Thirty years tell each to about a degree."""
    amount = (4 - 3 * np.cos(2 * np.pi * station.time.dt.dayofyear / 365)) * through(
        station
    ) ** power
    heat = {n: station[n].copy(data=station[n] + amount) for n in ("tasmin", "tasmax")}
    return station[["pr"]].assign(heat)


@pytest.mark.parametrize("power", [1, 3])
def test_a_trend_is_taken_out_by_season(station, power):
    model = xsynth.Kirsch.fit(warmed(station, power), as_of=2010)
    steady = xsynth.Kirsch.fit(station[["pr", "tasmin", "tasmax"]]).parameters
    found = model.parameters["mean"] - steady["mean"]
    assert (found.sel(series="pr") == 0).all()
    assert_allclose(found[[0, 6], 1:], [[1, 1], [7, 7]], atol=1.5)
    assert ("speeds up" in repr(model)) == (power > 1)
    assert "as of 2010, pr: unchanged" in repr(model)


@pytest.mark.parametrize(("year", "level"), [(2000, 0.4), (1961, 1)])
def test_a_step_in_water_is_scaled_and_keeps_zeros(basin, year, level):
    obs = basin.flow.where(basin.time.dt.year < 1980, 0.4 * basin.flow)
    found, steady = (xsynth.Kirsch.fit(x, as_of=year).parameters for x in (obs, basin.flow))
    assert all("a step in 1980" in text for text in found.change.values)
    assert_allclose(found["mean"].mean("period"), level * steady["mean"].mean("period"), rtol=0.1)
    assert ((found.observed == 0) == (steady.observed == 0)).all()


def test_long_swings_are_not_taken_for_a_change():
    rivers = from_cube(made_up_rivers(50, 200, slow=0.3))
    moved = xsynth.Kirsch.fit(rivers, as_of=1999, check=False).parameters.change_shape != 0
    assert moved.mean() < 0.08  # a plain t-test of the trend would move a third


def test_days_and_reports_see_the_moved_record(station, method):
    obs = warmed(station)
    with pytest.warns(xsynth.RecordWarning, match="pass as_of=2010, which keeps every year"):
        xsynth.Kirsch.fit(obs)
    months = generate(obs, method, n_realizations=20, as_of=2010).compute()
    days = months.tasmax.synth.disaggregate(obs, seed=1)
    steady = generate(station.tasmax, method, n_realizations=20).synth.disaggregate(station, seed=1)
    hottest = [x.groupby("time.year").max().mean() for x in (days, steady)]
    assert_allclose(hottest[0], hottest[1] + 6.5, atol=1.5)
    report = months.synth.validate(obs)
    assert report.summary().loc[["mean", "annual_std"], "ok"].all()
    assert not report.findings
    assert not months.synth.validate(obs, as_of=1981).summary().loc[("mean", "tasmax"), "ok"]


def test_traces_start_from_the_moved_record(basin, method, tmp_path):
    flow, fit = basin.flow.isel(site=1), getattr(xsynth, method.title()).fit
    fit(flow.where(flow.time.dt.year < 1980, 0.4 * flow), as_of=2000).to_netcdf(tmp_path / "m.nc")
    asked = {"n_realizations": 300, "n_years": 1, "seed": 1, "given": flow.sel(time=slice("1975"))}
    moved, steady = (
        model.generate(**asked)[:, 0].mean()
        for model in (xsynth.open_model(tmp_path / "m.nc"), fit(flow))
    )
    assert_allclose(moved / steady, 0.4, rtol=0.12)


def test_a_selected_site_keeps_the_curve_that_its_neighbours_gave_it():
    rivers = from_cube(made_up_rivers(40, 30, shared=0.7)).assign_coords(site=range(30))
    rivers = rivers * np.exp(-0.85 * through(rivers))
    rivers.name = "flow"
    model = xsynth.Kirsch.fit(rivers, as_of=1989, check=False)
    alone = [xsynth.Kirsch.fit(rivers[:, s], as_of=1989, check=False).parameters for s in range(30)]
    site = next(s for s in range(30) if alone[s].change_shape != model.parameters.change_shape[s])
    seen = (
        model.generate(n_realizations=20, seed=1)
        .sel(site=site)
        .synth.validate(rivers.sel(site=site))
    )
    assert_allclose(seen.statistics.record[..., 0], model.parameters.observed[..., site])


def test_droughts_are_listed_in_the_same_climate(basin):
    obs = basin.flow.isel(site=1).where(basin.time.dt.year < 1980, 0.4 * basin.flow.isel(site=1))
    table = generate(obs, "ilich", n_realizations=100, as_of=2000).synth.droughts(obs, n_worst=10)
    assert (table.start.dt.year < 1980).any()


@pytest.mark.filterwarnings("ignore:these gauges carry less")
def test_no_reach_begins_to_lose():
    obs = made_up_network().flow
    cut = obs.sel(site="b", drop=True) * 0.6 * (obs.time.dt.year >= 1976)
    obs = obs - cut * obs.site.isin(list("bc"))
    made = generate(
        obs.sel(site=list("abc")), "kirsch", as_of=1961, downstream={"a": "c", "b": "c"}
    )
    assert "value at b: a step in 197" in made.xsynth_as_of
    assert made.sel(site="c").mean() > 1.01 * obs.sel(site="c").mean()
    assert plain_gains(made, {k: LINKS[k] for k in "ab"}).sel(site="c").min() >= -1e-9


def test_a_far_year_is_refused_and_the_commands_tell(station, tmp_path, capsys):
    with pytest.raises(ValueError, match=r"1974 to 2017.*rescale"):
        xsynth.Ilich.fit(station, as_of=2050)
    warmed(station).to_netcdf(path := tmp_path / "station.nc")
    assert main(["inspect", str(path), "--as-of", "2010", "--plot", str(tmp_path / "p.svg")]) == 0
    assert main(["kirsch", str(path), "--as-of", "2010", "-o", str(tmp_path / "e.nc")]) == 0
    assert (
        capsys.readouterr().out.count("As of 2010, tasmax: a steady trend; 1981 was moved by +")
        == 2
    )
    assert "climate of each year" in (tmp_path / "p.svg").read_text(encoding="utf-8")
    assert "tasmin" in xr.load_dataset(tmp_path / "e.nc").xsynth_as_of
