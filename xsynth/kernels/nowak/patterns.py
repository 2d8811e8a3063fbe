"""The compiled disaggregator: choose a window for each period, scale it, and join the periods."""

import math

import numpy as np

from xsynth.kernels.nowak.scaling import (
    even_out_losses,
    factors_by_sign,
    mean_below_zero,
    mean_of,
    scale_to_mean,
)
from xsynth.kernels.nowak.windows import BEFORE, LOG_SIZE, PEAK_ALLOWANCE, SIZE, Library, contrast
from xsynth.kernels.runtime import Array, Floats, compiled, inlined
from xsynth.kernels.streams import open_stream, uniform

# In the distance, for smooth series, where a period's size weighs 1. More joins the periods more
# naturally, but stretches their patterns further.
_CONTEXT_WEIGHT = 0.8  # in a dry period; a flood's shape owes little to its neighbours
_UNFIT_PENALTY = 4.0  # for each series that would have to borrow another window
_BLEND_DAYS = 3
_BLEND_PASSES = 2
_MAX_LIFT = 1.5  # of a day above the other side's; more closes a gap sooner, and invents peaks
_FLOOD = 3.0  # times a series' mean; lower spares more peaks in blending, and fewer low flows
_MAX_SHARPENING = 0.4
# A river whose flow is this many times the shared window's, or as many times less, takes a window
# of its own. Lower keeps low flows truer, and storms less in step between sites.
_MAX_MISMATCH = 4.0
_LOG_SIZE_WEIGHT = 4.0  # against the context, in choosing that window


@compiled
def disaggregate(
    library: Library,
    targets: Floats,
    kinds: Array,
    edges: Array,
    key: Array,
    realizations: Array,
    rank_limits: Floats,
    unit: Floats,
    out: Floats,
) -> None:
    """Fill (realization, day, series) `out` so that its period means are `targets` times `unit`.

    `edges` are the periods' first days, as day numbers. `rank_limits` is the cumulative
    probability of choosing the nearest window, the second nearest, and so on.
    """
    n_periods, n_series = targets.shape[1:]
    distances = np.empty(library.starts.shape[1], np.float32)
    nearest = np.empty(len(rank_limits), np.int64)
    nearest_distances = np.empty(len(rank_limits), np.float32)
    lead_ins = np.empty((n_periods, n_series))
    for r in range(len(targets)):
        stream, target, days = open_stream(key, realizations[r]), targets[r], out[r]
        for t in range(n_periods):
            kind, first, stop = kinds[t], edges[t] - edges[0], edges[t + 1] - edges[0]
            some = distances[: library.counts[kind]]
            around = target[max(t - 1, 0)], target[min(t + 1, n_periods - 1)]
            known = t > 0, t + 1 < n_periods
            _measure(library, kind, target[t], some)
            for s in range(n_series):
                _add_context(library, kind, s, target[t, s], around, known, some)
            draw, rank = uniform(stream, edges[t]), 0
            while rank < min(len(rank_limits), len(some)) - 1 and draw > rank_limits[rank]:
                rank += 1
            shared = _ranked(some, rank, nearest, nearest_distances)
            for s in range(n_series):
                window, wanted = shared, target[t, s]
                if not _suits(library, kind, s, shared, wanted):
                    _measure_alone(library, kind, s, wanted, some)
                    _add_context(library, kind, s, wanted, around, known, some)
                    window = _ranked(some, rank, nearest, nearest_distances)
                    if not _reaches(library, kind, s, window, wanted):
                        window = nearest[0]
                lead_ins[t, s] = _fill(days[first:stop, s], library, kind, s, window, wanted)
        for s in range(n_series):
            if library.smooth[s]:
                _blend(days[:, s], edges, target[:, s], lead_ins[:, s], library.shifted[s])
            for day in range(len(days)):
                days[day, s] *= unit[s]


@inlined()
def _size(library: Library, kind: int, s: int, value: float) -> np.float32:
    plain = value if library.shifted[s] else math.copysign(math.sqrt(abs(value)), value)
    return np.float32(plain * library.feature_scales[kind, SIZE, s])


