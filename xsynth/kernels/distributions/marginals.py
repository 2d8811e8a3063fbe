"""One distribution for each (period, series): zeros, the observed body and bounded tails."""

from typing import NamedTuple

import numpy as np
from scipy.special import gamma, ndtr, ndtri

from xsynth.kernels.dependence.correlation import quantiles_of_sorted
from xsynth.kernels.distributions.calibration import calibrate
from xsynth.kernels.runtime import Array, Floats

CEILING = 5.0  # times the period's largest observed value
FLOOR = 0.1  # times its smallest non-zero one
SIGNED_REACH = 2.0  # times its range, beyond either extreme, where values go negative
DEEPEST_LOSS = 1.5  # times the worst of water that does so, in the period or beside it

TABLE_DEVIATES = np.linspace(-4.8, 4.8, 161)
TABLE_MASSES = np.diff(ndtr(np.hstack([-np.inf, TABLE_DEVIATES[:-1] + 0.03, np.inf])))

# The body is kept at this many scores. More follow a long record closely, in a larger model file.
_KNOTS = 65
_TAIL_PROBABILITIES = np.array([0.001, 0.999])
_TAIL_DEVIATE = float(ndtri(0.999))
# The gentlest and the steepest (lower, upper) tail, relative to the slope from the median to the
# outer decile. A gentler lower tail is undercut too often by years that were left out of the fit.
_GENTLEST, _STEEPEST = np.array([[0.75], [0.25]]), 1.25
# With fewer non-zero values than this, a GEV is too erratic, and the tails follow the body.
_MIN_GEV_VALUES = 8
# This many distributions are worked on at once. More are quicker, and take more memory.
_BATCH = 128
# Floods set the mean and the spread, so only the quantiles above these are moved to meet them.
# The further apart they are, the less either slope has to change.
_HINGES = np.array([0.5, 0.85])

# A 90% interval reaches this many standard errors either side.
_Z_90 = 1.6448536269514722
_SHAPES = np.linspace(-0.9, 6.0, 6900) + 1e-7  # the offset steps over the singularity at 0
_L_SKEWS = 2 * np.expm1(-_SHAPES * np.log(3)) / np.expm1(-_SHAPES * np.log(2)) - 3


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
    hinges: Floats  # the points above which calibration may change the slope; NaN for everywhere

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
        return calibrate(points, weights, ~self.signed, *moments, self.bounds, self.hinges)[0]

    def tabulated(self) -> Floats:
        """(period, series, node): the calibrated non-zero values at each of TABLE_DEVIATES."""
        probabilities = np.broadcast_to(
            ndtr(TABLE_DEVIATES), (*self.signed.shape, len(TABLE_MASSES))
        )
        return self.calibrated(self.points(probabilities, self.tail_slopes[..., 1]), TABLE_MASSES)


