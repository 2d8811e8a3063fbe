"""A climate model's change, and stronger storms."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import generate, nothing_computed, without_provenance
from xsynth.cli import main

SEASONS = xr.DataArray(np.linspace(0.7, 1.25, 12), {"month": range(1, 13)})


@pytest.fixture(scope="module")
def days(station):
    obs = station[["pr", "prsn", "tas"]]
    return generate(obs, "kirsch", n_realizations=90).synth.disaggregate(obs, seed=1).compute()


def test_a_model_in_its_own_calendar_units_and_names(station):
    run = xr.Dataset(
        {
            "precip": (station.pr / 86400).assign_attrs(units="kg m-2 s-1"),
            "tmax": (station.tasmax + 273.15).assign_attrs(units="K"),
        }
    ).convert_calendar("noleap")
    seasons, warming = (
        SEASONS.sel(month=run.time.dt.month, drop=True),
        xr.DataArray([2, 4], {"model": ["a", "b"]}),
    )
    future = xr.Dataset(
        {
            "rain": (run.precip * seasons * 86400).assign_attrs(units="mm"),
            "tmax": ((run.tmax + warming) * 1.8 - 459.67).assign_attrs(units="degF"),
        }
    )
    factors = xsynth.change_factors(
        run.chunk(time=999), future.drop_vars("month", errors="ignore").expand_dims(realization=2)
    )
    assert_allclose(factors["mean"]["precip"], SEASONS)
    assert repr(factors).splitlines()[-1].split() == ["b", *["4.00"] * 12]

    ens = generate(station[["pr", "tasmax", "hurs"]], "kirsch").compute()
    with pytest.warns(UserWarning, match="no variable for hurs"):
        changed = ens.synth.rescale(**factors)
    assert_allclose((changed.tasmax - ens.tasmax).mean(["realization", "time"]), [2, 4])
    assert_allclose(changed.pr.sel(model="a")[:, :12], ens.pr[:, :12] * SEASONS.values)


def test_a_nearly_dry_month_gives_no_absurd_ratio(station):
    july = station.time.dt.month == 7
    past, future = (station.pr.where(~july, station.pr * x) for x in (1e-4, 1e-2))
    (ratios,) = xsynth.change_factors(past, future)["mean"].values()
    assert 1 < ratios.sel(month=7) < 1.1
    assert (ratios.drop_sel(month=7) == 1).all()


def test_refusals(station, basin, days):
    for work, message in (
        (lambda: xsynth.change_factors(station.pr, station.pr[:900]), "future has under 10 years"),
        (lambda: xsynth.change_factors(station.pr, station.tas), "rename them to match"),
        (lambda: xsynth.change_factors(basin.flow, basin.flow[:, :2]), "Only in past: 003"),
        (
            lambda: days.synth.rescale(**xsynth.change_factors(basin.flow, basin.flow)),
            "are for flow",
        ),
        (lambda: generate(station.pr, "kirsch").synth.rescale(extremes=1.2), "disaggregate first"),
        (lambda: days.synth.rescale(extremes={"tas": 1.2}), "is for rain"),
        (lambda: days.pr.synth.rescale(mean=0.1, extremes=3).compute(), "pr cannot have 0.1 times"),
    ):
        with pytest.raises(ValueError, match=message):
            work()


@pytest.mark.parametrize("carried", [True, False])
@pytest.mark.parametrize(("mean", "extremes"), [(0.9, 1.25), (1.1, 0.9), (SEASONS, 1.2)])
def test_storms_change_apart_from_the_mean(days, carried, mean, extremes):
    days = days if carried else without_provenance(days)
    with nothing_computed():
        changed = days.synth.rescale(mean={"pr": mean, "prsn": mean}, extremes=extremes)
    changed = changed.compute()
    # What is carried is the record's days, which are a little less varied than the ensemble's.
    by_month = [x.pr.groupby("time.month").mean(...) for x in (changed, days)]
    assert_allclose(by_month[0] / by_month[1], mean + 0 * SEASONS, rtol=0.035 if carried else 0.015)
    assert_allclose(changed.pr.quantile(0.999) / days.pr.quantile(0.999), extremes, rtol=0.02)
    assert ((changed.pr == 0) == (days.pr == 0)).all()
    assert_allclose(changed.prsn / changed.pr, days.prsn / days.pr)
    xr.testing.assert_equal(changed.tas, days.tas)


def test_a_part_gets_the_storms_of_the_whole(days):
    asked = {"mean": 0.9, "extremes": xr.DataArray([1.0, 1.3], dims="case")}
    part = {"realization": [7], "time": slice(400, 1500)}
    whole = days.pr.synth.rescale(**asked)
    xr.testing.assert_equal(days.pr.isel(part).synth.rescale(**asked), whole.isel(part))
    with pytest.warns(UserWarning, match="no longer as they were generated"):
        doubled = (days.pr * 2).synth.rescale(**asked).compute()
    assert_allclose(doubled.mean(["realization", "time"]), 1.8 * days.pr.mean(), rtol=0.01)


def test_the_commands_take_two_files(station, tmp_path):
    station[["pr"]].to_netcdf(past := tmp_path / "past.nc")
    (station[["pr"]] * 0.5).to_netcdf(future := tmp_path / "future.nc")
    made = []
    for change in ("", f"--past {past} --future {future}", "--extremes 1.3"):
        more = f"--seed 1 --realizations 20 {change}"
        assert main(f"kirsch {past} -o {tmp_path}/e.nc --overwrite --daily {more}".split()) == 0
        made.append(xr.load_dataset(tmp_path / "e.nc").pr)
    assert_allclose([x.mean() / made[0].mean() for x in made], [1, 0.5, 1], atol=0.01)
    assert made[2].max() > 1.3 * made[0].max()
