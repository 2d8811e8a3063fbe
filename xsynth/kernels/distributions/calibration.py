"""Move and stretch a distribution until it has a given mean and standard deviation."""

import math
from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats, compiled, inlined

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
def _is_met(found: _Response, goal: _Goal) -> bool:
    return abs(found.mean_error) < 1e-10 * goal.std and abs(found.log_std_error) < 1e-8


@inlined()
def _newton_step_in_log_b(found: _Response, b: float) -> float:
    """The step that mends the spread, given that `a` follows to mend the mean."""
    coupling = found.log_std_by_a / found.mean_by_a
    response = max(b * (found.log_std_by_b - coupling * found.mean_by_b), 0.02)
    return min(max((coupling * found.mean_error - found.log_std_error) / response, -0.5), 0.5)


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
