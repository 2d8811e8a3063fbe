"""Maps that change a distribution's mean and standard deviation by given factors."""

import numpy as np
from scipy.special import ndtr

from xsynth.kernels.calibration import calibrate
from xsynth.kernels.runtime import Array, Floats

_BINS = 80
_UNBOUNDED = np.array([-2e300, -1e300, 1e300, 2e300])
_UNBOUNDED_LOGS = np.array([-340.0, -300.0, 300.0, 340.0])  # short of overflow, even squared


def summarise(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Condense each row to a few weighted points, closest in the tails, and a count of zeros."""
    nonzero = (values != 0) & ~np.isnan(values)
    count = nonzero.sum(axis=-1, keepdims=True)
    ordered = np.nan_to_num(np.sort(np.where(nonzero, values, np.nan)), copy=False)
    edges = np.rint(count * ndtr(np.linspace(-4.5, 4.5, _BINS + 1))).astype(np.intp)
    edges[..., :1], edges[..., -1:] = 0, count
    running = np.concatenate([np.zeros(count.shape), np.cumsum(ordered, axis=-1)], axis=-1)
    weights = np.diff(edges).astype(np.float64)
    points = np.diff(np.take_along_axis(running, edges, axis=-1)) / np.maximum(weights, 1)
    return points, weights, (values == 0).sum(axis=-1).astype(np.float64)


def fit_maps(
    points: Floats, weights: Floats, n_zeros: Floats, mean_factor: Floats, std_factor: Floats
) -> tuple[Floats, Array]:
    """(..., 3) maps as (power law?, shift, stretch), and where the spread is out of reach.

    A non-negative cell gets ``exp(shift) * x**stretch`` and a signed one ``shift + stretch * x``.
    """
    count = weights.sum(axis=-1)
    share = count / np.maximum(count + n_zeros, 1)
    mean = (weights * points).sum(axis=-1) / np.maximum(count, 1)
    variance = (weights * (points - mean[..., None]) ** 2).sum(axis=-1) / np.maximum(count, 1)
    varies = variance > (1e-9 * mean) ** 2
    power = points.min(axis=-1) >= 0

    # Zeros stay, so the part of the spread that they cause can only follow the mean.
    from_zeros = (1 - share) * mean**2
    wanted = std_factor**2 * (variance + from_zeros) - mean_factor**2 * from_zeros
    std = np.sqrt(np.maximum(wanted, 1e-4 * mean_factor**2 * variance))
    logs = np.where(power[..., None], np.log(np.where(points > 0, points, 1)), points)
    target = np.where(varies, mean, 1) * mean_factor
    bounds = np.where(power[..., None], _UNBOUNDED_LOGS, _UNBOUNDED)
    values, lines = calibrate(logs, weights, power, target, np.where(varies, std, 0), bounds)

    reached = (weights * (values - target[..., None]) ** 2).sum(axis=-1) / np.maximum(count, 1)
    reached = np.where(varies, reached, 0) + mean_factor**2 * from_zeros
    missed = np.abs(reached - (wanted + mean_factor**2 * from_zeros)) > 0.02 * reached + 1e-300
    multiply = np.stack([np.zeros(varies.shape), np.broadcast_to(mean_factor, varies.shape)], -1)
    lines = np.where(varies[..., None], lines, multiply)
    return np.concatenate([(power & varies)[..., None], lines], axis=-1), missed & (
        varies | (share < 1)
    )


def apply_maps(values: Floats, maps: Floats) -> Floats:
    power, shift, stretch = maps[..., 0] > 0, maps[..., 1], maps[..., 2]
    with np.errstate(divide="ignore"):
        # A negative value that the sample lacked keeps its sign, and so its rank.
        raised = np.copysign(
            np.exp(np.where(power, shift + stretch * np.log(abs(values)), 0)), values
        )
    return np.where(values == 0, 0, np.where(power, raised, shift + stretch * values))
