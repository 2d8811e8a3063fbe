"""Make the first synthetic days carry on from the last observed one.

A trace's first period is drawn several times, and it takes the draw that rises and falls today most
as the record does. What difference is left today is added to the days that follow, and fades as the
series' memory does. Later days then make up the period's sum.

Its constants were chosen on the Delaware and susquehanna.nc.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xsynth.kernels.adjustments.remainders import level
from xsynth.kernels.nowak.windows import levels
from xsynth.kernels.runtime import Array, Floats

# The first period is drawn this many times more. More find a closer match to today, take longer,
# and let all traces settle on the same few windows.
N_REDRAWS = 6
_LONGEST_MEMORY = 0.99  # A store's is 1, which would leave its later days no room to move.
_DAYS_OF_FADING = 21  # What is left of the difference after so many more days is dropped.
# The difference may fade at these speeds, of which the slowest that suits the period is taken.
_SPEEDS = 1, 1.4, 2, 2.8, 4, 5.6, 8
# Meeting a period's sum leaves each day at least this share of itself. A lower share lets floods
# recede faster, and deepens low flows.
_MOST_SQUEEZED = 0.5
# Water meets its sum mostly where it rises anyway: a rise by this much, in logarithms, gives as
# much room as a day gives weather. Less keeps recessions truer, and makes the first rise steeper.
_RISE_OF_A_DAY = 0.1
# Any day of water gives this share of that room too. More lets a river creep up without rain, and
# less loads the whole change on a ripple.
_CREEP = 0.1


class Memory(NamedTuple):
    """Each is by series."""

    correlation: Floats  # of one day with the next
    knee: Floats  # of water, which differs by a ratio above this level; 0 for weather
    storms: Array  # whether it falls in storms, which have no level to carry on
    copied: Array  # whether its days are never changed


class Traces(NamedTuple):
    """As if nothing had been observed. Day 0 is the eve of the outlook's first period."""

    days: Floats  # (realization, series, day)
    redrawn: Sequence[Floats]  # likewise, up to the end of the first period
    edges: Array  # of the periods, from 1
    realizations: Array  # the numbers of their random streams


class _Fading(NamedTuple):
    correlation: float
    since: Array  # by day: the days since the last that is fixed
    until: Array  # and those until the next
    freedom: Floats  # (realization, day): like `since`, but water's time passes as it rises
    wet_day: Array  # (realization,): the day that takes the water, if all are dry


def carried_on(traces: Traces, observed: Floats, means: Floats, memory: Memory) -> Floats:
    """The (realization, series, day) days of the outlook, with (realization, period, series) means.

    `observed` is (day, series) from the eve of its first period on, with NaN where not known.
    """
    edges, days = traces.edges, traces.days.copy()
    days[..., : edges[1]] = _in_step_with_today(traces, observed, memory)
    for s in range(days.shape[1]):
        its_days, known = days[:, s], np.flatnonzero(~np.isnan(observed[:, s]))
        near = its_days[:, : edges[min(2, len(edges) - 1)]]
        signed = min(near.min(), observed[known, s].min(initial=0)) < 0
        last, knee = known.max(initial=0), 0.0 if signed else memory.knee[s]
        correlation = min(memory.correlation[s], _LONGEST_MEMORY) * (not memory.storms[s])
        gap = np.nan_to_num(level(observed[last, s], knee) - level(its_days[:, last], knee))
        clock = _clock(near, knee)
        its_days[:, known] = observed[known, s]
        for t, (first, stop) in enumerate(pairwise(edges)):
            if memory.copied[s] or first > edges[1] + _DAYS_OF_FADING:
                break
            if len(free := np.setdiff1d(np.arange(first, stop), known)):
                wanted = means[:, t, s] * (stop - first) - observed[known[known >= first], s].sum()
                fixed = max(last, first - 1)
                fading = _Fading(
                    correlation,
                    since=abs(free - fixed),
                    # A later period must also stay joined to the one after it.
                    until=stop - free if t else np.full(len(free), np.inf),
                    freedom=abs(clock[:, free] - clock[:, [fixed]]),
                    wet_day=traces.realizations % len(free),
                )
                its_days[:, free] = _joined(its_days[:, free], gap, wanted, fading, knee)
            # The next period was made to follow the first draw.
            gap = level(its_days[:, stop - 1], knee) - level(traces.days[:, s, stop - 1], knee)
            clock = _clock(traces.days[:, s, : edges[min(t + 2, len(edges) - 1)]], knee)
    return days[..., 1:]


