"""Learn from a daily record all that is needed to make an ensemble's periods daily."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth.ensemble import scenarios
from xsynth.ensemble.provenance import Provenance
from xsynth.handover.factors import Form, check_values
from xsynth.handover.matching import Parties, match
from xsynth.handover.pairing import Pair
from xsynth.kernels.networks.reconciliation import Weights
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.nowak import spells, windows
from xsynth.kernels.nowak.borrowing import borrow_days
from xsynth.kernels.nowak.patterns import Method, Patterns, has_floods
from xsynth.kernels.nowak.windows import N_REGIONS, Schedule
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
        layout.ask(lambda series: series.kind.supply and floors.get(series.variable) == 0)
    ):
        np.maximum(days[s], 0, out=days[s])
    methods = _methods(layout, days, reaches)
    for s in np.flatnonzero(methods == Method.STORMS):
        np.maximum(days[s], 0, out=days[s])  # Rain is never negative, but for a model's noise.
    restructuring = any(options.get(name) is not None for name in STRUCTURE_OPTIONS)
    axes = [axis, _trial_axis(record, axis.step)] if restructuring else [axis]
    shapes = np.unique(np.vstack([_shapes(each) for each in axes]), axis=0)
    # What all periods share is learnt from one plain year, whatever part of time is asked for.
    year = _shapes(TimeAxis.of_years("noleap", axis.step, 2001, 1, 1))
    variables = layout.ask(lambda series: series.variable)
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
        trial = _trial(days, record, axis, shapes, n_neighbors)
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
    days: Floats, record: Periods, axis: TimeAxis, shapes: Array, n_neighbors: int
) -> spells.Trial:
    """Each period has the record's values in the order of those a month later.

    So they are spread as an ensemble's are, and yet no window suits all series as they stand.
    """
    observed, years = record.axis, _trial_axis(record, axis.step)
    edges = TimeAxis.of_years(
        observed.calendar, axis.step, observed.first_year, observed.n_years, observed.start_month
    ).day_edges
    means = np.add.reduceat(
        days, edges[:-1] - observed.day_edges[0], axis=1, dtype=np.float64
    ) / np.diff(edges)
    by_year = means.T.reshape(observed.n_years, -1, len(days))
    usual = np.nan_to_num(known_mean(by_year.transpose(1, 2, 0)))
    by_year = np.where(np.isnan(by_year), usual, by_year)
    a_month_later = np.roll(by_year.reshape(means.T.shape), -(by_year.shape[1] // 12), axis=0)
    ranks = a_month_later.reshape(by_year.shape).argsort(axis=0, kind="stable").argsort(axis=0)
    moved = np.take_along_axis(np.sort(by_year, axis=0), ranks, axis=0).reshape(means.T.shape)
    seasons, wet = years.divided(DAY).seasons, record.layout.wet_day_levels
    return spells.Trial(moved, _schedule(years, shapes), seasons, years.months, wet, n_neighbors)


def families_of(layout: Layout, *traits: Array) -> Array:
    """By series: numbers that are equal in those that may share a guide."""
    variables = np.unique(layout.ask(lambda series: series.variable), return_inverse=True)[1]
    rows = [variables * (variables.max() < N_REGIONS), *traits]
    return np.unique(rows, axis=1, return_inverse=True)[1].ravel()


def _methods(layout: Layout, days: Floats, reaches: Reaches | None) -> Array:
    """Evaporation has a ceiling, and so may a variable that does not say what it is."""
    named = layout.ask(lambda series: series.meaning.days)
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


# --------------------------------------------------------------------------------------------------
# ``wet_days=`` and ``dry_spells=``: read the factors, and find the tilts that achieve them.

STRUCTURE_OPTIONS = "wet_days", "dry_spells"
_FACTOR = Form("factor", ("month",), "positive")
_CLOSE = 0.025  # A factor that is missed by more than this share gets a warning.


class RainStructure(NamedTuple):
    factors: xr.DataArray  # (*scenarios, month, option); NaN for one that is left free
    added: list[Hashable]  # the dimensions that the ensemble did not have

    @classmethod
    def of(cls, pair: Pair, options: Mapping[str, Any]) -> "RainStructure | None":
        given = {name: options[name] for name in STRUCTURE_OPTIONS if options[name] is not None}
        if not given:
            return None
        if not np.isfinite(pair.layout.wet_day_levels).any():
            raise ValueError(
                f"{next(iter(given))}= needs precipitation with units, to tell a day of 1 mm; the "
                f"ensemble has {listing(pair.layout.firsts)}. Give it units, or state it with kind="
            )
        ds = pair.ensemble.ds
        held = xr.Dataset(
            coords={dim: ds[dim].variable for dim in pair.extra_dims if dim in ds.coords}
        )
        arrays = {name: _as_factors(name, value, pair, held) for name, value in given.items()}
        # Dry spells are lengthened with the same wet days, but fewer wet days lengthen them freely.
        both = {"wet_days": xr.DataArray(1.0), "dry_spells": xr.DataArray(np.nan)} | arrays
        shape = {dim: ds.sizes[dim] for dim in pair.extra_dims} | {"month": 12}
        try:
            aligned = xr.align(
                xr.DataArray(np.zeros(list(shape.values())), dims=list(shape)),
                *both.values(),
                join="exact",
            )
        except ValueError as error:
            raise ValueError(
                f"{listing(given)} and the ensemble disagree about the length or labels of a "
                f"dimension; make them the same, or name the dimensions differently ({error})"
            ) from error
        factors = xr.concat(
            xr.broadcast(*aligned)[1:], "option", coords="minimal", compat="override"
        )
        added = [dim for dim in factors.dims if dim not in (*shape, "option")]
        return cls(factors.transpose(*added, *shape, "option"), added)

    @property
    def grid(self) -> xr.DataArray:
        return self.factors.isel(month=0, option=0, drop=True)

    def widened(self, pair: Pair) -> Pair:
        """With the new dimensions, along which each scenario starts from the same periods."""
        ensemble = pair.ensemble
        grid = self.grid.isel(dict.fromkeys(pair.extra_dims, 0), drop=True)
        ds = ensemble.ds.assign(xsynth_scenarios=grid) if self.added else ensemble.ds
        extra_dims = [*self.added, *pair.extra_dims]
        return replace(pair, ensemble=ensemble.holding(ds, ensemble.names), extra_dims=extra_dims)

    def tilts(self, patterns: Patterns, trial: spells.Trial) -> Floats:
        """(*scenarios, month, 2)."""
        rows = np.nan_to_num(self.factors.to_numpy(), nan=0).reshape(-1, 12, 2)
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        asked = np.where(distinct > 0, distinct, np.nan)
        tilts, reached = spells.calibrate(patterns, trial, asked)
        wanted = asked.mean(axis=1)
        achieved = wanted * reached
        missed = [
            f"{STRUCTURE_OPTIONS[i]}={wanted[case, i]:.3g} reaches {achieved[case, i]:.3g}"
            for case, i in np.argwhere(abs(reached - 1) > _CLOSE)
        ]
        if missed:
            warn(
                f"the record has too few such months: over the year, {listing(missed)}. Ask for "
                "less, or change fewer sites together"
            )
        return tilts[which.ravel()].reshape(self.factors.shape)

    def remembered(self, provenance: Provenance, layout: Layout) -> Provenance:
        values = self.factors.to_numpy().reshape(-1, 12, 2)
        ends = np.stack([values.min(axis=1), values.max(axis=1)], axis=1)
        of_rain = np.where(layout.all_rain, 1, np.nan)
        asked = {name: ends[..., i, None] * of_rain for i, name in enumerate(STRUCTURE_OPTIONS)}
        provenance = scenarios.with_asked(provenance, layout, self.grid, asked).carrying(
            layout,
            lambda v: {"scenarios": [*provenance.of(v).get("scenarios", ()), *self.added] or None},
        )
        if (np.nan_to_num(values, nan=1) == 1).all():
            return provenance
        event = "given other wet days or dry spells"
        return provenance.with_population(layout, None).extended(event, f"its rain was {event}")


def _as_factors(
    option: str, given: float | xr.DataArray, pair: Pair, held: xr.Dataset
) -> xr.DataArray:
    array = xr.DataArray(given).compute()
    check_values(option, array, _FACTOR)
    if shared := {"realization", "time", "year", *pair.layout.template.dims} & set(array.dims):
        raise ValueError(
            f"{option} may vary by month or a dimension of scenarios, not by {shared.pop()!r}"
        )
    target = held.assign_coords(month=np.arange(1, 13))
    array = match(array, target, Parties(option, noun="factor"))
    return array.drop_vars([name for name, c in array.coords.items() if not c.ndim]).astype(float)
