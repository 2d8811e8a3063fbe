"""One number for each step that says how wet it is: a series' own, or that of the whole region."""

from collections.abc import Hashable
from typing import NamedTuple

import dask.array as da
import numpy as np

from xsynth.ensemble import blocks
from xsynth.ensemble.intake import Ensemble
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import warn_if_unknown


class Index(NamedTuple):
    scenarios: list[Hashable]
    layout: Layout
    weights: Floats  # (series,)
    values: da.Array  # (*scenarios, realization, step)
    name: str
    units: str

    @classmethod
    def of(cls, ensemble: Ensemble, series: str | None) -> "Index":
        """By default of the region's supply or, if it has none, of its other water."""
        scenarios = ensemble.scenarios
        layout = ensemble.layout(scenarios)
        chosen = layout.supply if layout.supply.any() else layout.water
        chosen = chosen if series is None else layout.called(series)
        warn_if_unknown(
            layout, chosen & (series is None), "it counts towards the region's droughts"
        )
        if not chosen.any():
            raise ValueError(f"none of {listing(layout.names)} is water; name one with series=")
        stacked, weights = ensemble.stack(layout, scenarios), chosen.astype(np.float64)
        name, units = layout.labels[chosen.argmax()], layout.series[chosen.argmax()].units
        if chosen.sum() > 1:
            means = np.nan_to_num(stacked.mean(axis=tuple(range(stacked.ndim - 1))).compute())
            weights = region_weights(chosen, means)
            name, units = f"{series or 'the region'} as a share of its mean", "1"
            if not weights.any():
                raise ValueError(f"no series of {name} is complete and has a mean above zero")
        values = blocks.map_chunks(
            weighted,
            stacked,
            blocks.shared(weights, "weights"),
            drop_axis=stacked.ndim - 1,
            meta=np.empty((0,) * (stacked.ndim - 1)),
        )
        return cls(scenarios, layout, weights, values.rechunk({-1: -1}), name, units)


def weighted(values: Floats, weights: Floats) -> Floats:
    return np.einsum("...s,s->...", values[..., weights > 0], weights[weights > 0])


def region_weights(chosen: Array, means: Floats) -> Floats:
    """The region is the mean over the `chosen` series, each as a share of its own mean."""
    weights = np.divide(chosen, means, out=np.zeros(len(means)), where=means > 0)
    return weights / max(np.count_nonzero(weights), 1)


def sites_in_words(ensemble: Ensemble) -> str:
    """The dimensions that were taken for sites, as a result's attribute says them."""
    dims = {
        dim: None for v in ensemble.layout(ensemble.scenarios).variables for dim in v.numbers.dims
    }
    return listing(dims)