def _in_step_with_today(traces: Traces, observed: Floats, memory: Memory) -> Floats:
    """Of each trace's draws of the first period, that whose change today is likest the observed.

    All series take the same draw, which keeps a river with its rain and its neighbours.
    """
    draws = [traces.days[..., : traces.edges[1]], *traces.redrawn]
    if len(observed) < 2:
        return draws[0]

    def change(days: Floats) -> Floats:
        """Its square root, so that whether a series rises counts for more than how steeply."""
        yesterday, today = (levels(days[..., len(observed) - n], memory.knee) for n in (2, 1))
        return np.sign(today - yesterday) * np.sqrt(abs(today - yesterday))

    # (draw, realization, series), in which each series weighs the same.
    misfits = (np.array([change(days) for days in draws]) - change(observed.T)) ** 2
    usual = misfits.mean(axis=0)
    misfits = np.divide(misfits, usual, out=np.zeros(misfits.shape), where=usual > 0)
    best = misfits[..., ~memory.copied].sum(axis=-1).argmin(axis=0)
    return np.array([draws[draw][r] for r, draw in enumerate(best)])


def _clock(days: Floats, knee: float) -> Floats:
    """(realization, day): the time that has passed, in days or, for water, mostly in rises."""
    if not knee:
        return np.ones(days.shape).cumsum(axis=1)
    rises = np.diff(level(days, knee), prepend=np.inf).clip(0)
    return np.cumsum(_CREEP + rises / _RISE_OF_A_DAY, axis=1)


def _joined(days: Floats, gap: Floats, wanted: Floats, fading: _Fading, knee: float) -> Floats:
    """(realization, day) values that start from their `gap`, and add up to what is `wanted`.

    A flood recedes faster than a river's usual memory says. If it did not, it could use up the
    period's water, and leave the later days far too low.
    """
    joined, settled = np.empty(days.shape), np.zeros(len(days), bool)
    for speed in _SPEEDS:
        kept = fading.correlation**speed
        moved = _moved(days, gap[:, None] * kept**fading.since, knee)
        room = (1 - kept**fading.freedom) * (1 - kept**fading.until)
        room /= room.max(axis=1, keepdims=True)
        if not knee:
            return moved + room * ((wanted - moved.sum(axis=1)) / room.sum(axis=1))[:, None]
        fitted = _scaled_to(moved, wanted, room, fading.wet_day)
        joined[~settled] = fitted[~settled]
        settled |= (fitted >= _MOST_SQUEEZED * moved).all(axis=1)
        if settled.all():
            break
    return joined


def _moved(days: Floats, by: Floats, knee: float) -> Floats:
    if not knee:
        return days + by
    return np.where(by == 0, days, knee * np.sinh(np.maximum(level(days, knee) + by, 0)))


def _scaled_to(days: Floats, wanted: Floats, room: Floats, wet_day: Array) -> Floats:
    """(realization, day) water that adds up. Each logarithm moves in proportion to its `room`."""
    dry = wanted <= 1e-9 * days.sum(axis=1)
    wanted, days = np.where(dry, 1, wanted), days.copy()
    days[np.arange(len(days)), wet_day] += ~days.any(axis=1)
    log_factor = np.zeros((len(days), 1))
    for _ in range(30):  # Newton's method, on the logarithm of the sum, which is convex.
        scaled = days * np.exp(log_factor * room)
        total, slope = scaled.sum(axis=1), (scaled * room).sum(axis=1)
        log_factor[:, 0] += np.clip(np.log(wanted / total) * total / slope, -20, 20)
    return np.where(dry[:, None], 0, scaled * (wanted / total)[:, None])
