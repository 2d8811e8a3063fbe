"""How large a reservoir must be, and how well one of a given size does."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks, labels
from xsynth.ensemble.blocks import Place
from xsynth.ensemble.provenance import plain_attrs
from xsynth.handover import volumes as conversion
from xsynth.handover.factors import Axes, Form, Numbers, Part, grid_of, read_parts
from xsynth.handover.volumes import Volumes
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply import reservoir
from xsynth.messages import listing
from xsynth.operations.inflows import Gaps, Inflows
from xsynth.options.declared import Factor
from xsynth.record.series.variables import VARIABLE_DIM, as_dataset

Labelled = xr.Dataset | xr.DataArray
_DEMAND = Form("value", ("month",), "not negative")
_CAPACITY = _DEMAND._replace(along=("realization",))
_MEASURES = {
    "reliability": "share of the time in which the demand is met",
    "volumetric_reliability": "share of the demanded volume that is supplied",
    "resilience": "chance that a failure ends at the next step",
    "vulnerability": "mean over failures of the largest share of the demand that is not met",
}


class Cases(NamedTuple):
    steps: reservoir.Steps
    demand: Floats  # (case, month, series)
    capacity: Floats | None  # (case, realization or 1, series)

    def capacities(self, place: Place, count: int) -> Floats:
        assert self.capacity is not None
        return self.capacity.take(place.first + np.arange(count), axis=1, mode="wrap")

    def unknown(self, place: Place, gaps: Gaps) -> Array:
        """(case, realization, series): where the answer is NaN."""
        lacking = np.isnan(self.demand).any(axis=1, keepdims=True) | gaps.broken
        return (
            lacking
            if self.capacity is None
            else lacking | np.isnan(self.capacities(place, len(gaps.broken)))
        )


def storage(obj: Labelled, demand: Factor, options: Mapping[str, Any]) -> Any:
    inflows = inflows_for(obj, demand, options)
    layout, volumes = inflows.axes.layout, inflows.volumes()
    result = _run(obj, inflows, volumes, demand, None)[0]
    for name, numbers in layout.template.data_vars.items():
        result[name].attrs = {"long_name": "storage that meets the demand without fail"}
        volume_units = np.asarray(np.append(volumes.units, "")[numbers.to_numpy()])
        if "units" in numbers.coords:  # as for variables that are stacked along a dimension
            by_place = xr.Variable(numbers.dims, volume_units)
            alike = set(numbers.dims) - set(numbers["units"].dims)
            result.coords["units"] = by_place[dict.fromkeys(alike, 0)]
        elif text := max(volume_units.flat):
            result[name].attrs["units"] = str(text)
    if isinstance(obj, xr.DataArray):
        return result[layout.names[0]].rename(obj.name)
    return result


def reliability(
    obj: Labelled, capacity: Factor, demand: Factor, options: Mapping[str, Any]
) -> xr.Dataset:
    inflows = inflows_for(obj, demand, options)
    measures, found = {}, _run(obj, inflows, inflows.volumes(), demand, capacity)
    for measure, ds in zip(_MEASURES, found, strict=True):
        array = ds.to_dataarray(VARIABLE_DIM) if len(ds) > 1 else ds[inflows.axes.layout.names[0]]
        measures[measure] = array.drop_vars("units", errors="ignore")
        measures[measure].attrs = {"long_name": _MEASURES[measure], "units": "1"}
    return xr.Dataset(measures)


def inflows_for(obj: Labelled, demand: Factor, options: Mapping[str, Any]) -> Inflows:
    if isinstance(demand, Mapping) and options["variables"] is None:
        options = {**options, "variables": list(demand)}
    return Inflows.of(obj, options)


def _run(
    obj: Labelled, inflows: Inflows, volumes: Volumes, demand: Factor, capacity: Factor | None
) -> list[xr.Dataset]:
    """The storage or, given a capacity, each of the measures."""
    cases, grid = cases_of(inflows, volumes, demand, capacity)
    shape = 1 if capacity is None else len(_MEASURES), grid.size, len(inflows.summed)
    found = da.moveaxis(blocks.fold(_advance, _results, inflows.values, cases, shape), 0, -2)
    results = [labelled(part, obj, inflows, grid) for part in found]
    # What dask does not hold is answered at once, as in xarray, and is not sent to a cluster.
    return results if is_lazy(obj) else list(dask.compute(*results, scheduler="threads"))


def is_lazy(obj: Labelled) -> bool:
    return any(variable.chunks for variable in as_dataset(obj).variables.values())


def labelled(
    found: da.Array,
    obj: Labelled,
    inflows: Inflows,
    grid: xr.DataArray,
    by_realization: bool = True,
) -> xr.Dataset:
    """Of (case, realization, series) values, or of (case, series) ones."""
    layout, coords = inflows.axes.layout, {name: c.variable for name, c in grid.coords.items()}
    if by_realization and "realization" in obj.coords:
        coords |= {n: c.variable for n, c in obj.coords.items() if c.dims == ("realization",)}
        numbers = coords["realization"] = obj["realization"].variable.copy(deep=False)
        numbers.attrs = plain_attrs(numbers.attrs)
    sizes = dict(grid.sizes)
    if by_realization and "realization" in obj.dims:
        sizes["realization"] = len(inflows.values)
    found = found.reshape(*sizes.values(), found.shape[-1])
    ds = labels.label(found, tuple(sizes), layout, coords, np.float64).drop_attrs(deep=False)
    ds = ds.drop_vars("cell_methods", errors="ignore")
    return ds.assign({name: _ordered_like(ds[name], obj) for name in layout.names})


def _ordered_like(array: xr.DataArray, obj: Labelled) -> xr.DataArray:
    source = obj if isinstance(obj, xr.DataArray) else obj[array.name]
    return array.transpose(..., *(dim for dim in source.dims if dim in array.dims))


def cases_of(
    inflows: Inflows,
    volumes: Volumes,
    demand: Factor,
    capacity: Factor | None,
    called: str = "demand",
) -> tuple[Cases, xr.DataArray]:
    axes, n_series = inflows.axes, len(inflows.summed)
    demanded = _for_every_series(called, demand, axes, _DEMAND)
    sized = [] if capacity is None else _for_every_series("capacity", capacity, axes, _CAPACITY)
    grid = grid_of([*sized, *demanded])
    rows, months = np.arange(len(inflows.values)), np.arange(12)

    demands = Numbers.of(demanded, grid, n_series)
    by_month = np.empty((grid.size, 12, n_series))
    by_month[:] = [demands.at(case, rows, months, months)[0] for case in range(grid.size)]
    measure = conversion.of_demand(demands, axes.layout, volumes, inflows.days, inflows.own_steps)
    by_member = None
    if sized:
        sizes = Numbers.of(sized, grid, n_series)
        by_member = np.array(
            [sizes.at(case, rows, months, months)[:, 0] for case in range(grid.size)]
        )
        by_member *= conversion.of_capacity(sizes, axes.layout, volumes)
    steps = reservoir.Steps(inflows.days, axes.time.months, volumes.measure, measure)
    return Cases(steps, by_month, by_member), grid


def _for_every_series(option: str, given: Factor, axes: Axes, form: Form) -> list[Part]:
    series = axes.layout.series
    parts = read_parts(option, given, axes, form, np.ones(len(series), bool))
    covered = {s for part in parts for s in part.series}
    if lacking := {one.variable: None for s, one in enumerate(series) if s not in covered}:
        raise ValueError(
            f"{option} has no value for {listing(lacking)}; give one for each variable"
        )
    return parts


def _advance(
    place: Place, inflow: Floats, before: tuple[Floats, Gaps] | None, cases: Cases
) -> tuple[Floats, Gaps]:
    (state, gaps), steps = before or (None, None), cases.steps.during(place.steps)
    if cases.capacity is None:
        never = np.zeros(inflow.shape[1], bool)
        state = reservoir.sequent_peak(inflow, cases.demand, steps, never, state)
    else:
        capacity = cases.capacities(place, len(inflow))
        state = reservoir.simulate(inflow, cases.demand, steps, capacity, state)
    return state, Gaps.of(inflow, gaps)


def _results(place: Place, last: tuple[Floats, Gaps], cases: Cases) -> Floats:
    """(realization, result, case, series)."""
    state, gaps = last
    found = state[:1] if cases.capacity is None else np.array(reservoir.performance(state))
    return np.moveaxis(np.where(cases.unknown(place, gaps), np.nan, found), 2, 0)
