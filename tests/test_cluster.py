"""Real worker processes on loopback."""

import os
from unittest import mock

import dask
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

from tests.helpers import generate, load_written, made_up_network, monthly
from xsynth.cli import main
from xsynth.record.series.variables import as_dataset
from xsynth.writers import streaming


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as active:
        active.wait_for_workers(2)
        yield active


def locally(ensemble):
    """Where this comes first, it compiles the kernels once for all three processes."""
    return ensemble.compute(scheduler="synchronous")


def test_everything_runs_unchanged(client, basin, method, tmp_path):
    ens = generate(basin.chunk(time=4000), method, n_realizations=30)
    daily = (
        ens.isel(realization=slice(3)).synth.rescale(mean=0.9, std=1.1).synth.disaggregate(basin)
    )
    xr.testing.assert_identical(locally(daily), daily.compute())
    ens.to_netcdf(tmp_path / "plain.nc")
    ens.chunk(realization=10).to_zarr(tmp_path / "plain.zarr", zarr_format=2)
    for name in ("plain.nc", "plain.zarr"):
        xr.testing.assert_equal(load_written(tmp_path / name), locally(ens))
    with dask.config.set(scheduler="synchronous"):
        local = ens.synth.validate(basin).statistics
    remote = ens.synth.validate(basin).statistics
    xr.testing.assert_allclose(remote, local)


def test_a_network_follows_given_years_and_a_trend(client, method):
    obs = monthly(made_up_network()).flow.sel(site=list("abc"))
    years = obs.sel(site="c").groupby("time.year").mean()
    links = {"a": "c", "b": "c"}
    ens = generate(obs, method, downstream=links, annual=years, n_realizations=9, chunks=4)
    drying = ens.synth.rescale(mean=1 - (years.year.drop_vars("site") - 1961) / 100)
    xr.testing.assert_identical(locally(drying), drying.compute())


def test_a_persisted_ensemble_rescales(client, months):
    ens = generate(months, "kirsch", n_realizations=30, chunks=7)
    remote, local = (e.synth.rescale(mean=0.8, std=1.1) for e in (ens.persist(), ens))
    xr.testing.assert_identical(remote.compute(), locally(local))


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_worker_dies_mid_run(client, months, tmp_path, name):
    ens = months.synth.kirsch(n_realizations=40, chunks=2, seed=1)
    marker, parent = tmp_path / "died", os.getpid()

    def die_once(block, block_id=None):
        if block_id[0] == 9 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    fragile = ens.assign(flow=ens.flow.copy(data=ens.flow.data.map_blocks(die_once, dtype=float)))
    fragile.synth.write(tmp_path / name)
    assert marker.exists()
    xr.testing.assert_equal(load_written(tmp_path / name), locally(ens))


@pytest.mark.parametrize("flag", ["--workers", "--scheduler"])
def test_the_command_line(cluster, months, tmp_path, flag):
    months.to_netcdf(tmp_path / "in.nc")
    where = "1" if flag == "--workers" else cluster.scheduler_address
    before = cluster.scheduler.n_tasks
    arguments = ["kirsch", tmp_path / "in.nc", "-o", tmp_path / "out.nc", "--seed", 1, flag, where]
    assert main([str(argument) for argument in arguments]) == 0
    assert (cluster.scheduler.n_tasks > before) == (flag == "--scheduler")
    xr.testing.assert_equal(
        xr.load_dataset(tmp_path / "out.nc"), locally(generate(months, "kirsch"))
    )


@pytest.mark.filterwarnings("ignore")
def test_no_key_stands_for_two_tasks(client, cluster, basin, method, monkeypatch):
    said = []
    monkeypatch.setattr("distributed.scheduler.logger.warning", lambda text, *_: said.append(text))
    basin = basin.sel(time=slice(None, "1975"), site=["001", "002"])
    gappy = basin.where((basin.time.dt.year != 1970) | (basin.site != "001"))
    held = []
    for uncertainty, count in ((False, 20), (True, 20), (True, 25), (False, 250)):
        options = {"gaps": "fill", "given": basin, "uncertainty": uncertainty, "n_years": 5}
        ens = generate(gappy, method, n_realizations=count, **options)
        for each in (ens, ens.synth.disaggregate(gappy, seed=1)):
            held.append(each.persist())
            each.synth.validate(gappy)
    assert not [text for text in said if "run_spec" in text]


def test_a_large_record_is_sent_to_the_cluster_once(client, basin, tmp_path, monkeypatch):
    monkeypatch.setattr("xsynth.writers.streaming._LARGE_BYTES", 300_000)
    monkeypatch.setattr("xsynth.ensemble.blocks.PART_VALUES", 5000)
    monkeypatch.setattr("xsynth.writers.streaming._MOST_BATCH_BYTES", 100_000)
    days = generate(basin, "kirsch", n_years=12).synth.disaggregate(basin, seed=1)
    with mock.patch.object(client, "scatter", wraps=client.scatter) as scatter:
        days.synth.write(tmp_path / "days.nc")
    assert scatter.call_count == 1
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "days.nc"), locally(days))


def test_decisions(client, months):
    ens = generate(months.flow, "ilich", n_realizations=50, chunks=10)
    for decide in (
        lambda x: x.synth.firm_yield(capacity=1e7, return_period=20),
        lambda x: x.synth.design_droughts(return_period=50),
        lambda x: x.synth.representative(5).weight,
    ):
        with dask.config.set(scheduler="synchronous"):
            local = decide(ens)
        xr.testing.assert_allclose(decide(ens), local)


OPERATIONS = {
    "std": lambda ens, obs: ens.synth.rescale(mean=0.9, std=1),
    "extremes": lambda ens, obs: ens.synth.disaggregate(obs).synth.rescale(extremes=1.2),
    "gains": lambda ens, obs: ens.synth.gains(downstream={"001": "002"}),
    "storage": lambda ens, obs: ens.flow.synth.storage(demand=2),
    "reservoir": lambda ens, obs: ens.flow.synth.reservoir(capacity=1e7, demand=2),
    "hours": lambda ens, obs: (
        ens.rain[:, :2]
        .synth.disaggregate(obs)
        .synth.disaggregate(obs.rain[:800].resample(time="h").ffill() / 24, freq="hourly")
    ),
}


@pytest.mark.filterwarnings("ignore:this is a Kirsch")
@pytest.mark.parametrize("chunks", [1, "auto"])
@pytest.mark.parametrize("operation", OPERATIONS)
def test_every_operation_can_be_written(client, basin, operation, chunks, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_MOST_SMALL_CHUNKS", 1)
    ens = generate(basin, "kirsch", n_realizations=6, n_years=10, chunks=chunks)
    made = OPERATIONS[operation](ens, basin)
    expected = as_dataset(locally(made))
    made.synth.write(tmp_path / "out.nc")
    for name, array in expected.items():
        assert_array_equal(xr.load_dataset(tmp_path / "out.nc")[name], array)


def test_lazy_time_bounds_are_not_sent_to_the_cluster(client, cluster, months, tmp_path):
    ens = locally(generate(months, "kirsch"))
    ens.coords["time_bnds"] = ens.time_bnds.chunk()
    before = cluster.scheduler.n_tasks
    ens.synth.write(tmp_path / "here.nc")
    assert cluster.scheduler.n_tasks == before
    assert ens.time_bnds.chunks
    ens.chunk().persist().synth.write(tmp_path / "there.nc")
    xr.testing.assert_identical(*(load_written(tmp_path / n) for n in ("here.nc", "there.nc")))
