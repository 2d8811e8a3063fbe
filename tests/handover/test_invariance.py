"""An answer must not depend on order, on labelling, on units, or on when one selects."""

import cf_units
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.helpers import generate

SITES = ["001", "002", "003"]
DEMAND = xr.DataArray([0.6, 30.0, 0.3], {"site": SITES})
ORDERS = st.permutations(range(3))
LABELLINGS = {
    "index": lambda x: x,
    "bytes": lambda x: x.assign_coords(site=x.site.astype("S")),
    "renamed": lambda x: x.rename(site="gauge"),
    "station ids": lambda x: x.assign_coords(
        site=x.site.assign_attrs(cf_role="timeseries_id")
    ).rename(site="code").swap_dims(code="station"),
    "ids and numbers": lambda x: LABELLINGS["station ids"](x).assign_coords(station=[0, 1, 2]),
}  # fmt: skip
LABELS = st.sampled_from(list(LABELLINGS.values()))


@pytest.fixture(scope="module")
def flow(months):
    return generate(months.flow.drop_vars("area"), "ilich", n_realizations=4, n_years=8).compute()


def stated(value, units):
    return xr.DataArray(value, attrs={"units": units})


def series(values, freq, units, start="2001-01-01"):
    time = pd.date_range(start, periods=len(values), freq=freq)
    return xr.DataArray(np.array(values, float), {"time": time}, name="q", attrs={"units": units})


@given(ORDERS, ORDERS, LABELS, LABELS)
def test_order_and_labelling_do_not_matter(flow, ours, theirs, label_ours, label_theirs):
    ens, demand = label_ours(flow.isel(site=ours)), label_theirs(DEMAND.isel(site=theirs))
    assert_allclose(ens.synth.storage(demand=demand), flow.synth.storage(demand=DEMAND)[:, ours])
    assert_allclose(ens.synth.rescale(mean=demand), (flow * DEMAND).isel(site=ours))


@given(ORDERS, LABELS, LABELS)
def test_a_record_is_matched_by_the_same_rules(flow, months, order, label_ours, label_theirs):
    record = label_theirs(months.flow.isel(site=order))
    with pytest.warns(UserWarning, match="too short"):
        found, wanted = label_ours(flow).synth.droughts(record), flow.synth.droughts(months)
    assert_allclose(found[["deficit", "matches"]], wanted[["deficit", "matches"]])


@given(st.integers(0, 2), st.integers(0, 3), LABELS)
def test_selecting_before_or_after(flow, site, member, label):
    ens, demand = label(flow), label(DEMAND[::-1])
    picks = {ens.dims[-1]: site, "realization": member}
    capacity = 0.5 * ens.synth.storage(demand=demand)
    whole = ens.synth.reliability(demand=demand, capacity=capacity).isel(picks)
    xr.testing.assert_allclose(
        ens.isel(picks).synth.reliability(demand=demand, capacity=capacity), whole
    )


def test_a_selected_site_keeps_its_name(flow, months, tmp_path):
    one = flow.sel(site="002")
    assert [path.name for path in one.synth.to_csv(tmp_path)] == ["flow_002.csv"]
    with pytest.warns(UserWarning, match="too short"):
        assert set(one.synth.droughts(months).site) == {"002"}
    with pytest.warns(UserWarning, match="demand is that of site 001, but is used for 002"):
        one.synth.storage(demand=DEMAND.sel(site="001"))


@pytest.mark.parametrize(
    ("demand", "message"),
    [
        (DEMAND * [1, -1, 1], "not -30 at site 002"),
        (DEMAND[[0, 1, 1, 2]], "site 002 more than once"),
        (DEMAND.assign_coords(site=[1, 2, 3]), "no value for site 001, 002, 003.*are 1, 2, 3"),
        (xr.DataArray([1.0, 2], dims="site"), "2 values along 'site', not 3"),
        (stated(1.0, "mm/day"), "'mm/day', which cannot be converted.*flow at 001"),
    ],
)
def test_errors_name_the_sites(flow, demand, message):
    with pytest.raises(ValueError, match=message):
        flow.synth.storage(demand=demand)


RATES = {
    "cfs": "ft3/s", "ML/day": "1000 m3/day", "ML/DAY": "1000 m3/day", "Mgal/d": "1e6 gallon/day",
    "acre-ft/yr": "acre_foot/year", "gpm": "gallon/minute", "10^6 m3/yr": "1e6 m3/year",
}  # fmt: skip
VOLUMES = {"Mgal": "1e6 gallon", "TAF": "1000 acre_foot", "10⁶ m³": "1e6 m3", "Mm^3": "1e6 m3"}


