"""Give periods and other series to a run of annual values of one series, the index.

Each year is drawn from the synthetic years whose index is nearest the given value. Its normal
scores are then moved by their regression on its neighbours, as far as its new neighbours differ
from its own (Koutsoyiannis, 2001, doi:10.1029/2000WR900200). Last, it is scaled to the value.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xsynth.kernels import streams
from xsynth.kernels.distributions.quantiles import Quantiles, span_of, value_at
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

# A year is drawn from this share of the pool. A larger share gives more variety, and needs more
# scaling.
_NEAREST = 0.05
_LEARNING_YEARS = 2_000  # for the regressions; more cost time, and add next to nothing
_SHIFTED_RATIO = 1.5  # stands in for the ratio of an index that has no natural zero


class Goal(NamedTuple):
    series: int  # the index
    values: Floats  # (run, year): one run for all realizations, or one for each
    weights: Floats  # (year, period): an annual value is the sum of its periods' times these
    scaled: Array  # (series,): whether it is water. The rest are never scaled.


class Candidates(NamedTuple):
    scores: Floats  # (year, period, series)
    # (year, 3, series): the last and the mean score of the year before, and the next one's index.
    neighbours: Floats
    memory: Floats  # (period, 3, series): the slope of a score on each of those, at a given index
    slopes: Floats  # (series,): of annual values on the index's
    order: Array  # of the years by their index, without the first and the last
    ordered: Floats  # their index
    deviates: Floats  # its normal scores

    @classmethod
    def of(cls, values: Floats, scores: Floats, goal: Goal) -> "Candidates":
        """Both are (year, period, series), with each year following the one before."""
        annual = np.einsum("p,yps->ys", goal.weights.mean(axis=0), values)
        index = annual[:, goal.series]
        everywhere = np.argsort(index, kind="stable")
        order = everywhere[(everywhere > 0) & (everywhere < len(index) - 1)]
        wetness = np.empty(len(index))
        wetness[everywhere] = ndtri((np.arange(len(index)) + 0.5) / len(index))
        if dry := np.count_nonzero(index == 0):
            wetness[index == 0] = wetness[index == 0].sum() / dry
        neighbours = np.zeros((len(scores), 3, scores.shape[2]))
        neighbours[1:, 0] = scores[:-1, -1]
        neighbours[1:, 1] = np.einsum("yps->ys", scores[:-1]) / scores.shape[1]
        neighbours[:-1, 2] = wetness[1:, None]
        some, anomaly = slice(1, _LEARNING_YEARS - 1), index - index.mean()
        slopes = anomaly @ annual / (anomaly @ anomaly) if np.ptp(index) else 0 * annual[0]
        memory = _memory(scores[some], neighbours[some], wetness[some])
        return cls(scores, neighbours, memory, slopes, order, index[order], wetness[order])


def _memory(scores: Floats, neighbours: Floats, wetness: Floats) -> Floats:
    """Found from rank correlations, since those are what is to be kept."""
    n_periods, n_series = scores.shape[1:]
    x = np.empty((n_series, 4 + n_periods, len(scores)), np.float32)  # predictors, then periods
    x[:, :3], x[:, 3], x[:, 4:] = neighbours.T, wetness, scores.T
    x -= x.mean(axis=-1, keepdims=True)
    spread = np.sqrt(np.einsum("svy,svy->sv", x, x) / len(scores)) + 1e-6
    x = np.tanh(x * (0.85 / spread[..., None]))  # nearly the normal distribution function
    x -= x.mean(axis=-1, keepdims=True)
    x /= np.sqrt(np.einsum("svy,svy->sv", x, x))[..., None] + 1e-6
    correlation = 2 * np.sin(np.pi / 6 * (x[:, :4] @ x.swapaxes(1, 2)).astype(np.float64))
    slopes = np.linalg.solve(correlation[..., :4] + 1e-3 * np.eye(4), correlation[..., 4:])
    slopes *= spread[:, None, 4:] / np.maximum(spread[:, :4, None], 0.1)
    return np.ascontiguousarray(slopes[:, :3].T)


class _Choices(NamedTuple):
    """Each is (run, year), like the given values."""

    start: Array  # of the stretch of the pool's `order` from which the year is drawn
    width: Array
    wetness: Floats  # the value's normal score

    @classmethod
    def of(cls, pool: Candidates, goal: Goal) -> "_Choices":
        n, place = len(pool.order), np.searchsorted(pool.ordered, goal.values, side="right")
        low, high = np.zeros_like(place), np.full_like(place, n)
        # A dry year stands only for a dry one, since zeros cannot be scaled.
        if goal.scaled[goal.series] and pool.ordered[0] == 0 < pool.ordered[-1]:
            low[goal.values > 0] = high[goal.values <= 0] = np.count_nonzero(pool.ordered == 0)
        width = np.minimum(int(_NEAREST * n), high - low)
        start = np.clip(place - width // 2, low, high - width)
        return cls(start, width, pool.deviates[np.maximum(place - 1, 0)])


def follow(pool: Candidates, quantiles: Quantiles, goal: Goal, key: Array, which: range) -> Floats:
    """(realization, step, series). Unless `goal` has one run, it has those of `which`."""
    out = np.empty((len(which), *goal.weights.shape, len(goal.scaled)))
    _follow(pool, quantiles, goal, _Choices.of(pool, goal), key, which.start, out)
    return out.reshape(len(which), -1, out.shape[-1])


def meet_on_network(totals: Floats, goal: Goal, reaches: Reaches) -> Floats:
    """Reconciling has moved the index, so scale the river above it, and pass the change down."""
    below = dict(zip(reaches.series.tolist(), reaches.below.tolist(), strict=True))

    def path(series: int) -> list[int]:
        downstream = [series]
        while below.get(downstream[-1], -1) >= 0:
            downstream.append(int(reaches.series[below[downstream[-1]]]))
        return downstream[1:]

    above = np.array([s for s in below if goal.series in path(s)], np.int64)
    out = totals.reshape(len(totals), *goal.weights.shape, -1).copy()
    _meet_on_network(out, goal, above, np.array(path(goal.series), np.int64), reaches.signed)
    return out.reshape(totals.shape)


@compiled
def _follow(
    pool: Candidates,
    quantiles: Quantiles,
    goal: Goal,
    choices: _Choices,
    key: Array,
    first: int,
    out: Floats,
) -> None:
    n_years, n_periods, n_series = out.shape[1:]
    scores, sums = np.zeros((n_periods, n_series)), np.empty((2, n_series))
    past, apart = np.zeros((2, n_series)), np.empty((3, n_series))
    last_table, last_zeros = quantiles.table[-1], quantiles.zero_span[-1]
    for r in range(len(out)):
        stream, run = streams.open_stream(key, first + r), r % len(goal.values)
        for y in range(n_years):
            year, wanted = out[r, y], goal.values[run, y]
            step = int(streams.uniform(stream, y) * choices.width[run, y])
            chosen = pool.order[choices.start[run, y] + step]
            coming = choices.wetness[run, min(y + 1, n_years - 1)]
            for s in range(n_series):
                for k in range(2):
                    apart[k, s] = past[k, s] - pool.neighbours[chosen, k, s] if y else 0.0
                apart[2, s] = coming - pool.neighbours[chosen, 2, s] if y < n_years - 1 else 0.0
            # If that change would leave the year without water, the year is kept as it was.
            for moved in (1.0, 0.0):
                _move(pool.scores, pool.memory, chosen, apart, moved, scores)
                _look_up(quantiles.table, quantiles.zero_span, scores, year)
                _add_up(year, goal.weights, y, sums)
                if sums[0, goal.series] != 0 or wanted == 0:
                    break
            _scale(year, sums, wanted, goal, pool.slopes)
            for s in range(n_series):
                low, high = span_of(last_table, last_zeros, s, year[n_periods - 1, s])
                past[0, s], past[1, s] = min(max(scores[n_periods - 1, s], low), high), 0.0
                for p in range(n_periods):
                    past[1, s] += scores[p, s] * (1 / n_periods)


@inlined(inline="always")
def _move(
    pooled: Floats, memory: Floats, chosen: int, apart: Floats, share: float, out: Floats
) -> None:
    for p in range(len(out)):
        for s in range(out.shape[1]):
            move = memory[p, 0, s] * apart[0, s] + memory[p, 1, s] * apart[1, s]
            out[p, s] = pooled[chosen, p, s] + share * (move + memory[p, 2, s] * apart[2, s])


@inlined(inline="always")
def _look_up(tables: Floats, zero_spans: Floats, scores: Floats, year: Floats) -> None:
    for p in range(len(year)):
        table, zero_span = tables[p], zero_spans[p]
        for s in range(year.shape[1]):
            year[p, s] = value_at(table, zero_span, s, scores[p, s])


@inlined(inline="always")
def _add_up(year: Floats, weights: Floats, y: int, sums: Floats) -> None:
    """`sums` gets each series' annual value, and that of its magnitudes."""
    for s in range(year.shape[1]):
        net = gross = 0.0
        for p in range(len(year)):
            net += weights[y, p] * year[p, s]
            gross += weights[y, p] * abs(year[p, s])
        sums[0, s], sums[1, s] = net, gross


