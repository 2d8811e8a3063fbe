"""Make one chunk of months or weeks daily."""

from typing import NamedTuple

import numpy as np
from dask.sizeof import sizeof

from xsynth.ensemble.recent import Recent
from xsynth.kernels.adjustments.confining import Confined, confine
from xsynth.kernels.networks.days import around_observed, restore_means
from xsynth.kernels.networks.reconciliation import Weights, reconcile
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.nowak.choosing import Draws, Schedule
from xsynth.kernels.nowak.continuing import carry_on
from xsynth.kernels.nowak.patterns import Patterns, reach
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing
from xsynth.record.limits.enforcing import warn_of_shortfall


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


@sizeof.register(DailyPlan)
def _size(plan: DailyPlan) -> int:
    """Dask would weigh a sample of the fields, and could miss the record."""
    return sum(map(sizeof, (*plan.patterns, *plan[1:])))


def daily_chunk(
    coarse: Floats, numbers: Array, cuts: Array, plan: DailyPlan, block_id: tuple[int, ...] = ()
) -> Floats:
    """`coarse` also has the periods on either side of its own that can bear on them."""
    _check_complete(coarse, plan.labels)
    if plan.tilts is not None:
        tilts = plan.tilts[block_id[:-3]][plan.months].astype(np.float32)
        plan = plan._replace(schedule=plan.schedule._replace(tilts=tilts))
    first, stop = cuts[block_id[-2] :][:2].tolist()
    lead, ahead = min(first, reach(plan.patterns.per_year)), int(plan.recent is not None)
    around = slice(ahead + first - lead, ahead + first - lead + coarse.shape[-2])
    own = slice(lead, lead + stop - first)
    lengths = np.diff(plan.schedule.during(around).edges)[:, None]
    means = coarse.reshape(coarse.shape[-3:]) / np.where(plan.summed, lengths, 1)
    unchanged, streams = plan.unchanged[block_id[:-3]], np.array(numbers.ravel())
    edges = plan.schedule.during(around).during(own).edges - plan.schedule.edges[0]
    if plan.recent and not first:
        days, edges, means = _carrying_on(means, own, streams, unchanged, plan)
    else:
        days = _days(means, around, own, streams, unchanged, plan).swapaxes(1, 2)
        means = np.ascontiguousarray(means[:, own])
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
    return days.reshape(*coarse.shape[:-2], *days.shape[1:])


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
    means: Floats, own: slice, streams: Array, unchanged: Floats, plan: DailyPlan
) -> tuple[Floats, Array, Floats]:
    """The first chunk of an outlook: its (realization, day, column) days, the edges of its periods
    and their means. A period that has begun is parted wherever observed days begin or end.
    """
    assert plan.recent is not None
    recent, edges = plan.recent, plan.schedule.edges[: own.stop + 2] - plan.schedule.edges[0]
    remainder = _remainder(recent, means[:, 0], edges[2] - edges[1], plan)
    previous = np.where(np.isnan(recent.previous), remainder, recent.previous)
    like = np.concatenate([previous[:, None], remainder[:, None], means[:, 1:]], axis=1)
    days = _days(like, slice(0, like.shape[1]), slice(0, own.stop + 1), streams, unchanged, plan)
    days, observed, wanted = days[..., edges[1] - 1 :], np.vstack([recent.eve, recent.days]), means
    if plan.network:
        observed, wanted = (plan.network[0].with_gains(x) for x in (observed, wanted))
    carry_on(days, edges[1:] - edges[1] + 1, observed, wanted, plan.patterns.memory)
    days = np.ascontiguousarray(days[..., 1:].swapaxes(1, 2))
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


def on_network(
    days: Floats, means: Floats, edges: Array, reaches: Reaches, weights: Weights
) -> Floats:
    """Totals and gains have each taken their own days from a window, which nearly add up."""
    totals = reconcile(days.reshape(-1, 1, days.shape[-1]), np.zeros(1, int), reaches, weights)
    totals = totals.reshape(*days.shape[:-1], -1)
    restore_means(totals, edges, means, reaches.tree.gains(means), reaches)
    return totals
