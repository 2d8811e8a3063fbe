"""Maps that change a distribution's mean and standard deviation by given factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xsynth.kernels.distributions.calibration import calibrate
from xsynth.kernels.runtime import Array, Floats

_BINS = 80
# A population is kept as the means between these probabilities, closest where floods lie.
_EDGES = np.hstack([0, ndtr(np.linspace(-2.2, 3.8, 15)), 1])
# How many standard errors of independent years a sample may stray, which allows for persistence.
# Fewer catch a smaller change, but take more true parts of an ensemble for changed ones.
_SERIES_ERRORS, _PERIOD_ERRORS, _CONDENSING_ERROR = 9.0, 7.0, 0.03
_UNBOUNDED = np.array([-2e300, -1e300, 1e300, 2e300])
_UNBOUNDED_LOGS = np.array([-340.0, -300.0, 300.0, 340.0])  # short of overflow, even squared


class Summary(NamedTuple):
    """Distributions as weighted non-zero points along the last axis, and the weight of zeros."""

    points: Floats
    weights: Floats
    zeros: Floats

    @classmethod
    def merge(cls, parts: Sequence["Summary"]) -> "Summary":
        points, weights, zeros = zip(*parts, strict=True)
        return cls(np.concatenate(points, -1), np.concatenate(weights, -1), np.sum(zeros, axis=0))

    @classmethod
    def of_cells(cls, cells: Floats) -> "Summary":
        """From what `condense` returns. A cell of NaN has no weight."""
        zeros = cells[..., 0]
        weights = (1 - zeros[..., None]) * np.diff(_EDGES)
        return cls(*map(np.nan_to_num, (cells[..., 1:], weights, zeros)))

    def moments(self) -> tuple[Floats, Floats, Floats]:
        """The share of non-zero values, and their mean and variance."""
        total = self.weights.sum(axis=-1)
        shares = self.weights / np.maximum(total, 1e-300)[..., None]
        mean = (shares * self.points).sum(axis=-1)
        variance = (shares * (self.points - mean[..., None]) ** 2).sum(axis=-1)
        return total / np.maximum(total + self.zeros, 1e-300), mean, variance


def summarise(values: Floats) -> Summary:
    """Condense each row to a few weighted points, closest in the tails, and a count of zeros."""
    nonzero = (values != 0) & ~np.isnan(values)
    count = nonzero.sum(axis=-1, keepdims=True)
    ordered = np.nan_to_num(np.sort(np.where(nonzero, values, np.nan)), copy=False)
    edges = np.rint(count * ndtr(np.linspace(-4.5, 4.5, _BINS + 1))).astype(np.intp)
    edges[..., :1], edges[..., -1:] = 0, count
    running = np.concatenate([np.zeros(count.shape), np.cumsum(ordered, axis=-1)], axis=-1)
    weights = np.diff(edges).astype(np.float64)
    points = np.diff(np.take_along_axis(running, edges, axis=-1)) / np.maximum(weights, 1)
    return Summary(points, weights, (values == 0).sum(axis=-1).astype(np.float64))


def condense(ascending: Summary) -> Floats:
    """(..., 1 + point): the zero probability, then a few points with the same mean and spread."""
    share, mean, variance = ascending.moments()
    points = np.ones((*share.shape, len(_EDGES) - 1))
    for cell in zip(*np.nonzero(share), strict=True):
        weights = np.append(0, ascending.weights[cell]) / ascending.weights[cell].sum()
        running = np.cumsum(weights * np.append(0, ascending.points[cell]))
        points[cell] = np.diff(np.interp(_EDGES, np.cumsum(weights), running)) / np.diff(_EDGES)
    std = np.sqrt(np.where(variance > (1e-9 * mean) ** 2, variance, 0))
    points = _calibrated(points, np.diff(_EDGES), np.where(share > 0, mean, 1), std)[0]
    return np.concatenate([1 - share[..., None], points], axis=-1)


def changed_cells(cells: Floats, mean_factor: Floats, std_factor: Floats) -> Floats:
    """Condensed distributions, once rescaled."""
    maps = multiplying(mean_factor)
    if (mean_factor != std_factor).any():
        maps = fit_maps(Summary.of_cells(cells), mean_factor, std_factor)[0]
    return np.concatenate([cells[..., :1], apply_maps(cells[..., 1:], maps[..., None, :])], -1)


def strays(sample: Floats, periods: Array, cells: Floats, wander: float) -> Array:
    """By series: whether a (realization, step, series) sample cannot be from the `cells`."""
    known = Summary.of_cells(cells)
    share, mean, variance = known.moments()
    centre = share * mean
    spread = np.sqrt(share * (variance + (1 - share) * mean**2)) + 1e-3 * abs(centre) + 1e-300
    # A bounded score, so that no flood can decide.
    expected = known.weights * np.tanh((known.points - centre[..., None]) / spread[..., None])
    expected = expected.sum(axis=-1) - known.zeros * np.tanh(centre / spread)
    with np.errstate(over="ignore"):
        errors = np.tanh((sample - centre[periods]) / spread[periods]) - expected[periods]

    def too_far(years: Floats, n_errors: float, least_std: float) -> Array:
        noise = np.sqrt(1 / len(years) + wander / len(sample))
        limit = _CONDENSING_ERROR + n_errors * noise * np.maximum(years.std(axis=0), least_std)
        return ~(abs(years.mean(axis=0)) <= limit)

    n_series, step = sample.shape[-1], min(len(cells), len(periods))
    annual = errors[:, : len(periods) // step * step].reshape(-1, step, n_series).mean(axis=1)
    found = too_far(annual, _SERIES_ERRORS, 0.25) | np.isnan(cells).any(axis=(0, 2))
    for p in np.unique(periods):
        found |= too_far(errors[:, periods == p].reshape(-1, n_series), _PERIOD_ERRORS, 0.5)
    return found


def multiplying(factor: Floats) -> Floats:
    return np.stack([np.zeros(factor.shape), np.zeros(factor.shape), factor], axis=-1)


def fit_maps(summary: Summary, mean_factor: Floats, std_factor: Floats) -> tuple[Floats, Array]:
    """(..., 3) maps as (power law?, shift, stretch), and where the spread is out of reach.

    A non-negative cell gets ``exp(shift) * x**stretch`` and a signed one ``shift + stretch * x``.
    """
    share, mean, variance = summary.moments()
    varies = variance > (1e-9 * mean) ** 2

    # Zeros stay, so the part of the spread that they cause can only follow the mean.
    from_zeros = (1 - share) * mean**2
    wanted = std_factor**2 * (variance + from_zeros) - mean_factor**2 * from_zeros
    std = np.sqrt(np.maximum(wanted, 1e-4 * mean_factor**2 * variance))
    target = np.where(varies, mean, 1) * mean_factor
    values, maps = _calibrated(summary.points, summary.weights, target, np.where(varies, std, 0))

    reached = np.where(varies, summary._replace(points=values).moments()[2], 0)
    total = reached + mean_factor**2 * from_zeros
    missed = (np.abs(reached - wanted) > 0.02 * total + 1e-300) & (varies | (share < 1))
    return np.where(varies[..., None], maps, multiplying(mean_factor)), missed


def _calibrated(
    points: Floats, weights: Floats, mean: Floats, std: Floats
) -> tuple[Floats, Floats]:
    """The points with these moments, and the maps that give them."""
    power = points.min(axis=-1, keepdims=True) >= 0
    logs = np.where(power, np.log(np.where(points > 0, points, 1)), points)
    bounds = np.where(power, _UNBOUNDED_LOGS, _UNBOUNDED)
    values, lines = calibrate(logs, weights, power[..., 0], mean, std, bounds)
    return values, np.concatenate([power, lines], axis=-1)


def apply_maps(values: Floats, maps: Floats) -> Floats:
    power, shift, stretch = maps[..., 0] > 0, maps[..., 1], maps[..., 2]
    if not maps[..., :2].any():
        return values * stretch
    with np.errstate(divide="ignore"):
        # A negative value that the sample lacked keeps its sign, and so its rank.
        raised = np.copysign(
            np.exp(np.where(power, shift + stretch * np.log(abs(values)), 0)), values
        )
    return np.where(values == 0, 0, np.where(power, raised, shift + stretch * values))