@inlined(inline="always")
def _can_scale(sums: Floats, s: int) -> bool:
    """Where gains and losses nearly cancel, a factor would have to be huge."""
    return bool(sums[0, s] > sums[1, s] / 2)


@inlined(inline="always")
def _meeting(sums: Floats, wanted: float, goal: Goal) -> tuple[float, float]:
    """The factor and the shift that bring the index to `wanted`."""
    got = sums[0, goal.series]
    if goal.scaled[goal.series] and _can_scale(sums, goal.series) and wanted >= 0:
        return wanted / got, 0.0
    return 1.0, (wanted - got) / goal.weights[0].sum()


@inlined(inline="always")
def _scale(year: Floats, sums: Floats, wanted: float, goal: Goal, slopes: Floats) -> None:
    ratio, shift = _meeting(sums, wanted, goal)
    change, reach = wanted - sums[0, goal.series], _SHIFTED_RATIO if shift else ratio
    # Far from the pool, a straight line could take a series below zero, or multiply a trickle.
    least, most = min(reach**2, 1 / reach), max(reach**2, 1 / reach)
    for s in range(year.shape[1]):
        if s == goal.series:
            for p in range(len(year)):
                year[p, s] = ratio * year[p, s] + shift
        elif goal.scaled[s] and _can_scale(sums, s):
            factor = min(max(1 + slopes[s] * change / sums[0, s], least), most)
            for p in range(len(year)):
                year[p, s] *= factor


@compiled
def _meet_on_network(out: Floats, goal: Goal, above: Array, below: Array, signed: Array) -> None:
    sums = np.empty((2, out.shape[3]))
    for r in range(len(out)):
        for y in range(out.shape[1]):
            year = out[r, y]
            _add_up(year, goal.weights, y, sums)
            ratio, shift = _meeting(sums, goal.values[r % len(goal.values), y], goal)
            for p in range(len(year)):
                for s in above:
                    year[p, s] *= ratio
                was = year[p, goal.series]
                now = year[p, goal.series] = ratio * was + shift
                for s in below:
                    gain, was = year[p, s] - was, year[p, s]
                    now = year[p, s] = now + gain if signed[s] else max(now + gain, 0.0)
