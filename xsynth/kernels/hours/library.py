"""The record's days, from which synthetic days take their hours. Each is called a donor."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from xsynth.kernels.hours import gaps, sunlight
from xsynth.kernels.hours.features import Profile, Projection, Role, Scales, own_roles
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics.directions import mean_directions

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
            np.concatenate([hours[:, whole], following[:, whole, None]], axis=-1),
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
        gaps.bridge(its_hours, shape == Profile.STORMS, turn)
    clear_sky = sunlight.clear_skies(hours, dates, N_DATES, traits.shapes == Profile.SUN)
    least = np.min(hours, axis=(1, 2), where=hours > 0, initial=np.inf).astype(np.float64)
    means = _means(hours, traits).T
    scales = Scales.of(means, traits.shapes, traits.families, traits.turn)
    siblings = gaps.nearest_siblings(scales.levels(means).T, traits.families)
    gaps.borrow_from_siblings(hours, siblings, traits.shapes >= Profile.SMOOTH)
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


def _wetness(seams: list[Floats], own: list[Floats], means: Floats, scales: Scales) -> Array:
    """(series, 4, day): how wet its midnights and the days beside it are, for a day's mean of 1."""
    levels = np.transpose([*seams, own[Role.BEFORE], own[Role.AFTER]], (2, 0, 1))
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
