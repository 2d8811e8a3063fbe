"""The compiled generator: draw years, mix their scores, look up values."""

import numpy as np

from xsynth.kernels.runtime import Array, Floats, compiled
from xsynth.kernels.streams import open_stream, uniform

_TILE_YEARS = 128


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
    last = table.shape[2] - 1
    half = n_periods // 2
    years = np.empty((n_periods, _TILE_YEARS + 1), np.uint32)
    drawn = np.empty((n_periods, _TILE_YEARS + 1))
    mixed = np.empty(_TILE_YEARS)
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
            for p in range(n_periods):
                for y in range(n):
                    mixed[y] = 0.0
                for lag in range(p + 1 + (half if p < half else 0)):
                    weight = weights[s, p, lag]
                    # The first row of draws is a warm-up year.
                    row = drawn[p - lag, 1:] if lag <= p else drawn[p - lag + n_periods, :-1]
                    for y in range(n):
                        mixed[y] += weight * row[y]
                values, target = table[s, p], out[r, start:, p, s]
                low = table_span[s, p, 0]
                rate = last / (table_span[s, p, 1] - low)
                zero_from, zero_to = zero_span[s, p, 0], zero_span[s, p, 1]
                for y in range(n):
                    score = mixed[y]
                    position = min(max((score - low) * rate, 0.0), last - 1e-9)
                    node = np.uint32(position)
                    left, right = values[node], values[node + np.uint32(1)]
                    value = left + (position - node) * (right - left)
                    target[y] = 0.0 if (score > zero_from) & (score <= zero_to) else value
