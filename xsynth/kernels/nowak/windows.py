"""The k-NN search: the observed windows from which a period may take its days, and their choice.

Windows are compared on each series itself or, among many, on the means of regions. Either is called
a guide.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from xsynth.kernels import streams
from xsynth.kernels.dependence import dot, standardise
from xsynth.kernels.runtime import Array, Floats, compiled, inlined
from xsynth.kernels.streams import DAILY, STORMS, open_stream, uniform

# --------------------------------------------------------------------------------------------------
# The record's windows, and the features on which they are compared.

# The k-NN search compares at most this many series, or else the means of regions. More suit each
# series better, and cost memory and time in proportion.
MOST_GUIDES, N_REGIONS = 128, 32
# The quantile of a guide's non-zero days below which its logarithm turns straight, to pass through
# zero. Lower tells trickles apart more finely, and lets them decide more.
_KNEE = 0.02
# A series is a river if its daily autocorrelation passes this. Rain has about 0.3, and rivers 0.8.
_RIVER_MEMORY = 0.6
# A river answers to each rain gauge by this power of their correlation. More ties it to its own
# basin's rain, and less to its neighbours' floods.
_LINK_POWER = 4

# A window may start this many days from the period's date. More give more variety, and blur the
# seasons.
SHIFT_DAYS = 7
# This many windows are enough. If there are twice as many, every second one is used, to save time.
_ENOUGH = 500
# A river's context holds this many past months, and half as many on either side for its low point.
PAST_MONTHS = 6

# What describes a period, in each guide: its size in logarithms and in square roots; its contrasts
# with the periods before and after it and with the past months; its lowest day; and its contrasts
# with the day before it and with its own last day.
FEATURES = SIZE, ROOT, BEFORE, AFTER, PAST, LOW, LEAD_IN, LAST_DAY = range(8)
# A contrast weighs this much in the k-NN distance, where a period's size weighs 1. More joins
# periods better, and needs more scaling of their days.
_CONTEXT_WEIGHT = 0.5
# The size of rain, or of a store, weighs this much in its own distance, where a river's weighs 1.
# Less keeps it on the shared window with the other weather, and turns showers into great storms.
_SIZE_WEIGHT_OF_RAIN = 0.1

Beside = Callable[[int], Array]  # n -> the (..., guide) means n periods on, or NaN where unknown


class Guides(NamedTuple):
    days: Array  # (guide, day)
    knees: Floats  # (guide,): 0 for weather, which takes no logarithm
    memory: Floats  # (guide,): the correlation of one day with the next; 0 if it is not carried on
    rivers: Array  # (guide,): whether it is water that remembers the past months
    storms: Array  # (guide, day): the heavy rain that drives it
    responses: Array  # (guide, day): its own answer to that: a river's rise on the day after

    @classmethod
    def of(
        cls, days: Array, dates: Array, water: Array, rain: Array, flowing: Array, carried: Array
    ) -> "Guides":
        """`dates` number each day's time of year. The last four are by guide."""
        knees, memory = np.zeros((2, len(days)))
        for g, row in enumerate(days):
            known = ~np.isnan(row)
            if water[g]:
                sizes = abs(row[known & (row != 0)])
                knees[g] = np.quantile(sizes, _KNEE) if len(sizes) else 1
            anomalies = np.where(known, levels(row.astype(np.float64), knees[g]), 0)
            usual = np.bincount(dates, anomalies) / np.maximum(np.bincount(dates, known), 1)
            anomalies = (anomalies - usual[dates]) * known
            memory[g] = (anomalies[1:] * anomalies[:-1]).sum() / max(
                (anomalies * anomalies).sum(), 1e-20
            )
        memory = memory.astype(np.float32).clip(0, 1).astype(np.float64) * carried
        rivers = water & flowing & (memory > _RIVER_MEMORY)
        return cls(days, knees, memory, rivers, *_storms_and_responses(days, water, rain))


def _storms_and_responses(days: Array, water: Array, rain: Array) -> tuple[Array, Array]:
    """Both are blurred by a day. In a record without rain, the rivers' rises stand for it."""
    storms, responses = np.zeros((2, *days.shape), np.float32)
    if not water.any():
        return storms, responses
    amounts, rain = np.nan_to_num(days[water]).clip(0), rain[water]
    rises = np.diff(amounts, prepend=amounts[:, :1]).clip(0)
    pulses, drivers = np.where(rain[:, None], amounts, rises), rain if rain.any() else ~rain
    timing = standardise(uniform_filter1d(np.sqrt(pulses), 3).astype(np.float64), axis=1)
    links = (timing @ timing[drivers].T / days.shape[1]).clip(0) ** _LINK_POWER
    links = (links / links.sum(axis=1, keepdims=True).clip(1e-30)).round(6)
    storms[water] = gaussian_filter1d(links @ (pulses[drivers] ** (2 if rain.any() else 1)), 1)
    answers = gaussian_filter1d(np.roll(rises, -1 if rain.any() else 0, axis=1), 1)
    responses[water] = np.where(rain[:, None], storms[water], answers)
    return storms, responses


