"""Give each synthetic day its hours, from the donors that were chosen."""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.hours import sunlight
from xsynth.kernels.hours.donor_days import Days, DonorDays, Profile, choose, own_roles
from xsynth.kernels.nowak.windows import Draws, drawn, lot_of, make_room
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

# --------------------------------------------------------------------------------------------------
# Hours of rain. A gauge takes those of whichever gauge suits it best on the shared donor day.

# A misfit is the logarithm of a ratio of amounts. A gauge takes a sibling's hours if they suit
# better by the first, and a day of its own if none is within the second. More keeps gauges in step,
# and stretches more showers into storms.
_SIBLING_COST, _MOST_MISFIT = 0.2, 1.2
# A storm that breaks off at midnight adds this to the misfit. More lets storms run on, and keeps
# gauges less in step.
_BREAK_COST = 0.45
# Where a midnight is not yet known, a difference in the day beside it adds this to the misfit.
# Without it, too few storms would run on.
_NEIGHBOUR_COST = 0.3
_COSTS = np.array([_BREAK_COST] * 2 + [_NEIGHBOUR_COST] * 2, np.float32)
# A storm that is scaled up by more than the first also lasts longer. More of the second lowers its
# peak hour further.
_PLAIN_SCALING, _LENGTHENING = 1.3, 0.6


class Sources(NamedTuple):
    """Each is by day: whose hours a wet day takes, and the donor's position in the library."""

    series: Array
    positions: Array


@inlined()
def _choose_gauges(
    library: DonorDays,
    days: Days,
    realization: int,
    s: int,
    means: Floats,
    shared: Array,
    draws: Draws,
) -> Sources:
    """`means` and the `shared` positions are by day. Every second day chooses first."""
    distances, room = np.empty(len(library.donors), np.float32), make_room(len(library.donors))
    amounts, wetness, siblings = library.amounts, library.wetness, library.siblings[s]
    series, positions, wanted = np.full(len(means), -1), shared.copy(), np.empty(4, np.float32)
    roots, joined = np.sqrt(np.maximum(means, 0.0)), library.traits.joined[s]
    to_level = 1 / (library.scales.unit[s] * np.sqrt(library.scales.knee[s]))
    for turn in range(2):
        for t in range((turn + days.numbers[0] + realization % 2) % 2, len(means), 2):
            if means[t] <= 0:
                continue
            # `wanted` holds how wet its midnights are, or else the days beside it; -1 if unknown.
            wanted[0] = wanted[1] = wanted[2] = wanted[3] = -1
            for side, other in enumerate((t - 1, t + 1)):
                if joined and 0 <= other < len(means):
                    if turn and roots[other]:
                        theirs = wetness[series[other], 1 - side, positions[other]]
                        wanted[side] = roots[other] * theirs
                    else:
                        wanted[2 + side] = roots[other] * to_level
            amount, root, least = np.float32(np.log(means[t])), np.float32(roots[t]), _MOST_MISFIT
            for sibling in siblings:
                if sibling >= 0:
                    # It is the sum of `_misfits`, whose slices would cost more than one donor does.
                    misfit = abs(amounts[sibling, shared[t]] - amount)
                    for side in range(len(_COSTS)):
                        apart = abs(wetness[sibling, side, shared[t]] * root - wanted[side])
                        misfit += _COSTS[side] * apart * (wanted[side] >= 0)
                    misfit += _SIBLING_COST * (sibling != s)
                    if misfit < least:
                        series[t], least = sibling, misfit
            if series[t] < 0:
                first, stop = library.seasons[days.dates[t]]
                some, donors = distances[: stop - first], library.donors[first:stop]
                _misfits(amounts[s], wetness[s], first, amount, root, wanted, some)
                donor = drawn(
                    some, donors, lot_of(draws, realization, days.numbers[t], len(some)), room
                )
                # In a dry season, all but the very nearest may be dry.
                donor = donor if library.means[s, donors[donor]] > 0 else int(some.argmin())
                series[t], positions[t] = s, first + donor
    return Sources(series, positions)


