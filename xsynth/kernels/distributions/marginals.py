"""One distribution for each (period, series): zeros, the observed body and bounded tails."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gamma, ndtr, ndtri

from xsynth.kernels.dependence import quantiles_of_sorted
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

# --------------------------------------------------------------------------------------------------
# Fit the distributions to the record, and draw points from them.

CEILING = 5.0  # times the period's largest observed value
FLOOR = 0.1  # times its smallest non-zero one
SIGNED_REACH = 2.0  # times its range, beyond either extreme, where values go negative
DEEPEST_LOSS = 1.5  # times the worst of water that does so, in the period or beside it

# Quantiles are tabulated at these normal scores. More follow a tail better, and cost memory.
TABLE_DEVIATES = np.linspace(-4.8, 4.8, 161)
TABLE_MASSES = np.diff(ndtr(np.hstack([-np.inf, TABLE_DEVIATES[:-1] + 0.03, np.inf])))

# The body is kept at this many scores. More follow a long record closely, in a larger model file.
_KNOTS = 65
_TAIL_PROBABILITIES = np.array([0.001, 0.999])  # The tails aim at these quantiles of the GEV.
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


# --------------------------------------------------------------------------------------------------
# Move and stretch a distribution until it has a given mean and standard deviation.

# Newton's method gets this many steps before the slower bisection takes over.
_NEWTON_STEPS = 30
# The logarithm of a stretch stays within this, which keeps its exponential finite.
_MAX_LOG_STRETCH = 7.0
# The upper slopes change by at most this factor. A wider limit would leave more lower tails
# unstretched, but put a visible kink in the upper one.
_MAX_HINGED_STRETCH = 4.0


class _Goal(NamedTuple):
    """What one distribution must become."""

    mean: float
    std: float
    logs: bool
    bounds: Floats
    weights: Floats  # (point,), summing to 1


class _Response(NamedTuple):
    """How far the values are from the goal, and how that changes with two parameters a and b."""

    mean_error: float
    log_std_error: float
    mean_by_a: float
    mean_by_b: float
    log_std_by_a: float
    log_std_by_b: float


def calibrate(
    points: Floats,
    weights: Floats,
    logs: Array,
    mean: Floats,
    std: Floats,
    bounds: Floats,
    hinges: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Calibrate each distribution along the last axis of `points`.

    With two `hinges`, points below the first stay put, and the slopes above each are changed to
    meet the moments. Where that is not enough, or the hinges are NaN, every point then becomes
    ``shift + stretch * point``. Points are bent to stay within `bounds`, and exponentiated where
    `logs` is set, which makes the line a power law ``a * x**b``. `bounds` ends in (floor, where
    bending starts below, where it starts above, ceiling), in the points' space.
    If `std` is out of reach the mean is still met. Returns the values and each (shift, stretch).
    """
    cells = points.shape[:-1]

    def rows(array: Array, *tail: int) -> Array:
        flat = np.broadcast_to(array, (*cells, *tail)).reshape(-1, *tail)
        return np.require(flat, requirements=["C", "W"])

    n = points.shape[-1]
    values, lines = np.empty((math.prod(cells), n)), np.empty((math.prod(cells), 2))
    targets = rows(np.stack(np.broadcast_arrays(mean, std), axis=-1), 2)
    hinges = rows(np.array(np.nan) if hinges is None else hinges, 2)
    _solve(
        rows(points, n), rows(weights, n), rows(logs), targets, rows(bounds, 4), hinges, values,
        lines, np.empty((5, n)),
    )  # fmt: skip
    return values.reshape(points.shape), lines.reshape(*cells, 2)


@inlined()
def _bend(point: float, floor: float, low: float, high: float, top: float) -> tuple[float, float]:
    """The point, eased towards a bound once it is outside [low, high], and the slope there."""
    if low <= point <= high:
        return point, 1.0
    edge, room = (high, top - high) if point > high else (low, floor - low)
    eased = math.tanh((point - edge) / room)
    return edge + room * eased, max(1 - eased * eased, 1e-9)


@inlined()
def _evaluate(parts: Floats, a: float, b: float, goal: _Goal, values: Floats) -> _Response:
    """Fill `values` from the points ``parts[0] + a * parts[1] + b * parts[2]``."""
    floor, low, high, top = goal.bounds[0], goal.bounds[1], goal.bounds[2], goal.bounds[3]
    error = square = mean_a = square_a = mean_b = square_b = 0.0
    for i in range(len(values)):
        value, slope = _bend(parts[0, i] + a * parts[1, i] + b * parts[2, i], floor, low, high, top)
        if goal.logs:
            value = math.exp(value)
            slope *= value
        values[i] = value
        miss, slope = value - goal.mean, goal.weights[i] * slope
        error += goal.weights[i] * miss
        square += goal.weights[i] * miss * miss
        mean_a += slope * parts[1, i]
        square_a += slope * parts[1, i] * miss
        mean_b += slope * parts[2, i]
        square_b += slope * parts[2, i] * miss
    variance = max(square - error * error, 1e-300)
    std_a, std_b = (square_a - error * mean_a) / variance, (square_b - error * mean_b) / variance
    return _Response(error, math.log(variance / goal.std**2) / 2, mean_a, mean_b, std_a, std_b)


@inlined()
def _is_met(response: _Response, goal: _Goal) -> bool:
    return abs(response.mean_error) < 1e-10 * goal.std and abs(response.log_std_error) < 1e-8


