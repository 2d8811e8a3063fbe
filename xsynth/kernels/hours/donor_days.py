"""The record's days from which synthetic days take their hours, called donors, and their choice."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from xsynth.kernels.hours import sunlight
from xsynth.kernels.nowak.windows import Draws, Lot, Room, drawn, lot_of, make_room
from xsynth.kernels.runtime import Array, Floats, compiled, inlined
from xsynth.kernels.statistics.directions import mean_directions

# --------------------------------------------------------------------------------------------------
# What makes one day like another: its level, the days beside it, and its two midnights.

# This many principal components across the sites are compared for each variable. More tell where a
# storm fell, and slow the search.
_N_PATTERNS = 3


class Profile(IntEnum):
    """How a series takes a donor day's hours."""

    STORMS = 0  # scaled, and wet in the same hours
    FLOODS = 1  # scaled, and joined at midnight
    SUN = 2  # scaled, and under the clear sky
    SMOOTH = 3  # shifted, and joined at midnight
    TURNING = 4  # the same, round the compass


class Role(IntEnum):
    TODAY = 0
    BEFORE = 1
    AFTER = 2
    RANGE = 3  # between the day's lowest and highest or, for rain, its driest and wettest gauge
    LEAN = 4  # of its mean from the middle of that range
    DAWN = 5  # the midnight with which it begins, as its neighbour's donor has that
    DUSK = 6  # and the one with which it ends


# The weights are by profile and role. Weight on the day itself keeps its amounts, and weight on the
# rest keeps it continuous with its neighbours.
_WEIGHTS = np.array(
    [
        # today before after range lean  dawn  dusk
        [6.0, 1.0, 1.0, 1.0, 0, 2.0, 2.0],
        [1.0, 1.0, 1.0, 0, 0, 0.5, 0.5],
        [1.0, 0.0, 0.0, 0, 0, 0.0, 0.0],
        [0.4, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0],
        [0.0, 0.5, 0.5, 0, 0, 0.5, 0.5],
    ]
)


class Scales(NamedTuple):
    """By series: what turns a mean into a level, whose usual change in a day is 1."""

    shapes: Array
    families: Array
    knee: Floats  # of water: its mean, or a small share of that if it has floods
    turn: Floats
    unit: Floats

    @classmethod
    def of(cls, means: Floats, shapes: Array, families: Array, turn: Floats) -> "Scales":
        """`means` are (day, series), with NaN in gaps."""
        size = _known_mean(abs(means))
        knee = np.where(size > 0, size, 1) * np.where(shapes == Profile.FLOODS, 0.02, 1)
        plain = cls(shapes, families, knee, turn, np.ones(len(shapes)))
        levels = plain.levels(means)
        unit = np.sqrt(_known_mean(plain.change(levels[:-1], levels[1:]) ** 2))
        return plain._replace(unit=np.where(unit > 0, unit, 1))

    def levels(self, values: Floats) -> Floats:
        scaled = np.array(values, np.float64)
        storms, floods = self.shapes == Profile.STORMS, self.shapes == Profile.FLOODS
        scaled[..., storms] = np.sqrt(scaled[..., storms].clip(0) / self.knee[storms])
        scaled[..., floods] = np.arcsinh(scaled[..., floods] / self.knee[floods])
        return scaled / self.unit

    def change(self, start: Floats, end: Floats) -> Floats:
        """Between levels. A direction goes the short way round."""
        difference, turning = end - start, self.turn > 0
        turn = (self.turn / self.unit)[turning]
        difference[..., turning] = (difference[..., turning] + turn / 2) % turn - turn / 2
        return difference


