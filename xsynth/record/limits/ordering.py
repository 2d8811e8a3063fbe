"""Find the variables of a record that keep an order, and the parts that add up to a whole."""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Array
from xsynth.messages import listing
from xsynth.record.cleaning.raw import RawRecord
from xsynth.record.limits.rules import Rules, is_ranked_below
from xsynth.record.meaning import kinds, units
from xsynth.record.series.layout import Series
from xsynth.record.series.variables import VARIABLE_DIM
from xsynth.record.time.calendars import DAY, PERIODS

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
    for one, values in ((low, lower), (high, upper)):
        if one.kind.water and values.min() >= 0:
            rules.floors.setdefault(one.variable, 0.0)
    if raw.timeline.step not in PERIODS and not low.meaning.summed and (gap := _gap(lower, upper)):
        rules.gaps.setdefault(a, {})[b] = gap * units.scale_to(text, raw.units(low))
    if named and swapped and low.kind is not kinds.PRECIPITATION:
        yield Breach(b, f"above {a}", np.zeros(0, int), a)
    if over.any():
        yield Breach(a, f"above {b}", np.flatnonzero(over), b)


def add_sums(rules: Rules, raw: RawRecord) -> None:
    """Such as rain and snow that make up precipitation, or baseflow and quickflow."""
    water = [one for one in raw.layout.firsts.values() if one.kind.water]
    if not _may_search(raw) or len(water) < 3:
        return
    for whole in water:
        alike = [one for one in water if one is not whole and _are_alike(one, whole, raw)]
        if len(alike) < 2:
            continue
        total, text = raw.values(whole), raw.units(whole)
        values = {one.variable: raw.values(one, text) for one in alike}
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
    known = {one.kind for one in (a, b) if not one.meaning.is_assumed}
    gauges = kinds.FLOW in known or units.has_dimension(a.units, "m3 s-1")
    return _are_alike(a, b, raw) and len(known) < 2 and not gauges and kinds.DIRECTION not in known


def _are_alike(a: Series, b: Series, raw: RawRecord) -> bool:
    dims = [{dim for dim, _ in one.place} - {VARIABLE_DIM} for one in (a, b)]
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
    """The least by which they differ, if they hardly ever meet."""
    apart = upper - lower
    meeting = apart <= 1e-6 * abs(upper)
    seldom = meeting.sum() <= _SELDOM_EQUAL * apart.count()
    return float(f"{float(apart.where(~meeting).min()):.4g}") if seldom else 0.0


def _is_no_chance(lower: xr.DataArray, upper: xr.DataArray, over: Array, raw: RawRecord) -> bool:
    """Frost lies below humidity on any two days, and that is no rule."""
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
