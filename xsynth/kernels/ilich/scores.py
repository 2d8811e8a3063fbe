"""The three kinds of score whose correlations are matched, each standardised along the years.

Pearson's correlation of values sees only floods, and the rank correlation mostly ordinary years.
Matching only those two pulls dry periods apart, so a third kind looks at the low flows.
"""

import functools
import math

import numpy as np
from scipy.special import ndtri

from xsynth.kernels.runtime import Array, Floats, compiled, inlined

# Scores are of values, of ranks and of low flows.
N_KINDS = 3
VALUE, RANK, LOW = range(N_KINDS)

# The low score is the normal score, level above the cap and twice as steep below the knee. Lower
# ones attend more to the very driest years, and long moderate droughts then come out too short.
_LOW_CAP, _LOW_KNEE = 1.0, -0.7
_EPHEMERAL = 0.01  # with this share of zeros, the low score is whether the period is wet at all


def scores_of(values: Floats, ascending: bool = False) -> Floats:
    """(kind, ..., year) from (..., year). Values that are already `ascending` need no sort."""
    n = values.shape[-1]
    rows = np.ascontiguousarray(values).reshape(-1, n)
    order = np.tile(np.arange(n), (len(rows), 1)) if ascending else np.argsort(rows)
    scores = np.empty((N_KINDS, *rows.shape))
    _score(rows, order, _low_scores(n), scores)
    return scores.reshape(N_KINDS, *values.shape)


@functools.lru_cache(8)
def _low_scores(n: int) -> Floats:
    """For the ranks 1, 1.5, 2 and so on, since tied values share their ranks."""
    deviates = ndtri((np.arange(2 * n - 1) + 1) / (2 * n))
    return np.minimum(deviates, _LOW_CAP) + np.minimum(deviates, _LOW_KNEE)


@compiled
def _score(rows: Floats, order: Array, low_scores: Floats, scores: Floats) -> None:
    n = rows.shape[1]
    for i in range(len(rows)):
        row, years, first, ephemeral = rows[i], order[i], 0, False
        while first < n:
            last, value = first, row[years[first]]
            while last + 1 < n and row[years[last + 1]] == value:
                last += 1
            ephemeral |= value == 0 and first == 0 and last + 1 >= _EPHEMERAL * n
            low = min(first, 1) if ephemeral else low_scores[first + last]
            for place in range(first, last + 1):
                y = years[place]
                scores[VALUE, i, y], scores[RANK, i, y] = value, first + last
                scores[LOW, i, y] = low
            first = last + 1
        for kind in range(len(scores)):
            of_kind = scores[kind, i]
            _standardise(of_kind, of_kind[years[0]] < of_kind[years[-1]])


@inlined(fastmath={"reassoc"})
def _standardise(row: Array, varies: bool) -> None:
    mean = squares = 0.0
    for y in range(len(row)):
        mean += row[y]
    mean /= len(row)
    for y in range(len(row)):
        squares += (row[y] - mean) ** 2
    scale = math.sqrt(len(row) / squares) if varies else 0.0
    for y in range(len(row)):
        row[y] = (row[y] - mean) * scale
