"""Two-sample tests of many windows against the record. Samples ascend along the last axis,
and end in NaN if they have gaps.
"""

import numpy as np
from scipy.special import ndtr, stdtr

from xsynth.kernels.dependence.correlation import quantiles_of_sorted
from xsynth.kernels.runtime import Floats, compiled


def quantiles_of_known(ordered: Floats, probabilities: Floats) -> Floats:
    if not np.isnan(ordered[..., -1]).any():
        return quantiles_of_sorted(ordered, probabilities)
    positions = probabilities * np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1, 0)
    left, right = (
        np.take_along_axis(ordered, pick(positions).astype(int), -1) for pick in (np.floor, np.ceil)
    )
    return left + positions % 1 * (right - left)


def rank_sum(ordered: Floats, record: Floats) -> Floats:
    """Two-sided p-values of the Wilcoxon rank-sum test, corrected for ties."""
    n, m = sample_size(ordered), sample_size(record)
    rows, records = (np.ascontiguousarray(a).reshape(-1, a.shape[-1]) for a in (ordered, record))
    wins, ties = np.empty((2, *n.shape))
    _merge(rows, records, wins.ravel(), ties.ravel())
    variance = n * m / 12 * (n + m + 1 - ties / ((n + m) * (n + m - 1)))
    deviate = np.abs(wins - n * m / 2) / np.sqrt(np.where(variance > 1e-9, variance, np.nan))
    return 2 * ndtr(-deviate)


def levene(ordered: Floats, record: Floats) -> Floats:
    """P-values of Levene's test for equal spread, centred on medians."""
    n, m = sample_size(ordered), sample_size(record)
    means, squares = [], 0.0
    for sample, size in ((ordered, n), (record, m)):
        distances = np.abs(sample - quantiles_of_known(sample, np.array([0.5])))
        add = np.nansum if (size != sample.shape[-1]).any() else np.sum
        means.append(add(distances, axis=-1) / size)
        squares = squares + add((distances - means[-1][..., None]) ** 2, axis=-1)
    variance = np.where(squares, squares, np.nan) / (n + m - 2) * (1 / n + 1 / m)
    return 2 * stdtr(n + m - 2, -np.abs(means[0] - means[1]) / np.sqrt(variance))


def sample_size(values: Floats) -> Floats:
    """Along the last axis; NaN where there are too few values to have a spread."""
    count = (~np.isnan(values)).sum(axis=-1)
    return np.where(count > 1, count, np.nan)


@compiled
def _merge(rows: Floats, records: Floats, wins: Floats, ties: Floats) -> None:
    """Mann and Whitney's U for each row, and the sum of t**3 - t over groups of t equal values."""
    for row in range(len(rows)):
        ours, theirs = rows[row], records[row % len(records)]
        n, m, i, j = len(ours), len(theirs), 0, 0
        while n and np.isnan(ours[n - 1]):
            n -= 1
        while m and np.isnan(theirs[m - 1]):
            m -= 1
        wins[row] = ties[row] = 0.0
        while i < n or j < m:
            value = ours[i] if j == m or (i < n and ours[i] < theirs[j]) else theirs[j]
            first_i, first_j = i, j
            while i < n and ours[i] == value:
                i += 1
            while j < m and theirs[j] == value:
                j += 1
            wins[row] += (i - first_i) * (first_j + j) / 2
            tied = i - first_i + j - first_j
            ties[row] += tied**3 - tied