@inlined(fastmath={"contract"})
def _misfits(
    amounts: Array,
    wetness: Array,
    first: int,
    amount: np.float32,
    root: np.float32,
    wanted: Array,
    out: Array,
) -> None:
    """Of one series, in the donors from `first` on. `wanted` is like `DonorDays.wetness`."""
    theirs = amounts[first : first + len(out)]
    for i in range(len(out)):
        out[i] = abs(theirs[i] - amount)
    for side, cost in enumerate(_COSTS):
        theirs, ours = wetness[side, first : first + len(out)], wanted[side]
        for i in range(len(out) if ours >= 0 else 0):
            out[i] += cost * abs(theirs[i] * root - ours)


@inlined()
def _fill_days_of_rain(library: DonorDays, sources: Sources, means: Floats, out: Floats) -> None:
    """`out` is (day, hour)."""
    hours, donors, least = library.hours, library.donors, library.least
    for t, mean in enumerate(means):
        if mean > 0:
            source = sources.series[t]
            _fill_with_rain(
                hours[source, donors[sources.positions[t]]], 24 * mean, least[source], out[t]
            )
        else:
            for h in range(24):
                out[t, h] = mean


@inlined()
def _fill_with_rain(donor: Array, total: float, least: float, out: Floats) -> None:
    """A wet hour keeps the `least` that the gauge can show, and only the rest of it is scaled.

    Otherwise a day that is scaled down would have its drizzle fall below the gauge's resolution.
    """
    n_wet, held = 0, 0.0
    for h in range(24):
        least = min(least, donor[h]) if donor[h] > 0 else least  # It may have been borrowed.
        out[h] = donor[h]
        n_wet, held = n_wet + (donor[h] > 0), held + donor[h]
    while n_wet > 1 and n_wet * least > total * (1 + 1e-6):
        lightest = -1
        for h in range(24):
            if out[h] > 0 and (lightest < 0 or out[h] < out[lightest]):
                lightest = h
        n_wet, held, out[lightest] = n_wet - 1, held - out[lightest], 0.0
    scale = total / held if n_wet else 1.0
    beyond, wanted = held - n_wet * least, total - n_wet * least
    plainly = beyond < 1e-3 * held or wanted <= 0
    for h in range(24):
        if not n_wet:
            out[h] = total / 24
        elif out[h] > 0:
            out[h] = (
                out[h] * total / held if plainly else least + (out[h] - least) * wanted / beyond
            )
    if scale > _PLAIN_SCALING:
        _lengthen(out, (1 - (_PLAIN_SCALING / scale) ** _LENGTHENING) / 4, least)


@inlined()
def _lengthen(hours: Floats, share: float, least: float) -> None:
    """Each hour passes a `share` of its lead to those beside it, if a gauge would show that."""
    before = hours[0]
    for h in range(23):
        passed, before = share * (before - hours[h + 1]), hours[h + 1]
        if abs(passed) >= least:
            hours[h], hours[h + 1] = hours[h] - passed, hours[h + 1] + passed


# --------------------------------------------------------------------------------------------------
# Hours of a quantity that changes smoothly: shifted, joined at midnight, and held to its limits.
# Each function changes a day's 25 values in place. The last is the next day's first hour.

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
def _bend(hours: Floats, start: float, end: float, turn: float) -> None:
    """To the levels of its two midnights. One that is NaN stays as it is."""
    start_gap = 0.0 if np.isnan(start) else _short_way(start - hours[0], turn)
    end_gap = 0.0 if np.isnan(end) else _short_way(end - hours[24], turn)
    for h in range(25):
        hours[h] += start_gap * _FROM_START[h] + end_gap * _FROM_END[h]


