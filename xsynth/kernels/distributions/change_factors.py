"""Power transforms that change a distribution by given factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xsynth.kernels.distributions.marginals import calibrate
from xsynth.kernels.runtime import Array, Floats

# --------------------------------------------------------------------------------------------------
# Months and weeks: factors on the mean and the standard deviation.

# A sample is summarised in this many bins. More follow its tails better, and take longer.
_BINS = 80
# A population is kept as the means between these probabilities, closest where floods lie.
# A sample need not fit in an attribute, and so gets more of them.
COARSE, FINE = 16, 64
_EDGES = {
    COARSE: np.hstack([0, ndtr(np.linspace(-2.2, 3.8, COARSE - 1)), 1]),
    FINE: np.hstack([0, ndtr(np.linspace(-3.2, 4.5, FINE - 1)), 1]),
}
# How many standard errors of independent years a sample may stray, which allows for persistence.
# Fewer catch a smaller change, but take more true parts of an ensemble for changed ones.
_SERIES_ERRORS, _PERIOD_ERRORS, _CONDENSING_ERROR = 9.0, 7.0, 0.03
# Those limits hold for a group of this many years. A smaller one gets wider limits, since it may
# lie wholly within one long wet or dry spell.
_SETTLED_YEARS, _UNSETTLED_WIDENING = 1000, 2.5
# These are the types of transform. The first two leave zeros alone.
_LINE, _POWER, _LINE_THROUGH_ZEROS = range(3)
_UNBOUNDED = np.array([-2e300, -1e300, 1e300, 2e300])  # for values that have no limits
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
        weights = (1 - zeros[..., None]) * np.diff(_EDGES[cells.shape[-1] - 1])
        return cls(*map(np.nan_to_num, (cells[..., 1:], weights, zeros)))

    def moments(self) -> tuple[Floats, Floats, Floats]:
        """The share of non-zero values, and their mean and variance."""
        total = self.weights.sum(axis=-1)
        shares = self.weights / np.maximum(total, 1e-300)[..., None]
        mean = (shares * self.points).sum(axis=-1)
        variance = (shares * (self.points - mean[..., None]) ** 2).sum(axis=-1)
        return total / np.maximum(total + self.zeros, 1e-300), mean, variance


def _summarise(values: Floats, shifted: Array) -> Summary:
    """Condense each row to a few weighted points, closest in the tails, and a count of zeros.

    In a row that is `shifted`, zero is a value like any other.
    """
    zero = (values == 0) & ~shifted[:, None]
    nonzero = ~zero & ~np.isnan(values)
    count = nonzero.sum(axis=-1, keepdims=True)
    ordered = np.nan_to_num(np.sort(np.where(nonzero, values, np.nan)), copy=False)
    edges = np.rint(count * ndtr(np.linspace(-4.5, 4.5, _BINS + 1))).astype(np.intp)
    edges[..., :1], edges[..., -1:] = 0, count
    running = np.concatenate([np.zeros(count.shape), np.cumsum(ordered, axis=-1)], axis=-1)
    weights = np.diff(edges).astype(np.float64)
    points = np.diff(np.take_along_axis(running, edges, axis=-1)) / np.maximum(weights, 1)
    return Summary(points, weights, zero.sum(axis=-1).astype(np.float64))


def condense(summary: Summary, origin: Floats | float = 0.0, n_points: int = COARSE) -> Floats:
    """(..., 1 + point): the zero probability, then a few points with the same mean and spread.

    The summary's points are measured from `origin`; where that is not zero, its zeros are points.
    """
    (share, mean, variance), edges = summary.moments(), _EDGES[n_points]
    order = np.argsort(summary.points, axis=-1, kind="stable")
    ascending, weights = (np.take_along_axis(a, order, -1) for a in summary[:2])
    shares = np.cumsum(weights, -1) / np.maximum(weights.sum(-1, keepdims=True), 1e-300)
    # The integral of the quantile function up to each edge, which is straight between the points.
    running = np.cumsum(np.diff(shares, prepend=0) * ascending, -1)
    above = np.stack([(shares < edge - 1e-12).sum(-1) for edge in edges], -1)
    above = np.minimum(above, shares.shape[-1] - 1)
    integral, reached, slope = (
        np.take_along_axis(a, above, -1) for a in (running, shares, ascending)
    )
    points = np.diff(integral - (reached - edges) * slope) / np.diff(edges)
    points[share == 0] = 1
    std = np.sqrt(np.where(variance > (1e-9 * mean) ** 2, variance, 0))
    power = points.min(axis=-1) > 0
    points = _calibrated(points, np.diff(edges), np.where(share > 0, mean, 1), std, power)[0]
    shifted = np.not_equal(origin, 0)
    points = np.where((shifted & (share == 0))[..., None], 0, points) + np.expand_dims(origin, -1)
    return np.concatenate([np.where(shifted, 0, 1 - share)[..., None], points], axis=-1)


def changed_cells(cells: Floats, transforms: Floats) -> Floats:
    """Condensed distributions, once rescaled."""
    return np.concatenate(
        [cells[..., :1], apply_transforms(cells[..., 1:], transforms[..., None, :])], -1
    )


def strays(sample: Floats, periods: Array, cells: Floats, wander: float) -> Array:
    """By series: whether a (realization, step, series) sample cannot be from the `cells`.

    It is judged whole, period by period, in ever smaller groups of realizations, and in spans of
    its years.
    """
    known = Summary.of_cells(cells)
    share, mean, variance = known.moments()
    centre = share * mean
    spread = np.sqrt(share * (variance + (1 - share) * mean**2)) + 1e-3 * abs(centre) + 1e-300
    # A bounded score, so that no flood can decide.
    expected = known.weights * np.tanh((known.points - centre[..., None]) / spread[..., None])
    expected = expected.sum(axis=-1) - known.zeros * np.tanh(centre / spread)
    # (series, realization, step), since sums along a short last axis are slow.
    errors = np.empty((sample.shape[2], *sample.shape[:2]), np.float32)
    with np.errstate(over="ignore"):
        scaled = sample - centre[periods]
        scaled /= spread[periods]
        errors[:] = np.moveaxis(scaled, 2, 0)
    np.tanh(errors, out=errors)
    errors -= expected[periods].T[:, None].astype(np.float32, order="C")
    (n_series, count, n_steps), step = errors.shape, min(len(cells), len(periods))
    years = errors[..., : n_steps // step * step].reshape(n_series, count, -1, step)
    annual = np.einsum("sryp->sry", years) / step
    n_years, annual_std = annual.shape[-1], np.maximum(annual.std(axis=(1, 2)), 0.25)

    def too_far(means: Array, n_members: int, span: int, n_errors: float, std: Array) -> Array:
        """`means` are (series, group), each over so many realizations and years."""
        if means.shape[1] > 1 and n_members * span < _SETTLED_YEARS:
            n_errors *= _UNSETTLED_WIDENING
        noise = np.sqrt((1 / span + wander) / n_members) * std
        return abs(means).max(axis=1) > _CONDENSING_ERROR + n_errors * noise

    has_strayed = np.zeros(n_series, bool)
    for size in _halvings(count):
        means = _group_means(annual.mean(axis=2), size)
        has_strayed |= too_far(means, size, n_years, _SERIES_ERRORS, annual_std)
    for size in _halvings(n_years):
        if count * size >= _SETTLED_YEARS:
            means = _group_means(annual.mean(axis=1), size)
            has_strayed |= too_far(means, count, size, _SERIES_ERRORS, annual_std)
    by_step, squares = errors.mean(axis=1), np.einsum("srt,srt->st", errors, errors) / count
    for p in np.unique(periods):
        mean, square = (a[:, periods == p].mean(axis=1) for a in (by_step, squares))
        std = np.sqrt(np.maximum(square - mean**2, 0.25))
        has_strayed |= too_far(mean[:, None], count, int((periods == p).sum()), _PERIOD_ERRORS, std)
    return has_strayed


def _group_means(values: Array, size: int) -> Array:
    """Of runs of `size` along the last axis. The last run overlaps, so that none is shorter."""
    running = np.pad(np.cumsum(values, axis=-1, dtype=np.float64), ((0, 0), (1, 0)))
    starts = np.minimum(np.arange(0, values.shape[-1], size), values.shape[-1] - size)
    return (running[:, starts + size] - running[:, starts]) / size


def _halvings(count: int) -> list[int]:
    return [count >> times for times in range(count.bit_length())]


def multiplying(factor: Floats) -> Floats:
    return np.stack([np.zeros(factor.shape), np.zeros(factor.shape), factor], axis=-1)


def _powers(factor: Floats, exponent: Floats) -> Floats:
    """``factor * x**exponent``, or a plain product where the exponent is 1."""
    transforms = np.stack([np.full(factor.shape, _POWER), np.log(factor), exponent], axis=-1)
    return np.where((exponent == 1)[..., None], multiplying(factor), transforms)


def fit_transforms(
    summary: Summary, mean_factor: Floats, std_factor: Floats, shifted: Array
) -> tuple[Floats, Array]:
    """(..., 3) transforms as (kind, shift, stretch), and where the spread is out of reach.

    A cell of water that is never negative gets ``exp(shift) * x**stretch``. Any other, and any that
    is `shifted`, gets ``shift + stretch * x``. The factors may have more axes than the cells.
    """
    share, mean, variance = summary.moments()
    varies = variance > (1e-9 * mean) ** 2
    power = (summary.points.min(axis=-1) >= 0) & ~shifted

    # Zeros stay, so the part of the spread that they cause can only follow the mean.
    from_zeros = (1 - share) * mean**2
    wanted = std_factor**2 * (variance + from_zeros) - mean_factor**2 * from_zeros
    std = np.sqrt(np.maximum(wanted, 1e-4 * mean_factor**2 * variance))
    target = np.where(varies, mean, 1) * mean_factor
    points = np.broadcast_to(summary.points, (*wanted.shape, summary.points.shape[-1]))
    values, transforms = _calibrated(
        points, summary.weights, target, np.where(varies, std, 0), power
    )
    transforms[..., 0] = np.where(shifted, _LINE_THROUGH_ZEROS, transforms[..., 0])

    reached = np.where(varies, summary._replace(points=values).moments()[2], 0)
    total = reached + mean_factor**2 * from_zeros
    missed = (np.abs(reached - wanted) > 0.02 * total + 1e-300) & (varies | (share < 1))
    plain = ~varies | (mean_factor == std_factor)
    return np.where(plain[..., None], multiplying(mean_factor), transforms), missed


def _calibrated(
    points: Floats, weights: Floats, mean: Floats, std: Floats, power: Array
) -> tuple[Floats, Floats]:
    """The points with these moments, and the transforms that give them."""
    power = np.broadcast_to(power, points.shape[:-1])[..., None]
    logs = np.where(power, np.log(np.where(points > 0, points, 1)), points)
    bounds = np.where(power, _UNBOUNDED_LOGS, _UNBOUNDED)
    values, lines = calibrate(logs, weights, power[..., 0], mean, std, bounds)
    return values, np.concatenate([np.where(power, _POWER, _LINE), lines], axis=-1)


def apply_transforms(values: Floats, transforms: Floats) -> Floats:
    kind, shift, stretch = np.moveaxis(transforms, -1, 0)
    power = kind == _POWER
    if power.all() and stretch.min() > 0 and not (values < 0).any():
        return np.exp(shift) * values**stretch
    with np.errstate(divide="ignore"):
        # A negative value that the sample lacked keeps its sign, and so its rank.
        raised = np.copysign(
            np.exp(np.where(power, shift + stretch * np.log(abs(values)), 0)), values
        )
    dry = (values == 0) & (kind != _LINE_THROUGH_ZEROS)
    return np.where(dry, 0, np.where(power, raised, shift + stretch * values))


# --------------------------------------------------------------------------------------------------
# The transform ``a * x**b`` that changes the heaviest days of rain apart from the mean.
# Every month's transform takes the series' 99.9th percentile T to the same new value, so days stay
# on their side of it, and the new percentile is exact. Each month's b then meets that month's mean.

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
    return _powers(np.where(active, extremes * heavy ** (1 - b), mean), b), abs(error) > 1e-3


def by_period(block: Floats, periods: Array, n_periods: int, shifted: Array) -> Summary:
    """(period, series) distributions of (..., step, series) values."""
    parts = (
        _summarise(block[..., periods == p, :].reshape(-1, len(shifted)).T, shifted)
        for p in range(n_periods)
    )
    return Summary(*map(np.stack, zip(*parts, strict=True)))
