"""What a variable is decides whether it is scaled or shifted, and never the sign of its values."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from tests.helpers import cube, generate

SCALES = {"degC": (1, 0), "degF": (1.8, 32), "K": (1, 273.15)}


def weather(basin, units="degC"):
    swings = lfilter([2], [1, -0.7], np.random.default_rng(0).normal(size=basin.sizes["time"]))
    celsius = (9 - 9 * np.cos(2 * np.pi * basin.time.dt.dayofyear / 365) + swings).round(1)
    scale, offset = SCALES[units]
    air = (celsius * scale + offset).drop_attrs().assign_attrs(units=units)
    return xr.Dataset({"flow": basin.flow.isel(site=0, drop=True), "air": air})


@pytest.mark.filterwarnings("ignore:filled gaps")
@pytest.mark.parametrize("units", ["degF", "K"])
def test_the_weather_is_the_same_on_every_scale(basin, method, units):
    def chain(units):
        obs = weather(basin, units)
        gappy = obs.assign(air=obs.air.where(obs.time.dt.year != 1970))
        ens = generate(
            gappy, method, n_realizations=3, n_years=5, gaps="fill", uncertainty=True, given=obs
        )
        warmer = ens.synth.rescale(std={"air": 1.2}, shift=xr.DataArray(2, attrs={"units": "K"}))
        scale, offset = SCALES[units]
        return (warmer.synth.disaggregate(obs, seed=1).air - offset) / scale

    assert_allclose(chain(units), chain("degC"), atol=1e-3)


def test_a_temperature_keeps_its_moments(basin, method):
    obs = weather(basin, "K").resample(time="MS").mean()
    made, real = cube(generate(obs, method, n_years=4000).air.expand_dims(s=1, axis=-1)), obs.air
    assert_allclose(made.mean(axis=0)[:, 0], real.groupby("time.month").mean(), atol=0.06)
    assert_allclose(made.std(axis=0)[:, 0], real.groupby("time.month").std(ddof=1), rtol=0.05)


def test_a_bare_factor_changes_water_and_a_bare_shift_temperature(basin):
    ens = generate(weather(basin), "kirsch").compute()
    changed = ens.synth.rescale(mean=0.8, shift=3)
    xr.testing.assert_allclose(changed, ens.assign(flow=0.8 * ens.flow, air=ens.air + 3))
    with pytest.warns(UserWarning, match="air has no natural zero"):
        ens.synth.rescale(mean={"air": 1.1})
    with pytest.raises(ValueError, match="flow is water"):
        ens.synth.rescale(shift={"flow": 1})


@pytest.mark.parametrize("negative", [0.04, 0.3])
@pytest.mark.parametrize("memory", [0, 0.8])
@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_signed_water_keeps_its_zeros_its_signs_and_its_range(basin, negative, memory):
    noise = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=basin.sizes["time"]))
    low, high = np.quantile(noise, [negative, negative + 0.3])
    obs = xr.DataArray(noise - noise.clip(low, high), {"time": basin.time}, name="local_inflow")
    coarse = generate(obs, "ilich", n_realizations=8).compute()
    days = coarse.synth.disaggregate(obs, seed=1).compute()
    assert_allclose(days.resample(time="MS").mean(), coarse, atol=1e-9)
    assert_allclose([(days == 0).mean(), (days < 0).mean()], [0.3, negative], atol=0.02)
    assert 1.7 * obs.min() < days.min() < days.max() < 1.7 * obs.max()
