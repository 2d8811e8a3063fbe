"""Put the time axis and the record's labels on a lazy (realization, time, series) array."""

from collections.abc import Hashable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from xsynth.ensemble import blocks
from xsynth.record.series.layout import Layout
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis


def time_coordinates(axis: TimeAxis, like: xr.Dataset | None = None) -> dict[str, xr.Variable]:
    """`time` stamps each step at its start. Dates are slow to make, so `like` lends its own."""
    calendar, held = axis.calendar, like["time"].to_numpy() if like else np.empty(0)
    if calendars.regular_step(held) and np.array_equal(calendars.to_seconds(held)[1], axis.starts):
        assert like is not None
        starts, dates = like.indexes["time"], np.append(held, held[-1] + (held[-1] - held[-2]))
    else:
        dates = calendars.to_dates(calendar, axis.edges, compact=axis.step == "sub-daily")
        starts = dates[:-1]
    unit = "hours" if axis.step == "sub-daily" else "days"
    encoding = {
        "units": f"{unit} since {calendars.describe(calendar, axis.starts[0])}",
        "calendar": calendar,
        "dtype": "float64",
        "_FillValue": None,
    }
    attrs = {"standard_name": "time", "long_name": "time", "axis": "T", "bounds": "time_bnds"}
    if axis.step == "sub-daily":
        attrs["comment"] = "each stamp is the start of its step, on the record's own clock"
    if calendar in (calendars.GREGORIAN, "julian"):
        attrs["units_metadata"] = "leap_seconds: none"
    bounds = sliding_window_view(dates, 2)
    bounds = bounds if axis.step == "sub-daily" else bounds.copy()  # Hours are too many to copy.
    return {
        "time": xr.IndexVariable("time", starts, attrs, encoding),
        "time_bnds": xr.Variable(("time", "bnds"), bounds, encoding=encoding),
    }


def realization_axis(first: int, count: int, labels: NDArray[Any] | None = None) -> xr.Variable:
    if labels is not None:
        return xr.Variable("realization", labels, {"long_name": "realization"})
    attrs = {"standard_name": "realization", "long_name": "realization", "units": "1"}
    return xr.Variable("realization", np.arange(first, first + count, dtype=np.int32), attrs)


def label(
    values: da.Array,
    dims: tuple[Hashable, ...],
    layout: Layout,
    coords: Mapping[Any, Any],
    dtype: Any,
) -> xr.Dataset:
    """Deal the series, on the last axis of `values` and after `dims`, into their variables."""
    variables = {}
    for name, template in layout.template.data_vars.items():
        numbers = layout.numbers(name)
        data = blocks.map_chunks(
            _variable_block,
            values,
            numbers=numbers,
            as_type=np.dtype(dtype),
            drop_axis=len(dims) if numbers.ndim == 0 else None,
            new_axis=list(range(values.ndim, len(dims) + numbers.ndim)) or None,
            chunks=(*values.chunks[:-1], *((size,) for size in numbers.shape)),
            meta=np.empty((0,) * (len(dims) + numbers.ndim), dtype),
        )
        variables[name] = xr.Variable((*dims, *template.dims), data, described(template))
    static = layout.template.drop_vars(layout.names).copy(deep=True)
    ensemble = static.assign_coords(coords).assign(variables)
    for name in static.coords:
        ensemble.variables[name].encoding["_FillValue"] = None
    return ensemble


def described(variable: xr.DataArray) -> dict[Any, Any]:
    """Its attributes, with the name as `long_name` if it lacks the description that CF asks for."""
    named = {"long_name", "standard_name"} & set(variable.attrs)
    return dict(variable.attrs) if named else {**variable.attrs, "long_name": str(variable.name)}


def _variable_block(block: NDArray[Any], numbers: NDArray[Any], as_type: Any) -> NDArray[Any]:
    flat = numbers.ravel()
    if flat.min() >= 0 and (np.diff(flat) == 1).all():
        part = block[..., flat[0] : flat[-1] + 1]
    else:
        part = np.where(flat >= 0, block[..., flat], np.nan)
    # A strided view would keep the other variables' values alive.
    return np.ascontiguousarray(part, as_type).reshape(block.shape[:-1] + numbers.shape)
