"""Hours of a quantity that changes smoothly: shifted, joined at midnight, and held to its limits.

Each function changes a day's 25 values in place. The last is the next day's first hour.
"""

import numpy as np

from xsynth.kernels.runtime import Floats, inlined

# The mean is met within the limits in at most this many rounds, and then by a cruder step.
_ROUNDS = 6


def _ramp(end: int) -> Floats:
    """A curve that is 1 at one midnight and 0 at the other, and has no mean over the day."""
    share = np.arange(25) / 24
    # It levels off towards midnight, so that the step across that stays the donor's own.
    line = np.sin(np.pi / 2 * (share if end else 1 - share)) ** 2
    arch = np.sin(np.pi * share) ** 1.2
    return np.asarray(line - arch * line[:24].sum() / arch[:24].sum())


_FROM_START, _FROM_END = _ramp(0), _ramp(1)


@inlined()
def bend(hours: Floats, start: float, end: float, turn: float) -> None:
    """To the levels of its two midnights. One that is NaN stays as it is."""
    start_gap = 0.0 if np.isnan(start) else short_way(start - hours[0], turn)
    end_gap = 0.0 if np.isnan(end) else short_way(end - hours[24], turn)
    for h in range(25):
        hours[h] += start_gap * _FROM_START[h] + end_gap * _FROM_END[h]


@inlined()
def settle(hours: Floats, mean: float, floor: float, ceiling: float) -> None:
    """Meet the mean within the limits. Hours that are at one stay there as long as others move."""
    mean = min(max(mean, floor), ceiling)
    for _ in range(_ROUNDS):
        lacking, n_free = 24 * mean, 0
        for h in range(24):
            hours[h] = min(max(hours[h], floor), ceiling)
            lacking, n_free = lacking - hours[h], n_free + (floor < hours[h] < ceiling)
        passed = n_free == 0
        for h in range(24):
            if floor < hours[h] < ceiling:
                hours[h] += lacking / n_free
                passed |= not floor <= hours[h] <= ceiling
        if not passed:
            return
    # What is still lacking is made up by drawing all hours towards one limit.
    total = 0.0
    for h in range(24):
        hours[h] = min(max(hours[h], floor), ceiling)
        total += hours[h]
    limit = floor if total > 24 * mean else ceiling
    for h in range(24 if total != 24 * mean else 0):
        if np.isinf(limit):
            hours[h] += mean - total / 24
        else:
            hours[h] = limit + (hours[h] - limit) * (mean - limit) / (total / 24 - limit)


@inlined(fastmath={"reassoc", "contract"})
def meet_extremes(hours: Floats, low: float, high: float, mean: float) -> None:
    """Stretch the day to its lowest and highest, and bow it to its `mean`, unless that is NaN.

    The bow is u / (u + k (1 - u)), which keeps the order of the hours and both ends.
    """
    least = most = hours[0]
    for h in range(24):
        least, most = min(least, hours[h]), max(most, hours[h])
    for h in range(25):
        # A flat donor has no shape to lend, and gets the coldest dawn and the warmest afternoon.
        flat = 1 - abs((h - 3) % 24 - 12) / 12
        hours[h] = min(max((hours[h] - least) / (most - least), 0), 1) if most > least else flat
    wanted, log_k = 24 * (mean - low) / (high - low), 0.0
    for _ in range(40 if high > low and not np.isnan(mean) else 0):
        k, total, slope = np.exp(log_k), 0.0, 0.0
        for h in range(24):
            bowed = hours[h] / (hours[h] + k * (1 - hours[h]))
            total, slope = total + bowed, slope + bowed * (1 - bowed)
        if abs(total - wanted) < 1e-3 or slope < 1e-6:
            break
        log_k += min(max((total - wanted) / slope, -1), 1)
    k = np.exp(log_k)
    for h in range(25):
        bowed = hours[h] / (hours[h] + k * (1 - hours[h]))
        # The warmest hour is set apart, since rounding would leave it just under the limit.
        hours[h] = high if hours[h] == 1 else low + (high - low) * bowed


@inlined()
def short_way(angle: float, turn: float) -> float:
    return angle - turn * np.floor(angle / turn + 0.5) if turn else angle


@inlined()
def face(hours: Floats, bearing: float, floor: float, turn: float) -> None:
    """Turn all hours, so that their mean direction is `bearing`."""
    east = north = 0.0
    for h in range(24):
        angle = hours[h] * (2 * np.pi / turn)
        east, north = east + np.sin(angle), north + np.cos(angle)
    by = bearing - np.arctan2(east, north) * turn / (2 * np.pi)
    for h in range(24):
        hours[h] = (hours[h] + by - floor) % turn + floor