@inlined()
def level(value: Any, knee: Any) -> Any:
    return np.arcsinh(value / knee)


def levels(values: Array, knees: Any) -> Array:
    """Of (..., guide) values: logarithms of water, and weather as it is."""
    return np.where(
        knees > 0, level(values, np.where(knees > 0, knees, 1).astype(values.dtype)), values
    )


def regions(days: Array, families: Array) -> Array:
    """The guide of each of the (series, day) rows. A region holds series of one family only."""
    if len(days) <= MOST_GUIDES:
        return np.arange(len(days))
    from scipy.cluster.vq import vq

    guide, months = np.empty(len(days), np.int64), np.arange(0, days.shape[1], 30)
    for family in np.unique(families):
        members = np.flatnonzero(families == family)
        sums = np.array([np.add.reduceat(np.nan_to_num(days[s]), months) for s in members])
        anomalies = standardise(np.cbrt(sums), axis=1)
        # Each next centre is the series that is least like any so far.
        centres, likeness = [0], np.full(len(members), -np.inf)
        while len(centres) < N_REGIONS * len(members) // len(days):
            likeness = np.maximum(likeness, anomalies @ anomalies[centres[-1]])
            likeness[centres] = np.inf
            centres.append(int(likeness.argmin()))
        guide[members] = family * N_REGIONS + vq(anomalies, anomalies[centres])[0]
    return np.unique(guide, return_inverse=True)[1]


def averaging(guide: Array, counted: Array) -> Any:
    """The sparse (guide, series) matrix that takes the means of the series that are `counted`."""
    shares = (counted / np.bincount(guide)[guide]).astype(np.float32)
    return sparse.csr_array((shares, (guide, np.arange(len(guide)))))


class Windows(NamedTuple):
    """Those of one kind of period, which is a start date and a length."""

    starts: Array
    length: int

    def of(self, days: Array) -> Array:
        """(guide, window, day)."""
        return sliding_window_view(days, self.length, axis=1)[:, self.starts]


class Library(NamedTuple):
    """The windows of each kind are padded to a common count."""

    guides: Guides
    starts: Array  # (kind, window)
    counts: Array  # (kind,)
    means: Floats  # (kind, guide, window)
    features: Array  # (kind, guide, feature, window)
    low_slopes: Floats  # (kind, guide, LOW + 2): of the lowest day, on the `context` and a constant
    weights: Array  # (kind, guide, feature): in the distance that all guides share
    own_weights: Array  # (guide, feature): in that of water by itself
    response_norms: Array  # (kind, guide, window): the Euclidean length of its `responses`
    structure: Array  # (kind, 2, window): its wet days and its dry spells; see `spells`

    def expecting_lows(self, context: Array, kinds: Array) -> Array:
        """A (..., period, guide, feature) `context`, with its expected lowest day for LOW."""
        slopes = self.low_slopes[kinds]
        context[..., LOW] = (context * slopes[..., :-1]).sum(axis=-1) + slopes[..., -1]
        return context


