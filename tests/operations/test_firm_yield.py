import warnings
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from tests.helpers import from_cube, made_up_rivers, nothing_computed
from xsynth.cli import main
from xsynth.ensemble import blocks

SUMMER = xr.DataArray([0, 1, 1, 2, 3, 5, 6, 6, 3, 2, 1, 0], {"month": range(1, 13)})


def volumes(count, n_years, seed=0):
    """(realization, time) amounts in each month, with a mean of about 1.3."""
    flows = from_cube(made_up_rivers(n_years, count, seed), units="hm3")
    return flows.rename(site="realization").T


def failing_years(flows, demand, capacity):
    held, failed = np.full(len(flows), capacity), []
    for t, inflow in enumerate(flows.to_numpy().T):
        held = held + inflow - demand[t % 12]
        failed.append((held < -1e-9) & (demand[t % 12] > 0))
        held = held.clip(0, capacity)
    return np.reshape(failed, (-1, 12, len(flows))).any(axis=1).sum()


@given(
    arrays(float, (2, 48), elements=st.integers(-1, 9).map(float)),
    st.floats(0, 30),
    st.sampled_from([None, SUMMER]),
    st.sampled_from([6, 1000]),
)
def test_it_is_the_least_over_all_droughts(values, capacity, pattern, part):
    shape = np.tile(np.ones(12) if pattern is None else pattern / pattern.mean(), 4)
    with np.errstate(divide="ignore", invalid="ignore"):
        spans = [
            (capacity + values[:, i:j].sum(1)) / shape[i:j].sum()
            for j in range(49)
            for i in range(j)
        ]
    with mock.patch.object(blocks, "PART_VALUES", part):
        found = volumes(2, 4).copy(data=values).synth.firm_yield(capacity=capacity, pattern=pattern)
    assert_allclose(found, np.nanmin(spans, axis=0).clip(0), atol=1e-9)


def test_it_is_lazy_takes_units_and_inverts_storage(delaware):
    flows = delaware.synth.ilich(n_realizations=4, n_years=20, refine=0, seed=1)
    flows = flows.synth.rescale(mean=xr.DataArray([0.8, 1], {"climate": ["dry", "same"]}))
    capacity = xr.DataArray([100, 500], {"size": ["s", "l"]}, attrs={"units": "hm3"})
    with nothing_computed():
        found = flows.synth.firm_yield(capacity=capacity).streamflow
    assert (found.dims, found.units) == (("size", "climate", "realization", "site"), "m3 s-1")
    one = {"realization": 2, "climate": "dry"}
    needed = flows.sel(one).synth.storage(demand=found.sel(one, drop=True).drop_attrs())
    assert_allclose(needed.streamflow / 1e6, capacity.broadcast_like(needed.streamflow))


@pytest.mark.parametrize(("pattern", "part"), [(None, 10**6), (SUMMER, 150)])
def test_with_a_return_period_one_year_in_so_many_fails(pattern, part):
    flows, shape = (
        volumes(40, 50),
        np.ones(12) if pattern is None else (SUMMER / SUMMER.mean()).data,
    )
    with mock.patch.object(blocks, "PART_VALUES", part):
        found = flows.synth.firm_yield(capacity=2.0, pattern=pattern, return_period=50).item()
    assert (
        failing_years(flows, found * shape, 2.0)
        <= 40
        < failing_years(flows, 1.0005 * found * shape, 2.0)
    )


def test_the_interval_holds_the_truth_about_nine_times_in_ten():
    flows = volumes(2000, 50)
    truth = flows.synth.firm_yield(capacity=4.0, return_period=50)
    samples = flows.coarsen(realization=25).construct(realization=("sample", "realization"))
    found = samples.synth.firm_yield(capacity=4.0, return_period=50, interval=True)
    inside = (found.sel(estimate="low") <= truth) & (truth <= found.sel(estimate="high"))
    assert 0.8 < inside.mean() < 0.98


def test_it_warns_of_too_few_years_and_of_a_full_start():
    with pytest.warns(UserWarning, match="too short to tell"):
        volumes(10, 20).synth.firm_yield(capacity=2.0, return_period=100)
    with pytest.warns(UserWarning, match="since it starts full"):
        volumes(300, 10).synth.firm_yield(capacity=30.0, return_period=20)
    with pytest.raises(ValueError, match="needs a return_period"):
        volumes(2, 4).synth.firm_yield(capacity=1, interval=True)


def test_a_small_reservoirs_start_is_not_blamed_for_a_dry_second_half():
    flows = volumes(4, 400)
    drying = flows * xr.where(flows.time < flows.time[len(flows.time) // 2], 1, 0.5)
    with warnings.catch_warnings(action="error"):
        found = drying.assign_attrs(flows.attrs).synth.firm_yield(capacity=0.5, return_period=20)
    assert found < flows.synth.firm_yield(capacity=0.5, return_period=20)


def test_the_command(tmp_path, capsys):
    (flows := volumes(40, 50)).to_netcdf(tmp_path / "e.nc")
    for more, found in (
        ("--return-period 20 --interval", flows.synth.firm_yield(capacity=3, return_period=20)),
        ("", flows.synth.firm_yield(capacity=3).median()),
    ):
        assert (
            main(
                f"firm-yield {tmp_path}/e.nc --capacity 2e6 3e6 --capacity-units m3 {more}".split()
            )
            == 0
        )
        assert f"{found.item():.5g}"[:5] in capsys.readouterr().out
