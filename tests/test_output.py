"""Streaming to NetCDF, Zarr and CSV."""

import shutil
from types import SimpleNamespace

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from xsynth.ensemble.intake import batches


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
        reopened = xr.load_dataset(tmp_path / name)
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
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name), ens.isel(realization=[0]).compute())
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_too_little_room_is_refused_at_once(ens, tmp_path, monkeypatch, name):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(OSError, match="make room"):
        ens.synth.write(tmp_path / name)


def test_an_ordinary_folder_is_never_replaced(ens, tmp_path):
    (tmp_path / "work.zarr").mkdir()
    (tmp_path / "work.zarr" / "thesis.txt").write_text("precious")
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
    table = pd.read_csv(paths[4], index_col="time", parse_dates=True, float_precision="round_trip")
    assert list(table.columns) == [str(k) for k in range(23)]
    assert_array_equal(table.index, ens.time)
    assert_array_equal(table.astype(dtype), ens.rain.sel(site="002").T)
    with pytest.raises(FileExistsError):
        ens.synth.to_csv(tmp_path / "tables")


@pytest.mark.parametrize(
    "sites", [["../../up", "=1+1", "/etc/x"], ["a", "A", "x" * 400], ["é", "a\\b", "a\nb"]]
)
def test_names_stay_text_and_stay_in_the_folder(ens, tmp_path, sites):
    odd = ens.isel(realization=[0, 1]).assign_coords(site=sites, realization=["=cmd()", "-1+2"])
    paths = odd.rename(flow="..").synth.to_csv(tmp_path / "a" / "b")
    assert sorted(paths) == sorted(path for path in tmp_path.rglob("*") if path.is_file())
    assert {path.parent for path in paths} == {tmp_path / "a" / "b"}
    assert len({path.name.lower() for path in paths}) == 6
    assert paths[0].read_text().splitlines()[0] == "time,'=cmd(),'-1+2"


def test_a_failed_export_leaves_no_table(ens, tmp_path):
    with pytest.raises(ZeroDivisionError):
        failing(ens, ZeroDivisionError).synth.to_csv(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_missing_series_gets_a_warning_instead_of_a_table(ens, tmp_path):
    with pytest.warns(UserWarning, match="flow at 001"):
        assert len(ens.flow.where(ens.site != "001", np.nan).synth.to_csv(tmp_path)) == 2