@inlined()
def _settle(hours: Floats, mean: float, floor: float, ceiling: float) -> None:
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
def _meet_extremes(hours: Floats, low: float, high: float, mean: float) -> None:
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
def _short_way(angle: float, turn: float) -> float:
    return angle - turn * np.floor(angle / turn + 0.5) if turn else angle


@inlined()
def _face(hours: Floats, bearing: float, floor: float, turn: float) -> None:
    """Turn all hours, so that their mean direction is `bearing`."""
    east = north = 0.0
    for h in range(24):
        angle = hours[h] * (2 * np.pi / turn)
        east, north = east + np.sin(angle), north + np.cos(angle)
    by = bearing - np.arctan2(east, north) * turn / (2 * np.pi)
    for h in range(25):
        hours[h] = (hours[h] + by - floor) % turn + floor


# --------------------------------------------------------------------------------------------------
# Go through a chunk's days, and give each series the hours that its role asks for.

REACH = 4  # days on either side that can bear on a day's hours

_STORMS, _FLOODS, _SUN = int(Profile.STORMS), int(Profile.FLOODS), int(Profile.SUN)
# Meeting its extremes or its mean direction parts a day from its neighbours again, so it is joined
# to them this many times. More close the gap at midnight further.
_JOINING_ROUNDS = 3

# By hour: the curve that makes up a day's mean flow, and leaves both midnights alone.
_ARCH = 4 * (np.arange(24) / 24) * (1 - np.arange(24) / 24)
_MOST_TILT = 50.0  # by which a midnight's flow is multiplied or divided


class DailyValues(NamedTuple):
    """Each is (realization, day, series). The extremes are NaN where they are not given."""

    means: Floats
    low: Floats
    high: Floats


class _Donors(NamedTuple):
    """Of one series."""

    hours: Array  # (donor, 25)
    means: Floats
    seams: Array  # (donor, 2)


class _Limits(NamedTuple):
    floor: float
    ceiling: float
    turn: float
    joined: bool
    has_extremes: bool
    has_mean: bool


def make_hours(
    library: DonorDays, days: Days, wanted: DailyValues, draws: Draws, kept: slice
) -> Floats:
    """(realization, series, hour) rates, for the `kept` days."""
    known = library.projection.apply(own_roles(library.scales, *wanted))
    chosen = np.empty((*known.shape[:2], library.traits.families.max() + 1), np.int64)
    choose(library, days, known, draws, chosen)
    out = np.empty((len(known), len(library.means), len(days.numbers), 24))
    _fill(library, days, wanted, chosen, draws, out)
    return out[:, :, kept].reshape(*out.shape[:2], -1)


@compiled
def _fill(
    library: DonorDays, days: Days, wanted: DailyValues, chosen: Array, draws: Draws, out: Floats
) -> None:
    traits = library.traits
    for r, number in enumerate(days.realizations):
        for s, shape in enumerate(traits.shapes):
            means, positions = wanted.means[r, :, s].copy(), chosen[r, :, traits.families[s]].copy()
            its_donors = _Donors(library.hours[s], library.means[s], library.seams[s])
            donors = library.donors[positions]
            if shape == _STORMS:
                sources = _choose_gauges(library, days, number, s, means, positions, draws)
                _fill_days_of_rain(library, sources, means, out[r, s])
            elif shape == _SUN:
                skies = library.clear_sky[s]
                for t, mean in enumerate(means):
                    sunlight.fill(
                        its_donors.hours[donors[t]], skies[days.dates[t]], mean, out[r, s, t]
                    )
            elif shape == _FLOODS:
                _flowing(its_donors, donors, means, traits.joined[s], out[r, s])
            else:
                limits = _Limits(
                    traits.floor[s],
                    traits.ceiling[s],
                    traits.turn[s],
                    traits.joined[s],
                    traits.has_extremes[s],
                    traits.has_mean[s],
                )
                ends = wanted.low[r, :, s], wanted.high[r, :, s]
                _smoothly(its_donors, donors, means, ends, limits, out[r, s])


