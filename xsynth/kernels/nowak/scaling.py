"""Scale days of water to a given mean, so that each keeps its sign and zeros stay zeros."""

import math

from xsynth.kernels.runtime import Floats, inlined


@inlined()
def mean_of(days: Floats) -> float:
    total = 0.0
    for day in range(len(days)):
        total += days[day]
    return total / len(days)


@inlined()
def mean_below_zero(days: Floats) -> float:
    """The negative days' part of the mean, as a positive number."""
    total = 0.0
    for day in range(len(days)):
        total -= min(days[day], 0.0)
    return total / len(days)


@inlined()
def factors_by_sign(above: float, below: float, wanted: float) -> tuple[float, float]:
    """Factors for the positive and the negative days, with ``up * above - down * below = wanted``.

    One is the inverse of the other. A single factor would explode where the two nearly cancel.
    """
    if below == 0 or above <= 1e-12 * below:
        return wanted / (above - below), wanted / (above - below)
    root = math.sqrt(wanted * wanted + 4 * above * below)
    up = (wanted + root) / (2 * above) if wanted >= 0 else 2 * below / (root - wanted)
    return up, 1 / up


@inlined()
def scale_to_mean(days: Floats, wanted: float) -> None:
    mean, below = mean_of(days), mean_below_zero(days)
    flat = mean == 0 and below == 0
    up, down = factors_by_sign(mean + below, below, wanted)
    for day in range(len(days)):
        days[day] = wanted if flat else days[day] * (up if days[day] >= 0 else down)


@inlined()
def even_out_losses(days: Floats, lowest: float) -> None:
    """Draw the negative days towards their mean until none is below `lowest`, or all are equal."""
    total, count, deepest = 0.0, 0, 0.0
    for day in range(len(days)):
        if days[day] < 0:
            total, count, deepest = total + days[day], count + 1, min(deepest, days[day])
    if deepest < min(lowest, total / max(count, 1)):
        mean = total / count
        kept = max((lowest - mean) / (deepest - mean), 0.0)
        for day in range(len(days)):
            if days[day] < 0:
                days[day] = mean + kept * (days[day] - mean)
