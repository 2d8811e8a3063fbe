"""Missing-value codes, real negatives, rounding noise and packed data."""

import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsynth
from tests.helpers import observed


def planted(array, value, count):
    changed = array.copy(deep=True)
    changed[100 : 100 + 200 * count : 200, 0] = value
    return changed


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("code", "count"),
    [(-999, 1), (-9999, 30), (-1.2345, 1), (-99.9, 2), (-1, 5), (9999, 1), (999.9, 3), (1e20, 1)],
)
def test_codes_are_caught_and_settled(basin, code, count, dtype):
    flow = basin.flow.astype(dtype)
    with pytest.raises(
        ValueError, match=rf"flow at 001 holds {re.escape(f'{code:g}')} .*missing_v"
    ):
        observed(planted(flow, code, count))
    expected = observed(planted(flow, np.nan, count))
    assert_array_equal(observed(planted(flow, code, count), missing_values=code), expected)


def test_a_second_code_is_still_caught(basin):
    obs = basin.assign(flow=planted(basin.flow, -999, 2), rain=planted(basin.rain, -9999, 2))
    with pytest.raises(ValueError, match="rain at 001 holds -9999"):
        observed(obs, missing_values=-999)
    assert observed(obs, missing_values={"flow": -999, "rain": [-9999]}).min() == 0


@pytest.mark.parametrize("spread", [10, 20_000])
def test_codes_among_real_negatives(basin, spread):
    signed = basin.flow.copy(data=np.random.default_rng(0).normal(0, spread, basin.flow.shape))
    assert observed(signed).min() < 0
    with pytest.raises(ValueError, match="-9999"):
        observed(planted(signed, -9999, 70))


@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_real_values_are_not_taken_for_codes(basin, months):
    assert observed(planted(months.flow, -7, 1)).min() == -7
    frost = planted(basin.flow.round(), -1, 5).rename("tmin").assign_attrs(units="degC")
    assert observed(frost).shape == (40, 12, 3)
    large = planted((basin.flow * 500).round(), 999, 20)
    assert observed(large).shape == (40, 12, 3)
    assert observed(planted(months.flow, -999, 1), missing_values=[]).min() == -999


@pytest.mark.parametrize("unit", [1, 1e-5])
def test_rounding_noise_is_zero(basin, unit):
    noise = np.random.default_rng(0).choice([-1e-9, 0, 1e-9], basin.rain.shape)
    noisy = (basin.rain + noise).copy() * unit
    got, expected = observed(noisy, freq="weekly"), observed(basin.rain * unit, freq="weekly")
    assert_array_equal(got == 0, expected == 0)
    assert got.min() == 0


@pytest.mark.parametrize("decoded", [True, False])
def test_packed_data_keeps_its_zeros_and_loses_its_packing(basin, tmp_path, decoded):
    packing = {"dtype": "int16", "scale_factor": 0.0071, "add_offset": 200.0, "_FillValue": -32768}
    rain = basin.rain.assign_attrs(valid_range=[0, 1])
    rain.to_netcdf(tmp_path / "packed.nc", encoding={"rain": packing})
    obs = xr.load_dataset(tmp_path / "packed.nc", mask_and_scale=decoded)
    got, expected = observed(obs, freq="weekly"), observed(rain, freq="weekly")
    assert_array_equal(got == 0, expected == 0)
    assert_allclose(got, expected, atol=0.03)
    ens = obs.synth.kirsch().rain
    assert not {"scale_factor", "valid_range", "dtype"} & {*ens.attrs, *ens.encoding}


def test_integer_data(basin):
    whole = (basin.flow * 10).round()
    assert_array_equal(observed(whole.astype("int16")), observed(whole))


def test_a_trace_code_is_zero(basin):
    coded = basin.rain.where((basin.rain > 0) | (basin.time.dt.day % 3 > 0), -1)
    assert_array_equal(observed(coded, zero_values=-1), observed(basin.rain))
    days = coded.synth.kirsch(zero_values=-1, seed=1).synth.disaggregate(coded, seed=1)
    plain = basin.rain.synth.kirsch(seed=1).synth.disaggregate(basin.rain, seed=1)
    assert_array_equal(days, plain)


@pytest.mark.parametrize("name", ["rain", "RH"])
def test_a_few_negative_days_leave_rain_scaled(basin, name):
    obs = planted(basin.rain + 0.2 * (basin.time.dt.day < 4), -0.1, 60).rename(name)
    with pytest.warns(xsynth.RecordWarning, match="mostly zero, yet below zero"):
        months = obs.synth.kirsch(missing_values=[], n_realizations=3, seed=1)
    days = months.synth.disaggregate(obs).compute()
    assert days.min() == 0
    assert (days == 0).mean().item() == pytest.approx((obs <= 0).mean().item(), abs=0.02)