def coarsen(values: Floats) -> Floats:
    """Round away the last bits, which a change of units disturbs and a sort would magnify."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(mantissa.astype(np.float32).astype(np.float64), exponent)


def normalise(record: Floats, threshold: Floats) -> tuple[Floats, Floats, Floats]:
    """A (year, period, series) record and its zero threshold free of units, and their scale."""
    scale = np.nanmax(np.abs(record), axis=0)
    divisor = np.where(scale > 0, scale, 1)
    return coarsen(record / divisor), coarsen(threshold / divisor), scale


def fit_marginals(
    values: Floats, logs: Array, threshold: Floats, water: Array | bool = True
) -> Marginals:
    """Fit normalised values, NaN aside. Non-zero values exceed `threshold`.

    `logs` and `water` are by series.
    """
    lowest = np.nanmin(values, axis=0)
    # A flow that dips below zero in one winter month should not do so in the June flood.
    loss = np.min([np.roll(lowest, step, axis=0) for step in (-1, 0, 1)], axis=0)
    signed = loss < 0
    count, n_observed = (np.abs(values) > 0).sum(axis=0), (~np.isnan(values)).sum(axis=0)
    ordered = np.moveaxis(np.sort(np.where(values != 0, values, np.nan), axis=0), 0, -1)
    ordered[count == 0, 0] = 1  # a stand-in that is never drawn
    smallest, largest = ordered[..., 0], np.nanmax(ordered, axis=-1)
    share = count / n_observed
    # With the zeros mixed back in, these give the record's mean and unbiased variance.
    mean = np.nanmean(ordered, axis=-1)
    unbiasing = np.nanvar(values, axis=0) / (n_observed - 1) / np.where(count, share, 1)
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
            body[cells], span[cells] = _observed_body(sample)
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
    deepest = np.where(water, np.maximum(DEEPEST_LOSS * loss, smallest - reach), smallest - reach)
    bounds[signed] = np.stack([deepest, smallest, largest, largest + reach], -1)[signed]
    span = np.ascontiguousarray(span)
    shape = Marginals(1 - share, signed, body, span, slopes, mean, std, bounds, np.empty(0))
    hinges = shape.points(np.broadcast_to(_HINGES, span.shape), slopes[..., 1])
    # Weather has no floods to set its moments, so both of its tails give way alike.
    return shape._replace(hinges=np.where((varied & water)[..., None], hinges, np.nan))


def _observed_body(ordered: Floats) -> tuple[Floats, Floats]:
    """For each row, its values joined by straight lines on normal probability paper."""
    n = ordered.shape[1]
    # Each value is the median of its order statistic, so a sample as long as the record has an
    # even chance of passing the record's extreme.
    deviates = ndtri((np.arange(1, n + 1) - 0.32) / (n + 0.36))
    knots = np.linspace(deviates[0], deviates[-1], _KNOTS)
    body = quantiles_of_sorted(ordered, np.interp(knots, deviates, np.linspace(0, 1, n)))
    return body, np.tile(deviates[[0, -1]], (len(ordered), 1))


def _tail_slopes(ordered: Floats, span: Floats) -> Floats:
    """Slopes of the lines from each extreme to the 90% interval of its 1-in-1,000 GEV quantile."""
    extremes = ordered[:, [0, -1]]
    # Deciles rather than extremes, so that one great flood does not steepen the tail beyond it.
    halves = np.diff(quantiles_of_sorted(ordered, np.array([0.1, 0.5, 0.9]))) / ndtri(0.9)
    reference = np.maximum(halves, np.diff(extremes) / np.diff(span) / 4)[..., None]
    if ordered.shape[1] < _MIN_GEV_VALUES:
        return reference * np.array([0.5, 0.75, 1.0])
    rise = gev_intervals(ordered, _TAIL_PROBABILITIES) - extremes[..., None]
    rise[:, 0] = -rise[:, 0, ::-1]
    run = np.maximum(_TAIL_DEVIATE - np.abs(span), 0.5)[..., None]
    return np.clip(rise / run, _GENTLEST * reference, _STEEPEST * reference)


def gev_intervals(ordered: Floats, probabilities: Floats) -> Floats:
    """(sample, probability, 3): each GEV quantile's lower 90% limit, estimate and upper limit.

    Samples are ascending rows. The limits are 1.645 jackknife standard errors from the estimate.
    The fit is by L-moments, and a positive shape means an upper bound (Hosking, 1990).
    """
    n = ordered.shape[1]
    moments = np.zeros((3, len(ordered), n + 1))
    moments[..., -1] = (_moment_weights(n)[:, None] * ordered).sum(axis=-1)
    # Leaving one value out keeps the weights of those below it and shifts those above down.
    weights = _moment_weights(n - 1)[:, None]
    moments[..., 1:n] = np.cumsum(weights * ordered[:, :-1], axis=-1)
    moments[..., : n - 1] += np.cumsum((weights * ordered[:, 1:])[..., ::-1], axis=-1)[..., ::-1]
    location, scale, shape = _gev_parameters(moments[:, :, None])
    reduced = np.log(-np.log(probabilities))[:, None]
    quantiles = location - scale * np.expm1(shape * reduced) / shape
    error = np.sqrt(n - 1) * quantiles[..., :n].std(axis=-1, keepdims=True)
    return quantiles[..., n:] + _Z_90 * error * np.array([-1, 0, 1])


def _moment_weights(n: int) -> Floats:
    """Weights that give the first three unbiased probability-weighted moments."""
    below = np.arange(n)
    first = below / (n - 1)
    return np.array([np.ones(n), first, first * (below - 1) / (n - 2)]) / n


def _gev_parameters(moments: Floats) -> tuple[Floats, Floats, Floats]:
    b0, b1, b2 = moments
    l_scale = np.maximum(2 * b1 - b0, 1e-12)
    shape = np.interp(-(6 * b2 - 6 * b1 + b0) / l_scale, -_L_SKEWS, _SHAPES)
    scale = l_scale * shape / (-np.expm1(-shape * np.log(2)) * gamma(1 + shape))
    return b0 - scale * (1 - gamma(1 + shape)) / shape, scale, shape
