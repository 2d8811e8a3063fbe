"""Choose the window from which each period takes its days.

Every second period chooses first. Those between then know how their neighbours end and begin, and
choose to fit both. A storm so runs on into the next month, yet no period depends on a far one.
"""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.nowak.windows import FEATURES, LEAD_IN, LOW, Library, level
from xsynth.kernels.runtime import Array, Floats, compiled, inlined
from xsynth.kernels.streams import DAILY, STORMS, open_stream, stream_key, uniform

_N_FEATURES = len(FEATURES)
# Any window but the shared one is this much further from a series, in squared logarithms. Less
# keeps its low flows truer, and more keeps its ordinary rises in step with the rain.
_LEAVING = 3.0
# A window whose rises bear no likeness to the rain that was given is this much further again. More
# ties floods to their rain, and lets their size and low flows count for less.
_UNLIKENESS = 16.0
_LANES = 32  # Windows are scanned this many at a time.
_STREAM_ROOM = 2**32  # Each period has this many random numbers, one for each day of the record.


class Schedule(NamedTuple):
    """The synthetic periods."""

    kinds: Array  # (period,)
    edges: Array  # their first days, as day numbers, and then the end
    turns: Array  # (period,): 0 and 1 by turns, whatever part of time is in hand
    tilts: Array  # (period, 2): the cost of a window's wet days and of its dry spells

    def during(self, some: slice) -> "Schedule":
        edges = self.edges[some.start : some.stop + 1]
        return Schedule(self.kinds[some], edges, self.turns[some], self.tilts[some])


class Wanted(NamedTuple):
    means: Floats  # (realization, period, guide)
    context: Array  # (realization, period, guide, feature), up to LOW
    realizations: Array  # the numbers of their random streams


class _Need(NamedTuple):
    """What one guide asks of a window in one period."""

    kind: int
    length: int
    shared: int  # the window that all series have drawn together
    features: Array
    weights: Array


class Draws(NamedTuple):
    key: Array
    size_limits: Floats  # the cumulative chance of drawing among 1 nearest window, 2, and so on
    storm_key: Array
    uncertain: bool  # whether each realization has tails of its own

    @classmethod
    def of(cls, seed: int, n_neighbors: int, uncertain: bool, purpose: int = DAILY) -> "Draws":
        key, storm_key = stream_key(seed, purpose), stream_key(seed, STORMS)
        return cls(key, size_limits(n_neighbors), storm_key, uncertain)


def size_limits(n_neighbors: int) -> Floats:
    """An even draw among the K nearest, with these chances of K, gives weights of 1 / rank.

    Unlike a draw of the rank itself, it hardly depends on the order of the nearest. Two scenarios
    that differ a little then mostly take the same window.
    """
    weights = 1 / np.arange(1, n_neighbors + 1)
    chances = (weights - np.append(weights[1:], 0)) / weights
    return np.cumsum(chances) / chances.sum()


@compiled
def choose(library: Library, periods: Schedule, wanted: Wanted, draws: Draws, out: Array) -> None:
    """Fill (realization, period, guide) `out` with positions among the windows of each kind."""
    distances = np.empty(library.starts.shape[1], np.float32)
    room = make_room(library.starts.shape[1])
    # (guide, feature): those of the period, and its weights in the shared and in its own distance.
    ours, weights, own_weights = np.empty((3, out.shape[2], _N_FEATURES), np.float32)
    for turn in range(2):
        for t, kind in enumerate(periods.kinds):
            some, theirs = distances[: library.counts[kind]], library.features[kind]
            for r, number in enumerate(wanted.realizations):
                if (periods.turns[t] + number % 2) % 2 != turn:
                    continue
                lot = lot_of(draws, number, periods.edges[t], len(some))
                structure, tilts = library.structure[kind], periods.tilts[t]
                for w in range(len(some)):
                    some[w] = tilts[0] * structure[0, w] + tilts[1] * structure[1, w]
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
                shared = drawn(some, library.starts[kind], lot, room)
                for g in range(len(ours)):
                    out[r, t, g] = shared
                    if library.guides.knees[g] and wanted.means[r, t, g]:
                        length = periods.edges[t + 1] - periods.edges[t]
                        need = _Need(kind, length, shared, ours[g], own_weights[g])
                        out[r, t, g] = _nearest_to_water(library, g, need, some)


