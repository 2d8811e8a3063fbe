"""Attributes and labels: those of one variable among stacked ones, and what a file can hold."""

import json
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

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

    def changed(own: Mapping[Any, Any]) -> dict[Any, Any]:
        return {key: value for key, value in {**own, **changes}.items() if value is not None}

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
