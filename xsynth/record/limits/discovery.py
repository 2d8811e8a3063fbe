"""Find a record's rules: from the user, from kinds and units, and from its own values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter1d

from xsynth.kernels.runtime import Array, Floats
from xsynth.record.cleaning.raw import RawRecord
from xsynth.record.limits.enforcing import season_of
from xsynth.record.limits.ordering import SLIPS, Breach, add_order, add_sums
from xsynth.record.limits.rules import N_SEASONS, Rules
from xsynth.record.meaning import kinds, units
from xsynth.record.series.layout import Series
from xsynth.record.time.calendars import DAY

_NOISE = 1e-6  # of the largest value; a negative one that is smaller comes of rounding
_MONTHS_AT_A_LIMIT = 8  # The very same extreme must recur in this many; fewer could be rounding.


class Discovery(NamedTuple):
    rules: Rules
    breaches: list[Breach]


def discover(raw: RawRecord) -> Discovery:
    rules, breaches = Rules(), list[Breach]()
    stated = raw.layout.per_series("bounds", raw.options["bounds"] or None)
    for name, one in raw.layout.firsts.items():
        rules.units[name] = raw.units(one)
        breaches += _add_limits(rules, one, raw, stated[raw.number(one)] or None)
    breaches += add_order(rules, raw)
    add_sums(rules, raw)
    return Discovery(rules, breaches)


def _add_limits(
    rules: Rules, one: Series, raw: RawRecord, stated: tuple[float, float] | None
) -> Iterator[Breach]:
    unknown = one.meaning.is_assumed and not units.is_rate(one.units)
    if (
        stated is None
        and (unknown or one.kind is kinds.PRECIPITATION)
        and len(strays := _stray_negatives(raw.values(one)))
    ):
        rules.floors[one.variable] = 0.0
        yield Breach(one.variable, "mostly zero, yet below zero", strays)
        return
    if stated is None and one.kind.supply and not unknown:
        return  # Floods have no ceiling, and the methods keep water from going negative.
    name, array, timeline = one.variable, raw.values(one), raw.timeline
    low, high = (
        pick(array.dims[1:]).to_numpy().astype(np.float64) for pick in (array.min, array.max)
    )
    if np.isnan(high).all():
        return
    days = timeline.stamps // DAY
    # The limits of a sum are those of a day, which a longer or a shorter step cannot show.
    by_day = timeline.step == "daily" or not one.meaning.summed
    # An hour of sunshine is a twenty-fourth of the most that a day can have.
    to_day = DAY / timeline.step_seconds if timeline.step == "sub-daily" and not by_day else 1
    judged = by_day or to_day > 1
    floor, ceiling = stated or _natural_limits(one, raw.units(one), low, high * to_day, judged)
    if stated is None and by_day and np.nanmin(low) < np.nanmax(high):
        floor = floor if np.isfinite(floor) else -_recurring(-low, days)
        if np.isinf(ceiling) and (one.kind.capped or unknown):
            ceiling = _recurring(high, days)
    if np.isfinite(floor) and (floor or stated or not one.kind.water or np.isfinite(ceiling)):
        rules.floors[name] = float(floor)
    if stated is None and timeline.step == "daily" and one.meaning.traits.follows_sun:
        rules.ceilings[name] = np.minimum(
            _clearest(high, timeline.calendar, days), ceiling
        ).tolist()
    elif np.isfinite(ceiling):
        rules.ceilings[name] = [float(ceiling)]

    if not by_day and timeline.step == "sub-daily":
        return
    if not by_day:
        own = timeline.own_steps(timeline.likely_start_month())
        low, high = (x / own.axis.days[own.index] for x in (low, high))
    each = " for each of its days" * (not by_day)
    for rule, outside in (
        (f"below {floor:g}", low < floor),
        (f"above {ceiling:g}", high > ceiling),
    ):
        if outside.any():
            yield Breach(name, rule + each, np.flatnonzero(outside))


def _stray_negatives(array: xr.DataArray) -> Array:
    """The steps at which a series that is mostly zero has one of a few negative readings."""
    negative = array < -_NOISE * array.max()
    if not 0 < negative.sum() <= SLIPS * array.count() or (array == 0).sum() < array.count() / 2:
        return np.empty(0, np.int64)
    return np.flatnonzero(negative.any(array.dims[1:]))


def _natural_limits(
    one: Series, text: str, low: Floats, high: Floats, by_day: bool
) -> tuple[float, float]:
    """Those of its kind and units, unless the record shows that they are not its own."""
    top = one.meaning.ceiling(text)
    if one.full_turn:
        return (0, top) if np.nanmin(low) >= -top / 20 else (-top / 2, top / 2)
    if by_day and np.isfinite(top) and np.mean((high > top) | (low < -top / 20)) <= SLIPS:
        return 0, top
    return (0 if not one.kind.shifted and np.nanmin(low) >= 0 else -np.inf), np.inf


def _clearest(high: Floats, calendar: str, days: Array) -> Floats:
    """By season: the brightest day in it or in those beside it."""
    clearest = np.full(N_SEASONS, -np.inf)
    np.fmax.at(clearest, season_of(calendar, days), high)
    return maximum_filter1d(np.where(np.isinf(clearest), np.nanmax(high), clearest), 3, mode="wrap")


def _recurring(high: Floats, days: Array) -> float:
    """The highest value, if it is reached so often that something must stop it there."""
    top = np.nanmax(high)
    return top if len(np.unique(days[high == top] // 30)) >= _MONTHS_AT_A_LIMIT else np.inf
