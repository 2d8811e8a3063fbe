"""Find a record's rules, from the user, from names and units and from its own values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter1d

from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing
from xsynth.record.cleaning.editing import in_chunks, with_codes
from xsynth.record.limits.rules import N_SEASONS, Rules, first_of_each, is_named_below, season_of
from xsynth.record.meaning import quantities, units
from xsynth.record.meaning.quantities import Quantity, quantity_of
from xsynth.record.series.layout import Layout, Series
from xsynth.record.series.variables import VARIABLE_DIM, decoded
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import Timeline

# The share of its steps in which a record may break a rule that names or units give. More forgives
# a worse instrument, and takes more variables for what they are not.
_SLIPS = 0.05
# Unnamed order counts if days a year apart break it this often, and the same days this much less.
_BY_CHANCE, _RARER = 0.01, 30
_MONTHS_AT_A_LIMIT = 8  # in which the very same extreme must recur; fewer could be rounding
_MOST_COMPARED = 30  # variables; more than that are gauges, and their pairs too many


class Breach(NamedTuple):
    """Where the record itself breaks a rule."""

    variable: str
    rule: str  # in words: "above tasmax"
    rows: Array  # of the record; none if the two variables are swapped throughout
    other: str = ""


class Discovery(NamedTuple):
    rules: Rules
    breaches: list[Breach]


@dataclass(frozen=True)
class RawRecord:
    """A record before it is aggregated."""

    ds: xr.Dataset
    timeline: Timeline
    layout: Layout
    summed: Array
    options: Mapping[str, Any]

    @cached_property
    def discovery(self) -> Discovery:
        return _discover(self)

    def of(self, one: Series) -> xr.DataArray:
        """The variable of a series, with time first, in the units that were asked for."""
        array = decoded(self.ds[one.name].variable)
        clean = with_codes(xr.Dataset({one.name: array}), self.options)[one.name]
        if label := dict(one.place).get(VARIABLE_DIM):
            labels = [str(x) for x in self.layout.template[VARIABLE_DIM].to_numpy()]
            clean = clean.isel({VARIABLE_DIM: labels.index(label)})
        found = units.conversion(one.units, self.units(one)) or units.Conversion()
        clean = in_chunks(clean).transpose(self.timeline.dim, ...)
        return clean if found == units.Conversion() else clean * found.scale + found.offset

    def units(self, one: Series) -> str:
        wanted = self.options.get("to_units")
        return (wanted[self.number(one)] if wanted else "") or one.units

    def number(self, one: Series) -> int:
        return int(self.layout.labels.index(one.label))


def _discover(steps: RawRecord) -> Discovery:
    kinds, rules, breaches = first_of_each(steps.layout), Rules(), list[Breach]()
    stated = steps.layout.per_series("bounds", steps.options["bounds"])
    for name, one in kinds.items():
        rules.units[name] = steps.units(one)
        breaches += _add_limits(rules, one, steps, stated[steps.number(one)])
    breaches += _add_order(rules, kinds, steps)
    return Discovery(rules, breaches)


def _is_plain_water(one: Series) -> bool:
    quantity = quantity_of(one.variable, one.attrs)
    moving = quantity in (Quantity.FLOW, Quantity.PRECIPITATION)
    return one.is_water and (moving or (quantity is None and units.is_rate(one.units)))


def _add_limits(
    rules: Rules, one: Series, steps: RawRecord, stated: tuple[float, float] | None
) -> Iterator[Breach]:
    if stated is None and _is_plain_water(one):
        return
    name, array, timeline = one.variable, steps.of(one), steps.timeline
    low, high = (
        pick(array.dims[1:]).to_numpy().astype(np.float64) for pick in (array.min, array.max)
    )
    if np.isnan(high).all():
        return
    days = timeline.stamps // DAY
    # The limits of a sum are those of a day, which a longer or a shorter step cannot show.
    by_day = timeline.step == "daily" or not steps.summed[steps.number(one)]
    floor, ceiling = stated or (-np.inf, np.inf)
    if stated is None:
        attrs = {**one.attrs, "units": steps.units(one)}
        top = quantities.ceiling_of(name, attrs)
        ceiling = top if by_day and np.mean((high > top) | (low < -top / 20)) <= _SLIPS else np.inf
        if quantities.full_turn(name, attrs):
            floor, ceiling = (0, top) if np.nanmin(low) >= -top / 20 else (-top / 2, top / 2)
        elif np.isfinite(ceiling) or (not one.is_shifted and np.nanmin(low) >= 0):
            floor = 0
        if by_day and np.nanmin(low) < np.nanmax(high):
            floor = floor if np.isfinite(floor) else -_recurring(-low, days)
            ceiling = ceiling if one.is_shifted or np.isfinite(ceiling) else _recurring(high, days)
    if np.isfinite(floor) and (floor or stated or not one.is_water or np.isfinite(ceiling)):
        rules.floors[name] = float(floor)
    if stated is None and timeline.step == "daily" and quantities.is_sunlight(name, one.attrs):
        clearest = np.full(N_SEASONS, -np.inf)
        np.fmax.at(clearest, season_of(timeline.calendar, days), high)
        clearest = maximum_filter1d(
            np.where(np.isinf(clearest), np.nanmax(high), clearest), 3, mode="wrap"
        )
        rules.ceilings[name] = np.minimum(clearest, ceiling).tolist()
    elif np.isfinite(ceiling):
        rules.ceilings[name] = [float(ceiling)]
    for rule, outside in (
        (f"below {floor:g}", low < floor),
        (f"above {ceiling:g}", high > ceiling),
    ):
        if by_day and outside.any():
            yield Breach(name, rule, np.flatnonzero(outside))


def _recurring(high: Floats, days: Array) -> float:
    """The highest value, if it is reached so often that something must stop it there."""
    top = np.nanmax(high)
    return top if len(np.unique(days[high == top] // 30)) >= _MONTHS_AT_A_LIMIT else np.inf


def _add_order(rules: Rules, kinds: dict[str, Series], steps: RawRecord) -> Iterator[Breach]:
    chains = steps.options["ordered"] or []
    stated = [pair for chain in chains if chain for pair in pairwise(chain)]
    for pair in stated:
        _check_pair(pair, kinds, steps)
    pairs = {frozenset(pair): pair for pair in stated}
    if False not in chains and len(kinds) <= _MOST_COMPARED:
        pairs = {frozenset(p): p for p in combinations(kinds, 2)} | pairs
    for a, b in pairs.values():
        a, b = (b, a) if (a, b) not in stated and is_named_below(kinds[b], kinds[a]) else (a, b)
        named = is_named_below(kinds[a], kinds[b])
        if not ((a, b) in stated or _could_be_ordered(kinds[a], kinds[b], steps)):
            continue
        lower, upper = steps.of(kinds[a]), steps.of(kinds[b])
        over, under = _count(lower, upper), _count(upper, lower)
        if (a, b) in stated and over.sum() > under.sum():
            raise ValueError(
                f"ordered= puts {a} below {b}, but it is more often above; list the lowest first"
            )
        swapped = over.sum() > under.sum()
        if swapped:
            a, b, lower, upper, over, under = b, a, upper, lower, under, over
        holds = over.sum() <= _SLIPS * (over + under).sum() and under.any()
        if (a, b) in stated or (holds and (named or _is_no_chance(lower, upper, over, steps))):
            rules.order.append((a, b))
            for name, values in ((a, lower), (b, upper)):
                if kinds[name].is_water and values.min() >= 0:
                    rules.floors.setdefault(name, 0.0)
            if named and swapped and quantity_of(a, kinds[a].attrs) is not Quantity.PRECIPITATION:
                yield Breach(b, f"above {a}", np.zeros(0, int), a)
            if over.any():
                yield Breach(a, f"above {b}", np.flatnonzero(over), b)
    _close(rules.order, stated)


def _could_be_ordered(a: Series, b: Series, steps: RawRecord) -> bool:
    """Flows are left to `downstream=`, which knows how they add up."""
    kinds = {quantity_of(one.variable, one.attrs) for one in (a, b)} - {None}
    gauges = Quantity.FLOW in kinds or units.has_dimension(a.units, "m3 s-1")
    return (
        _are_alike(a, b, steps)
        and len(kinds) < 2
        and not gauges
        and Quantity.DIRECTION not in kinds
    )


def _are_alike(a: Series, b: Series, steps: RawRecord) -> bool:
    dims = [{dim for dim, _ in one.place} - {VARIABLE_DIM} for one in (a, b)]
    sums = [steps.summed[steps.number(one)] for one in (a, b)]
    return units.same(steps.units(a), steps.units(b)) and dims[0] == dims[1] and sums[0] == sums[1]


def _check_pair(pair: Sequence[str], kinds: dict[str, Series], steps: RawRecord) -> None:
    if unknown := [name for name in pair if name not in kinds]:
        raise ValueError(
            f"ordered names {listing(map(repr, unknown))}, but the variables in use are "
            f"{listing(kinds)}"
        )
    if not _are_alike(kinds[pair[0]], kinds[pair[1]], steps):
        raise ValueError(
            f"ordered= cannot compare {pair[0]} with {pair[1]}; give them the same units, the same "
            "sites and the same aggregate="
        )


def _count(lower: xr.DataArray, upper: xr.DataArray) -> Array:
    """By step: the places at which the lower is the greater, by more than rounding."""
    return (lower > upper + 1e-6 * abs(upper)).sum(lower.dims[1:]).to_numpy()


def _is_no_chance(lower: xr.DataArray, upper: xr.DataArray, over: Array, steps: RawRecord) -> bool:
    """Frost lies below humidity on any two days, and that is no rule."""
    seconds = steps.timeline.step_seconds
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
