"""Each row's date, from whichever columns hold it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xsynth.messages import listing, warn
from xsynth.readers.tables import dates, headings
from xsynth.readers.tables.dates import DATE, SERIAL, SHORT_ORDINAL, YEAR
from xsynth.readers.tables.dssat import is_dssat
from xsynth.readers.tables.table import Table, distinct, each_distinct, is_parsed, whole_numbers
from xsynth.record.meaning.words import CALENDAR_PARTS
from xsynth.record.time.calendars import DAY

_SECONDS = {"hour": 3600, "minute": 60}
_CLOCK = re.compile(r"(?i)\d\d?:\d\d.{0,9}|--:--")
_HHMM = re.compile(r"\d{1,4}(\.0)?")
_ENDING = re.compile(r"(^|_)end(ing)?($|_)")


def read_stamps(table: Table, options: Mapping[str, Any]) -> tuple[pd.Series, set[int]]:
    """The dates, and the columns that hold dates or their parts."""
    asked = table.find(options["date_columns"]) if options["date_columns"] else None
    table = _with_colons(table.as_text(asked or ()))
    cells, parts = table.cells, named_parts(table)
    plain = {i: headings.plain(title) for i, title in enumerate(table.titles) if i in cells}
    dated = [i for i in cells if _mostly(cells[i], DATE)]
    clocks = [i for i in cells if _mostly(cells[i], _CLOCK)]
    used = {table.anchor, *(asked or ())}
    if options["date_format"]:
        text = _joined(table, asked or [table.anchor])
        days, seconds = dates.parse_with_format(text, options["date_format"], table.error)
    elif _holds_years_and_days(table):
        days, seconds = dates.parse_with_format(cells[table.anchor], "%y%j", table.error)
    elif _mostly(cells[table.anchor], SERIAL) and not _mostly(cells[table.anchor], YEAR):
        days, seconds = dates.parse_serials(cells[table.anchor])
        table.source.notes.append("dates are spreadsheet serial numbers, counted from 1900")
    elif table.anchor in dated:
        # A column such as last_modified can come before the date of the measurement.
        exact = (i for i in dated if re.fullmatch("date|time|date_?time|timestamp", plain[i]))
        main = table.anchor if asked else next(exact, table.anchor)
        has_clock = ":" in cells[main].iloc[0]
        beside = [i for i in asked or clocks if i != main and not has_clock][:1]
        days, seconds = dates.parse_dates(
            _joined(table, [main, *beside]), options["dayfirst"], table.source
        )
        used |= {main, *beside}
        if not seconds.any() and "hour" not in parts:
            parts |= _clock_after(table, main, days)
        if "hour" in parts and not seconds.any() and _follows_a_clock(days, cells[parts["hour"]]):
            clock = {part: parts[part] for part in ("hour", "minute") if part in parts}
            seconds = sum(
                whole_numbers(cells[i]).fillna(0) * _SECONDS[part] for part, i in clock.items()
            )
            used |= set(clock.values())
    else:
        parts = _asked_parts(table, asked, parts) if asked else parts or unnamed_parts(table)
        days, seconds = _from_parts(table, {"year": table.anchor} | parts, clocks)
        if not seconds.any() and (last := parts.get("day", parts.get("doy"))) and not asked:
            parts = _clock_after(table, last, days) | parts
            days, seconds = _from_parts(table, {"year": table.anchor} | parts, clocks)
        used |= {*parts.values(), *clocks[:1]}
    if options["stamps"] is None and seconds.any():
        seconds = _at_their_starts(seconds, table, used)
    moments = days + pd.to_timedelta(seconds, unit="s") if seconds.any() else days
    if zone := [i for i in cells if plain[i] == "tz_cd"]:
        summer = each_distinct(cells[zone[0]], lambda z: z.str.upper().str.endswith("DT"))
        moments = moments - pd.to_timedelta(summer.astype(int), unit="h")
        table.source.settled.add("timezone")
    others = {
        i for i in dated if not cells[i].iloc[0].isdigit() or dates.TIME_NAME.search(plain[i])
    }
    others |= {i for i in cells if (part := _part(plain[i])) and _repeats(moments, part, cells[i])}
    others |= {
        i
        for i in cells
        if headings.DERIVED_FROM_DATE.fullmatch(plain[i]) and _is_derived(moments, cells[i])
    }
    others |= _parts_under_other_names(moments, table, set(cells) - used - others)
    if others := (others | set(clocks)) - used:
        table.source.notes.append(
            f"other columns of dates: {listing(table.titles[i] for i in sorted(others))}"
        )
    return moments.astype("datetime64[s]"), used | others


def _with_colons(table: Table) -> Table:
    """A column near the date that runs through the day, as from 0100 to 2400, is a clock."""
    for i in range(table.anchor + 1, table.anchor + 4):
        if not {i, i + 1} <= set(table.cells) or not _HHMM.fullmatch(str(table.cells[i].iloc[0])):
            continue
        if headings.SITE_ID.fullmatch(headings.plain(table.columns[i].heading)):
            continue
        hours, minutes = np.divmod(whole_numbers(table.cells[i].drop_duplicates()), 100)
        is_a_clock = hours.isin(range(25)).all() and minutes.isin(range(60)).all()
        if is_a_clock and hours.nunique() >= 4 and _fills(60 * hours + minutes, 24 * 60):
            cells, numbers = table.cells.copy(deep=False), whole_numbers(table.cells[i])
            spelled = each_distinct(numbers, lambda x: x.map(_as_clock))
            cells[i] = pd.Categorical(spelled)
            return replace(table, cells=cells)
    return table


def _as_clock(number: float) -> str:
    return "{:02d}:{:02d}".format(*divmod(int(number), 100))


def _fills(numbers: pd.Series, whole: int) -> bool:
    """Whether they divide a clock evenly and fill it, as values or ids of gauges hardly would."""
    seen = np.unique(numbers % whole)
    return np.array_equal(seen - seen[0], np.arange(len(seen)) * (whole / len(seen)))


def _clock_after(table: Table, column: int, days: pd.Series) -> dict[str, int]:
    """The hour and the minute, if the columns after a date run through them, however headed."""
    parts: dict[str, int] = {}
    for i, (part, whole) in enumerate((("hour", 24), ("minute", 60)), column + 1):
        if i + 1 not in table.cells or is_parsed(table.cells[i]):
            break
        heading = headings.plain(table.columns[i].heading)
        numbers = whole_numbers(table.cells[i])
        if headings.SITE_ID.fullmatch(heading) or not numbers.isin(range(whole + 1)).all():
            break
        too_few = (numbers % whole).nunique() < 4 or days.duplicated().mean() < 0.4
        if not _fills(numbers, whole) or (part == "hour" and too_few):
            break
        parts[part] = i
    return parts


def _holds_years_and_days(table: Table) -> bool:
    """Within one year, 15100 could also be a spreadsheet's serial number for a day in 1941."""
    if not _mostly(table.cells[table.anchor], SHORT_ORDINAL):
        return False
    entries = distinct(table.cells[table.anchor])[0]
    if not entries.str.fullmatch(SHORT_ORDINAL).all():
        return False
    unlike_serials = entries.str[:2].nunique() > 1 or entries.min().endswith("001")
    return unlike_serials or is_dssat(table.source) or not re.fullmatch(r"[1-7]\d+", entries.min())


