"""The plan for making days hourly: how a chunk follows it, and how it is learnt from a record."""

import calendar
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof

from xsynth.ensemble.recent import Recent
from xsynth.kernels.adjustments.confining import Confined, confine
from xsynth.kernels.hours import sunlight
from xsynth.kernels.hours.assembly import DailyValues, make_hours
from xsynth.kernels.hours.donor_days import (
    FEWEST_DONORS,
    N_DATES,
    Days,
    DonorDays,
    Profile,
    Traits,
    borrow_from_other_years,
    donors_by_date,
    lacks_shared_days,
    prepare,
)
from xsynth.kernels.networks.reconciliation import Weights
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.nowak.windows import Draws
from xsynth.kernels.runtime import Array, Floats, one_blas_thread
from xsynth.messages import listing, warn
from xsynth.operations.disaggregation.chunks import Chunk, on_network
from xsynth.record.limits.rules import Rules, laid_out, warn_of_shortfall
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.time.axis import TimeAxis
from xsynth.record.time.calendars import DAY

# --------------------------------------------------------------------------------------------------
# Make one chunk of days hourly.

# A short record may lack a wholly clear day, so a day may be this much brighter without remark.
_BRIGHTER = 1.15
_ROUNDING = 1e-5  # of a value that may have been stored in single precision
_BEYOND_LIMITS = "are beyond its limits, and their hours are held to those"
_BEYOND_EXTREMES = "have a mean that their lowest and highest rule out, and meet only the mean"
_TOO_BRIGHT = "are far brighter than the record's clearest, and so are their hours"


class Extreme(NamedTuple):
    """A series whose day is the highest or the lowest of its hours, such as a gust."""

    series: int
    pick: Callable[..., Floats]
    shifted: bool
    usual: float  # the day's mean less its extreme or, unless it is `shifted`, over it

    def means(self, days: Floats) -> Floats:
        return days + self.usual if self.shifted else days * self.usual

    def meeting(self, hours: Floats, days: Floats) -> Floats:
        """`hours` are (realization, day, hour), and `days` (realization, day)."""
        reached, days = self.pick(hours, axis=-1, keepdims=True), days[..., None]
        if self.shifted:
            return hours + (days - reached)
        return np.where(reached > 0, hours * days / np.where(reached > 0, reached, 1), hours + days)


class HourlyPlan(NamedTuple):
    library: DonorDays
    numbers: Array  # of each day, counted from 1970
    dates: Array  # of each day in its year, from 0
    draws: Draws
    summed: Array
    limits: list[Confined]  # on the hours of one day, for variables that keep an order
    labels: list[str]  # of every column that comes in
    network: tuple[Reaches, Weights] | None
    extremes: list[Extreme]
    recent: Recent | None  # of an outlook whose last given day has hours
    months: Array  # of each day
    # (*scenarios, month, series). Rain takes its hours as before `rescale`, and is then scaled.
    # Otherwise a wetter day would take a longer storm, and its wettest hour would rise too little.
    climate: Floats


@sizeof.register(HourlyPlan)
def _size(plan: HourlyPlan) -> int:
    """Dask would weigh a sample of the fields, and could miss the record."""
    return sum(map(sizeof, (*plan.library, *plan[1:])))


def hourly_chunk(chunk: Chunk, plan: HourlyPlan) -> Floats:
    """After the chunk's series come the lows of those that have extremes, and then their highs."""
    given, around, kept, n_series = chunk.values, chunk.around, chunk.kept, len(plan.summed)
    if np.isinf(given).any():
        label = plan.labels[np.argwhere(np.isinf(given))[0, -1]]
        raise ValueError(f"{label} has an infinite value; correct it, or make it NaN")
    days = Days(plan.numbers[around], plan.dates[around], chunk.streams)
    wanted, climate = _wanted(given, plan), plan.climate[chunk.scenario]
    climate = climate[plan.months[around]] if (climate != 1).any() else None
    if climate is not None:
        wanted.means[..., :n_series] /= climate
    _warn_of_impossible_days(wanted, days, plan)
    hours = make_hours(plan.library, days, wanted, plan.draws, kept).swapaxes(1, 2)
    if climate is not None:
        wanted.means[..., :n_series] *= climate
        hours[..., :n_series] *= climate[kept].repeat(24, axis=0)
    edges = np.arange(0, hours.shape[1] + 1, 24)
    if plan.network:
        means = np.ascontiguousarray(wanted.means[:, kept, :n_series])
        hours = on_network(np.ascontiguousarray(hours), means, edges, *plan.network)
    for s in np.flatnonzero(plan.summed):
        hours[..., s] /= 24
    if plan.limits:
        limits = [variable.during(np.arange(hours.shape[1]) % 24) for variable in plan.limits]
        shortfall = confine(hours, limits, edges)
        warn_of_shortfall(shortfall, hours, plan.labels, "the hours from adding up to their days")
    by_day = hours.reshape(len(hours), -1, 24, n_series)
    _as_given(by_day, given[:, kept], plan.numbers[chunk.steps], plan)
    return by_day.reshape(hours.shape)


