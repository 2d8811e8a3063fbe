"""Tests for what should not be fitted: a change in the river, or a fault in its gauge.

Each limit trades the damage that is found against the sound rivers that are named. Together they
name a few in a hundred of those.
"""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats

_STEP_T, _STEP_SIZE = 4.2, 0.25  # Student's t, and the difference of log means
# A trend is reported if its t and its change in logs pass these. Lower ones find more flaws, and
# raise more false alarms.
_TREND_T, _TREND_SIZE = 4.5, 0.45
_NEIGHBOUR_T, _NEIGHBOUR_SIZE = 4.2, 0.45  # against the median of a few like gauges
_NEIGHBOURS, _NEIGHBOUR_CORRELATION = 4, 0.5  # of their changes from year to year
# The same holds for a change in the spread within each year.
_SPREAD_T, _SPREAD_SIZE = 5.5, 0.4
_SHIFTED_SIZE = 1.5  # a step in a series without a natural zero, in annual standard deviations
_FEWEST_YEARS = 4  # on either side of a step
_NEIGHBOURHOOD = 256  # series among which neighbours are sought, so that the work stays linear
_SPIKE, _MOST_SPIKES = 4.0, 3  # times the next largest value
_LONE_DAY = 6.0  # times the days on either side of it
_RISING_SHARE, _RISING_SHARE_WITHIN_DAYS = 0.8, 0.65  # of its changes, in a running total


class FlawType(Enum):
    RUNNING_TOTAL = auto()
    CONSTANT = auto()
    FALSE_ZEROS = auto()
    STUCK = auto()
    SPIKE = auto()
    STEP = auto()
    TREND = auto()
    SPREAD = auto()
    IMPOSSIBLE = auto()  # these last are found from the rules, and not here
    SWAPPED = auto()
    WRONG_UNITS = auto()


class Flaw(NamedTuple):
    kind: FlawType
    series: int
    first: int  # periods from the start
    stop: int
    size: float  # a value, a ratio or, in a series that is not logged, a difference


class Detail(NamedTuple):
    """What the steps within each period show. Each is (period, series)."""

    low: Floats
    high: Floats
    held: Floats  # the highest level that two steps in a row reach
    rises: Floats  # how many steps are further from zero than the one before
    falls: Floats
    lost: Floats  # the sum of the squared falls
    at_stake: Floats  # the same, had each fall gone down to zero

    @classmethod
    def of(cls, values: Floats, starts: Array) -> "Detail":
        """From (series, step) values with NaN in gaps, and the step at which each period starts."""
        before = np.concatenate([values[:, :1], values[:, :-1]], axis=1)
        size, earlier = abs(values), abs(before)  # since a total may run downwards
        fall = np.fmax(earlier - size, 0)
        pairs = np.minimum(before, values)
        pairs[:, :-1] = np.fmax(pairs[:, :-1], pairs[:, 1:])
        sums = (size > earlier, fall > 0, fall * fall, fall * np.fmax(earlier, 0))
        return cls(
            np.fmin.reduceat(values, starts, axis=1).T,
            *(np.fmax.reduceat(steps, starts, axis=1).T for steps in (values, pairs)),
            *(np.add.reduceat(steps, starts, axis=1, dtype=np.float64).T for steps in sums),
        )


class Evidence(NamedTuple):
    values: Floats  # (period, series), of whole years, with NaN in gaps
    detail: Detail
    n_periods: int  # in a year
    step: str  # of the record: "monthly", "weekly", "daily" or "sub-daily"
    shifted: Array  # (series,): without a natural zero
    stored: Array  # (series,): a store, which may well fill slowly and empty at once


def find_flaws(subject: Evidence) -> list[Flaw]:
    """A fault of the gauge is left out of the years that are then searched for a change."""
    flaws, values = list(_faults(subject)), subject.values.copy()
    for flaw in flaws:
        values[flaw.first : flaw.stop, flaw.series] = np.nan
    for first in range(0, values.shape[1], _NEIGHBOURHOOD):
        some = slice(first, first + _NEIGHBOURHOOD)
        years = values[:, some].reshape(-1, subject.n_periods, values[:, some].shape[1])
        changes = _changes(years, subject.shifted[some])
        flaws += [flaw._replace(series=first + flaw.series) for flaw in changes]
    return sorted(flaws, key=lambda flaw: flaw.series)


