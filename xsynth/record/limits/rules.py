"""What cannot happen: each variable's floor and ceiling, and the order and sums among variables."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from xsynth.messages import listing, warn
from xsynth.record.meaning import units
from xsynth.record.series.layout import Layout, Series
from xsynth.record.series.variables import VARIABLE_DIM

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