@pytest.mark.filterwarnings("error")
@given(st.sampled_from(list(RATES)), st.sampled_from(list(VOLUMES)), st.floats(0.2, 40))
def test_units_do_not_matter(flow, rate, volume, wanted):
    demand = stated(cf_units.Unit("m3/s").convert(wanted, RATES[rate]), rate)
    capacity = stated(cf_units.Unit("m3").convert(3e6, VOLUMES[volume]), volume)
    xr.testing.assert_allclose(
        flow.synth.reliability(demand=demand, capacity=capacity),
        flow.synth.reliability(demand=wanted, capacity=3e6),
    )


@pytest.mark.filterwarnings("error")
def test_between_a_rate_and_an_amount_in_each_step():
    dry = [0, 0, 1e9]
    assert series(dry, "MS", "ML").synth.storage(demand=stated(2, "m3/s")) == pytest.approx(
        2 * 59 * 86.4
    )
    assert series(dry, "MS", "m3/s").synth.storage(demand=stated(2, "ML")) == pytest.approx(4000)
    assert series(dry, "D", "mm").synth.storage(demand=stated(1e-5, "kg m-2 s-1")) == pytest.approx(
        2 * 0.864
    )


def test_units_that_arithmetic_left_behind_are_announced(flow):
    mean = flow.mean(["realization", "time"]).assign_attrs(flow.attrs)
    with pytest.warns(UserWarning, match="'m3 s-1' for flow was taken as 'm3'"):
        found = flow.synth.reliability(demand=mean, capacity=mean.copy(data=mean.data * 1e7))
    plain = flow.synth.reliability(demand=mean, capacity=mean.drop_attrs() * 1e7)
    xr.testing.assert_equal(found, plain)
    with pytest.warns(UserWarning, match="'m3' for flow was taken as an amount in each step"):
        flow.synth.storage(demand=mean.assign_attrs(units="m3"))


def test_a_record_in_other_units_is_converted(basin):
    ens = generate(basin, "kirsch", n_years=2)
    imperial = basin.assign(rain=(basin.rain / 25.4).assign_attrs(units="in"))
    xr.testing.assert_allclose(*(ens.synth.disaggregate(o, seed=1) for o in (imperial, basin)))


@given(
    st.sampled_from(["h", "6h", "D", "7D", "MS"]),
    st.sampled_from(["ML", "m3/s"]),
    st.lists(st.floats(0.1, 20), min_size=8, max_size=70, unique=True),
    st.sampled_from(["2001-01-01", "2003-12-01"]),
)
def test_a_record_and_an_ensemble_agree(freq, units, values, start):
    record = series(values, freq, units, start)
    ends = pd.date_range(start, periods=len(values) + 1, freq=freq)
    lengths = np.diff(ends) / np.timedelta64(1, "s") if units == "m3/s" else 1
    lacking = np.append(0, np.cumsum((9 - record.to_numpy()) * lengths))
    for inflow in (record, record.expand_dims(realization=[0])):
        needed = inflow.synth.storage(demand=9).item()
        assert needed == pytest.approx((lacking - np.minimum.accumulate(lacking)).max(), abs=1e-6)


def test_hours_with_a_gap_keep_their_demand_for_each_hour():
    with pytest.warns(UserWarning, match="day by day"):
        assert series([1] * 240, "h", "m3").drop_isel(time=30).synth.storage(demand=2) == 240


def test_sums_of_a_rate_stay_sums_wherever_they_go(basin):
    ens = generate(basin[["rain"]].assign(rain=basin.rain.assign_attrs(units="mm/day")), "ilich",
                   aggregate="sum").compute()  # fmt: skip
    alone = ens.rain.isel(realization=0, drop=True)
    assert_allclose(alone.synth.storage(demand=40), ens.synth.storage(demand=40).rain[0])
    alone.attrs = {"units": "mm/day", "cell_methods": "time: sum"}
    with pytest.warns(UserWarning, match="taken for a rate"):
        alone.synth.storage(demand=40)


def test_kirsch_is_not_asked_for_storage_without_a_warning(months):
    ens = generate(months, "kirsch", n_realizations=30).flow.synth.rescale(mean=0.9)
    for ask in (
        lambda: ens.synth.storage(demand=1),
        lambda: ens.synth.reliability(demand=1, capacity=1),
        lambda: ens.synth.droughts(months, n_worst=1),
    ):
        with pytest.warns(UserWarning, match="Ilich|too short") as caught:
            ask()
        assert sum("Ilich" in str(warning.message) for warning in caught) == 1
