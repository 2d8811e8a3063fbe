"""Lay rules out for the kernel that keeps them, and say when they kept a sum from being met."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from xsynth.kernels.adjustments.confining import Confined, Shortfall, Tie
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.record.limits.rules import N_SEASONS, Rules, place_of
from xsynth.record.meaning import units
from xsynth.record.meaning.units import Conversion
from xsynth.record.series.layout import Layout
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis

_NOTICED = 1e-5  # of the values' size; a smaller miss may come of storing them in single precision

Columns = dict[Hashable, int]  # of one variable, by place


def laid_out(
    rules: Rules, layout: Layout, summed: Array, axis: TimeAxis, first: str | None = None
) -> list[Confined]:
    """In the order in which they are settled. The variable `first` never gives way to another."""
    linked = {name for pair in rules.order for name in pair}
    places = columns_of(layout, {*rules.floors, *rules.ceilings, *linked})
    order = [
        (a, b)
        for a, b in rules.order
        if {a, b} <= set(places) and _conversion(layout, summed, places, a, b)
    ]
    sums = {
        whole: parts
        for whole, parts in rules.sums.items()
        if all((part, whole) in order for part in parts)
    }

    def gap(lower: str, upper: str) -> float:
        """The least difference to keep. With a third variable between two, only its gaps count."""
        between = any((lower, other) in order and (other, upper) in order for other in places)
        return 0.0 if between else rules.gap(lower, upper)

    def precedence(name: str) -> tuple[Any, ...]:
        """A mean comes before its extremes, a whole before its parts, and the largest part last."""
        below, above = (sum(pair[side] == name for pair in order) for side in (1, 0))
        is_rest = any(parts[-1] == name for parts in sums.values())
        return name != first, -min(below, above), -below, is_rest

    def tie(name: str, others: Sequence[str], above: bool, offset: float = 0.0) -> Tie:
        """Bound the variable by the first of the `others`, minus the sum of the rest."""
        shared = [place for place in places[name] if all(place in places[o] for o in others)]
        position = {place: i for i, place in enumerate(places[name])}
        conversions = [_conversion(layout, summed, places, o, name) or Conversion() for o in others]
        return Tie(
            np.array([position[place] for place in shared], int),
            np.array([[places[other][place] for place in shared] for other in others], int),
            above,
            (conversions[0].scale, *(-each.scale for each in conversions[1:])),
            conversions[0].offset + offset,
        )

    settled: dict[str, Confined] = {}
    for name in sorted(places, key=precedence):
        ties = [tie(name, [b], False, -gap(a, b)) for a, b in order if a == name and b in settled]
        for a in (a for a, b in order if b == name and a in settled):
            scale = (_conversion(layout, summed, places, a, name) or Conversion()).scale
            ties.append(tie(name, [a], True, scale * gap(a, name)))
        for whole, parts in sums.items():
            taken = [part for part in parts if part in settled]
            if name in parts and whole in settled and taken:
                sides = (False, True) if len(taken) == len(parts) - 1 else (False,)
                ties += [tie(name, [whole, *taken], above) for above in sides]
        columns = np.array(list(places[name].values()))
        floor, ceiling = _ends(rules, name, order, layout, axis)
        ones, turn = np.ones(len(axis)), layout.firsts[name].full_turn
        if summed[columns[0]]:
            # All of a day's amount may come in one of its hours, but not all of its sunshine hours.
            is_duration = units.has_dimension(layout.firsts[name].units, "s")
            ends = floor * axis.days, ceiling * np.maximum(axis.days, not is_duration), ones
        else:
            ends = floor * ones, ceiling * ones, axis.days
        settled[name] = Confined(columns, *ends, ties, turn)
    return list(settled.values())


def columns_of(layout: Layout, names: set[str]) -> dict[str, Columns]:
    columns: dict[str, Columns] = {name: {} for name in layout.firsts if name in names}
    for s, series in enumerate(layout.series if columns else ()):
        columns.get(series.variable, {})[place_of(series)] = s
    return columns


def season_of(calendar: str, days: Array) -> Array:
    return (calendars.share_of_year(calendar, days) * N_SEASONS).astype(np.int64)


def warn_of_shortfall(
    shortfall: Shortfall, values: Floats, labels: Sequence[str], what: str
) -> None:
    """Figures are rounded, so that the chunks of one ensemble mostly give one warning."""
    told = [
        f"{labels[s]} ({float(f'{abs(shortfall.net[s]) * 100:.1g}'):g}% too "
        f"{'low' if shortfall.net[s] > 0 else 'high'} overall, and "
        f"{float(f'{shortfall.worst[s]:.1g}'):g} in each step at worst)"
        for s in np.flatnonzero(shortfall.worst).tolist()
        if shortfall.worst[s] > _NOTICED * np.nanmax(abs(values[..., s]))
    ]
    if told:
        warn(
            f"limits or order keep {what}: {listing(told)}. Change related variables together, "
            "or pass other bounds= or ordered="
        )


def _conversion(
    layout: Layout, summed: Array, places: dict[str, Columns], source: str, target: str
) -> Conversion | None:
    """None if the two cannot be compared."""
    a, b = layout.firsts[source], layout.firsts[target]
    sums = {bool(summed[next(iter(places[name].values()))]) for name in (source, target)}
    return a.meaning.conversion(a.units, b.units) if len(sums) == 1 else None


def _ends(
    rules: Rules, name: str, order: list[tuple[str, str]], layout: Layout, axis: TimeAxis
) -> tuple[float, Floats]:
    """A variable also keeps the floors of those below it and the ceilings of those above it."""
    series = layout.firsts[name]

    def converted(other: str, limit: float) -> float:
        conversion = series.meaning.conversion(layout.firsts[other].units, series.units)
        return (conversion or Conversion()).of(limit)

    floor = rules.floors.get(name, 0 if series.full_turn else -np.inf)
    ceiling = _by_step(rules.ceilings.get(name, [np.inf]), axis)
    floors = [converted(a, rules.floors[a]) for a, b in order if b == name and a in rules.floors]
    ceilings = [
        converted(b, max(rules.ceilings[b])) for a, b in order if a == name and b in rules.ceilings
    ]
    lowered = np.minimum(ceiling, max(min(ceilings, default=np.inf), floor))
    return max(floor, min(max(floors, default=-np.inf), lowered.min())), lowered


def _by_step(ceilings: list[float], axis: TimeAxis) -> Array:
    if len(ceilings) == 1:
        return np.array(ceilings)
    if axis.step == "sub-daily":
        return np.array([np.inf])  # An hour may be far brighter than the mean of the clearest day.
    first, days = axis.day_edges.min(), np.array([axis.starts, axis.ends]) // calendars.DAY
    by_day = np.array(ceilings)[season_of(axis.calendar, np.arange(first, days.max()))]
    running = np.append(0, np.cumsum(by_day))
    means = np.diff(running[days - first], axis=0)[0] / axis.days
    return by_day[days[0] - first] if axis.step == "daily" else means