def complete_windows(complete: Array, dates: Array, length: int) -> Array:
    """The first days of the windows near `dates` that are `complete` from the day before."""
    starts = (dates[:, None] + np.arange(-SHIFT_DAYS, SHIFT_DAYS + 1)).ravel()
    starts = starts[(starts >= 1) & (starts + length <= len(complete))]
    gaps = np.append(0, np.cumsum(~complete))
    starts = starts[gaps[starts + length] == gaps[starts - 1]]
    return starts[:: max(1, len(starts) // _ENOUGH)]


def mean_beside(beside: Beside, steps: range) -> Floats:
    """Of those periods that are known. It is summed afresh each time, so no far period matters."""
    total, count = np.zeros(beside(0).shape), np.zeros(beside(0).shape, np.int8)
    for other in map(beside, steps):
        np.add(total, other, out=total, where=(known := ~np.isnan(other)))
        count += known
    return total / count


def context(beside: Beside, per_year: int, knees: Floats) -> Array:
    """(..., guide, feature), up to LOW, which holds the lowest of the periods around."""
    mean, n_past = beside(0), PAST_MONTHS * per_year // 12
    past, low = mean_beside(beside, range(-n_past, 1)), mean
    for n in range(-n_past // 2, n_past // 2 + 1):
        low = np.fmin(low, beside(n))
    before, after = (np.where(np.isnan(other), mean, other) for other in map(beside, (-1, 1)))
    size, *others, low = (
        levels(x.astype(np.float32), knees) for x in (mean, before, after, past, low)
    )
    root = np.where(knees > 0, np.sign(mean) * np.sqrt(abs(mean)), mean)
    return np.stack([size, root, *(x - size for x in others), low], axis=-1, dtype=np.float32)


def build_library(guides: Guides, kinds: Sequence[Windows], per_year: int) -> Library:
    days, knees = guides.days, guides.knees
    known = ~np.isnan(days.T)
    sums, tally = (
        np.pad(x, ((1, 0), (0, 0))).cumsum(0, np.float64)
        for x in (np.where(known, days.T, 0), known)
    )
    energy = np.pad(guides.responses**2, ((0, 0), (1, 0))).cumsum(1, np.float64)
    counts = np.array([len(kind.starts) for kind in kinds])
    shape = len(kinds), len(days), counts.max()
    shared, alone = _emphasis(guides)
    library = Library(
        guides,
        np.zeros(shape[::2], np.int64),
        counts,
        np.zeros(shape),
        np.zeros((*shape[:2], len(FEATURES), shape[2]), np.float32),
        np.zeros((*shape[:2], LOW + 2)),
        np.zeros((*shape[:2], len(FEATURES)), np.float32),
        alone,
        np.zeros(shape, np.float32),
        np.zeros((len(kinds), 2, shape[2]), np.float32),
    )
    for k, (starts, length) in enumerate(kinds):

        @functools.cache
        def beside(n: int, starts: Array = starts, length: int = length) -> Array:
            first, stop = (np.clip(starts + length * m, 0, days.shape[1]) for m in (n, n + 1))
            whole = tally[stop] - tally[first] == length
            return np.where(whole, (sums[stop] - sums[first]) / length, np.nan)

        features, n = context(beside, per_year, knees), len(starts)
        lowest = levels(kinds[k].of(days).min(axis=-1).T, knees)
        library.low_slopes[k], features[..., LOW] = _regression(features, lowest), lowest
        ends = levels(days.T[[starts - 1, starts + length - 1]], knees) - features[..., SIZE]
        features = np.concatenate([features, np.moveaxis(ends, 0, -1)], axis=-1)
        variance = features.var(axis=0)
        np.divide(shared, variance, out=library.weights[k], where=variance > 1e-10)
        library.starts[k, :n], library.means[k, :, :n] = starts, beside(0).T
        library.response_norms[k, :, :n] = np.sqrt(
            (energy[:, starts + length] - energy[:, starts]).clip(0)
        )
        library.features[k, ..., :n] = np.moveaxis(features, 0, -1)
    return library


def _emphasis(guides: Guides) -> tuple[Floats, Array]:
    """(guide, feature) weights: in the shared distance, before it is standardised, and alone.

    Shared sizes are square roots, so that storms count. A river alone goes by logarithms.
    """
    shared = np.zeros((len(FEATURES), len(guides.days)))
    shared[ROOT], shared[LOW] = 1, guides.rivers
    shared[[BEFORE, AFTER]] = _CONTEXT_WEIGHT * guides.memory**4  # what is left after a few days
    shared[PAST] = _CONTEXT_WEIGHT * guides.rivers
    shared[[LEAD_IN, LAST_DAY]] = _CONTEXT_WEIGHT * (guides.memory > 0)
    alone = shared.copy()
    alone[SIZE], alone[ROOT] = 1, 0
    alone *= guides.rivers
    alone[SIZE, (guides.knees > 0) & ~guides.rivers] = _SIZE_WEIGHT_OF_RAIN
    return shared.T, np.ascontiguousarray(alone.T, np.float32)


def _regression(features: Array, wanted: Array) -> Floats:
    """(guide, feature + 1), from (window, guide, feature). A little ridge settles it."""
    x = np.pad(features.astype(np.float64), ((0, 0), (0, 0), (0, 1)), constant_values=1)
    moments, slopes = np.einsum("wgi,wgj->gij", x, x), np.arange(features.shape[-1])
    # The second term tells only if features are so large that rounding would swallow the first.
    moments[:, slopes, slopes] += 0.01 * len(x) + 1e-9 * moments[:, slopes, slopes]
    return np.linalg.solve(moments, np.einsum("wgi,wg->gi", x, wanted)[..., None])[..., 0]


# --------------------------------------------------------------------------------------------------
# Choose the window from which each period takes its days.
# Every second period chooses first. Those between then know how their neighbours end and begin, and
# choose to fit both. A storm so runs on into the next month, yet no period depends on a far one.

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
        key, storm_key = streams.stream_key(seed, purpose), streams.stream_key(seed, STORMS)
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
    given_norm = np.sqrt(dot(given, given))
    for w in range(len(distances)):
        if distances[w] < least and means[w]:
            product = dot(given, library.guides.responses[g, starts[w] : starts[w] + length])
            cosine = min(product / (given_norm * norms[w]), 1.0) if product > 0 else 0.0
            distance = distances[w] + _UNLIKENESS * (1 - cosine)
            if distance < least:
                nearest, least = w, distance
    return nearest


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
