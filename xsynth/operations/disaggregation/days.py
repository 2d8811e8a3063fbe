"""Turn a monthly or weekly ensemble into a daily one."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.sizeof import sizeof

from xsynth import checks
from xsynth.ensemble.carried import MAX_CELLS, Population, sorted_json
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.provenance import resolve_seed
from xsynth.ensemble.recent import Recent
from xsynth.handover.pairing import Pair, pair_up
from xsynth.kernels.adjustments.confining import Confined, confine
from xsynth.kernels.distributions.change_factors import COARSE, FINE, Summary, by_period, condense
from xsynth.kernels.networks.days import around_observed
from xsynth.kernels.networks.reconciliation import Weights
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.nowak.continuing import N_REDRAWS, Traces, carried_on
from xsynth.kernels.nowak.patterns import Patterns, reach
from xsynth.kernels.nowak.windows import Draws, Schedule
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing
from xsynth.operations.disaggregation import daily_patterns
from xsynth.operations.disaggregation.chunks import (
    Chunk,
    disaggregated,
    observed_layout,
    on_network,
    rescaled_by,
    with_rules,
)
from xsynth.operations.disaggregation.daily_patterns import RainStructure
from xsynth.record.limits.rules import laid_out, warn_of_shortfall
from xsynth.record.meaning import kinds
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.series.network import network_of_totals
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis
from xsynth.record.time.calendars import DAY

# Scenarios within this factor of the unchanged ensemble take its very patterns. More compares them
# more cleanly, and lets a drier climate keep today's dry days for longer.
_SAME_PATTERNS = 1 / 0.9
# The record's days stand for the ensemble's only if its periods vary about as much as the record's.
_LIKE_SPREAD = 1.2
_BITS_OF_A_LABEL = 56  # Random streams beyond these belong to no realization.


class DailyPlan(NamedTuple):
    patterns: Patterns
    schedule: Schedule  # For an outlook, it begins with the period before the ensemble's first.
    seasons: Floats  # of each day of the schedule
    draws: Draws
    summed: Array
    limits: list[Confined]  # on the days of the schedule
    labels: list[str]
    network: tuple[Reaches, Weights] | None
    months: Array  # of each period of the schedule
    unchanged: Floats  # (*scenarios, month, series): what undoes a small change of climate
    recent: Recent | None
    tilts: Floats | None  # (*scenarios, month, 2), for other wet days or dry spells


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
    result = disaggregated(
        daily_chunk, plan, reach(plan.patterns.per_year), coarse, pair, layout, daily
    )
    used = {"n_neighbors": len(plan.draws.size_limits), "smooth": options["smooth"]}
    event = "disaggregated to days after Nowak et al. (2010)"
    provenance = provenance.extended(event, daily_seed=str(seed), daily_options=sorted_json(used))
    return provenance.attach(result)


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
        axis = axis.with_step_before()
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
    months = record.axis.in_years_from(start_month).months_of_year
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
    periods = axis.in_whole_years_of(step)
    sums = np.add.reduceat(days, periods.day_edges[:-1] - axis.day_edges[0])
    by_year = np.ma.masked_invalid(sums.reshape(axis.n_years, -1, days.shape[1]))
    theirs = by_year.std(axis=0).sum(axis=0) / (by_year.mean(axis=0).sum(axis=0) + 1e-300)
    ratio = np.ma.median(ours / np.ma.masked_equal(theirs, 0))
    return bool(1 / _LIKE_SPREAD < ratio < _LIKE_SPREAD)


@sizeof.register(DailyPlan)
def _size(plan: DailyPlan) -> int:
    """Dask would weigh a sample of the fields, and could miss the record."""
    return sum(map(sizeof, (*plan.patterns, *plan[1:])))


def daily_chunk(chunk: Chunk, plan: DailyPlan) -> Floats:
    _check_complete(chunk.values, plan.labels)
    if plan.tilts is not None:
        tilts = plan.tilts[chunk.scenario][plan.months].astype(np.float32)
        plan = plan._replace(schedule=plan.schedule._replace(tilts=tilts))
    ahead, first, kept = int(plan.recent is not None), chunk.steps.start, chunk.kept
    around = slice(ahead + chunk.around.start, ahead + chunk.around.stop)
    lengths = np.diff(plan.schedule.during(around).edges)[:, None]
    means = chunk.values / np.where(plan.summed, lengths, 1)
    unchanged, streams = plan.unchanged[chunk.scenario], chunk.streams
    edges = plan.schedule.during(around).during(kept).edges - plan.schedule.edges[0]

    if plan.recent and not first:
        days, edges, means = _carrying_on(means, kept, streams, unchanged, plan)
    else:
        days = _days(means, around, kept, streams, unchanged, plan).swapaxes(1, 2)
        means = np.ascontiguousarray(means[:, kept])
    if plan.network:
        days = on_network(days, means, edges - edges[0], *plan.network)
    if plan.network and plan.recent and not first:
        length = plan.schedule.edges[2] - plan.schedule.edges[1]
        around_observed(days[:, :length], plan.recent.days, plan.network[0])
    limits = [variable.during(slice(edges[0], edges[-1])) for variable in plan.limits]
    shortfall = confine(days, limits, edges - edges[0])
    if plan.recent and not first:
        observed = plan.recent.days
        np.copyto(days[:, : len(observed)], observed, where=~np.isnan(observed))
    warn_of_shortfall(shortfall, days, plan.labels, "the days from adding up to their periods")
    return days


def _check_complete(values: Floats, labels: list[str]) -> None:
    if not np.isfinite(values).all():
        *_, s = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"{labels[s]} has a missing or infinite value; "
            "only a complete ensemble can be made daily"
        )


def _days(
    means: Floats, around: slice, kept: slice, streams: Array, unchanged: Floats, plan: DailyPlan
) -> Floats:
    """(realization, column, day). `means` are of the periods `around`, and lack any gains."""
    schedule = plan.schedule.during(around)
    seasons = plan.seasons[slice(*(schedule.edges[[0, -1]] - plan.schedule.edges[0]))]
    wanted = plan.network[0].with_gains(means) if plan.network else means
    chosen_for = None
    if (unchanged != 1).any():
        chosen_for = means * unchanged[plan.months[around]]
        chosen_for = plan.network[0].with_gains(chosen_for) if plan.network else chosen_for
    return plan.patterns.days(wanted, schedule, seasons, streams, plan.draws, kept, chosen_for)


def _carrying_on(
    means: Floats, kept: slice, streams: Array, unchanged: Floats, plan: DailyPlan
) -> tuple[Floats, Array, Floats]:
    """The first chunk of an outlook: its (realization, day, column) days, the edges of its periods
    and their means. A period that has begun is parted wherever observed days begin or end.
    """
    assert plan.recent is not None
    recent, edges = plan.recent, plan.schedule.edges[: kept.stop + 2] - plan.schedule.edges[0]
    remainder = _remainder(recent, means[:, 0], edges[2] - edges[1], plan)
    previous = np.where(np.isnan(recent.previous), remainder, recent.previous)
    like = np.concatenate([previous[:, None], remainder[:, None], means[:, 1:]], axis=1)

    def drawn(n_seen: int, n_kept: int, draw: int = 0) -> Floats:
        seen, its_streams = like[:, :n_seen], streams ^ (draw << _BITS_OF_A_LABEL)
        days = _days(seen, slice(0, seen.shape[1]), slice(0, n_kept), its_streams, unchanged, plan)
        return days[..., edges[1] - 1 :]

    n_redraws = N_REDRAWS if len(recent.days) else 0  # The eve alone shows no rise or fall.
    redrawn = [drawn(plan.patterns.per_year // 2 + 1, 2, n + 1) for n in range(n_redraws)]
    traces = Traces(drawn(like.shape[1], kept.stop + 1), redrawn, edges[1:] - edges[1] + 1, streams)
    observed, wanted = np.vstack([recent.eve, recent.days]), means
    if plan.network:
        observed, wanted = (plan.network[0].with_gains(x) for x in (observed, wanted))
    days = carried_on(traces, observed, wanted, plan.patterns.memory)
    days = np.ascontiguousarray(days.swapaxes(1, 2))
    known = np.pad(~np.isnan(recent.days), ((1, 1), (0, 0)))
    changes = np.flatnonzero((known[1:] != known[:-1]).any(axis=1))
    edges = np.unique(np.append(edges[1:], edges[1] + changes))
    sums = np.add.reduceat(days[..., : means.shape[-1]], edges[:-1] - edges[0], axis=1)
    return days, edges, sums / np.diff(edges)[:, None]


def _remainder(recent: Recent, means: Floats, length: int, plan: DailyPlan) -> Floats:
    """(realization, series): the mean of the first period's days that are still to come."""
    n_open = length - (~np.isnan(recent.days)).sum(axis=0)
    remainder = (means * length - np.nansum(recent.days, axis=0)) / n_open
    remainder = np.where(plan.patterns.memory.copied[: len(n_open)], means, remainder)
    never_negative = plan.patterns.never_negative[: len(n_open)] & (means.min(axis=0) >= 0)
    if (lacking := never_negative & (remainder < -1e-4 * means).any(axis=0)).any():
        raise ValueError(
            f"the first period of {listing(np.array(plan.labels)[lacking])} holds less than its "
            "days that were given, so its values have been changed. Change an outlook with "
            "synth.rescale, which leaves those days alone, or select the periods after it"
        )
    return np.where(never_negative, np.maximum(remainder, 0), remainder)
