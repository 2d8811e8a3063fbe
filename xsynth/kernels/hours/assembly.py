"""Give each synthetic day its hours, from the donors that were chosen."""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.hours import rain, smooth, sunlight
from xsynth.kernels.hours.donor_days import Days, choose
from xsynth.kernels.hours.features import Profile, own_roles
from xsynth.kernels.hours.library import DonorDays
from xsynth.kernels.nowak.choosing import Draws
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

REACH = 4  # days on either side that can bear on a day's hours

_STORMS, _FLOODS, _SUN = int(Profile.STORMS), int(Profile.FLOODS), int(Profile.SUN)
_EXTREME_ROUNDS = 3  # of joining a day to its neighbours, and then meeting its extremes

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
                sources = rain.choose_sources(library, days, number, s, means, positions, draws)
                rain.fill_days(library, sources, means, out[r, s])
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
def _flowing(own: _Donors, donors: Array, means: Floats, joined: bool, out: Floats) -> None:
    hours = np.empty((len(means), 25))
    for t, donor in enumerate(donors):
        donor_mean = own.means[donor]
        for h in range(25):
            hours[t, h] = means[t] * (own.hours[donor, h] / donor_mean if donor_mean > 0 else 1.0)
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
        change = smooth.short_way(means[t] - means[t - 1], limits.turn)
        level = means[t - 1] + (change + seams[t - 1, 1] + seams[t, 0]) / 2
        if limits.has_extremes:
            # It lies within both days' ranges or, if those do not meet, between them.
            least, most = max(low[t - 1], low[t]), min(high[t - 1], high[t])
            level = min(max(level, least), most) if least <= most else (least + most) / 2
        levels[t] = level if limits.turn else min(max(level, limits.floor), limits.ceiling)
    return levels


@inlined()
def _smoothly(
    own: _Donors,
    donors: Array,
    means: Floats,
    extremes: tuple[Floats, Floats],
    limits: _Limits,
    out: Floats,
) -> None:
    (low, high), hours = extremes, np.empty(25)
    amplitudes, seams = np.empty(len(means)), np.empty((len(means), 2))
    for t, donor in enumerate(donors):
        amplitudes[t] = _amplitude(means[t], own.means[donor], limits)
        for side in range(2):
            seams[t, side] = amplitudes[t] * own.seams[donor, side]
    midnights = _midnights(seams, means, low, high, limits)
    for t, mean in enumerate(means):
        donor, donor_mean = donors[t], own.means[donors[t]]
        for h in range(25):
            hours[h] = mean + amplitudes[t] * (own.hours[donor, h] - donor_mean)
        smooth.bend(hours, midnights[t], midnights[t + 1], limits.turn)
        if limits.turn:
            smooth.face(hours, mean, limits.floor, limits.turn)
        elif not limits.has_extremes:
            smooth.settle(hours, mean, limits.floor, limits.ceiling)
        else:
            for done in range(_EXTREME_ROUNDS):
                if done:
                    smooth.bend(hours, midnights[t], midnights[t + 1], 0.0)
                smooth.meet_extremes(hours, low[t], high[t], mean if limits.has_mean else np.nan)
            if limits.has_mean:
                smooth.settle(hours, mean, min(low[t], mean), max(high[t], mean))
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
