"""Decide what each column of a table is: a date, a key, a series, or none of these."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from xsynth.messages import listing, warn
from xsynth.readers.tables import dates, names, numbers
from xsynth.readers.tables.rows import Table

_FEW_CODES = 10


@dataclass
class Roles:
    """Column numbers."""

    values: list[int] = field(default_factory=list)
    keys: dict[str, int] = field(default_factory=dict)  # site, parameter, statistic, units
    ignored: list[int] = field(default_factory=list)


def headings(table: Table) -> list[str]:
    return table.header or [f"column {i + 1}" for i in table.cells.columns]


def read_stamps(table: Table, dayfirst: bool | None) -> tuple[pd.Series, set[int]]:
    """Each row's date, and the columns that hold dates or their parts."""
    cells, plain = table.cells, [names.plain(heading) for heading in headings(table)]
    parts = {
        part: next(i for i, name in enumerate(plain) if re.fullmatch(pattern, name))
        for part, pattern in names.CALENDAR.items()
        if any(re.fullmatch(pattern, name) for name in plain)
    }
    dated = [i for i in cells if _mostly(cells[i], dates.DATE)]
    clocks = [i for i in cells if _mostly(cells[i], re.compile(r"(?i)\d\d?:\d\d.{0,9}|--:--"))]
    if table.anchor in dated:
        # A column such as last_modified can come before the date of the measurement.
        exact = (i for i in dated if re.fullmatch("date|time|date_?time|timestamp", plain[i]))
        text = cells[next(exact, table.anchor)]
        if clocks and ":" not in text.iloc[0]:
            text = (text + " " + cells[clocks[0]].replace("--:--", "")).str.strip()
        stamps = dates.parse_dates(text, dayfirst, table.error)
        if "hour" in parts and (stamps == stamps.dt.normalize()).all():
            stamps += pd.to_timedelta(pd.to_numeric(cells[parts["hour"]]), unit="h")
        used = {i for i in parts.values() if plain[i] != "mm"}
        used |= {i for i in dated if i == table.anchor or not cells[i].iloc[0].isdigit()}
        used |= {i for i in dated if dates.TIME_NAME.search(plain[i])}
    else:
        parts = parts if table.header else _unnamed_parts(table)
        stamps, used = _from_parts(table, parts), set(parts.values())
    if "tz_cd" in plain:
        summer = cells[plain.index("tz_cd")].str.upper().str.endswith("DT")
        stamps -= pd.to_timedelta(summer.astype(int), unit="h")
    derived = {i for i, name in enumerate(plain) if names.DERIVED_FROM_DATE.fullmatch(name)}
    return stamps, used | derived | set(clocks)


