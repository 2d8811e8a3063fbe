"""To and fro between values and normal scores, for each (period, series)."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from xsynth.kernels import streams
from xsynth.kernels.distributions.marginals import TABLE_DEVIATES, TABLE_MASSES
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

REACH = float(TABLE_DEVIATES[-1])
_N_NODES, _BLOCK = len(TABLE_DEVIATES), 12
# The random ranks of tied zeros have this correlation from month to month. Less would break up dry
# spells with trickles.
_TIE_MEMORY = 0.6


class Quantiles(NamedTuple):
    """The arrays that the methods take are (..., step, series), with each step's period."""

    table: Floats  # (period, series, node): the values at TABLE_DEVIATES, were there no zeros
    zero_span: Floats  # (period, series, 2): the scores between which a value is zero

    @classmethod
    def of(cls, nonzero: Floats, zero_probability: Floats) -> "Quantiles":
        """From the quantiles of the non-zero values alone, at TABLE_DEVIATES."""
        zeros = zero_probability[..., None]
        below = ((nonzero < 0) @ TABLE_MASSES)[..., None] * (1 - zeros)
        overall = ndtr(TABLE_DEVIATES)
        among_nonzero = (overall - np.clip(overall - below, 0, zeros)) / np.maximum(1 - zeros, 1e-9)
        position = np.interp(ndtri(among_nonzero.clip(0, 1)), TABLE_DEVIATES, range(len(overall)))
        node = np.minimum(position.astype(np.intp), len(overall) - 2)
        left, right = (np.take_along_axis(nonzero, node + step, axis=-1) for step in (0, 1))
        table = np.maximum.accumulate(left + (position - node) * (right - left), axis=-1)
        span = np.where(zeros > 0, ndtri(np.concatenate([below, below + zeros], -1)), -np.inf)
        return cls(table, span)

    @property
    def has_ties(self) -> bool:
        return bool(np.isfinite(self.zero_span).any() or (np.diff(self.table) == 0).any())

    def values(self, scores: Floats, periods: Array) -> Floats:
        looked_up = np.array(scores, order="C")
        _to_values(self, periods, looked_up.reshape(-1, *looked_up.shape[-2:]))
        return looked_up

    def scores(self, values: Floats, periods: Array, ties: Floats | None = None) -> Floats:
        """Equal values, such as zeros, have a span of scores. They take its middle, or the place
        in it that `ties` gives: numbers from 0 to 1, by (..., step).
        """
        low, high = np.array(values, order="C"), np.empty(values.shape)
        _to_spans(self, periods, *(a.reshape(-1, *a.shape[-2:]) for a in (low, high)))
        tied = high > low
        place = 0.5 if ties is None else np.broadcast_to(ties[..., None], tied.shape)[tied]
        low[tied] = ndtri((1 - place) * ndtr(low[tied]) + place * ndtr(high[tied]))
        return low.clip(-REACH, REACH)

    def draw_ties(self, key: Array, first: int, shape: tuple[int, ...]) -> Floats:
        """(realization, step). All series share them, so that identical ones stay so."""
        deviates = np.empty(shape)
        _autoregress(key, first, _TIE_MEMORY ** (12 / len(self.table)), deviates)
        return ndtr(deviates)

    def at_nodes(self) -> Floats:
        """Like `table`, with the zeros."""
        zero_from, zero_to = self.zero_span[..., :1], self.zero_span[..., 1:]
        return np.where((zero_from < TABLE_DEVIATES) & (zero_to >= TABLE_DEVIATES), 0, self.table)


def sample_distributions(values: Floats) -> tuple[Floats, Floats]:
    """The arguments of `Quantiles.of`, from (period, series, draw) values."""
    count = np.count_nonzero(values, axis=-1, keepdims=True)
    ordered = np.nan_to_num(np.sort(np.where(values != 0, values, np.nan)), copy=False)
    ranks = (count * ndtr(TABLE_DEVIATES)).astype(np.intp)
    return np.take_along_axis(ordered, ranks, axis=-1), 1 - count[..., 0] / values.shape[-1]


@compiled
def _autoregress(key: Array, first: int, memory: float, out: Floats) -> None:
    for r in range(len(out)):
        stream = streams.open_stream(key, first + r)
        out[r, 0] = streams.normal(stream, 0)
        for t in range(1, out.shape[1]):
            out[r, t] = memory * out[r, t - 1] + (1 - memory**2) ** 0.5 * streams.normal(stream, t)


@inlined(inline="always")
def value_at(table: Floats, zero_span: Floats, s: int, score: float) -> float:
    """`table` and `zero_span` are one period's."""
    last = _N_NODES - 1
    position = min(max((score + REACH) * (last / (2 * REACH)), 0.0), last - 1e-9)
    node = np.uint32(position)
    left, right = table[s, node], table[s, node + np.uint32(1)]
    value = left + (position - node) * (right - left)
    return 0.0 if zero_span[s, 0] < score <= zero_span[s, 1] else value


@inlined(inline="always")
def span_of(table: Floats, zero_span: Floats, s: int, value: float) -> tuple[float, float]:
    """The lowest and the highest score that give `value`. NaN stays NaN."""
    last = _N_NODES - 1
    step, zero_from, zero_to = 2 * REACH / last, zero_span[s, 0], zero_span[s, 1]
    # Count the nodes that are clearly below the value, by blocks. Bisection stalls at each step.
    below, blocks = value - 1e-9 * abs(value), 0
    for block in range(1, _N_NODES // _BLOCK + 1):
        blocks += table[s, np.uint64(block * _BLOCK - 1)] < below
    start = first = min(blocks * _BLOCK, _N_NODES - _BLOCK)
    for node in range(_BLOCK):
        first += table[s, np.uint64(start + node)] < below
    stop = first
    while stop <= last and table[s, stop] <= value + 1e-9 * abs(value):
        stop += 1
    if value != value:
        lowest = highest = value
    elif value == 0 and zero_from < zero_to:
        lowest, highest = zero_from, zero_to
    else:
        lowest, highest = first * step - REACH, max(first, stop - 1) * step - REACH
        if first == stop and 0 < first <= last:
            short = (table[s, first] - value) / (table[s, first] - table[s, first - 1])
            lowest = highest = lowest - short * step
        if value > 0:
            lowest, highest = max(lowest, zero_to + 1e-9), max(highest, zero_to + 1e-9)
    return lowest, highest


@compiled
def _to_values(quantiles: Quantiles, periods: Array, scores: Floats) -> None:
    for r in range(len(scores)):
        for t in range(len(periods)):
            table, zero_span = quantiles.table[periods[t]], quantiles.zero_span[periods[t]]
            for s in range(scores.shape[2]):
                scores[r, t, s] = value_at(table, zero_span, s, scores[r, t, s])


@compiled
def _to_spans(quantiles: Quantiles, periods: Array, low: Floats, high: Floats) -> None:
    """`low` comes in as values, and leaves as the lowest score of each."""
    for r in range(len(low)):
        for t in range(len(periods)):
            table, zero_span = quantiles.table[periods[t]], quantiles.zero_span[periods[t]]
            for s in range(low.shape[2]):
                low[r, t, s], high[r, t, s] = span_of(table, zero_span, s, low[r, t, s])
