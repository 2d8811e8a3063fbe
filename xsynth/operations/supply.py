"""How large a reservoir must be, and how well one of a given size does."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks, labels
from xsynth.ensemble.population import without_population
from xsynth.kernels.runtime import Floats
from xsynth.kernels.supply import reservoir
from xsynth.messages import listing
from xsynth.operations.factors import Factor, Form, by_series, by_variable, grid_of
from xsynth.operations.inflows import Inflows, broken
from xsynth.record import units
from xsynth.record.layout import Layout
from xsynth.record.variables import VARIABLE_DIM, as_dataset

Labelled = xr.Dataset | xr.DataArray
_DEMAND = Form("value", positive=False)
_MEASURES = {
    "reliability": "share of the time in which the demand is met",
    "volumetric_reliability": "share of the demanded volume that is supplied",
    "resilience": "chance that a failure ends at the next step",
    "vulnerability": "mean over failures of the largest share of the demand that is not met",
}


class _Cases(NamedTuple):
    steps: reservoir.Steps
    demand: Floats  # (case, month, series)
    capacity: Floats | None  # (case, realization or 1, series)
    firsts: Sequence[int]  # the position of each chunk's first realization


def storage(obj: Labelled, demand: Factor, options: Mapping[str, Any]) -> Any:
    inflows = _inflows(obj, demand, options)
    result = _run(obj, inflows, demand, None)[0]
    for name, numbers in inflows.layout.template.data_vars.items():
        result[name].attrs = {"long_name": "storage that meets the demand without fail"}
        volume_units = np.asarray(np.append(inflows.volume_units, "")[numbers.to_numpy()])
        if "units" in numbers.coords:  # as for variables that are stacked along a dimension
            by_place = xr.Variable(numbers.dims, volume_units)
            alike = set(numbers.dims) - set(numbers["units"].dims)
            result.coords["units"] = by_place[dict.fromkeys(alike, 0)]
        elif text := max(volume_units.flat):
            result[name].attrs["units"] = str(text)
    if isinstance(obj, xr.DataArray):
        return result[inflows.layout.names[0]].rename(obj.name)
    return result


def reliability(
    obj: Labelled, capacity: Factor, demand: Factor, options: Mapping[str, Any]
) -> xr.Dataset:
    inflows = _inflows(obj, demand, options)
    measures = {}
    for measure, ds in zip(_MEASURES, _run(obj, inflows, demand, capacity), strict=True):
        array = ds.to_dataarray(VARIABLE_DIM) if len(ds) > 1 else ds[inflows.layout.names[0]]
        measures[measure] = array.drop_vars("units", errors="ignore")
        measures[measure].attrs = {"long_name": _MEASURES[measure], "units": "1"}
    return xr.Dataset(measures)


def _inflows(obj: Labelled, demand: Factor, options: Mapping[str, Any]) -> Inflows:
    if isinstance(demand, Mapping) and options["variables"] is None:
        options = {**options, "variables": list(demand)}
    return Inflows.of(obj, options)


def _run(
    obj: Labelled, inflows: Inflows, demand: Factor, capacity: Factor | None
) -> list[xr.Dataset]:
    """The storage or, given a capacity, each of the measures."""
    layout, values, realization = inflows.layout, inflows.values, inflows.realization
    own_units = [str(series.attrs.get("units", "")) for series in layout.series]
    demands = _checked("demand", demand, layout, _DEMAND, own_units)
    members = [] if realization is None else realization.to_numpy().tolist()
    form = _DEMAND._replace(dim="realization", labels=members)
    sizes = {}
    if capacity is not None:
        sizes = _checked("capacity", capacity, layout, form, inflows.volume_units)
    grid = grid_of([*sizes.values(), *demands.values()], layout)
    n_series = len(layout.series)
    by_month = by_series(demands, layout, grid).reshape(grid.size, -1, n_series)
    cases = _Cases(
        inflows.steps,
        np.ascontiguousarray(np.broadcast_to(by_month, (grid.size, 12, n_series))),
        by_series(sizes, layout, grid, form).reshape(grid.size, -1, n_series) if sizes else None,
        np.cumsum((0, *values.chunks[0])).tolist(),
    )
    n_results = len(_MEASURES) if sizes else 1
    found = da.map_blocks(
        _block,
        values,
        blocks.shared(cases, "cases"),
        grid.shape,
        drop_axis=1,
        new_axis=list(range(1 + grid.ndim)),
        chunks=((n_results,), *((size,) for size in grid.shape), values.chunks[0], (n_series,)),
        meta=np.empty((0,) * (grid.ndim + 3)),
    )
    coords = {name: c.variable for name, c in grid.coords.items()}
    if realization is not None and "realization" in obj.coords:
        coords["realization"] = without_population(realization)
    results = []
    for i in range(n_results):
        part, dims = found[i], (*grid.dims, "realization")
        if realization is None:
            part, dims = part[..., 0, :], grid.dims
        ds = labels.label(part, dims, layout, coords, np.float64).drop_attrs(deep=False)
        ds = ds.drop_vars("cell_methods", errors="ignore")
        results.append(ds.assign({n: _ordered_like(ds[n], obj) for n in layout.names}))
    if any(variable.chunks for variable in as_dataset(obj).variables.values()):
        return results
    # What dask does not hold is answered at once, as in xarray, and is not sent to a cluster.
    return list(dask.compute(*results, scheduler="threads"))


def _ordered_like(array: xr.DataArray, obj: Labelled) -> xr.DataArray:
    source = obj if isinstance(obj, xr.DataArray) else obj[array.name]
    return array.transpose(..., *(dim for dim in source.dims if dim in array.dims))


def _checked(
    option: str, given: Factor, layout: Layout, form: Form, expected_units: list[str]
) -> dict[Hashable, xr.DataArray]:
    missing = dict.fromkeys(layout.names, xr.DataArray(math.nan))
    arrays = by_variable(option, given, layout, missing, form)
    if lacking := [name for name, array in arrays.items() if array is missing[name]]:
        raise ValueError(
            f"{option} has no value for {listing(lacking)}; give one for each variable"
        )
    for series, expected in zip(layout.series, expected_units, strict=True):
        stated = str(arrays[series.name].attrs.get("units", ""))
        # Arithmetic leaves stale units of another kind behind, so only a like kind is judged.
        alike = units.parse(expected) is not None and units.has_dimension(stated, expected)
        if alike and not units.same(stated, expected):
            raise ValueError(
                f"{option} is in {stated!r}, but for {series.label} it must be in {expected!r}; "
                "convert it"
            )
    return arrays


def _block(
    inflow: Floats, cases: _Cases, grid: tuple[int, ...], block_id: tuple[int, ...] = ()
) -> Floats:
    """(result, *grid, realization, series)."""
    if cases.capacity is None:
        never = np.zeros(inflow.shape[1], bool)
        found = reservoir.sequent_peak(inflow, cases.demand, cases.steps, never)[None]
    else:
        first = cases.firsts[block_id[-2]]
        rows = (first + np.arange(len(inflow))) % cases.capacity.shape[1]
        capacity = np.ascontiguousarray(cases.capacity[:, rows])
        found = np.array(reservoir.performance(inflow, cases.demand, cases.steps, capacity))
        found[:, np.isnan(capacity)] = np.nan
    found = np.where(np.isnan(cases.demand).any(axis=1, keepdims=True), np.nan, found)
    if np.isnan(inflow.sum()):
        found = np.where(broken(inflow), np.nan, found)
    return found.reshape(len(found), *grid, *found.shape[2:])
