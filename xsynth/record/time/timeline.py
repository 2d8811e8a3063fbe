"""The dates of a dataset as they come in: find them, tell their step, and place them on an axis."""

import math
import re
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xsynth.messages import listing
from xsynth.record.time import calendars
from xsynth.record.time.axis import Ints, TimeAxis, first_year_holding, name_of_step
from xsynth.record.time.calendars import DAY

_MAX_SPAN_YEARS = 200_000
_RUN = 5  # equal gaps in a row make a step; fewer could be values that are missing by chance


@dataclass(frozen=True)
class Bins:
    """The step of an axis into which each stamp falls."""

    axis: TimeAxis
    index: Ints
    expected: NDArray[Any]  # stamps in each period when none is absent
    steps: NDArray[Any]  # the length of each period in steps, which turns a mean into a sum


@dataclass(frozen=True)
class Timeline:
    """`stamps` are in seconds and in the input's order, snapped to the step. They may have gaps."""

    dim: str
    calendar: str
    step: str  # "sub-daily", "daily", "weekly" or "monthly"
    step_seconds: int
    stamps: Ints
    bounds: str  # "used", "stale" or "none"
    uneven: bool = False  # whether it is read at uneven hours, so that a long gap is no outage

    @classmethod
    def of(cls, ds: xr.Dataset, what: str = "the record") -> "Timeline":
        time = find_time(ds, what)
        if not time.size:
            raise ValueError(f"{what} has no dates; several years are needed")
        calendar, stamps = seconds_of(time.to_numpy(), f"{what}'s {time.name!r}")
        ends, bounds = None, bounds_name(time)
        dated = bounds in ds.variables and ds[bounds].ndim == 2 and holds_dates(ds[bounds])
        if dated and time.dims[0] in ds[bounds].dims:
            ends = _bounds(ds[bounds].transpose(time.dims[0], ...).to_numpy(), calendar, stamps)
        if ends is not None:
            # Some models stamp an interval at its end, which lies in the next period.
            lower, lengths = np.minimum(*ends.T), abs(ends[:, 1] - ends[:, 0])
            weeks = (lengths >= 6 * DAY) & (lengths <= 9 * DAY)
            stamps = lower + (
                np.where(weeks, 3 * DAY, lengths // 2) if weeks.any() else lengths // 2
            )
            if time.size == 1:  # A lone step is told by where the next would be.
                stamps = np.append(stamps, stamps + np.where(weeks, 7 * DAY, lengths))
        step, step_seconds, stamps = _snap(calendar, stamps, what)
        stamps = stamps[: time.size]
        state = "used" if ends is not None else "stale" if dated else "none"
        uneven = step == "sub-daily" and _is_uneven(_distinct(stamps), step_seconds)
        return cls(str(time.dims[0]), calendar, step, step_seconds, stamps, state, uneven)

    @property
    def step_name(self) -> str:
        return name_of_step(self.step, self.step_seconds)

    def describe(self, row: int | np.integer) -> str:
        text = calendars.describe(self.calendar, self.stamps[row])
        return text.rpartition("-")[0] if self.step == "monthly" else text

    def spans(self, stamps: Ints) -> NDArray[np.float64]:
        """How many steps each of a sub-daily series' ascending stamps stands for.

        That is one, except along a run of equal, longer gaps: there the gauge had another step.
        At uneven hours, a reading stands for the time until the next, up to a day.
        """
        gaps, spans = np.diff(stamps), np.ones(len(stamps))
        steady = (self.uneven | _in_runs(gaps)) & (gaps <= DAY)
        spans[1:][steady] = spans[:-1][steady] = gaps[steady] / self.step_seconds
        return spans

    def longest_step(self) -> int:
        """In seconds: the shortest step that is a whole multiple of each that the record has."""
        steps = _lasting_steps(_distinct(self.stamps)) if self.step == "sub-daily" else []
        return math.lcm(self.step_seconds, *steps) if len(steps) > 1 else self.step_seconds

    def bins(self, freq: str, start_month: int) -> Bins:
        """In whole years of periods."""
        order = ["sub-daily", "daily", "weekly", "monthly"]
        if order.index(freq) < order.index(self.step):
            raise ValueError(
                f"the record is {self.step}, too coarse for {freq} series; "
                f"give a {freq} or finer record"
            )
        shift = self._week_shift(start_month) if self.step == freq == "weekly" else 0
        axis, index = self._place(freq, start_month, shift)
        edges = axis.day_edges
        if self.step == "monthly" or (self.step == freq and self._fixed_weeks()):
            ones = np.ones(len(edges) - 1)
            return Bins(axis, index, ones, ones)
        steps = np.diff(edges) * DAY / self.step_seconds
        if self._fixed_weeks():
            expected = np.floor(steps)
        else:
            expected = np.diff(-((self.stamps[0] - edges * DAY) // self.step_seconds))
        return Bins(axis, index, np.maximum(expected, 1), steps)

    def bins_within_days(self, seconds: int) -> Bins:
        """Steps of that length, from the first midnight to the last.

        Without bounds, a stamp stands for the step that begins with it.
        """
        if self.step != "sub-daily" or seconds % self.step_seconds:
            its_step = (
                f"{self.step_seconds / 60:g} minutes" if self.step == "sub-daily" else self.step
            )
            raise ValueError(
                f"the record's steps ({its_step}) do not make up steps of "
                f"{seconds / 60:g} minutes; "
                "give a record that is that fine or finer"
            )
        first, last = self.stamps.min() // DAY * DAY, self.stamps.max() // DAY * DAY + DAY
        axis = TimeAxis.between(self.calendar, self.step, np.arange(first, last + 1, seconds), 1)
        steps = np.full(len(axis), seconds / self.step_seconds)
        return Bins(axis, (self.stamps - first) // seconds, steps, steps)

    def own_steps(self, start_month: int) -> Bins:
        """Every step from the first stamp to the last, whether it has a stamp or not."""
        if self.step == "daily":
            first, last = self.stamps.min(), self.stamps.max()
            edges = np.arange(first, last + 2 * DAY, DAY)
            axis = TimeAxis.between(self.calendar, self.step, edges, start_month)
            ones = np.broadcast_to(1.0, len(axis))
            return Bins(axis, (self.stamps - first) // DAY, ones, ones)
        starts, length = self._week_starts() * DAY, 7 * DAY
        if self.step == "sub-daily":
            length = self.step_seconds
            starts = self.stamps - length // 2 * (self.bounds == "used")
        evenly = self.step in ("weekly", "sub-daily") and not np.any((starts - starts[0]) % length)
        if evenly and not self.has_weeks_of_year(start_month):
            edges = np.arange(starts.min(), starts.max() + length + 1, length)
            axis = TimeAxis.between(self.calendar, self.step, edges, start_month)
            index = (starts - starts.min()) // length
        else:
            years = self.bins(self.step, start_month)
            first, last = years.index.min(), years.index.max()
            axis, index = years.axis[first : last + 1], years.index - first
        return Bins(axis, index, np.ones(len(axis)), np.ones(len(axis)))

    def likely_start_month(self) -> int:
        """The month in which years begin, for series that do not say: where they start."""
        first = calendars.to_cftime(self.calendar, self.stamps.min() // DAY)
        month = int(first.month) if first.day <= (7 if self.step == "weekly" else 1) else 1
        # Part of a weekly series starts anywhere, but its weeks show where its years begin.
        return next((m for m in (month, *range(1, 13)) if self.has_weeks_of_year(m)), month)

    def has_weeks_of_year(self, start_month: int) -> bool:
        """Whether each step is one of the 52 weeks of a year that begins in `start_month`."""
        if self.step != "weekly":
            return False
        edges = self.bins("weekly", start_month).axis.day_edges
        return bool(np.isin(self._week_starts(), edges).all())

    def _week_starts(self) -> Ints:
        """A stamp starts its week, unless bounds have moved it to the middle."""
        return self.stamps // DAY - 3 * (self.bounds == "used")

    def _place(self, freq: str, start_month: int, shift: int) -> tuple[TimeAxis, Ints]:
        days = self.stamps // DAY + shift
        first, last = (
            first_year_holding(self.calendar, day, start_month) for day in (days.min(), days.max())
        )
        axis = TimeAxis.of_years(self.calendar, freq, first, last - first + 1, start_month)
        return axis, calendars.periods_of(axis.day_edges, days)

    def _fixed_weeks(self) -> bool:
        """Whether the record has 52 weeks a year rather than a stamp every seventh day."""
        return self.step == "weekly" and bool(np.any((self.stamps - self.stamps[0]) % (7 * DAY)))

    def _week_shift(self, start_month: int) -> int:
        """The days to add so that a 52-week record has one stamp in each of our weeks."""
        if not self._fixed_weeks():
            return 0
        n_stamps = len(np.unique(self.stamps))
        crowding = {
            shift: n_stamps - len(np.unique(self._place("weekly", start_month, shift)[1]))
            for shift in (0, 1, -1, 2, -2, 3, -3)
        }
        return min(crowding, key=crowding.__getitem__)


def bounds_name(time: xr.DataArray) -> Any:
    return time.attrs.get("bounds", time.encoding.get("bounds"))


def enclosing(ends: Ints, stamps: Ints) -> bool:
    if ends.shape != (*stamps.shape, 2):
        return False
    first, other = ends[..., 0], ends[..., 1]
    return bool(
        (((first <= stamps) & (stamps <= other)) | ((other <= stamps) & (stamps <= first))).all()
    )


def _bounds(dates: NDArray[Any], calendar: str, stamps: Ints) -> Ints | None:
    """(step, 2), or None if they do not fit: xarray leaves them be when it changes the time."""
    if dates.ndim != 2 or any(_undated(side).any() for side in dates.T):
        return None
    sides = [seconds_of(side, "the time bounds") for side in dates.T]
    ends = np.array(
        [calendars.convert(side, its_calendar, calendar) for its_calendar, side in sides]
    ).T
    return ends if enclosing(ends, stamps) else None


def holds_dates(variable: xr.DataArray) -> bool:
    if variable.dtype.kind == "M" or isinstance(variable.dtype, pd.PeriodDtype):
        return True
    if variable.dtype != object or variable.size == 0:
        return False
    first = variable[(0,) * variable.ndim].to_numpy().item()
    return isinstance(first, cftime.datetime | pd.Period) or hasattr(first, "toordinal")


def find_time(ds: xr.Dataset, what: str = "the record") -> xr.DataArray:
    dated = [ds[name] for name in ds.variables if ds[name].ndim == 1 and holds_dates(ds[name])]
    for preferred in (
        [v for v in dated if v.name == "time"],
        [v for v in dated if v.name in ds.dims],
        [v for v in dated if v.attrs.get("standard_name") == "time" or v.attrs.get("axis") == "T"],
        dated,
    ):
        if len(preferred) == 1:
            return preferred[0]
    if dated:
        raise ValueError(
            f"{what} has several time axes ({listing(v.name for v in dated)}); "
            "rename the one to use to 'time'"
        )
    for name, variable in ds.variables.items():
        units = str(variable.attrs.get("units", ""))
        if variable.ndim == 1 and variable.size == 0:
            raise ValueError(f"{what} is empty: its {name!r} axis has length 0")
        if variable.ndim == 1 and (" since " in units or re.fullmatch("(?i)time|date", str(name))):
            raise ValueError(
                f"the time axis {name!r} of {what} is not decoded: it holds {variable.dtype} "
                f"values{f' in {units!r}' if units else ''}, not dates. Decode it with "
                "xarray.decode_cf, or assign dates to it"
            )
    if "year" in ds.dims:
        raise ValueError(
            f"{what} has annual values, which are too coarse to fit. Fit a monthly or finer "
            "record, and pass these years as annual= or persistence="
        )
    raise ValueError(
        f"{what} has no time axis: none of its dimensions ({listing(ds.dims)}) has dates as its "
        "coordinate. Assign dates to one with assign_coords"
    )


def seconds_of(dates: NDArray[Any], what: str) -> tuple[str, Ints]:
    """The calendar, and each date as seconds since 1970 in it."""
    if (absent := _undated(dates)).any():
        raise ValueError(f"{what} has no date at position {absent.argmax()}; drop or mend that row")
    if isinstance(dates[0], pd.Period):
        dates = pd.PeriodIndex(dates).to_timestamp().to_numpy()
    elif dates.dtype == object and not isinstance(dates[0], cftime.datetime):
        dates = np.array([_local_clock(date) for date in dates], "datetime64[s]")
    return calendars.to_seconds(dates)


def _undated(dates: NDArray[Any]) -> NDArray[np.bool_]:
    return np.zeros(1, bool) if calendars.regular_step(dates) else pd.isna(dates)


def _local_clock(date: Any) -> Any:
    return date.replace(tzinfo=None) if getattr(date, "tzinfo", None) else date


def _in_runs(gaps: Ints) -> NDArray[np.bool_]:
    lengths = np.diff(np.flatnonzero(np.diff(gaps, prepend=-1, append=-1)))
    return np.repeat(lengths >= _RUN, lengths)


def _lasting_steps(distinct: Ints) -> list[int]:
    """The steps of a day or less that the record keeps for a week or more."""
    gaps = np.diff(distinct)
    steps, counts = np.unique(gaps[_in_runs(gaps) & (gaps <= DAY)], return_counts=True)
    return steps[steps * counts >= 7 * DAY].tolist()


def _changing_step(distinct: Ints) -> int:
    """If the record has several such steps: the finest grid that holds them all."""
    if len(_lasting_steps(distinct)) < 2:
        return 0
    grid = int(np.gcd.reduce(np.append(np.diff(distinct), DAY)))
    return 0 if grid % 60 else grid


def _is_uneven(distinct: Ints, step: int) -> bool:
    """Whether some hours of the grid are never read, or the stamps are on no grid at all."""
    slots = np.bincount(distinct % DAY // step, minlength=DAY // step)
    sparse = np.median(np.diff(distinct)) > step or slots.min() < slots.max() // 20
    return bool(sparse and not _changing_step(distinct))


def _distinct(stamps: NDArray[np.int64]) -> NDArray[np.int64]:
    """As np.unique, which hashes integers, and so takes 50 times as long over sorted ones."""
    if (stamps[1:] > stamps[:-1]).all():
        return stamps
    ordered = np.sort(stamps)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) > 0]


def _snap(calendar: str, stamps: Ints, what: str) -> tuple[str, int, Ints]:
    """Name the step, and move stamps onto it so that those of one step are equal."""
    distinct = _distinct(stamps)
    if len(distinct) < 2:
        raise ValueError(f"{what} has one date only, which tells no step; give a longer one")
    if distinct[-1] - distinct[0] > _MAX_SPAN_YEARS * 366 * DAY:
        raise ValueError(f"{what} spans over {_MAX_SPAN_YEARS:,} years; check its dates")
    gaps = np.diff(distinct)
    even = gaps.min() == gaps.max()
    if not even and (grid := _changing_step(distinct)):
        return "sub-daily", grid, stamps
    typical = float(gaps[0] if even else np.median(gaps)) / DAY
    if 27.5 <= typical <= 31.5:
        first, last = (calendars.year_of(calendar, s // DAY) for s in distinct[[0, -1]])
        edges = calendars.period_edges(calendar, "monthly", first, last - first + 1, 1) * DAY
        return "monthly", 0, edges[np.searchsorted(edges, stamps, side="right") - 1]
    if 6.5 <= typical <= 7.5:
        return "weekly", 7 * DAY, stamps // DAY * DAY
    if 0.95 <= typical <= 1.05:
        return "daily", DAY, stamps // DAY * DAY
    if typical > 1:
        raise ValueError(
            f"{what} has a step of about {typical:.3g} days; "
            "it must be monthly, weekly, daily or finer. If only wet steps are listed, pass "
            "absent='zero'"
        )
    # Stamps stored as float32 days jitter by minutes, so the step is the nearest that fits a day.
    divisors = np.array([n for n in range(1, DAY // 2 + 1) if DAY % n == 0 and n % 60 == 0])
    step = int(divisors[np.abs(np.log(divisors / (typical * DAY))).argmin()])
    angle = np.angle(np.exp(2j * np.pi * (distinct % step) / step).mean())
    phase = round(angle / (2 * np.pi) * step / 60) * 60
    snapped = (stamps - phase + step // 2) // step * step + phase
    if (np.abs(stamps - snapped) > step / 4).any():
        return "sub-daily", int(np.gcd.reduce(np.append(np.diff(distinct), DAY))), stamps
    return "sub-daily", step, snapped
