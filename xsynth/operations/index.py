"""One number for each step that says how wet it is: a series' own, or that of the whole region."""

from collections.abc import Hashable
from typing import NamedTuple

import dask.array as da
import numpy as np

from xsynth.ensemble import blocks
from xsynth.ensemble.intake import Ensemble
from xsynth.kernels.runtime import Floats
from xsynth.messages import listing
from xsynth.record.meaning.quantities import is_water
from xsynth.record.series import sites
from xsynth.record.series.layout import Layout
from xsynth.record.series.variables import VARIABLE_DIM


class Index(NamedTuple):
    scenarios: list[Hashable]
    layout: Layout
    weights: Floats  # (series,)
    values: da.Array  # (*scenarios, realization, step)
    name: str
    units: str

    @classmethod
    def of(cls, ensemble: Ensemble, series: str | None) -> "Index":
        """The region is the mean over its series of water, each as a share of its own mean."""
        scenarios = scenario_dims(ensemble)
        layout = ensemble.layout(scenarios)
        chosen = layout.ask(is_water) if series is None else layout.called(series)
        if not chosen.any():
            raise ValueError(f"none of {listing(layout.names)} is water; name one with series=")
        stacked, weights = ensemble.stack(layout, scenarios), chosen.astype(np.float64)
        name, units = layout.labels[chosen.argmax()], layout.series[chosen.argmax()].units
        if chosen.sum() > 1:
            means = np.nan_to_num(stacked.mean(axis=tuple(range(stacked.ndim - 1))).compute())
            weights = np.divide(chosen, means, out=np.zeros(len(means)), where=means > 0)
            weights /= max(np.count_nonzero(weights), 1)
            name, units = series or "the region", "share of the mean"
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


def scenario_dims(ensemble: Ensemble) -> list[Hashable]:
    """Those that come before (realization, time), as `rescale` puts them."""
    dims = ensemble.ds[ensemble.names[0]].dims
    before = dims[: dims.index("realization")]
    if dims[len(before) :][:2] != ("realization", "time"):
        return []
    return [d for d in before if d != VARIABLE_DIM and not sites.is_site_dimension(ensemble.ds, d)]
