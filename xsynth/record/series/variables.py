"""The variables of a dataset: which are measurements, and what attributes they carry."""

import json
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xsynth.messages import listing, warn
from xsynth.record.meaning import words

UNNAMED = "value"  # stands in for the name of a DataArray that has none
VARIABLE_DIM = "variable"  # where Dataset.to_dataarray puts the names of variables
_LINKS = {"grid_mapping", "bounds", "cell_measures"}
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value"}


def decoded(variable: xr.Variable) -> xr.Variable:
    """With its packing undone, if it was opened without decoding."""
    if not _PACKING & set(variable.attrs):
        return variable
    return xr.decode_cf(xr.Dataset({"v": variable}), decode_timedelta=False)["v"].variable


def as_dataset(obj: xr.Dataset | xr.DataArray, what: str = "the record") -> xr.Dataset:
    if isinstance(obj, xr.DataArray):
        name = UNNAMED if obj.name is None else obj.name
        obj = obj.drop_vars([name], errors="ignore").to_dataset(name=name)
    if not isinstance(obj, xr.Dataset):
        raise TypeError(
            f"{what} must be an xarray Dataset or DataArray, not {type(obj).__name__}; "
            "xsynth.open_record makes one of a file or a pandas table"
        )
    return _with_bounds_loaded(_with_links(obj))


def _with_links(ds: xr.Dataset) -> xr.Dataset:
    """rioxarray and ``decode_coords="all"`` keep these in the encoding, which is not carried on."""
    linked = [name for name, v in ds.variables.items() if _LINKS & set(v.encoding)]
    ds = ds.copy() if linked else ds
    for variable in (ds.variables[name] for name in linked):
        for key in _LINKS & set(variable.encoding):
            variable.attrs.setdefault(key, variable.encoding.pop(key))
    return ds


def _with_bounds_loaded(ds: xr.Dataset) -> xr.Dataset:
    """Dates past 2262 are objects, which would take minutes to reach a cluster and come back."""
    bounds = {variable.attrs.get("bounds") for variable in ds.coords.variables.values()}
    lazy = [name for name, variable in ds.variables.items() if name in bounds and variable.chunks]
    ds, distributed = ds.copy() if lazy else ds, sys.modules.get("distributed")
    for variable in (ds.variables[name] for name in lazy):
        is_there_already = distributed and distributed.futures_of(variable.data)
        variable.load(scheduler=None if is_there_already else "synchronous")
    return ds


def numeric_along(ds: xr.Dataset, dim: Hashable) -> list[Hashable]:
    """The names of the variables that hold numbers along `dim`."""
    return [name for name, v in ds.items() if dim in v.dims and v.dtype.kind in "fiu"]


def select(
    ds: xr.Dataset, time_dim: str, variables: Sequence[Hashable] | None
) -> tuple[xr.Dataset, list[Hashable]]:
    """The dataset cut to the `variables` asked for, and the names of those to model."""
    numeric = numeric_along(ds, time_dim)
    if variables is None:
        names = _measurements(ds, numeric)
        if not names:
            raise ValueError(
                f"no numeric variable runs along {time_dim!r}; "
                f"the variables are {listing(ds.data_vars)}"
            )
        return ds, names
    wanted = list(dict.fromkeys(variables))
    stacked = list(ds.indexes[VARIABLE_DIM]) if VARIABLE_DIM in ds.indexes else []
    if wanted and all(name in stacked for name in wanted):
        return select(ds.sel({VARIABLE_DIM: [n for n in stacked if n in wanted]}), time_dim, None)
    if (unknown := [name for name in wanted if name not in numeric]) or not wanted:
        raise ValueError(
            f"variables names {listing(map(repr, unknown))}, but the numeric variables along "
            f"{time_dim!r} are {listing([*numeric, *stacked], 20)}"
        )
    return ds, [name for name in numeric if name in wanted]


