"""Find a record's limits, order and sums: from the user, from kinds and units, and from values."""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter1d

from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing
from xsynth.record.cleaning import RawRecord
from xsynth.record.limits.rules import N_SEASONS, Rules, is_ranked_below, season_of
from xsynth.record.meaning import kinds, units
from xsynth.record.series.layout import Series
from xsynth.record.series.variables import VARIABLE_DIM
from xsynth.record.time.calendars import DAY, PERIODS

_NOISE = 1e-6  # of the largest value; a negative one that is smaller comes of rounding
_MONTHS_AT_A_LIMIT = 8  # The very same extreme must recur in this many; fewer could be rounding.

# The share of its steps in which a record may break a rule that names or units give. More forgives
# a worse instrument, and takes more variables for what they are not.
SLIPS = 0.05
# Unnamed order counts if days a year apart break it this often, and the same days this much less.
_BY_CHANCE, _RARER = 0.01, 30
_SELDOM_EQUAL = 0.001  # Two variables that meet on fewer of their days keep a gap between them.
_MOST_COMPARED = 30  # More variables than this are gauges, and their pairs are too many.
_MOST_PARTS = 3
_ROUNDING = 0.005  # Parts add up if they miss their whole by less than this share of its mean.


class Breach(NamedTuple):
    """Where the record itself breaks a rule."""

    variable: str
    rule: str  # in words: "above tasmax"
    rows: Array  # of the record; none if the two variables are swapped throughout
    other: str = ""


class Discovery(NamedTuple):
    rules: Rules
    breaches: list[Breach]


def discover(raw: RawRecord) -> Discovery:
    rules, breaches = Rules(), list[Breach]()
    stated = raw.layout.per_series("bounds", raw.options["bounds"] or None)
    for name, series in raw.layout.firsts.items():
        rules.units[name] = raw.units(series)
        breaches += _add_limits(rules, series, raw, stated[raw.number(series)] or None)
    breaches += add_order(rules, raw)
    add_sums(rules, raw)
    return Discovery(rules, breaches)


def _add_limits(
    rules: Rules, series: Series, raw: RawRecord, stated: tuple[float, float] | None
) -> Iterator[Breach]:
    unknown = series.meaning.is_assumed and not units.is_rate(series.units)
    if (
        stated is None
        and (unknown or series.kind is kinds.PRECIPITATION)
        and len(strays := _stray_negatives(raw.values(series)))
    ):
        rules.floors[series.variable] = 0.0
        yield Breach(series.variable, "mostly zero, yet below zero", strays)
        return
    if stated is None and series.kind.supply and not unknown:
        return  # Floods have no ceiling, and the methods keep water from going negative.
    name, array, timeline = series.variable, raw.values(series), raw.timeline
    low, high = (
        pick(array.dims[1:]).to_numpy().astype(np.float64) for pick in (array.min, array.max)
    )
    if np.isnan(high).all():
        return
    days = timeline.stamps // DAY
    # The limits of a sum are those of a day, which a longer or a shorter step cannot show.
    by_day = timeline.step == "daily" or not series.meaning.summed
    # An hour of sunshine is a twenty-fourth of the most that a day can have.
    to_day = DAY / timeline.step_seconds if timeline.step == "sub-daily" and not by_day else 1
    judged = by_day or to_day > 1
    floor, ceiling = stated or _natural_limits(
        series, raw.units(series), low, high * to_day, judged
    )
    if stated is None and by_day and np.nanmin(low) < np.nanmax(high):
        floor = floor if np.isfinite(floor) else -_recurring(-low, days)
        if np.isinf(ceiling) and (series.kind.capped or unknown):
            ceiling = _recurring(high, days)
    if np.isfinite(floor) and (floor or stated or not series.kind.water or np.isfinite(ceiling)):
        rules.floors[name] = float(floor)
    if stated is None and timeline.step == "daily" and series.meaning.traits.follows_sun:
        rules.ceilings[name] = np.minimum(
            _clearest(high, timeline.calendar, days), ceiling
        ).tolist()
    elif np.isfinite(ceiling):
        rules.ceilings[name] = [float(ceiling)]

    if not by_day and timeline.step == "sub-daily":
        return
    if not by_day:
        steps = timeline.own_steps(timeline.likely_start_month())
        low, high = (x / steps.axis.days[steps.index] for x in (low, high))
    each = " for each of its days" if not by_day else ""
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
    series: Series, text: str, low: Floats, high: Floats, by_day: bool
) -> tuple[float, float]:
    """The limits that its kind and units imply, unless the record lies beyond them."""
    top = series.meaning.ceiling(text)
    if series.full_turn:
        return (0, top) if np.nanmin(low) >= -top / 20 else (-top / 2, top / 2)
    if by_day and np.isfinite(top) and np.mean((high > top) | (low < -top / 20)) <= SLIPS:
        return 0, top
    return (0 if not series.kind.shifted and np.nanmin(low) >= 0 else -np.inf), np.inf


