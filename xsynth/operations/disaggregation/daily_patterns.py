"""Learn from a daily record all that is needed to make an ensemble's periods daily."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from xsynth.kernels.networks.reconciliation import Weights
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.nowak import spells, windows
from xsynth.kernels.nowak.borrowing import borrow_days
from xsynth.kernels.nowak.choosing import Schedule
from xsynth.kernels.nowak.patterns import Method, Patterns, has_floods
from xsynth.kernels.nowak.windows import N_REGIONS
from xsynth.kernels.runtime import Array, Floats, one_blas_thread
from xsynth.kernels.statistics.meteorology import known_mean
from xsynth.messages import listing, warn
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis
from xsynth.record.time.calendars import DAY

# One year gives this many windows.
_MIN_WINDOWS = 15
_ENOUGH_WINDOWS = 150  # with as many wholly observed ones, none need be borrowed
# With fewer windows that all series share, days are borrowed from a series' own other years. That
# gives more patterns, and loses the daily links between the series.
_FEWEST_SHARED_WINDOWS = 22


class TooFewWindows(ValueError):
    """The record's gaps leave some period with hardly any patterns."""


class Learnt(NamedTuple):
    patterns: Patterns
    schedule: Schedule
    n_neighbors: int
    network: tuple[Reaches, Weights] | None
    trial: spells.Trial | None  # if the rain is to have other wet days or dry spells


def learn(
    record: Periods, reaches: Reaches | None, axis: TimeAxis, options: Mapping[str, Any]
) -> Learnt:
    """For the periods of `axis`. The values of `record` are used up."""
    layout, days = record.layout, np.ascontiguousarray(record.values.T)
    floors = record.discovery.rules.floors
    for s in np.flatnonzero(
        layout.ask(lambda one: one.kind.supply and floors.get(one.variable) == 0)
    ):
        np.maximum(days[s], 0, out=days[s])
    methods = _methods(layout, days, reaches)
    for s in np.flatnonzero(methods == Method.STORMS):
        np.maximum(days[s], 0, out=days[s])  # Rain is never negative, but for a model's noise.
    restructuring = any(options.get(name) is not None for name in ("wet_days", "dry_spells"))
    axes = [axis, _trial_axis(record, axis.step)] if restructuring else [axis]
    shapes = np.unique(np.vstack([_shapes(one) for one in axes]), axis=0)
    # What all periods share is learnt from one plain year, whatever part of time is asked for.
    year = _shapes(TimeAxis.of_years("noleap", axis.step, 2001, 1, 1))
    variables = layout.ask(lambda one: one.variable)
    usual = _windows(days, record.axis, year)
    for other_years, enough in ((False, _ENOUGH_WINDOWS), (True, _FEWEST_SHARED_WINDOWS)):
        if options["gaps"] == "fill" and min(len(kind.starts) for kind in usual) < enough:
            if other_years:
                _warn_of_lost_links(layout, days)
            alike, year_days = variables[:, None] == variables, record.axis.steps_per_year
            days = borrow_days(days, alike, year_days, other_years=other_years)
            usual = _windows(days, record.axis, year)
    needed = _windows(days, record.axis, shapes)
    for (month, day, length), kind in zip(shapes, needed, strict=True):
        if len(kind.starts) < _MIN_WINDOWS:
            gappy = np.argsort(-np.isnan(days).sum(axis=1), kind="stable")[:3]
            raise TooFewWindows(
                f"the record has only {len(kind.starts)} gap-free runs of {length} days that "
                f"start near {month:02d}-{day:02d}, and {_MIN_WINDOWS} are needed. Give a longer "
                f"record, or pass gaps='fill'; most gaps are in "
                f"{listing(layout.labels[s] for s in gappy)}"
            )
    network = (reaches, Weights.of_sample(days.T[:, None])) if reaches else None
    n_windows = np.median([len(kind.starts) for kind in usual])
    n_neighbors = options["n_neighbors"] or max(1, round(math.sqrt(n_windows)))
    joined = np.array([x is not False for x in layout.per_series("smooth", options["smooth"])])
    families = families_of(layout, methods, joined)
    trial = None
    if restructuring:
        trial = _trial(days, record, axis, shapes, methods, n_neighbors)
    with one_blas_thread():
        patterns = Patterns.of(days, record.axis.seasons, methods, joined, families, needed, usual)
    if trial:
        patterns = spells.with_structure(patterns, trial.wet, shapes[:, 2])
    return Learnt(patterns, _schedule(axis, shapes), n_neighbors, network, trial)