def _as_given(hours: Floats, days: Floats, numbers: Array, plan: HourlyPlan) -> None:
    """Give (realization, day, hour, series) `hours` their days' extremes, gaps and known hours."""
    traits, n_series = plan.library.traits, len(plan.summed)
    for extreme in plan.extremes:
        s = extreme.series
        met = extreme.meeting(hours[..., s], days[..., s])
        hours[..., s] = met.clip(traits.floor[s], traits.ceiling[s])
    if recent := plan.recent:
        for today in np.flatnonzero(numbers == recent.start + len(recent.days) - 1):
            unchanged = np.isclose(days[:, today, None, :n_series], recent.days[-1], rtol=1e-5)
            np.copyto(hours[:, today], recent.hours, where=unchanged & ~np.isnan(recent.hours))
    if (gaps := np.isnan(days[..., :n_series])).any():
        np.copyto(hours, np.nan, where=gaps[:, :, None])


def _wanted(block: Floats, plan: HourlyPlan) -> DailyValues:
    """An amount in a day is its rate per day, so every series is a rate here."""
    means, extremes = np.split(block.copy(), [len(plan.summed)], axis=-1)
    for extreme in plan.extremes:
        means[..., extreme.series] = extreme.means(means[..., extreme.series])
    means = plan.network[0].with_gains(means) if plan.network else np.ascontiguousarray(means)
    low, high = np.full((2, *means.shape), np.nan)
    first, other = np.split(extremes, 2, axis=-1)
    having = plan.library.traits.has_extremes
    low[..., having], high[..., having] = np.minimum(first, other), np.maximum(first, other)
    if (gaps := np.isnan(means)).any():
        # The days beside a gap choose their hours as if it were a usual day.
        means = np.where(gaps, np.nanmedian(plan.library.means, axis=1), means)
    if (gaps := having & (gaps | np.isnan(low))).any():
        usual = np.nanmedian(np.ptp(plan.library.hours[having], axis=-1)) / 2
        low, high = np.where(gaps, means - usual, low), np.where(gaps, means + usual, high)
    return DailyValues(means, low, high)


def _warn_of_impossible_days(wanted: DailyValues, days: Days, plan: HourlyPlan) -> None:
    traits, means = plan.library.traits, wanted.means
    lowest, highest = means.min(axis=(0, 1)), means.max(axis=(0, 1))
    slack = _ROUNDING * np.maximum(abs(lowest), abs(highest))
    beyond = (lowest + slack < traits.floor) | (highest - slack > traits.ceiling)
    faults = {_BEYOND_LIMITS: beyond & (traits.shapes == Profile.SMOOTH)}
    if traits.has_extremes.any():
        # The hour at one extreme keeps the mean that far from the other.
        margin = (wanted.high - wanted.low) / 24 - slack
        outside = (means < wanted.low + margin) | (means > wanted.high - margin)
        faults[_BEYOND_EXTREMES] = outside.any(axis=(0, 1))
    if (sunlit := traits.shapes == Profile.SUN).any():
        clearest = plan.library.clear_sky.mean(axis=-1).T[days.dates]
        faults[_TOO_BRIGHT] = (means > _BRIGHTER * clearest + slack).any(axis=(0, 1)) & sunlit
    for fault, series in faults.items():
        if labels := [plan.labels[s] for s in np.flatnonzero(series[: len(plan.summed)])]:
            warn(f"some days of {listing(labels)} {fault}; check the daily values and their units")


# --------------------------------------------------------------------------------------------------
# Learn from an hourly record all that is needed to make an ensemble's days hourly.


def dates_of(days: TimeAxis) -> Array:
    return (days.seasons * N_DATES).astype(np.int64)


