"""Files for other models, read back with the libraries that those use."""

import sys
from datetime import datetime

import numpy as np
import pytest
import tables
import xarray as xr
from hecdss import HecDss

from tests.helpers import generate
from xsynth.cli import main
from xsynth.writers import streaming


@pytest.fixture(scope="module")
def ensemble(months):
    return generate(months, "kirsch", n_realizations=3, n_years=6)


def with_step(basin, step, **options):
    freq = "weekly" if step == "weekly" else "monthly"
    ens = generate(basin, "kirsch", n_realizations=3, n_years=12, freq=freq, chunks=1, **options)
    return ens.synth.disaggregate(basin, seed=1) if step == "daily" else ens


@pytest.mark.parametrize("start_year", [2023, 2395])
@pytest.mark.parametrize(
    ("step", "interval"), [("daily", "1Day"), ("weekly", "IR-Decade"), ("monthly", "1Month")]
)
def test_dss_gives_back_values_dates_units_and_types(
    basin, step, interval, start_year, tmp_path, capfd
):
    ens = with_step(basin, step, start_year=start_year, first_realization=4)
    paths = ens.synth.to_dss(tmp_path / "out.dss")
    assert capfd.readouterr().out == ""
    assert paths[0] == f"/FLOW/001/FLOW//{interval}/C:000005|XSYNTH/"
    ends = [datetime(*d.timetuple()[:3]) for d in ens.time_bnds[:, 1].to_index()]
    kinds = {"flow": ("FLOW", "CMS", "PER-AVER"), "rain": ("PRECIP-INC", "MM", "PER-CUM")}
    with HecDss(str(tmp_path / "out.dss")) as file:
        assert len(list(file.get_catalog())) == 18
        for name, (parameter, *described) in kinds.items():
            found = file.get(f"/{name.upper()}/003/{parameter}//{interval}/C:000007|XSYNTH/")
            assert [found.units, found.data_type] == described
            assert found.times == ends
            np.testing.assert_array_equal(found.values, ens[name][2, :, 2])
    assert [path.name for path in tmp_path.iterdir()] == ["out.dss"]


@pytest.mark.filterwarnings("ignore:some names would have been the same")
def test_dss_names_gaps_and_limits(ensemble, tmp_path):
    flow = ensemble.flow.assign_coords(site=["Wisła/Kraków", "a", "A"]).assign_attrs(units="cfs")
    paths = flow.where(flow.time != flow.time[3]).synth.to_dss(tmp_path / "out.dss")
    assert [path.split("/")[2] for path in paths] == ["WIS_A_KRAKOW", "A", "A-2"]
    with HecDss(str(tmp_path / "out.dss")) as file:
        found = file.get(paths[2])
    assert (found.units, found.values[3] < -1e38, found.values[4]) == ("CFS", True, flow[0, 4, 2])
    with pytest.raises(ValueError, match=r"end in \.dss"):
        flow.synth.to_dss(tmp_path / "out.h5")
    late = flow.assign_coords(time=xr.date_range("9995", periods=72, freq="MS", use_cftime=True))
    with pytest.raises(ValueError, match="cannot hold the years 9995 to 10001"):
        late.synth.to_dss(tmp_path / "late.dss")


@pytest.mark.filterwarnings("ignore:some names would have been the same")
def test_pywr_arrays_give_back_values_and_dates(basin, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_MOST_BATCH_BYTES", 20_000)
    ens = with_step(basin, "daily")
    nodes = ens.assign_coords(site=["a b", "a-b", "3"]).synth.to_pywr(tmp_path / "out.h5")
    assert nodes[:3] == ["flow_a_b", "flow_a_b_2", "flow_3"]
    with tables.open_file(tmp_path / "out.h5") as file:
        np.testing.assert_array_equal(file.root.rain_a_b_2[:], ens.rain[..., 1].T)
        assert file.root.flow_3.attrs["units"] == "m3 s-1"
        assert [datetime(*row) for row in file.root.time[:].tolist()] == list(ens.indexes["time"])


def test_values_that_come_back_out_of_order_fail_the_export(ensemble, tmp_path, monkeypatch):
    read = tables.CArray.__getitem__
    monkeypatch.setattr(tables.CArray, "__getitem__", lambda *args: np.roll(read(*args), 1, axis=0))
    with pytest.raises(OSError, match="failed"):
        ensemble[["flow"]].synth.to_pywr(tmp_path / "out.h5")
    assert not list(tmp_path.iterdir())


def test_what_pywr_would_misread_is_said(basin, ensemble, tmp_path):
    with pytest.warns(UserWarning, match="rain holds amounts by step"):
        ensemble.synth.to_pywr(tmp_path / "months.h5")
    with pytest.warns(UserWarning, match="steps of 7 days"):
        with_step(basin.flow, "weekly").synth.to_pywr(tmp_path / "weeks.h5")
    with pytest.raises(ValueError, match="'noleap' calendar would drift"):
        with_step(basin.convert_calendar("noleap"), "daily").synth.to_pywr(tmp_path / "days.h5")


@pytest.mark.parametrize(("form", "library"), [("pywr", "tables"), ("dss", "hecdss")])
def test_exports_are_atomic_and_name_their_extra(ensemble, form, library, tmp_path, monkeypatch):
    def fail(block):
        raise ArithmeticError

    target, flow = tmp_path / "out.dss", ensemble.flow
    target.write_text("old", encoding="utf-8")
    with pytest.raises(FileExistsError):
        getattr(flow.synth, f"to_{form}")(target)
    failing = flow.copy(data=flow.data.map_blocks(fail, meta=flow.data._meta))
    with pytest.raises(ArithmeticError):
        getattr(failing.synth, f"to_{form}")(target, overwrite=True)
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == ["old"]
    with pytest.warns(UserWarning, match="nothing was written for flow at 002"):
        written = getattr(flow.where(flow.site != "002").synth, f"to_{form}")(
            target, overwrite=True
        )
    assert len(written) == 2
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"needs the '{form}' extra"):
        getattr(flow.synth, f"to_{form}")(target)


def test_the_command_line(ensemble, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ensemble[["flow"]].synth.write("ens.nc")
    assert main(["export", "ens.nc", "--format", "pywr", "-o", "inflows.hdf"]) == 0
    assert main(["export", "ens.nc", "-o", "inflows.dss"]) == 0
    assert main(["export", "ens.nc", "--format", "csv", "-o", "tables"]) == 0
    assert "/FLOW/001/FLOW//1Month/C:000001|XSYNTH/" in capsys.readouterr().out
    assert tables.is_pytables_file("inflows.hdf")
    assert main(["export", "ens.nc", "--format", "pywr", "-o", "ens.nc", "--overwrite"]) == 1


@pytest.mark.parametrize("days_later", [3, 6])
@pytest.mark.filterwarnings("ignore:this is a Kirsch ensemble")
def test_weeks_keep_their_days_wherever_they_are_stamped(basin, days_later, tmp_path):
    weeks = with_step(basin.flow, "weekly")
    restamped = weeks.assign_coords(time=weeks.time + np.timedelta64(days_later, "D"))
    path = restamped.synth.to_dss(tmp_path / "out.dss")[0]
    with HecDss(str(tmp_path / "out.dss")) as file:
        assert file.get(path).times[:-1] == list(weeks.indexes["time"][1:])
    xr.testing.assert_equal(restamped.synth.storage(demand=30), weeks.synth.storage(demand=30))
