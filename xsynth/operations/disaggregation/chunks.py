"""What days and hours share: the driver of their chunks, their labels and their networks."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks, labels
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.provenance import Provenance
from xsynth.ensemble.scenarios import mean_factors
from xsynth.handover.pairing import Pair
from xsynth.kernels.networks.days import restore_means
from xsynth.kernels.networks.reconciliation import Weights, reconcile
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.runtime import Array, Floats
from xsynth.record.limits.rules import Rules
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import in_steps_of
from xsynth.record.time.axis import TimeAxis


class Chunk(NamedTuple):
    """Some coarse steps of some realizations, with the steps on either side that bear on them."""

    values: Floats  # (realization, step, column)
    streams: Array  # the number of each realization's random stream
    scenario: tuple[int, ...]  # its place along any leading dimensions
    around: slice  # of the ensemble's steps: all that it holds
    kept: slice  # of those that it holds: the ones to make finer

    @property
    def steps(self) -> slice:
        """Of the ensemble's steps: the ones to make finer."""
        return slice(self.around.start + self.kept.start, self.around.start + self.kept.stop)


def disaggregated(
    make: Callable[[Chunk, Any], Floats],
    plan: Any,
    reach: int,
    coarse: da.Array,
    pair: Pair,
    layout: Layout,
    finer: TimeAxis,
) -> xr.Dataset:
    """The lazy, labelled ensemble in the `finer` steps.

    `make(chunk, plan)` gives (realization, finer step, series) values. It sees `reach` coarse steps
    on either side, so that no chunking changes them.
    """
    ensemble, cuts = pair.ensemble, blocks.chunk_edges(coarse.chunks[-2])
    lengths = np.diff(np.searchsorted(finer.starts, ensemble.axis.edges[cuts]))
    if len(lengths) > 1:
        depth = {coarse.ndim - 2: reach}
        coarse = da.overlap.overlap(coarse, depth, boundary="none", allow_rechunk=False)
    values = blocks.map_chunks(
        _one_chunk,
        coarse,
        _stream_numbers(ensemble, coarse),
        blocks.shared((make, reach, cuts), "cuts"),
        blocks.shared(plan, "patterns"),
        chunks=(*coarse.chunks[:-2], tuple(lengths.tolist()), (len(layout.series),)),
        meta=np.empty((0,) * coarse.ndim),
    )
    coords = {name: c.variable for name, c in ensemble.ds.coords.items() if "time" not in c.dims}
    coords.pop("cell_methods", None)  # The layout has those of the new step.
    coords.update(labels.time_coordinates(finer).items())
    dims = *pair.extra_dims, "realization", "time"
    return labels.label(values, dims, in_steps_of(layout, finer.step), coords, ensemble.dtype)


def _one_chunk(
    block: Floats, streams: Array, driving: Any, plan: Any, block_id: tuple[int, ...] = ()
) -> Floats:
    make, reach, cuts = driving
    first, stop = cuts[block_id[-2] :][:2].tolist()
    lead = min(first, reach)
    chunk = Chunk(
        block.reshape(block.shape[-3:]),
        np.array(streams.ravel()),
        block_id[:-3],
        around=slice(first - lead, first - lead + block.shape[-2]),
        kept=slice(lead, lead + stop - first),
    )
    finer = make(chunk, plan)
    return finer.reshape(*block.shape[:-2], *finer.shape[1:])


def _stream_numbers(ensemble: Ensemble, values: da.Array) -> da.Array:
    """(realization, 1, 1). Labels key the random streams, so that a selection keeps its days."""

    def number(label: Any) -> int:
        if isinstance(label, int) or (isinstance(label, float) and label.is_integer()):
            return int(label) % 2**63
        return int.from_bytes(hashlib.sha256(str(label).encode()).digest()[:7])

    numbers = np.array([number(label) for label in ensemble.ds["realization"].to_numpy().tolist()])
    return da.from_array(numbers[:, None, None], (values.chunks[-3], 1, 1))


def observed_layout(pair: Pair, record: Periods) -> Layout:
    """The ensemble's labels and attributes, on the series that the record has."""
    numbers = {name: record.layout.numbers(name) for name in pair.ensemble.names}
    return Layout(pair.layout.template.copy(data=numbers))


def with_rules(pair: Pair, rules: Rules, layout: Layout) -> Provenance:
    """The result keeps the limits that this call was given or has found."""
    provenance = pair.ensemble.provenance
    limiting = {key: pair.options[key] for key in ("bounds", "ordered")}
    options = {**pair.inherited, **limiting, "variables": provenance.was_chosen}
    return provenance.with_settings(layout, options, rules)


def rescaled_by(pair: Pair, layout: Layout) -> Floats:
    """(*scenarios, month, series): what `rescale` has multiplied the means by."""
    ds, dims = pair.ensemble.ds, pair.extra_dims
    coords = {n: c.variable for n, c in ds.coords.items() if set(c.dims) <= set(dims)}
    cases = xr.DataArray(np.zeros([ds.sizes[dim] for dim in dims]), coords, dims)
    factors = [mean_factors(pair.ensemble.provenance.of(v), cases) for v in layout.variables]
    if all((factor == 1).all() for factor in factors):
        return np.ones((*cases.shape, 12, 1))
    by_series = np.ones((*cases.shape, 12, len(layout.series)))
    for variable, factor in zip(layout.variables, factors, strict=True):
        by_series[..., variable.columns] = factor.to_numpy()[..., None]
    return by_series


def on_network(
    days: Floats, means: Floats, edges: Array, reaches: Reaches, weights: Weights
) -> Floats:
    """Totals and gains have each taken their own days from a window, which nearly add up."""
    totals = reconcile(days.reshape(-1, 1, days.shape[-1]), np.zeros(1, int), reaches, weights)
    totals = totals.reshape(*days.shape[:-1], -1)
    restore_means(totals, edges, means, reaches.tree.gains(means), reaches)
    return totals
