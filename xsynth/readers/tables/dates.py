"""Dates in the usual spellings, parsed by pandas with one explicit format for a whole column.

Each parser returns the days and, apart from them, the seconds into each: 24:00 is no next day.
"""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from xsynth.messages import warn
from xsynth.readers.tables.sources import Source
from xsynth.readers.tables.table import distinct, each_distinct
from xsynth.record.time import calendars

Fail = Callable[[int, str], ValueError]  # (line, problem)
Parsed = tuple[pd.Series, pd.Series]

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# In English, German, French, Spanish and Portuguese.
_MONTH_NAMES = (
    "jan(uary?|v|vier|eiro)?|ene(ro)?", "f[eé][bv](r|ruary?|rier|rero|ereiro)?",
    "m[aä]r(ch|z|s|zo|ço)?|mrz", "a[pvb]r(il)?", "ma[yi]o?", "jun[eio]?|juin|jun[ih]o",
    "jul[yi]?|juil(let)?|jul[ih]o", "aug(ust)?|ao[uû]t?|ago(sto)?",
    "se[pt]t?(ember|embre|iembre|embro)?", "o[cku]t(ober|obre|ubre|ubro)?",
    "nov(ember|embre|iembre|embro)?", "d[eéi][cz](ember|embre|iembre|embro)?",
)  # fmt: skip
_NAME = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_CENTURY = r"(?:1[6-9]|2[0-2])\d\d"
_PACKED = rf"{_CENTURY}(?:0[1-9]|1[0-2])"
_DAY_OF_YEAR = r"(?:00[1-9]|0[1-9]\d|[12]\d\d|3[0-5]\d|36[0-6])"
_DAY = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",
        r"\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)",
        rf"\d\d?(?:st|nd|rd|th|\.)?[-/ ]*{_NAME}[-/, ]*(?:\d{{4}}|\d\d)",
        rf"{_NAME}[-/ ]*\d\d?(?:st|nd|rd|th)?[-/, ]+(?:\d{{4}}|\d\d)",
        rf"{_NAME}[-/, ]*(?:\d{{4}}|\d\d)|\d{{4}}[-/ ]{_NAME}(?:[-/ ]\d\d?)?",
        rf"\d{{4}}[-/M]\d\d?|\d\d?[-/]\d{{4}}|(?:0\d|1[0-2])\.{_CENTURY}",
        rf"{_CENTURY}-?{_DAY_OF_YEAR}",
        rf"{_PACKED}(?:[0-3]\d)?",
    ]
)
_CLOCK = (
    r"(?P<hour>[01]\d|2[0-4]|\d(?=:))(?::?(?P<minute>[0-5]\d))?"
    r"(?::?(?P<second>[0-5]\d)(?:[.,]\d+)?)? ?(?P<half>[ap]m)?"
)
_ZONE = r" ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d){0,2})?"
DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<day>{_DAY})"
    rf"(?:(?:T|,? +|(?<=\d{{8}})[/:_]?){_CLOCK}{_ZONE}| --:--| )?",
    re.IGNORECASE,
)
YEAR = re.compile(r"[12]\d{3}(\.0+|[-/]\d\d|/[12]\d{3})?")  # the last two are water years
YEAR_NAME = re.compile(
    r"(?i)(water[ _]?)?year([ _]?\(?(ad|ce)\)?)?|\bwy\b|\byr\b|\bjahr\b|\bann[eé]e\b"
)
SHORT_ORDINAL = re.compile(rf"\d\d{_DAY_OF_YEAR}")  # as in 95001
SERIAL = re.compile(r"[1-7]?\d{3,4}([.,]\d+)?")
TIME_NAME = re.compile(r"(?i)date|time|datum|fecha|^data$|year|^yr|yyyy|jahr|ann[eé]e|^day$|month")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "s")
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")
_REMEDY = "mend it, or pass date_format="


def month_number(text: str) -> int:
    """0 if it is no month's name."""
    word = text.lower().strip(". ")
    return next((n for n, names in enumerate(_MONTH_NAMES, 1) if re.fullmatch(names, word)), 0)


