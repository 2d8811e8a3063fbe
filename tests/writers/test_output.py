"""Streaming to NetCDF, Zarr and CSV."""

import shutil
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.helpers import load_written
from xsynth.writers.atomic import scratch_folder
from xsynth.writers.streaming import batches


@pytest.fixture
def ens(months):
    return months.synth.kirsch(n_realizations=23, n_years=3, chunks=2, seed=1)


def failing(ens, error):
    def fail_late(block, block_id=None):
        if block_id[0] == 10:
            raise error
        return block

    return ens.assign(flow=ens.flow.copy(data=ens.flow.data.map_blocks(fail_late, dtype=float)))


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
def test_what_is_written_reopens_whole(ens, months, tmp_path, name):
    grid = ens.synth.rescale(mean=xr.DataArray([0.5, 1.0], dims="climate"))
    long = months.synth.kirsch(n_realizations=2, n_years=2000, dtype="float32")
    for ensemble in (ens, grid, long):
        ensemble.synth.write(tmp_path / name, overwrite=True)
        reopened = load_written(tmp_path / name)
        xr.testing.assert_equal(reopened, ensemble.compute())
        assert (reopened.attrs, reopened.flow.attrs) == (ensemble.attrs, ensemble.flow.attrs)
    assert reopened.flow.encoding["preferred_chunks"] == {
        "realization": 1,
        "time": 24_000,
        "site": 3,
    }
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_a_failure_leaves_things_as_they_were(ens, tmp_path, name, error):
    with pytest.raises(error):
        failing(ens, error).synth.write(tmp_path / name)
    assert not list(tmp_path.iterdir())
    ens.isel(realization=[0]).synth.write(tmp_path / name)
    with pytest.raises(FileExistsError, match="overwrite"):
        ens.synth.write(tmp_path / name)
    with pytest.raises(error):
        failing(ens, error).synth.write(tmp_path / name, overwrite=True)
    xr.testing.assert_equal(load_written(tmp_path / name), ens.isel(realization=[0]).compute())
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_too_little_room_is_refused_at_once(ens, tmp_path, monkeypatch, name):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(OSError, match="make room"):
        ens.synth.write(tmp_path / name)


def reopened(ens, folder, name):
    path = folder / f"{len(list(folder.iterdir()))}-{name}"
    ens.to_zarr(path, consolidated=False) if name == "plain.zarr" else ens.synth.write(path)
    return xr.open_dataset(path, chunks={}, engine="zarr" if name.endswith(".zarr") else "netcdf4")