@inlined()
def _flowing(observed: _Donors, donors: Array, means: Floats, joined: bool, out: Floats) -> None:
    hours = np.empty((len(means), 25))
    for t, donor in enumerate(donors):
        donor_mean = observed.means[donor]
        for h in range(25):
            shape = observed.hours[donor, h] / donor_mean if donor_mean > 0 else 1.0
            hours[t, h] = means[t] * shape
    starts, ends = hours[:, 0].copy(), hours[:, 24].copy()
    for t in range(1, len(means) if joined else 0):
        # Midnight's flow lies nearer to the lower day's, since that day has less water to spare.
        before, after = means[t - 1], means[t]
        shared = (ends[t - 1] * after + starts[t] * before) / (before + after)
        ends[t - 1] = starts[t] = shared if min(before, after) > 0 else 0.0
    for t, mean in enumerate(means):
        if mean > 0:
            _join_flood(hours[t], starts[t], ends[t], mean)
        for h in range(24):
            out[t, h] = hours[t, h]


@inlined()
def _amplitude(mean: float, donor_mean: float, limits: _Limits) -> float:
    """A day that is nearer to a limit than its donor varies less, as a calm or a humid one does."""
    ratio = 1.0
    for limit in (limits.floor, limits.ceiling):
        if np.isfinite(limit) and donor_mean != limit and not limits.turn:
            ratio *= max((mean - limit) / (donor_mean - limit), 0.0)
    return float(min(np.sqrt(ratio), 2.0))


@inlined()
def _midnights(seams: Floats, means: Floats, low: Floats, high: Floats, limits: _Limits) -> Floats:
    """The value as each day begins: the mean of it and the last, plus their donors' anomalies."""
    levels = np.full(len(means) + 1, np.nan)
    for t in range(1, len(means) if limits.joined else 0):
        change = _short_way(means[t] - means[t - 1], limits.turn)
        level = means[t - 1] + (change + seams[t - 1, 1] + seams[t, 0]) / 2
        if limits.has_extremes:
            # It lies within both days' ranges or, if those do not meet, between them.
            least, most = max(low[t - 1], low[t]), min(high[t - 1], high[t])
            level = min(max(level, least), most) if least <= most else (least + most) / 2
        levels[t] = level if limits.turn else min(max(level, limits.floor), limits.ceiling)
    return levels


@inlined()
def _smoothly(
    observed: _Donors,
    donors: Array,
    means: Floats,
    extremes: tuple[Floats, Floats],
    limits: _Limits,
    out: Floats,
) -> None:
    (low, high), hours = extremes, np.empty(25)
    amplitudes, seams = np.empty(len(means)), np.empty((len(means), 2))
    for t, donor in enumerate(donors):
        amplitudes[t] = _amplitude(means[t], observed.means[donor], limits)
        for side in range(2):
            seams[t, side] = amplitudes[t] * observed.seams[donor, side]
    midnights = _midnights(seams, means, low, high, limits)
    for t, mean in enumerate(means):
        donor, donor_mean = donors[t], observed.means[donors[t]]
        for h in range(25):
            hours[h] = mean + amplitudes[t] * (observed.hours[donor, h] - donor_mean)
        for _ in range(_JOINING_ROUNDS if limits.turn or limits.has_extremes else 1):
            _bend(hours, midnights[t], midnights[t + 1], limits.turn)
            if limits.turn:
                _face(hours, mean, limits.floor, limits.turn)
            elif limits.has_extremes:
                _meet_extremes(hours, low[t], high[t], mean if limits.has_mean else np.nan)
        if not limits.turn and not limits.has_extremes:
            _settle(hours, mean, limits.floor, limits.ceiling)
        elif not limits.turn and limits.has_mean:
            _settle(hours, mean, min(low[t], mean), max(high[t], mean))
        for h in range(24):
            out[t, h] = hours[h]


@inlined()
def _join_flood(hours: Floats, start: float, end: float, mean: float) -> None:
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
