"""What labels the positions along a dimension, and a position that has been selected from it."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

Labelled = xr.Dataset | xr.DataArray

LENT_NAME = "xsynth_named_after_file"  # It marks the label of a site that its table did not name.
_NO_LABELS = ("downstream", "units", "cell_methods")
_SITE_NAME = re.compile(
    r"(?i)(site|station|stn|gau?ge|location|basin|catchment|subbasin|river|reach|node|reservoir"
    r"|feature|riv|com)s?_?(id|no|nr|num|number|code)?"
)


def label_coordinates(obj: Labelled, dim: Hashable) -> list[Hashable]:
    """The CF station ids along `dim`, then its index, then other text that tells sites apart."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    along = {name: v for name, v in variables.items() if v.dims == (dim,)}
    ids = [name for name, v in along.items() if _holds_ids(v)]
    texts = [
        name
        for name, v in along.items()
        if v.dtype.kind in "OUT"
        and name not in _NO_LABELS
        and len(set(map(str, v.to_numpy()))) == v.size
    ]
    return list(dict.fromkeys([*ids, *([dim] if dim in along else []), *texts]))


def main_coordinate(obj: Labelled, dim: Hashable) -> Hashable | None:
    """The one that names the positions in results: the index, or else the CF station ids."""
    if dim in obj.coords:
        return dim
    return next((name for name in label_coordinates(obj, dim) if _holds_ids(obj[name])), None)


def selected_site(obj: Labelled) -> Hashable | None:
    """The scalar coordinate that selecting one site leaves behind."""
    scalars = [name for name, coordinate in obj.coords.items() if not coordinate.ndim]
    named = [name for name in scalars if _SITE_NAME.fullmatch(str(name))]
    ids = [name for name in scalars if _holds_ids(obj[name])]
    texts = [name for name in named if obj[name].dtype.kind in "OUT"]
    return next(iter([*ids, *texts, *named]), None)


def is_site_dimension(obj: Labelled, dim: Hashable) -> bool:
    has_ids = any(_holds_ids(obj[name]) for name in label_coordinates(obj, dim))
    return has_ids or bool(_SITE_NAME.fullmatch(str(dim)))


def has_lent_name(obj: Labelled, name: Hashable) -> bool:
    return name in obj.coords and obj[name].size == 1 and LENT_NAME in obj[name].attrs


def as_text(labels: Any) -> list[str]:
    """So that 7, 7.0 and "7" are one label."""
    values = np.atleast_1d(np.asarray(labels))
    if values.dtype.kind == "f" and np.isfinite(values).all() and not (values % 1).any():
        values = values.astype(np.int64)
    return [str(label) for label in values]


def _holds_ids(variable: Any) -> bool:
    return bool(variable.attrs.get("cf_role") == "timeseries_id")
