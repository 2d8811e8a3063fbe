"""Put a record on one clock: in standard time, stamped at each step's start, with a row for each.

What has been done is noted on the time axis, so that no option moves a record twice.
"""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xsynth.record.series.variables import decoded, numeric_along
from xsynth.record.time import calendars
from xsynth.record.time.axis import HOUR, Ints
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import Timeline, bounds_name, find_time, seconds_of

DONE = "xsynth_clock"
ABSENT = -np.inf  # stands for a step without a row, until ``absent=`` has said what that is


def in_standard_time(ds: xr.Dataset, zone: str | None) -> xr.Dataset:
    """Summer time would repeat one hour a year, and skip another."""
    time = find_time(ds)
    is_aware = isinstance(time.dtype, pd.DatetimeTZDtype) or (
        time.dtype == object and getattr(time.to_numpy()[0], "tzinfo", None)
    )
    if not is_aware and (not zone or is_done(ds, "timezone")):
        return ds
    if not is_aware and time.dtype.kind != "M":
        raise ValueError("timezone= needs real dates, and these are in a model's calendar")
    dates = time.to_numpy()
    own_zone = (
        dates[0].tzinfo if is_aware and dates.dtype == object else getattr(time.dtype, "tz", None)
    )
    moments = pd.to_datetime(dates, utc=True).tz_convert(zone or own_zone) if is_aware else dates
    return noted(_with_dates(ds, standard_time(pd.DatetimeIndex(moments), zone)), "timezone")


def standard_time(dates: pd.DatetimeIndex, zone: str | None) -> NDArray[np.datetime64]:
    """Of dates that have a zone, or that are clock time in `zone` and in the order of reading."""
    on_the_wall = dates.tz_localize(None)
    if len(dates) < 2 or abs(on_the_wall.to_series().diff()).median() >= pd.Timedelta("23h"):
        return on_the_wall.to_numpy()  # A day is a day on either clock.
    if dates.tz is None:
        is_summer = ~dates.duplicated("first" if dates[0] < dates[-1] else "last")
        dates = dates.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT")
        if (skipped := dates.isna() & on_the_wall.notna()).any():
            raise ValueError(
                f"the clocks of {zone} skipped {on_the_wall[skipped][0]:%Y-%m-%d %H:%M}, which the "
                "record has. If it is in standard time or UTC already, leave out timezone="
            )
    year = dates.max().year
    offset = min(pd.Timestamp(year, month, 15, tz=dates.tz).utcoffset() for month in (1, 7))
    return (dates.tz_convert(None) + offset).to_numpy()


def offer_of_timezone(repeated: int) -> str:
    """For an error about a stamp, in seconds since 1970, that comes twice."""
    days, second = divmod(int(repeated), DAY)
    _, (month,), _ = calendars.fields(calendars.GREGORIAN, np.array([days]))
    if not (0 < second <= 3 * HOUR and month in (3, 4, 9, 10, 11)):
        return ""
    return ". If it is clock time, which repeats an hour each autumn, name its zone with timezone="


