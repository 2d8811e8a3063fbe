"""Tables with a column for each month or each day, turned into ones with a row for each."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xsynth.messages import listing, warn
from xsynth.readers.tables import headings, numbers, stamps
from xsynth.readers.tables.dates import YEAR, month_number
from xsynth.readers.tables.table import Column, Table, distinct, each_distinct, whole_numbers
from xsynth.record.meaning.words import is_flag

Spread = dict[int, int]  # column: its month or day


def as_rows(table: Table, options: Mapping[str, Any]) -> tuple[Table, pd.Series] | None:
    """The long table and its dates, or None if the table has no such columns."""
    if (days := _day_columns(table)) and (rows := _by_day(table, days, options)):
        return rows
    if months := _month_columns(table, options):
        return _by_month(table, months, options)
    return None


def _numbered(table: Table, count: int) -> tuple[Spread, str]:
    """Columns whose headings differ only by the numbers 1 to `count`, and the word they share."""
    families: dict[str, Spread] = defaultdict(dict)
    for i, column in enumerate(table.columns):
        if match := re.fullmatch(r"(\D*?)[ _]?(\d\d?)(?:st|nd|rd|th)?(\D*)", column.heading):
            families[match[1] + match[3]][i] = int(match[2])
    for word, spread in families.items():
        whole = sorted(spread.values()) == list(range(1, count + 1))
        if whole and not is_flag(word, in_table=True):
            return spread, word
    return {}, ""


def _day_columns(table: Table) -> Spread:
    if table.has_header:
        return _numbered(table, 31)[0]
    width = len(table.columns)
    return (
        {width - 32 + day: day for day in range(1, 32)}
        if 0 < width - table.anchor - 31 <= 3
        else {}
    )


def _by_day(
    table: Table, days: Spread, options: Mapping[str, Any]
) -> tuple[Table, pd.Series] | None:
    table, keys = table.as_text(table.cells), [i for i in table.cells if i not in days]
    # Without its days, and the columns that say on which day something happened.
    rest = replace(table, cells=table.cells[keys])
    firsts, used = stamps.read_stamps(rest, options)
    if firsts.dt.day.nunique() > 1:
        return None
    months = firsts.to_numpy().astype("datetime64[M]")[:, None]
    dates = months.astype("datetime64[D]") + (np.array(list(days.values())) - 1)
    impossible = dates.astype("datetime64[M]") != months
    padding = table.cells[list(days)].to_numpy()[impossible]
    if len(set(padding)) > 3:  # 31 gauges, then, rather than 31 days
        return None
    dates[impossible] = np.datetime64("NaT")
    word = _numbered(table, 31)[1]
    generic = re.fullmatch(r"(?i)\W*(d|day|dia|tag|jour|v|x)?\W*", word)
    return _melted(table, days, used, "" if generic else word, dates)


def _month_columns(table: Table, options: Mapping[str, Any]) -> Spread:
    if not table.cells[table.anchor].iloc[:50].astype(str).str.fullmatch(YEAR).all():
        return {}
    if table.has_header:
        named = {i: month_number(headings.split_units(t)[0]) for i, t in enumerate(table.titles)}
        named = {i: month for i, month in named.items() if month}
        if sorted(named.values()) == list(range(1, 13)):
            return named
        return {} if "month" in stamps.named_parts(table) else _numbered(table, 12)[0]
    after = len(table.columns) - table.anchor - 1
    if after not in (12, 13) or "month" in stamps.unnamed_parts(table):
        return {}
    warn(
        f"{table.source.name} has no header; the twelve columns after the year were read as "
        "January to December. If they are not, add a header that names the months"
    )
    return {table.anchor + month: month for month in range(1, 13)}


def _by_month(table: Table, months: Spread, options: Mapping[str, Any]) -> tuple[Table, pd.Series]:
    table = table.as_text(table.cells)
    labels = table.cells[table.anchor]
    years = each_distinct(labels, lambda distinct: distinct.str[:4].astype(int)).to_numpy()
    numbers_ = np.array(list(months.values()))
    next_year = np.append(0, np.cumsum(np.diff(numbers_) < 0))
    if next_year[-1] > 1:  # in the order of the alphabet, perhaps
        next_year[:] = 0
    if next_year.any() and not re.search(r"\d[-/]\d", labels.iloc[0]):
        if options["row_year"] is None:
            first, last = (table.titles[i] for i in (min(months), max(months)))
            raise table.error(
                labels.index[0],
                f"the months do not start in January, so {years[0]} could be the year of either "
                f"end of the row. Pass row_year='last' if it is that of {last}, as in US water "
                f"years, or row_year='first' if it is that of {first}",
            )
        years = years - (options["row_year"] == "last")
    starts = ((years[:, None] + next_year - 1970) * 12 + numbers_ - 1).astype("datetime64[M]")
    dates, used = starts.astype("datetime64[D]"), {table.anchor}
    if (day := stamps.named_parts(table).get("day")) is not None:
        dates = dates + (whole_numbers(table.cells[day]).to_numpy(int)[:, None] - 1)
        dates[dates.astype("datetime64[M]") != starts] = np.datetime64("NaT")
        used.add(day)
    units = headings.split_units(table.titles[min(months)])[1]
    return _melted(table, months, used, f"value ({units})" if units else "", dates)


def _melted(
    table: Table, spread: Spread, used: set[int], heading: str, dates: Any
) -> tuple[Table, pd.Series]:
    """Columns that may say whose row it is are kept; totals, seasons and flags are not."""
    repeats = np.unique(dates[:, 0], return_counts=True)[1].max()
    keys = [
        i
        for i in table.cells
        if i not in spread
        and i not in used
        and (i < min(spread) or _names_a_key(table.titles[i]))
        and (_names_a_key(table.titles[i]) or _is_label(table.cells[i], repeats))
    ]
    if others := [table.titles[i] for i in table.cells if i not in {*spread, *used, *keys}]:
        table.source.notes.append(f"columns that are not series: {listing(dict.fromkeys(others))}")
    rows, real = np.repeat(np.arange(len(dates)), len(spread)), ~np.isnat(dates.ravel())
    cells = table.cells[keys].iloc[rows[real]].set_axis(range(len(keys)), axis=1)
    cells[len(keys)] = pd.Categorical(table.cells[list(spread)].to_numpy().ravel()[real])
    first = table.columns[min(spread)]
    value = first._replace(heading=heading or ("value" if table.has_header else ""))
    columns: list[Column] = [*(table.columns[i] for i in keys), value]
    long = replace(table, columns=columns, cells=cells, anchor=-1, cut_short=table.cut_short[:0])
    return long, pd.Series(dates.ravel()[real].astype("datetime64[s]"), cells.index)


def _names_a_key(title: str) -> bool:
    patterns = headings.SITE_ID, headings.SITE_NAME, headings.PARAMETER, headings.UNITS
    return any(pattern.fullmatch(headings.plain(title)) for pattern in patterns)


def _is_label(cells: pd.Series, repeats: int) -> bool:
    entries = distinct(cells)[0]
    return len(entries) <= 2 * repeats and (repeats > 1 or not any(map(numbers.is_number, entries)))