def parse_dates(cells: pd.Series, dayfirst: bool | None, source: Source) -> Parsed:
    original, codes = distinct(cells)
    if (days := _plain_days(original)) is not None:
        # Untouched zeros take no memory, which is most of the cost of a long table.
        midnight = pd.Series(np.zeros(len(cells)), cells.index, copy=False)
        return pd.Series(days.to_numpy()[codes], cells.index, copy=False), midnight
    parts = original.str.extract(rf"^(?:{DATE.pattern})$", flags=re.IGNORECASE)
    if (bad := parts["day"].isna()).any():
        raise source.error(bad.idxmax(), f"{original[bad].iloc[0]!r} is not a date; {_REMEDY}")

    if parts["zone"].notna().any():
        source.settled.add("timezone")

    def parse(text: pd.Series) -> pd.Series:
        # A workbook has no date cells before 1900, so text dates may stand among real ones.
        real = text.str.fullmatch(r"\d{4}-\d\d-\d\d") & source.typed
        kinds = [_days(text[kind], dayfirst, source.error) for kind in (real, ~real) if kind.any()]
        return pd.concat(kinds)[text.index]

    return _by_row((each_distinct(parts["day"], parse), _seconds(parts)), codes, cells)


def are_plain_days(cells: list[str]) -> bool:
    """Most tables have only dates such as 1990-12-31, which need no search for their format."""
    text = "\n".join(cells) + "\n"
    return text.encode().translate(_DIGITS_TO_ZERO) == b"0000-00-00\n" * len(cells)


def _plain_days(text: pd.Series) -> pd.Series | None:
    if not are_plain_days(cells := text.tolist()):
        return None
    try:
        return pd.Series(np.array(cells, "datetime64[D]").astype("datetime64[s]"), text.index)
    except ValueError:
        return None


def parse_with_format(cells: pd.Series, date_format: str, fail: Fail) -> Parsed:
    original, codes = distinct(cells)
    at_end = original.str.contains(r"24(?::?00){1,2}$") & ("%H" in date_format)
    text = original.mask(at_end, original.str.replace(r"24(?=(:?00){1,2}$)", "00", regex=True))
    try:
        dates = pd.to_datetime(text, format=date_format, errors="coerce").dt.tz_localize(None)
    except ValueError as error:
        raise fail(original.index[0], f"date_format={date_format!r} fails: {error}") from error
    if (bad := dates.isna()).any():
        raise fail(bad.idxmax(), f"{original[bad].iloc[0]!r} does not fit {date_format!r}; mend it")
    days = dates.dt.normalize()
    seconds = (dates - days).dt.total_seconds() + 86_400 * at_end
    return _by_row(
        (_with_century(days, fail) if "%y" in date_format else days, seconds), codes, cells
    )


