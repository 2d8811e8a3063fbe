"""Days of weather, moved in seasonal normal scores.

Each series has a quantile function Q for each date. A window's days have scores z, and become
Q(z + d), with d solved for the period's mean. Where Q is flat, as at saturation or under a clear
sky, days do not move.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from xsynth.kernels.dependence import quantiles_of_sorted
from xsynth.kernels.nowak.windows import Library, Schedule
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

N_DATES = 24  # in a year, at which Q is tabulated
# Q is tabulated at this many scores. More follow a ceiling more sharply, and cost memory.
_N_NODES = 33
# Past the record's ends, Q goes on at this share of its last slope. More gives wider extremes.
_TAIL = 0.5
# The shift d stays within this many normal scores, since the quantile function Q says little
# beyond. What a period still lacks is then added to all of its days.
_FURTHEST = 2.0
# A period is joined to its neighbours this many times, since solving for d reopens a little of the
# gap.
_MEETINGS = 2


class Tables(NamedTuple):
    """Q, at evenly spaced scores from `-reach` to `reach`, and one more at either end."""

    values: Array  # (series, date, node); the last date is the first again
    reach: float

    @classmethod
    def of(cls, record: Array, rows: Array, dates: Floats) -> "Tables":
        """From `rows` of a (series, day) `record`. `dates` run from 0 to N_DATES each year."""
        apart = abs((dates - np.arange(N_DATES)[:, None] + N_DATES / 2) % N_DATES - N_DATES / 2)
        pools = [np.flatnonzero(near) for near in apart <= 1]
        reach = float(-ndtri(0.5 / max(min(map(len, pools)), 10)))
        scores = np.linspace(-reach, reach, _N_NODES)
        shares = (ndtr(scores) - ndtr(-reach)) / (ndtr(reach) - ndtr(-reach))
        inner = np.empty((len(rows), N_DATES, _N_NODES))
        for i, s in enumerate(rows):
            row = record[s]
            for date, pool in enumerate(pools):
                some = row[pool] if np.isfinite(row[pool]).sum() > 1 else row
                inner[i, date] = quantiles_of_sorted(np.sort(some[~np.isnan(some)]), shares)
        unit = round((_N_NODES - 1) / (2 * reach))  # nodes in a unit of score
        slopes = _TAIL * (inner[..., [0, -1]] - inner[..., [unit, -1 - unit]]) / unit
        ends = inner[..., [0, -1]] + slopes
        values = np.concatenate([ends[..., :1], inner, ends[..., 1:]], axis=-1)
        return cls(np.concatenate([values, values[:, :1]], axis=1), reach)


class Weather(NamedTuple):
    """Each is by series of weather."""

    series: Array  # its row in the record
    guide: Array
    tables: Tables


@inlined(inline="always")
def _node(table: Array, date: float, node: int) -> float:
    before = int(date)
    return table[before, node] + (date - before) * (table[before + 1, node] - table[before, node])


@inlined()
def _value_and_slope(table: Array, reach: float, date: float, score: float) -> tuple[float, float]:
    per_score = (_N_NODES - 1) / (2 * reach)
    place = (score + reach) * per_score + 1
    node = int(min(max(place, 0.0), _N_NODES))
    left, right = _node(table, date, node), _node(table, date, node + 1)
    return left + (place - node) * (right - left), (right - left) * per_score


@inlined()
def _score(table: Array, reach: float, date: float, value: float, tie: float) -> float:
    """Equal values have a span of scores, and take the place in it, from 0 to 1, of `tie`."""
    below = not_above = 0
    for node in range(1, _N_NODES + 1):
        below += _node(table, date, node) < value
        not_above += _node(table, date, node) <= value
    step = 2 * reach / (_N_NODES - 1)
    if not_above > below:
        # The logistic distribution function stands in for the normal one.
        low = 1 / (1 + math.exp(1.7 * (reach - below * step)))
        high = 1 / (1 + math.exp(1.7 * (reach - (not_above - 1) * step)))
        share = low + tie * (high - low)
        return math.log(share / (1 - share)) / 1.7
    left, right = _node(table, date, below), _node(table, date, below + 1)
    return (below - 1 + ((value - left) / (right - left) if right > left else 0.0)) * step - reach


@compiled
def to_scores(record: Array, weather: Weather, dates: Floats) -> None:
    """Replace the weather's values in the (series, day) `record` by their scores."""
    for i, s in enumerate(weather.series):
        for day, value in enumerate(record[s]):
            if value == value:
                tie = day * 0.6180339887 % 1  # the golden ratio spreads them evenly
                record[s, day] = _score(
                    weather.tables.values[i], weather.tables.reach, dates[day], value, tie
                )


@compiled
def fill_weather(
    record: Array,
    weather: Weather,
    library: Library,
    periods: Schedule,
    dates: Floats,
    means: Floats,
    chosen: Array,
    out: Floats,
) -> None:
    """Fill (realization, series, day) `out`, to the (realization, period, series) `means`."""
    edges, n_periods = periods.edges - periods.edges[0], len(periods.kinds)
    scores, first_steps = np.empty(edges[-1]), np.empty(n_periods)
    for i, s in enumerate(weather.series):
        table, source = weather.tables.values[i], record[s]
        memory = library.guides.memory[weather.guide[i]]
        for r in range(len(out)):
            for t, kind in enumerate(periods.kinds):
                start = library.starts[kind, chosen[r, t, weather.guide[i]]]
                first_steps[t] = source[start] - source[start - 1]
                for k in range(edges[t + 1] - edges[t]):
                    scores[edges[t] + k] = source[start + k]
            for turn in range(1 + _MEETINGS * (memory > 0)):
                if turn:
                    _meet(scores, edges, first_steps, memory)
                for t in range(n_periods):
                    days = slice(edges[t], edges[t + 1])
                    _move(
                        scores[days],
                        dates[days],
                        table,
                        weather.tables.reach,
                        means[r, t, s],
                        out[r, s, days],
                    )


@inlined()
def _meet(scores: Floats, edges: Array, first_steps: Floats, memory: float) -> None:
    """Each side takes half of the gap at a boundary, which then fades as its weather does."""
    at_start = 0.0
    for t in range(len(first_steps)):
        period, at_end = scores[edges[t] : edges[t + 1]], 0.0
        if t + 1 < len(first_steps):
            at_end = (scores[edges[t + 1]] - first_steps[t + 1] - period[-1]) / 2
        next_start = -at_end
        for k in range(len(period)):
            at_start *= memory
            period[k] += at_start
            period[-1 - k] += at_end
            at_end *= memory
        at_start = next_start


@inlined()
def _move(
    scores: Floats, dates: Floats, table: Array, reach: float, wanted: float, days: Floats
) -> None:
    """Newton's method for d, within a bracket."""
    low, high, d, lacking = -_FURTHEST, _FURTHEST, 0.0, 0.0
    for _ in range(24):
        lacking, response = wanted * len(days), 0.0
        for k in range(len(days)):
            days[k], slope = _value_and_slope(table, reach, dates[k], scores[k] + d)
            lacking, response = lacking - days[k], response + slope
        if abs(lacking) <= 1e-11 * response:
            break
        low, high = (d, high) if lacking > 0 else (low, d)
        step = d + lacking / response
        d = step if low < step < high else (low + high) / 2
    for k in range(len(days)):
        scores[k] += d
        days[k] += lacking / len(days) if abs(lacking) > 1e-11 * response else 0.0