@inlined()
def _measure(library: Library, kind: int, target: Floats, distances: Array) -> None:
    for w in range(len(distances)):
        distances[w] = 0
    for s in range(len(target)):
        own, ceilings = library.features[kind, SIZE, s], library.ceilings[kind, s]
        wanted, feature = np.float32(target[s]), _size(library, kind, s, target[s])
        for w in range(len(distances)):
            penalty = np.float32(_UNFIT_PENALTY) if wanted > ceilings[w] else np.float32(0)
            distances[w] += (own[w] - feature) * (own[w] - feature) + penalty
        if library.signed[s] and wanted:
            for w in range(len(distances)):
                distances[w] += np.float32(_UNFIT_PENALTY) * (wanted < library.floors[kind, s, w])


@inlined()
def _add_context(
    library: Library,
    kind: int,
    s: int,
    wanted: float,
    around: tuple[Floats, Floats],
    known: tuple[bool, bool],
    distances: Array,
) -> None:
    """A window that starts or ends very low belongs beside a dry period, and nowhere else.

    `around` holds each series' periods before and after, where they are `known`.
    """
    weight = np.float32(_CONTEXT_WEIGHT / (1 + (0.0 if library.shifted[s] else wanted**2)))
    for side in range(2):
        if library.smooth[s] and known[side]:
            other, which = around[side][s], BEFORE + side
            plain = other - wanted
            if not library.shifted[s]:
                plain = contrast(max(other, 0.0), max(wanted, 0.0))
            feature = np.float32(plain * library.feature_scales[kind, which, s])
            theirs = library.features[kind, which, s]
            for w in range(len(distances)):
                distances[w] += weight * (theirs[w] - feature) * (theirs[w] - feature)


@inlined()
def _reaches(library: Library, kind: int, s: int, window: int, wanted: float) -> bool:
    within = library.floors[kind, s, window] <= wanted <= library.ceilings[kind, s, window]
    return within or wanted == 0


@inlined()
def _suits(library: Library, kind: int, s: int, window: int, wanted: float) -> bool:
    if library.smooth[s] and not library.shifted[s] and wanted != 0:
        size = math.asinh(wanted / library.knees[s])
        if abs(library.features[kind, LOG_SIZE, s, window] - size) >= math.log(_MAX_MISMATCH):
            return False
    return _reaches(library, kind, s, window, wanted)


@inlined()
def _measure_alone(library: Library, kind: int, s: int, wanted: float, distances: Array) -> None:
    """Distances for one series. Windows that it would overstretch come last, the least so first."""
    own, ceilings = library.features[kind, LOG_SIZE, s], library.ceilings[kind, s]
    feature, floors = math.asinh(wanted / library.knees[s]), library.floors[kind, s]
    for w in range(len(distances)):
        gap = _LOG_SIZE_WEIGHT * (own[w] - feature) ** 2
        reached = min(max(wanted, floors[w]), ceilings[w])
        unfit = 1e6 * (1 + abs(1 - reached / wanted)) + (1e7 if reached == 0 else 0.0)
        distances[w] = gap if reached == wanted else unfit


@inlined()
def _ranked(distances: Array, rank: int, nearest: Array, nearest_distances: Array) -> int:
    """The window at `rank` in order of distance; `nearest` is left holding those up to it."""
    for place in range(rank + 1):
        nearest[place], nearest_distances[place] = 0, np.inf
    worst = nearest_distances[rank]
    for w in range(len(distances)):
        distance = distances[w]
        if distance < worst:
            place = rank
            while place > 0 and nearest_distances[place - 1] > distance:
                nearest[place] = nearest[place - 1]
                nearest_distances[place] = nearest_distances[place - 1]
                place -= 1
            nearest[place], nearest_distances[place] = w, distance
            worst = nearest_distances[rank]
    return nearest[rank]


@inlined()
def _any_wet_window(source: Floats, length: int, wanted: float) -> tuple[int, float]:
    """The closest wet window of any season, for a period that was never wet in the record."""
    best, best_mean = 0, 0.0
    for start in range(0, len(source) - length + 1, 3):
        mean = 0.0
        for day in range(start, start + length):
            mean += source[day] / length
        if mean > 0 and (best_mean == 0 or abs(mean - wanted) < abs(best_mean - wanted)):
            best, best_mean = start, mean
    return best, best_mean


