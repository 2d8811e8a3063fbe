"""Give each synthetic day its hours, from the donors that were chosen."""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.hours import floods, smooth, storms, sunlight
from xsynth.kernels.hours.choosing import Days, choose
from xsynth.kernels.hours.features import Shape, own_roles
from xsynth.kernels.hours.library import Library
from xsynth.kernels.nowak.choosing import Draws
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

REACH = 4  # days on either side that can bear on a day's hours

_STORMS, _FLOODS, _SUN = int(Shape.STORMS), int(Shape.FLOODS), int(Shape.SUN)
_EXTREME_ROUNDS = 4  # of joining a day to its neighbours, and then meeting its extremes


class Wanted(NamedTuple):
    """Each is (realization, day, series). The extremes are NaN where they are not given."""

    means: Floats
    low: Floats
    high: Floats


class _Series(NamedTuple):
    """One series of one realization. Each array is by day."""

    s: int
    means: Floats
    low: Floats
    high: Floats
    donors: Array


def make_hours(library: Library, days: Days, wanted: Wanted, draws: Draws, kept: slice) -> Floats:
    """(realization, hour, series) rates, for the `kept` days."""
    known = library.projection.apply(own_roles(library.scales, *wanted))
    chosen = np.empty((*known.shape[:2], library.traits.families.max() + 1), np.int64)
    choose(library, days, known, draws, chosen)
    out = np.empty((len(known), kept.stop - kept.start, 24, len(library.means)))
    _fill(library, days, wanted, chosen, draws, kept.start, out)
    return out.reshape(len(out), -1, out.shape[-1])


@compiled
def _fill(
    library: Library,
    days: Days,
    wanted: Wanted,
    chosen: Array,
    draws: Draws,
    first: int,
    out: Floats,
) -> None:
    traits, hours = library.traits, np.empty(25)
    shape_of_days = wanted.means.shape[1:]
    sources = storms.Sources(np.empty(shape_of_days, np.int64), np.empty(shape_of_days, np.int64))
    for r, number in enumerate(days.realizations):
        donors = library.donors[chosen[r].ravel()].reshape(chosen[r].shape)
        storms.choose_sources(library, days, number, wanted.means[r], chosen[r], draws, sources)
        # Series go in the inner loop, so that each day's hours are written close together.
        for t in range(first, first + out.shape[1]):
            for s, shape in enumerate(traits.shapes):
                mean, donor = wanted.means[r, t, s], donors[t, traits.families[s]]
                if shape == _STORMS and mean <= 0:
                    hours[:] = mean
                elif shape == _STORMS:
                    source, donor = sources.series[t, s], library.donors[sources.positions[t, s]]
                    storms.fill(
                        library.hours[source, donor], 24 * mean, library.least[source], hours
                    )
                elif shape == _SUN:
                    sky = library.clear_sky[s, days.dates[t]]
                    sunlight.fill(library.hours[s, donor], sky, mean, hours)
                else:
                    own = _Series(
                        s,
                        wanted.means[r, :, s],
                        wanted.low[r, :, s],
                        wanted.high[r, :, s],
                        donors[:, traits.families[s]],
                    )
                    if shape == _FLOODS:
                        _flowing(library, own, t, hours)
                    else:
                        _smoothly(library, own, t, hours)
                for h in range(24):
                    out[r, t - first, h, s] = hours[h]


@inlined()
def _scaled_hour(library: Library, own: _Series, t: int, hour: int) -> float:
    donor_mean = library.means[own.s, own.donors[t]]
    share = library.hours[own.s, own.donors[t], hour] / donor_mean if donor_mean > 0 else 1.0
    return float(share * own.means[t])


@inlined()
def _flow_at_midnight(library: Library, own: _Series, t: int, alone: float) -> float:
    """As day `t` begins. The lower day has more say, since it has less water to give way with."""
    if not (0 < t < len(own.means) and library.traits.joined[own.s]):
        return alone
    before, after = own.means[t - 1], own.means[t]
    if min(before, after) <= 0:
        return 0.0
    ending, beginning = _scaled_hour(library, own, t - 1, 24), _scaled_hour(library, own, t, 0)
    return float((ending * after + beginning * before) / (before + after))


@inlined()
def _flowing(library: Library, own: _Series, t: int, hours: Floats) -> None:
    donor, donor_mean = library.hours[own.s, own.donors[t]], library.means[own.s, own.donors[t]]
    for h in range(25):
        hours[h] = own.means[t] * (donor[h] / donor_mean if donor_mean > 0 else 1.0)
    if own.means[t] > 0:
        start = _flow_at_midnight(library, own, t, hours[0])
        end = _flow_at_midnight(library, own, t + 1, hours[24])
        floods.fill(hours, start, end, own.means[t])


@inlined()
def _amplitude(library: Library, own: _Series, t: int) -> float:
    """A day that is nearer to a limit than its donor varies less, as a calm or a humid one does."""
    ours, theirs, ratio = own.means[t], library.means[own.s, own.donors[t]], 1.0
    for limit in (library.traits.floor[own.s], library.traits.ceiling[own.s]):
        if np.isfinite(limit) and theirs != limit and not library.traits.turn[own.s]:
            ratio *= max((ours - limit) / (theirs - limit), 0.0)
    return float(min(np.sqrt(ratio), 2.0))


@inlined()
def _level_at_midnight(library: Library, own: _Series, t: int, alone: float) -> float:
    """As day `t` begins: halfway between the two days, and then as their donors stray from that."""
    traits, s = library.traits, own.s
    if not (0 < t < len(own.means) and traits.joined[s]):
        return alone
    ending = library.seams[s, own.donors[t - 1], 1] * _amplitude(library, own, t - 1)
    beginning = library.seams[s, own.donors[t], 0] * _amplitude(library, own, t)
    change = smooth.short_way(own.means[t] - own.means[t - 1], traits.turn[s])
    level = own.means[t - 1] + change / 2 + (ending + beginning) / 2
    if traits.has_extremes[s]:
        # It lies within both days' ranges or, if those do not meet, between them.
        low, high = max(own.low[t - 1], own.low[t]), min(own.high[t - 1], own.high[t])
        level = min(max(level, low), high) if low <= high else (low + high) / 2
    return float(level if traits.turn[s] else min(max(level, traits.floor[s]), traits.ceiling[s]))


@inlined()
def _smoothly(library: Library, own: _Series, t: int, hours: Floats) -> None:
    traits, s, mean = library.traits, own.s, own.means[t]
    donor, donor_mean = library.hours[s, own.donors[t]], library.means[s, own.donors[t]]
    amplitude, turn = _amplitude(library, own, t), traits.turn[s]
    for h in range(25):
        hours[h] = mean + amplitude * (donor[h] - donor_mean)
    start = _level_at_midnight(library, own, t, hours[0])
    end = _level_at_midnight(library, own, t + 1, hours[24])
    smooth.bend(
        hours, smooth.short_way(start - hours[0], turn), smooth.short_way(end - hours[24], turn)
    )
    if turn:
        smooth.face(hours, mean, traits.floor[s], turn)
        return
    if not traits.has_extremes[s]:
        smooth.settle(hours, mean, traits.floor[s], traits.ceiling[s])
        return
    low, high, mean = own.low[t], own.high[t], mean if traits.has_mean[s] else np.nan
    for done in range(_EXTREME_ROUNDS):
        if done:
            smooth.bend(hours, start - hours[0], end - hours[24])
        smooth.meet_extremes(hours, low, high, mean)
    if traits.has_mean[s]:
        smooth.settle(hours, mean, min(low, mean), max(high, mean))
