"""Choose each day's donor: k-nearest-neighbour resampling, as for the days of a month.

Every second day chooses first. Those between then also fit their neighbours' midnights.
"""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.hours.features import Profile, Role
from xsynth.kernels.hours.library import DonorDays
from xsynth.kernels.nowak.choosing import Draws, Lot, Room, drawn, lot_of, make_room
from xsynth.kernels.runtime import Array, compiled, inlined

# Rain or flow that is this far from the shared donor takes one of its own. Lower keeps its storms
# truer, and less in step with the other variables.
_MOST_MISFIT = 1.0
_DAWN, _DUSK = int(Role.DAWN), int(Role.DUSK)
_STORMS, _FLOODS = int(Profile.STORMS), int(Profile.FLOODS)


class Days(NamedTuple):
    """The synthetic days."""

    numbers: Array  # (day,): counted from 1970
    dates: Array  # (day,): in the year, from 0
    realizations: Array  # the numbers of their random streams


@compiled
def choose(library: DonorDays, days: Days, known: Array, draws: Draws, out: Array) -> None:
    """Fill (realization, day, family) `out` with positions in the library.

    `known` is (realization, day, feature), up to those of the midnights.
    """
    features, families = library.features, library.projection.families
    distances = np.empty(features.shape[1], np.float32)
    room, wanted = make_room(len(distances)), np.empty(len(features), np.float32)
    opposite = _opposites(library)
    shapes = np.empty(out.shape[2], np.int64)  # by family
    for s, family in enumerate(library.traits.families):
        shapes[family] = library.traits.shapes[s]
    for r, number in enumerate(days.realizations):
        for turn in range(2):
            for t in range((turn + days.numbers[0] + number % 2) % 2, len(days.numbers), 2):
                for f, role in enumerate(library.projection.roles):
                    other = t - 1 if role == _DAWN else t + 1
                    if role < _DAWN:
                        wanted[f] = known[r, t, f]
                    elif turn and 0 <= other < len(days.numbers) and opposite[f] >= 0:
                        wanted[f] = features[opposite[f], out[r, other, families[f]]]
                    else:
                        wanted[f] = np.nan
                first, stop = library.seasons[days.dates[t]]
                some, donors = distances[: stop - first], library.donors[first:stop]
                lot = lot_of(draws, number, days.numbers[t], len(some))
                _measure(features, families, wanted, -1, first, some)
                shared = first + drawn(some, donors, lot, room)
                for family in range(out.shape[2]):
                    out[r, t, family] = shared
                    if shapes[family] == _FLOODS or (shapes[family] == _STORMS and len(shapes) > 1):
                        _measure(features, families, wanted, family, shared, some[:1])
                        if some[0] > _MOST_MISFIT:
                            out[r, t, family] = _own_donor(
                                library,
                                wanted,
                                family,
                                shapes[family],
                                days.dates[t],
                                lot,
                                room,
                                distances,
                            )


@inlined()
def _own_donor(
    library: DonorDays,
    wanted: Array,
    family: int,
    shape: int,
    date: int,
    lot: Lot,
    room: Room,
    distances: Array,
) -> int:
    """A season holds few floods, and flatter ones than most, so a flood takes one of any season."""
    first, stop = library.seasons[date]
    if shape == _FLOODS:
        first, stop = library.whole_year
    some = distances[: stop - first]
    _measure(library.features, library.projection.families, wanted, family, first, some)
    return int(first + drawn(some, library.donors[first:stop], lot, room))


@inlined()
def _opposites(library: DonorDays) -> Array:
    """By feature of one midnight: that of the same variable at the other."""
    roles, families, _ = library.projection
    opposite = np.full(len(roles), -1)
    for f in range(len(roles)):
        for other in range(len(roles)):
            if families[other] == families[f] and roles[other] + roles[f] == _DAWN + _DUSK:
                opposite[f] = other
    return opposite


@inlined(fastmath={"contract"})
def _measure(
    features: Array, families: Array, wanted: Array, family: int, first: int, distances: Array
) -> None:
    """To the donors from `first` on, in one `family` of features, or in all if that is -1."""
    for i in range(len(distances)):
        distances[i] = 0
    for f in range(len(wanted)):
        ours = wanted[f]
        if not np.isnan(ours) and (family < 0 or family == families[f]):
            for i in range(len(distances)):
                apart = features[f, np.uint64(first + i)] - ours
                distances[i] += apart * apart
