"""Lookup tables from a mixed score to a value.

A mixed score is a weighted sum of independent draws from the record, so it is not quite normal,
least of all where zeros tie. Its exact distribution is a convolution. Building the table on that
distribution makes the zero rate, the mean and the standard deviation come out as observed.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtr

from xsynth.kernels.distributions.marginals import Marginals
from xsynth.kernels.runtime import Array, Floats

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
        grids, pmfs = score_distributions(scores[..., s], weights[:, s])
        for p in range(n_periods):
            table_span[p, s], zero_span[p, s], masses[p, s] = _nodes(
                grids[p], pmfs[p], below[p, s], marginals.zero_probability[p, s]
            )
    probabilities = np.cumsum(masses, axis=-1) - masses / 2
    points = marginals.points(probabilities, marginals.tail_slopes[..., 1])
    return Inverse(marginals.calibrated(points, masses), table_span, zero_span)


def score_distributions(scores: Floats, weights: Floats) -> tuple[Floats, Floats]:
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

    def cut(probability: float) -> float:
        # Between two lumps of probability, cut midway rather than graze either.
        return np.interp(probability + np.array([-1e-9, 1e-9]), cdf, edges).mean()

    span = np.array([cut(_NEGLIGIBLE), cut(1 - _NEGLIGIBLE)])
    zero_span = np.array([-np.inf, -np.inf])
    if zeros:
        zero_span[:] = cut(below) if below else -np.inf, cut(below + zeros)
        if not below:
            span[0] = zero_span[1]
    nonzero = np.diff(cdf - np.clip(cdf, below, below + zeros)) / (1 - zeros)
    positions = np.clip((grid - span[0]) / (span[1] - span[0]), 0, 1) * (NODES - 1)
    return span, zero_span, _share_out(positions[None], np.maximum(nonzero, 0), NODES)[0]
