"""A reservoir's storage, release and spill through time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth.ensemble import blocks, labels
from xsynth.ensemble.blocks import Place
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply.reservoir import Tally, simulate
from xsynth.operations.inflows import Gaps, Labelled, is_lazy, labelled, side_by_side
from xsynth.operations.reservoirs.supply_cases import Cases, Scheme, Study
from xsynth.record.meaning.decided import STATED_KIND
from xsynth.record.series.layout import Layout
from xsynth.record.series.variables import VARIABLE_DIM

_RESULTS = {
    "storage": {
        "long_name": "storage at the end of the step",
        STATED_KIND: "store",
        "cell_methods": "time: point",
    },
    "release": {"long_name": "release that meets the demand", STATED_KIND: "flow"},
    "spill": {"long_name": "spill from the full reservoir", STATED_KIND: "flow"},
}


class _State(NamedTuple):
    tally: Tally
    gaps: Gaps
    lost: Array  # (realization, series): whether a gap has made the storage unknown


def reservoir(obj: Labelled, asked: Scheme, options: Mapping[str, Any]) -> xr.Dataset:
    study = Study.of(obj, asked, options)
    inflows, n_series = study.inflows, len(study.inflows.summed)
    time = labels.time_coordinates(
        inflows.axes.time, inflows.ensemble.ds if inflows.ensemble else None
    )
    traces = blocks.scan(_advance, study.values, study.cases, study.grid.size, 3 * n_series)
    result = xr.Dataset()
    for i, (name, attrs) in enumerate(_RESULTS.items()):
        trace = traces[..., i * n_series : (i + 1) * n_series]
        result[name] = side_by_side(labelled(trace, obj, inflows, study.grid, time=time))
        result[name].attrs = dict(attrs)
    result = _with_units(result, study).assign_coords(time)
    if ensemble := inflows.ensemble:
        scenarios = [*study.grid.dims, *ensemble.scenarios]
        layout = Layout.of(result, list(_RESULTS), ["realization", "time", *scenarios])
        event = "routed through a reservoir by the standard operating policy"
        result = ensemble.provenance.derived(layout, scenarios, event).attach(result)
    lazy = is_lazy(obj) or study.cases.demand.lazy
    return result if lazy else result.compute(scheduler="threads")


def _with_units(result: xr.Dataset, study: Study) -> xr.Dataset:
    """Variables whose units differ have them in a coordinate."""
    series, summed = study.inflows.axes.layout.series, study.inflows.summed
    of_flow = {member.variable: member.units for member in series}
    of_volume = dict(zip((member.variable for member in series), study.volumes.units, strict=True))
    for name, units in zip(_RESULTS, (of_volume, of_flow, of_flow), strict=True):
        if len(set(units.values())) > 1:
            by_variable = [units.get(str(label), "") for label in result[VARIABLE_DIM].to_numpy()]
            result.coords[f"{name}_units"] = VARIABLE_DIM, by_variable
        elif text := max(units.values()):
            result[name].attrs["units"] = text
        if name != "storage" and (summed.all() or not summed.any()):
            result[name].attrs["cell_methods"] = f"time: {'sum' if summed.all() else 'mean'}"
    return result


def _advance(
    place: Place, case: int, block: Floats, before: _State | None, cases: Cases
) -> tuple[Floats, _State]:
    """(1, realization, step, result and series)."""
    chunk = cases.chunk(block, place, [case])
    capacity, deficit = (x[case : case + 1] for x in cases.sizes(place, len(block)))
    tally, gaps, lost = before or (Tally.starting(deficit), None, np.isnan(capacity + deficit)[0])
    traces = np.full((1, *block.shape[:2], len(_RESULTS), capacity.shape[-1]), np.nan)
    tally = simulate(*chunk, capacity, tally, traces)
    if lost.any() or np.isnan(chunk.inflow.sum() + chunk.demand.sum()):
        # A series may start late, but after a gap nobody knows what the reservoir holds.
        missing = np.isnan(chunk.inflow)
        begun = np.logical_or.accumulate(~missing, axis=1)
        begun |= gaps.n_stretches[:, None] > 0 if gaps else False
        broken = begun & (missing | np.isnan(chunk.demand[0][:, chunk.steps.seasons]))
        unknown = np.logical_or.accumulate(broken, axis=1) | lost[:, None]
        traces, lost = np.where(unknown[:, :, None], np.nan, traces), unknown[:, -1]
    return traces.reshape(*traces.shape[:3], -1), _State(tally, Gaps.of(chunk.inflow, gaps), lost)
