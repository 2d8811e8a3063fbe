"""Turn one table into dated series, each with a variable, a site and perhaps units."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from xsynth.readers.tables import names, numbers, roles
from xsynth.readers.tables.dates import MONTHS
from xsynth.readers.tables.rows import Table

_ID_IN_PREAMBLE = re.compile(
    r"(?i)^\W*(?:(?:station|site|gau?ge)[ _]*(?:id|no|number|code)|grdc-no)[.:= ]+([\w.-]+)\s*$"
)


@dataclass(frozen=True)
class TableOptions:
    columns: Sequence[str | int] | None
    dayfirst: bool | None
    decimal: str | None
    missing: Collection[str]


@dataclass(frozen=True)
class Piece:
    variable: str | None  # None where the table does not say
    site: str
    units: str
    rows: pd.DataFrame  # time and value, indexed by line number
    path: Path


def read_series(table: Table, options: TableOptions) -> tuple[list[Piece], list[str]]:
    """The series in a table, and the headings of the columns that are not series."""
    table = _months_as_rows(table)
    stamps, date_columns = roles.read_stamps(table, options.dayfirst)
    found = roles.assign_roles(table, stamps, date_columns, options.columns, options.missing)
    titles, cells = roles.headings(table), table.cells
    decimal = options.decimal or numbers.decimal_mark(
        cells[found.values], table.delimiter, table.error
    )
    values = pd.DataFrame(
        {
            i: numbers.parse_numbers(cells[i], titles[i], decimal, options.missing, table.error)
            for i in found.values
        }
    )
    # Fixed grids hold a 30 February. Without a value it is padding; with one, a mistake.
    if (impossible := stamps.isna() & values.notna().any(axis=1)).any():
        raise table.error(impossible.idxmax(), "there is no such date; mend or remove the line")
    keys = pd.DataFrame({key: cells[i] for key, i in found.keys.items()}, index=cells.index)
    if "site" in keys and (blank := keys["site"] == "").any():
        raise table.error(blank.idxmax(), f"{titles[found.keys['site']]!r} is empty; fill it in")
    repeated = [titles[i] for i in found.values]
    if twice := [title for title in repeated if repeated.count(title) > 1]:
        raise ValueError(f"{table.path} has two columns called {twice[0]!r}; rename one")

    pieces = []
    for group, at in _groups(keys, stamps.notna()):
        for i in found.values:
            rows = pd.DataFrame({"time": stamps[at], "value": values[i][at]})
            pieces.append(Piece(*_identify(table, i, group, len(found.values)), rows, table.path))
    return pieces, [titles[i] or f"column {i + 1}" for i in sorted(found.ignored)]


def _groups(keys: pd.DataFrame, valid: pd.Series) -> Iterator[tuple[dict[str, str], pd.Series]]:
    if keys.columns.empty:
        yield {}, valid
        return
    grouping = keys.groupby(list(keys.columns), sort=False).ngroup()
    for number, labels in enumerate(keys.drop_duplicates().to_dict("records")):
        yield labels, valid & (grouping == number)


def _identify(
    table: Table, column: int, group: dict[str, str], n_values: int
) -> tuple[str | None, str, str]:
    """The variable, site and units of a column, within one group of a long table's rows."""
    heading, units = names.split_units(roles.headings(table)[column])
    below = "".join((table.units or [])[column : column + 1])
    units = group.get("units") or units or (below.strip("()[]") if names.is_unit(below) else "")
    unnamed = table.header is None or not heading
    is_variable = not unnamed and ("site" in group or names.is_quantity(heading))
    variable = names.plain(heading) if is_variable else None
    if "parameter" in group:
        name, usual = names.from_parameter(group["parameter"], group.get("statistic", ""))
        variable, units = (
            f"{name}_{variable}" if variable and n_values > 1 else name,
            units or usual,
        )
    elif is_variable and (usgs := names.from_usgs_heading(heading)):
        variable, units = usgs

    if "site" in group:
        return variable or (f"value_{column + 1}" if n_values > 1 else None), group["site"], units
    if not is_variable and not unnamed:
        return variable, heading, units
    stated = (found[1] for line in table.preamble if (found := _ID_IN_PREAMBLE.search(line)))
    site = next(stated, table.path.name.removesuffix(".gz").rsplit(".", 1)[0])
    return variable, f"{site} column {column + 1}" if unnamed and n_values > 1 else site, units


def _months_as_rows(table: Table) -> Table:
    """A table with a row for each year and a column for each month, with a row for each month."""
    titles = [names.plain(title) for title in table.header or ()]
    months = [i for i, title in enumerate(titles) if title.isalpha() and title[:3] in MONTHS]
    if sorted(titles[i][:3] for i in months) != sorted(MONTHS):
        return table
    if not titles[months[0]].startswith("jan"):
        raise table.error(
            table.cells.index[0],
            "the months do not start in January, so a row's year could be that of its first or "
            "its last month; save the table with one dated row for each month",
        )
    keys = [
        i
        for i, t in enumerate(titles)
        if names.SITE_ID.fullmatch(t) or names.PARAMETER.fullmatch(t)
    ]
    kept = table.cells[[table.anchor, *keys]]
    parts = [kept.assign(month=titles[i][:3], value=table.cells[i]) for i in months]
    cells = pd.concat(parts).sort_index(kind="stable")
    header = ["year", *(titles[i] for i in keys), "month", "value"]
    return replace(table, header=header, cells=cells.set_axis(range(len(header)), axis=1), anchor=0)