@inlined()
def _newton_step_in_log_b(response: _Response, b: float) -> float:
    """The step that mends the spread, given that `a` follows to mend the mean."""
    coupling = response.log_std_by_a / response.mean_by_a
    slope = max(b * (response.log_std_by_b - coupling * response.mean_by_b), 0.02)
    return min(max((coupling * response.mean_error - response.log_std_error) / slope, -0.5), 0.5)


@inlined()
def _fit_upper_slopes(
    points: Floats, hinges: Floats, goal: _Goal, parts: Floats, values: Floats
) -> bool:
    """Stretch `points` above each hinge, in place. Returns whether that met the goal."""
    for i in range(len(points)):
        parts[0, i] = min(points[i], hinges[0])
        parts[1, i] = min(max(points[i], hinges[0]), hinges[1]) - hinges[0]
        parts[2, i] = max(points[i] - hinges[1], 0.0)
    least, most = 1 / _MAX_HINGED_STRETCH, _MAX_HINGED_STRETCH
    middle = upper = 1.0
    for _ in range(_NEWTON_STEPS):
        response = _evaluate(parts, middle, upper, goal, values)
        if _is_met(response, goal):
            return True
        if response.mean_by_a <= 0:
            break
        step = (
            min(max(upper * math.exp(_newton_step_in_log_b(response, upper)), least), most) - upper
        )
        wanted = middle - (response.mean_error + response.mean_by_b * step) / response.mean_by_a
        if not least <= wanted <= most:
            # Go only as far as both slopes can, and leave the rest to the overall stretch.
            share = (min(max(wanted, least), most) - middle) / (wanted - middle)
            middle, upper = middle + share * (wanted - middle), upper + share * step
            break
        if abs(wanted - middle) + abs(step) < 1e-12:
            break
        middle, upper = wanted, upper + step
    for i in range(len(points)):
        points[i] = parts[0, i] + middle * parts[1, i] + upper * parts[2, i]
    return False


@inlined()
def _fit_line(parts: Floats, goal: _Goal, values: Floats) -> tuple[float, float]:
    """The shift and stretch for standardised points. Newton's method, then bisection if need be."""
    # Start from the log-normal or normal distribution that has these moments.
    width = math.sqrt(math.log1p((goal.std / goal.mean) ** 2)) if goal.logs else goal.std
    centre = math.log(goal.mean) - width**2 / 2 if goal.logs else goal.mean
    shift, stretch = centre, width
    for _ in range(_NEWTON_STEPS):
        response = _evaluate(parts, shift, stretch, goal, values)
        if _is_met(response, goal):
            return shift, stretch
        step = _newton_step_in_log_b(response, stretch)
        wanted = (response.mean_error + response.mean_by_b * stretch * step) / response.mean_by_a
        shift -= min(max(wanted, -width), width)
        stretch *= math.exp(step)

    least, most = -_MAX_LOG_STRETCH, _MAX_LOG_STRETCH
    extent = 0.0
    for i in range(len(values)):
        extent = max(extent, abs(parts[2, i]))
    for _ in range(32):
        stretch = width * math.exp((least + most) / 2)
        reach = (stretch + 10 * width) * (extent + 10) + width**2
        low, high = centre - reach, centre + reach
        for _ in range(52):
            shift = (low + high) / 2
            response = _evaluate(parts, shift, stretch, goal, values)
            low, high = (shift, high) if response.mean_error < 0 else (low, shift)
        middle = (least + most) / 2
        least, most = (middle, most) if response.log_std_error < 0 else (least, middle)
    return shift, stretch


@inlined()
def _mean_and_spread(points: Floats, shares: Floats) -> tuple[float, float]:
    centre = variance = 0.0
    for i in range(len(points)):
        centre += shares[i] * points[i]
    for i in range(len(points)):
        variance += shares[i] * (points[i] - centre) ** 2
    return centre, math.sqrt(variance)


@compiled
def _solve(
    points: Floats,
    weights: Floats,
    logs: Array,
    targets: Floats,
    bounds: Floats,
    hinges: Floats,
    values: Floats,
    lines: Floats,
    room: Floats,
) -> None:
    """Arrays are (cell, ...), but for the `room` to work in."""
    n = points.shape[1]
    moved, shares, parts = room[0], room[1], room[2:]
    for cell in range(len(points)):
        goal = _Goal(targets[cell, 0], targets[cell, 1], logs[cell], bounds[cell], shares)
        total = 0.0
        for i in range(n):
            total += weights[cell, i]
        for i in range(n):
            moved[i], shares[i] = points[cell, i], weights[cell, i] / total if total else 0.0
        if goal.std == 0 or _mean_and_spread(moved, shares)[1] < 1e-12:
            for i in range(n):
                values[cell, i] = goal.mean
            lines[cell, 0], lines[cell, 1] = math.log(goal.mean) if goal.logs else goal.mean, 0.0
            continue
        hinged = hinges[cell, 0] < hinges[cell, 1]
        if hinged and _fit_upper_slopes(moved, hinges[cell], goal, parts, values[cell]):
            lines[cell, 0], lines[cell, 1] = 0.0, 1.0
            continue
        centre, spread = _mean_and_spread(moved, shares)
        for i in range(n):
            parts[0, i], parts[1, i], parts[2, i] = 0.0, 1.0, (moved[i] - centre) / spread
        shift, stretch = _fit_line(parts, goal, values[cell])
        lines[cell, 0], lines[cell, 1] = shift - stretch * centre / spread, stretch / spread
