"""Check a series' rows in the order in which they stand, since sorting would hide what is wrong."""

import numpy as np
import pandas as pd

from xsynth.kernels.runtime import Array
from xsynth.messages import warn
from xsynth.readers.tables.sources import Source
from xsynth.record.time import calendars, clock
from xsynth.record.time.calendars import DAY

_MOST_JUMPS = 0.01  # of the rows; so few come of joining downloads
# A step is the regular one if this share of the rows lie on it. With fewer, the step may change.
_REGULAR = 0.7


def as_meant(times: Array, lines: pd.Index, source: Source, zone: str | None) -> Array:
    """The dates of one gauge's rows, in standard time if they are in the clock time of a `zone`."""
    if zone and "timezone" in source.settled:
        raise ValueError(f"{source.name} states the zone of its dates; leave out timezone=")
    if zone:
        times = clock.standard_time(pd.DatetimeIndex(times), zone).astype("datetime64[s]")
    if len(jumps := _jumps(times)) <= max(_MOST_JUMPS * len(times), 5):
        return times
    dates = pd.DatetimeIndex(times)
    swapped = calendars.day_number(calendars.GREGORIAN, dates.year, dates.day, dates.month)
    time_of_day = times - times.astype("datetime64[D]")
    mended = np.where(dates.day <= 12, swapped.astype("datetime64[D]") + time_of_day, times)
    if not len(_jumps(mended)):
        warn(
            f"{source.name}: the dates jump back and forth from line {lines[jumps[0]]} on. They "
            "run in order once day and month are exchanged wherever both are 12 or less, as a "
            "spreadsheet does to dates from abroad, so they were read that way"
        )
        return mended
    warn(
        f"{source.name}: the dates jump back and forth {len(jumps):,} times, first on line "
        f"{lines[jumps[0]]}. The rows were sorted by date; if they stood in their true order, the "
        "dates are wrong, so check dayfirst= and date_format="
    )
    return times


def _jumps(times: Array) -> Array:
    """The rows that go against the direction of most."""
    changes = np.diff(times.view(np.int64))
    back, forth = changes < 0, changes > 0
    return 1 + np.flatnonzero(min(back, forth, key=np.count_nonzero))


def off_the_step(times: Array) -> Array:
    """By row: whether it lies between those of a regular step of under a day."""
    seconds: Array = times.astype("datetime64[s]", copy=False).view(np.int64)
    gaps = np.diff(np.sort(seconds, kind="stable"))  # That kind is quick on rows in order.
    nowhere = np.zeros(len(times), bool)
    if gaps.min(initial=DAY) >= DAY or not gaps.min() < (step := int(np.median(gaps))) < DAY:
        return nowhere
    phases, counts = np.unique(seconds % step, return_counts=True)
    drift = abs((seconds - phases[counts.argmax()] + step // 2) % step - step // 2)
    off = drift > 0
    # Every step must have its own row as well, or else the stamps merely wander.
    extra = (~off).sum() >= 0.95 * len(np.unique((seconds - phases[counts.argmax()]) // step))
    steady = len(np.unique(drift[off])) == 1 and off.sum() > 7 * DAY / step
    return off if extra and not steady and off.mean() <= 1 - _REGULAR else nowhere
