"""Whether the record could pass for one more window of the ensemble."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from xsynth.kernels.runtime import Array, Floats

BAND = (0.05, 0.95)
CONFIDENCE = 0.995
TEST_LEVEL = 0.05
MAX_REJECTED = 0.15

_MAX_DEVIATE = 5.0


class Verdict(NamedTuple):
    ok: bool
    outside: float  # the share of cells in which the record is outside the band
    distances: Floats  # by cell: the record's squared distance from the windows, in their spreads


def judge(windows: Array, record: Array) -> Verdict:
    """`windows` is (window, cell). The record and the windows are all scored the same way.

    Neighbouring months and gauges stray together, so no formula says how far is too far. The
    windows' own scores do.
    """
    pooled = np.vstack([windows, record]).astype(np.float64)
    known = np.isfinite(pooled)
    count = known.sum(axis=0)
    ordered = np.sort(pooled, axis=0)
    low, high = (
        np.take_along_axis(ordered, pick(share * (count - 1)).astype(int)[None], axis=0)
        for pick, share in zip((np.ceil, np.floor), BAND, strict=True)
    )
    tolerance = 1e-6 * np.abs(record)  # statistics are kept in single precision
    outside = (pooled < low - tolerance) | (pooled > high + tolerance)

    errors = np.where(known, pooled - np.nanmean(pooled, axis=0), 0)
    # Each is measured against the others alone, or an outlier would widen its own yardstick.
    others = np.maximum(count - 1, 1)
    gaps = (errors * count / others) ** 2
    variances = ((errors**2).sum(axis=0) - errors**2 * count / others) / np.maximum(others - 1, 1)
    floor = tolerance**2 + np.finfo(float).tiny * 1e10
    distances = gaps / np.maximum(variances + floor, np.maximum(gaps / _MAX_DEVIATE**2, floor))

    n_known = np.maximum(known.sum(axis=1), 1)
    scores = outside.sum(axis=1) / n_known, distances.sum(axis=1) / n_known
    ok = all(score[-1] <= _limit(score[:-1]) for score in scores)
    return Verdict(ok, float(scores[0][-1]), distances[-1])


def judge_tests(p_values: Array) -> Verdict:
    """`p_values` is (window, cell), from testing each window against the record."""
    count = np.isfinite(p_values).sum(axis=0)
    rejected = (p_values < TEST_LEVEL).sum(axis=0)
    share = rejected.sum() / count.sum()
    # With few tests, chance alone can pass the usual limit.
    by_chance = TEST_LEVEL + 3 * np.sqrt(TEST_LEVEL / count.sum())
    return Verdict(bool(share <= max(MAX_REJECTED, by_chance)), float(share), rejected / count)


def _limit(scores: Floats) -> float:
    """What one more window would seldom exceed. Few windows cannot show that by themselves."""
    n = len(scores)
    margin = stdtrit(n - 1, CONFIDENCE) * scores.std(ddof=1) * np.sqrt(1 + 1 / n)
    return float(max(np.quantile(scores, CONFIDENCE), scores.mean() + margin)) + 1e-9
