"""The Record that methods are fitted to: whole years, with their gaps dropped or filled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xsynth import checks
from xsynth.kernels.distributions.marginals import normalise
from xsynth.kernels.records import filling
from xsynth.kernels.runtime import one_blas_thread
from xsynth.messages import counted, listing, warn
from xsynth.record import calendars
from xsynth.record.layout import Layout
from xsynth.record.periods import Periods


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
    gaps: NDArray[np.bool_]  # like `values`: where nothing was observed
    explained: NDArray[np.float64]  # (series,): by its neighbours, if it was filled
    origin: NDArray[np.float64]  # (period, series): zero, unless the series has no natural one

    @property
    def anomalies(self) -> NDArray[np.float64]:
        """What the methods model. It is the same on every scale of temperature."""
        return self.values - self.origin


def read_years(periods: Periods, options: Mapping[str, Any]) -> Record:
    """The years to use. With ``gaps="fill"``, their gaps are still NaN."""
    bins = periods.bins
    values = periods.values.reshape(bins.n_years, calendars.PERIODS[periods.freq], -1)
    years, gaps = bins.first_year + np.arange(bins.n_years), np.isnan(values)
    broken, fill = np.asarray(gaps.any(axis=1)), options["gaps"] == "fill"
    used = ~gaps.all(axis=(1, 2)) if fill else ~broken.any(axis=1)
    if fill:
        _check_own_data(periods.layout, gaps)
    elif used.sum() < checks.MIN_RECORD_YEARS:
        raise ValueError(_too_few(periods, broken))
    if (np.diff(years[used]) == 1).sum() < checks.MIN_RECORD_YEARS // 2:
        raise ValueError(
            f"fewer than {checks.MIN_RECORD_YEARS // 2} complete years are followed by another, "
            f"too few to learn how one year leads into the next. {_costliest(periods, broken)}"
        )
    if not used.all() and fill:
        empty = describe_years(years[~used], options["year_start_month"])
        warn(f"left out {empty}, in which no series has a complete period")
    elif not used.all():
        warn(_left_out(periods, years, broken, options))
    return Record(
        np.ascontiguousarray(values[used]),
        years[used],
        int(years[-1]) + 1,
        periods.freq,
        periods.calendar,
        options["year_start_month"],
        periods.layout,
        periods.summed,
        periods.zero_threshold,
        gaps[used],
        np.full(values.shape[-1], np.nan),
        _origin(values[used], periods.layout.shifted),
    )


def _origin(values: NDArray[np.float64], shifted: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Just off each period's mean, lest a value that equals the mean be taken for a dry zero."""
    origin, own = np.zeros(values.shape[1:]), values[..., shifted]
    if shifted.any():
        varies = np.nanmax(own, axis=0) > np.nanmin(own, axis=0)
        centre = np.nanmean(own, axis=0) + 1e-3 * np.nanstd(own, axis=0)
        origin[:, shifted] = np.where(varies, centre, np.nanmax(own, axis=0))
    return origin


def without_gaps(record: Record) -> Record:
    if not record.gaps.any():
        return record
    normalised, threshold, scale = normalise(record.anomalies, record.zero_threshold)
    # An empty year stands in for each hole, so that the years on either side stay apart.
    places = np.append(0, np.cumsum(np.minimum(np.diff(record.years), 2)))
    spaced = np.full((places[-1] + 1, *normalised.shape[1:]), np.nan)
    spaced[places] = normalised
    with one_blas_thread():
        filled = filling.fill(spaced, threshold)
    shares = record.gaps.mean(axis=(0, 1))
    told = (
        f"{record.layout.labels[s]} ({shares[s]:.1%} filled, {filled.explained[s]:.0%})"
        for s in np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    )
    warn(
        "filled gaps; the second figure is how much of a series' variation the others explain: "
        f"{listing(told, 20)}"
    )
    values = np.where(record.gaps, filled.values[places] * scale + record.origin, record.values)
    return replace(record, values=values, explained=filled.explained)


def _check_own_data(layout: Layout, gaps: NDArray[np.bool_]) -> None:
    counts = (~gaps).sum(axis=0)
    if short := [
        f"{label} (period {own.argmin() + 1} has {counted(own.min(), 'year')})"
        for label, own in zip(layout.labels, counts.T, strict=True)
        if own.min() < checks.MIN_RECORD_YEARS
    ]:
        raise ValueError(
            f"to be filled, a series needs at least {checks.MIN_RECORD_YEARS} years of its own in "
            f"every period. Too short: {listing(short)}. Leave those out"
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
        f"Gaps cost most in {listing(named, 5)}. Pass gaps='fill' to keep every observation, "
        "or else leave those series out or lower min_coverage="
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
        f"Every period of a year needs {options['min_coverage']:.0%} of its steps (min_coverage); "
        "gaps='fill' would keep every observation"
    )
