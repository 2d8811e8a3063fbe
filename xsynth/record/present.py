"""``as_of=``: detrend a record, so that every year of it has the climate of one year."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsynth.kernels.adjustments.confining import confine
from xsynth.kernels.networks.tree import Tree
from xsynth.kernels.records import climate
from xsynth.kernels.runtime import Array, Floats, one_blas_thread
from xsynth.record.limits.rules import laid_out
from xsynth.record.periods import Periods, read_periods
from xsynth.record.series.meanings import warn_if_unknown
from xsynth.record.series.network import network_of_totals
from xsynth.record.time.axis import TimeAxis
from xsynth.record.trends import PassedOn, Present

_MOST_YEARS_BEYOND = 10  # the record's ends, and no more than a quarter of its length
_SLAB = 256  # Series or steps are taken this many at a time, to bound the memory on a grid.


def in_the_present(
    record: Periods,
    obs: xr.Dataset | xr.DataArray,
    options: Mapping[str, Any],
    shapes: Array | None = None,
    passed_on: PassedOn | None = None,
) -> Periods:
    """`record` is `obs` as it was read with `options`, at any step.

    `shapes` and what was `passed_on` were found before, perhaps among more series.
    """
    months = record
    if record.axis.step != "monthly":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They have been given.
            months = read_periods(obs, {**options, "freq": "monthly"})
    if shapes is None:
        warn_if_unknown(record.layout, True, "as_of= looks for a trend in its size")
    present = Present(options["as_of"], _trend(months, options["as_of"], shapes), passed_on)
    return brought_to(present, record)


def would_move(record: Periods) -> Array:
    """By series: whether ``as_of=`` would find a change to take out."""
    values, years = _held_years(record)
    with one_blas_thread():
        return climate.find_shapes(values, years, record.layout.shifted) != climate.NONE


def _held_years(record: Periods) -> tuple[Floats, Array]:
    """(year, period, series) values from the first year that has any to the last, and the years."""
    values = record.values.reshape(record.axis.n_years, -1, len(record.layout.series))
    held = np.flatnonzero(~np.isnan(values).all(axis=(1, 2)))
    return values[held[0] : held[-1] + 1], record.axis.year_names[held[0] : held[-1] + 1]


def years_within_reach(first: int, last: int) -> range:
    """Those to which a record of these years can be brought."""
    beyond = min(_MOST_YEARS_BEYOND, (last - first + 1) // 4)
    return range(first - beyond, last + beyond + 1)


def _trend(months: Periods, year: int, shapes: Array | None) -> climate.Trend:
    values, years = _held_years(months)
    if year not in (reach := years_within_reach(years[0], years[-1])):
        raise ValueError(
            f"as_of={year} is too far outside the record, which is of {years[0]}-{years[-1]}, "
            f"for its own change to be carried there. Choose a year from {reach[0]} "
            f"to {reach[-1]}, and make a further change with synth.rescale"
        )
    shifted = months.layout.shifted
    with one_blas_thread():
        if shapes is None:
            shapes = climate.find_shapes(values, years, shifted)
            shapes[months.layout.turns > 0] = climate.NONE
        trend = climate.fit_change(values, years, shifted, shapes)
    return trend._replace(amplitudes=np.roll(trend.amplitudes, months.axis.start_month - 1, axis=0))


def brought_to(present: Present, record: Periods) -> Periods:
    """The record in the `present` climate. The result notes what gauges passed downstream."""
    changed = np.flatnonzero(present.trend.shapes != climate.NONE)
    if not len(changed) and present.passed_on is None:
        return replace(record, present=present)
    layout, axis, values = record.layout, record.axis, record.values.copy(order="K")
    for some in np.split(changed, range(_SLAB, len(changed), _SLAB)):
        moves = present.only(some).moves(axis)
        observed = values[:, some]
        shifted = layout.shifted[some]
        values[:, some] = np.where(shifted, observed + moves, observed * np.exp(moves * ~shifted))
    if axis.step == "daily":
        for s in changed[layout.shifted[changed]]:
            values[:, s] = _with_its_spread(values[:, s], present.only(s[None]), axis)
    network = network_of_totals(layout)
    if present.passed_on is not None:
        values *= present.passed_on.on(axis)
    if network:
        stationary = present.trend.shapes == climate.NONE
        if present.passed_on is not None:
            stationary &= (present.passed_on.factors == 1).all(axis=(0, 1))
        alone = values
        values = _down_the_river(values, record.values, network.tree(layout), stationary)
        present = present._replace(passed_on=_passed_on(alone, values, axis))
    limits = laid_out(record.discovery.rules, layout, record.summed, axis)
    for rows in (slice(first, first + _SLAB) for first in range(0, len(values), _SLAB)):
        confine(values[rows], [x.during(rows) for x in limits], before=record.values[rows])
    return replace(record, values=values, present=present)


def _with_its_spread(days: Floats, present: Present, axis: TimeAxis) -> Floats:
    """One series' days, which depart from their month's mean as widely as in the present.

    Summers that dry out get hotter days than their mean alone would give.
    """
    starts, known = np.flatnonzero(np.diff(axis.months, prepend=-1)), ~np.isnan(days)
    lengths = np.diff(starts, append=len(days))

    def monthly_mean(values: Floats) -> Floats:
        sums, counts = (np.add.reduceat(x, starts) for x in (np.nan_to_num(values), known * 1))
        return sums / np.where(counts > 1, counts, np.nan)

    departures = np.nan_to_num(days - np.repeat(monthly_mean(days), lengths))
    spreads, years = monthly_mean(abs(departures)).reshape(-1, 12, 1), axis.year_names
    widening = climate.with_amplitudes(present.trend, spreads, years, np.zeros(1, bool))
    way = widening.curves(np.array([present.year])) - widening.curves(years)
    return days + departures * np.repeat(np.expm1(widening.amplitudes[:, 0] * way).ravel(), lengths)


def _down_the_river(values: Floats, before: Floats, tree: Tree, stationary: Array) -> Floats:
    """A `stationary` gauge passes on what was changed above it. No reach begins to lose water."""
    gained = tree.gains(before)
    gains = np.where(stationary, gained, tree.gains(values))
    gains = np.where((gained == 0) | ((gained > 0) & (gains < 0)), 0, gains)
    totals = tree.totals(gains, never_negative=before >= 0)
    return np.where(np.isnan(totals), values, totals)


def _passed_on(alone: Floats, joined: Floats, axis: TimeAxis) -> PassedOn:
    starts = np.flatnonzero(np.diff(axis.months, prepend=-1))
    before, after = (np.add.reduceat(np.nan_to_num(x), starts) for x in (alone, joined))
    factors = np.divide(after, before, out=np.ones(before.shape), where=before > 0)
    factors[np.isclose(factors, 1, rtol=1e-6)] = 1
    return PassedOn(int(axis.year_names[0]), factors.reshape(axis.n_years, 12, -1))
