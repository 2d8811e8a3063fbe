"""Put labels on results that are no ensembles: a value for each series, and perhaps realization."""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import labels
from xsynth.ensemble.credit import about_statistics
from xsynth.ensemble.provenance import plain_attrs
from xsynth.operations.inflows import Inflows
from xsynth.record.series.layout import Layout
from xsynth.record.series.variables import VARIABLE_DIM, as_dataset

Labelled = xr.Dataset | xr.DataArray


def is_lazy(obj: Labelled) -> bool:
    return any(variable.chunks for variable in as_dataset(obj).variables.values())


def labelled(
    found: da.Array,
    obj: Labelled,
    inflows: Inflows,
    grid: xr.DataArray,
    by_realization: bool = True,
    time: Mapping[Any, xr.Variable] | None = None,
) -> xr.Dataset:
    """Of (case, realization, time, series) values, which may lack either axis in the middle."""
    layout, coords = inflows.axes.layout, {name: c.variable for name, c in grid.coords.items()}
    if by_realization and "realization" in obj.coords:
        coords |= {n: c.variable for n, c in obj.coords.items() if c.dims == ("realization",)}
        numbers = coords["realization"] = obj["realization"].variable.copy(deep=False)
        numbers.attrs = plain_attrs(numbers.attrs)
    sizes = dict(grid.sizes)
    if by_realization and "realization" in obj.dims:
        sizes["realization"] = len(inflows.values)
    if time:
        sizes["time"], coords = found.shape[-2], {**coords, **time}
    found = found.reshape(*sizes.values(), found.shape[-1])
    ds = labels.label(found, tuple(sizes), layout, coords, np.float64).drop_attrs(deep=False)
    ds = ds.drop_vars("cell_methods", errors="ignore")
    return ds.assign({name: _ordered_like(ds[name], obj) for name in layout.names})


def _ordered_like(array: xr.DataArray, obj: Labelled) -> xr.DataArray:
    source = obj if isinstance(obj, xr.DataArray) else obj[array.name]
    return array.transpose(..., *(dim for dim in source.dims if dim in array.dims))


def in_the_form_of(obj: Labelled, result: xr.Dataset, layout: Layout) -> Any:
    """A DataArray for a DataArray."""
    if isinstance(obj, xr.DataArray):
        return result[layout.names[0]].rename(obj.name)
    return result.assign_attrs(about_statistics(obj) | result.attrs)


def side_by_side(ds: xr.Dataset) -> xr.DataArray:
    """Its only variable, or all of them along a new dimension, with no attributes."""
    array = ds.to_dataarray(VARIABLE_DIM) if len(ds) > 1 else next(iter(ds.values()))
    array = array.drop_vars("units", errors="ignore")
    array.attrs = {}
    return array
