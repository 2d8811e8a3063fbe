"""Choose the window from which each period takes its days.

Every second period chooses first. Those between then know how their neighbours end and begin, and
choose to fit both. A storm so runs on into the next month, yet no period depends on a far one.
"""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.nowak.guides import level
from xsynth.kernels.nowak.windows import FEATURES, LEAD_IN, LOW, Library
from xsynth.kernels.runtime import Array, Floats, compiled, inlined
from xsynth.kernels.streams import open_stream, uniform

_N_FEATURES = len(FEATURES)
# A river that is this far from the shared window, in squared logarithms, takes one of its own.
# Lower keeps its low flows truer, and its floods less in step with the rain and with other rivers.
_MOST_MISFIT = 4.0
_RUN = 32  # windows that are passed over at one glance, if none of them is nearer


class Periods(NamedTuple):
    """The synthetic periods."""

    kinds: Array  # (period,)
    edges: Array  # their first days, as day numbers, and then the end
    turns: Array  # (period,): 0 and 1 by turns, whatever part of time is in hand

    def during(self, some: slice) -> "Periods":
        return Periods(self.kinds[some], self.edges[some.start : some.stop + 1], self.turns[some])


class Wanted(NamedTuple):
    means: Floats  # (realization, period, guide)
    context: Array  # (realization, period, guide, feature), up to LOW
    realizations: Array  # the numbers of their random streams


class Draws(NamedTuple):
    key: Array
    rank_limits: Floats  # the cumulative chance of the nearest window, the second, and so on


@compiled
def choose(library: Library, periods: Periods, wanted: Wanted, draws: Draws, out: Array) -> None:
    """Fill (realization, period, guide) `out` with positions among the windows of each kind."""
    distances = np.empty(library.starts.shape[1], np.float32)
    nearest = np.empty(len(draws.rank_limits), np.int64)
    # (guide, feature): those of the period, and its weights in the shared and in its own distance.
    ours, weights, own_weights = np.empty((3, out.shape[2], _N_FEATURES), np.float32)
    for turn in range(2):
        for t, kind in enumerate(periods.kinds):
            some, theirs = distances[: library.counts[kind]], library.features[kind]
            for r, number in enumerate(wanted.realizations):
                if (periods.turns[t] + number % 2) % 2 != turn:
                    continue
                draw, rank = uniform(open_stream(draws.key, number), periods.edges[t]), 0
                while rank < min(len(nearest), len(some)) - 1 and draw > draws.rank_limits[rank]:
                    rank += 1
                some[:] = 0
                for g in range(len(ours)):
                    means, chosen = wanted.means[r, :, g], out[r, :, g]
                    for f in range(_N_FEATURES):
                        other = t - 1 if f == LEAD_IN else t + 1
                        known = f < LEAD_IN or (turn == 1 and 0 <= other < len(means))
                        ours[g, f] = wanted.context[r, t, g, f] if f < LEAD_IN else 0
                        if known and f >= LEAD_IN:
                            ours[g, f] = _junction(library, periods, g, means, chosen, t, other)
                        weights[g, f] = library.weights[kind, g, f] if known else 0
                        own_weights[g, f] = library.own_weights[g, f] if known else 0
                    # A wet period's lowest day is no low flow, and aiming at it would blunt floods.
                    weights[g, LOW] *= means[t] < 1
                    _add_distances(theirs[g], ours[g], weights[g], some)
                shared = _ranked(some, rank, nearest)
                for g in range(len(ours)):
                    out[r, t, g], misfit = shared, 0.0
                    for f in range(_N_FEATURES):
                        misfit += own_weights[g, f] * (theirs[g, f, shared] - ours[g, f]) ** 2
                    if misfit > _MOST_MISFIT:
                        some[:] = 0
                        _add_distances(theirs[g], ours[g], own_weights[g], some)
                        out[r, t, g] = _ranked(some, rank, nearest)


@inlined()
def _junction(
    library: Library, periods: Periods, g: int, means: Floats, chosen: Array, t: int, other: int
) -> float:
    """The last day before period `t` and the `other` meet, as the other's window has it."""
    kind, window, knee = periods.kinds[other], chosen[other], library.guides.knees[g]
    length = periods.edges[other + 1] - periods.edges[other] if other < t else 0
    day = library.guides.days[g, library.starts[kind, window] + length - 1]
    mean = library.means[kind, g, window]
    if not knee:
        return day - mean + means[other] - means[t]
    scaled = day * means[other] / mean if mean > 0 and means[other] >= 0 else means[other]
    return level(scaled, knee) - level(means[t], knee)


@inlined(fastmath={"contract"})
def _add_distances(theirs: Array, ours: Array, weights: Array, distances: Array) -> None:
    """One guide's. Four features go in each pass over the windows, which halves the time."""
    for f in range(0, _N_FEATURES, 4):
        a, b, c, d = theirs[f], theirs[f + 1], theirs[f + 2], theirs[f + 3]
        xa, xb, xc, xd = ours[f], ours[f + 1], ours[f + 2], ours[f + 3]
        wa, wb, wc, wd = weights[f], weights[f + 1], weights[f + 2], weights[f + 3]
        for w in range(len(distances)):
            ea, eb, ec, ed = a[w] - xa, b[w] - xb, c[w] - xc, d[w] - xd
            distances[w] += (wa * ea * ea + wb * eb * eb) + (wc * ec * ec + wd * ed * ed)


@inlined()
def _ranked(distances: Array, rank: int, nearest: Array) -> int:
    """The window at `rank` in order of distance."""
    worst, held = np.float32(np.inf), 0
    for first in range(0, len(distances), _RUN):
        run, nearer = distances[first : first + _RUN], 0
        for w in range(len(run)):
            nearer += run[w] < worst
        for w in range(first, first + len(run) if nearer else 0):
            if distances[w] < worst:
                place = min(held, rank)
                while place > 0 and distances[nearest[place - 1]] > distances[w]:
                    nearest[place] = nearest[place - 1]
                    place -= 1
                nearest[place], held = w, held + 1
                worst = distances[nearest[rank]] if held > rank else worst
    return nearest[rank] if held > rank else 0
