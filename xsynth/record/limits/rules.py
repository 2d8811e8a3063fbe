"""What cannot happen in a record: its variables' floors and ceilings, and the order among them."""

import json
from collections.abc import Hashable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from xsynth.kernels.adjustments.confining import Confined, Tie
from xsynth.kernels.runtime import Array
from xsynth.record.meaning import quantities, units
from xsynth.record.series.layout import Layout, Series
from xsynth.record.series.variables import VARIABLE_DIM
from xsynth.record.time import calendars

N_SEASONS = 52


@dataclass(frozen=True)
class Rules:
    """By variable. A limit of a variable that is summed is one for each day."""

    floors: dict[str, float] = field(default_factory=dict)
    ceilings: dict[str, list[float]] = field(default_factory=dict)  # one, or one for each season
    order: list[tuple[str, str]] = field(default_factory=list)  # (lower, upper)
    units: dict[str, str] = field(default_factory=dict)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Rules":
        stated = json.loads(text)
        return cls(**stated | {"order": [tuple(pair) for pair in stated["order"]]})

    @classmethod
    def by_name(cls, layout: Layout) -> "Rules":
        """What names and units alone say, where there is no record to ask."""
        kinds = first_of_each(layout)
        ceilings = {v: quantities.ceiling_of(v, one.attrs) for v, one in kinds.items()}
        return cls(
            {v: 0.0 for v, one in kinds.items() if not (one.is_shifted or one.is_water)},
            {v: [ceiling] for v, ceiling in ceilings.items() if np.isfinite(ceiling)},
            [(a, b) for a in kinds for b in kinds if is_named_below(kinds[a], kinds[b])],
            {v: one.units for v, one in kinds.items()},
        )

    def chains(self) -> list[list[str]]:
        """The order, in as few runs as say it all."""
        left = [
            (a, b)
            for a, b in self.order
            if not any((a, c) in self.order and (c, b) in self.order for _, c in self.order)
        ]
        found = []
        while left:
            chain = list(next(p for p in left if not any(p[0] == upper for _, upper in left)))
            left.remove((chain[0], chain[1]))
            while link := next((pair for pair in left if pair[0] == chain[-1]), None):
                left.remove(link)
                chain.append(link[1])
            found.append(chain)
        return found

    def in_words(self) -> list[str]:
        said = [" <= ".join(chain) for chain in self.chains()]
        said += [f"{name} >= {floor:g}" for name, floor in self.floors.items() if floor]
        return said + [
            f"{name} <= {f'{top[0]:g}' if len(top) == 1 else 'its clearest day of the season'}"
            for name, top in self.ceilings.items()
        ]

    def laid_out(
        self, layout: Layout, summed: Array, calendar: str, edges: Array, first: str | None = None
    ) -> list[Confined]:
        """For the steps between the day numbers `edges`, in the order in which they are settled.

        A variable that is gone, or has other units now, is passed over. `first` never gives way.
        """
        kinds = {
            name: one
            for name, one in first_of_each(layout).items()
            if not (one.units and self.units.get(name)) or units.same(one.units, self.units[name])
        }
        order = [pair for pair in self.order if set(pair) <= set(kinds)]
        ruled = {*self.floors, *self.ceilings, *(name for pair in order for name in pair)}
        places: dict[str, dict[Hashable, int]] = {name: {} for name in kinds if name in ruled}
        for s, one in enumerate(layout.series if places else ()):
            places.get(one.variable, {})[place_of(one)] = s

        def precedence(name: str) -> tuple[Any, ...]:
            """A mean comes before its extremes, and a whole before its parts."""
            below, above = (sum(pair[side] == name for pair in order) for side in (1, 0))
            return name != first, -min(below, above), -below

        found: dict[str, Confined] = {}
        for name in sorted(places, key=precedence):
            own, columns = places[name], np.array(list(places[name].values()))
            ties = [
                Tie(
                    np.array([i for i, place in enumerate(own) if place in places[other]], int),
                    np.array(
                        [places[other][place] for place in own if place in places[other]], int
                    ),
                    (other, name) in order,
                )
                for other in found
                if (other, name) in order or (name, other) in order
            ]
            days = np.diff(edges) if summed[columns[0]] else np.ones(len(edges) - 1)
            ceiling = _by_step(self.ceilings.get(name, [np.inf]), calendar, edges)
            turn = quantities.full_turn(name, kinds[name].attrs)
            floor = self.floors.get(name, 0 if turn else -np.inf)
            found[name] = Confined(columns, floor * days, ceiling * days, ties, turn)
        return list(found.values())


def first_of_each(layout: Layout) -> dict[str, Series]:
    found: dict[str, Series] = {}
    for series in layout.series:
        found.setdefault(series.variable, series)
    return found


def place_of(series: Series) -> Hashable:
    """What the variables of one site have in common."""
    return frozenset(at for at in series.place if at[0] != VARIABLE_DIM)


def is_named_below(a: Series, b: Series) -> bool:
    (family, rank), (other, other_rank) = (
        quantities.rank_in_family(one.variable, one.attrs) for one in (a, b)
    )
    return family == other and rank < other_rank and units.same(a.units, b.units)


def season_of(calendar: str, days: Array) -> Array:
    return (calendars.share_of_year(calendar, days) * N_SEASONS).astype(np.int64)


def _by_step(ceilings: list[float], calendar: str, edges: Array) -> Array:
    if len(ceilings) == 1:
        return np.array(ceilings)
    by_day = np.array(ceilings)[season_of(calendar, np.arange(edges[0], edges[-1]))]
    return np.add.reduceat(by_day, edges[:-1] - edges[0]) / np.diff(edges)
