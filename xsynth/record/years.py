"""The Record that methods are fitted to: whole years, with their gaps dropped or filled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xsynth import checks
from xsynth.kernels.distributions.marginals import normalise
from xsynth.kernels.networks.reconciliation import Weights, reconcile
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.records import filling
from xsynth.kernels.runtime import one_blas_thread
from xsynth.messages import counted, listing, warn
from xsynth.record import cleaning
from xsynth.record.periods import Periods
from xsynth.record.reaches import with_gains
from xsynth.record.series.layout import Layout
from xsynth.record.series.network import network_of_totals
from xsynth.record.time import calendars
from xsynth.record.time.axis import year_in_words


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
    reaches: Reaches | None  # of a river network, whose gains are then the last of the series

    @property
    def anomalies(self) -> NDArray[np.float64]:
        """What the methods model. It is the same on every scale of temperature."""
        return self.values - self.origin


class UnfinishedYearWarning(UserWarning):
    """The only year that is left out is the one in which the record ends."""


def read_years(periods: Periods, options: Mapping[str, Any]) -> Record:
    """The years to use. With ``gaps="fill"``, their gaps are still NaN."""
    axis, shape = periods.axis, (periods.axis.n_years, calendars.PERIODS[periods.axis.step], -1)
    years, gaps = axis.first_year + np.arange(axis.n_years), np.isnan(periods.values).reshape(shape)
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
    added = cleaning.years_added(periods.raw.ds, years)
    # The years between pooled members are empty on purpose.
    between = ~periods.touched.reshape(len(years), -1).any(axis=1) & added.any()
    broken[between] = False
    if not (used | between).all() and fill:
        blank = np.unique((years - added)[~used & ~between])
        empty = describe_years(blank, options["year_start_month"])
        warn(f"left out {empty}, in which no series has a complete period")
    elif not (used | between).all():
        only_unfinished = np.asarray(used | between)[:-1].all() and not periods.touched[-1]
        category = UnfinishedYearWarning if only_unfinished else UserWarning
        warn(_left_out(periods, years - added, broken, options), category)
    reaches = None
    if network := network_of_totals(periods.layout):
        unused = np.repeat(~used, shape[1])[:, None]
        fitted = replace(periods, values=np.where(unused, np.nan, periods.values))
        periods, reaches = with_gains(fitted, network.tree(periods.layout))
    values = periods.values.reshape(shape)
    return Record(
        np.ascontiguousarray(values[used]),
        years[used],
        int(years[-1] - added[-1]) + 1,
        axis.step,
        axis.calendar,
        options["year_start_month"],
        periods.layout,
        periods.summed,
        periods.zero_threshold,
        np.isnan(values[used]),
        np.full(values.shape[-1], np.nan),
        _origin(values[used], periods.layout.shifted),
        reaches,
    )


def _origin(values: NDArray[np.float64], shifted: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The level from which a shifted series is measured: nearly, but not quite, its mean.

    A value that equals the mean would otherwise be taken for a dry zero.
    """
    origin, levels = np.zeros(values.shape[1:]), values[..., shifted]
    if shifted.any():
        varies = np.nanmax(levels, axis=0) > np.nanmin(levels, axis=0)
        centre = np.nanmean(levels, axis=0) + 1e-3 * np.nanstd(levels, axis=0)
        origin[:, shifted] = np.where(varies, centre, np.nanmax(levels, axis=0))
    return origin


def without_gaps(record: Record) -> Record:
    if not record.gaps.any():
        return record
    # Gauges that seldom overlap show too little of their gain, which their totals must then give.
    observed_enough = (~record.gaps).sum(axis=0).min(axis=0) >= checks.MIN_RECORD_YEARS
    normalised, threshold, scale = normalise(
        record.anomalies[..., observed_enough], record.zero_threshold[observed_enough]
    )
    # An empty year stands in for each hole, so that the years on either side stay apart.
    places = np.append(0, np.cumsum(np.minimum(np.diff(record.years), 2)))
    spaced = np.full((places[-1] + 1, *normalised.shape[1:]), np.nan)
    spaced[places] = normalised
    with one_blas_thread():
        filled = filling.fill(spaced, threshold)
    drawn, explained = np.full(record.gaps.shape, np.nan), np.zeros(len(observed_enough))
    drawn[..., observed_enough], explained[observed_enough] = (
        filled.values[places] * scale,
        filled.explained,
    )
    values = np.where(record.gaps, drawn + record.origin, record.values)
    if record.reaches:
        values = _adding_up(values, record.gaps, record.reaches)
    shares = record.gaps.mean(axis=(0, 1))
    told = (
        f"{record.layout.labels[s]} ({shares[s]:.1%} filled, {explained[s]:.0%})"
        for s in np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    )
    warn(
        "filled gaps; the second figure is how much of a series' variation the others explain: "
        f"{listing(told, 20)}"
    )
    return replace(record, values=values, explained=explained)


def _adding_up(
    values: NDArray[np.float64], gaps: NDArray[np.bool_], reaches: Reaches
) -> NDArray[np.float64]:
    """Filled (year, period, column) totals and gains, made to fit what was observed."""
    n_series = values.shape[-1] - np.count_nonzero(reaches.gain >= 0)
    implied = reaches.with_gains(values[..., :n_series])
    values = np.where(np.isnan(values), np.where(reaches.signed, implied, abs(implied)), values)
    periods = np.arange(gaps[..., 0].size) % values.shape[1]
    flat = values.reshape(len(periods), -1)
    totals = reconcile(flat, periods, reaches, Weights.of_sample(values), ~gaps.reshape(flat.shape))
    totals = np.where(
        gaps[..., :n_series], totals.reshape(*gaps.shape[:2], -1), values[..., :n_series]
    )
    columns = reaches.with_gains(totals)
    return np.where(reaches.signed, columns, np.maximum(columns, 0))


def _check_own_data(layout: Layout, gaps: NDArray[np.bool_]) -> None:
    counts = (~gaps).sum(axis=0)
    if short := [
        f"{label} (period {by_period.argmin() + 1} has {counted(by_period.min(), 'year')})"
        for label, by_period in zip(layout.labels, counts.T, strict=True)
        if by_period.min() < checks.MIN_RECORD_YEARS
    ]:
        raise ValueError(
            f"to be filled, a series needs at least {checks.MIN_RECORD_YEARS} years of its own in "
            f"every period. Too short: {listing(short)}. Leave those out"
        )


def describe_years(years: NDArray[np.int64], start_month: int) -> str:
    """Years as runs: '1950-1953, 1960'."""
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    ends = [dict.fromkeys((run[0], run[-1])) for run in runs]
    return ", ".join("-".join(year_in_words(y, start_month) for y in end) for end in ends)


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
    """The `years` of pooled members come again for each."""
    labels = np.array(periods.layout.labels)
    touched = periods.touched.reshape(len(years), -1)
    positions = years[:, None] * touched.shape[1] + np.arange(touched.shape[1])
    first, last = positions[touched].min(), positions[touched].max()
    outside = (positions[:, 0] < first) | (positions[:, -1] > last)
    n_years = np.count_nonzero(broken.any(axis=1) | touched.any(axis=1))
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
        f"{describe_years(np.unique(which), options['year_start_month'])} ({reason})"
        for reason, which in reasons.items()
    )
    return (
        f"left out {broken.any(axis=1).sum()} of {n_years} years as incomplete: {causes}. "
        f"Every period of a year needs {options['min_coverage']:.0%} of its steps (min_coverage); "
        "gaps='fill' would keep every observation"
    )
