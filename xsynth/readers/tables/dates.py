"""Dates in the usual spellings, parsed by pandas with one explicit format for a whole column."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from xsynth.messages import warn

Fail = Callable[[int, str], ValueError]  # (line, problem)

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_CENTURY = r"(?:1[6-9]|2[0-2])\d\d"
_DAY = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",
        r"\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)",
        rf"\d\d?(?:st|nd|rd|th|\.)?[-/ ]*{_NAME}[-/, ]*(?:\d{{4}}|\d\d)",
        rf"{_NAME}[-/ ]*\d\d?(?:st|nd|rd|th)?[-/, ]+(?:\d{{4}}|\d\d)",
        rf"{_NAME}[-/, ]*(?:\d{{4}}|\d\d)|\d{{4}}[-/ ]{_NAME}(?:[-/ ]\d\d?)?",
        rf"\d{{4}}[-/M]\d\d?|\d\d?[-/]\d{{4}}|(?:0\d|1[0-2])\.{_CENTURY}",
        rf"{_CENTURY}(?:0[1-9]|1[0-2])(?:[0-3]\d)?",
    ]
)
_CLOCK = r"(?P<hour>\d\d?):?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:[.,]\d+)?)? ?(?P<half>[ap]m)?"
_ZONE = r" ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<day>{_DAY})(?:(?:T|,? +){_CLOCK}{_ZONE})?",
    re.IGNORECASE,
)
TIME_NAME = re.compile(r"(?i)date|time|datum|fecha|^data$|year|^yr|yyyy|jahr|ann[eé]e|^day$|month")


def parse_dates(cells: pd.Series, dayfirst: bool | None, fail: Fail) -> pd.Series:
    codes, distinct = pd.factorize(cells)
    lines = cells.index[np.unique(codes, return_index=True)[1]]
    original = pd.Series(distinct, lines, dtype=object)
    parts = original.str.extract(DATE)
    if (bad := parts["day"].isna()).any():
        raise fail(bad.idxmax(), f"{original[bad.idxmax()]!r} is not a date; mend it")
    stamps = _days(parts["day"], original, dayfirst, fail) + _clock(parts)
    return pd.Series(stamps.to_numpy()[codes], cells.index)


def from_parts(parts: dict[str, pd.Series]) -> pd.Series:
    """Dates from year, month, day, hour and minute, or from year and doy; NaT if invalid."""
    if "month" in parts:
        numbers = {name: str(number) for number, name in enumerate(MONTHS, 1)}
        parts = parts | {"month": parts["month"].map(lambda m: numbers.get(m[:3].lower(), m))}
    fields = pd.DataFrame({k: pd.to_numeric(v, errors="coerce") for k, v in parts.items()})
    offset = fields.pop("doy") - 1 if "doy" in fields else pd.Series(0, fields.index)
    filled = fields.assign(**{key: 1 for key in ("month", "day") if key not in fields})
    return pd.to_datetime(filled, errors="coerce") + pd.to_timedelta(offset, unit="D")


def _days(text: pd.Series, original: pd.Series, dayfirst: bool | None, fail: Fail) -> pd.Series:
    text = text.str.lower().str.replace(r"(?<=\d)(st|nd|rd|th)|(?<=\d{4})m(?=\d)", " ", regex=True)
    text = text.str.replace(r"([a-z]{3})[a-z]*", r" \1 ", regex=True).str.strip()
    text = text.str.replace(r"[-/., ]+", "-", regex=True).str.strip("-")
    day_first, month_first = ["%d-%m-%Y", "%d-%m-%y"], ["%m-%d-%Y", "%m-%d-%y"]
    formats = ["%Y-%m-%d", "%Y-%m", "%m-%Y", "%d-%b-%Y", "%b-%d-%Y", "%b-%Y", "%Y-%b-%d", "%Y-%b"]
    formats += ["%d-%b-%y", "%b-%d-%y", "%b-%y", "%Y%m" if len(text.iloc[0]) == 6 else "%Y%m%d"]
    formats += {None: day_first + month_first, True: day_first, False: month_first}[dayfirst]
    probe = text.iloc[:: max(1, len(text) // 20)]
    likely = [f for f in formats if pd.to_datetime(probe, format=f, errors="coerce").notna().any()]
    parsed = {f: pd.to_datetime(text, format=f, errors="coerce") for f in likely or formats[:1]}
    best = min(parsed, key=lambda f: parsed[f].isna().sum())
    if (bad := parsed[best].isna()).any():
        asked = f" with dayfirst={dayfirst}" if dayfirst is not None else ""
        raise fail(
            bad.idxmax(),
            f"{original[bad.idxmax()]!r} is not a valid date{asked} in the format of the others; "
            "mend it, or write all dates as 1990-01-31",
        )
    for other in parsed.values():
        if other.notna().all() and (differs := other != parsed[best]).any():
            raise fail(
                differs.idxmax(),
                f"{original[differs.idxmax()]!r} could have the day or the month first; pass "
                "dayfirst=True or dayfirst=False",
            )
    return _with_century(parsed[best], fail) if "%y" in best else parsed[best]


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
    seconds = hour * 3600 + minute * 60 + second
    zones = parts["zone"].fillna("").astype(str).str.extract(r"([+-])(\d\d):?(\d\d)?")
    offset = pd.to_numeric(zones[1]).fillna(0) * 3600 + pd.to_numeric(zones[2]).fillna(0) * 60
    offset = offset.where(zones[0] != "-", -offset)
    if parts["day"].duplicated().mean() > 0.4:
        # Sub-daily stamps go to standard time, or daylight saving would repeat and skip hours.
        seconds -= offset - offset.min()
    return pd.to_timedelta(seconds, unit="s")