@inlined()
def _fill(days: Floats, library: Library, kind: int, s: int, window: int, wanted: float) -> float:
    """Fit the pattern to the wanted mean. Returns the day before it, fitted likewise."""
    source, start, mean = (
        library.days[s],
        library.starts[kind, window],
        library.means[kind, s, window],
    )
    if library.shifted[s]:
        for day in range(len(days)):
            days[day] = source[start + day] + (wanted - mean)
        return source[start - 1] + (wanted - mean) if start else math.nan
    if wanted > 0 and library.ceilings[kind, s, window] == 0:
        start, mean = _any_wet_window(source, len(days), wanted)
    pattern = source[start : start + len(days)]
    below = mean_below_zero(pattern) if library.signed[s] else 0.0
    if wanted == 0 or (mean == 0 and below == 0):  # or dry throughout, with no pattern to take
        for day in range(len(days)):
            days[day] = wanted
        return wanted
    up, down = factors_by_sign(mean + below, below, wanted)
    for day in range(len(days)):
        days[day] = pattern[day] * (up if pattern[day] >= 0 else down)
    if library.signed[s] and wanted < library.floors[kind, s, window]:
        lowest = 0.0
        for day in range(len(source)):
            lowest = source[day] if source[day] < lowest else lowest
        even_out_losses(days, PEAK_ALLOWANCE * lowest)
    lead_in = source[start - 1] * up if start else math.nan
    if library.sharpening[s] and wanted > 0 and below == 0:
        plain, power = days[0], library.sharpening[s] * math.log(wanted / mean)
        _sharpen(days, library.log_days[s, start:], wanted, power)
        lead_in *= days[0] / plain if plain else 1.0
    return lead_in


@inlined()
def _sharpen(days: Floats, logs: Floats, wanted: float, power: float) -> None:
    """Raise the pattern to 1 + `power`, to first order, and keep its mean."""
    power = min(max(power, -_MAX_SHARPENING), _MAX_SHARPENING)
    centre = total = 0.0
    for day in range(len(days)):
        centre += days[day] * logs[day]
    centre /= wanted * len(days)
    for day in range(len(days)):
        days[day] *= max(1 + power * (logs[day] - centre), 0.5)
        total += days[day]
    for day in range(len(days)):
        days[day] *= wanted * len(days) / total


@inlined()
def _share_of_gap(own: float, other: float) -> float:
    """The side that is nearer a flood or a low flow moves less, lest its extreme be changed."""
    stiff, other_stiff = (own / _FLOOD) ** 2 + 1 / own, (other / _FLOOD) ** 2 + 1 / other
    return other_stiff / (stiff + other_stiff)


@inlined()
def _raised(day: float, factor: float, other_side: float) -> float:
    """The factor that lifts a trickle to the other side must not make a flood of its neighbour."""
    return day if day <= 0 else min(day * factor, max(day * _MAX_LIFT, other_side))


@inlined()
def _blend(days: Floats, edges: Array, target: Floats, lead_ins: Floats, shifted: bool) -> None:
    """Close the gap at each boundary, keeping the change that the window itself had on that day.

    Each side takes up part of the gap, which fades out; then each period's mean is restored.
    """
    for t in range(1, len(target)):
        first = days[edges[t] - edges[0]]
        lead_ins[t] = lead_ins[t] - first if shifted else lead_ins[t] / first
    for _ in range(_BLEND_PASSES):
        for t in range(1, len(target)):
            edge = edges[t] - edges[0]
            left, right = days[edge - 1], days[edge]
            if not math.isfinite(lead_ins[t]):
                continue
            reach = min(
                _BLEND_DAYS, (min(edges[t] - edges[t - 1], edges[t + 1] - edges[t]) + 1) // 2
            )
            if shifted:
                gap = (right + lead_ins[t] - left) / (2 * reach)
                for k in range(reach):
                    days[edge - 1 - k] += gap * (reach - k)
                    days[edge + k] -= gap * (reach - k)
            elif min(left, right, lead_ins[t], target[t - 1], target[t]) > 0:
                ratio, share = right * lead_ins[t] / left, _share_of_gap(left, right)
                left_step, right_step = ratio ** (share / reach), ratio ** ((share - 1) / reach)
                left_factor = right_factor = 1.0
                for k in range(reach - 1, -1, -1):
                    left_factor, right_factor = left_factor * left_step, right_factor * right_step
                    days[edge - 1 - k] = _raised(days[edge - 1 - k], left_factor, right)
                    days[edge + k] = _raised(days[edge + k], right_factor, left)
        for t in range(len(target)):
            period = days[edges[t] - edges[0] : edges[t + 1] - edges[0]]
            if shifted:
                shift = target[t] - mean_of(period)
                for day in range(len(period)):
                    period[day] += shift
            elif target[t] > 0:
                scale_to_mean(period, target[t])
