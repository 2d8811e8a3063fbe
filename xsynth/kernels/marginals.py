"""One distribution for each (period, series): zeros, a kernel body and bounded tails."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from xsynth.kernels import gev
from xsynth.kernels.calibration import calibrate
from xsynth.kernels.runtime import Array, Floats

CEILING = 5.0  # times the period's largest observed value
FLOOR = 0.1  # times its smallest non-zero one
SIGNED_REACH = 2.0  # times its range, beyond either extreme, where values go negative

_KNOTS = 65
_TAIL_PROBABILITIES = np.array([0.001, 0.999])
_TAIL_DEVIATE = float(ndtri(0.999))
_TAIL_SLOPES = (0.4, 2.0)  # times the slope from the median to the extreme
_MIN_GEV_VALUES = 8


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
    _, n_periods, n_series = values.shape
    negative = (values < 0).any(axis=0)
    # A flow that dips below zero in one winter month should not do so in the June flood.
    signed = negative | np.roll(negative, 1, axis=0) | np.roll(negative, -1, axis=0)
    cells = [
        _fit_cell(values[:, p, s], logs[s], signed[p, s], threshold[p, s])
        for p, s in np.ndindex(n_periods, n_series)
    ]
    fields = (np.array(field) for field in zip(*cells, strict=True))
    return Marginals(*(field.reshape(n_periods, n_series, *field.shape[1:]) for field in fields))


def _fit_cell(values: Floats, logs: bool, signed: bool, threshold: float) -> tuple[object, ...]:
    nonzero = np.sort(values[values != 0])
    share = len(nonzero) / len(values)
    if not share:
        nonzero, mean, std = np.ones(1), 1.0, 0.0
    else:
        # With the zeros mixed back in, these give the record's mean and unbiased variance.
        mean = nonzero.mean()
        std = np.sqrt(nonzero.var() + values.var() / (len(values) - 1) / share)
    smallest, largest = nonzero[0], nonzero[-1]

    if smallest == largest:
        body, span, slopes = np.linspace(-1, 1, _KNOTS), np.array([-1.0, 1.0]), np.ones((2, 3))
    else:
        ordered = np.log(nonzero) if logs else nonzero
        body, span = _kernel_body(ordered)
        slopes = _tail_slopes(ordered, span)
        if not logs and not signed:
            body, slopes = np.log(body), slopes / np.array([[smallest], [largest]])

    if signed:
        reach = SIGNED_REACH * max(largest - smallest, std, 1e-9)
        bounds = np.array([smallest - reach, smallest, largest, largest + reach])
    else:
        floor = min(max(FLOOR * smallest, threshold), smallest * (1 - 1e-9))
        bounds = np.log([floor, smallest, largest, CEILING * largest])
    return 1 - share, signed, body, span, slopes, mean, std, bounds


def _kernel_body(ordered: Floats) -> tuple[Floats, Floats]:
    """Quantiles of a Gaussian kernel estimate, from the smallest value to the largest."""
    n = len(ordered)
    positions = np.linspace(0, n - 1, 41)
    marks = np.interp(positions, np.arange(n), ordered)
    spread, quartile_spread = ordered.std(), (marks[30] - marks[10]) / 1.349
    # n**(-1/3) is the rate for a distribution function; a density's n**(-1/5) oversmooths it.
    bandwidth = (min(spread, quartile_spread) or spread) * n ** (-1 / 3)
    grid = np.sort(np.append(marks, np.linspace(ordered[0], ordered[-1], 24)))
    deviates = ndtri(ndtr((grid[:, None] - ordered) / bandwidth).mean(axis=1))
    body = np.interp(np.linspace(deviates[0], deviates[-1], _KNOTS), deviates, grid)
    return body, deviates[[0, -1]]


def _tail_slopes(ordered: Floats, span: Floats) -> Floats:
    """Slopes of the lines from each extreme to the 90% interval of its 1-in-1,000 GEV quantile."""
    extremes = ordered[[0, -1]]
    overall = (extremes[1] - extremes[0]) / (span[1] - span[0])
    half = np.abs(extremes - ordered[len(ordered) // 2]) / np.abs(span)
    reference = np.maximum(half, overall / 4)[:, None]
    if len(ordered) < _MIN_GEV_VALUES:
        return reference * np.array([0.5, 0.75, 1.0])
    rise = gev.quantile_intervals(ordered, _TAIL_PROBABILITIES) - extremes[:, None]
    rise[0] = -rise[0, ::-1]
    run = np.maximum(_TAIL_DEVIATE - np.abs(span), 0.5)[:, None]
    return np.clip(rise / run, _TAIL_SLOPES[0] * reference, _TAIL_SLOPES[1] * reference)
