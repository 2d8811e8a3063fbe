"""The transform ``a * x**b`` that changes the heaviest days of rain apart from the mean.

Every month's transform takes the series' 99.9th percentile T to the same new value, so days stay on
their side of it, and the new percentile is exact. Each month's b then meets that month's mean.
"""

import numpy as np

from xsynth.kernels.distributions.change_factors import Summary, powers
from xsynth.kernels.runtime import Array, Floats

# ``extremes=`` multiplies the value that this share of all steps exceeds.
EXCEEDANCE = 0.001
_EXPONENTS = 0.3, 3.0  # beyond these, all wet days are alike or all but the storms vanish


def percentile(months: Summary) -> Floats:
    """(series,): the 99.9th percentile T of (month, series) distributions; NaN if it is dry."""
    total = months.weights.sum(axis=(0, 2)) + months.zeros.sum(axis=0)
    heavy_days = np.full(len(total), np.nan)
    for s in np.flatnonzero(months.weights.sum(axis=(0, 2)) > EXCEEDANCE * total):
        points, weights = months.points[:, s].ravel(), months.weights[:, s].ravel() / total[s]
        order = np.argsort(-points)
        order = order[weights[order] > 0]
        above = np.cumsum(weights[order]) - weights[order] / 2
        heavy_days[s] = np.interp(np.log(EXCEEDANCE), np.log(above), points[order])
    return heavy_days


def fit_storm_transforms(
    days: Summary, heavy: Floats, mean: Floats, extremes: Floats
) -> tuple[Floats, Array]:
    """(..., 3) transforms of (kind, series) `days`, whose T is `heavy`, and where none exists."""
    shares = days.weights / np.maximum(days.weights.sum(axis=-1, keepdims=True), 1e-300)
    active = (mean != extremes) & (heavy > 0) & (days.weights.sum(axis=-1) > 0)
    heavy = np.where(heavy > 0, heavy, 1)
    logs = np.log(np.where(days.points > 0, days.points / heavy[:, None], 1))
    wanted = np.log(mean / extremes * (shares * np.exp(logs)).sum(axis=-1) + 1e-300)
    b = np.ones(active.shape)
    for _ in range(30):  # Newton's method, on a convex function that falls where there is a root
        raised = shares * np.exp(b[..., None] * logs)
        total = raised.sum(axis=-1) + 1e-300
        error, slope = (np.log(total) - wanted) * active, (raised * logs).sum(axis=-1) / total
        b = (b - error / np.minimum(slope, -1e-3)).clip(*_EXPONENTS)
    return powers(np.where(active, extremes * heavy ** (1 - b), mean), b), abs(error) > 1e-3
