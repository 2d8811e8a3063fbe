"""The steps of a record or an ensemble as they are, rather than sorted into periods."""

from typing import NamedTuple

import numpy as np

from xsynth.record.time import calendars
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import Bins, Ints, Timeline


class OwnSteps(NamedTuple):
    """Every step from the first stamp to the last, whether it has a stamp or not."""

    edges: Ints  # in seconds: where each begins, and then where the last ends
    places: Ints  # the step of each stamp

    @classmethod
    def of(cls, timeline: Timeline, start_month: int) -> "OwnSteps":
        starts, length = _week_starts(timeline) * DAY, 7 * DAY
        if timeline.step == "sub-daily":
            length = timeline.step_seconds
            starts = timeline.stamps - length // 2 * (timeline.bounds == "used")
        evenly = timeline.step in ("weekly", "sub-daily") and not np.any(
            (starts - starts[0]) % length
        )
        if evenly and not has_fixed_weeks(timeline, start_month):
            edges = np.arange(starts.min(), starts.max() + length + 1, length)
            return cls(edges, (starts - starts.min()) // length)
        bins = timeline.bins(timeline.step, start_month)
        first, last = bins.index.min(), bins.index.max()
        return cls(bins.edges[first : last + 2] * DAY, bins.index - first)

    @property
    def is_unbroken(self) -> bool:
        return np.array_equal(self.places, np.arange(len(self.edges) - 1))

    def as_bins(self) -> Bins:
        ones = np.ones(len(self.edges) - 1)
        return Bins(0, 0, self.edges // DAY, self.places, ones, ones)


def likely_start_month(timeline: Timeline) -> int:
    """The month in which years begin, for series that do not say: where they start."""
    first = calendars.to_cftime(timeline.calendar, timeline.stamps.min() // DAY)
    month = int(first.month) if first.day <= (7 if timeline.step == "weekly" else 1) else 1
    # Part of a weekly series starts anywhere, but its weeks show where its years begin.
    return next((m for m in (month, *range(1, 13)) if has_fixed_weeks(timeline, m)), month)


def has_fixed_weeks(timeline: Timeline, start_month: int) -> bool:
    """Whether each step is one of the 52 weeks of a year that begins in `start_month`."""
    if timeline.step != "weekly":
        return False
    return bool(np.isin(_week_starts(timeline), timeline.bins("weekly", start_month).edges).all())


def _week_starts(timeline: Timeline) -> Ints:
    """A stamp starts its week, unless bounds have had Timeline move it to the middle."""
    return timeline.stamps // DAY - 3 * (timeline.bounds == "used")