def _clearest(high: Floats, calendar: str, days: Array) -> Floats:
    """By season: the brightest day in it or in those beside it."""
    clearest = np.full(N_SEASONS, -np.inf)
    np.fmax.at(clearest, season_of(calendar, days), high)
    return maximum_filter1d(np.where(np.isinf(clearest), np.nanmax(high), clearest), 3, mode="wrap")


def _recurring(high: Floats, days: Array) -> float:
    """The highest value, if it is reached so often that something must stop it there."""
    top = np.nanmax(high)
    return top if len(np.unique(days[high == top] // 30)) >= _MONTHS_AT_A_LIMIT else np.inf


def add_order(rules: Rules, raw: RawRecord) -> Iterator[Breach]:
    firsts, chains = raw.layout.firsts, raw.options["ordered"] or []
    stated = [pair for chain in chains if chain for pair in pairwise(chain)]
    for pair in stated:
        _check_pair(pair, raw)
    pairs = {frozenset(pair): pair for pair in stated}
    if _may_search(raw):
        pairs = {frozenset(p): p for p in combinations(firsts, 2)} | pairs
    for a, b in pairs.values():
        if (a, b) not in stated and is_ranked_below(firsts[b], firsts[a]):
            a, b = b, a
        if (a, b) in stated or _could_be_ordered(firsts[a], firsts[b], raw):
            yield from _add_pair(rules, raw, firsts[a], firsts[b], (a, b) in stated)
    _close(rules.order, stated)


def _add_pair(
    rules: Rules, raw: RawRecord, low: Series, high: Series, stated: bool
) -> Iterator[Breach]:
    named, text = is_ranked_below(low, high), raw.units(low)
    lower, upper = raw.values(low), raw.values(high, text)
    over, under = _count(lower, upper), _count(upper, lower)
    if swapped := over.sum() > under.sum():
        if stated:
            raise ValueError(
                f"ordered= puts {low.variable} below {high.variable}, but it is more often above; "
                "list the lowest first"
            )
        low, high, lower, upper, over, under = high, low, upper, lower, under, over
    holds = over.sum() <= SLIPS * (over + under).sum() and under.any()
    if holds and low.kind.water and over.any():
        # A depth of snow seldom passes the day's precipitation, but then by far.
        holds = bool((lower - upper).clip(0).sum() <= SLIPS * abs(lower).sum())
    if not (stated or (holds and (named or _is_no_chance(lower, upper, over, raw)))):
        return
    a, b = low.variable, high.variable
    rules.order.append((a, b))
    for series, values in ((low, lower), (high, upper)):
        if series.kind.water and values.min() >= 0:
            rules.floors.setdefault(series.variable, 0.0)
    if raw.timeline.step not in PERIODS and not low.meaning.summed and (gap := _gap(lower, upper)):
        rules.gaps.setdefault(a, {})[b] = gap * units.scale_to(text, raw.units(low))
    if named and swapped and low.kind is not kinds.PRECIPITATION:
        yield Breach(b, f"above {a}", np.zeros(0, int), a)
    if over.any():
        yield Breach(a, f"above {b}", np.flatnonzero(over), b)


def add_sums(rules: Rules, raw: RawRecord) -> None:
    """Such as rain and snow that make up precipitation, or baseflow and quickflow."""
    water = [series for series in raw.layout.firsts.values() if series.kind.water]
    if not _may_search(raw) or len(water) < 3:
        return
    for whole in water:
        alike = [
            series for series in water if series is not whole and _are_alike(series, whole, raw)
        ]
        if len(alike) < 2:
            continue
        total, text = raw.values(whole), raw.units(whole)
        values = {series.variable: raw.values(series, text) for series in alike}
        means = {name: float(x.mean()) for name, x in values.items() if x.min() >= 0}
        mean, names = float(total.mean()), sorted(filter(means.get, means), key=means.__getitem__)
        choices = (c for n in range(2, _MOST_PARTS + 1) for c in combinations(names, n))
        # Gaps can move the means a little, so they only say which sums are worth trying.
        for parts in (
            c for c in choices if abs(sum(map(means.__getitem__, c)) - mean) < 0.05 * mean
        ):
            if abs(total - sum(values[part] for part in parts)).mean() <= _ROUNDING * mean:
                rules.sums[whole.variable] = list(parts)
                rules.floors.update({n: rules.floors.get(n, 0.0) for n in (whole.variable, *parts)})
                pairs = ((part, whole.variable) for part in parts)
                rules.order.extend(pair for pair in pairs if pair not in rules.order)
                break


def _may_search(raw: RawRecord) -> bool:
    return False not in (raw.options["ordered"] or []) and len(raw.layout.firsts) <= _MOST_COMPARED


def _could_be_ordered(a: Series, b: Series, raw: RawRecord) -> bool:
    """Flows are left to `downstream=`, which knows how they add up."""
    known = {series.kind for series in (a, b) if not series.meaning.is_assumed}
    gauges = kinds.FLOW in known or units.has_dimension(a.units, "m3 s-1")
    return _are_alike(a, b, raw) and len(known) < 2 and not gauges and kinds.DIRECTION not in known


def _are_alike(a: Series, b: Series, raw: RawRecord) -> bool:
    dims = [{dim for dim, _ in series.place} - {VARIABLE_DIM} for series in (a, b)]
    comparable = units.conversion(raw.units(a), raw.units(b)) is not None
    return comparable and dims[0] == dims[1] and a.meaning.summed == b.meaning.summed


def _check_pair(pair: Sequence[str], raw: RawRecord) -> None:
    firsts = raw.layout.firsts
    if unknown := [name for name in pair if name not in firsts]:
        raise ValueError(
            f"ordered names {listing(map(repr, unknown))}, but the variables in use are "
            f"{listing(firsts)}"
        )
    if not _are_alike(firsts[pair[0]], firsts[pair[1]], raw):
        raise ValueError(
            f"ordered= cannot compare {pair[0]} with {pair[1]}; give them the same units, the same "
            "sites and the same aggregate="
        )


def _count(lower: xr.DataArray, upper: xr.DataArray) -> Array:
    """By step: the places at which the lower is the greater, by more than rounding."""
    return (lower > upper + 1e-6 * abs(upper)).sum(lower.dims[1:]).to_numpy()


def _gap(lower: xr.DataArray, upper: xr.DataArray) -> float:
    """The smallest difference between two ordered variables, if they are hardly ever equal."""
    apart = upper - lower
    meeting = apart <= 1e-6 * abs(upper)
    seldom = meeting.sum() <= _SELDOM_EQUAL * apart.count()
    return float(f"{float(apart.where(~meeting).min()):.4g}") if seldom else 0.0


def _is_no_chance(lower: xr.DataArray, upper: xr.DataArray, over: Array, raw: RawRecord) -> bool:
    """Whether the order is a real rule, and would not hold between unrelated days too."""
    seconds = raw.timeline.step_seconds
    year = round(365.25 * DAY / seconds) if seconds else 12
    by_chance = _count(lower[year:], upper[:-year]).sum()
    return bool(by_chance >= max(_BY_CHANCE * lower.size, _RARER * over.sum()))


def _close(order: list[tuple[str, str]], stated: list[tuple[str, str]]) -> None:
    """Add the pairs that follow from the others."""
    for middle in dict.fromkeys(name for pair in order for name in pair):
        below, above = [a for a, b in order if b == middle], [b for a, b in order if a == middle]
        order += [(a, b) for a in below for b in above if (a, b) not in order]
    if looped := {a for a, b in order if a == b}:
        if any(set(pair) <= looped for pair in stated):
            raise ValueError(f"ordered= goes round in a circle through {listing(sorted(looped))}")
        order[:] = [pair for pair in order if not set(pair) <= looped]