def _faults(subject: Evidence) -> Iterator[Flaw]:
    known, month = ~np.isnan(subject.values), subject.n_periods / 12
    low, high, held = (np.where(known, part, np.nan) for part in subject.detail[:3])
    lowest, fine = np.fmin.reduce(low), "daily" in subject.step
    judged = known.sum(axis=0) >= 2 * subject.n_periods
    constant = judged & (lowest == np.fmax.reduce(high))
    running = judged & ~subject.shifted & ~subject.stored
    running &= _is_running_total(subject.detail, subject.step)
    for s in np.flatnonzero(constant | running).tolist():
        first, last = np.flatnonzero(known[:, s])[[0, -1]].tolist()
        yield Flaw(
            FlawType.CONSTANT if constant[s] else FlawType.RUNNING_TOTAL,
            s,
            first,
            last + 1,
            lowest[s],
        )

    judged &= ~constant & ~running
    flat = low == high
    for s in np.flatnonzero(judged & (flat & (low == 0)).any(axis=0)).tolist():
        for first, stop in _false_zeros(low[:, s], high[:, s], month, fine):
            yield Flaw(FlawType.FALSE_ZEROS, s, first, stop, 0.0)
    repeated = flat[1:] & flat[:-1] & (low[1:] == low[:-1]) & (low[1:] != 0)
    for s in np.flatnonzero(judged & (repeated[1:] & repeated[:-1]).any(axis=0)).tolist():
        for first, stop in _stuck(repeated[:, s], (low[:, s] + high[:, s]) / 2, month, fine):
            yield Flaw(FlawType.STUCK, s, first, stop, float(low[first, s]))

    centre = np.where(subject.shifted, _mean(high), 0)
    sizes = np.nan_to_num(np.maximum(high - centre, centre - low))
    yield from _spikes(sizes, np.where(fine & ~subject.shifted, held, sizes), judged)


def _is_running_total(detail: Detail, step: str) -> Array:
    """It seldom falls, and when it does, it starts again from nothing."""
    rises, falls, lost, at_stake = (np.nansum(part, axis=0) for part in detail[3:])
    share = _RISING_SHARE_WITHIN_DAYS if step == "sub-daily" else _RISING_SHARE
    return (rises > share * (rises + falls)) & (lost >= 0.7 * at_stake)


def _runs(inside: Array) -> Array:
    """(run, 2): where each starts and stops."""
    return np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)


def _false_zeros(low: Floats, high: Floats, month: float, fine: bool) -> list[tuple[int, int]]:
    zero, years = (low == 0) & (high == 0), (-1, round(12 * month))
    # Zeros that come back nearly every year are a season, such as the polar night.
    seasonal = zero.reshape(years).sum(axis=0) > 0.8 * (~np.isnan(low)).reshape(years).sum(axis=0)
    runs = _runs(zero)
    lengths = np.diff(runs).ravel()
    beside = np.convolve(zero, np.ones(3), "same") > 0
    others = ~beside & ~np.isnan(low)
    if others.sum() < 12 * month:
        return []
    # In a river that is otherwise never near zero, far less than a year is suspect.
    perennial = np.quantile(low[others], 0.005) > 0.08 * np.median(low[others]) > 0
    long = lengths >= (12 if not perennial else 1 if fine else 3) * month
    seldom_dry = lengths[~long].sum() < 0.03 * others.sum() and (lengths[~long] <= 3 * month).all()
    flaws = []
    for first, stop in runs[long].tolist() if seldom_dry else []:
        if seasonal[np.arange(first, stop) % len(seasonal)].mean() > 0.5:
            continue
        # The zeros may begin or end within a period.
        first -= first > 0 and low[first - 1] == 0
        stop += stop < len(zero) and low[stop] == 0
        flaws.append((int(first), int(stop)))
    return flaws