def _mostly(cells: pd.Series, pattern: re.Pattern[str]) -> bool:
    sample = cells.iloc[:: max(1, len(cells) // 50)]
    return bool(np.mean([bool(pattern.fullmatch(cell)) for cell in sample]) > 0.8)


def _unnamed_parts(table: Table) -> dict[str, int]:
    """Without a header, the month and day are the columns beside the year that run 1-12, 1-31."""
    parts = {"year": table.anchor}
    for i in (table.anchor + 1, table.anchor + 2, table.anchor - 1, table.anchor - 2):
        if i in table.cells and table.cells[i].str.fullmatch(r"\d\d?").all():
            seen = set(table.cells[i].astype(int))
            for part, count in (("month", 12), ("day", 31)):
                if seen == set(range(1, count + 1)):
                    parts.setdefault(part, i)
    return parts


def _from_parts(table: Table, parts: dict[str, int]) -> pd.Series:
    if "year" not in parts or not {"month", "doy"} & set(parts):
        raise table.error(
            table.cells.index[0],
            "found no full dates, and no year and month columns; add a header that names them",
        )
    numbered = {re.sub(r"\D", "", heading).lstrip("0") for heading in table.header or ()}
    if (
        "day" not in parts
        and {str(day) for day in range(1, 32)} <= numbered
        and "32" not in numbered
    ):
        raise table.error(
            table.cells.index[0], "each day has a column; download or save one row for each day"
        )
    wanted = {k: table.cells[i] for k, i in parts.items() if k != "doy" or "month" not in parts}
    return dates.from_parts(wanted)


def assign_roles(
    table: Table,
    stamps: pd.Series,
    date_columns: Collection[int],
    chosen: Sequence[str | int] | None,
    missing: Collection[str],
) -> Roles:
    cells, titles, roles = table.cells, headings(table), Roles()
    plain = [names.plain(title) for title in titles]
    asked = None if chosen is None else _chosen(table, chosen)
    free = [i for i in cells if i not in date_columns and i not in (asked or ())]
    numeric = {i: numbers.looks_numeric(cells[i], missing) for i in free}
    codes = {i: not numeric[i] or _holds_codes(cells[i]) for i in free}
    for key, pattern in (
        ("site", names.SITE_ID), ("site", names.SITE_NAME), ("parameter", names.PARAMETER),
        ("statistic", names.STATISTIC), ("units", names.UNITS),
    ):  # fmt: skip
        for i in [i for i in free if pattern.fullmatch(plain[i]) and _is_key(cells[i], stamps)]:
            if roles.keys.setdefault(key, i) != i:
                roles.ignored.append(i)
            free.remove(i)
    if "site" not in roles.keys:
        unnamed = [i for i in free if codes[i] and not names.FLAG.search(plain[i])]
        if (site := _find_site(table, stamps, roles, unnamed)) is not None:
            roles.keys["site"] = site
            free.remove(site)

    doubtful = []
    for i in free:
        if not plain[i] and not cells[i].any():
            continue
        if asked is not None or not numeric[i] or _is_not_measured(cells[i], plain[i], stamps):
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
            f"{table.path}: left out {listing(titles[i] for i in doubtful)}, which holds only a "
            "few whole numbers, as ids and flags do. If it is a series, pass columns="
        )
    if not roles.values:
        raise ValueError(
            f"{table.path} has no column of measurements among {listing(titles)}; pass columns="
        )
    return roles


def _chosen(table: Table, chosen: Sequence[str | int]) -> list[int]:
    titles = headings(table)
    known = {str(i + 1): i for i in range(len(titles))} | {t: i for i, t in enumerate(titles)}
    if unknown := [column for column in chosen if str(column) not in known]:
        raise ValueError(
            f"{table.path} has no column {listing(map(repr, unknown))}; "
            f"it has {listing(titles, 20)}"
        )
    return [known[str(column)] for column in chosen]


def _holds_codes(cells: pd.Series) -> bool:
    return bool(pd.Series(cells.unique(), dtype=object).str.fullmatch(r"(-?\d+(\.0+)?)?").all())


def _is_key(cells: pd.Series, stamps: pd.Series) -> bool:
    """A key has about as many distinct values as a date has rows, unlike a measurement."""
    return bool(cells.nunique() <= max(2 * stamps.value_counts().max(), len(cells) / 100))


def _find_site(table: Table, stamps: pd.Series, roles: Roles, candidates: list[int]) -> int | None:
    """A column of ids under an unknown heading: it tells apart the rows of one date."""
    known = pd.concat([stamps, *(table.cells[i] for i in roles.keys.values())], axis=1)
    repeats = known.duplicated().sum()
    for i in candidates:
        column = table.cells[i]
        if not _is_key(column, stamps):
            continue
        if repeats > len(known) / 4:
            if (
                pd.concat([known, column], axis=1, ignore_index=True).duplicated().sum()
                < repeats / 10
            ):
                return i
        elif column.nunique() == 1 and re.fullmatch(r"0\d{5,}", column.iloc[0]):
            return i
    return None


def _is_not_measured(cells: pd.Series, name: str, stamps: pd.Series) -> bool:
    if names.PLACE_PROPERTY.fullmatch(name) and _is_key(cells, stamps):
        return True
    # 'Gauge ID 7' with a thousand different values is a series, whatever its heading.
    if names.FLAG.search(name) and cells.nunique() <= min(10 * _FEW_CODES, len(cells) / 3):
        return True
    if not _holds_codes(cells):
        return False
    steps = pd.to_numeric(cells).diff().iloc[1:]
    return bool((steps == 1).all() or (names.ROW_NUMBER.fullmatch(name) and (steps > 0).all()))


def _may_be_code(table: Table, column: int, roles: Roles) -> bool:
    cells = table.cells[column]
    if not _holds_codes(cells) or not pd.to_numeric(cells).fillna(0).any():
        return False
    if table.header and names.is_quantity(table.header[column]):
        return False
    unlabelled = table.header is None or "site" in roles.keys
    return bool(cells.nunique() <= max(1, min(_FEW_CODES if unlabelled else 5, len(cells) / 3)))