@inlined(fastmath={"contract", "reassoc"})
def _nearest_to_water(library: Library, g: int, need: _Need, distances: Array) -> int:
    """The window that suits guide `g` best, knowing the rain that the shared window gives it.

    The distance of any other is that of its features, plus _LEAVING, plus _UNLIKENESS times one
    less the cosine between that rain and the window's own response.
    """
    kind, length, shared, ours, weights = need
    theirs, means = library.features[kind, g], library.means[kind, g]
    nearest, least = shared, 0.0 if means[shared] else np.inf
    for f in range(_N_FEATURES):
        least += weights[f] * (theirs[f, shared] - ours[f]) ** 2
    if least <= _LEAVING:
        return shared
    distances[:] = _LEAVING
    _add_distances(theirs, ours, weights, distances)
    starts, norms = library.starts[kind], library.response_norms[kind, g]
    given = library.guides.storms[g, starts[shared] : starts[shared] + length]
    given_norm = np.sqrt(_dot(given, given))
    for w in range(len(distances)):
        if distances[w] < least and means[w]:
            product = _dot(given, library.guides.responses[g, starts[w] : starts[w] + length])
            cosine = min(product / (given_norm * norms[w]), 1.0) if product > 0 else 0.0
            distance = distances[w] + _UNLIKENESS * (1 - cosine)
            if distance < least:
                nearest, least = w, distance
    return nearest


@inlined(fastmath={"contract", "reassoc"})
def _dot(one: Array, other: Array) -> np.float32:
    total = np.float32(0)
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@inlined()
def _junction(
    library: Library, periods: Schedule, g: int, means: Floats, chosen: Array, t: int, other: int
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


class Lot(NamedTuple):
    """The random numbers of one period."""

    stream: tuple[np.uint64, np.uint64]
    position: int
    size: int  # of the set of nearest windows


class Room(NamedTuple):
    distances: Array
    windows: Array


@inlined()
def make_room(n_windows: int) -> Room:
    size = n_windows + _LANES
    return Room(np.empty(size, np.float32), np.empty(size, np.int64))


@inlined()
def lot_of(draws: Draws, realization: int, day: int, n_windows: int) -> Lot:
    stream, position, size = open_stream(draws.key, realization), day * _STREAM_ROOM, 1
    draw = uniform(stream, position - 1)
    while size < min(len(draws.size_limits), n_windows) and draw > draws.size_limits[size - 1]:
        size += 1
    return Lot(stream, position, size)


@inlined()
def drawn(distances: Array, starts: Array, lot: Lot, room: Room) -> int:
    """Of the `lot.size` nearest windows, the one whose first day has the lowest random number."""
    bound, count = _bound(distances, lot.size, room.distances), 0
    for first in range(0, len(distances), _LANES // 4):
        run, n_within = distances[first : first + _LANES // 4], 0
        for w in range(len(run)):
            n_within += run[w] <= bound
        for w in range(len(run) if n_within else 0):
            room.distances[count], room.windows[count] = run[w], first + w
            count += run[w] <= bound
    best, lowest = 0, 1.0
    for i in range(count):
        number = uniform(lot.stream, lot.position + starts[room.windows[i]])
        if number < lowest and _rank(room.distances[:count], i) < lot.size:
            best, lowest = room.windows[i], number
    return best


@inlined(fastmath={"nnan", "nsz"})
def _bound(distances: Array, size: int, lanes: Array) -> np.float32:
    """A distance within which lie at least `size` windows, and seldom many more."""
    n_runs = len(distances) // _LANES
    if size > _LANES or not n_runs:
        return _bound_by_bisection(distances, size)
    for lane in range(_LANES):
        lanes[lane] = distances[lane]
    for first in range(_LANES, n_runs * _LANES, _LANES):
        run = distances[first : first + _LANES]
        for lane in range(_LANES):
            lanes[lane] = run[lane] if run[lane] < lanes[lane] else lanes[lane]
    bound = np.float32(3e38)
    for lane in range(_LANES):
        candidate, within = lanes[lane], np.int32(0)
        for other in range(_LANES):
            within = np.int32(within + (lanes[other] <= candidate))
        bound = candidate if within >= size and candidate < bound else bound
    return bound


@inlined(fastmath={"nnan", "nsz"})
def _bound_by_bisection(distances: Array, size: int) -> np.float32:
    """A sort would do, but takes seconds to compile."""
    low = high = distances[0]
    for distance in distances:
        low, high = min(low, distance), max(high, distance)
    for _ in range(24):
        middle, n_within = np.float32((low + high) / 2), 0
        for w in range(len(distances)):
            n_within += distances[w] <= middle
        low, high = (low, middle) if n_within >= size else (middle, high)
        if size <= n_within < 2 * size:
            break
    return high


@inlined()
def _rank(distances: Array, i: int) -> int:
    """From 0. Of equal distances, the earlier comes first."""
    rank = 0
    for other in range(len(distances)):
        rank += (distances[other] < distances[i]) | (
            (distances[other] == distances[i]) & (other < i)
        )
    return rank
