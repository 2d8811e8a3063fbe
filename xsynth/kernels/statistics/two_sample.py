"""Two-sample tests of many windows against the record, along the last axis."""

import numpy as np
from scipy.special import ndtr, stdtr

from xsynth.kernels.runtime import Floats, compiled


def rank_sum(ordered: Floats, record: Floats) -> Floats:
    """Two-sided p-values of the Wilcoxon rank-sum test, corrected for ties. Both ascend."""
    n, m = ordered.shape[-1], record.shape[-1]
    rows = np.ascontiguousarray(ordered).reshape(-1, n)
    wins, ties = np.empty((2, len(rows)))
    _merge(rows, np.ascontiguousarray(record).reshape(-1, m), wins, ties)
    variance = n * m / 12 * (n + m + 1 - ties / ((n + m) * (n + m - 1)))
    deviate = np.abs(wins - n * m / 2) / np.sqrt(np.where(variance > 1e-9, variance, np.nan))
    return 2 * ndtr(-deviate).reshape(ordered.shape[:-1])


def levene(ordered: Floats, record: Floats) -> Floats:
    """P-values of Levene's test for equal spread, centred on medians. Both ascend."""
    means, squares = [], 0.0
    for sample in (ordered, record):
        size = sample.shape[-1]
        median = (sample[..., (size - 1) // 2, None] + sample[..., size // 2, None]) / 2
        distances = np.abs(sample - median)
        means.append(distances.mean(axis=-1))
        squares = squares + size * distances.var(axis=-1)
    n, m = ordered.shape[-1], record.shape[-1]
    variance = np.where(squares, squares, np.nan) / (n + m - 2) * (1 / n + 1 / m)
    return 2 * stdtr(n + m - 2, -np.abs(means[0] - means[1]) / np.sqrt(variance))


@compiled
def _merge(rows: Floats, records: Floats, wins: Floats, ties: Floats) -> None:
    """Mann and Whitney's U for each row, and the sum of t**3 - t over groups of t equal values."""
    n, m = rows.shape[1], records.shape[1]
    for row in range(len(rows)):
        ours, theirs = rows[row], records[row % len(records)]
        i = j = 0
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