def _follows_a_clock(days: pd.Series, cells: pd.Series) -> bool:
    """Hours tell apart the rows of a day, or else hardly vary."""
    return bool(days.duplicated().mean() > 0.4 or cells.nunique() <= 3)


def _repeats(stamps: pd.Series, part: str, cells: pd.Series) -> bool:
    """Whether a column only says a part of each date again. A gauge may be called MO or HR too."""
    numbers = whole_numbers(cells)
    of_stamps = getattr(stamps.dt, "day_of_year" if part == "doy" else part)
    return bool(numbers.isna().all() or (abs(numbers - of_stamps) <= (part == "year")).mean() > 0.9)


def _parts_under_other_names(stamps: pd.Series, table: Table, columns: set[int]) -> set[int]:
    """Columns that say the year, month or day of every row again, whatever their headings."""
    some = slice(None, None, max(1, len(stamps) // 500))
    dated, repeating = stamps.iloc[some].dt, set()
    parts = [
        x.to_numpy() for x in (dated.year, dated.month, dated.day, dated.day_of_year, dated.hour)
    ]
    for i in columns:
        first = str(table.cells[i].iloc[0])
        if re.fullmatch(r"\d{1,4}(\.0+)?", first):
            numbers = whole_numbers(table.cells[i].iloc[some]).to_numpy()
            if any(np.ptp(part) > 0 and (numbers == part).all() for part in parts):
                repeating.add(i)
    return repeating


def _is_derived(stamps: pd.Series, cells: pd.Series) -> bool:
    """A year of some kind, or else a count or a name that comes back each year."""
    numbers = whole_numbers(cells)
    return _repeats(stamps, "year", cells) or bool(
        numbers.isin(range(54)).all() and numbers.diff().abs().median() <= 1
    )


def read_years(table: Table, options: Mapping[str, Any]) -> pd.Series | None:
    """The first day of each row's year, if the table is headed by years and has no finer dates."""
    cells, heading = table.cells[table.anchor], table.columns[table.anchor].heading
    if options["date_columns"] or options["date_format"] or not dates.YEAR_NAME.fullmatch(heading):
        return None
    years = whole_numbers(cells)
    finer = {"month", "doy"} & {*named_parts(table), *unnamed_parts(table)}
    if finer or years.isna().any() or years.nunique() < len(years) / 11:
        return None
    first_days = (years.to_numpy(int) - 1970).astype("datetime64[Y]").astype("datetime64[s]")
    return pd.Series(first_days, cells.index)


def _at_their_starts(seconds: pd.Series, table: Table, columns: set[int]) -> pd.Series:
    """A table with 24:00 in place of 00:00 stamps each step at its end. A heading only hints."""
    if (seconds == DAY).sum() > (seconds == 0).sum():
        table.source.settled.add("stamps")
        clocks = np.unique(seconds.dropna())
        return seconds - np.diff(clocks[clocks > 0], prepend=0).min() * (seconds > 0)
    for title in (table.titles[i] for i in sorted(columns)):
        if _ENDING.search(headings.plain(title)):
            warn(
                f"{table.source.name}: {title!r} seems to mark the end of each step. If it does, "
                "pass stamps='end'; otherwise pass stamps='start'"
            )
    return seconds


def _mostly(cells: pd.Series, pattern: re.Pattern[str]) -> bool:
    if is_parsed(cells):
        return False
    sample = cells.iloc[:: max(1, len(cells) // 50)]
    return bool(np.mean([bool(pattern.fullmatch(cell)) for cell in sample]) > 0.8)


def _joined(table: Table, columns: list[int]) -> pd.Series:
    text = table.cells[columns[0]]
    for i in columns[1:]:
        text = text.astype(object) + " " + table.cells[i].astype(object)
    return text


def _part(name: str) -> str:
    return next((p for p, pattern in CALENDAR_PARTS.items() if re.fullmatch(pattern, name)), "")


def named_parts(table: Table) -> dict[str, int]:
    parts: dict[str, int] = {}
    for i in table.cells:
        name = headings.plain(table.columns[i].heading)
        part = "minute" if name == "mm" and "hour" in parts else _part(name)
        wanted = part not in parts or is_water_year(table, parts[part])
        if part and wanted and not whole_numbers(table.cells[i]).mod(1).any():
            parts[part] = i
    return parts


def is_water_year(table: Table, column: int) -> bool:
    return bool(headings.DERIVED_FROM_DATE.fullmatch(headings.plain(table.titles[column])))


def unnamed_parts(table: Table) -> dict[str, int]:
    """Without a header, the month and day are the columns beside the year that run 1-12, 1-31."""
    parts = {"year": table.anchor}
    for i in (table.anchor + offset for offset in (1, 2, -1, -2, 3)):
        if (
            i in table.cells
            and not is_parsed(table.cells[i])
            and (entries := distinct(table.cells[i])[0]).str.isdigit().all()
        ):
            seen = set(entries.astype(int))
            for part, counts in (("month", [12]), ("day", [31]), ("doy", [365, 366])):
                if any(seen == set(range(1, count + 1)) for count in counts):
                    parts.setdefault(part, i)
    return parts


def _asked_parts(table: Table, asked: list[int], named: dict[str, int]) -> dict[str, int]:
    """By their headings, or else in the order of year, month, day, hour and minute."""
    if set(asked) <= set(named.values()):
        return {part: i for part, i in named.items() if i in asked}
    if len(asked) == 2 and whole_numbers(table.cells[asked[1]]).max() > 31:
        return {"year": asked[0], "doy": asked[1]}
    return dict(zip(("year", "month", "day", "hour", "minute"), asked, strict=False))


def _from_parts(table: Table, parts: dict[str, int], clocks: list[int]) -> tuple[Any, Any]:
    line = table.cells.index[0]
    if not {"month", "doy"} & set(parts):
        parts = unnamed_parts(table) | parts
    if (
        "month" not in parts
        and "day" in parts
        and whole_numbers(table.cells[parts["day"]]).max() > 31
    ):
        parts = {"doy": parts["day"]} | parts
    if not {"month", "doy"} & set(parts):
        raise table.error(
            line,
            "found years, but no months or days. If the table has them, name the columns of the "
            "year, month and day, in that order, with date_columns=, or give all the "
            "headings with header=. In a table of annual values, head the years 'year'",
        )
    if is_water_year(table, parts["year"]):
        raise table.error(
            line,
            f"{table.titles[parts['year']]!r} does not say which calendar year each month is in; "
            "add a column of dates or of calendar years",
        )
    by_part = {part: whole_numbers(table.cells[i]) for part, i in parts.items()}
    if "month" in parts:
        spelled = each_distinct(table.cells[parts["month"]], lambda m: m.map(dates.month_number))
        by_part["month"] = by_part["month"].fillna(spelled)
    seconds = 3600 * by_part.get("hour", 0 * by_part["year"]) + 60 * by_part.get("minute", 0)
    if clocks and parts.get("hour", clocks[0]) in clocks:
        seconds = each_distinct(table.cells[clocks[0]], dates.parse_clocks)
    return dates.from_parts(by_part), seconds.fillna(0)
