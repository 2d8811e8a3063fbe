"""How large a reservoir must be, and how well one of a given size does."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks
from xsynth.ensemble.blocks import Place
from xsynth.ensemble.labels import about_statistics
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply import reservoir
from xsynth.operations.inflows import (
    Gaps,
    Labelled,
    in_the_form_of,
    is_lazy,
    labelled,
    side_by_side,
)
from xsynth.operations.reservoirs.supply_cases import Cases, Chunk, Scheme, Study
from xsynth.options.declared import Factor

_MEASURES = {
    "reliability": "share of the time in which the demand is met",
    "volumetric_reliability": "share of the demanded volume that is supplied",
    "resilience": "chance that a failure ends at the next step",
    "vulnerability": "mean over failures of the largest share of the demand that is not met",
}


class _Progress(NamedTuple):
    state: Any  # of the kernel
    gaps: Gaps
    lacks_demand: Array  # (case, realization or 1, series)

    @classmethod
    def after(cls, chunk: Chunk, state: Any, before: "_Progress | None") -> "_Progress":
        lacking = np.isnan(chunk.demand.sum(axis=2)) | (before.lacks_demand if before else False)
        return cls(state, Gaps.of(chunk.inflow, before.gaps if before else None), lacking)

    def where_known(self, results: Floats, place: Place, cases: Cases) -> Floats:
        """(realization, result, case, series), from (result, case, realization, series)."""
        broken = self.gaps.broken
        unknown = broken | self.lacks_demand | cases.unsized(place, len(broken))
        return np.moveaxis(np.where(unknown, np.nan, results), 2, 0)


def storage(obj: Labelled, demand: Factor, options: Mapping[str, Any]) -> Any:
    study = Study.of(obj, Scheme(demand), options)
    layout, (result,) = study.inflows.axes.layout, _run(obj, study, _size, _needed, 1)
    for name, numbers in layout.template.data_vars.items():
        result[name].attrs = {"long_name": "storage that meets the demand without fail"}
        volume_units = np.asarray(np.append(study.volumes.units, "")[numbers.to_numpy()])
        if "units" in numbers.coords:  # The variables are stacked along a dimension.
            by_place = xr.Variable(numbers.dims, volume_units)
            alike = set(numbers.dims) - set(numbers["units"].dims)
            result.coords["units"] = by_place[dict.fromkeys(alike, 0)]
        elif text := max(volume_units.flat):
            result[name].attrs["units"] = str(text)
    return in_the_form_of(obj, result, layout)


def reliability(obj: Labelled, asked: Scheme, options: Mapping[str, Any]) -> xr.Dataset:
    study, measures = Study.of(obj, asked, options), {}
    datasets = _run(obj, study, _operate, _performance, len(_MEASURES))
    for (measure, meaning), ds in zip(_MEASURES.items(), datasets, strict=True):
        measures[measure] = side_by_side(ds).assign_attrs(long_name=meaning, units="1")
    return xr.Dataset(measures, attrs=about_statistics(obj))


def _run(
    obj: Labelled,
    study: Study,
    advance: Callable[..., _Progress],
    finish: Callable[..., Floats],
    n_results: int,
) -> list[xr.Dataset]:
    shape = n_results, study.grid.size, len(study.inflows.summed)
    folded = da.moveaxis(blocks.fold(advance, finish, study.values, study.cases, shape), 0, -2)
    results = [labelled(part, obj, study.inflows, study.grid) for part in folded]
    # What dask does not hold is answered at once, as in xarray, and is not sent to a cluster.
    if is_lazy(obj) or study.cases.demand.lazy:
        return results
    return list(dask.compute(*results, scheduler="threads"))


def _size(place: Place, block: Floats, before: _Progress | None, cases: Cases) -> _Progress:
    chunk, never = cases.chunk(block, place), np.zeros(block.shape[1], bool)
    state = reservoir.sequent_peak(*chunk, never, before.state if before else None)
    return _Progress.after(chunk, state, before)


def _needed(place: Place, last: _Progress, cases: Cases) -> Floats:
    return last.where_known(last.state[:1], place, cases)


def _operate(place: Place, block: Floats, before: _Progress | None, cases: Cases) -> _Progress:
    chunk, (capacity, deficit) = cases.chunk(block, place), cases.sizes(place, len(block))
    tally = before.state if before else reservoir.Tally.starting(deficit)
    return _Progress.after(chunk, reservoir.simulate(*chunk, capacity, tally), before)


def _performance(place: Place, last: _Progress, cases: Cases) -> Floats:
    return last.where_known(np.array(last.state.performance()), place, cases)
