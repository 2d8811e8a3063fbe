"""storage and reliability, against plain loops."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import generate, nothing_computed

pytestmark = pytest.mark.filterwarnings("ignore:this is a Kirsch ensemble")

BY_MONTH = xr.DataArray(np.linspace(0.4, 1.1, 12), {"month": range(1, 13)})
MEASURES = ["reliability", "volumetric_reliability", "resilience", "vulnerability"]


def plain_storage(inflow, demand):
    """Of volumes: the deepest fall of the mass curve."""
    surplus = np.append(0, np.cumsum(inflow - demand))
    return (np.maximum.accumulate(surplus) - surplus).max()


def plain_measures(inflow, demand, days, capacity):
    stored, supplied = capacity, []
    for arriving, wanted in zip(inflow, demand, strict=True):
        supplied.append(min(wanted, max(stored + arriving, 0)))
        stored = min(max(stored + arriving - supplied[-1], 0), capacity)
    lacking = pd.Series(1 - np.array(supplied) / demand)
    failed = lacking > 0
    failures = lacking[failed].groupby((~failed).cumsum())
    return (
        days[~failed].sum() / days.sum(),
        sum(supplied) / demand.sum(),
        1 / failures.size().mean() if failed.any() else 1,
        failures.max().mean() if failed.any() else 0,
    )


def series(values, freq="D", start="2001-01-01", **attrs):
    time = pd.date_range(start, periods=len(values), freq=freq)
    return xr.DataArray(np.array(values, float), {"time": time}, name="flow", attrs=attrs)


@pytest.fixture(scope="module")
def ensemble(months):
    return generate(months, "kirsch", n_realizations=6, n_years=20)


@pytest.mark.parametrize("step", ["monthly", "weekly", "daily"])
def test_against_plain_loops(basin, step):
    freq = "weekly" if step == "weekly" else "monthly"
    ens = generate(basin, "kirsch", n_realizations=3, n_years=9, freq=freq, chunks=2)
    ens = ens.synth.disaggregate(basin, seed=1) if step == "daily" else ens
    days = ens.time_bnds.diff("bnds").to_numpy()[:, 0] / np.timedelta64(1, "D")
    month = (ens.time + (days // 2).astype("timedelta64[D]")).dt.month.to_numpy()
    for name, volume, units in (("flow", 86400 * days, "m3"), ("rain", 1 + 0 * days, "mm")):
        demand = BY_MONTH * ens[name].mean(["realization", "time"]).compute()
        needed = ens[name].synth.storage(demand=demand).compute()
        capacity = 0.3 * needed.mean("realization")
        found = ens[name].synth.reliability(capacity=capacity, demand=demand).compute()
        assert (needed.dims, needed.units) == (("realization", "site"), units)
        for r, s in np.ndindex(needed.shape):
            inflow, wanted = ens[name].to_numpy()[r, :, s], demand.to_numpy()[month - 1, s]
            assert needed[r, s] == pytest.approx(plain_storage(inflow * volume, wanted * volume))
            expected = plain_measures(inflow * volume, wanted * volume, days, capacity[s].item())
            np.testing.assert_allclose([found[m][r, s] for m in MEASURES], expected, atol=1e-9)
        assert found.reliability.min() < 0.95


def test_a_case_worked_by_hand():
    flow = series([5, 0, 0, 0, 9, 1, 0, 4], units="mm")
    assert flow.synth.storage(demand=4) == 14
    found = flow.synth.reliability(capacity=5, demand=4)
    assert [found[m].item() for m in MEASURES] == pytest.approx([5 / 8, 23 / 32, 2 / 3, 0.75])


@given(st.lists(st.floats(0, 20), min_size=4, max_size=60), st.floats(0.1, 15))
def test_the_sequent_peak_is_the_least_storage_that_never_fails(values, demand):
    flow = series(values, units="m3 s-1").expand_dims(realization=[0])
    needed = flow.synth.storage(demand=demand).compute()
    enough, smaller = (
        flow.synth.reliability(capacity=c, demand=demand) for c in (needed, 0.999 * needed)
    )
    assert [enough[m].to_numpy()[0] for m in MEASURES] == [1, 1, 1, 0]
    assert (smaller.reliability < 1) == (needed > 0)


def test_a_losing_reach_supplies_nothing_and_owes_nothing():
    flow = series([-9, -2, 3, 3], units="mm").expand_dims(realization=[0])
    found = flow.synth.reliability(capacity=1, demand=2).squeeze().compute()
    assert [found[m].item() for m in MEASURES] == [0.5, 0.5, 0.5, 1]


@pytest.mark.parametrize(
    ("units", "volume_units", "volume"),
    [
        ("m3 s-1", "m3", 59 * 86400),
        ("cfs", "ft3", 59 * 86400),
        ("mm d-1", "mm", 59),
        ("kg m-2 s-1", "kg m-2", 59 * 86400),
        ("ML/d", "ML", 59),
        ("acre-ft/month", "acre-ft", 2),
        ("acre-ft", "acre-ft", 2),
    ],
)
def test_storage_is_a_volume(units, volume_units, volume):
    needed = series([0, 0, 5, 5], "MS", units=units).synth.storage(demand=1)
    assert (needed.compute().item(), needed.units) == (pytest.approx(volume), volume_units)


def test_rates_that_were_summed_are_not_multiplied_by_days_again(basin):
    as_rate = basin.rain.assign_attrs(units="mm d-1")
    summed, amounts = generate(as_rate, "kirsch", aggregate="sum"), generate(basin.rain, "kirsch")
    np.testing.assert_allclose(summed.synth.storage(demand=30), amounts.synth.storage(demand=30))


def test_a_series_without_values_or_without_a_demand_gives_nan(months):
    obs = months.flow.where(months.site != "002")
    ens, demand = generate(obs, "kirsch"), (obs.mean("time") / 2).where(obs.site != "003")
    needed = ens.synth.storage(demand=demand)
    found = ens.synth.reliability(capacity=needed, demand=0.1)
    for result in (needed, found.reliability):
        assert result.isnull().to_numpy().tolist() == [[False, True, True]]


def test_what_is_no_water_is_named(months):
    warm = months.assign(air=(months.flow + 10).assign_attrs(units="degC"))
    with pytest.warns(UserWarning, match="left out air"):
        assert list(warm.synth.storage(demand=1)) == ["flow", "rain"]
    with pytest.raises(ValueError, match="air at 001 is in 'degC'"):
        warm.air.synth.storage(demand=1)
    with pytest.warns(UserWarning, match="flow has no known units"):
        assert series([0, 0, 5, 5], "MS").synth.storage(demand=1) == 59
    assert series([0, 0, 5, 5], "MS").synth.storage(demand=1, aggregate="sum") == 2


def test_new_dimensions_and_scenarios_are_kept_lazily(ensemble):
    climates = ensemble.flow.synth.rescale(
        mean=xr.DataArray([0.7, 1.0], {"climate": ["dry", "now"]})
    )
    demand = xr.DataArray([0.2, 0.5, 0.8], {"demand": [0.2, 0.5, 0.8]})
    capacity = xr.DataArray([1e6, 4e6], {"capacity": [1, 4]})
    with nothing_computed():
        needed = climates.synth.storage(demand=demand)
        surface = climates.synth.reliability(capacity=capacity, demand=demand)
    assert needed.dims == ("demand", "climate", "realization", "site")
    assert surface.reliability.dims == ("capacity", *needed.dims)
    dry, place = ensemble.flow.synth.rescale(mean=0.7), {"climate": "dry", "demand": 0.5}
    xr.testing.assert_allclose(needed.sel(place, drop=True), dry.synth.storage(demand=0.5))
    xr.testing.assert_allclose(
        surface.sel(**place, capacity=4, drop=True), dry.synth.reliability(capacity=4e6, demand=0.5)
    )
    xr.testing.assert_identical(climates.chunk(realization=1).synth.storage(demand=demand), needed)


def test_variables_sites_and_realizations_are_matched_by_label(ensemble, tmp_path):
    by_site = xr.DataArray([0.3, 0.6, 30.0], {"site": ["003", "001", "002"]})
    demand = {"flow": by_site, "rain": 20}
    needed = ensemble.synth.storage(demand=demand)
    assert (needed.flow.units, needed.rain.units) == ("m3", "mm")
    alone = ensemble.flow.sel(site="001").isel(realization=4).synth.storage(demand=0.6)
    assert alone.compute().item() == needed.flow[4, 0].compute().item()
    assert list(ensemble.synth.storage(demand={"rain": 20})) == ["rain"]
    own = needed.isel(realization=slice(None, None, -1))
    found = ensemble.chunk(realization=4).synth.reliability(capacity=own, demand=demand)
    assert found.reliability.dims == ("variable", "realization", "site")
    assert (found.reliability == 1).all()
    found.to_netcdf(tmp_path / "found.nc")


def test_stacked_variables_keep_their_own_units(months):
    stacked = months.to_dataarray().drop_attrs().assign_coords(units=("variable", ["m3 s-1", "mm"]))
    needed, apart = (obs.synth.storage(demand=20) for obs in (stacked, months))
    np.testing.assert_allclose(needed, apart.to_dataarray())
    assert needed["units"].to_numpy().tolist() == ["m3", "mm"]


def test_a_gap_gives_no_figure_and_a_code_is_refused(months, ensemble):
    flow = months.flow.copy(deep=True)
    flow[100, 0] = flow[:50, 1] = np.nan
    with pytest.warns(UserWarning, match="NaN for flow at 001|002 rests on only") as caught:
        needed = flow.synth.storage(demand=30).compute()
    assert len(caught) == 2
    assert needed[0].isnull()
    assert needed[1] == months.flow[50:, 1].synth.storage(demand=30)
    with pytest.raises(ValueError, match="looks like a code"):
        flow.fillna(-999).synth.storage(demand=1)
    holed = ensemble.flow.where((ensemble.realization != 2) | (ensemble.time != ensemble.time[9]))
    absent = holed.synth.reliability(capacity=1e6, demand=1).resilience.isnull()
    assert absent.all("site").to_numpy().tolist() == [r == 2 for r in range(6)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"demand": -1}, "demand"),
        ({"demand": [1, 2]}, "give a DataArray"),
        ({"demand": BY_MONTH[:11]}, "demand has no value for month 12"),
        ({"demand": xr.DataArray([1.0], {"site": ["001"]})}, "no value for site 002, 003"),
        ({"demand": xr.DataArray(1.0, attrs={"units": "cfs"})}, "converted to the 'mm' of rain"),
        ({"capacity": BY_MONTH}, "capacity may vary by realization.*not by 'month'"),
        ({"capacity": xr.DataArray(1.0, attrs={"units": "mm"})}, "converted to the 'm3' of flow"),
        ({"capacity": {"flow": 1}}, "capacity has no value for rain"),
    ],
)
def test_bad_arguments(ensemble, arguments, message):
    with pytest.raises(ValueError, match=message):
        ensemble.synth.reliability(**{"capacity": 1, "demand": 1, **arguments})
