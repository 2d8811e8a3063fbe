"""An ensemble file of each release opens whole, and what its attributes say still acts.

Each was written by its release, from `record()` with the `options` that it knew. Never write them
again.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import made_up_basin

SAVED = Path(__file__).parent / "saved"
RELEASES = "0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0", "0.6.0"
CODE, HIGHEST = -999.0, 400.0


def record():
    """It has a code for a missing day, and a ceiling."""
    basin = made_up_basin(20).isel(site=[0, 1]).drop_vars("area").copy(deep=True)
    basin["flow"] = basin.flow.clip(max=HIGHEST)
    basin.flow[400, 0] = CODE
    return basin


def options(release):
    since = {
        "0.1.0": {"year_start_month": 10, "missing_values": CODE, "aggregate": {"rain": "mean"}},
        "0.2.0": {"uncertainty": True},
        "0.3.0": {"until": "1978-09", "check": False},
        "0.4.0": {"bounds": {"flow": (0, HIGHEST)}},
    }
    return {k: v for first, more in since.items() if first <= release for k, v in more.items()}


def saved(release):
    return xr.load_dataset(SAVED / f"ensemble-{release}.nc")


@pytest.mark.filterwarnings("ignore:left out", "ignore:the ensemble holds only")
@pytest.mark.parametrize("release", RELEASES)
def test_the_record_is_read_as_the_fit_read_it(release):
    """Without its attributes, the code would be refused, and rain would be summed."""
    ens, obs = saved(release), record()
    assert dict(ens.flow.sizes) == {"realization": 3, "time": 216, "site": 2}
    days = ens.synth.disaggregate(obs, seed=1).compute()
    assert_allclose(days.resample(time="MS").mean().rain.transpose(*ens.rain.dims), ens.rain)
    assert days.flow.min() >= 0
    assert list(ens.synth.describe().kind) == ["flow", "precipitation"]

    fitted = slice("1961-10", "1978-09" if release >= "0.3.0" else "1980-09")
    months = obs.flow.where(obs.flow != CODE).sel(time=fitted).resample(time="MS").mean()
    januaries = months.sel(time=months.time.dt.month == 1)
    # A record longer than the 18 years of a realization is measured in windows of that length.
    january = (januaries[:18].mean("time") + januaries[-18:].mean("time")) / 2
    report = ens.synth.validate(obs, variables="flow")
    assert_allclose(report.statistics.mean_record.isel(period=3).squeeze(), january)


@pytest.mark.parametrize("release", RELEASES)
def test_a_kirsch_ensemble_is_still_warned_of(release):
    with pytest.warns(UserWarning, match="Kirsch ensemble"):
        saved(release).synth.storage(demand=1, variables="flow")


@pytest.mark.filterwarnings("ignore:.*only .* years")
@pytest.mark.parametrize("release", RELEASES)
def test_uncertainty_is_advised_only_if_it_was_not_used(release, recwarn):
    saved(release).synth.return_levels(return_periods=[30])
    advised = any("uncertainty=True" in str(warning.message) for warning in recwarn)
    assert advised == (release == "0.1.0")


@pytest.mark.parametrize("scale", [1, 0.3048**-3])
@pytest.mark.parametrize("release", RELEASES[3:])
def test_bounds_still_hold_in_any_units(scale, release):
    ens = saved(release)
    flow = (ens.flow * scale).assign_attrs(ens.flow.attrs, units="cfs" if scale > 1 else "m3 s-1")
    wetter = ens.assign(flow=flow).synth.rescale(mean=1.1)
    days = wetter.synth.disaggregate(record(), seed=1)
    assert np.isclose(days.flow.max(), HIGHEST * scale)
