"""Scale days of water to a given mean, so that each keeps its sign and zeros stay zeros."""

import math

from xsynth.kernels.runtime import Floats, inlined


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
    mean = below = 0.0
    for day in range(len(days)):
        mean, below = mean + days[day], below - min(days[day], 0.0)
    mean, below = mean / len(days), below / len(days)
    flat = mean == 0 and below == 0
    up, down = factors_by_sign(mean + below, below, wanted)
    for day in range(len(days)):
        days[day] = wanted if flat else days[day] * (up if days[day] >= 0 else down)