def stamped_at_starts(ds: xr.Dataset, ending: Sequence[Hashable] | None = None) -> xr.Dataset:
    """The variables that are `ending`, by default all, have each value at the end of its step."""
    timeline = Timeline.of(ds)
    if timeline.bounds == "used":
        return ds
    stamps = seconds_of(find_time(ds).to_numpy(), "the record")[1]
    if timeline.step == "sub-daily":
        distinct, which = np.unique(timeline.stamps, return_inverse=True)
        is_steady = (gaps := np.diff(distinct)) == timeline.spans(distinct)[
            1:
        ] * timeline.step_seconds
        lengths = np.where(is_steady, gaps, timeline.step_seconds)
        starts = timeline.stamps - np.append(lengths[0], lengths)[which]
    elif timeline.step == "monthly":
        # A month may be stamped on its last day, or on the first of the next.
        years, months, _ = calendars.fields(timeline.calendar, stamps // DAY - 15)
        starts = calendars.day_number(timeline.calendar, years, months) * DAY
    else:
        # A day that ends at 09:00 lies mostly in the day before, and one that ends at 23:59 not.
        starts = (stamps + DAY // 2) // DAY * DAY - timeline.step_seconds
    moved = _with_dates(ds, calendars.to_dates(timeline.calendar, starts))
    others = [n for n, v in ds.items() if timeline.dim in v.dims and ending and n not in ending]
    if not others:
        return moved
    return moved.drop_vars(others).merge(ds[others], join="outer", compat="override")


def with_absent_steps(
    ds: xr.Dataset, dry: Collection[Hashable], stamped_at_ends: bool
) -> xr.Dataset:
    """Each step without a row is zero in the variables that are `dry`, and a gap in the others.

    Nothing is assumed of a series before the day of its first row, or after that of its last.
    """
    time = find_time(ds)
    (dim,), (calendar, stamps) = time.dims, seconds_of(time.to_numpy(), "the record")
    # A stamp that ends its step is moved back a second, so that it lies in the step's day.
    within = int(stamped_at_ends)
    if len(lacking := _lacking(calendar, np.unique(stamps) - within) + within):
        every = np.append(stamps, lacking)
        order = np.argsort(every, kind="stable")
        listed = xr.Variable(dim, order < len(stamps))
        ds = ds.isel({dim: np.where(listed, order, 0)})
        stamps = every[order]
        ds = _with_dates(ds, calendars.to_dates(calendar, stamps))
    else:
        ds, listed = ds.copy(), xr.Variable(dim, np.ones(len(stamps), bool))
    days = xr.Variable(dim, (stamps - within) // DAY)
    for name in numeric_along(ds, dim):
        values = decoded(ds.variables[name])
        has_row = (values != ABSENT) & listed
        filler: Any = np.nan
        if name in dry:
            seen = days.set_dims(dict(values.sizes)).where(has_row & values.notnull())
            filler = xr.where((seen.min(dim) <= days) & (days <= seen.max(dim)), 0.0, np.nan)
        ds[name] = values.dims, values.where(has_row, filler).data, values.attrs
    return ds


def _lacking(calendar: str, stamps: Ints) -> Ints:
    """The steps that have no stamp, on the coarsest grid that holds all that do."""
    gaps, days, name = np.diff(stamps), stamps // DAY, _finest(stamps)
    if not len(gaps):
        return gaps
    if name == "monthly":
        years, months, dates = calendars.fields(calendar, days)
        held = 12 * years + months
        lacking = np.setdiff1d(np.arange(held[0], held[-1]), held)
        return calendars.day_number(calendar, 0, lacking, min(dates[0], 28)) * DAY
    if name != "sub-daily":
        step = 7 if name == "weekly" else 1
        runs = np.flatnonzero(np.diff(days) >= 2 * step)
        between = [np.arange(days[i] + step, days[i + 1] - step + 1, step) for i in runs]
        return np.concatenate([days[:0], *between]) * DAY + stamps[0] % DAY
    step = int(np.gcd.reduce(np.append(gaps, DAY)))
    if step < 60:
        raise ValueError(
            "absent= needs stamps on a regular step, and these have seconds of their own; sum "
            "them over minutes or hours first"
        )
    if (gaps == step).all():
        return gaps[:0]
    grid = np.arange(days[0] * DAY + stamps[0] % step, (days[-1] + 1) * DAY, step)
    return np.setdiff1d(grid, stamps, assume_unique=True)


def finest_step(ds: xr.Dataset) -> str:
    """The step that its closest dates show, however many are absent."""
    return _finest(np.unique(seconds_of(find_time(ds).to_numpy(), "the record")[1]))


def _finest(stamps: Ints) -> str:
    days = np.diff(stamps).min(initial=31 * DAY) / DAY
    shortest = {"monthly": 27.5, "weekly": 6, "daily": 0.8, "sub-daily": 0}
    return next(step for step, least in shortest.items() if days >= least)


def is_done(ds: xr.Dataset, option: str) -> bool:
    return option in str(find_time(ds).attrs.get(DONE, "")).split()


def noted(ds: xr.Dataset, option: str) -> xr.Dataset:
    ds = ds.copy()
    attrs = ds.variables[find_time(ds).name].attrs
    attrs[DONE] = " ".join(sorted({*str(attrs.get(DONE, "")).split(), option}))
    return ds


def _with_dates(ds: xr.Dataset, dates: NDArray[Any]) -> xr.Dataset:
    """Replace the dates, and drop any time bounds, which belong to the former ones."""
    time = find_time(ds)
    attrs = {key: value for key, value in time.attrs.items() if key != "bounds"}
    ds = ds.drop_vars([bounds_name(time)], errors="ignore")
    return ds.assign_coords({time.name: (time.dims, dates, attrs)})
