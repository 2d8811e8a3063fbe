"""The compiled generator: draw years, mix their scores, look up values."""

import numpy as np

from xsynth.kernels.runtime import Array, Floats, compiled, inlined
from xsynth.kernels.streams import open_stream, uniform

# This many years are made at once, to stay in the processor's cache. It changes no value.
_TILE_YEARS = 128
# This many series are written out at once, for the same reason.
_TILE_SERIES = 16


@compiled
def draw_years(
    key: Array, first: int, order: Array, n_dry: int, dry_probability: float, indices: Array
) -> None:
    """Fill (realization, year, period) `indices`. `order` lists each period's years, driest first.

    The first `n_dry` years share `dry_probability` equally, and the others share the rest.
    """
    n_periods, n_observed = order.shape
    dry_rate = n_dry / dry_probability
    other_rate = (n_observed - n_dry) / (1 - dry_probability)
    for r in range(indices.shape[0]):
        stream = open_stream(key, first + r)
        for year in range(indices.shape[1]):
            for p in range(n_periods):
                u = uniform(stream, year * n_periods + p)
                place = min(u, dry_probability) * dry_rate
                place += max(u - dry_probability, 0.0) * other_rate
                indices[r, year, p] = order[p, min(int(place), n_observed - 1)]


@compiled
def generate(
    indices: Array,
    scores: Floats,
    weights: Floats,
    table: Floats,
    table_span: Floats,
    zero_span: Floats,
    out: Floats,
) -> None:
    """Fill (realization, year, period, series) `out`. The model's arrays are by (series, period).

    Years are the innermost loop so that it vectorises; tiles keep the work in cache.
    """
    n_realizations, n_years, n_periods, n_series = out.shape
    years = np.empty((n_periods, _TILE_YEARS + 1), np.uint32)
    drawn = np.empty((n_periods, _TILE_YEARS + 1))
    staged = np.empty((_TILE_SERIES, n_periods, _TILE_YEARS))
    for tile in range(n_realizations * -(-n_years // _TILE_YEARS)):
        r, start = tile % n_realizations, tile // n_realizations * _TILE_YEARS
        n = min(_TILE_YEARS, n_years - start)
        for y in range(n + 1):
            for p in range(n_periods):
                years[p, y] = indices[r, start + y, p]
        for s in range(n_series):
            for p in range(n_periods):
                source, picks, row = scores[s, p], years[p], drawn[p]
                for y in range(n + 1):
                    row[y] = source[picks[y]]
            place = s % _TILE_SERIES
            for p in range(n_periods):
                mixed = staged[place, p, :n]
                _mix(drawn, weights[s, p], p, mixed)
                _invert(mixed, table[s, p], table_span[s, p], zero_span[s, p])
            if place == _TILE_SERIES - 1 or s == n_series - 1:
                for y in range(n):
                    for p in range(n_periods):
                        target = out[r, start + y, p, s - place :]
                        for k in range(np.uint32(place + 1)):
                            target[k] = staged[k, p, y]


@inlined(inline="always")
def _mix(drawn: Floats, weights: Floats, period: int, mixed: Floats) -> None:
    """Weighted sums of the draws up to `period`. The first year of draws is a warm-up."""
    n_periods = len(drawn)
    n_lags = period + 1 + (n_periods // 2 if period < n_periods // 2 else 0)
    for y in range(len(mixed)):
        mixed[y] = 0.0
    # Two lags at a time halves the passes over `mixed`. There is an even number of weights.
    for lag in range(0, n_lags, 2):
        a, b = period - lag, period - lag - 1
        near = drawn[a, 1:] if a >= 0 else drawn[a + n_periods, :-1]
        far = drawn[b, 1:] if b >= 0 else drawn[b + n_periods, :-1]
        near_weight, far_weight = weights[lag], weights[lag + 1]
        for y in range(len(mixed)):
            mixed[y] += near_weight * near[y] + far_weight * far[y]


@inlined(inline="always")
def _invert(mixed: Floats, table: Floats, span: Floats, zero_span: Floats) -> None:
    """Replace each score by its value."""
    low, last = span[0], len(table) - 1
    rate, zero_from, zero_to = last / (span[1] - low), zero_span[0], zero_span[1]
    for y in range(len(mixed)):
        score = mixed[y]
        position = min(max((score - low) * rate, 0.0), last - 1e-9)
        node = np.uint32(position)
        left, right = table[node], table[node + np.uint32(1)]
        value = left + (position - node) * (right - left)
        mixed[y] = 0.0 if (score > zero_from) & (score <= zero_to) else value
