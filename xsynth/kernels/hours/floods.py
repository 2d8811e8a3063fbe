"""Hours of a flow, which are scaled to their day and joined at midnight."""

import numpy as np

from xsynth.kernels.runtime import Floats, inlined

_ARCH = 4 * (np.arange(24) / 24) * (1 - np.arange(24) / 24)
_MOST_TILT = 50.0  # by which a midnight's flow is multiplied or divided


@inlined()
def fill(hours: Floats, start: float, end: float, mean: float) -> None:
    """Tilt 25 scaled `hours` to `start` and `end` at midnight, and arch them back to their mean."""
    first = min(max(start / hours[0], 1 / _MOST_TILT), _MOST_TILT) if hours[0] > 0 else 1.0
    last = min(max(end / hours[24], 1 / _MOST_TILT), _MOST_TILT) if hours[24] > 0 else 1.0
    factor, step = first, (last / first) ** (1 / 24)
    for h in range(24):
        hours[h] *= factor
        factor *= step
    for _ in range(8):
        total = arched = 0.0
        for h in range(24):
            total, arched = total + hours[h], arched + hours[h] * _ARCH[h]
        needed = (24 * mean - total) / arched if arched > 0 else 0.0
        # Small steps keep every hour above zero.
        for h in range(24):
            hours[h] *= 1 + max(needed, -0.3) * _ARCH[h]
        if needed >= -0.3:
            break
    total = hours[:24].sum()
    for h in range(24):
        hours[h] *= 24 * mean / total
