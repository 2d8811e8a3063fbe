"""Move and stretch a distribution until it has a given mean and standard deviation."""

import math

import numpy as np

from xsynth.kernels.runtime import Array, Floats, compiled, inlined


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
    """Damped Newton steps on the shift and the log of the stretch."""
    n = points.shape[1]
    for cell in range(len(points)):
        point, weight, value = points[cell], weights[cell], values[cell]
        mean, std = targets[cell, 0], targets[cell, 1]
        floor, low, high, top = bounds[cell, 0], bounds[cell, 1], bounds[cell, 2], bounds[cell, 3]
        total = centre = spread = 0.0
        for i in range(n):
            total += weight[i]
            centre += weight[i] * point[i]
        centre = centre / total if total > 0 else 0.0
        for i in range(n):
            spread += weight[i] * (point[i] - centre) ** 2
        if std == 0 or spread <= 1e-24 * total or total == 0:
            for i in range(n):
                value[i] = mean
            lines[cell, 0], lines[cell, 1] = math.log(mean) if logs[cell] else mean, 0.0
            continue
        spread = math.sqrt(spread / total)
        # Start from the log-normal or normal distribution that has these moments.
        width = math.sqrt(math.log1p((std / mean) ** 2)) if logs[cell] else std
        shift = math.log(mean) - width**2 / 2 if logs[cell] else mean
        log_stretch = 0.0
        for attempt in range(120):
            stretch = width / spread * math.exp(log_stretch)
            m1 = m2 = m1_shift = m2_shift = m1_stretch = m2_stretch = 0.0
            for i in range(n):
                offset = stretch * (point[i] - centre)
                x, slope = _bend(shift + offset, floor, low, high, top)
                if logs[cell]:
                    x = math.exp(x)
                    slope *= x
                value[i] = x
                w, error = weight[i] / total, x - mean
                m1 += w * error
                m2 += w * error * error
                m1_shift += w * slope
                m2_shift += w * slope * error
                m1_stretch += w * slope * offset
                m2_stretch += w * slope * offset * error
            lines[cell, 0], lines[cell, 1] = shift - stretch * centre, stretch
            variance = max(m2 - m1 * m1, 1e-300)
            std_miss = math.log(variance / std**2) / 2
            mean_only = attempt >= 60
            if abs(m1) < 1e-10 * std and (mean_only or abs(std_miss) < 1e-8):
                break
            std_shift = (m2_shift - m1 * m1_shift) / variance
            std_stretch = (m2_stretch - m1 * m1_stretch) / variance
            mean_miss = (m1 + mean) * math.log1p(m1 / mean) if logs[cell] else m1
            step = 0.0
            if not mean_only:
                response = max(std_stretch - std_shift * m1_stretch / m1_shift, 0.02)
                step = (std_shift * mean_miss / m1_shift - std_miss) / response
                limit = 0.5 * 0.95**attempt
                step = min(max(step, -limit), limit)
            reach = 2 * width * math.exp(max(log_stretch, 0.0))
            shift -= min(max((mean_miss + m1_stretch * step) / m1_shift, -reach), reach)
            log_stretch += step
