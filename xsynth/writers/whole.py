"""Write a whole ensemble to one NetCDF file or Zarr store."""

import importlib
import math
import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import cftime
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from xsynth.ensemble.labels import about_array, described
from xsynth.messages import import_extra
from xsynth.options.declared import PathLike
from xsynth.record.series.variables import as_dataset, portable_attrs
from xsynth.record.time import calendars
from xsynth.record.time.axis import HOUR
from xsynth.record.time.timeline import bounds_name, enclosing
from xsynth.writers.atomic import check_space, is_zarr, local_path, replacing
from xsynth.writers.streaming import Batches, computed, disk_chunks, is_cut_in_time

_OTHER_FORMATS = ".csv .tsv .txt .xls .xlsx .parquet .json .html .dss .zip .gz"


def check_format(path: PathLike) -> None:
    target = local_path(path)
    if target.suffix.lower() in _OTHER_FORMATS.split():
        raise ValueError(
            f"{path} would hold NetCDF, not what its name says. End it in .nc or .zarr; for tables "
            "and other formats, use to_csv or `xsynth export`"
        )
    if is_zarr(target):
        import_extra("zarr", "writing a .zarr store")


def write(obj: xr.Dataset | xr.DataArray, path: PathLike, options: Mapping[str, Any]) -> None:
    check_format(path)
    zarr = is_zarr(local_path(path))
    store = importlib.import_module("xsynth.writers.zarr_store").write if zarr else _write_netcdf
    with replacing(path, overwrite=options["overwrite"]) as temporary:
        ds, names = _storable(obj)
        # Zarr compresses, by an amount not known yet, so only a hopeless request is refused.
        check_space(temporary.parent, ds.nbytes // 4 if zarr else ds.nbytes)
        store(ds, names, temporary, computed(ds, names, options["progress"]))


# --------------------------------------------------------------------------------------------------
# Whatever xarray has done to an ensemble, make it one that a file gives back equal, or refuse.

_GREGORIAN_REFORM = int(calendars.day_number(calendars.GREGORIAN, 1583)) * calendars.DAY


def _storable(obj: xr.Dataset | xr.DataArray) -> tuple[xr.Dataset, list[Hashable]]:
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


# --------------------------------------------------------------------------------------------------
# Stream an ensemble to a NetCDF file.

_SMALLEST_CHUNK = 32_000  # bytes
_CACHE = 4_000_000  # Each value is written once, so the usual 64 MB for each variable is wasted.


def _write_netcdf(ds: xr.Dataset, names: list[Hashable], path: Path, parts: Batches) -> None:
    # xarray writes the labels; the variables are added empty, and filled as their values come.
    labels = ds.drop_vars(names).reset_coords()
    auxiliary = [str(name) for name in ds.coords if name not in ds.dims]
    attached = {name: [c for c in auxiliary if c in ds[name].coords] for name in names}
    if loose := [
        c
        for c in auxiliary
        if not any(c in its_coordinates for its_coordinates in attached.values())
    ]:
        labels = labels.assign_attrs(coordinates=" ".join(loose))
    with _library_errors():
        labels.to_netcdf(path, engine="netcdf4", unlimited_dims=[])
        file = netCDF4.Dataset(path, "a")
    try:
        with _library_errors():
            for name in names:
                chunks = disk_chunks(ds.variables[name], _SMALLEST_CHUNK, is_cut_in_time(ds, names))
                _add_variable(file, str(name), ds.variables[name], attached[name], chunks)
        for region, values in parts:
            with _library_errors():
                for name, variable in values.variables.items():
                    where = tuple(region.get(dim, slice(None)) for dim in variable.dims)
                    file[str(name)][where] = variable.to_numpy()
    except BaseException:
        with suppress(RuntimeError, OSError):  # the first failure is the one to report
            file.close()
        raise
    with _library_errors():
        file.close()


def _add_variable(
    file: netCDF4.Dataset,
    name: str,
    variable: xr.Variable,
    coordinates: list[str],
    chunks: tuple[int, ...],
) -> None:
    for dim, size in variable.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(str(dim), size)
    stored = file.createVariable(
        name,
        variable.dtype,
        [str(dim) for dim in variable.dims],
        chunksizes=chunks,
        fill_value=math.nan if variable.dtype.kind == "f" else None,
    )
    stored.set_var_chunk_cache(_CACHE)
    stored.set_auto_maskandscale(False)
    stored.setncatts(variable.attrs)
    if coordinates:
        stored.setncattr("coordinates", " ".join(coordinates))


@contextmanager
def _library_errors() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, AttributeError, TypeError) as error:
        # This is how the NetCDF library reports any failed write.
        if isinstance(error, RuntimeError) and "HDF error" in str(error):
            raise OSError(f"writing failed ({error}); check that the disk has room") from error
        raise ValueError(f"NetCDF cannot hold this ensemble: {error}") from error
