"""Make the first synthetic days carry on from the last observed one.

A trace has a day of its own in the place of that one. The difference between the two is added to
the days that follow, and fades as the series' memory does. Later days then make up the period's
sum.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xsynth.kernels.adjustments.remainders import level
from xsynth.kernels.runtime import Array, Floats

_LONGEST_MEMORY = 0.99  # A store's is 1, which would leave its later days no room to move.
_DAYS_OF_FADING = 21  # What is left of the difference after so many more days is dropped.
# The difference may fade at these speeds, of which the slowest that suits the period is taken.
_SPEEDS = 1, 1.4, 2, 2.8, 4, 5.6, 8
# Meeting a period's sum leaves each day at least this share of itself. A lower share lets floods
# recede faster, and deepens low flows.
_MOST_SQUEEZED = 0.5


class Memory(NamedTuple):
    """Each is by series."""

    correlation: Floats  # of one day with the next
    knee: Floats  # of water, which differs by a ratio above this level; 0 for weather
    storms: Array  # whether it falls in storms, which have no level to carry on
    copied: Array  # whether its days are never changed


class _Fading(NamedTuple):
    correlation: float
    since: Array  # by day: the days since the last that is fixed
    until: Array  # and those until the next


def carry_on(days: Floats, edges: Array, observed: Floats, means: Floats, memory: Memory) -> None:
    """Change (realization, series, day) `days`, to meet (realization, period, series) `means`.

    `edges` are those of the periods. The first begins at day 1, and day 0 is the eve. `observed` is
    (day, series) from the eve on, with NaN for each day that is not known.
    """
    for s in range(days.shape[1]):
        its_days, known = days[:, s], np.flatnonzero(~np.isnan(observed[:, s]))
        if not len(known):
            continue
        last, knee = known[-1], memory.knee[s]
        signed = (
            min(its_days[:, : edges[min(2, len(edges) - 1)]].min(), observed[known, s].min()) < 0
        )
        knee = 0.0 if signed else knee
        gap = level(observed[last, s], knee) - level(its_days[:, last], knee)
        gap = gap * (memory.correlation[s] > 0 and not memory.storms[s])
        its_days[:, known] = observed[known, s]
        if memory.copied[s]:
            continue
        fading = min(memory.correlation[s], _LONGEST_MEMORY) * (not memory.storms[s])
        for t, (first, stop) in enumerate(pairwise(edges)):
            free = np.setdiff1d(np.arange(first, stop), known)
            if first > edges[1] + _DAYS_OF_FADING:
                break
            if not len(free):
                continue
            wanted = means[:, t, s] * (stop - first) - observed[known[known >= first], s].sum()
            end, since = its_days[:, stop - 1].copy(), abs(free - max(last, first - 1))
            # A later period must also stay joined to the one after it.
            until = stop - free if t else np.full(len(free), np.inf)
            its_days[:, free] = _joined(
                its_days[:, free], gap, wanted, _Fading(fading, since, until), knee
            )
            gap = (level(its_days[:, stop - 1], knee) - level(end, knee)) * (fading > 0)


def _joined(days: Floats, gap: Floats, wanted: Floats, fading: _Fading, knee: float) -> Floats:
    """(realization, day) values that start from their `gap`, and add up to what is `wanted`.

    A flood recedes faster than a river's usual memory says. If it did not, it could use up the
    period's water, and leave the later days far too low.
    """
    joined, settled = np.empty(days.shape), np.zeros(len(days), bool)
    for speed in _SPEEDS if knee else _SPEEDS[:1]:
        left = fading.correlation ** (speed * fading.since)
        room = (1 - left) * (1 - fading.correlation ** (speed * fading.until))
        moved = _moved(days, gap[:, None] * left, knee)
        fitted = _with_sum(moved, wanted, room, multiplied=knee > 0)
        joined[~settled] = fitted[~settled]
        settled |= (fitted >= _MOST_SQUEEZED * moved).all(axis=1)
    return joined


def _moved(days: Floats, by: Floats, knee: float) -> Floats:
    if not knee:
        return days + by
    return np.where(by == 0, days, knee * np.sinh(np.maximum(level(days, knee) + by, 0)))


def _with_sum(days: Floats, wanted: Floats, room: Floats, multiplied: bool) -> Floats:
    """(realization, day) values, each moved in proportion to its `room` until they add up."""
    if not multiplied:
        return days + (wanted - days.sum(axis=1))[:, None] * room / room.sum()
    dry = wanted <= 1e-9 * days.sum(axis=1)
    wanted, days = np.where(dry, 1, wanted), days.copy()
    days[~days.any(axis=1), room.argmax()] = 1  # The water has to come on some day.
    log_factor = np.zeros((len(days), 1))
    for _ in range(30):  # Newton's method, on the logarithm of the sum, which is convex.
        scaled = days * np.exp(log_factor * room)
        total, slope = scaled.sum(axis=1), (scaled * room).sum(axis=1)
        log_factor[:, 0] += np.clip(np.log(wanted / total) * total / slope, -20, 20)
    return np.where(dry[:, None], 0, scaled * (wanted / total)[:, None])
