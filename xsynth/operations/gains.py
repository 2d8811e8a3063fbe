"""From totals to the gains between gauges and back, lazily."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsynth.ensemble.provenance import with_history
from xsynth.handover.links import read_network
from xsynth.kernels.networks.tree import Tree
from xsynth.kernels.runtime import Array
from xsynth.messages import listing
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import with_meanings
from xsynth.record.series.network import COORDINATE, Network
from xsynth.record.series.variables import as_dataset, numeric_along, with_text_labels
from xsynth.record.time.timeline import Timeline


def convert(obj: xr.Dataset | xr.DataArray, downstream: Any, to: str) -> Any:
    """`to` is "gains" or "totals". What is known to be so already comes back as it is."""
    ds = with_text_labels(as_dataset(obj))
    along = (
        [Timeline.of(ds).dim, "realization"] if "year" not in ds.dims else ["year", "realization"]
    )
    names = numeric_along(ds, along[0])
    layout = Layout.of(with_meanings(ds, names, None, {}), names, along)
    carried = Network.carried_by(ds)
    if carried and carried.holds == to and downstream is None:
        return obj
    if carried and carried.holds == to:
        raise ValueError(f"these are {to} already; leave out downstream=")
    if downstream is None and not carried and COORDINATE in ds.coords and not ds[COORDINATE].ndim:
        raise ValueError(f"{to} need several gauges; convert first, and select one afterwards")
    if downstream is None and not carried and COORDINATE not in ds.coords:
        raise ValueError(
            "there is no river network here; pass downstream=, with each gauge's next one down"
        )
    network = carried if downstream is None and carried else None
    network = network or read_network(
        ds[COORDINATE] if downstream is None else downstream, layout.template
    )
    present = network.next_down()
    lost = [a for a, b in network.links.items() if a not in network.labels and b in network.labels]
    if to == "totals" and lost:
        raise ValueError(
            f"the gains of {listing(lost)} have been left out, so the totals below cannot be "
            "summed; convert first, and select afterwards"
        )

    tree = network.tree(layout)
    for name in names:
        if np.isin(layout.numbers(name), tree.series).any():
            ds[name] = _converted(ds[name], layout.template[name], tree, to)
    # Gains are those between the gauges that are present, whatever once lay between them.
    ds = ds.assign_coords({COORDINATE: replace(network, links=present, holds=to).coordinate()})
    attrs = with_history(obj.attrs, f"converted to {to}")
    if isinstance(obj, xr.DataArray):
        return ds[names[0]].rename(obj.name).assign_attrs(attrs)
    return ds.assign_attrs(attrs)


def _converted(values: xr.DataArray, numbers: xr.DataArray, tree: Tree, to: str) -> xr.DataArray:
    first, on_tree = int(numbers.min()), np.isin(tree.series, numbers)
    kept = np.append(np.cumsum(on_tree) - 1, -1)
    dims, dtype = list(numbers.dims), np.result_type(values.dtype, np.float32)
    converted = xr.apply_ufunc(
        _block,
        values.chunk(dict.fromkeys(dims, -1)) if values.chunks else values,
        input_core_dims=[dims],
        output_core_dims=[dims],
        kwargs={
            "tree": Tree(tree.series[on_tree] - first, kept[tree.below[on_tree]]),
            "to": to,
            "n_dims": len(dims),
        },
        dask="parallelized",
        output_dtypes=[dtype],
        keep_attrs=True,
    )
    return converted.transpose(*values.dims)


def _block(values: Array, tree: Tree, to: str, n_dims: int) -> Array:
    flat = values.reshape(*values.shape[:-n_dims], -1).astype(np.float64)
    converted = tree.gains(flat) if to == "gains" else tree.totals(flat)
    return converted.reshape(values.shape).astype(np.result_type(values.dtype, np.float32))
