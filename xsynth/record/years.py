"""The Record that methods are fitted to: complete years only."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsynth import checks
from xsynth.messages import counted, listing, warn
from xsynth.record import calendars
from xsynth.record.layout import Layout
from xsynth.record.periods import Periods, read_periods


@dataclass(frozen=True)
class Record:
    values: NDArray[np.float64]  # (year, period, series)
    years: NDArray[np.int64]  # ascending, with holes where a year was left out
    next_year: int
    freq: str
    calendar: str
    start_month: int
    layout: Layout
    summed: NDArray[np.bool_]
    zero_threshold: NDArray[np.float64]


def read_record(obs: xr.Dataset | xr.DataArray, options: Mapping[str, Any]) -> Record:
    periods = read_periods(obs, options)
    bins = periods.bins
    values = periods.values.reshape(bins.n_years, calendars.PERIODS[periods.freq], -1)
    years = bins.first_year + np.arange(bins.n_years)
    broken = np.isnan(values.sum(axis=1))
    complete = ~broken.any(axis=1)
    if complete.sum() < checks.MIN_RECORD_YEARS:
        raise ValueError(_too_few(periods, broken))
    if (np.diff(years[complete]) == 1).sum() < checks.MIN_RECORD_YEARS // 2:
        raise ValueError(
            f"fewer than {checks.MIN_RECORD_YEARS // 2} complete years are followed by another, "
            f"too few to learn how one year leads into the next. {_costliest(periods, broken)}"
        )
    if not complete.all():
        warn(_left_out(periods, years, broken, options))
    return Record(
        np.ascontiguousarray(values[complete]),
        years[complete],
        int(years[-1]) + 1,
        periods.freq,
        periods.calendar,
        options["year_start_month"],
        periods.layout,
        periods.summed,
        periods.zero_threshold,
    )


def describe_years(years: NDArray[np.int64], start_month: int) -> str:
    """Years as runs: '1950-1953, 1960'."""
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    ends = [dict.fromkeys((run[0], run[-1])) for run in runs]
    return ", ".join("-".join(calendars.year_name(y, start_month) for y in end) for end in ends)


def _too_few(periods: Periods, broken: NDArray[np.bool_]) -> str:
    complete = int((~broken.any(axis=1)).sum())
    return (
        f"the record has {counted(complete, 'complete year')}, but at least "
        f"{checks.MIN_RECORD_YEARS} are needed. {_costliest(periods, broken)}"
    )


def _costliest(periods: Periods, broken: NDArray[np.bool_]) -> str:
    # A year that every series lacks says nothing about which one to drop.
    cost = broken[~broken.all(axis=1)].sum(axis=0)
    if not cost.any():
        cost = broken[1:-1].sum(axis=0)
    if not cost.any():
        return "Give a longer record"
    worst = [s for s in np.argsort(-cost, kind="stable") if cost[s]]
    named = (f"{periods.layout.labels[s]} ({counted(cost[s], 'year')})" for s in worst)
    return (
        f"Gaps cost most in {listing(named, 5)}. Leave those series out, fill their gaps, or "
        "lower min_coverage="
    )


def _left_out(
    periods: Periods,
    years: NDArray[np.int64],
    broken: NDArray[np.bool_],
    options: Mapping[str, Any],
) -> str:
    labels = np.array(periods.layout.labels)
    present = np.flatnonzero(periods.coverage.any(axis=1))
    positions = np.arange(len(periods.values)).reshape(len(years), -1)
    outside = (positions[:, 0] < present[0]) | (positions[:, -1] > present[-1])
    reasons: dict[str, list[int]] = {}
    for year in np.flatnonzero(broken.any(axis=1)):
        if outside[year]:
            reason = "the record does not span the whole year"
        elif broken[year].all() and len(labels) > 1:
            reason = "gaps in every series"
        else:
            reason = f"gaps in {listing(labels[broken[year]], 3)}"
        reasons.setdefault(reason, []).append(years[year])
    causes = "; ".join(
        f"{describe_years(np.array(which), options['year_start_month'])} ({reason})"
        for reason, which in reasons.items()
    )
    return (
        f"left out {broken.any(axis=1).sum()} of {len(years)} years as incomplete: {causes}. "
        f"Every period of a year needs {options['min_coverage']:.0%} of its steps (min_coverage)"
    )