def _schedule(axis: TimeAxis, shapes: Array) -> Schedule:
    kind_of = {tuple(shape): kind for kind, shape in enumerate(shapes.tolist())}
    distinct, which = np.unique(_shapes(axis), axis=0, return_inverse=True)
    kinds = np.array([kind_of[tuple(shape)] for shape in distinct.tolist()])[which.ravel()]
    return Schedule(kinds, axis.day_edges, _turns(axis), np.zeros((len(axis), 2), np.float32))


def _trial_axis(record: Periods, step: str) -> TimeAxis:
    """Plain years, so that a factor's tilt does not depend on which years are made daily."""
    return TimeAxis.of_years("noleap", step, 2001, record.axis.n_years, record.axis.start_month)


def _trial(
    days: Floats, record: Periods, axis: TimeAxis, shapes: Array, methods: Array, n_neighbors: int
) -> spells.Trial:
    """Each period is like the record's one a month later, which none of its own windows holds."""
    observed, years = record.axis, _trial_axis(record, axis.step)
    edges = TimeAxis.of_years(
        observed.calendar, axis.step, observed.first_year, observed.n_years, observed.start_month
    ).day_edges
    means = np.add.reduceat(
        days, edges[:-1] - observed.day_edges[0], axis=1, dtype=np.float64
    ) / np.diff(edges)
    by_year = means.T.reshape(observed.n_years, -1, len(days))
    usual, ahead = known_mean(by_year.transpose(1, 2, 0)), by_year.shape[1] // 12
    later, its_usual = (
        np.roll(means.T, -ahead, axis=0).reshape(by_year.shape),
        np.roll(usual, -ahead, axis=0),
    )
    ratios = np.divide(usual, its_usual, out=np.ones(usual.shape), where=usual * its_usual > 0)
    moved = np.where(methods <= Method.STORE, later * ratios, later + usual - its_usual)
    moved = np.where(np.isnan(moved), np.nan_to_num(usual), moved).reshape(-1, len(days))
    seasons, wet = years.divided(DAY).seasons, record.layout.wet_day_levels
    return spells.Trial(moved, _schedule(years, shapes), seasons, years.months, wet, n_neighbors)


def families_of(layout: Layout, *traits: Array) -> Array:
    """By series: numbers that are equal in those that may share a guide."""
    variables = np.unique(layout.ask(lambda one: one.variable), return_inverse=True)[1]
    rows = [variables * (variables.max() < N_REGIONS), *traits]
    return np.unique(rows, axis=1, return_inverse=True)[1].ravel()


def _methods(layout: Layout, days: Floats, reaches: Reaches | None) -> Array:
    """Evaporation has a ceiling, and so may a variable that does not say what it is."""
    named = layout.ask(lambda one: one.meaning.days)
    if reaches:
        named[reaches.series] = named[reaches.gain[reaches.gain >= 0]] = "floods"
    for s in np.flatnonzero(named == "either"):
        named[s] = "floods" if has_floods(days[s]) else "scores"
    return np.array([Method[name.upper()] for name in named])


def _shapes(axis: TimeAxis) -> Array:
    """(period, 3): the month, day and length of each."""
    _, months, days = calendars.fields(axis.calendar, axis.day_edges[:-1])
    return np.column_stack([months, days, np.diff(axis.day_edges)])


def _windows(days: Floats, axis: TimeAxis, shapes: Array) -> list[windows.Windows]:
    """For each of the `shapes`: those in which no series has a gap."""
    complete, kinds = np.asarray(~np.isnan(days.sum(axis=0))), []
    years = axis.first_year + np.arange(axis.n_years + 1)
    for month, day, length in shapes.tolist():
        same_date = calendars.day_number(axis.calendar, years, month, day) - axis.day_edges[0]
        kinds.append(windows.Windows(windows.complete_windows(complete, same_date, length), length))
    return kinds


def _warn_of_lost_links(layout: Layout, days: Floats) -> None:
    if len(days) > 1:
        gappy = np.array(layout.labels)[np.isnan(days).any(axis=1)]
        warn(
            f"the series share under two years of days, so {listing(gappy)} took patterns from "
            "other years. Their months go together with the other series', but their days may "
            "not; a record in which all overlap for longer would mend that"
        )


def _turns(axis: TimeAxis) -> Array:
    """0 and 1 by turns, and fixed by the calendar, so that a slice of time keeps its own."""
    if axis.step == "monthly":
        return (axis.months + 1) % 2
    weeks = TimeAxis.of_years(
        axis.calendar, "weekly", axis.first_year, axis.n_years, axis.start_month
    )
    if np.isin(axis.starts, weeks.starts).all():
        return np.searchsorted(weeks.starts, axis.starts) % 2
    return axis.day_edges[:-1] // 7 % 2