def _measurements(ds: xr.Dataset, numeric: list[Hashable]) -> list[Hashable]:
    referenced = {
        name
        for variable in ds.variables.values()
        for key in ("bounds", "climatology", "ancillary_variables")
        for name in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
    }
    names = [
        name
        for name in numeric
        if name not in referenced
        and not {"flag_values", "flag_masks", "flag_meanings"} & set(ds[name].attrs)
        and not str(ds[name].attrs.get("standard_name")).endswith("_flag")
    ]
    doubtful = [
        n
        for n in names
        if words.is_flag(n) or words.is_calendar_part(n) or words.is_count(n, ds[n].attrs)
    ]
    if len(doubtful) == len(names):
        doubtful = []
    doubtful += [
        name
        for name, variable in ds.data_vars.items()
        if variable.dtype.kind in "OSU"
        and name not in referenced
        and any(variable.dims == ds[other].dims for other in names)
    ]
    if doubtful:
        warn(
            f"left out {listing(doubtful)}: text, flags, counts or dates rather than measurements. "
            "Choose numeric variables yourself with variables="
        )
    return [name for name in names if name not in doubtful]


# --------------------------------------------------------------------------------------------------
# Attributes and labels: those of one variable among stacked ones, and what a file can hold.

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

# Of variables that are stacked along a dimension: the attributes that each of them has, by label.
BY_LABEL = "xsynth_variables"

# These describe the input's packing, range or time span, none of which an ensemble shares.
_STALE_ATTRS = {
    "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "_ChunkSizes",
    "valid_range", "valid_min", "valid_max", "actual_range", "ancillary_variables", "coordinates",
    "time_coverage_start", "time_coverage_end", "time_coverage_duration",
    "time_coverage_resolution", "conventions", "featureType", "cdm_data_type",
}  # fmt: skip


def own_attrs(attrs: Mapping[Any, Any], label: str) -> dict[Any, Any]:
    """Those of one variable, which may be or have been stacked with others under this label."""
    plain = {key: value for key, value in attrs.items() if key != BY_LABEL}
    return plain | json.loads(attrs.get(BY_LABEL, "{}")).get(label, {})


def with_own_attrs(
    attrs: Mapping[Any, Any], label: str | None, changes: Mapping[str, Any]
) -> dict[Any, Any]:
    """`label` is that of a stacked variable. A change to None removes an attribute."""

    def changed(before: Mapping[Any, Any]) -> dict[Any, Any]:
        return {key: value for key, value in {**before, **changes}.items() if value is not None}

    if label is None:
        return changed(attrs)
    by_label = json.loads(attrs.get(BY_LABEL, "{}"))
    return {**attrs, BY_LABEL: json.dumps(by_label | {label: changed(by_label.get(label, {}))})}


def with_text_labels(obj: Data) -> Data:
    """Decode byte-string labels, which are how older NetCDF files hold station ids."""
    obj = obj.copy(deep=False)
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    for name, variable in list(variables.items()):
        if variable.dtype.kind in "SO" and variable.ndim <= 1 and variable.size:
            values = variable.to_numpy()
            if isinstance(values.flat[0], bytes):
                text = np.array([_decode(item) for item in values.flat]).reshape(values.shape)
                obj[name] = xr.Variable(variable.dims, text, variable.attrs)
    return obj


def portable_attrs(attrs: Mapping[Any, Any], *, keep_all: bool = False) -> dict[str, Any]:
    """Attributes that still hold for an ensemble, in types that NetCDF and Zarr can store."""
    stale = {"coordinates"} if keep_all else _STALE_ATTRS
    return {str(key): _portable_value(v) for key, v in attrs.items() if key not in stale}


def _decode(label: bytes) -> str:
    """A label is too short for charset-normalizer, which reads a UTF-8 "°C" as Latin-1."""
    try:
        return label.decode().strip("\0 ")
    except UnicodeDecodeError:
        return label.decode("latin-1").strip("\0 ")


def _portable_value(value: Any) -> Any:
    if isinstance(value, bytes):
        return _decode(value)
    if isinstance(value, dict):
        return json.dumps(value, default=str)
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged list
        return str(value)
    return value if array.dtype.kind in "fiuU" and array.ndim <= 1 else str(value)


def portable_copy(static: xr.Dataset) -> xr.Dataset:
    static = with_text_labels(static.compute()).copy(deep=True).drop_encoding()
    static.attrs = portable_attrs(static.attrs)
    for variable in static.variables.values():
        variable.attrs = portable_attrs(variable.attrs)
    return static
