"""``wet_days=``, ``dry_spells=``, storms in a stronger climate, and the report on them."""

import itertools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import generate, made_up_basin, nothing_computed
from xsynth.cli import main
from xsynth.data.invented import hourly_station


@pytest.fixture(scope="module")
def record():
    return made_up_basin(30).isel(site=[0, 1]).drop_vars("area")


@pytest.fixture(scope="module")
def ens(record):
    return generate(record, "kirsch", n_realizations=20, n_years=30).compute()


def counted(days):
    """The share of wet days, and the mean dry spell."""
    wet = days.rain.transpose(..., "time").to_numpy().reshape(-1) >= 1
    spells = [len(list(run)) for is_wet, run in itertools.groupby(wet) if not is_wet]
    return np.array([wet.mean(), np.mean(spells)])


def test_the_factor_that_is_asked_is_achieved_and_reported(record, ens):
    cases = {"case": ["same", "fewer", "longer"]}
    asked = {
        "wet_days": xr.DataArray([1, 0.85, 1], cases),
        "dry_spells": xr.DataArray([1, 1.2, 1.08], cases),
    }
    with nothing_computed():
        days = ens.synth.disaggregate(record, seed=1, **asked)
    days, plain = days.compute(), ens.synth.disaggregate(record, seed=1).compute()
    assert_array_equal(days.to_dataarray().sel(case="same"), plain.to_dataarray())
    for case in ("fewer", "longer"):
        wanted = [factor.sel(case=case) for factor in asked.values()]
        assert_allclose(counted(days.sel(case=case)) / counted(plain), wanted, atol=0.035)
    assert_allclose(days.rain.isel(time=slice(31)).sum("time"), [ens.rain[:, 0]] * 3, 1e-6)
    report = days.sel(case="fewer").synth.validate(record)
    assert list(report.achieved.asked["rain"]) == [0.85, 1.2]
    assert_allclose(report.achieved.achieved, report.achieved.asked, atol=0.05)
    assert "rain: wet_days was to be 0.85, and is 0.8" in repr(report)
    assert days.synth.return_levels(return_periods=[2]).rain.sizes["case"] == 3


@pytest.mark.parametrize("factor", [0.85, 0.93, 1.1])
def test_one_gauge_alone_gets_the_wet_days_that_are_asked(record, ens, factor):
    gauge, months = (x[["rain"]].isel(site=0) for x in (record, ens))
    days, plain = (months.synth.disaggregate(gauge, seed=1, wet_days=x) for x in (factor, None))
    assert counted(days)[0] / counted(plain)[0] == pytest.approx(factor, rel=0.025)


def test_dry_spells_beyond_reach_are_not_bought_with_wet_days(record, ens):
    with pytest.warns(UserWarning, match="dry_spells=1.5 reaches"):
        days = ens.synth.disaggregate(record, seed=1, dry_spells=1.5)
    plain = ens.synth.disaggregate(record, seed=1)
    wet_days, dry_spell = counted(days) / counted(plain)
    assert dry_spell > 1.25
    assert abs(wet_days - 1) < 0.06


def test_a_season_alone_in_any_units_and_for_any_part(record, ens):
    factor = xr.DataArray([0.8] * 3 + [1] * 9, dims="month")
    days, plain = (ens.synth.disaggregate(record, seed=1, wet_days=x) for x in (factor, None))
    wet = [(x.rain >= 1).groupby("time.month").mean(...).to_numpy() for x in (days, plain)]
    assert_allclose(wet[0] / wet[1], factor, atol=0.06)
    inches = ens.assign(rain=(ens.rain / 25.4).assign_attrs(ens.rain.attrs, units="in"))
    part = inches.isel(realization=[7, 3]).chunk(realization=1)
    part = part.synth.disaggregate(record, seed=1, wet_days=factor)
    same = np.isclose(part.rain * 25.4, days.rain.isel(realization=[7, 3]), 1e-4)
    assert same.mean() > 0.95


def test_what_cannot_be_had_is_said(record, ens):
    with pytest.warns(UserWarning, match=r"wet_days=3 reaches 1\.\d"):
        ens.synth.disaggregate(record, wet_days=3)
    with pytest.raises(ValueError, match="needs precipitation with units"):
        ens.flow.synth.disaggregate(record, wet_days=0.9)
    with pytest.raises(ValueError, match="not by 'site'"):
        ens.synth.disaggregate(record, dry_spells=xr.DataArray([1, 1.1], {"site": record.site}))


def test_the_report_sets_a_climate_beside_what_it_did(record, ens):
    changed = ens.synth.rescale(mean={"flow": 0.9}, std={"flow": 1.1}).synth.rescale(mean=0.8)
    table = changed.synth.validate(record).achieved
    assert table.asked.to_dict() == pytest.approx(
        {("flow", "mean"): 0.72, ("flow", "std"): 0.88, ("rain", "mean"): 0.8}
    )
    assert_allclose(table.achieved, table.asked, atol=0.06)
    assert ens.synth.validate(record).achieved.empty


def test_the_report_tells_the_persistence_that_was_reached(record):
    got = {}
    for hurst in (0.5, 0.85):
        made = generate(record.flow, "ilich", n_realizations=100, persistence=hurst)
        got[hurst] = made.synth.validate(record).achieved.achieved["flow", "persistence"]
    assert got[0.5] + 0.15 < got[0.85] < 0.95


def test_a_stronger_climate_reaches_the_hours_and_can_be_raised_further(tmp_path, monkeypatch):
    hours = hourly_station(11)[["pr"]]
    days = generate(hours, "kirsch", n_realizations=8).synth.disaggregate(hours, seed=1).compute()
    plain, wetter = (
        x.synth.disaggregate(hours, freq="hourly", seed=1).pr.compute()
        for x in (days, days.synth.rescale(mean=1.3))
    )
    assert np.isclose(wetter, 1.3 * plain).mean() > 0.999
    stormy = plain.synth.rescale(extremes=1.25).compute()
    heavy = [np.quantile(x.data.reshape(-1, 24).max(axis=1), 0.999) for x in (stormy, plain)]
    assert heavy[0] / heavy[1] == pytest.approx(1.25, abs=0.03)
    assert stormy.sum() / plain.sum() == pytest.approx(1, abs=0.02)
    assert_array_equal(stormy == 0, plain == 0)

    monkeypatch.chdir(tmp_path)
    hours.to_netcdf("hours.nc")
    command = [
        "kirsch",
        "hours.nc",
        "--hourly",
        "--years",
        "10",
        "--seed",
        "1",
        "--overwrite",
        "-o",
        "out.nc",
    ]
    made = []
    for flags in ([], ["--wet-days", "0.9"], ["--hourly-extremes", "1.2"]):
        assert main([*command, *flags]) == 0
        made.append(xr.load_dataset("out.nc").pr)
    assert (made[1] > 0).sum() < (made[0] > 0).sum()
    assert made[2].max() > 1.15 * made[0].max()
