"""Make the first synthetic days carry on from the last observed one.

A trace has a day of its own in the place of that one. The difference between the two is added to
the days that follow, and fades as the series' memory does. Later days then make up the period's
sum.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats

_LONGEST_MEMORY = 0.99  # A store's is 1, which would leave its later days no room to move.
_DAYS_OF_FADING = 21  # What is left of the difference after so many more days is dropped.


class Memory(NamedTuple):
    """Each is by series."""

    correlation: Floats  # of one day with the next
    knee: Floats  # of water, which differs by a ratio above this level; 0 for weather
    storms: Array  # whether it falls in storms, which have no level to carry on
    copied: Array  # whether its days are never changed


def carry_on(days: Floats, edges: Array, observed: Floats, means: Floats, memory: Memory) -> None:
    """Change (realization, series, day) `days`, to meet (realization, period, series) `means`.

    `edges` are those of the periods. The first begins at day 1, and day 0 is the eve. `observed` is
    (day, series) from the eve on, with NaN for each day that is not known.
    """
    for s in range(days.shape[1]):
        own, known = days[:, s], np.flatnonzero(~np.isnan(observed[:, s]))
        if not len(known):
            continue
        last, knee = known[-1], memory.knee[s]
        signed = min(own[:, : edges[min(2, len(edges) - 1)]].min(), observed[known, s].min()) < 0
        knee = 0.0 if signed else knee
        gap = _level(observed[last, s], knee) - _level(own[:, last], knee)
        gap = gap * (memory.correlation[s] > 0 and not memory.storms[s])
        own[:, known] = observed[known, s]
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
            end = own[:, stop - 1].copy()
            since = abs(free - max(last, first - 1))
            # A later period must also stay joined to the one after it.
            room = (1 - fading**since) * (1 - fading ** (stop - free) if t else 1)
            moved = _moved(own[:, free], gap[:, None] * fading**since, knee)
            own[:, free] = _with_sum(moved, wanted, room, multiplied=knee > 0)
            gap = (_level(own[:, stop - 1], knee) - _level(end, knee)) * (fading > 0)


def _level(values: Floats, knee: float) -> Floats:
    return np.arcsinh(values / knee) if knee else values


def _moved(days: Floats, by: Floats, knee: float) -> Floats:
    if not knee:
        return days + by
    return np.where(by == 0, days, knee * np.sinh(np.maximum(_level(days, knee) + by, 0)))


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