def own_roles(scales: Scales, means: Floats, low: Floats, high: Floats) -> list[Floats]:
    """From TODAY to LEAN. All are (..., day, series), and `low` and `high` may be NaN."""
    today, stormy = scales.levels(means), scales.shapes == Profile.STORMS
    padded = np.concatenate([today[..., :1, :], today, today[..., -1:, :]], axis=-2)
    beside = (padded[..., :-2, :], padded[..., 2:, :])
    changes = [np.nan_to_num(scales.change(today, other)) + today * stormy for other in beside]
    spread, lean = (np.nan_to_num(x / scales.unit) for x in (high - low, means - (low + high) / 2))
    for family in np.unique(scales.families[stormy]):
        # Showers soak one gauge and miss the next, and they are far shorter than a front's rain.
        members = scales.families == family
        spread[..., members] = np.ptp(today[..., members], axis=-1, keepdims=True)
    return [today, *changes, spread, lean]


class Projection(NamedTuple):
    """By feature: a weighted sum over the series of one variable, in one role."""

    roles: Array
    families: Array
    loadings: Floats  # (feature, series)

    @classmethod
    def of(cls, roles: list[Floats], shapes: Array, families: Array) -> "Projection":
        """`roles` are the (day, series) values of the donors. Features come in order of role."""
        features = []
        for role, values in enumerate(roles):
            for family in np.unique(families):
                members = np.flatnonzero(families == family)
                weight = _WEIGHTS[shapes[members[0]], role] / len(members)
                if not weight or not values[:, members].any():
                    continue
                for pattern in _leading_patterns(values[:, members], role == Role.TODAY):
                    loadings = np.zeros(len(families))
                    loadings[members] = np.sqrt(weight) * pattern
                    features.append((role, family, loadings))
        features = features or [(0, 0, np.zeros(len(families)))]
        return cls(*map(np.array, zip(*features, strict=True)))

    def apply(self, roles: list[Floats]) -> Array:
        """(..., day, feature), for as many features as there are `roles` for."""
        count = int((self.roles < len(roles)).sum())
        values = np.stack(roles, axis=-2)
        out = np.zeros((*values.shape[:-2], count), np.float32)
        _project(values.reshape(-1, *values.shape[-2:]), self, out.reshape(-1, count))
        return out


def _leading_patterns(values: Floats, in_detail: bool) -> Floats:
    """(pattern, series): the principal components across sites."""
    centred = values - values.mean(axis=0)
    vectors = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
    vectors = vectors[: _N_PATTERNS if in_detail else 1]
    # The two midnights are compared with each other, so their signs must agree.
    return (vectors * np.where(vectors.sum(axis=1, keepdims=True) < 0, -1, 1)).round(9)


def _known_mean(values: Floats) -> Floats:
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


@compiled
def _project(values: Floats, projection: Projection, out: Array) -> None:
    """In plain loops, since BLAS would give other last digits for other chunks."""
    for day in range(len(out)):
        for f in range(out.shape[1]):
            row, loadings, total = values[day, projection.roles[f]], projection.loadings[f], 0.0
            for s in range(len(row)):
                total += row[s] * loadings[s]
            out[day, f] = total


# --------------------------------------------------------------------------------------------------
# Make a gappy record of (series, day, hour) values give as many whole days as it can.

# Gaps of up to this many hours are interpolated. Bridging longer ones would save more days, and
# make their patterns too smooth.
_LONGEST_BRIDGE = 3
# This many other gauges may stand in for a series. More find a closer amount, further away.
_N_SIBLINGS = 8


def _bridge(hours: Array, has_storms: bool, turn: float) -> None:
    """Interpolate over one series' short gaps, in place. Rain is only known between dry hours."""
    flat = hours.reshape(-1)
    known, missing = np.flatnonzero(~np.isnan(flat)), np.flatnonzero(np.isnan(flat))
    missing = missing[(missing > known[0]) & (missing < known[-1])]
    place = np.searchsorted(known, missing)
    before, after = known[place - 1], known[place]
    change = flat[after] - flat[before]
    change = (change + turn / 2) % turn - turn / 2 if turn else change
    short = after - before <= _LONGEST_BRIDGE + 1
    short &= (flat[before] + flat[after] == 0) | (not has_storms)
    flat[missing[short]] = (flat[before] + change * (missing - before) / (after - before))[short]


