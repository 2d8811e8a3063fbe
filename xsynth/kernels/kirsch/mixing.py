"""The scores that the bootstrap draws, and the weights that mix them into a correlated series."""

import numpy as np

from xsynth.kernels.dependence import correlation
from xsynth.kernels.runtime import Array, Floats

# From this many years on, months use the whole Cholesky factor, as published. With fewer, the two
# halves of the year would not join.
_FULL_FACTOR_YEARS = 30
# Otherwise each period is regressed on this many before it. More keep longer memory, and more of
# the record's noise.
_BAND = 6
_TIE_SPREAD = 0.1  # in standard deviations
_GOLDEN = 0.6180339887498949  # its multiples fill the unit interval evenly


def residuals(values: Floats, logs: Array, ranked: Array) -> Floats:
    """The (year, period, series) record, standardised period by period.

    Series that are `ranked` become normal scores, which are the same with or without `logs`.
    """
    # A zero has no log, so it stands at half the period's smallest wet value.
    smallest = np.where(values > 0, values, 1).min(axis=0)
    plain = np.where(logs, np.log(np.maximum(values, smallest / 2)), values)
    scores = correlation.standardise(np.where(ranked, correlation.normal_scores(values), plain))
    # Tied zeros are spread a little. Where most neighbouring periods are dry too, their sum would
    # otherwise be one lump, and no cut through the scores could give the observed share of zeros.
    n_years, n_periods, _ = values.shape
    spread = (np.arange(n_years * n_periods) * _GOLDEN % 1 - 0.5).reshape(n_periods, n_years).T
    tied = (values == 0) & values.any(axis=0)
    return scores + _TIE_SPREAD * spread[..., None] * tied


def band_width(n_years: int, n_periods: int) -> int:
    """How many earlier periods each period is regressed on."""
    if n_periods == 12 and n_years >= _FULL_FACTOR_YEARS:
        return n_periods - 1
    return min(_BAND, n_years // 5)


def mixing_weights(scores: Floats, years: Array, repair_method: str) -> Floats:
    """(period, series, lag): the weight in each period's score of the draw `lag` periods before.

    This is the published pair of Cholesky factors, laid out by lag: the first half of the year
    comes from the factor of the record shifted by half a year, the second half from the plain one.
    """
    n_years, n_periods, n_series = scores.shape
    half = n_periods // 2
    joined = np.diff(years) == 1
    shifted = np.concatenate([scores[:-1, half:], scores[1:, :half]], axis=1)[joined]
    band = band_width(min(n_years, len(shifted) + 1), n_periods)
    weights = np.zeros((n_periods, n_series, n_periods))
    for series in range(n_series):
        for start, table in ((0, shifted), (half, scores)):
            matrix = correlation.correlation(table[..., series])
            factor = banded_cholesky(correlation.repair(matrix, repair_method), band)
            for row in range(half, n_periods):
                weights[start + row - half, series, : row + 1] = factor[row, row::-1]
    return weights


def banded_cholesky(matrix: Floats, band: int) -> Floats:
    """The lower factor in which each variable is regressed on the `band` before it only."""
    n = len(matrix)
    if band >= n - 1:
        return np.asarray(np.linalg.cholesky(matrix), np.float64)
    factor = np.zeros((n, n))
    for row in range(n):
        before = slice(max(0, row - band), row)
        slopes = np.linalg.solve(matrix[before, before], matrix[before, row])
        factor[row] = slopes @ factor[before]
        factor[row, row] = np.sqrt(np.maximum(1 - slopes @ matrix[before, row], 0))
    return factor


def drought_order(values: Floats) -> Array:
    """(period, year): each period's years from driest to wettest, by mean score over all series."""
    wetness = correlation.normal_scores(values).mean(axis=2)
    return np.argsort(wetness.round(9), axis=0, kind="stable").T.astype(np.int32)
