"""Turn a monthly or weekly ensemble into a daily one."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.ensemble import blocks, labels
from xsynth.ensemble.encoding import sorted_json
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.population import MAX_CELLS, Population
from xsynth.ensemble.provenance import Provenance, resolve_seed
from xsynth.ensemble.scenarios import mean_factors
from xsynth.handover.pairing import Pair, pair_up
from xsynth.kernels.distributions.change_factors import COARSE, FINE, Summary, condense
from xsynth.kernels.nowak.choosing import Draws
from xsynth.kernels.nowak.patterns import reach
from xsynth.kernels.runtime import Floats
from xsynth.operations import daily_patterns
from xsynth.operations.daily_chunks import DailyPlan, daily_chunk
from xsynth.operations.rain_structure import RainStructure
from xsynth.operations.reference import by_period
from xsynth.record.limits.enforcing import laid_out
from xsynth.record.limits.rules import Rules
from xsynth.record.meaning import kinds
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import in_steps_of
from xsynth.record.series.network import network_of_totals
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis
from xsynth.record.time.calendars import DAY

# Scenarios within this factor of the unchanged ensemble take its very patterns. More compares them
# more cleanly, and lets a drier climate keep today's dry days for longer.
_SAME_PATTERNS = 1 / 0.9
# The record's days stand for the ensemble's only if its periods vary about as much as the record's.
_LIKE_SPREAD = 1.2


def to_days(
    obj: xr.Dataset | xr.DataArray, obs: xr.Dataset | xr.DataArray, options: Mapping[str, Any]
) -> Any:
    seed, pair = resolve_seed(options["seed"]), pair_up(obj, obs, options, whole_record=False)
    if structure := RainStructure.of(pair, options):
        pair = structure.widened(pair)
    ensemble, freq = pair.ensemble, pair.ensemble.timeline.step
    if freq not in calendars.PERIODS:
        raise ValueError(
            f"the ensemble is already {freq}; only months and weeks become days. For hours, pass "
            "freq='hourly'"
        )
    axis = ensemble.axis
    checks.whole_number(
        "the number of years to make daily", axis.n_years, 1, checks.MAX_DAILY_YEARS
    )
    # Gains are small differences, which single precision would blur.
    record = pair.read("daily", own_precision=network_of_totals(pair.layout) is None)
    layout, watches = observed_layout(pair, record), pair.watches(record)
    provenance = with_rules(pair, record.discovery.rules, layout).with_population(
        layout, *_population_of_rain(ensemble, layout, record)
    )
    provenance = structure.remembered(provenance, layout) if structure else provenance
    plan = _plan(pair, record, layout, seed, options, structure)

    daily = axis.divided(DAY)
    coarse = ensemble.stack(layout, pair.extra_dims, math.ceil(len(daily) / len(axis)), watches)
    cuts = blocks.chunk_edges(coarse.chunks[-2])
    days = tuple(np.diff(axis.day_edges[cuts]).tolist())
    if len(days) > 1:
        depth = {coarse.ndim - 2: reach(plan.patterns.per_year)}
        coarse = da.overlap.overlap(coarse, depth, boundary="none", allow_rechunk=False)
    values = blocks.map_chunks(
        daily_chunk,
        coarse,
        stream_numbers(ensemble, coarse),
        blocks.shared(cuts, "cuts"),
        blocks.shared(plan, "windows"),
        chunks=(*coarse.chunks[:-2], days, (len(layout.series),)),
        meta=np.empty((0,) * coarse.ndim),
    )
    result = labelled(values, pair, layout, daily)
    used = {"n_neighbors": len(plan.draws.size_limits), "smooth": options["smooth"]}
    event = "disaggregated to days after Nowak et al. (2010)"
    provenance = provenance.extended(event, daily_seed=str(seed), daily_options=sorted_json(used))
    return provenance.attach(result)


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


def labelled(values: da.Array, pair: Pair, layout: Layout, axis: TimeAxis) -> xr.Dataset:
    ensemble = pair.ensemble
    coords = {name: c.variable for name, c in ensemble.ds.coords.items() if "time" not in c.dims}
    dims = *pair.extra_dims, "realization", "time"
    layout = in_steps_of(layout, axis.step)
    coords.pop("cell_methods", None)  # The layout has those of the new step.
    return labels.label(
        values, dims, layout, coords | labels.time_coordinates(axis), ensemble.dtype
    )


def stream_numbers(ensemble: Ensemble, values: da.Array) -> da.Array:
    """(realization, 1, 1). Labels key the random streams, so that a selection keeps its days."""

    def number(label: Any) -> int:
        if isinstance(label, int) or (isinstance(label, float) and label.is_integer()):
            return int(label) % 2**63
        return int.from_bytes(hashlib.sha256(str(label).encode()).digest()[:7])

    numbers = np.array([number(label) for label in ensemble.ds["realization"].to_numpy().tolist()])
    return da.from_array(numbers[:, None, None], (values.chunks[-3], 1, 1))


def _plan(
    pair: Pair,
    record: Periods,
    layout: Layout,
    seed: int,
    options: Mapping[str, Any],
    structure: RainStructure | None,
) -> DailyPlan:
    """The values of `record` are used up."""
    provenance, axis = pair.ensemble.provenance, pair.ensemble.axis
    if recent := provenance.recent(layout, axis):
        year = TimeAxis.of_years(axis.calendar, axis.step, axis.first_year - 1, 2, axis.start_month)
        before = year.starts[year.starts < axis.starts[0]][-1]
        axis = TimeAxis.between(
            axis.calendar, axis.step, np.append(before, axis.edges), axis.start_month
        )
    daily = axis.divided(DAY)
    limits = laid_out(record.discovery.rules, record.layout, record.summed, daily)
    options = {**options, "gaps": pair.options["gaps"]}
    learnt = daily_patterns.learn(*pair.with_gains(record), axis, options)
    return DailyPlan(
        learnt.patterns,
        learnt.schedule,
        daily.seasons,
        Draws.of(seed, learnt.n_neighbors, provenance.is_uncertain),
        record.summed,
        limits,
        layout.labels,
        learnt.network,
        axis.months,
        1 / rescaled_by(pair, layout).clip(1 / _SAME_PATTERNS, _SAME_PATTERNS),
        recent,
        structure.tilts(learnt.patterns, learnt.trial) if structure and learnt.trial else None,
    )


def rescaled_by(pair: Pair, layout: Layout) -> Floats:
    """(*scenarios, month, series): what `rescale` has multiplied the means by."""
    ds, dims = pair.ensemble.ds, pair.extra_dims
    coords = {n: c.variable for n, c in ds.coords.items() if set(c.dims) <= set(dims)}
    cases = xr.DataArray(np.zeros([ds.sizes[dim] for dim in dims]), coords, dims)
    factors = [mean_factors(pair.ensemble.provenance.of(v), cases) for v in layout.variables]
    if all((own == 1).all() for own in factors):
        return np.ones((*cases.shape, 12, 1))
    found = np.ones((*cases.shape, 12, len(layout.series)))
    for variable, own in zip(layout.variables, factors, strict=True):
        found[..., variable.columns] = own.to_numpy()[..., None]
    return found


def _population_of_rain(
    ensemble: Ensemble, layout: Layout, record: Periods
) -> tuple[Population | None, list[tuple[int, str]]]:
    """The record's wet days in each month, at the level of the ensemble's own population."""
    rain = np.flatnonzero(layout.are(kinds.PRECIPITATION))
    if not 0 < 12 * len(rain) * FINE <= MAX_CELLS * COARSE:
        return None, []
    if not (periods := ensemble.provenance.population(layout)):
        return None, []
    start_month, n_periods = periods.start_month, len(periods.cells)
    months = (record.axis.months + 1 - start_month) % 12
    values, stated = record.values[:, rain].clip(0), Summary.of_cells(periods.cells[:, rain])
    if not _varies_as_the_record(stated, values, record.axis, ensemble.axis.step):
        return None, []
    days = by_period(values, months, 12, np.zeros(len(rain), bool))
    cells, lengths = condense(days, n_points=FINE), np.bincount(months) / record.axis.n_years
    daily, coarse = (np.prod(x.moments()[:2], axis=0) for x in (days, stated))
    daily = daily * np.where(record.summed[rain], lengths[:, None] * 12 / n_periods, 1)
    if n_periods != 12:  # Weeks do not fall into months, so the whole year sets the level.
        daily, coarse = daily.mean(axis=0), coarse.mean(axis=0)
    level = np.divide(coarse, daily, out=np.ones(daily.shape), where=daily * coarse > 0)
    cells[..., 1:] *= level[..., None]
    return Population(cells, start_month, 0, True), [(s, "") for s in rain.tolist()]


def _varies_as_the_record(stated: Summary, days: Floats, axis: TimeAxis, step: str) -> bool:
    """It does not after ``rescale(std=)``. Both are judged by their coefficients of variation."""
    share, mean, variance = stated.moments()
    ours = np.sqrt(share * (variance + (1 - share) * mean**2)).sum(0) / (
        (share * mean).sum(0) + 1e-300
    )
    periods = TimeAxis.of_years(
        axis.calendar, step, axis.first_year, axis.n_years, axis.start_month
    )
    sums = np.add.reduceat(days, periods.day_edges[:-1] - axis.day_edges[0])
    by_year = np.ma.masked_invalid(sums.reshape(axis.n_years, -1, days.shape[1]))
    theirs = by_year.std(axis=0).sum(axis=0) / (by_year.mean(axis=0).sum(axis=0) + 1e-300)
    ratio = np.ma.median(ours / np.ma.masked_equal(theirs, 0))
    return bool(1 / _LIKE_SPREAD < ratio < _LIKE_SPREAD)
