import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import cube, from_cube, made_up_rivers
from xsynth.cli import main


@pytest.fixture(scope="module")
def obs():
    return from_cube(made_up_rivers(50, 2, shared=0.5), units="m3 s-1")


@pytest.fixture(scope="module")
def rings():
    rng = np.random.default_rng(0)
    slow = np.convolve(rng.standard_normal(1029), np.ones(30) / 30**0.5, "valid")
    return xr.DataArray(9 + 0.5 * slow + rng.standard_normal(1000), {"year": range(1, 1001)})


def share_of_variance(years, span):
    """That is left in running means of (year, series) values."""
    means = np.lib.stride_tricks.sliding_window_view(years, span, axis=0).mean(axis=-1)
    return means.var(axis=0) / years.var(axis=0)


@pytest.mark.parametrize("hurst", [0.4, 0.6, 0.85])
def test_a_hurst_exponent_holds_over_decades_and_leaves_the_periods_alone(obs, hurst):
    made = cube(obs.synth.ilich(persistence=hurst, n_years=1000, seed=1))
    for span in (5, 30):
        found = 1 + np.log(share_of_variance(made.mean(axis=1), span)) / (2 * np.log(span))
        assert_allclose(found, hurst, atol=0.03)
    assert_allclose(made.std(axis=0), cube(obs).std(axis=0, ddof=1), rtol=0.02)


def test_a_long_record_lends_its_swings_whatever_its_units(obs, rings, tmp_path):
    model = xsynth.Ilich.fit(obs, persistence=rings)
    made = model.generate(n_years=1000, seed=1)
    for span in (3, 10, 40):
        found = share_of_variance(cube(made).mean(axis=1), span)
        assert_allclose(found, share_of_variance(rings.values, span), rtol=0.15)
    other = (rings * 8 - 100).assign_coords(site="elsewhere").assign_attrs(units="mm")
    xr.testing.assert_allclose(
        xsynth.Ilich.fit(obs, persistence=other).parameters, model.parameters
    )
    model.to_netcdf(tmp_path / "model.nc")
    reopened = xsynth.open_model(tmp_path / "model.nc").generate(n_years=1000, seed=1)
    xr.testing.assert_identical(reopened, made)
    assert "persistence is that of a record of 1,000 years" in repr(made.synth.validate(obs))


def test_persistent_realizations_are_not_taken_for_changed_ones(obs, recwarn):
    made = obs.synth.ilich(persistence=0.9, n_realizations=20, seed=1, chunks=1)
    assert made.synth.rescale(std=1.1).std().compute() > made.std().compute()
    assert not recwarn.list


def test_bad_requests(obs, rings):
    for asked, message in [
        (1.2, "a Hurst exponent between 0 and 1"),
        (rings[:20], "at least 30 years"),
        (rings * 0, "that vary"),
        (rings.expand_dims(site=2), "for one series"),
    ]:
        with pytest.raises(ValueError, match=message):
            xsynth.Ilich.fit(obs, persistence=asked)


def test_the_command_takes_an_exponent_or_a_table(obs, rings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    obs.to_netcdf("obs.nc")
    rings.to_series().rename("index").to_csv("rings.csv")
    for text, asked in (("0.7", 0.7), ("rings.csv", rings)):
        flags = ["--persistence", text, "--seed", "1", "--overwrite"]
        assert main(["ilich", "obs.nc", "-o", "out.nc", *flags]) == 0
        assert_allclose(xr.load_dataset("out.nc").x, obs.synth.ilich(persistence=asked, seed=1))