def _stuck(repeated: Array, levels: Floats, month: float, fine: bool) -> list[tuple[int, int]]:
    """Low flows are often rounded to one value, and flow under ice is estimated as one."""
    runs = _runs(repeated) + np.array([0, 1])
    runs = runs[np.diff(runs).ravel() >= (3 if fine else 6.5) * month]
    if not len(runs):
        return []
    low = np.nanquantile(levels, 0.25 if fine else 0.1)
    return [(a, b) for a, b in runs.tolist() if levels[a] > low or b - a >= 12 * month]


def _spikes(sizes: Floats, held: Floats, judged: Array) -> Iterator[Flaw]:
    """Of (period, series) largest magnitudes. A flaw's size is over the largest ordinary one."""
    n_top = _MOST_SPIKES + 10
    if len(sizes) <= n_top:
        return
    order = np.argpartition(-sizes, n_top, axis=0)[:n_top]
    order = np.take_along_axis(order, np.argsort(-np.take_along_axis(sizes, order, 0), axis=0), 0)
    top, held = (np.take_along_axis(a, order, axis=0) for a in (sizes, held))
    # A river's floods take days to pass, so its largest day cannot stand alone.
    alone = top / np.fmax(held, 1e-9 * top + 1e-300)
    counts = ((alone[0] > _LONE_DAY) & (np.median(alone[1:], axis=0) < 1.6)).astype(int)
    for n in range(1, _MOST_SPIKES + 1):
        counts[(top[n - 1] > _SPIKE * top[n]) & (top[n] < 2.5 * top[n + 4])] = n
    for s in np.flatnonzero(counts * judged * (top[-1] > 0)).tolist():
        for period, size in zip(order[: counts[s], s].tolist(), top[:, s], strict=False):
            yield Flaw(FlawType.SPIKE, s, period, period + 1, float(size / top[counts[s], s]))


class _Change(NamedTuple):
    """Each is (series,)."""

    t: Floats
    size: Floats
    year: Array  # the first after a step
    misfit: Floats  # the sum of squared residuals


def _changes(values: Floats, shifted: Array) -> Iterator[Flaw]:
    """Of (year, period, series) values."""
    n_years, n_periods, _ = values.shape
    if n_years < 2 * _FEWEST_YEARS:
        return
    logged = ~shifted & ~(values < 0).any(axis=(0, 1))
    annual, typical = values.mean(axis=1), _mean(np.abs(values).mean(axis=1))
    # A year without flow has no log, and a nearly dry one must not decide alone.
    levels = np.where(logged, np.log(np.abs(annual) + 0.01 * typical + 1e-300), annual)
    step, trend = _best_step(levels), _trend(levels)
    noise = np.sqrt(step.misfit / np.maximum((~np.isnan(annual)).sum(axis=0), 1))
    unit = np.where(logged, 1, np.where(shifted, noise * _SHIFTED_SIZE / _STEP_SIZE, typical))
    stepped = (abs(step.t) > _STEP_T) & (abs(step.size) > _STEP_SIZE * unit)
    trending = (abs(trend.t) > _TREND_T) & (abs(trend.size) > _TREND_SIZE * unit)
    beside = _step_from_neighbours(levels, logged)

    floor = 0.02 * typical + 1e-300
    spreads = np.where(logged, np.log(np.abs(values) + floor), values).std(axis=1)
    spread = _best_step(np.log(spreads + 0.02 * _mean(spreads) + 1e-300))
    regulated = (abs(spread.t) > _SPREAD_T) & (abs(spread.size) > _SPREAD_SIZE)

    def flaw(kind: FlawType, s: int, change: _Change, as_ratio: bool) -> Flaw:
        size = np.exp(change.size[s]) if as_ratio else change.size[s]
        return Flaw(kind, s, int(change.year[s]) * n_periods, n_years * n_periods, float(size))

    for s in np.flatnonzero(stepped | trending | regulated | (beside.t != 0)).tolist():
        if (trending[s] and not stepped[s]) or (stepped[s] and trend.misfit[s] < step.misfit[s]):
            yield flaw(FlawType.TREND, s, trend._replace(year=step.year), logged[s])
        elif stepped[s] or beside.t[s]:
            yield flaw(FlawType.STEP, s, step if stepped[s] else beside, logged[s])
        if regulated[s]:
            yield flaw(FlawType.SPREAD, s, spread, True)


