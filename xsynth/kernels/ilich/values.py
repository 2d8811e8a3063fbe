"""Step 1, or Algorithm 1: the values of each (period, series), in no order yet."""

import numpy as np
from scipy.special import ndtr

from xsynth.kernels.distributions.calibration import calibrate
from xsynth.kernels.distributions.marginals import TABLE_DEVIATES, TABLE_MASSES, Marginals
from xsynth.kernels.runtime import Array, Floats

# The logs are curved at most this much to meet their skew. More would pile them against one end.
_MAX_CURVATURE = 3.0
# A pool reaches this many standard deviations. Its calibration scales back any rarer value.
_POOL_REACH = 3.6


def log_moments(values: Floats, signed: Array) -> Floats:
    """(period, series, 3): mean, standard deviation and skew of the logs of non-zero values.

    Cells that are `signed` have no logs, and give the moments of their values.
    """
    nonzero = values != 0
    logs = np.where(signed, values, np.log(np.where(values > 0, values, 1)))
    mean, std, skew = _moments(np.moveaxis(logs, 0, -1), np.moveaxis(nonzero, 0, -1))
    count = nonzero.sum(axis=0)
    return np.stack([mean, std * np.sqrt(count / np.maximum(count - 1, 1)), skew], axis=-1)


def draw_values(
    marginals: Marginals, n_years: int, rng: np.random.Generator, log_targets: Floats | None
) -> Floats:
    """(period, series, year) values, ascending. Moments match in logs if `log_targets` is given."""
    share = 1 - marginals.zero_probability  # as in Equation 6
    n_nonzero = np.where(share > 0, np.maximum(np.rint(share * n_years), 1), 0)[..., None]
    stratum = np.arange(n_years) - (n_years - n_nonzero)
    nonzero = stratum >= 0
    # The series share their random numbers. Otherwise one gauge could draw a far greater flood
    # than its neighbour, and no ordering could then restore their correlation.
    n_periods = len(share)
    probabilities = (stratum + rng.random((n_periods, 1, n_years))) / np.maximum(n_nonzero, 1)
    # These are the random tail points of Equations 4 and 5.
    gentlest, steepest = marginals.tail_slopes[..., 0], marginals.tail_slopes[..., 2]
    slopes = gentlest + (steepest - gentlest) * rng.random((n_periods, 1, 2))
    points = marginals.points(probabilities, slopes)

    weights = nonzero.astype(np.float64)
    counted = _for_count(marginals, n_nonzero[..., 0] / n_years)
    values = _matched(counted, points, weights, log_targets)
    values[~nonzero] = 0
    if marginals.signed.any():
        values[marginals.signed] = np.sort(values[marginals.signed])
    return values


def typical_values(marginals: Marginals, log_targets: Floats | None) -> Floats:
    """(period, series, node): the non-zero values of a typical pool, at TABLE_DEVIATES."""
    shape = (*marginals.signed.shape, len(TABLE_DEVIATES))
    probabilities = np.broadcast_to(ndtr(TABLE_DEVIATES), shape)
    points = marginals.points(probabilities, marginals.tail_slopes[..., ::2].mean(axis=-1))
    # Nodes beyond a pool's reach have no say in its moments. They still rise, or the stages that
    # shift scores would pile values up at one ceiling.
    reached = np.flatnonzero(np.abs(TABLE_DEVIATES) <= _POOL_REACH + 1e-9)
    nearest = np.arange(shape[-1]).clip(reached[0], reached[-1])
    masses = np.bincount(nearest, TABLE_MASSES, shape[-1])
    return _matched(marginals, points, np.broadcast_to(masses, shape), log_targets)


def _matched(
    marginals: Marginals, points: Floats, weights: Floats, log_targets: Floats | None
) -> Floats:
    if log_targets is None:
        return marginals.calibrated(points, weights)
    values = _match_logs(points, weights, log_targets, marginals.bounds)
    return np.exp(values, out=values, where=~marginals.signed[..., None])


def _for_count(marginals: Marginals, drawn_share: Floats) -> Marginals:
    """Make up for rounding the number of zeros, which matters where few years are wet."""
    share, mean = 1 - marginals.zero_probability, marginals.nonzero_mean
    mixed = (share > 0) & (share < 1)
    ratio = np.divide(share, drawn_share, out=np.ones_like(share), where=mixed)
    variance = ratio * marginals.nonzero_std**2 + ratio * (1 - ratio) * mean**2
    std = np.sqrt(np.maximum(variance, marginals.nonzero_std**2 / 4))
    return marginals._replace(nonzero_mean=mean * ratio, nonzero_std=std)


def _match_logs(points: Floats, weights: Floats, targets: Floats, bounds: Floats) -> Floats:
    """Curve the points until their skew is right, by bisection; calibration does the rest."""
    mean, std, _ = _moments(points, weights)
    scores = np.clip((points - mean[..., None]) / np.where(std > 0, std, 1)[..., None], -8, 8)
    low = np.full(mean.shape, -_MAX_CURVATURE)
    high = -low * 1.001  # so that no midpoint is exactly zero
    for _ in range(15):
        curvature = (low + high) / 2
        curved = np.expm1(curvature[..., None] * scores) / curvature[..., None]
        logs, _ = calibrate(
            curved, weights, np.array(False), targets[..., 0], targets[..., 1], bounds
        )
        too_skewed = _moments(logs, weights)[2] > targets[..., 2]
        low, high = np.where(too_skewed, low, curvature), np.where(too_skewed, curvature, high)
    return logs


def _moments(points: Floats, weights: Array) -> tuple[Floats, Floats, Floats]:
    total = np.maximum(weights.sum(axis=-1), 1e-9)
    mean = (weights * points).sum(axis=-1) / total
    centred = points - mean[..., None]
    squares = weights * centred * centred
    std = np.sqrt(squares.sum(axis=-1) / total)
    std[std < 1e-12] = 0
    skew = (squares * centred).sum(axis=-1) / total / np.where(std > 0, std, np.inf) ** 3
    return mean, std, skew
