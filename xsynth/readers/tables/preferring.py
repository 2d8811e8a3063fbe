"""``prefer=``: which of two rows for one date is taken, as where raw and checked ones both come."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from xsynth.messages import counted, listing, warn
from xsynth.readers.tables import headings
from xsynth.readers.tables.table import Column, Table, each_distinct

Preferences = Mapping[Any, list[Any]]


def check_preferences(tables: Sequence[Table], prefer: Preferences) -> None:
    """Each column and one of its entries must be in some table, but need not be in all."""
    for column, wanted in prefer.items():
        having = [table for table in tables if _has(table, column)] or tables[:1]
        held = dict.fromkeys(x for table in having for x in _entries(table, column).unique())
        if having and not set(map(_plain, wanted)) & set(held):
            raise ValueError(
                f"prefer= asks for {listing(wanted)}, but {column!r} in "
                f"{listing((table.source.name for table in having), 3)} holds only {listing(held)}"
            )


def ranked(table: Table, prefer: Preferences) -> tuple[Table, pd.Series | None]:
    """Each line's rank, from 0 for the most preferred; and the table with those columns blank."""
    if not prefer:
        return table, None
    ranks = pd.Series(0.0, table.cells.index)
    for column, wanted in prefer.items():
        order, last_rank = {_plain(x): n for n, x in enumerate(wanted)}, float(len(wanted))
        if _has(table, column):
            (i,), entries = table.find([column]), _entries(table, column)
            last_rank = entries.map(order).astype(float).fillna(len(wanted))
            if headings.are_units(entries.unique()):
                table = _in_one_unit(table, last_rank == last_rank.min(), entries)
            else:
                table = _blanked(table, i)
        ranks = ranks * (len(wanted) + 1) + last_rank
    return table, ranks


def _has(table: Table, column: Any) -> bool:
    return str(column) in (*table.titles, *(str(i + 1) for i in range(len(table.titles))))


def _plain(entry: Any) -> str:
    whole, point, decimals = str(entry).partition(".")
    return whole if point and decimals and not decimals.strip("0") else str(entry)


def _entries(table: Table, column: Any) -> pd.Series:
    (i,) = table.find([column])
    return each_distinct(table.as_text([i]).cells[i], lambda distinct: distinct.map(_plain))


def _blanked(table: Table, column: int) -> Table:
    cells, columns = table.cells.copy(), list(table.columns)
    cells[column], columns[column] = pd.Categorical([""] * len(cells)), Column()
    return replace(table, cells=cells, columns=columns)


def _in_one_unit(table: Table, kept: pd.Series, entries: pd.Series) -> Table:
    """Rows in other units must not fill the gaps of those that are preferred."""
    dates, kept = table.cells[table.anchor], kept.loc[table.cells.index]
    if n_lost := (~dates[~kept].isin(dates[kept].unique())).sum():
        warn(
            f"{table.source.name}: left out {counted(n_lost, 'row')} whose dates come only in "
            f"{listing(entries[~kept].unique())}. Convert those to use them too"
        )
    return replace(table, cells=table.cells[kept])