def _nearest_siblings(levels: Floats, families: Array) -> Array:
    """(series, sibling): itself, and then the most closely linked of its own family; else -1.

    `levels` are (series, day), with NaN in gaps.
    """
    siblings = np.full((len(levels), _N_SIBLINGS), -1)
    for family in np.unique(families):
        members = np.flatnonzero(families == family)
        changes = np.diff(levels[members])
        known, changes = (~np.isnan(changes)).astype(np.float32), np.nan_to_num(changes)
        squares = changes**2 @ known.T
        links = (changes @ changes.T / np.sqrt(squares * squares.T + 1e-300)).round(6)
        np.fill_diagonal(links, 2)
        order = np.argsort(-links, axis=1, kind="stable")[:, :_N_SIBLINGS]
        siblings[members, : order.shape[1]] = members[order]
    return siblings


def _borrow_from_siblings(hours: Array, siblings: Array, shifted: Array) -> None:
    """A day that a series lacks takes the same day's hours at a sibling, at its own level."""
    means = hours.mean(axis=-1)
    whole = ~np.isnan(means)
    usual = np.nansum(means, axis=1) / np.maximum(whole.sum(axis=1), 1)
    for s, others in enumerate(siblings):
        for other in others[1:][others[1:] >= 0]:
            days = np.isnan(hours[s].sum(axis=-1)) & whole[other]
            if shifted[s] or usual[s] * usual[other] <= 0:
                hours[s, days] = hours[other, days] + usual[s] - usual[other]
            else:
                hours[s, days] = hours[other, days] * (usual[s] / usual[other])


def borrow_from_other_years(hours: Array, seasons: Floats) -> None:
    """A day that a series still lacks takes that series' own day of the nearest time of year."""
    whole = ~np.isnan(hours.sum(axis=-1))
    for its_hours, known in zip(hours, whole, strict=True):
        donors, days = np.flatnonzero(known), np.flatnonzero(~known & whole.any(axis=0))
        donors = donors[np.argsort(seasons[donors], kind="stable")]
        nearest = np.searchsorted(seasons[donors], seasons[days]) % max(len(donors), 1)
        apart = (
            abs((seasons[donors[nearest]] - seasons[days] + 0.5) % 1 - 0.5) if len(donors) else 1
        )
        close = np.broadcast_to(apart < 0.1, days.shape)
        its_hours[days[close]] = its_hours[donors[nearest[close]]]


# --------------------------------------------------------------------------------------------------
# The record's whole days, with their features and their hours as patterns.

# Donors are filed by this many dates in a year.
N_DATES = 365
# Donors come from this many days on either side of a date. Rain has a weak daily cycle, and gains
# more from a wide choice.
_SEASON, _SEASON_OF_RAIN, _WIDEST_SEASON = 15, 30, 60
_ENOUGH_DONORS = 120  # The season is widened until it has as many.
# A season needs this many donors. Fewer would repeat the same hours too often.
FEWEST_DONORS = 20
# The mean of two donors' midnights varies less than either. More widens the day's range.
_SEAM_GAIN = 1.35


class Traits(NamedTuple):
    """By series."""

    shapes: Array
    families: Array  # equal for the series of one variable
    turn: Floats
    floor: Floats
    ceiling: Floats
    joined: Array  # whether its days meet at midnight
    has_extremes: Array  # whether each day's lowest and highest are given
    has_mean: Array  # If not, the middle of those stands for it.


class Prepared(NamedTuple):
    """What is learnt of each series before it borrows any day."""

    scales: Scales
    siblings: Array
    clear_sky: Array
    least: Floats


