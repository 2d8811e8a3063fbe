"""The bootstrap of Kirsch, Characklis and Zeff (2013).

Steps are numbered as under "Kirsch" in docs/methods.md.

Its constants were chosen on the basin case and arid.nc.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtr

from xsynth.kernels import dependence
from xsynth.kernels.distributions.marginals import Marginals
from xsynth.kernels.runtime import Array, Floats, compiled, inlined
from xsynth.kernels.streams import open_stream, uniform

# --------------------------------------------------------------------------------------------------
# The scores that the bootstrap draws, and the weights of Steps 3 and 4, which mix them.

# From this many years on, months use the whole Cholesky factor, as published. With fewer, the two
# halves of the year would not join.
_FULL_FACTOR_YEARS = 30
# Otherwise each period is regressed on this many before it. More keep longer memory, and more of
# the record's noise.
_BAND = 6
_TIE_SPREAD = 0.1  # in standard deviations
_GOLDEN = 0.6180339887498949  # its multiples fill the unit interval evenly


def residuals(values: Floats, logs: Array, ranked: Array) -> Floats:
    """Step 1: the (year, period, series) record, standardised period by period.

    Series that are `ranked` become normal scores, which are the same with or without `logs`.
    """
    # A zero has no log, so it stands at half the period's smallest wet value.
    smallest = np.where(values > 0, values, 1).min(axis=0)
    plain = np.where(logs, np.log(np.maximum(values, smallest / 2)), values)
    scores = dependence.standardise(np.where(ranked, dependence.normal_scores(values), plain))
    # Tied zeros are spread a little. Where most neighbouring periods are dry too, their sum would
    # otherwise be one lump, and no cut through the scores could give the observed share of zeros.
    n_years, n_periods, _ = values.shape
    spread = (np.arange(n_years * n_periods) * _GOLDEN % 1 - 0.5).reshape(n_periods, n_years).T
    tied = (values == 0) & values.any(axis=0)
    return scores + _TIE_SPREAD * spread[..., None] * tied


def _band_width(n_years: int, n_periods: int) -> int:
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
    band = _band_width(min(n_years, len(shifted) + 1), n_periods)
    weights = np.zeros((n_periods, n_series, n_periods))
    for series in range(n_series):
        for start, table in ((0, shifted), (half, scores)):
            matrix = dependence.correlation(table[..., series])
            factor = banded_cholesky(dependence.repair(matrix, repair_method), band)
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
    wetness = dependence.normal_scores(values).mean(axis=2)
    return np.argsort(wetness.round(9), axis=0, kind="stable").T.astype(np.int32)


# --------------------------------------------------------------------------------------------------
# Step 5: lookup tables from a mixed score to a value.
# A mixed score is a weighted sum of independent draws from the record, so it is not quite normal,
# least of all where zeros tie. Its exact distribution is a convolution. Building the table on that
# distribution makes the zero rate, the mean and the standard deviation come out as observed.

# A lookup table has this many values. More are smoother, in a larger model file.
NODES = 129
# The convolution has this many bins. More place the zeros more exactly, and slow the fit.
_BINS = 1024
# A table leaves out this much probability at either end.
_NEGLIGIBLE = 1e-7


class Inverse(NamedTuple):
    """Arrays over (period, series, ...)."""

    table: Floats  # values at evenly spaced scores
    table_span: Floats  # the first and the last of those scores
    zero_span: Floats  # scores above the first and up to the second give zero


def fit_inverse(
    scores: Floats, weights: Floats, marginals: Marginals, series: Iterable[int] | None = None
) -> Inverse:
    """`series` may be the numbers of them all, with a progress bar."""
    n_periods, n_series, _ = weights.shape
    below = _share_below_zero(marginals)
    table_span, zero_span = np.empty((2, n_periods, n_series, 2))
    masses = np.empty((n_periods, n_series, NODES))
    for s in series or range(n_series):
        grids, pmfs = _score_distributions(scores[..., s], weights[:, s])
        for p in range(n_periods):
            table_span[p, s], zero_span[p, s], masses[p, s] = _nodes(
                grids[p], pmfs[p], below[p, s], marginals.zero_probability[p, s]
            )
    probabilities = np.cumsum(masses, axis=-1) - masses / 2
    points = marginals.points(probabilities, marginals.tail_slopes[..., 1])
    return Inverse(marginals.calibrated(points, masses), table_span, zero_span)


def _score_distributions(scores: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """For one series, a grid of scores for each period and the probability at each point."""
    n_years, n_periods = scores.shape
    period, lag = np.nonzero((np.abs(weights) > 1e-4) | (np.arange(n_periods) == 0))
    terms = weights[period, lag, None] * scores.T[(period - lag) % n_periods]
    firsts = np.flatnonzero(lag == 0)
    largest = np.abs(terms).max(axis=1)
    reach = np.minimum(np.add.reduceat(largest, firsts), 5 + np.maximum.reduceat(largest, firsts))
    spacing = np.maximum(reach, 1e-3) / (_BINS / 2 - n_periods)

    binned = _share_out(terms / spacing[period, None], np.full(n_years, 1 / n_years), _BINS)
    spectra = np.multiply.reduceat(fft.rfft(binned), firsts)
    pmfs = np.maximum(fft.fftshift(fft.irfft(spectra), axes=-1), 0)
    return spacing[:, None] * (np.arange(_BINS) - _BINS // 2), pmfs


def _share_out(positions: Floats, masses: Floats, size: int) -> Floats:
    """Split each mass between the two nearest of `size` points on a ring, row by row."""
    left = np.floor(positions)
    rows = size * np.arange(len(positions))[:, None]

    def add(points: Array, shares: Floats) -> Array:
        where = (rows + points.astype(np.intp) % size).ravel()
        return np.bincount(where, (shares * masses).ravel(), len(rows) * size)

    return (add(left, 1 - positions + left) + add(left + 1, positions - left)).reshape(-1, size)


def _share_below_zero(marginals: Marginals) -> Floats:
    """The probability of a negative value, which is where the zeros sit among the rest."""
    if not (marginals.signed & (marginals.zero_probability > 0)).any():
        return np.zeros(marginals.signed.shape)
    edges = ndtr(np.linspace(-5, 5, 401))
    middles = np.broadcast_to((edges[1:] + edges[:-1]) / 2, (*marginals.signed.shape, 400))
    points = marginals.points(middles, marginals.tail_slopes[..., 1])
    negative = marginals.calibrated(points, np.diff(edges)) < 0
    return (negative * np.diff(edges)).sum(axis=-1) * (1 - marginals.zero_probability)


def _nodes(grid: Floats, pmf: Floats, below: float, zeros: float) -> tuple[Floats, Floats, Floats]:
    """The table's span, the span of the zeros, and each node's share of the non-zero values."""
    if zeros == 1:
        return np.array([-1.0, 1.0]), np.array([-np.inf, np.inf]), np.full(NODES, 1 / NODES)
    half_bin = (grid[1] - grid[0]) / 2
    edges = np.append(grid - half_bin, grid[-1] + half_bin)
    cdf = np.append(0, np.cumsum(pmf)) / pmf.sum()

    # Between two lumps of probability, cut midway rather than graze either.
    cuts = np.array([_NEGLIGIBLE, 1 - _NEGLIGIBLE, below, below + zeros])
    span, zero_span = np.interp(np.add.outer(cuts, [-1e-9, 1e-9]), cdf, edges).mean(1).reshape(2, 2)
    if not zeros:
        zero_span[:] = -np.inf
    elif not below:
        zero_span[0], span[0] = -np.inf, zero_span[1]
    nonzero = np.diff(cdf - np.clip(cdf, below, below + zeros)) / (1 - zeros)
    positions = np.clip((grid - span[0]) / (span[1] - span[0]), 0, 1) * (NODES - 1)
    return span, zero_span, _share_out(positions[None], np.maximum(nonzero, 0), NODES)[0]


# --------------------------------------------------------------------------------------------------
# The compiled generator: draw years (Step 2), mix their scores, and look up values.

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
