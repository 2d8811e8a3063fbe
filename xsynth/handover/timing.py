"""Read the years or the dates along which a user has laid something out."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Floats
from xsynth.messages import warn
from xsynth.record.time import calendars
from xsynth.record.time.axis import Ints, TimeAxis, carry, run_starts, years_of_days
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


class Placed(NamedTuple):
    """Dated values on the steps of an axis."""

    array: xr.DataArray  # along "time"
    positions: Ints  # (step,): along that
    n_within: Floats | None = None  # (step,): how many dates each step holds, if several


def onto(array: xr.DataArray, dim: Hashable, axis: TimeAxis, option: str) -> Placed:
    """Each date holds until the next. A step with several dates takes their mean."""
    starts, order = _starts(array[dim], axis)
    gaps, middles = np.diff(starts), (axis.starts + axis.ends) // 2
    bare = array.drop_vars([name for name, c in array.coords.items() if dim in c.dims])
    bare = bare.rename({dim: "time"}) if dim != "time" else bare

    def date(seconds: int) -> str:
        return calendars.describe(axis.calendar, seconds)

    if (gaps == 0).any():
        raise ValueError(f"{option} has {date(starts[gaps.argmin()])} more than once; keep one")
    # The last date is taken to hold for as long as the one before it did.
    covered = starts[-1] + (gaps[-1] if len(gaps) else 0)
    several = _has_several_in_a_step(starts, axis)
    first, last = (axis.starts[0], axis.ends[-1]) if several else middles[[0, -1]]
    if starts[0] > first or (len(gaps) and covered <= axis.starts[0]):
        raise ValueError(
            f"{option} runs from {date(starts[0])} to {date(starts[-1])}, but the inflow begins on "
            f"{date(axis.starts[0])}; give it a value for that date. For one that repeats each "
            "year, take its mean by month"
        )
    if len(gaps) and covered < last - 0.1 * gaps[-1]:
        warn(
            f"{option} ends on {date(starts[-1])}, and its last value is held until the inflow "
            f"ends on {date(axis.ends[-1])}. If that is meant, repeat the value there"
        )
    if not several:
        return Placed(bare, order[np.searchsorted(starts, middles, side="right") - 1])
    # Cut at every date and at every step, each piece has one value and lies in one step.
    cuts = np.union1d(starts[(starts > first) & (starts < last)], axis.starts)
    held = order[np.searchsorted(starts, cuts, side="right") - 1]
    spans = np.diff(cuts, append=last) / np.median(gaps)
    targets = np.searchsorted(axis.starts, cuts, side="right") - 1
    n_within = np.add.reduceat(spans, run_starts(targets))

    def means(values: Floats) -> Floats:
        rows = values[..., held].reshape(-1, len(held)).astype(np.float64)
        plain = np.full(len(rows), "mean"), np.zeros(len(rows))
        carried = carry(rows, spans, targets, cuts // DAY, *plain)
        whole = np.isclose(carried.covered, n_within)
        return np.where(whole, carried.means, np.nan).reshape(*values.shape[:-1], -1)

    by_step = xr.apply_ufunc(
        means,
        bare.chunk(time=-1) if bare.chunks else bare,
        input_core_dims=[["time"]],
        output_core_dims=[["time"]],
        exclude_dims={"time"},
        keep_attrs=True,
        dask="parallelized",
        output_dtypes=[np.float64],
        dask_gufunc_kwargs={"output_sizes": {"time": len(axis)}},
    )
    return Placed(by_step, np.arange(len(axis)), n_within)


def is_finer(dates: xr.DataArray, axis: TimeAxis) -> bool:
    return holds_dates(dates) and _has_several_in_a_step(_starts(dates, axis)[0], axis)


def _has_several_in_a_step(starts: Ints, axis: TimeAxis) -> bool:
    within = starts[(starts >= axis.starts[0]) & (starts < axis.ends[-1])]
    return bool((np.diff(np.searchsorted(axis.ends, within, side="right")) == 0).any())


def _starts(dates: xr.DataArray, axis: TimeAxis) -> tuple[Ints, Ints]:
    """In order and in the calendar of `axis`, and their positions among the `dates`.

    Dates that are a month or a day apart stand for those. A day that the calendar lacks goes.
    """
    calendar, seconds = seconds_of(dates.to_numpy(), repr(dates.name))
    order = np.argsort(seconds, kind="stable")
    seconds = seconds[order]
    gaps = np.diff(seconds) / DAY
    if len(gaps) and gaps.min() >= 28 and gaps.max() <= 31:
        years, months, _ = calendars.fields(calendar, seconds // DAY)
        return calendars.day_number(axis.calendar, years, months) * DAY, order
    if len(gaps) and (gaps == 1).all():
        seconds = seconds // DAY * DAY
    if len(gaps) and gaps.min() <= 1:
        shared = calendars.exist_in(axis.calendar, seconds, calendar)
        seconds, order = seconds[shared], order[shared]
    return calendars.convert(seconds, calendar, axis.calendar), order


def on_days_of_years(array: xr.DataArray, axis: TimeAxis, option: str) -> xr.DataArray:
    """One that runs along 'dayofyear', as a mean by that does, with a date for every day."""
    labels = array["dayofyear"].to_numpy()
    if not np.array_equal(labels, np.arange(1, len(labels) + 1)) or len(labels) < 360:
        raise ValueError(f"{option} needs a value for each 'dayofyear', in order from 1")
    days = np.arange(axis.starts[0] // DAY, -(-axis.ends[-1] // DAY))
    new_years = calendars.day_number(axis.calendar, calendars.fields(axis.calendar, days)[0])
    picks = xr.Variable("time", np.minimum(days - new_years, len(labels) - 1))
    dates = calendars.to_dates(axis.calendar, days * DAY, compact=True)
    return array.isel(dayofyear=picks).drop_vars("dayofyear").assign_coords(time=dates)
