"""A realization that is cut in time must give what a whole one gives."""

from contextlib import contextmanager
from unittest import mock

import cloudpickle
import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import LINKS, generate, load_written, made_up_network
from xsynth.ensemble import blocks
from xsynth.kernels.ilich import three_steps
from xsynth.writers import streaming


@contextmanager
def in_parts(n_values):
    with (
        mock.patch.object(blocks, "PART_VALUES", n_values),
        mock.patch.object(streaming, "_MOST_BATCH_BYTES", 16 * n_values),
        mock.patch.object(streaming, "_LARGEST_CHUNK", 3 * n_values),
    ):
        yield


def assert_same_in_parts(make, n_values):
    whole = make().compute()
    with in_parts(n_values):
        cut = make()
    assert len(cut.chunksizes["time"]) > 2
    xr.testing.assert_equal(cut.compute(), whole)


@pytest.mark.parametrize(
    ("method", "options"), [("kirsch", {}), ("ilich", {}), ("ilich", {"leaders": 3})]
)
def test_months(station, method, options):
    asked = {"n_realizations": 2, "n_years": 31, "year_start_month": 1, **options}
    assert_same_in_parts(
        lambda: generate(station[["tasmin", "tasmax", "hurs", "pr"]], method, **asked), 250
    )


@pytest.mark.filterwarnings("ignore:these gauges carry less")
@pytest.mark.parametrize("freq", ["monthly", "weekly"])
def test_days_and_their_changes(station, freq):
    for obs, links in ((station, None), (made_up_network(), LINKS)):
        coarse = generate(obs, "kirsch", n_realizations=2, n_years=9, freq=freq, downstream=links)
        coarse = coarse.isel(time=slice(5, -7)).compute()
        assert_same_in_parts(lambda x=coarse, obs=obs: x.synth.disaggregate(obs, seed=1), 6000)
    days = generate(station, "kirsch", n_years=9, freq=freq).synth.disaggregate(station, seed=1)
    days, rising = days.compute(), xr.DataArray([0.0, 3], {"year": [2011, 2019]})
    changes = {
        "mean": {"hurs": 1.01},
        "shift": rising.interp(year=range(2011, 2020)),
        "extremes": {"pr": 1.2},
    }
    assert_same_in_parts(lambda: days.synth.rescale(**changes), 6000)


def test_a_change_of_spread(months):
    made = generate(months, "kirsch", n_years=200).compute()
    assert_same_in_parts(lambda: made.synth.rescale(mean=0.9, std=1.1), 4000)


def test_reservoirs(months):
    flow = generate(months.flow, "ilich", n_realizations=3).compute()
    flow[0, 119:121, 0] = flow[1, :130, 1] = np.nan
    asked = {"demand": 0.9 * months.flow.mean("time")}

    def answers():
        sized = flow.synth.reliability(capacity=0.3 * flow.synth.storage(**asked), **asked)
        return sized.assign(storage=flow.synth.storage(**asked))

    whole = answers()
    with in_parts(200):
        xr.testing.assert_allclose(answers(), whole)
    assert whole.storage.isnull().sum() == 1


@pytest.mark.parametrize("name", ["days.nc", "days.zarr"])
def test_writing_makes_the_pool_once(basin, tmp_path, name):
    def days():
        made = generate(basin, "ilich", n_realizations=2, n_years=12).synth.disaggregate(
            basin, seed=1
        )
        return made.assign(score=("realization", [0.5, 0.7]))

    with (
        in_parts(3000),
        mock.patch.object(three_steps, "make_pool", wraps=three_steps.make_pool) as pools,
    ):
        days().synth.write(tmp_path / name)
    assert pools.call_count == 1
    xr.testing.assert_equal(load_written(tmp_path / name), days().compute())


def test_exports(basin, tmp_path):
    days = generate(basin, "kirsch", n_realizations=2, n_years=6).synth.disaggregate(basin, seed=1)
    whole = days.synth.to_csv(tmp_path / "whole")
    with in_parts(1000):
        cut = days.synth.to_csv(tmp_path / "cut")
    assert [path.read_text(encoding="utf-8") for path in cut] == [
        path.read_text(encoding="utf-8") for path in whole
    ]


def test_too_much_is_refused_before_the_fit(months):
    wide = months.flow.isel(site=np.arange(600) % 3).drop_vars("site")
    with mock.patch.object(xsynth.Ilich, "_parameters", side_effect=AssertionError):
        with pytest.raises(ValueError, match="uncertainty= needs whole realizations"):
            wide.synth.ilich(n_years=50_000, uncertainty=True)
        with pytest.raises(ValueError, match="refine fewer series with leaders="):
            wide.synth.ilich(n_years=10_000, leaders="all")
    with dask.config.set(scheduler="sync"):
        last = wide.synth.kirsch(n_years=40_000, seed=1, check=False)[0, -12:]
        assert_allclose(last.mean(), wide.mean(), rtol=0.5)


def test_the_limits_of_long_weather_do_not_swell_its_task_graph(station):
    """Past 10 MB, dask warns that it is sending a large graph to a cluster."""
    ens = station.synth.kirsch(n_years=10_000, seed=1)
    assert len(cloudpickle.dumps(dict(ens.__dask_graph__()))) < 1_000_000
    days = ens.isel(time=slice(12 * 300)).synth.disaggregate(station)
    assert len(cloudpickle.dumps(dict(days.__dask_graph__()))) < 10_000_000