def _mean(years: Floats) -> Floats:
    return np.nansum(years, axis=0) / np.maximum((~np.isnan(years)).sum(axis=0), 1)


def _student(effect: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """An effect over the noise, allowing for the residuals' persistence; and their misfit."""
    misfit, count = np.nansum(residuals**2, axis=0), (~np.isnan(residuals)).sum(axis=0)
    lag_1 = np.nansum(residuals[1:] * residuals[:-1], axis=0) / np.maximum(misfit, 1e-300)
    lag_1 = lag_1.clip(0, 0.9)
    variance = misfit / np.maximum(count - 2, 1) * (1 + lag_1) / (1 - lag_1)
    return np.where(count >= 2 * _FEWEST_YEARS, effect / np.sqrt(variance + 1e-300), 0), misfit


def _best_step(years: Floats) -> _Change:
    """The largest two-sample t over all split years (Alexandersson, 1986), of (year, series)."""
    known, centred = ~np.isnan(years), years - _mean(years)
    n_before, total = np.cumsum(known, axis=0)[:-1], known.sum(axis=0)
    sums, n_after = np.cumsum(np.nan_to_num(centred), axis=0)[:-1], total - n_before
    weights = n_before * n_after / np.maximum(total, 1)
    allowed = (np.minimum(n_before, n_after) >= _FEWEST_YEARS) & known[1:]
    effects = np.where(allowed, -sums / np.sqrt(np.maximum(weights, 1e-9)), 0)
    at = abs(effects).argmax(axis=0), np.arange(years.shape[1])
    before, after = sums[at] / np.maximum(n_before[at], 1), -sums[at] / np.maximum(n_after[at], 1)
    fitted = np.where(np.arange(len(years))[:, None] <= at[0], before, after)
    t, misfit = _student(effects[at], centred - fitted)
    return _Change(t, after - before, at[0] + 1, misfit)


def _trend(years: Floats) -> _Change:
    """Its size is the change from the first year to the last."""
    times = np.where(np.isnan(years), np.nan, np.arange(len(years))[:, None])
    times, centred = times - _mean(times), years - _mean(years)
    squares = np.maximum(np.nansum(times**2, axis=0), 1e-9)
    slope = np.nansum(times * centred, axis=0) / squares
    t, misfit = _student(slope * np.sqrt(squares), centred - slope * times)
    return _Change(t, slope * np.ptp(np.nan_to_num(times), axis=0), 0 * t.astype(int), misfit)


def _step_from_neighbours(levels: Floats, logged: Array) -> _Change:
    """A step too small to show against the weather shows against gauges that share it.

    Its t is 0 where there is none, or where an only neighbour is the likelier to have changed.
    """
    changes = np.diff(levels, axis=0)
    scores = np.nan_to_num(changes - _mean(changes)) * logged
    scores /= np.sqrt((scores**2).sum(axis=0)) + 1e-300
    alike = scores.T @ scores - 2 * np.eye(len(logged))
    nearest = np.argsort(-alike, axis=1)[:, :_NEIGHBOURS]  # (series, neighbour)
    by_chance = 1.5 * np.sqrt(2 * np.log(len(logged)) / len(levels))  # as the best of so many
    close = np.take_along_axis(alike, nearest, axis=1) > np.clip(
        by_chance, _NEIGHBOUR_CORRELATION, 0.9
    )
    theirs = np.sort(np.where(close, (levels - _mean(levels))[:, nearest], np.nan), axis=-1)
    count = (~np.isnan(theirs)).sum(axis=-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    weather = np.take_along_axis(theirs, middle % theirs.shape[-1], axis=-1).mean(axis=-1)
    step = _best_step(levels - weather)
    after = np.arange(len(levels))[:, None] >= step.year

    def moved(years: Floats) -> Floats:
        return abs(_mean(np.where(after, years, np.nan)) - _mean(np.where(after, np.nan, years)))

    significant = (abs(step.t) > _NEIGHBOUR_T) & (abs(step.size) > _NEIGHBOUR_SIZE)
    significant &= (close.sum(axis=1) > 2) | (moved(levels) > moved(weather))
    return step._replace(t=np.where(significant, step.t, 0))
