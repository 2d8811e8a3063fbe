"""Read the years or the dates along which a user has laid something out."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsynth.record.time import calendars
from xsynth.record.time.axis import Ints, years_of_days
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
