"""What a variable is: how that is decided, shown and stated, and what follows from it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import generate
from xsynth.cli import main

FEW = {"n_realizations": 2, "n_years": 10}
MONTHS = pd.date_range("1981", periods=360, freq="MS")
NOISE = np.random.default_rng(0).standard_normal(360)


def series(name, values=5 + NOISE, **attrs):
    return xr.DataArray(values, {"time": MONTHS}, name=name, attrs=attrs)


@pytest.mark.parametrize(
    ("name", "attrs", "kind"),
    [
        ("St_Cloud", {"units": "m3 s-1"}, "flow"),
        ("Rain_Lake_storage", {"units": "AC-FT"}, "store"),
        ("x", {"units": "DEG-F"}, "temperature"),
        ("x", {"units": "K", "units_metadata": "temperature: difference"}, "signed"),
        ("rain", {"units": "mm", "standard_name": "lwe_thickness_of_surface_snow_amount"}, "store"),
        ("x", {"units": "degrees", "standard_name": "air_temperature"}, "temperature"),
        ("x", {"units": "m s-1", "standard_name": "eastward_wind"}, "signed"),
        ("wind", {"units": "km d-1"}, "positive"),
        ("pet", {"units": "mm"}, "loss"),
        ("irrigation_demand", {"units": "m3 s-1"}, "loss"),
        ("stage", {"units": "ft"}, "level"),
        ("hurs", {"units": "%"}, "share"),
        ("wind_direction", {"units": "degree"}, "direction"),
        ("anything", {}, "flow"),
        ("tempmax", {}, "temperature"),
        ("winddir", {}, "direction"),
        ("Windsor", {}, "flow"),
        ("Headwater", {}, "flow"),
        ("pH", {}, "flow"),
        ("évaporation", {"units": "mm"}, "loss"),
        ("E", {"units": "mm"}, "loss"),
        ("E", {"units": "m3 s-1"}, "flow"),
        ("reservoir_volume", {"units": "hm3"}, "store"),
        ("reservoir_inflow_volume", {"units": "hm3"}, "flow"),
        ("Precipitation Increment", {"units": "in"}, "precipitation"),
        ("snow_on_ground", {"units": "cm"}, "store"),
        ("x", {"units": "g/kg"}, "positive"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*units")
def test_evidence_is_weighed_in_its_order(name, attrs, kind):
    row = series(name, **attrs).synth.describe().loc[name]
    assert row.kind == kind
    assert series(name, **attrs).synth.describe(kind="level").loc[name].kind == "level"
    assert row.evidence


def test_a_stated_kind_lasts_through_a_saved_model_a_file_and_a_new_name(method, tmp_path):
    model = getattr(xsynth, method.title()).fit(series("x").to_dataset(), kind={"x": "temperature"})
    model.to_netcdf(tmp_path / "model.nc")
    xsynth.open_model(tmp_path / "model.nc").generate(seed=1, **FEW).synth.write(tmp_path / "e.nc")
    ens = xr.load_dataset(tmp_path / "e.nc").rename(x="y")
    assert ens.synth.describe().kind.to_dict() == {"y": "temperature"}
    assert_allclose(ens.synth.rescale(shift=2).y, ens.y + 2)
    with pytest.warns(UserWarning, match="rain was made from x"):
        assert ens.rename(y="rain").synth.describe().kind.to_dict() == {"rain": "temperature"}


def test_the_commands_show_and_take_a_kind(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series("x", units="m").to_netcdf("x.nc")
    assert main(["inspect", "x.nc", "--kind", "x=level"]) == 0
    assert "level" in capsys.readouterr().out
    assert main(["kirsch", "x.nc", "-o", "e.nc", "--kind", "store", "--ordered", "none"]) == 0
    assert xr.load_dataset("e.nc").synth.describe().kind.item() == "store"
    assert xsynth.open_record("x.nc", kind="loss").synth.describe().kind.item() == "loss"
    with pytest.raises(ValueError, match="precipitation"):
        xsynth.open_record("x.nc", kind="rain")


def test_a_bare_change_reaches_only_its_own_kinds():
    units = {"rain": "mm", "pet": "mm", "tas": "degC", "dtr": "K", "uas": "m s-1"}
    obs = xr.Dataset(
        {
            name: series(name, 9 + np.roll(NOISE, 40 * n), units=text)
            for n, (name, text) in enumerate(units.items())
        }
    )
    ens = generate(obs, "kirsch", **FEW)
    with pytest.warns(UserWarning, match="pet"):
        changed = ens.synth.rescale(mean=0.8, shift=3)
    xr.testing.assert_allclose(changed, ens.assign(rain=ens.rain * 0.8, tas=ens.tas + 3))


def test_change_factors_go_by_kind_and_statistic():
    def run(low, high, wind):
        return xr.merge(
            [series("tasmin", NOISE + low, units="K"), series("tasmax", NOISE + high, units="K"),
             series("uas", NOISE + wind, units="m s-1")], combine_attrs="drop_conflicts",
        ).drop_attrs(deep=False)  # fmt: skip

    factors = xsynth.change_factors(run(275, 285, 0.2), run(279, 286, 0.6))
    obs = run(3, 13, 0).rename(tasmin="tn", tasmax="tx")
    obs.tn.attrs["units"] = obs.tx.attrs["units"] = "degC"
    ens = generate(obs, "kirsch", **FEW)
    change = (ens.synth.rescale(**factors) - ens).mean()
    assert_allclose([change.tn, change.tx, change.uas], [4, 1, 0.4], atol=1e-6)


def test_an_unknown_series_that_is_often_negative_is_not_multiplied_in_silence():
    with pytest.warns(UserWarning, match="kind="):
        generate(series("zz", NOISE), "kirsch", **FEW).synth.rescale(mean=0.8)


def test_nor_is_one_that_stands_among_weather():
    obs = xr.merge([series("zz"), series("tas", np.roll(NOISE, 99))])
    with pytest.warns(UserWarning, match="zz is, and it may be weather"):
        xsynth.change_factors(obs, obs + 1)
    assert list(xsynth.change_factors(obs, obs + 1, kind={"zz": "flow"})["mean"]) == ["zz"]
    assert list(xsynth.change_factors(obs[["zz"]], obs[["zz"]] + 1)["mean"]) == ["zz"]


def test_a_stated_bound_outranks_an_order(station):
    obs = station[["tasmin", "tasmax"]]
    floor = float(obs.tasmin.min())
    colder = generate(obs, "kirsch", bounds={"tasmin": (floor, None)}, **FEW).synth.rescale(
        shift={"tasmin": 0, "tasmax": -3}
    )
    days = colder.synth.disaggregate(obs, seed=1).compute()
    assert days.tasmin.min() >= floor
    assert (days.tasmin <= days.tasmax).all()


def test_order_leaves_no_day_without_a_range(station):
    obs = station[["tasmin", "tasmax"]]
    days = generate(obs, "kirsch", n_realizations=10).synth.disaggregate(obs, seed=1)
    assert (days.tasmax - days.tasmin).min() > 0.1 * (obs.tasmax - obs.tasmin).min()


def test_parts_add_up_to_their_whole(station, method):
    snowy = (1 / (1 + np.exp(station.tas))).round(1)
    obs = station[["pr"]].assign(prsn=station.pr * snowy, rainfall=station.pr * (1 - snowy))
    obs = obs.assign({name: x.drop_attrs().assign_attrs(units="mm") for name, x in obs.items()})
    months = generate(obs, method, **FEW)
    for made in (months.compute(), months.synth.disaggregate(obs, seed=1).compute()):
        assert_allclose(made.prsn + made.rainfall, made.pr, atol=1e-6)


def test_limits_that_keep_days_from_adding_up_are_announced(station):
    obs = station[["hurs"]]
    months = generate(obs, "kirsch", **FEW).compute()
    with pytest.warns(UserWarning, match=r"hurs.*\d"):
        days = (months + 20).synth.disaggregate(obs, seed=1).compute()
    assert days.hurs.max() == 100


def test_wind_has_no_ceiling_and_sunshine_one_of_a_day():
    rounded = np.minimum(abs(5 + 2 * NOISE).round(), 8)
    obs = xr.Dataset(
        {
            "wind_speed": series("", rounded, units="m s-1"),
            "sunshine": series("", 6 + NOISE, units="h", cell_methods="time: mean"),
        }
    )
    limits = obs.synth.describe().limits
    assert "8" not in limits["wind_speed"]
    assert "24" in limits["sunshine"]


def test_storms_change_in_the_whole_example_weather():
    obs = xsynth.example("weather")
    days = generate(obs, "kirsch", n_realizations=4).synth.disaggregate(obs, seed=1)
    wilder = days.synth.rescale(extremes=1.2).compute()
    assert_allclose(wilder.pr.quantile(0.999) / days.pr.compute().quantile(0.999), 1.2, rtol=0.06)
    assert (wilder.prsn <= wilder.pr + 1e-9).all()