def parse_serials(cells: pd.Series) -> Parsed:
    original, codes = distinct(cells)
    minutes = (original.str.replace(",", ".").astype(float) * 1440).round().astype(np.int64)
    days = _SPREADSHEET_EPOCH + pd.to_timedelta(minutes // 1440, unit="D")
    return _by_row((days, minutes % 1440 * 60), codes, cells)


def parse_clocks(cells: pd.Series) -> pd.Series:
    return _clock(cells.str.extract(_CLOCK, flags=re.IGNORECASE))


def from_parts(parts: dict[str, pd.Series]) -> pd.Series:
    """Days from the numbers year, month and day, or year and doy; NaT where there is none."""
    year = parts["year"].to_numpy(int)
    by_month = "month" in parts
    month = parts["month"].fillna(0).to_numpy(int) if by_month else np.ones_like(year)
    day = parts.get("day" if by_month else "doy", 0 * parts["year"] + 1).fillna(0).to_numpy(int)
    days = calendars.day_number(calendars.GREGORIAN, year, month, day)
    end = calendars.day_number(calendars.GREGORIAN, year, month + (1 if by_month else 12))
    dates = pd.Series((days * calendars.DAY).astype("datetime64[s]"), parts["year"].index)
    return dates.where((month >= 1) & (month <= 12) & (day >= 1) & (days < end))


def _by_row(parsed: Parsed, codes: np.ndarray, cells: pd.Series) -> Parsed:
    days, seconds = (pd.Series(x.to_numpy()[codes], cells.index, copy=False) for x in parsed)
    return days, seconds


def _days(original: pd.Series, dayfirst: bool | None, fail: Fail) -> pd.Series:
    text = original.str.lower()
    text = text.str.replace(r"(?<=\d)(st|nd|rd|th)|(?<=\d{4})m(?=\d)", " ", regex=True)
    text = text.str.replace(r"([a-z]{3})[a-z]*", r" \1 ", regex=True).str.strip()
    text = text.str.replace(r"[-/., ]+", "-", regex=True).str.strip("-")
    day_first, month_first = ["%d-%m-%Y", "%d-%m-%y"], ["%m-%d-%Y", "%m-%d-%y"]
    formats = ["%Y-%m-%d", "%Y-%m", "%m-%Y", "%d-%b-%Y", "%b-%d-%Y", "%b-%Y", "%Y-%b-%d", "%Y-%b"]
    formats += ["%d-%b-%y", "%b-%d-%y", "%b-%y", "%Y%m" if len(text.iloc[0]) == 6 else "%Y%m%d"]
    if re.fullmatch(r"\d{4}-?\d{3}", text.iloc[0]):
        formats = ["%Y-%j", "%Y%j"]
    formats += {None: day_first + month_first, True: day_first, False: month_first}[dayfirst]
    probe = text.iloc[:: max(1, len(text) // 20)]
    likely = [f for f in formats if pd.to_datetime(probe, format=f, errors="coerce").notna().any()]
    parsed = {f: pd.to_datetime(text, format=f, errors="coerce") for f in likely or formats[:1]}
    best = min(parsed, key=lambda f: (parsed[f].isna().sum(), -_regularity(parsed[f])))
    if "%j" in best:  # Day 366 of a common year would run on into the next.
        parsed = {best: parsed[best].where(parsed[best].dt.year == text.str[:4].astype(float))}
    if (bad := parsed[best].isna()).any():
        asked = f" with dayfirst={dayfirst}" if dayfirst is not None else ""
        raise fail(
            bad.idxmax(),
            f"{original[bad.idxmax()]!r} is not a valid date{asked} in the format of the others; "
            + _REMEDY,
        )
    for other in parsed.values():
        differs = other != parsed[best]
        rival = other.notna().all() and _regularity(other) > _regularity(parsed[best]) / 3
        if rival and differs.any():
            raise fail(
                differs.idxmax(),
                f"{original[differs.idxmax()]!r} could have the day or the month first; pass "
                "dayfirst=True or dayfirst=False",
            )
    return _with_century(parsed[best], fail) if "%y" in best else parsed[best]


def _regularity(days: pd.Series) -> float:
    """The share of their span that the dates fill at their usual step."""
    gaps = np.diff(np.unique(days.dropna().to_numpy("datetime64[D]"))).astype(float)
    # A wrong century leaves one vast gap in either reading.
    gaps = gaps[gaps < 20 * 365]
    return float(min(1, np.median(gaps) / gaps.mean())) if len(gaps) else 1.0


def _with_century(dates: pd.Series, fail: Fail) -> pd.Series:
    """Two-digit years, read as the latest that are not in the future."""
    latest = pd.Timestamp.today().year
    years = latest - (latest - dates.dt.year) % 100
    moved = pd.to_datetime({"year": years, "month": dates.dt.month, "day": dates.dt.day})
    if (leaps := moved.diff().abs() > pd.Timedelta(days=90 * 365)).any():
        raise fail(leaps.idxmax(), "two-digit years leave the century unclear; write four digits")
    warn(f"two-digit years were read as {years.min()}-{years.max()}; write four digits if not")
    return moved


def _clock(parts: pd.DataFrame) -> pd.Series:
    hour, minute, second = (
        pd.to_numeric(parts[name]).fillna(0) for name in ("hour", "minute", "second")
    )
    half = parts["half"].fillna("").astype(str).str.lower()
    hour = hour.where(half == "", hour % 12 + 12 * (half == "pm"))
    return hour * 3600 + minute * 60 + second


def _seconds(parts: pd.DataFrame) -> pd.Series:
    if parts["day"].duplicated().mean() <= 0.4:
        return _clock(parts)
    # Sub-daily stamps go to standard time, or daylight saving would repeat and skip hours.
    zones = parts["zone"].fillna("").astype(str).str.extract(r"([+-])(\d\d):?(\d\d)?")
    offset = pd.to_numeric(zones[1]).fillna(0) * 3600 + pd.to_numeric(zones[2]).fillna(0) * 60
    offset = offset.where(zones[0] != "-", -offset)
    return _clock(parts) - (offset - offset.min())
