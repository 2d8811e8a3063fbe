"""Whatever xarray has done to an ensemble, make it one that a file gives back equal, or refuse."""

import re
from collections.abc import Hashable
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xsynth.ensemble.credit import about_array
from xsynth.ensemble.labels import described
from xsynth.record.series.attributes import portable_attrs
from xsynth.record.series.variables import as_dataset
from xsynth.record.time import calendars
from xsynth.record.time.axis import HOUR
from xsynth.record.time.timeline import bounds_name, enclosing

_GREGORIAN_REFORM = int(calendars.day_number(calendars.GREGORIAN, 1583)) * calendars.DAY


def storable(obj: xr.Dataset | xr.DataArray) -> tuple[xr.Dataset, list[Hashable]]:
    """The dataset, with everything loaded but the variables to stream, and their names."""
    ds = as_dataset(obj, "the ensemble")
    _check_names(ds)
    names = [
        name
        for name, variable in ds.data_vars.items()
        if "realization" in variable.dims and variable.dtype.kind in "fiu" and variable.size
    ]
    rest = xr.Dataset({n: v for n, v in ds.variables.items() if n not in names}, {}).compute()
    # An earlier file's packing, chunks and codecs suit neither these values nor this format.
    variables = {
        name: xr.Variable(v.dims, v._data if name in names else _plain(rest.variables[name]))
        for name, v in ds.variables.items()
    }
    cell_bounds = {bounds_name(ds[name]) for name in variables}
    for name, variable in variables.items():
        labelled = name in ds.coords and name not in cell_bounds and "bnds" not in variable.dims
        variable.attrs = portable_attrs(described(ds[name]) if labelled else ds[name].attrs)
        if name in ds.coords:
            variable.encoding["_FillValue"] = None
        if bounds := bounds_name(ds[name]):
            variable.attrs["bounds"] = bounds
    _encode_dates(variables)
    coords = {name: variables.pop(name) for name in ds.coords}
    attrs = about_array(obj) if isinstance(obj, xr.DataArray) else ds.attrs
    return xr.Dataset(variables, coords, portable_attrs(attrs, keep_all=True)), names


def _plain(variable: xr.Variable) -> Any:
    values = variable.to_numpy()
    return values.astype(object) if values.dtype.kind == "T" else values


def _check_names(ds: xr.Dataset) -> None:
    for dim, index in ds.indexes.items():
        if isinstance(index, pd.MultiIndex) and dim in ds.dims:
            raise ValueError(
                f"{dim!r} is a MultiIndex, which no file can hold; first call "
                f"unstack({dim!r}) or reset_index({dim!r})"
            )
    for name in {**ds.variables, **ds.sizes}:
        spaced = name in ds.coords and name not in ds.dims and re.search(r"\s", str(name))
        if not isinstance(name, str) or spaced or not re.fullmatch(r"\w[^/\\\0-\37]*(?<! )", name):
            raise ValueError(
                f"a file cannot hold the name {name!r}; rename it to text that starts with a "
                "letter and has no slash (nor, for a coordinate, a space)"
            )


def _encode_dates(variables: dict[Hashable, xr.Variable]) -> None:
    """Turn whole hours into numbers here, since xarray takes ten times as long over cftime."""
    seconds = {name: hours for name, v in variables.items() if (hours := _whole_hours(v))}
    origins = {name: int(stamps.min()) for name, (_, stamps) in seconds.items()}
    linked = set()
    for name, variable in variables.items():
        bounds = variable.attrs.get("bounds")
        if name in seconds and bounds in seconds:
            (calendar, stamps), (other, ends) = seconds[name], seconds[bounds]
            if calendar == other and enclosing(ends, stamps):
                origins[bounds] = origins[name]
                linked.add(bounds)
                continue
        # Bounds that no longer fit are kept, but not as those of the time axis.
        if bounds not in variables or name in seconds or bounds in seconds:
            variable.attrs.pop("bounds", None)
    by_day = not any(
        (stamps // calendars.DAY * calendars.DAY != stamps).any() for _, stamps in seconds.values()
    )
    unit, length = ("days", calendars.DAY) if by_day else ("hours", HOUR)
    for name, (calendar, stamps) in seconds.items():
        variable, origin = variables[name], origins[name]
        units = {"units": f"{unit} since {calendars.describe(calendar, origin)}"}
        stated = getattr(variable.to_numpy().flat[0], "calendar", calendar)
        attrs = variable.attrs | ({} if name in linked else {**units, "calendar": stated})
        numbers = (stamps - origin) // length
        numbers = numbers.astype(np.float64 if by_day or numbers.max() >= 2**31 else np.int32)
        variables[name] = xr.Variable(variable.dims, numbers, attrs, {"_FillValue": None})


def _whole_hours(variable: xr.Variable) -> tuple[str, Any] | None:
    if not variable.size or variable.dtype.kind not in "MO":
        return None
    dates = variable.to_numpy()
    if dates.dtype.kind == "M" and (dates.astype("datetime64[h]") != dates).any():
        return None
    columns = list(dates.reshape(len(dates), -1).T) if dates.ndim else [dates.ravel()]
    unchecked = (
        date for column in columns if not calendars.regular_step(column) for date in column
    )
    if dates.dtype.kind == "O" and not all(isinstance(date, cftime.datetime) for date in unchecked):
        return None
    (calendar, *_), by_column = zip(*map(calendars.to_seconds, columns), strict=True)
    seconds = np.column_stack(by_column).reshape(dates.shape)
    reformed = getattr(dates.flat[0], "calendar", "") == "standard"
    if (seconds // HOUR * HOUR != seconds).any() or (
        reformed and seconds.min() < _GREGORIAN_REFORM
    ):
        return None
    return calendar, seconds
