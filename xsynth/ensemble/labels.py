"""Put the time axis, the record's labels and its credit on a lazy ensemble."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from xsynth.ensemble import blocks
from xsynth.messages import listing
from xsynth.record.series.layout import Layout
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis
from xsynth.version import __version__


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


# --------------------------------------------------------------------------------------------------
# Say that a file is synthetic, and keep the record's own description under other names.

CONVENTIONS = "CF-1.11"
_SYNTHETIC = "synthetic series from xsynth"
# In CF, ACDD and CMIP these say what one particular file is, and who made it.
_OF_THE_RECORD = {
    "title", "source", "summary", "institution", "frequency", "table_id", "tracking_id", "id",
    "uuid", "doi", "naming_authority", "creation_date", "date_created", "date_modified",
    "date_issued", "product", "product_version", "processing_level", "contact", "creator_name",
    "creator_email", "creator_url", "publisher_name", "publisher_email", "publisher_url",
}  # fmt: skip


def credited(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """With ``record_source`` in place of ``source``, and so on. Earlier credit stays."""
    if is_synthetic(attrs):
        return dict(attrs)
    renamed = {
        f"record_{k}" if str(k).lower() in _OF_THE_RECORD else k: v for k, v in attrs.items()
    }
    return renamed | {k: v for k, v in attrs.items() if str(k).startswith("record_")}


def is_synthetic(attrs: Mapping[Any, Any]) -> bool:
    return str(attrs.get("source", "")).startswith(_SYNTHETIC)


def as_synthetic(attrs: Mapping[Any, Any], names: Iterable[Any]) -> dict[Any, Any]:
    """The attributes of a whole ensemble of those variables, from those of what it was made of."""
    return credited(attrs) | {
        "title": f"Synthetic {listing(names)} ensemble",
        "source": f"{_SYNTHETIC} {__version__}; these are not observations",
        "Conventions": CONVENTIONS,
    }


def about_array(array: xr.DataArray) -> dict[Any, Any]:
    """A DataArray has no attributes of the whole, but its file needs some."""
    if not _was_generated(array):
        return {"Conventions": CONVENTIONS}
    history = array.attrs.get("history", f"xsynth {__version__}: one variable of an ensemble")
    return as_synthetic({"history": history}, [array.name or "value"])


def _was_generated(obj: xr.Dataset | xr.DataArray) -> bool:
    return is_synthetic(obj.attrs) or bool({"xsynth_provenance", "xsynth_method"} & set(obj.attrs))


def about_statistics(obj: xr.Dataset | xr.DataArray) -> dict[Any, Any]:
    """The attributes of a result that is no ensemble, such as a table of return levels."""
    history = str(obj.attrs.get("history", ""))
    subject = "a synthetic ensemble" if _was_generated(obj) else "the given series"
    return {
        "title": f"Statistics of {subject}",
        "history": f"{history}\nxsynth {__version__}: statistics".strip(),
        "Conventions": CONVENTIONS,
    }
