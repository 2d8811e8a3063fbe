"""CF calendars as integer day numbers, and the periods that divide a year."""

import functools
from typing import Any

import cftime
import numpy as np
from numpy.typing import ArrayLike, NDArray

GREGORIAN = "proleptic_gregorian"
PERIODS = {"monthly": 12, "weekly": 52}
DAY = 86_400

_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAYS_BEFORE = np.cumsum(_MONTH_DAYS) - _MONTH_DAYS
_ALIASES = {
    "standard": GREGORIAN,
    "gregorian": GREGORIAN,
    "365_day": "noleap",
    "366_day": "all_leap",
}
_SAMPLED_DATES = 500  # More would notice a shorter stretch that is out of order, and take longer.
_NANOSECOND_DAYS = 106_751  # datetime64[ns] reaches this far either side of 1970


def canonical(calendar: str) -> str:
    return _ALIASES.get(calendar, calendar)


def day_number(
    calendar: str, year: ArrayLike, month: ArrayLike = 1, day: ArrayLike = 1
) -> NDArray[np.int64]:
    """Days since 1970-01-01 in `calendar`. Months past 12 run on into later years."""
    months = (np.asarray(year, np.int64) - 1970) * 12 + np.asarray(month, np.int64) - 1
    years, month_index = np.divmod(months, 12)
    if calendar == GREGORIAN:
        first = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    elif calendar == "360_day":
        first = months * 30
    else:
        februaries = years + (month_index >= 2)
        leap_days = {"noleap": 0, "all_leap": februaries, "julian": (februaries + 1) // 4}
        first = years * 365 + _DAYS_BEFORE[month_index] + leap_days[calendar]
    return np.asarray(first + np.asarray(day, np.int64) - 1)


def to_cftime(calendar: str, days: ArrayLike) -> Any:
    return cftime.num2date(days, "days since 1970-01-01", calendar, has_year_zero=True)


def to_dates(calendar: str, seconds: NDArray[np.int64], compact: bool = False) -> NDArray[Any]:
    """datetime64[ns] where it can hold every moment, and cftime elsewhere.

    With `compact`, datetime64[s] comes before cftime. xarray cannot select its later years by text,
    but a thousand years of hours would take a gigabyte as objects.
    """
    if calendar == GREGORIAN and max(-seconds.min(), seconds.max()) < _NANOSECOND_DAYS * DAY:
        return seconds.astype("datetime64[s]").astype("datetime64[ns]")
    if calendar == GREGORIAN and compact:
        return seconds.astype("datetime64[s]")
    days, clock = np.divmod(seconds, DAY)
    date_type = type(to_cftime(calendar, 0))  # Calling it takes half the time of num2date.
    parts = *fields(calendar, days), *((clock // 3600, clock // 60 % 60) if clock.any() else ())
    return np.fromiter(map(date_type, *(part.tolist() for part in parts)), object)


def fields(calendar: str, days: NDArray[np.int64]) -> tuple[NDArray[np.int64], ...]:
    """The year, month and day of each day number."""
    first, edges = _months_around(calendar, days)
    month = periods_of(edges, days)
    return first + month // 12, month % 12 + 1, days - edges[month] + 1


def months_of(calendar: str, days: NDArray[np.int64]) -> NDArray[np.int64]:
    """From 0 for January."""
    edges = _months_around(calendar, days)[1]
    return (np.arange(len(edges)) % 12)[periods_of(edges, days)]


def _months_around(calendar: str, days: NDArray[np.int64]) -> tuple[int, NDArray[np.int64]]:
    first, last = (year_of(calendar, day) for day in (days.min(), days.max()))
    return first, period_edges(calendar, "monthly", first, last - first + 1, 1)


def periods_of(edges: NDArray[np.int64], days: NDArray[np.int64]) -> NDArray[np.int64]:
    """The period that holds each day. For sorted days, it is quicker to look up the edges."""
    if days.ndim == 1 and len(days) > len(edges) and (days[1:] >= days[:-1]).all():
        counts = np.diff(np.searchsorted(days, edges), prepend=0, append=len(days))
        return np.repeat(np.arange(-1, len(edges)), counts)
    return np.searchsorted(edges, days, side="right") - 1


def share_of_year(calendar: str, days: NDArray[np.int64]) -> NDArray[np.float64]:
    """How much of its calendar year has passed at noon on each day."""
    years = fields(calendar, days)[0]
    starts = day_number(calendar, np.arange(years.min(), years.max() + 2))
    first, stop = starts[years - years.min()], starts[years - years.min() + 1]
    return (days - first + 0.5) / (stop - first)


def describe(calendar: str, seconds: int) -> str:
    """A stamp as ISO text, without the time of day when that is midnight."""
    day, second = divmod(int(seconds), DAY)
    date = to_cftime(calendar, day)
    clock = f" {second // 3600:02d}:{second // 60 % 60:02d}" if second else ""
    return f"{date.year:04d}-{date.month:02d}-{date.day:02d}{clock}"


@functools.lru_cache(256)
def year_of(calendar: str, day: int) -> int:
    return int(to_cftime(calendar, int(day)).year)


def period_starts(freq: str, start_month: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each period's first month (counted on past December) and day of that month."""
    if freq == "monthly":
        return start_month + np.arange(12), np.ones(12, np.int64)
    lengths = np.roll(_MONTH_DAYS, 1 - start_month)
    before = np.cumsum(lengths) - lengths
    offsets = 7 * np.arange(52)
    month = np.searchsorted(before, offsets, side="right") - 1
    return start_month + month, offsets - before[month] + 1


def period_edges(
    calendar: str, freq: str, first_year: int, n_years: int, start_month: int
) -> NDArray[np.int64]:
    """The day on which each period of `n_years` years begins, then the day after the last."""
    end = day_number(calendar, first_year + n_years, start_month)
    if freq == "daily":
        return np.arange(int(day_number(calendar, first_year, start_month)), int(end) + 1)
    years = first_year + np.arange(n_years)[:, None]
    return np.append(day_number(calendar, years, *period_starts(freq, start_month)), end)


def to_seconds(dates: NDArray[Any]) -> tuple[str, NDArray[np.int64]]:
    """The calendar of datetime64 or cftime dates, and each as seconds since 1970 in it."""
    if dates.dtype == "datetime64[s]":
        return GREGORIAN, dates.view(np.int64)
    if dates.dtype.kind == "M":
        return GREGORIAN, (dates.astype("datetime64[ms]").astype(np.int64) + 500) // 1000
    calendar = canonical(dates.flat[0].calendar)
    if step := regular_step(dates):
        return calendar, _each_in_seconds(dates[:1]) + step * np.arange(len(dates))
    return calendar, _each_in_seconds(dates)


def regular_step(dates: NDArray[Any]) -> int:
    """The seconds between cftime dates that are too many to walk through, if they are even; or 0.

    Both ends and a sample between them are compared, which shows any date that was added or left
    out, and any stretch that was moved.
    """
    if dates.dtype != object or dates.ndim != 1 or len(dates) < 40 * _SAMPLED_DATES:
        return 0
    places = np.linspace(0, len(dates) - 1, _SAMPLED_DATES).astype(np.int64)
    if not all(isinstance(date, cftime.datetime) for date in dates[places]):
        return 0
    elapsed = (seconds := _each_in_seconds(dates[places])) - seconds[0]
    step = int(elapsed[-1]) // (len(dates) - 1)
    return step if step > 0 and np.array_equal(elapsed, step * places) else 0


def _each_in_seconds(dates: NDArray[Any]) -> NDArray[np.int64]:
    calendar = canonical(dates.flat[0].calendar)
    # One number for each date, since a tuple for each takes several times as long.
    packed = (
        ((d.year * 12 + d.month - 1) * 31 + d.day - 1) * DAY
        + d.hour * 3600
        + d.minute * 60
        + d.second
        for d in dates.flat
    )
    days, seconds = np.divmod(np.fromiter(packed, np.int64, dates.size), DAY)
    days = day_number(calendar, 0, days // 31 + 1, days % 31 + 1)
    return (days * DAY + seconds).reshape(dates.shape)


def convert(seconds: NDArray[np.int64], source: str, target: str) -> NDArray[np.int64]:
    """The moments in `target` that have the same year, month and day as these have in `source`."""
    if source == target:
        return seconds
    days, clock = np.divmod(seconds, DAY)
    return day_number(target, *fields(source, days)) * DAY + clock


def exist_in(target: str, seconds: NDArray[np.int64], source: str) -> NDArray[np.bool_]:
    """Whether the calendar `target` has each date too, as a noleap one lacks 29 February."""
    if source == target:
        return np.ones(len(seconds), bool)
    years, months, days = fields(source, seconds // DAY)
    return day_number(target, years, months, days) < day_number(target, years, months + 1)
