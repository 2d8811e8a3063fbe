"""Read the years or the dates along which a user has laid something out."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsynth.messages import warn
from xsynth.record.time import calendars
from xsynth.record.time.axis import Ints, TimeAxis, years_of_days
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import holds_dates, seconds_of


def dated_dimension(array: xr.DataArray) -> Hashable | None:
    named = [dim for dim in array.dims if dim in ("year", "time")]
    dated = [dim for dim in array.dims if dim in array.coords and holds_dates(array[dim])]
    return next(iter([*named, *dated]), None)


def spacing(array: xr.DataArray, dim: Hashable) -> str:
    """ "yearly", "monthly" or "finer". Numbers along any dimension but 'time' are years."""
    if not holds_dates(array[dim]):
        return "finer" if dim == "time" else "yearly"
    gaps = np.diff(np.unique(seconds_of(array[dim].to_numpy(), repr(dim))[1])) / DAY
    shortest = gaps.min() if len(gaps) else 365
    return "yearly" if shortest >= 359 else "monthly" if shortest >= 28 else "finer"


def years_along(array: xr.DataArray, dim: Hashable, start_month: int) -> Ints:
    """A date stands for the year that holds it, and a water year is labelled by its end."""
    labels = array[dim].to_numpy()
    if holds_dates(array[dim]):
        calendar, seconds = seconds_of(labels, repr(dim))
        return years_of_days(calendar, seconds // DAY, start_month)
    if labels.dtype.kind not in "fiu" or np.any(labels % 1):
        raise ValueError(
            f"the labels along {dim!r} must be whole years or dates, not {labels[0]!r}"
        )
    return labels.astype(np.int64)


def date_labels(calendar: str, seconds: Ints, to_month: bool) -> list[str]:
    """As text, so that dates match across calendars and errors can name them."""
    fields = [part.tolist() for part in calendars.fields(calendar, seconds // DAY)]
    if to_month:
        return [f"{year:04d}-{month:02d}" for year, month, _ in zip(*fields, strict=True)]
    return [f"{year:04d}-{month:02d}-{day:02d}" for year, month, day in zip(*fields, strict=True)]


def holding(dates: xr.DataArray, axis: TimeAxis, option: str) -> Ints:
    """For each step of `axis`: the position of the date that holds at its middle."""
    starts = _starts(dates, axis)
    order = np.argsort(starts, kind="stable")
    starts, gaps = starts[order], np.diff(starts[order])

    def date(seconds: int) -> str:
        return calendars.describe(axis.calendar, seconds)

    within = starts[(starts >= axis.starts[0]) & (starts < axis.ends[-1])]
    if (crowded := np.diff(np.searchsorted(axis.ends, within, side="right")) == 0).any():
        raise ValueError(
            f"{option} has several dates in the {axis.step_name} of "
            f"{date(within[crowded.argmax()])}; resample it to one value for each step"
        )
    middles = (axis.starts + axis.ends) // 2
    # The last date is taken to hold for as long as the one before it did.
    covered = starts[-1] + (gaps[-1] if len(gaps) else 0)
    if starts[0] > middles[0] or (len(gaps) and covered <= axis.starts[0]):
        raise ValueError(
            f"{option} runs from {date(starts[0])} to {date(starts[-1])}, but the inflow begins on "
            f"{date(axis.starts[0])}; give it a value for that date. For one that repeats each "
            "year, take its mean by month"
        )
    if len(gaps) and covered < middles[-1] - 0.1 * gaps[-1]:
        warn(
            f"{option} ends on {date(starts[-1])}, and its last value is held until the inflow "
            f"ends on {date(axis.ends[-1])}. If that is meant, repeat the value there"
        )
    return np.asarray(order[np.searchsorted(starts, middles, side="right") - 1])


def _starts(dates: xr.DataArray, axis: TimeAxis) -> Ints:
    """In the calendar of `axis`. Dates that are a month or a day apart stand for those."""
    calendar, seconds = seconds_of(dates.to_numpy(), repr(dates.name))
    gaps = np.diff(np.sort(seconds)) / DAY
    if len(gaps) and gaps.min() >= 28 and gaps.max() <= 31:
        years, months, _ = calendars.fields(calendar, seconds // DAY)
        return calendars.day_number(axis.calendar, years, months) * DAY
    by_day = len(gaps) and (gaps == 1).all()
    return calendars.convert(seconds // DAY * DAY if by_day else seconds, calendar, axis.calendar)