def learn(
    record: Periods, rules: Rules, extremes: Mapping[Any, bool], smooth: Any, needed: Array
) -> DonorDays:
    """`extremes` name the variables that have them, and say whether each has a mean too.

    `needed` are the dates for which there must be donors.
    """
    layout, dates = record.layout, dates_of(record.axis.divided(DAY))
    rates = record.values.T * np.where(record.summed, 24, 1)[:, None]
    hours = np.ascontiguousarray(rates, np.float32).reshape(len(rates), -1, 24)
    floor, ceiling = _limits(record, rules)
    np.maximum(hours, floor[:, None, None], out=hours, where=(floor == 0)[:, None, None])
    shapes = _shapes(layout, hours)
    variables = layout.ask(lambda series: series.variable)
    _, families = np.unique([variables, shapes], axis=1, return_inverse=True)
    traits = Traits(
        shapes,
        families.ravel(),
        layout.turns.astype(np.float64),
        floor,
        ceiling,
        np.array([x is not False for x in layout.per_series("smooth", smooth)]),
        layout.ask(lambda series: series.name in extremes),
        layout.ask(lambda series: extremes.get(series.name, True)),
    )
    n_whole = (~np.isnan(hours.sum(axis=-1))).sum(axis=1)
    gappiest = listing(layout.labels[s] for s in np.argsort(n_whole, kind="stable")[:3])
    with one_blas_thread():
        prepared = prepare(hours, dates, traits)
        if lacks_shared_days(hours, dates):
            warn(
                f"the hourly series share too few days, so some, such as {gappiest}, take patterns "
                "from other years, and their hours do not go together with the rest"
            )
            borrow_from_other_years(hours, dates / N_DATES)
        counts = donors_by_date(hours, dates)
        if counts[needed].min() < FEWEST_DONORS:
            date = needed[counts[needed].argmin()]
            raise ValueError(
                f"the hourly record has only {counts[date]} whole days within two months of "
                f"{calendar.month_name[1 + date * 12 // N_DATES]}, and {FEWEST_DONORS} are needed. "
                f"Give a record of all seasons; most gaps are in {gappiest}"
            )
        return DonorDays.of(hours, dates, traits, prepared)


def extremes_of(record: Periods) -> list[Extreme]:
    extremes, picks = [], {"maximum": np.max, "minimum": np.min}
    for s, series in enumerate(record.layout.series):
        if pick := picks.get(series.meaning.method):
            days = record.values[:, s].reshape(-1, 24)
            mean, extreme = np.nanmean(days.mean(axis=1)), np.nanmean(pick(days, axis=1))
            usual = mean - extreme if series.kind.shifted else mean / (extreme or mean or 1)
            extremes.append(Extreme(s, pick, series.kind.shifted, float(usual)))
    return extremes


def ordered_within_a_day(record: Periods, rules: Rules, first: str | None) -> list[Confined]:
    """The variables that keep an order. The variable `first` never gives way."""
    day = record.axis[:24]
    linked = {name for pair in rules.order for name in pair}
    limits = laid_out(rules, record.layout, record.summed, day, first)
    return [limit for limit in limits if record.layout.series[limit.columns[0]].variable in linked]


def _shapes(layout: Layout, hours: Array) -> Array:
    methods = layout.ask(lambda series: series.meaning.days)
    shapes = np.full(len(hours), Profile.SMOOTH)
    is_sunlight = layout.ask(lambda series: series.meaning.traits.follows_sun)
    for s, method in enumerate(methods):
        if method in ("storms", "copy"):
            shapes[s] = Profile.STORMS if method == "storms" else Profile.TURNING
        elif is_sunlight[s] or (method in ("scores", "either") and sunlight.has_nights(hours[s])):
            shapes[s] = Profile.SUN
        elif method == "either" and _falls_in_showers(hours[s]):
            shapes[s] = Profile.STORMS
            if layout.series[s].meaning.is_assumed:
                name = layout.series[s].variable
                warn(
                    f"nothing says what {name} is. Its wet days have dry hours, so it is made "
                    f"hourly as rain is; pass kind={{'{name}': 'precipitation'}} to confirm that"
                )
        elif method in ("floods", "either") and np.nanmin(hours[s]) >= 0:
            shapes[s] = Profile.FLOODS
    return shapes


def _falls_in_showers(hours: Array) -> bool:
    """Of (day, hour) values. A river that dries up still flows through most of its wet days."""
    wet_days = hours[hours.sum(axis=1) > 0]
    return bool(len(wet_days) and np.nanmin(hours) >= 0 and (wet_days == 0).mean() > 0.5)


def _limits(record: Periods, rules: Rules) -> tuple[Array, Array]:
    """By series, as rates per day."""
    layout, alone = record.layout, replace(rules, order=[], sums={})
    floor, ceiling = np.full(len(layout.series), -np.inf), np.full(len(layout.series), np.inf)
    for variable in laid_out(alone, layout, record.summed, record.axis[:1]):
        to_rate = np.where(record.summed[variable.columns], 24, 1)
        floor[variable.columns] = variable.floor[0] * to_rate
        ceiling[variable.columns] = variable.ceiling[0] * to_rate
    return floor, ceiling
