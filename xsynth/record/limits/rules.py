"""What cannot happen: each variable's floor and ceiling, and the order and sums among variables."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from xsynth.kernels.adjustments.confining import Confined, Shortfall, Tie
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.record.meaning import units
from xsynth.record.meaning.units import Conversion
from xsynth.record.series.layout import Layout, Series
from xsynth.record.series.variables import VARIABLE_DIM
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis

N_SEASONS = 52


@dataclass(frozen=True)
class Rules:
    """By variable, in its `units`. A limit of a variable that is summed is one for each day."""

    floors: dict[str, float] = field(default_factory=dict)
    ceilings: dict[str, list[float]] = field(default_factory=dict)  # one, or one for each season
    order: list[tuple[str, str]] = field(default_factory=list)  # (lower, upper)
    units: dict[str, str] = field(default_factory=dict)
    gaps: dict[str, dict[str, float]] = field(default_factory=dict)  # the least, by lower and upper
    sums: dict[str, list[str]] = field(default_factory=dict)  # the parts of a whole, smallest first

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Rules":
        stated = json.loads(text)
        return cls(**stated | {"order": [tuple(pair) for pair in stated["order"]]})

    @classmethod
    def by_kind(cls, layout: Layout) -> "Rules":
        """What kinds and units alone say, where there is no record to ask."""
        firsts = layout.firsts
        ceilings = {name: series.meaning.ceiling(series.units) for name, series in firsts.items()}
        return cls(
            {
                name: 0.0
                for name, series in firsts.items()
                if series.kind.floor and not series.kind.water
            },
            {name: [ceiling] for name, ceiling in ceilings.items() if np.isfinite(ceiling)},
            [(a, b) for a in firsts for b in firsts if is_ranked_below(firsts[a], firsts[b])],
            {name: series.units for name, series in firsts.items()},
        )

    def share_of(self, name: str) -> dict[str, Any]:
        """What one variable carries with it."""
        share = {
            "name": name,
            "units": self.units.get(name, ""),
            "floor": self.floors.get(name),
            "ceiling": self.ceilings.get(name),
            "below": {b: self.gap(a, b) for a, b in self.order if a == name} or None,
            "parts": self.sums.get(name),
        }
        return {key: value for key, value in share.items() if value is not None}

    @classmethod
    def of_shares(cls, shares: Mapping[str, Mapping[str, Any]], layout: Layout) -> "Rules":
        """From the `shares` of the layout's variables, in their present names and units."""
        rules, now, lost = cls(), present_names({k: v["name"] for k, v in shares.items()}), []
        for name, share in shares.items():
            series = layout.firsts[name]
            conversion = series.meaning.conversion(share["units"], series.units)
            rules.units[name] = series.units
            if conversion is None and (share.get("floor") or "ceiling" in share):
                lost.append(f"{name} (from {share['units']!r} to {series.units!r})")
            if "floor" in share and (conversion or share["floor"] == 0):
                rules.floors[name] = conversion.of(share["floor"]) if conversion else 0.0
            if "ceiling" in share and conversion:
                rules.ceilings[name] = [conversion.of(top) for top in share["ceiling"]]
            for upper, gap in share.get("below", {}).items():
                if upper in now and now[upper] != name:
                    rules.order.append((name, now[upper]))
                    if gap and conversion:
                        rules.gaps.setdefault(name, {})[now[upper]] = gap * conversion.scale
            if share.get("parts") and set(share["parts"]) <= set(now):
                rules.sums[name] = [now[part] for part in share["parts"]]
        if lost:
            warn(
                f"the limits of {listing(lost)} cannot be converted, so they no longer hold. "
                "Fit the record in the new units to keep them"
            )
        return rules

    def gap(self, lower: str, upper: str) -> float:
        return self.gaps.get(lower, {}).get(upper, 0.0)

    def chains(self) -> list[list[str]]:
        """The order, in as few runs as say it all."""
        left = [
            (a, b)
            for a, b in self.order
            if not any((a, c) in self.order and (c, b) in self.order for _, c in self.order)
        ]
        runs = []
        while left:
            chain = list(next(p for p in left if not any(p[0] == upper for _, upper in left)))
            left.remove((chain[0], chain[1]))
            while link := next((pair for pair in left if pair[0] == chain[-1]), None):
                left.remove(link)
                chain.append(link[1])
            runs.append(chain)
        return runs

    def links_in_words(self, name: str | None = None) -> list[str]:
        """The order and the sums: all of them, or those in which one variable takes part."""
        said = [(" <= ".join(chain), chain) for chain in self.chains()]
        said += [(f"{' + '.join(p)} = {whole}", [whole, *p]) for whole, p in self.sums.items()]
        return [text for text, names in said if name is None or name in names]

    def ceiling_in_words(self, name: str) -> str:
        top = self.ceilings[name]
        return f"{top[0]:g}" if len(top) == 1 else "its clearest day of the season"

    def in_words(self) -> list[str]:
        floors = [f"{name} >= {floor:g}" for name, floor in self.floors.items() if floor]
        ceilings = [f"{name} <= {self.ceiling_in_words(name)}" for name in self.ceilings]
        return [*self.links_in_words(), *floors, *ceilings]


def present_names(earlier: Mapping[str, str]) -> dict[str, str]:
    """Each variable's present name, by its earlier one. `earlier` maps the other way.

    If a variable has been copied, the copy that kept its name counts.
    """
    holders: dict[str, list[str]] = {}
    for name, was in earlier.items():
        holders.setdefault(was, []).append(name)
    unique = {was: names[0] for was, names in holders.items() if len(names) == 1}
    return unique | {was: was for was, names in holders.items() if was in names}


def place_of(series: Series) -> Hashable:
    """What the variables of one site have in common."""
    return frozenset(at for at in series.place if at[0] != VARIABLE_DIM)


def is_ranked_below(a: Series, b: Series) -> bool:
    """A minimum, a mean and a maximum are a family, and so are precipitation and a part of it."""
    alike = a.meaning.family == b.meaning.family and a.kind is b.kind
    comparable = bool(units.conversion(a.units, b.units))
    return alike and comparable and a.meaning.rank < b.meaning.rank


# --------------------------------------------------------------------------------------------------
# Lay rules out for the kernel that keeps them, and say when they kept a sum from being met.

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
    kinds_of_step, axis = _one_of_each_kind(axis, rules)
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
        settled[name] = Confined(columns, np.array(ends), kinds_of_step, ties, turn)
    return list(settled.values())


def _one_of_each_kind(axis: TimeAxis, rules: Rules) -> tuple[Array, TimeAxis]:
    """The kind of each step, and the first of each kind.

    Steps are alike if they are as long and, where a ceiling has seasons, at one time of year.
    """
    has_seasons = any(len(ceilings) > 1 for ceilings in rules.ceilings.values())
    kinds, distinct = pd.factorize(axis.days + axis.seasons if has_seasons else axis.days)
    firsts = np.searchsorted(np.maximum.accumulate(kinds), np.arange(len(distinct)))
    return kinds.astype(np.int16), axis[firsts]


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
