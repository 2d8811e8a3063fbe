"""Move and stretch a distribution until it has a given mean and standard deviation."""

import math

import numpy as np

from xsynth.kernels.runtime import Array, Floats, compiled, inlined

_NEWTON_STEPS = 30
_MAX_LOG_STRETCH = 7.0


def calibrate(
    points: Floats, weights: Floats, logs: Array, mean: Floats, std: Floats, bounds: Floats
) -> tuple[Floats, Floats]:
    """Calibrate each distribution along the last axis of `points`.

    A point becomes ``shift + stretch * point``, is bent to stay within `bounds`, and is then
    exponentiated where `logs` is set, which makes the map a power law ``a * x**b``. `bounds` ends
    in (floor, where bending starts below, where it starts above, ceiling), in the points' space.
    If `std` is out of reach the mean is still met. Returns the values and each (shift, stretch).
    """
    cells = points.shape[:-1]

    def rows(array: Array, *tail: int) -> Array:
        flat = np.broadcast_to(array, (*cells, *tail)).reshape(-1, *tail)
        return np.require(flat, requirements=["C", "W"])

    n = points.shape[-1]
    values, lines = np.empty((math.prod(cells), n)), np.empty((math.prod(cells), 2))
    targets = rows(np.stack(np.broadcast_arrays(mean, std), axis=-1), 2)
    _solve(rows(points, n), rows(weights, n), rows(logs), targets, rows(bounds, 4), values, lines)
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
def _evaluate(
    offsets: Floats,
    weights: Floats,
    logs: bool,
    bounds: Floats,
    mean: float,
    shift: float,
    stretch: float,
    values: Floats,
) -> tuple[float, float, float, float, float, float]:
    """Fill `values`. Return the error of their mean and their variance, then how the mean and the
    log of the standard deviation respond to the shift and to the log of the stretch.
    """
    error = square = mean_shift = square_shift = mean_stretch = square_stretch = 0.0
    for i in range(len(offsets)):
        offset = stretch * offsets[i]
        value, slope = _bend(shift + offset, bounds[0], bounds[1], bounds[2], bounds[3])
        if logs:
            value = math.exp(value)
            slope *= value
        values[i] = value
        miss, slope = value - mean, weights[i] * slope
        error += weights[i] * miss
        square += weights[i] * miss * miss
        mean_shift += slope
        square_shift += slope * miss
        mean_stretch += slope * offset
        square_stretch += slope * offset * miss
    variance = max(square - error * error, 1e-300)
    std_shift = (square_shift - error * mean_shift) / variance
    std_stretch = (square_stretch - error * mean_stretch) / variance
    return error, variance, mean_shift, mean_stretch, std_shift, std_stretch


@inlined()
def _fit_line(
    offsets: Floats,
    weights: Floats,
    logs: bool,
    bounds: Floats,
    mean: float,
    std: float,
    values: Floats,
) -> tuple[float, float]:
    """The shift and stretch for standardised points. Newton's method, then bisection if need be."""
    # Start from the log-normal or normal distribution that has these moments.
    width = math.sqrt(math.log1p((std / mean) ** 2)) if logs else std
    centre = math.log(mean) - width**2 / 2 if logs else mean
    shift, stretch = centre, width
    for _ in range(_NEWTON_STEPS):
        error, variance, mean_shift, mean_stretch, std_shift, std_stretch = _evaluate(
            offsets, weights, logs, bounds, mean, shift, stretch, values
        )
        std_error = math.log(variance / std**2) / 2
        if abs(error) < 1e-10 * std and abs(std_error) < 1e-8:
            return shift, stretch
        response = max(std_stretch - std_shift * mean_stretch / mean_shift, 0.02)
        step = min(max((std_shift * error / mean_shift - std_error) / response, -0.5), 0.5)
        shift -= min(max((error + mean_stretch * step) / mean_shift, -width), width)
        stretch *= math.exp(step)

    least, most = -_MAX_LOG_STRETCH, _MAX_LOG_STRETCH
    extent = 0.0
    for i in range(len(offsets)):
        extent = max(extent, abs(offsets[i]))
    for _ in range(32):
        stretch = width * math.exp((least + most) / 2)
        reach = (stretch + 10 * width) * (extent + 10) + width**2
        low, high = centre - reach, centre + reach
        for _ in range(52):
            shift = (low + high) / 2
            found = _evaluate(offsets, weights, logs, bounds, mean, shift, stretch, values)
            low, high = (shift, high) if found[0] < 0 else (low, shift)
        middle = (least + most) / 2
        least, most = (middle, most) if found[1] < std**2 else (least, middle)
    return shift, stretch


@compiled
def _solve(
    points: Floats,
    weights: Floats,
    logs: Array,
    targets: Floats,
    bounds: Floats,
    values: Floats,
    lines: Floats,
) -> None:
    n = points.shape[1]
    offsets, shares = np.empty(n), np.empty(n)
    for cell in range(len(points)):
        mean, std = targets[cell, 0], targets[cell, 1]
        total = centre = spread = 0.0
        for i in range(n):
            total += weights[cell, i]
        for i in range(n):
            shares[i] = weights[cell, i] / total if total else 0.0
            centre += shares[i] * points[cell, i]
        for i in range(n):
            spread += shares[i] * (points[cell, i] - centre) ** 2
        spread = math.sqrt(spread)
        if std == 0 or spread < 1e-12:
            for i in range(n):
                values[cell, i] = mean
            lines[cell, 0], lines[cell, 1] = math.log(mean) if logs[cell] else mean, 0.0
            continue
        for i in range(n):
            offsets[i] = (points[cell, i] - centre) / spread
        shift, stretch = _fit_line(
            offsets, shares, logs[cell], bounds[cell], mean, std, values[cell]
        )
        lines[cell, 0], lines[cell, 1] = shift - stretch * centre / spread, stretch / spread
