"""The time axis of a record or an ensemble. It alone knows water years, and counts years."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics.directions import mean_directions
from xsynth.record.time import calendars
from xsynth.record.time.calendars import DAY, PERIODS

Ints = NDArray[np.int64]
HOUR = 3600
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
_GREGORIAN_YEAR_DAYS = 365.2425


def name_of_year(first: Any, start_month: int) -> Any:
    """A water year that begins in the calendar year `first` is named by its end."""
    return first + (start_month > 1)


def first_year_of(name: Any, start_month: int) -> Any:
    """The calendar year in which the year of that name begins."""
    return name - name_of_year(0, start_month)


def name_of_step(step: str, seconds: int) -> str:
    """Such as "month", "hour" or "15-minute step"."""
    if step != "sub-daily":
        return {"daily": "day", "weekly": "week", "monthly": "month"}[step]
    return "hour" if seconds == HOUR else f"{seconds / 60:g}-minute step"


def years_of_days(calendar: str, days: Ints, start_month: int) -> Ints:
    """The name of the year that holds each day number."""
    years, months, _ = calendars.fields(calendar, days)
    return name_of_year(years - (months < start_month), start_month)


def first_year_holding(calendar: str, day: int, start_month: int) -> int:
    """The calendar year in which the year that holds a day number begins."""
    return int(first_year_of(years_of_days(calendar, np.array([day]), start_month)[0], start_month))


def year_in_words(first: int, start_month: int) -> str:
    """Such as '1999', or '1999/00' for a water year."""
    return str(first) if start_month == 1 else f"{first}/{(first + 1) % 100:02d}"


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Steps in order of time, each from its start to its end in seconds since 1970."""

    calendar: str
    step: str  # "sub-daily", "daily", "weekly" or "monthly"
    starts: Ints
    ends: Ints
    start_month: int = 1  # of its years

    @classmethod
    def between(cls, calendar: str, step: str, edges: Ints, start_month: int) -> "TimeAxis":
        return cls(calendar, step, edges[:-1], edges[1:], start_month)

    @classmethod
    def of_years(
        cls, calendar: str, step: str, first_year: int, n_years: int, start_month: int
    ) -> "TimeAxis":
        """Whole years of months, weeks or days, from the calendar year in which they begin."""
        days = calendars.period_edges(calendar, step, first_year, n_years, start_month)
        return cls.between(calendar, step, days * DAY, start_month)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, steps: slice | Ints) -> "TimeAxis":
        return replace(self, starts=self.starts[steps], ends=self.ends[steps])

    def divided(self, seconds: int) -> "TimeAxis":
        """The same stretch in days, or in shorter steps."""
        edges = np.arange(self.starts[0], self.ends[-1] + 1, seconds)
        step = "daily" if seconds == DAY else "sub-daily"
        return TimeAxis.between(self.calendar, step, edges, self.start_month)

    @property
    def step_name(self) -> str:
        return name_of_step(self.step, self.ends[0] - self.starts[0])

    @property
    def edges(self) -> Ints:
        """Where each step begins, and then where the last one ends."""
        return np.append(self.starts, self.ends[-1])

    @cached_property
    def day_edges(self) -> Ints:
        """The same as day numbers."""
        return self.edges // DAY

    @property
    def days(self) -> NDArray[np.float64]:
        """The length of each step."""
        return (self.ends - self.starts) / DAY

    @property
    def middles(self) -> Ints:
        """As day numbers. A step belongs to the month and the year that hold its middle."""
        if self.step == "daily":
            return self.starts // DAY
        return self.starts // DAY + (self.ends - self.starts) // DAY // 2

    @cached_property
    def months(self) -> Ints:
        """Of each step, from 0 for January."""
        return calendars.months_of(self.calendar, self.middles)

    @property
    def months_of_year(self) -> Ints:
        """Of each step, from 0 for the month in which years begin."""
        return (self.months + 1 - self.start_month) % 12

    @cached_property
    def years(self) -> Ints:
        """The name of each step's year."""
        return years_of_days(self.calendar, self.middles, self.start_month)

    @property
    def seasons(self) -> NDArray[np.float64]:
        """How much of the calendar year has passed at the middle of each step."""
        return calendars.share_of_year(self.calendar, self.middles)

    def shares_of_months(self) -> NDArray[np.float64]:
        """Of each step: how many calendar months it covers."""
        years = self.first_year - 1, self.n_years + 2, self.start_month
        month_edges = calendars.period_edges(self.calendar, "monthly", *years) * DAY
        return np.diff(np.interp(self.edges, month_edges, np.arange(len(month_edges))))

    @cached_property
    def first_year(self) -> int:
        """The calendar year in which the year of the first step begins."""
        return first_year_holding(self.calendar, self[:1].middles[0], self.start_month)

    @cached_property
    def n_years(self) -> int:
        """Those that it touches, whole or in part."""
        last = first_year_holding(self.calendar, self[-1:].middles[0], self.start_month)
        return last - self.first_year + 1

    @property
    def year_names(self) -> Ints:
        return name_of_year(self.first_year + np.arange(self.n_years), self.start_month)

    @property
    def steps_per_year(self) -> float:
        if self.step in PERIODS:
            return PERIODS[self.step]
        year = _YEAR_DAYS.get(self.calendar, _GREGORIAN_YEAR_DAYS) * DAY
        return float(year / (self.ends[0] - self.starts[0]))

    def in_whole_years_of(self, step: str) -> "TimeAxis":
        """The years that it touches, in months, weeks or days."""
        return TimeAxis.of_years(
            self.calendar, step, self.first_year, self.n_years, self.start_month
        )

    def with_step_before(self) -> "TimeAxis":
        """For an axis of months or weeks."""
        around = TimeAxis.of_years(
            self.calendar, self.step, self.first_year - 1, 2, self.start_month
        )
        before = around.starts[around.starts < self.starts[0]][-1]
        return TimeAxis.between(
            self.calendar, self.step, np.append(before, self.edges), self.start_month
        )

    def in_years_from(self, start_month: int | None) -> "TimeAxis":
        return replace(self, start_month=start_month or self.start_month)

    def whole_years(self) -> Ints:
        """The step at which each whole year begins, and then the end; empty if there is none."""
        firsts = self.first_year + np.arange(self.n_years + 1)
        new_years = calendars.day_number(self.calendar, firsts, self.start_month) * DAY
        # Weeks need not begin on New Year's Day, so half a step at either end is forgiven.
        slack = (self.ends[0] - self.starts[0]) // 2
        held = (new_years >= self.starts[0] - slack) & (new_years <= self.ends[-1] + slack)
        edges = np.searchsorted((self.starts + self.ends) // 2, new_years[held])
        return edges if len(edges) > 1 else edges[:0]

    def years_since_start(self) -> Ints:
        """Of each step, from 0, in years that begin with the first step."""
        year, month, day = (int(x[0]) for x in calendars.fields(self.calendar, self.day_edges[:1]))
        anniversaries = calendars.day_number(
            self.calendar, year + 1 + np.arange(self.n_years), month, day
        )
        return np.searchsorted(anniversaries, self.middles, side="right")


# --------------------------------------------------------------------------------------------------
# Carry values from their own steps to longer ones, by their time method.


class Carried(NamedTuple):
    """Each is (series, longer step)."""

    means: Floats  # for each of the shorter steps; NaN where none is known
    covered: Floats  # how many of the shorter steps are known


def carry(
    values: Floats,
    spans: Floats | float,
    targets: Array,
    days: Array,
    methods: Array,
    turns: Floats,
) -> Carried:
    """`values` are (series, step) and NaN in gaps, and are used up.

    `spans` say how many steps each value stands for. By step, `targets` number the longer steps, in
    order, and `days` the days. By series, `methods` are time methods, and `turns` the full turn of
    a direction or else 0. A sum is its mean times the steps that the caller counts.
    """
    known, firsts = ~np.isnan(values), run_starts(targets)
    for method, pick in (("maximum", np.fmax), ("minimum", np.fmin)):
        if (chosen := methods == method).any():
            # A month's maximum temperature is the mean of each day's highest.
            parts = np.union1d(firsts, run_starts(days))
            extremes = pick.reduceat(values[chosen], parts, axis=1)
            values[chosen] = np.repeat(extremes, np.diff(parts, append=len(targets)), axis=1)
    values[~known] = 0
    turning = turns > 0
    bearings = mean_directions(values[turning], known[turning], firsts, turns[turning, None])
    if np.ndim(spans):
        values *= np.where(methods[:, None] == "sum", 1, spans)
    covered = np.add.reduceat(known * spans, firsts, axis=1)
    means = np.add.reduceat(values, firsts, axis=1) / np.where(covered > 0, covered, np.nan)
    means[turning] = np.where(covered[turning] > 0, bearings, np.nan)
    return Carried(means, covered)


def run_starts(ordered: Array) -> Array:
    return np.flatnonzero(np.diff(ordered, prepend=ordered[0] - 1))
