"""A reservoir through time, from a given storage and with a demand that varies."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import generate, nothing_computed
from tests.operations.test_long_realizations import in_parts
from xsynth.cli import main
from xsynth.kernels.supply import reservoir

CAPACITY, INITIAL = 4e8, 5e7


@pytest.fixture(scope="module")
def flow(months):
    return generate(months.flow.sel(site="002"), "ilich", n_realizations=6, n_years=8).compute()


def plain(flow, demand, capacity=CAPACITY, initial=INITIAL):
    """(3, realization, time): storage, release and spill."""
    seconds = flow.time.dt.days_in_month.to_numpy() * 86400
    demand = (demand + 0 * flow).transpose(*flow.dims).to_numpy()
    found = np.empty((3, *flow.shape))
    for r, inflow in enumerate(flow.to_numpy()):
        stored = initial
        for t, length in enumerate(seconds):
            release = min(demand[r, t] * length, stored + inflow[t] * length)
            stored += inflow[t] * length - release
            spill, stored = max(stored - capacity, 0), min(stored, capacity)
            found[:, r, t] = stored, release / length, spill / length
    return found


def demands(flow):
    """Each as it is handed over, and as it holds in every step."""
    steady, growth = 0.9 * flow.mean().item(), np.linspace(0.7, 1.2, 8)
    yearly = xr.DataArray(steady * growth, {"time": flow.time[::12].to_numpy()})
    generated = (2 * steady - flow).clip(0).drop_attrs()
    month_ends = generated.assign_coords(time=pd.date_range("2001", periods=96, freq="ME"))
    held = yearly.reindex(time=flow.time, method="ffill")
    by_member = xr.DataArray(np.linspace(0.5, 1.5, 6), {"realization": range(6)})
    by_month = xr.DataArray(np.linspace(0.5, 1.5, 12), {"month": range(1, 13)})
    seasons = by_month.sel(month=flow.time.dt.month).drop_vars("month")
    return [
        (steady, steady),
        (yearly, held),
        (generated[::-1].T, generated),
        (generated.chunk(realization=4), generated),
        (month_ends, generated),
        ((yearly * by_member * by_month).chunk(), held * by_member * seasons),
    ]


@pytest.mark.parametrize("case", range(6))
@pytest.mark.parametrize("n_values", [10**6, 20])
def test_against_a_plain_loop(flow, case, n_values):
    demand, in_steps = demands(flow)[case]
    asked, right = (
        {"capacity": CAPACITY, "demand": demand, "initial": INITIAL},
        plain(flow, in_steps),
    )
    with in_parts(n_values):
        run, measures = flow.synth.reservoir(**asked), flow.synth.reliability(**asked)
        needed = flow.synth.storage(demand=demand)
    assert_allclose(run.to_dataarray(), right, rtol=1e-9, atol=1e-3)
    assert 0 < (right[0] == 0).mean() < (right[0] < CAPACITY).mean() < 1
    days = flow.time.dt.days_in_month.to_numpy()
    assert_allclose(measures.reliability, (right[0] > 1e-3) @ days / days.sum())
    assert_allclose(needed, 1e12 - plain(flow, in_steps, 1e12, 1e12)[0].min(axis=1), rtol=1e-8)


def test_the_firm_yield_just_empties_a_reservoir_that_starts_low(flow):
    asked = {"capacity": CAPACITY, "initial": INITIAL}
    firm = flow.synth.firm_yield(**asked)
    in_summer = flow.isel(time=slice(7, None)).synth
    assert (in_summer.firm_yield(**asked) < in_summer.firm_yield(capacity=CAPACITY)).any()
    assert_allclose(plain(flow, firm)[0].min(axis=1), 0, atol=1)
    assert_allclose(plain(flow, firm)[1], firm + 0 * flow)
    rare = flow.synth.firm_yield(return_period=2, **asked).item()
    failed = [
        (plain(flow, rare * x)[0] < 1e-3).reshape(-1, 12).any(1).mean() for x in (0.999, 1.001)
    ]
    assert failed[0] <= 0.5 < failed[1]


def test_the_first_storage_has_units_and_dimensions_like_the_capacity(flow):
    initial = xr.DataArray([50, 400], {"start": ["low", "full"]}, attrs={"units": "hm3"})
    run = flow.synth.reservoir(capacity=CAPACITY, demand=60, initial=initial)
    assert_allclose(run.storage.sel(start="low"), plain(flow, 60)[0], atol=1e-3)
    full = flow.synth.reservoir(capacity=CAPACITY, demand=60)
    assert_allclose(run.storage.sel(start="full"), full.storage, atol=1e-3)
    with pytest.raises(ValueError, match=r"initial is 4e\+08.*more than the capacity of 1e\+08"):
        flow.synth.reservoir(capacity=1e8, demand=60, initial=initial)


def test_it_is_lazy_and_is_written_and_drawn_like_an_ensemble(months, tmp_path):
    ens = generate(months, "ilich", n_realizations=6, n_years=8)
    with nothing_computed():
        run = ens.flow.synth.reservoir(capacity=1e7, demand=(ens.flow[::-1] / 2).drop_attrs())
    assert (run.storage.units, run.release.units) == ("m3", "m3 s-1")
    assert run.synth.describe().kind.to_dict() == {
        "storage": "store",
        "release": "flow",
        "spill": "flow",
    }
    run.synth.write(tmp_path / "run.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "run.nc").storage, run.storage)
    assert len(run.synth.to_csv(tmp_path / "tables")) == 9
    median = run.synth.plot_traces(series="storage at 002").lines[0].get_ydata()
    assert_allclose(median, run.storage.sel(site="002").compute().median("realization"))
    both = ens.synth.reservoir(capacity={"flow": 1e7, "rain": 9}, demand={"flow": 1, "rain": 40})
    assert both.storage_units.values.tolist() == ["m3", "mm"]


def test_a_long_run_is_written_without_simulating_any_part_twice(flow, tmp_path, monkeypatch):
    calls, kernel = [], reservoir._simulate
    monkeypatch.setattr(reservoir, "_simulate", lambda *x: calls.append(x[0].size) or kernel(*x))
    with in_parts(12):
        run = flow.chunk(realization=1).synth.reservoir(
            capacity=CAPACITY, demand=60, initial=INITIAL
        )
        run.synth.write(tmp_path / "run.nc")
    assert (len(calls) > 6, sum(calls)) == (True, flow.size)
    assert_allclose(xr.load_dataset(tmp_path / "run.nc").storage, plain(flow, 60)[0], atol=1e-3)


def test_storage_is_unknown_after_a_gap(months):
    record = months.flow.sel(site="002").copy()
    record[:3] = record[100] = np.nan
    with pytest.warns(UserWarning, match="a gap may hide"):
        run = record.synth.reservoir(capacity=CAPACITY, demand=60)
    assert np.flatnonzero(run.storage.notnull()).tolist() == list(range(3, 100))


def test_a_demand_that_does_not_fit_is_refused_or_queried(flow):
    def needed(dates, data=flow, **attrs):
        return data.synth.storage(
            demand=xr.DataArray(np.full(len(dates), 60), {"time": dates}, attrs=attrs)
        )

    with pytest.raises(ValueError, match=r"runs from 2002-01-01.*begins on 2001-01-01"):
        needed(pd.date_range("2002", periods=9, freq="YS"))
    with pytest.raises(ValueError, match=r"runs from 1990-01-01.*by month"):
        needed(pd.date_range("1990", periods=60, freq="MS"))
    with pytest.raises(ValueError, match=r"runs from 2001-01-09.*begins on 2001-01-01"):
        needed(pd.date_range("2001-01-09", "2009"))
    with pytest.warns(UserWarning, match="ends on 2003-01-01, and its last value is held"):
        needed(pd.date_range("2001", periods=3, freq="YS"))
    with pytest.warns(UserWarning, match="asked for in every month until the next"):
        needed(pd.date_range("2001", periods=8, freq="YS"), units="m3")
    with pytest.raises(ValueError, match="every value in demand must be a finite number of at"):
        flow.synth.storage(demand=-flow.drop_attrs().chunk()).compute()


def test_years_stay_scenarios(flow):
    horizons = xr.DataArray([50, 60], {"year": [2001, 2008]})
    assert flow.synth.storage(demand=horizons).dims == ("year", "realization")
    with pytest.warns(UserWarning, match="each 'year' of demand is a scenario.*along 'time'"):
        flow.synth.storage(demand=xr.DataArray(np.full(8, 60), {"year": range(2001, 2009)}))


def test_the_commands(flow, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (yearly, held), (_, generated) = demands(flow)[1:3]
    xr.Dataset({"flow": flow, "demand": generated}).to_netcdf("ens.nc")
    yearly.rename("demand").to_series().to_csv("demand.csv")
    sizes = [
        "--capacity",
        "400",
        "--initial",
        "50",
        "--capacity-units",
        "hm3",
        "--variables",
        "flow",
    ]
    for text, demand in (("60", 60), ("demand", generated), ("demand.csv", held)):
        output = ["-o", "run.nc", "--overwrite"]
        assert main(["reservoir", "ens.nc", *sizes, "--demand", text, *output]) == 0
        assert_allclose(xr.load_dataset("run.nc").storage, plain(flow, demand)[0], atol=1e-3)
    assert "chance_of_shortage" in capsys.readouterr().out
    assert main(["firm-yield", "ens.nc", *sizes]) == 0
    firm = flow.synth.firm_yield(capacity=CAPACITY, initial=INITIAL)
    assert f"{firm.median().item():.5g}"[:5] in capsys.readouterr().out