class DonorDays(NamedTuple):
    """Donors are in order of their time of year."""

    traits: Traits
    scales: Scales
    projection: Projection
    hours: Array  # (series, donor, 25): the last is the first hour of the next day
    means: Floats  # (series, donor)
    seams: Array  # (series, donor, 2): its two midnights, less what the days' means would suggest
    siblings: Array  # (series, sibling)
    least: Floats  # (series,): the smallest value above zero
    clear_sky: Array  # (series, date, hour)
    # The next three run on past New Year, so that any season is one slice of them.
    donors: Array  # (position,)
    features: Array  # (feature, position)
    amounts: Array  # (series, position): the logarithm of the mean
    wetness: Array  # (series, 4, position): of storms at each midnight, and on the days beside
    seasons: Array  # (date, 2): the first position of its donors, and the end
    whole_year: Array  # (2,): likewise, with every donor once

    @classmethod
    def of(cls, hours: Array, dates: Array, traits: Traits, prepared: Prepared) -> "DonorDays":
        """`hours` are (series, day, hour), with NaN in any gaps that are left."""
        scales, siblings, clear_sky, least = prepared
        means = _means(hours, traits)
        whole = np.flatnonzero(~np.isnan(means.sum(axis=0)))
        whole = whole[np.argsort(dates[whole], kind="stable")]
        following = np.pad(hours[:, 1:, 0], ((0, 0), (0, 1)), constant_values=np.nan)
        following = np.where(np.isnan(following), hours[..., -1], following)
        seams, seam_levels = _seams(hours, following, means, scales)
        low, high = (
            np.where(traits.has_extremes, pick(hours, axis=-1).T, np.nan)
            for pick in (np.min, np.max)
        )
        known_roles = own_roles(scales, means.T, low, high)
        roles = [x[whole] for x in (*known_roles, *seam_levels)]
        projection = Projection.of(roles, traits.shapes, traits.families)
        donors, seasons = _seasons(dates[whole], (traits.shapes == Profile.STORMS).all())
        return cls(
            traits,
            scales,
            projection,
            np.ascontiguousarray(np.dstack([hours[:, whole], following[:, whole]])),
            np.ascontiguousarray(means[:, whole]),
            _widened(seams[:, whole], traits.shapes >= Profile.SMOOTH),
            siblings,
            least,
            clear_sky,
            donors,
            np.ascontiguousarray(projection.apply(roles)[donors].T),
            np.ascontiguousarray(np.log(means[:, whole[donors]].clip(1e-300)), np.float32),
            np.ascontiguousarray(
                _wetness(seam_levels, known_roles, means, scales)[..., whole[donors]]
            ),
            seasons,
            np.argmin(donors) + np.array([0, len(whole)]),
        )


def prepare(hours: Array, dates: Array, traits: Traits) -> Prepared:
    """Fill what gaps can be filled from the hours beside them or from other sites, in place."""
    for its_hours, shape, turn in zip(hours, traits.shapes, traits.turn, strict=True):
        if shape <= Profile.SUN:
            np.maximum(its_hours, 0, out=its_hours)
        _bridge(its_hours, shape == Profile.STORMS, turn)
    clear_sky = sunlight.clear_skies(hours, dates, N_DATES, traits.shapes == Profile.SUN)
    least = np.min(hours, axis=(1, 2), where=hours > 0, initial=np.inf).astype(np.float64)
    means = _means(hours, traits).T
    scales = Scales.of(means, traits.shapes, traits.families, traits.turn)
    siblings = _nearest_siblings(scales.levels(means).T, traits.families)
    _borrow_from_siblings(hours, siblings, traits.shapes >= Profile.SMOOTH)
    return Prepared(scales, siblings, clear_sky, least)


def donors_by_date(hours: Array, dates: Array) -> Array:
    return _counts(dates[~np.isnan(hours.sum(axis=(0, 2)))])


def lacks_shared_days(hours: Array, dates: Array) -> bool:
    """Whether a season has too few days that all series have, though each has more of its own."""
    whole = ~np.isnan(hours.sum(axis=-1))
    counts = np.array([_counts(dates[days]) for days in (whole.all(axis=0), *whole)])
    return bool(((counts[0] < FEWEST_DONORS) & (counts[1:].min(axis=0) > counts[0])).any())


