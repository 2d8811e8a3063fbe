"""``members=``: several runs of a model as one record."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import generate, made_up_basin
from xsynth.cli import main


@pytest.fixture(scope="module")
def runs():
    """Four of six years each."""
    made = [made_up_basin(6, seed).isel(site=[0]).drop_vars("area") for seed in range(4)]
    return xr.concat(made, "member").assign_coords(member=list("abcd"))


def test_each_run_is_further_years_and_none_leads_into_the_next(runs, method):
    model = getattr(xsynth, method.title()).fit(runs, members="member", since=1962, check=False)
    months = runs.rain.sel(time=slice("1962", None)).resample(time="MS").sum()
    assert_allclose(model.parameters.observed[..., 1], months.data.reshape(20, 12))
    assert list(np.diff(model.parameters.year) > 1) == ([False] * 4 + [True]) * 3 + [False] * 4
    ens = model.generate(n_realizations=20, seed=1)
    assert ens.flow.dims == ("realization", "time", "site")
    assert ens.time.dt.year[0] == 1967
    days = ens.synth.disaggregate(runs, seed=1)
    assert float(days.rain.mean()) == pytest.approx(float(runs.rain.mean()), rel=0.1)
    assert ens.synth.validate(runs).statistics.window_years == 20


def test_years_that_are_left_out_keep_their_own_numbers(runs):
    said = r"8 of 28 years as incomplete: 1960/61, 1966/67 \(the record does not span"
    with pytest.warns(UserWarning, match=said):
        xsynth.Kirsch.fit(runs, members="member", year_start_month=10, check=False)


def test_runs_are_not_taken_for_sites_in_silence(runs):
    long = xr.concat([made_up_basin(10, seed).flow for seed in range(2)], "member")
    with pytest.warns(UserWarning, match="members='member'"):
        assert "member" in generate(long, "kirsch", check=False).dims
    generate(long, "kirsch", check=False, members=False)
    ours = runs.rename(member="realization")
    with pytest.raises(ValueError, match="members='realization'"):
        generate(ours, "kirsch")
    ens = generate(ours, "kirsch", members="realization", n_years=2, check=False)
    assert ens.synth.disaggregate(ours).sizes["time"] == 731
    with pytest.raises(ValueError, match="besides time are 'member', 'site'"):
        generate(runs, "kirsch", members="run")


def test_across_a_century_and_on_the_command_line(runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    late = runs.assign_coords(time=xr.date_range("2081", periods=runs.sizes["time"]))
    late.to_netcdf("runs.nc")
    assert (
        main(
            [
                "kirsch",
                "runs.nc",
                "--members",
                "member",
                "--daily",
                "--realizations",
                "20",
                "-o",
                "out.nc",
            ]
        )
        == 0
    )
    assert xr.load_dataset("out.nc").time.dt.year[[0, -1]].to_numpy().tolist() == [2087, 2110]
    assert main(["validate", "out.nc", "runs.nc", "--members", "member"]) == 0
