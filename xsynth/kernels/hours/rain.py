"""Hours of rain. A gauge takes those of whichever gauge suits it best on the shared donor day."""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.hours.donor_days import Days
from xsynth.kernels.hours.library import DonorDays
from xsynth.kernels.nowak.choosing import Draws, drawn, lot_of, make_room
from xsynth.kernels.runtime import Array, Floats, inlined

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
def choose_sources(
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
def fill_days(library: DonorDays, sources: Sources, means: Floats, out: Floats) -> None:
    """`out` is (day, hour)."""
    hours, donors, least = library.hours, library.donors, library.least
    for t, mean in enumerate(means):
        if mean > 0:
            source = sources.series[t]
            _fill(hours[source, donors[sources.positions[t]]], 24 * mean, least[source], out[t])
        else:
            for h in range(24):
                out[t, h] = mean


@inlined()
def _fill(donor: Array, total: float, least: float, out: Floats) -> None:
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