def _counts(dates: Array) -> Array:
    """By date: of the days within the widest season."""
    by_date = np.tile(np.bincount(dates, minlength=N_DATES), 3)
    return np.convolve(by_date, np.ones(2 * _WIDEST_SEASON + 1, int), "same")[N_DATES:-N_DATES]


def _means(hours: Array, traits: Traits) -> Floats:
    """(series, day), and NaN for a day with a gap."""
    means = hours.mean(axis=-1, dtype=np.float64)
    for s in np.flatnonzero(traits.turn):
        bearings = hours[s].reshape(1, -1).astype(np.float64)
        starts = np.arange(0, bearings.size, 24)
        means[s] = mean_directions(bearings, True, starts, traits.turn[s])[0]
    for s in np.flatnonzero(~traits.has_mean):
        means[s] = (hours[s].min(axis=-1) + hours[s].max(axis=-1)) / 2
    return means


def _seams(
    hours: Array, following: Array, means: Floats, scales: Scales
) -> tuple[Floats, list[Floats]]:
    """(series, day, 2) in the series' own units, and the same as two (day, series) features."""
    preceding = np.pad(hours[:, :-1, -1], ((0, 0), (1, 0)), constant_values=np.nan)
    preceding = np.where(np.isnan(preceding), hours[..., 0], preceding)
    padded = np.pad(means, ((0, 0), (1, 1)), constant_values=np.nan)
    today, stormy = scales.levels(means.T), scales.shapes == Profile.STORMS
    seams = []
    for last, first, other in (
        (preceding, hours[..., 0], padded[:, :-2]),
        (hours[..., -1], following, padded[:, 2:]),
    ):
        halfway = today + np.nan_to_num(scales.change(today, scales.levels(other.T))) / 2
        at_midnight = scales.levels(first.T)
        # Rain has no level to return to. What counts is whether it is raining at midnight.
        raining = (at_midnight + scales.levels(last.T)) / 2
        seams.append(np.where(stormy, raining, scales.change(halfway, at_midnight)))
    return np.stack([x.T * scales.unit[:, None] for x in seams], axis=-1), seams


def _wetness(seams: list[Floats], by_role: list[Floats], means: Floats, scales: Scales) -> Array:
    """(series, 4, day): how wet its midnights and the days beside it are, for a day's mean of 1."""
    levels = np.transpose([*seams, by_role[Role.BEFORE], by_role[Role.AFTER]], (2, 0, 1))
    roots = np.sqrt(
        np.where((means > 0) & (scales.shapes == Profile.STORMS)[:, None], means, np.inf)
    )
    return np.asarray(levels / roots[:, None], np.float32)


def _widened(seams: Floats, chosen: Array) -> Array:
    """Further from what is usual in their season, for the `chosen` series."""
    usual = uniform_filter1d(seams, max(seams.shape[1] // 8, 1), axis=1, mode="wrap")
    gain = np.where(chosen, _SEAM_GAIN, 1)[:, None, None]
    return np.ascontiguousarray(usual + gain * (seams - usual), np.float32)


def _seasons(dates: Array, rain_alone: bool) -> tuple[Array, Array]:
    """The donor at each position, and the (date, 2) ends of each date's positions."""
    running = np.concatenate([dates - N_DATES, dates, dates + N_DATES])
    near = (running >= -_WIDEST_SEASON) & (running < N_DATES + _WIDEST_SEASON)
    running, donors = running[near], np.tile(np.arange(len(dates)), 3)[near]
    seasons, today = np.zeros((N_DATES, 2), np.int64), np.arange(N_DATES)
    for width in range(_SEASON_OF_RAIN if rain_alone else _SEASON, _WIDEST_SEASON + 1):
        short = np.diff(seasons)[:, 0] < _ENOUGH_DONORS
        seasons[short] = np.searchsorted(running, today[short, None] + [-width, width + 1])
    return donors, seasons


# --------------------------------------------------------------------------------------------------
# Choose each day's donor: k-nearest-neighbour resampling, as for the days of a month.
# Every second day chooses first. Those between then also fit their neighbours' midnights.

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