CHANGES = {
    "chunk": lambda e, _: e.chunk({"realization": 3, "time": 7}),
    "load": lambda e, _: e.compute(),
    "transpose": lambda e, _: e.transpose(*reversed(list(e.dims))),
    "one realization": lambda e, _: e.isel(realization=-1),
    "one step": lambda e, _: e.isel(time=-1),
    "one site": lambda e, _: e.isel(site=-1),
    "backwards": lambda e, _: e.isel({dim: slice(None, None, -1) for dim in e.dims}),
    "mean in time": lambda e, _: e.mean("time"),
    "by month": lambda e, _: e.groupby("time.month").mean(),
    "whole numbers": lambda e, _: e.round().astype("int32"),
    "true or false": lambda e, _: e.assign(wet=e.rain > 1),
    "mask": lambda e, _: e.where(e.flow > 1),
    "side variable": lambda e, _: e.assign(top=e.flow.max("realization")),
    "lazy coordinate": lambda e, _: e.assign_coords(total=e.flow.sum("time")),
    "text labels": lambda e, _: e.assign_coords(realization=e.realization.astype(str)),
    "noleap": lambda e, _: e.convert_calendar("noleap"),
    "at noon": lambda e, _: e.assign_coords(time=e.time + np.timedelta64(12, "h")),
    "later": lambda e, _: e.assign_coords(time=e.time.copy(data=e.time + np.timedelta64(999, "D"))),
    "rename": lambda e, _: e.rename(time="date", flow="river flow"),
    "attributes": lambda e, _: e.assign_attrs(checked=True, nothing=None),
    "via NetCDF": lambda e, folder: reopened(e, folder, "a.nc"),
    "via Zarr": lambda e, folder: reopened(e, folder, "a.zarr"),
    "via to_zarr": lambda e, folder: reopened(e.compute(), folder, "plain.zarr"),
}


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=40)
@given(st.lists(st.sampled_from(list(CHANGES)), max_size=4), st.sampled_from(["b.nc", "b.zarr"]))
def test_whatever_xarray_does_is_written_and_comes_back(months, tmp_path_factory, changes, name):
    folder = tmp_path_factory.mktemp("changes")
    ens = months.synth.kirsch(n_realizations=4, n_years=2, chunks=2, seed=1)
    for change in changes:
        # One change may remove what the next needs; our own writer gets no such pardon.
        with suppress(() if change in ("via NetCDF", "via Zarr") else Exception):
            ens = CHANGES[change](ens, folder)
    with reopened(ens, folder, name) as found:
        xr.testing.assert_equal(found.compute(), ens.compute())


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_the_parts_of_a_job_array_merge(months, ens, tmp_path, name):
    for first in (0, 10):
        ens.isel(realization=slice(first, first + 10)).synth.write(tmp_path / f"part-{first}.nc")
    with xr.open_mfdataset(str(tmp_path / "part-*.nc")) as parts:
        parts.synth.write(tmp_path / name)
    xr.testing.assert_equal(load_written(tmp_path / name), ens.isel(realization=slice(20)))


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e: e.rename(flow="flow m3/s"), "'flow m3/s'.*no slash"),
        (lambda e: e.rename(flow=7), "the name 7"),
        (lambda e: e.stack(both=["site", "time"]), "MultiIndex.*reset_index"),
    ],
)
def test_what_no_file_can_hold_is_refused_with_the_cause(ens, tmp_path, name, change, message):
    with pytest.raises(ValueError, match=message):
        change(ens).synth.write(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_output_is_kept_when_another_program_holds_the_target(ens, tmp_path, monkeypatch):
    def held(self, target):
        raise PermissionError("Access is denied")

    (tmp_path / "out.nc").write_text("open elsewhere", encoding="utf-8")
    monkeypatch.setattr(Path, "replace", held)
    with pytest.raises(PermissionError, match=r"kept as .*out-2\.nc"):
        ens.synth.write(tmp_path / "out.nc", overwrite=True)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out-2.nc"), ens)


def test_the_scratch_folder_has_ordinary_rights(tmp_path):
    (tmp_path / "ordinary").mkdir()
    with scratch_folder(tmp_path) as scratch:
        assert scratch.stat().st_mode == (tmp_path / "ordinary").stat().st_mode


def test_an_ordinary_folder_is_never_replaced(ens, tmp_path):
    (tmp_path / "work.zarr").mkdir()
    (tmp_path / "work.zarr" / "thesis.txt").write_text("precious", encoding="utf-8")
    with pytest.raises(IsADirectoryError):
        ens.synth.write(tmp_path / "work.zarr", overwrite=True)


def test_coordinates_in_a_file_are_described_and_have_no_fill_value(ens, tmp_path):
    ens.synth.write(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert (file["flow"].coordinates, file["area"].long_name) == ("area", "area")
        assert not [name for name in ens.coords if "_FillValue" in file[name].ncattrs()]


@given(st.lists(st.integers(1, 500), min_size=1, max_size=30), st.floats(1, 1e9))
def test_batches_cover_every_realization_once(sizes, each):
    covered = [i for batch in batches(sizes, each) for i in range(batch.start, batch.stop)]
    assert covered == list(range(sum(sizes)))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_tables_hold_the_exact_values(ens, tmp_path, monkeypatch, dtype):
    monkeypatch.setattr("xsynth.writers.csv_tables._ROW_BLOCK_VALUES", 120)
    ens = ens.astype(dtype)
    paths = ens.synth.to_csv(tmp_path / "tables")
    assert paths == [tmp_path / "tables" / f"{v}_{s}.csv" for v in ens for s in ens.site.values]
    assert sorted(paths) == sorted((tmp_path / "tables").iterdir())
    table = pd.read_csv(paths[4], index_col="time", parse_dates=True, dtype=str).map(float)
    assert list(table.columns) == [str(k) for k in range(23)]
    assert_array_equal(table.index, ens.time)
    assert_array_equal(table.astype(dtype), ens.rain.sel(site="002").T)
    with pytest.raises(FileExistsError):
        ens.synth.to_csv(tmp_path / "tables")


@pytest.mark.parametrize(
    "sites", [["../../up", "=1+1", "/etc/x"], ["a", "A", "x" * 400], ["é", "a\\b", "a\nb"]]
)
@pytest.mark.filterwarnings("ignore:some names would have been the same")
def test_names_stay_text_and_stay_in_the_folder(ens, tmp_path, sites):
    odd = ens.isel(realization=[0, 1]).assign_coords(site=sites, realization=["=cmd()", "-1+2"])
    paths = odd.rename(flow="..").synth.to_csv(tmp_path / "a" / "b")
    assert sorted(paths) == sorted(path for path in tmp_path.rglob("*") if path.is_file())
    assert {path.parent for path in paths} == {tmp_path / "a" / "b"}
    assert len({path.name.lower() for path in paths}) == 6
    assert paths[0].read_text(encoding="utf-8").splitlines()[0] == "time,'=cmd(),'-1+2"


def test_a_failed_export_leaves_no_table(ens, tmp_path):
    with pytest.raises(ZeroDivisionError):
        failing(ens, ZeroDivisionError).synth.to_csv(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_missing_series_gets_a_warning_instead_of_a_table(ens, tmp_path):
    with pytest.warns(UserWarning, match="flow at 001"):
        assert len(ens.flow.where(ens.site != "001", np.nan).synth.to_csv(tmp_path)) == 2


@pytest.mark.parametrize("chunks", [1, 4, 7, 23])
@pytest.mark.parametrize("bytes_on_disk", [(2_500, 10**6), (1, 500)], ids=["joined", "split"])
def test_zarr_chunks_need_not_match_those_computed(
    ens, tmp_path, monkeypatch, chunks, bytes_on_disk
):
    monkeypatch.setattr("xsynth.writers.zarr_store._SMALLEST_CHUNK", bytes_on_disk[0])
    monkeypatch.setattr("xsynth.writers.streaming._LARGEST_CHUNK", bytes_on_disk[1])
    monkeypatch.setattr("xsynth.writers.streaming._MOST_BATCH_BYTES", 12_000)
    grid = ens.synth.rescale(mean=xr.DataArray([0.5, 1.0], dims="climate"))[["flow"]]
    grid = grid.isel(time=slice(35)).chunk(realization=chunks)
    grid.synth.write(tmp_path / "a.zarr")
    xr.testing.assert_equal(load_written(tmp_path / "a.zarr"), grid.compute())
