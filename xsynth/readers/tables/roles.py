"""Decide what each column of a table is: a date, a key, a series, or none of these."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from xsynth.messages import listing, warn
from xsynth.readers.tables import headings, numbers
from xsynth.readers.tables.table import Table, is_parsed, whole_numbers
from xsynth.record.meaning.units import has_dimension
from xsynth.record.meaning.words import is_flag, named_in, words_of

_FEW_CODES = 10
_FIRST_ROWS = 100  # They settle most questions, and spare a pass over a long column.
_BLOCK = 12  # rows, at the least
_ID = re.compile(r"(?=.*[A-Z\d])(?!.*[a-z].*)[\w.:/-]{4,}|[A-Za-z_-]*\d{3,}[\w-]*")
_QUALITY = re.compile(r"(?i)(\w+ )?(quality|qc|flag)\b")
_NO_ID = re.compile(r"(?i)usgs|noaa|daily|monthly|mean|final|good|approved|provisional|true|false")


@dataclass
class ColumnRoles:
    """Column numbers."""

    values: list[int] = field(default_factory=list)
    keys: dict[str, int] = field(default_factory=dict)  # site, parameter, statistic
    units: dict[int, int] = field(default_factory=dict)  # of each column of values that has one
    ignored: list[int] = field(default_factory=list)


def assign_roles(
    table: Table,
    stamps: pd.Series,
    date_columns: Collection[int],
    options: Mapping[str, Any],
    words: numbers.Words,
) -> ColumnRoles:
    cells, titles, roles = table.cells, table.titles, ColumnRoles()
    plain = [headings.plain(column.heading) for column in table.columns]
    asked = None if options["columns"] is None else table.find(options["columns"])
    seek_site = str(options["site_column"]) != "0"
    if options["site_column"] is not None and seek_site:
        (roles.keys["site"],) = table.find([options["site_column"]])
    taken = {*date_columns, *(asked or ()), *roles.keys.values()}
    free = [i for i in cells if i not in taken]
    numeric = {i: numbers.looks_numeric(cells[i], words) for i in free}
    codes = {i: not numeric[i] or _holds_codes(cells[i]) for i in free}
    most_keys = _most_keys(stamps)
    # A key has about as many different values as a date has rows, unlike a measurement.
    keylike = {i: _has_at_most(cells[i], most_keys) for i in free}
    for key, pattern in (
        ("site", headings.SITE_ID), ("site", headings.SITE_NAME), ("parameter", headings.PARAMETER),
        ("statistic", headings.STATISTIC),
    )[0 if seek_site else 2 :]:  # fmt: skip
        for i in [i for i in free if pattern.fullmatch(plain[i]) and keylike[i]]:
            if roles.keys.setdefault(key, i) != i:
                roles.ignored.append(i)
            free.remove(i)
    of_units = [i for i in free if keylike[i] and codes[i] and _holds_units(table, i)]
    free = [i for i in free if i not in of_units]
    if "site" not in roles.keys and seek_site:
        unnamed = [
            i for i in free if codes[i] and keylike[i] and not is_flag(titles[i], in_table=True)
        ]
        texts = [i for i in free if not numeric[i] and not is_flag(titles[i], in_table=True)]
        site = _find_site(table, stamps, roles, unnamed)
        if (site := _site_by_blocks(table, texts) if site is None else site) is not None:
            roles.keys["site"] = site
            free.remove(site)

    doubtful = []
    for i in free:
        if not plain[i] and (cells[i] == "").all():
            continue
        if not plain[i] and options["header"]:
            roles.ignored.append(i)
            continue
        if asked is not None or not numeric[i] or _is_not_measured(table, i, plain, keylike[i]):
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
            "pass columns=, or other headings with header="
        )
    roles.units = _units_columns(table, of_units, roles.values)
    roles.ignored += [i for i in of_units if i not in roles.units.values()]
    if seek_site:
        _warn_of_blocks(table, roles, [i for i in roles.ignored if not numeric[i]])
    return roles


def _most_keys(stamps: pd.Series) -> float:
    """Twice the most rows that any date has, or a hundredth of all rows if that is more."""
    dated = stamps.dropna() if stamps.hasnans else stamps
    times, least = dated.to_numpy().view(np.int64), len(stamps) / 100
    # A run of ascending dates holds each date once, so a table of few runs needs no sort.
    if 2 * (1 + np.count_nonzero(times[1:] <= times[:-1])) <= least:
        return least
    return max(2 * np.unique(times, return_counts=True)[1].max(), least)


def _holds_units(table: Table, column: int) -> bool:
    cells, title = table.cells[column], table.titles[column]
    if headings.UNITS.fullmatch(headings.plain(title)):
        return True
    plain = is_parsed(cells) or is_flag(title, in_table=True) or cells.nunique() > _FEW_CODES
    return not plain and headings.are_units(cells.unique())


def _units_columns(table: Table, of_units: list[int], values: list[int]) -> dict[int, int]:
    """One column of units serves all the values only if they are of one quantity."""
    kinds = {named_in(table.titles[i]) for i in values}
    if len(of_units) == 1 and len(kinds) == 1:
        return dict.fromkeys(values, of_units[0])
    units_of: dict[int, int] = {}
    for column in of_units:
        words = set(words_of(table.titles[column]))
        named = [i for i in values if set(words_of(table.titles[i])) & words - {"value"}]
        units_of |= dict.fromkeys(named or [i for i in values if i == column - 1], column)
    return units_of


def _n_blocks(cells: pd.Series) -> int:
    return 1 + int(np.count_nonzero(np.diff(cells.cat.codes)))


def _site_by_blocks(table: Table, texts: list[int]) -> int | None:
    """Under an unknown heading, ids that each have one block of rows."""
    for i in texts:
        cells, title = table.cells[i], table.titles[i]
        labels = cells.unique().tolist()
        ids = all(_ID.fullmatch(text) and not _NO_ID.fullmatch(text) for text in labels)
        ids &= not any(headings.as_units(text) or named_in(text) for text in labels)
        if ids and table.has_header and _n_blocks(cells) == len(labels) <= len(cells) / _BLOCK:
            if len(labels) > 1:
                warn(
                    f"{table.source.name}: {title!r} changes between blocks of rows, and was taken "
                    f"for the site: {listing(labels, 4)}. Pass site_column={title!r} to confirm "
                    "that, or site_column=0 if it is all one gauge"
                )
            return i
    return None


def _warn_of_blocks(table: Table, roles: ColumnRoles, texts: list[int]) -> None:
    """Text that changes between blocks of one series' rows may mark another gauge or quantity."""
    keys = table.cells[list(roles.keys.values())]
    for i in texts:
        cells, title = table.cells[i], table.titles[i]
        if is_flag(title, in_table=True) or cells.nunique() > len(cells) / _BLOCK:
            continue
        n_series = len(keys.drop_duplicates()) if roles.keys else 1
        splits = len(keys.assign(text=cells.array).drop_duplicates()) > n_series
        if splits and _n_blocks(cells) <= max(len(cells) / _BLOCK, 2):
            warn(
                f"{table.source.name}: {title!r} changes between blocks of rows "
                f"({listing(map(repr, cells.unique()), 4)}), which were read as one series. If it "
                f"tells gauges apart, pass site_column={title!r}"
            )


