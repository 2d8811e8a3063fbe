"""Decide what each column of a table is: a date, a key, a series, or none of these."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from xsynth.messages import listing, warn
from xsynth.readers.tables import headings, numbers
from xsynth.readers.tables.table import Table, whole_numbers
from xsynth.record.quantities import is_flag

_FEW_CODES = 10


@dataclass
class Roles:
    """Column numbers."""

    values: list[int] = field(default_factory=list)
    keys: dict[str, int] = field(default_factory=dict)  # site, parameter, statistic, units
    ignored: list[int] = field(default_factory=list)


def assign_roles(
    table: Table,
    stamps: pd.Series,
    date_columns: Collection[int],
    options: Mapping[str, Any],
    words: numbers.Words,
) -> Roles:
    cells, titles, roles = table.cells, table.titles, Roles()
    plain = [headings.plain(column.heading) for column in table.columns]
    asked = None if options["columns"] is None else table.find(options["columns"])
    if options["site_column"] is not None:
        (roles.keys["site"],) = table.find([options["site_column"]])
    taken = {*date_columns, *(asked or ()), *roles.keys.values()}
    free = [i for i in cells if i not in taken]
    numeric = {i: numbers.looks_numeric(cells[i], words) for i in free}
    codes = {i: not numeric[i] or _holds_codes(cells[i]) for i in free}
    most_keys = max(2 * stamps.value_counts().max(), len(cells) / 100)
    # A key has about as many different values as a date has rows, unlike a measurement.
    keylike = {i: cells[i].nunique() <= most_keys for i in free}
    for key, pattern in (
        ("site", headings.SITE_ID), ("site", headings.SITE_NAME), ("parameter", headings.PARAMETER),
        ("statistic", headings.STATISTIC), ("units", headings.UNITS),
    ):  # fmt: skip
        for i in [i for i in free if pattern.fullmatch(plain[i]) and keylike[i]]:
            if roles.keys.setdefault(key, i) != i:
                roles.ignored.append(i)
            free.remove(i)
    if "site" not in roles.keys:
        unnamed = [
            i for i in free if codes[i] and keylike[i] and not is_flag(titles[i], in_table=True)
        ]
        if (site := _find_site(table, stamps, roles, unnamed)) is not None:
            roles.keys["site"] = site
            free.remove(site)

    doubtful = []
    for i in free:
        if not plain[i] and (cells[i] == "").all():
            continue
        if asked is not None or not numeric[i] or _is_not_measured(cells[i], plain[i], keylike[i]):
            roles.ignored.append(i)
        elif _may_be_code(table, i, roles):
            doubtful.append(i)
        else:
            roles.values.append(i)
    if asked is not None or not roles.values:
        roles.values, doubtful = asked or doubtful, []
    if doubtful:
        roles.ignored += doubtful
        warn(
            f"{table.source.name}: left out {listing(titles[i] for i in doubtful)}, which holds "
            "only a few whole numbers, as ids and flags do. If it is a series, pass columns="
        )
    if not roles.values:
        raise ValueError(
            f"{table.source.name} has no column of measurements among {listing(titles)}; "
            "pass columns="
        )
    return roles


def _holds_codes(cells: pd.Series) -> bool:
    return all(map(re.compile(r"(-?\d+(\.0+)?)?").fullmatch, cells.cat.categories))


def _find_site(table: Table, stamps: pd.Series, roles: Roles, candidates: list[int]) -> int | None:
    """A column of ids under an unknown heading: it tells apart the rows of one date."""
    known = table.cells[list(roles.keys.values())].assign(time=stamps.to_numpy())
    repeats = known.duplicated().sum()
    for i in candidates:
        column = table.cells[i]
        if repeats > len(known) / 4:
            if known.assign(site=column.array).duplicated().sum() < repeats / 10:
                return i
        elif column.nunique() == 1 and re.fullmatch(r"0\d{5,}", column.iloc[0]):
            return i
    return None


def _is_not_measured(cells: pd.Series, name: str, keylike: bool) -> bool:
    if headings.PLACE_PROPERTY.fullmatch(name) and keylike:
        return True
    # 'Gauge ID 7' with a thousand different values is a series, whatever its heading.
    if is_flag(name, in_table=True) and cells.nunique() <= min(10 * _FEW_CODES, len(cells) / 3):
        return True
    if not _holds_codes(cells):
        return False
    steps = whole_numbers(cells).diff().iloc[1:]
    return bool((steps == 1).all() or (headings.ROW_NUMBER.fullmatch(name) and (steps > 0).all()))


def _may_be_code(table: Table, column: int, roles: Roles) -> bool:
    cells = table.cells[column]
    if not _holds_codes(cells) or not whole_numbers(cells).fillna(0).any():
        return False
    if headings.is_quantity(table.columns[column].heading):
        return False
    unlabelled = not table.has_header or "site" in roles.keys
    return bool(cells.nunique() <= max(1, min(_FEW_CODES if unlabelled else 5, len(cells) / 3)))
