"""Every kind of file says what it is, in words that other tools trust."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compliance_checker.base import BaseCheck
from compliance_checker.runner import CheckSuite
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import generate, made_up_grid
from xsynth.data.invented import hourly_station

FEW = {"n_realizations": 3, "n_years": 4}
# docs/ensembles.md gives the reasons.
DELIBERATE = (
    "dimensions are not in the recommended order",
    "must not have the _FillValue attribute",  # xarray's own to_netcdf adds it.
)


def projected_grid():
    grid = made_up_grid(3, 3).rename(lat="y", lon="x").to_dataset()
    for axis in "xy":
        metres = 1000.0 * np.arange(3)
        about = {"standard_name": f"projection_{axis}_coordinate", "units": "m"}
        grid[axis] = axis, metres, about | {"axis": axis.upper(), "bounds": f"{axis}_bnds"}
        grid[f"{axis}_bnds"] = (axis, "nv"), metres[:, None] + [-500, 500]
    projection = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": 10.0,
        "latitude_of_projection_origin": 52.0,
    }
    grid["crs"] = (), np.int32(0), projection
    grid.pr.attrs |= {"grid_mapping": "crs", "long_name": "rain"}
    return xr.decode_cf(grid, decode_coords="all")


@pytest.fixture(scope="module")
def outputs(delaware, station):
    months = generate(delaware, "ilich", **FEW)
    many = generate(delaware, "ilich", n_realizations=4, n_years=30)
    scenarios = xr.DataArray([0.8, 1.0], {"drier": [0.8, 1.0]})
    hours = hourly_station(3)
    return {
        "months": lambda: months,
        "weeks": lambda: generate(delaware, "kirsch", freq="weekly", **FEW),
        "one variable": lambda: generate(delaware.streamflow, "kirsch", **FEW),
        "weather": lambda: generate(station, "kirsch", **FEW).synth.disaggregate(station),
        "hours": lambda: (
            hours.resample(time="D")
            .mean()[["tas"]]
            .synth.disaggregate(hours[["tas"]], freq="hourly")
        ),
        "scenarios": lambda: months.synth.rescale(mean=scenarios),
        "grid": lambda: generate(projected_grid(), "kirsch", **FEW),
        "reservoir": lambda: months.synth.reservoir(capacity=1e8, demand=50),
        "reliability": lambda: months.synth.reliability(capacity=1e8, demand=50),
        "return levels": lambda: many.synth.return_levels(return_periods=[2, 10]),
        "design droughts": lambda: many.synth.design_droughts(return_period=10, n_events=2),
    }


def passed(result):
    return result.value is True or (result.value is not False and len(set(result.value)) == 1)


@functools.cache
def checkers():
    suite = CheckSuite()
    suite.load_all_available_checkers()
    return suite


def complaints(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        suite = checkers()
        with suite.load_dataset(str(path)) as file:
            results, errors = suite.run_all(file, ["cf:1.11"])["cf:1.11"]
    # It cannot subtract the text that labels sites, which is a deliberate deviation.
    assert set(errors) <= {"check_coordinate_variables_strict_monotonicity"}
    serious = [
        result for result in results if result.weight >= BaseCheck.MEDIUM and not passed(result)
    ]
    return [f"{result.name}: {message}" for result in serious for message in result.msgs]


@pytest.mark.parametrize(
    "name",
    ["months", "weeks", "one variable", "weather", "hours", "scenarios", "grid", "reservoir",
     "reliability", "return levels", "design droughts"],
)  # fmt: skip
def test_the_compliance_checker_finds_only_what_is_deliberate(outputs, name, tmp_path):
    made = outputs[name]()
    (made.synth.write if "realization" in made.dims else made.to_netcdf)(tmp_path / "out.nc")
    found = complaints(tmp_path / "out.nc")
    assert [text for text in found if not any(allowed in text for allowed in DELIBERATE)] == []


def test_a_file_says_that_it_is_synthetic_and_credits_its_record(months, tmp_path):
    about = {"title": "Gauges", "source": "An agency", "frequency": "day", "tracking_id": "x-1"}
    ens = generate(months.assign_attrs(about, license="CC-BY"), "kirsch")
    for made in (ens, ens.synth.rescale(mean=0.9), generate(ens.isel(realization=0), "kirsch")):
        assert {key: made.attrs[f"record_{key}"] for key in about} == about
        assert not {"frequency", "tracking_id"} & set(made.attrs)
        assert "Synthetic" in made.title and "not observations" in made.source
        assert made.license == "CC-BY"
    ens.flow.synth.write(tmp_path / "flow.nc")
    assert "not observations" in xr.load_dataset(tmp_path / "flow.nc").source


def test_a_grid_keeps_its_projection_and_its_cells(outputs, tmp_path):
    outputs["grid"]().synth.write(tmp_path / "grid.nc")
    read, grid = xr.load_dataset(tmp_path / "grid.nc", decode_coords="all"), projected_grid()
    assert read[read.pr.encoding["grid_mapping"]].attrs.items() >= grid.crs.attrs.items()
    assert_allclose(read[read.x.encoding["bounds"]], grid.x_bnds)


def test_cell_methods_name_time_once_and_keep_a_daily_maximum(station):
    months = generate(station, "kirsch", **FEW)
    days = months.synth.disaggregate(station)
    assert days.tasmax.cell_methods == "time: maximum"
    assert all(x.cell_methods.count("time:") == 1 for x in [*months.values(), *days.values()])


@pytest.mark.parametrize("sites", [0, slice(None)])
def test_a_table_for_each_realization_has_every_series_and_its_units(months, tmp_path, sites):
    ens = generate(months.isel(site=sites), "kirsch", **FEW)
    paths = ens.synth.to_csv(tmp_path, by="realization")
    assert [path.name for path in paths] == [f"realization_{r}.csv" for r in range(3)]
    read = xsynth.open_record(paths[2])
    for name, made in ens.isel(realization=2).items():
        assert read[name].units == made.units
        assert_allclose(read[name].squeeze(), made)


def test_overwriting_leaves_no_stale_weights(months, tmp_path):
    ens = generate(months, "kirsch", n_realizations=20, n_years=5)
    weighted = set(ens.synth.representative(3).synth.to_csv(tmp_path))
    plain = set(ens.synth.to_csv(tmp_path, overwrite=True))
    assert weighted > plain == set(tmp_path.iterdir())


def test_design_droughts_of_scenarios_export_their_return_periods(months, tmp_path):
    ens = generate(months.flow, "ilich", n_realizations=10, n_years=30)
    futures = ens.synth.rescale(mean=xr.DataArray([0.8, 1], {"climate": ["dry", "now"]}))
    events = futures.synth.design_droughts(return_period=20, n_events=2)
    tables = [pd.read_csv(path) for path in events.synth.to_csv(tmp_path)]
    (table,) = [table for table in tables if "return_period" in table]
    assert_allclose(np.sort(table.return_period), np.sort(events.return_period, axis=None))
