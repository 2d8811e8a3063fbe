"""Which variable of a climate model is the same thing as one of an ensemble."""

from collections.abc import Mapping
from typing import NamedTuple

from xsynth.record.meaning import kinds, units
from xsynth.record.meaning.decided import Basis
from xsynth.record.series.layout import Series


class Counterpart(NamedTuple):
    name: str
    doubtful: bool = False  # whether only their kind says that they are the same thing


def counterpart(series: Series, others: Mapping[str, Series]) -> Counterpart | None:
    """That of the same name, or else the only one of the same kind and statistic."""
    if (namesake := others.get(series.variable)) and _could_be_alike(series, namesake):
        return Counterpart(series.variable)
    meaning = series.meaning
    alike = {
        name: other.meaning
        for name, other in others.items()
        if other.kind is meaning.kind
        and other.meaning.statistic == meaning.statistic
        and _have_like_units(series, other)
        and Basis.NOTHING not in (meaning.basis, other.meaning.basis)
    }
    # Two temperatures with different standard names, as of air and of soil, are two things.
    if meaning.standard_name and not meaning.kind.water:
        alike = {n: m for n, m in alike.items() if m.standard_name in ("", meaning.standard_name)}
    same = {n: m for n, m in alike.items() if m.quantity == meaning.quantity and meaning.quantity}
    for candidates in (
        [
            n
            for n, m in alike.items()
            if meaning.standard_name and m.standard_name == meaning.standard_name
        ],
        [n for n, m in same.items() if m.rank == meaning.rank],
        list(same),
    ):
        if len(candidates) == 1:
            return Counterpart(candidates[0])
    related = meaning.traits.part_of == meaning.kind.name
    rest = [n for n, m in alike.items() if not (m.quantity and meaning.quantity) or related]
    if same or len(rest) != 1:
        return None
    return Counterpart(rest[0], doubtful=related or meaning.kind is not kinds.TEMPERATURE)


def _could_be_alike(series: Series, namesake: Series) -> bool:
    return series.kind is namesake.kind or series.meaning.is_assumed or namesake.meaning.is_assumed


def _have_like_units(a: Series, b: Series) -> bool:
    """A ratio of water holds in any units. Wind and sunlight are told apart by theirs."""
    same_quantity = a.meaning.quantity and a.meaning.quantity == b.meaning.quantity
    if a.kind.water or not (a.units and b.units) or (same_quantity and not a.kind.shifted):
        return True
    return units.conversion(a.units, b.units) is not None
