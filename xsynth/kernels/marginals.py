"""One distribution for each (period, series): zeros, a kernel body and bounded tails."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from xsynth.kernels import gev
from xsynth.kernels.calibration import calibrate
from xsynth.kernels.correlation import quantiles_of_sorted
from xsynth.kernels.runtime import Array, Floats

CEILING = 5.0  # times the period's largest observed value
FLOOR = 0.1  # times its smallest non-zero one
SIGNED_REACH = 2.0  # times its range, beyond either extreme, where values go negative

_KNOTS = 65
_TAIL_PROBABILITIES = np.array([0.001, 0.999])
_TAIL_DEVIATE = float(ndtri(0.999))
_TAIL_SLOPES = (0.25, 1.25)  # times the slope from the median to the outer decile
_MIN_GEV_VALUES = 8
_BATCH = 128


class Marginals(NamedTuple):
    """Arrays over (period, series, ...), for values divided by their cell's scale.

    `body`, the slopes and `bounds` are in logs unless the cell is `signed`.
    """

    zero_probability: Floats
    signed: Array
    body: Floats  # quantiles of the non-zero values at evenly spaced normal deviates
    body_span: Floats  # the first and the last of those deviates
    tail_slopes: Floats  # (lower, upper) by (gentlest, best, steepest), per unit of deviate
    nonzero_mean: Floats
    nonzero_std: Floats
    bounds: Floats  # floor, smallest observed, largest observed, ceiling

    def points(self, probabilities: Floats, slopes: Floats) -> Floats:
        """Uncalibrated quantiles of the non-zero values, with the (lower, upper) tail `slopes`."""
        deviates = ndtri(np.clip(probabilities, 1e-7, 1 - 1e-7))
        first, last = self.body_span[..., :1], self.body_span[..., 1:]
        inside = np.clip(deviates, first, last)
        position = (inside - first) * ((_KNOTS - 1) / (last - first))
        knot = np.minimum(position.astype(np.intp), _KNOTS - 2)
        body = np.take_along_axis(self.body, knot, axis=-1)
        body += (position - knot) * np.take_along_axis(np.diff(self.body), knot, axis=-1)
        beyond = deviates - inside
        return body + beyond * np.where(beyond < 0, slopes[..., :1], slopes[..., 1:])

    def calibrated(self, points: Floats, weights: Floats) -> Floats:
        """`points` as values whose weighted mean and spread are the record's."""
        moments = self.nonzero_mean, self.nonzero_std
        return calibrate(points, weights, ~self.signed, *moments, self.bounds)[0]


