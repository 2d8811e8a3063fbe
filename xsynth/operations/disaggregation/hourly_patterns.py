"""Learn from an hourly record all that is needed to make an ensemble's days hourly."""

import calendar
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xsynth.kernels.adjustments.confining import Confined
from xsynth.kernels.hours import sunlight
from xsynth.kernels.hours.features import Profile
from xsynth.kernels.hours.gaps import borrow_from_other_years
from xsynth.kernels.hours.library import (
    FEWEST_DONORS,
    N_DATES,
    DonorDays,
    Traits,
    donors_by_date,
    lacks_shared_days,
    prepare,
)
from xsynth.kernels.runtime import Array, one_blas_thread
from xsynth.messages import listing, warn
from xsynth.operations.disaggregation.hourly_chunks import Extreme
from xsynth.record.limits.enforcing import laid_out
from xsynth.record.limits.rules import Rules
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.time.axis import TimeAxis
from xsynth.record.time.calendars import DAY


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
    variables = layout.ask(lambda one: one.variable)
    _, families = np.unique([variables, shapes], axis=1, return_inverse=True)
    traits = Traits(
        shapes,
        families.ravel(),
        layout.turns.astype(np.float64),
        floor,
        ceiling,
        np.array([x is not False for x in layout.per_series("smooth", smooth)]),
        layout.ask(lambda one: one.name in extremes),
        layout.ask(lambda one: extremes.get(one.name, True)),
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
    methods, shapes = layout.ask(lambda one: one.meaning.days), np.full(len(hours), Profile.SMOOTH)
    is_sunlight = layout.ask(lambda one: one.meaning.traits.follows_sun)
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