def _has_at_most(cells: pd.Series, n_different: float) -> bool:
    if not is_parsed(cells) and len(cells.cat.categories) <= n_different:
        return True
    first = cells.iloc[: 2 * int(n_different) + _FIRST_ROWS]
    return bool(first.nunique() <= n_different and cells.nunique() <= n_different)


def _holds_codes(cells: pd.Series) -> bool:
    if is_parsed(cells):
        values = cells.to_numpy()
        return not any((part % 1 > 0).any() for part in (values[:_FIRST_ROWS], values))
    return all(map(re.compile(r"(-?\d+(\.0+)?)?").fullmatch, cells.cat.categories))


def _find_site(
    table: Table, stamps: pd.Series, roles: ColumnRoles, candidates: list[int]
) -> int | None:
    """A column of ids under an unknown heading: it tells apart the rows of one date."""
    known = table.cells[list(roles.keys.values())].assign(time=stamps.to_numpy())
    repeats = known.duplicated().sum()
    for i in candidates:
        column = table.cells[i]
        if repeats > len(known) / 4 and column.nunique() > 1:
            if known.assign(site=column.array).duplicated().sum() < repeats / 10:
                return i
        elif column.nunique() == 1:
            leads = i < table.anchor and not table.has_header
            if re.fullmatch(r"\d{4,}" if leads else r"0\d{5,}", str(column.iloc[0])):
                return i
    return None


def _is_called_a_flag(table: Table, column: int, names: list[str]) -> bool:
    """By its legend, by the heading of another column, as Q_RR is beside RR, or by its own."""
    described, name = table.columns[column], names[column]
    flagged = re.sub("^q_|_q$", "", name)
    of_another = flagged != name and flagged in names and _holds_codes(table.cells[column])
    if of_another or _QUALITY.match(described.description):
        return True
    # A duration in hours is measured, and one without units says what step a row is for.
    is_timed = has_dimension(described.units or headings.split_units(described.heading)[1], "s")
    return is_flag(name, in_table=True) and not is_timed


def _is_not_measured(table: Table, column: int, names: list[str], keylike: bool) -> bool:
    cells, name = table.cells[column], names[column]
    if headings.PLACE_PROPERTY.fullmatch(name) and keylike:
        return True
    if _is_called_a_flag(table, column, names):
        # 'Gauge ID 7' with a thousand different values is a series, whatever its heading.
        few_values = cells.nunique() <= min(10 * _FEW_CODES, len(cells) / 3)
        if few_values or not numbers.holds_numbers(cells):
            return True
    if not _holds_codes(cells):
        return False
    steps = whole_numbers(cells).diff().iloc[1:]
    return bool((steps == 1).all() or (headings.ROW_NUMBER.fullmatch(name) and (steps > 0).all()))


def _may_be_code(table: Table, column: int, roles: ColumnRoles) -> bool:
    cells = table.cells[column]
    if not _holds_codes(cells) or not whole_numbers(cells).fillna(0).any():
        return False
    if headings.is_quantity(table.columns[column].heading):
        return False
    unlabelled = not table.has_header or "site" in roles.keys
    return bool(cells.nunique() <= max(1, min(_FEW_CODES if unlabelled else 5, len(cells) / 3)))