def coarsen(values: Floats) -> Floats:
    """Round away the last bits, which a change of units disturbs and a sort would magnify."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(mantissa.astype(np.float32).astype(np.float64), exponent)


def normalise(record: Floats, threshold: Floats) -> tuple[Floats, Floats, Floats]:
    """A (year, period, series) record and its zero threshold free of units, and their scale."""
    scale = np.abs(record).max(axis=0)
    divisor = np.where(scale > 0, scale, 1)
    return coarsen(record / divisor), coarsen(threshold / divisor), scale


def fit_marginals(values: Floats, logs: Array, threshold: Floats) -> Marginals:
    """Fit normalised values. `logs` is by series; non-zero values stay above `threshold`."""
    negative = (values < 0).any(axis=0)
    # A flow that dips below zero in one winter month should not do so in the June flood.
    signed = negative | np.roll(negative, 1, axis=0) | np.roll(negative, -1, axis=0)
    count = (values != 0).sum(axis=0)
    ordered = np.moveaxis(np.sort(np.where(values != 0, values, np.nan), axis=0), 0, -1)
    ordered[count == 0, 0] = 1  # a stand-in that is never drawn
    smallest, largest = ordered[..., 0], np.nanmax(ordered, axis=-1)
    share = count / len(values)
    # With the zeros mixed back in, these give the record's mean and unbiased variance.
    mean = np.nanmean(ordered, axis=-1)
    unbiasing = values.var(axis=0) / (len(values) - 1) / np.where(count, share, 1)
    std = np.sqrt(np.nanvar(ordered, axis=-1) + unbiasing)

    # With one distinct value there is no shape to estimate, and a straight line stands in.
    body = np.tile(np.linspace(-1, 1, _KNOTS), (*count.shape, 1))
    span, slopes = body[..., [0, -1]], np.ones((*count.shape, 2, 3))
    varied, logs = smallest < largest, np.broadcast_to(logs, count.shape)
    for n in np.unique(count[varied]):
        alike = np.argwhere(varied & (count == n))
        for batch in np.array_split(alike, -(-len(alike) // _BATCH)):
            cells = tuple(batch.T)
            sample = ordered[cells][:, :n]
            np.log(sample, out=sample, where=logs[cells][:, None])
            body[cells], span[cells] = _kernel_body(sample)
            slopes[cells] = _tail_slopes(sample, span[cells])
    extremes = np.stack([smallest, largest], axis=-1)
    unlogged = varied & ~logs & ~signed
    body[unlogged] = np.log(body[unlogged])
    # A straight lower tail would cross zero, so it decays instead, and no faster than this.
    slopes[unlogged] = np.minimum(slopes[unlogged] / extremes[unlogged][..., None], 2)

    reach = SIGNED_REACH * np.maximum(np.maximum(largest - smallest, std), 1e-9)
    floor = np.minimum(np.maximum(FLOOR * smallest, threshold * (1 + 1e-6)), smallest * (1 - 1e-9))
    bounds = np.stack([floor, smallest, largest, CEILING * largest], axis=-1)
    np.log(bounds, out=bounds, where=~signed[..., None])
    bounds[signed] = np.stack([smallest - reach, smallest, largest, largest + reach], -1)[signed]
    return Marginals(1 - share, signed, body, np.ascontiguousarray(span), slopes, mean, std, bounds)


def _kernel_body(ordered: Floats) -> tuple[Floats, Floats]:
    """For each row, quantiles of a Gaussian kernel estimate from its smallest to its largest."""
    marks = quantiles_of_sorted(ordered, np.linspace(0, 1, 33))
    spread, quartile_spread = ordered.std(axis=1), (marks[:, 24] - marks[:, 8]) / 1.349
    spread = np.where(quartile_spread > 0, np.minimum(spread, quartile_spread), spread)
    # n**(-1/3) is the rate for a distribution function; a density's n**(-1/5) oversmooths it.
    bandwidth = spread[:, None, None] * ordered.shape[1] ** (-1 / 3)
    even = np.linspace(ordered[:, 0], ordered[:, -1], 24, axis=1)[:, 1:-1]
    grid = np.sort(np.hstack([marks, even]))
    deviates = ndtri(ndtr((grid[..., None] - ordered[:, None]) / bandwidth).mean(axis=-1))
    knots = np.linspace(deviates[:, 0], deviates[:, -1], _KNOTS, axis=1)
    body = [np.interp(*row) for row in zip(knots, deviates, grid, strict=True)]
    return np.array(body), deviates[:, [0, -1]]


def _tail_slopes(ordered: Floats, span: Floats) -> Floats:
    """Slopes of the lines from each extreme to the 90% interval of its 1-in-1,000 GEV quantile."""
    extremes = ordered[:, [0, -1]]
    # Deciles rather than extremes, so that one great flood does not steepen the tail beyond it.
    halves = np.diff(quantiles_of_sorted(ordered, np.array([0.1, 0.5, 0.9]))) / ndtri(0.9)
    reference = np.maximum(halves, np.diff(extremes) / np.diff(span) / 4)[..., None]
    if ordered.shape[1] < _MIN_GEV_VALUES:
        return reference * np.array([0.5, 0.75, 1.0])
    rise = gev.quantile_intervals(ordered, _TAIL_PROBABILITIES) - extremes[..., None]
    rise[:, 0] = -rise[:, 0, ::-1]
    run = np.maximum(_TAIL_DEVIATE - np.abs(span), 0.5)[..., None]
    return np.clip(rise / run, _TAIL_SLOPES[0] * reference, _TAIL_SLOPES[1] * reference)
