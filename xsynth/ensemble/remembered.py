"""Figures by series that travel on the realization coordinate, and so survive any selection."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Array
from xsynth.record.series.layout import Layout
from xsynth.record.series.sites import selected_site

_SHAPES = "xsynth_change_shapes"


def dims_of(layout: Layout) -> list[str]:
    return sorted({dim for series in layout.series for dim, _ in series.place})


def keys_of(layout: Layout, ds: xr.Dataset | None = None, dims: Sequence[str] = ()) -> list[str]:
    """A name for each series that is the same once `ds` has been selected along former `dims`."""
    selected: dict[str, str] = {}
    for dim in dims:
        if (
            ds is not None
            and dim not in ds.dims
            and (name := dim if dim in ds.coords else selected_site(ds))
        ):
            selected[dim] = str(ds[name].item())
    return [
        " ".join([str(s.name), *(f"{d}={x}" for d, x in sorted([*s.place, *selected.items()]))])
        for s in layout.series
    ]


def shapes_as_attrs(layout: Layout, shapes: Array) -> dict[str, str]:
    """Of the changes that ``as_of=`` found."""
    by_key = dict(zip(keys_of(layout), shapes.tolist(), strict=True))
    return {_SHAPES: json.dumps({"dims": dims_of(layout), "shapes": by_key})}


def shapes_of(ds: xr.Dataset, layout: Layout) -> Array | None:
    """For the series of `layout`, if the ensemble knows them all."""
    stated = json.loads(ds["realization"].attrs.get(_SHAPES, '{"dims": [], "shapes": {}}'))
    found = [stated["shapes"].get(key) for key in keys_of(layout, ds, stated["dims"])]
    return None if None in found else np.array(found)
