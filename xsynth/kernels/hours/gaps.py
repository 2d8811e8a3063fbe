"""Make a gappy record of (series, day, hour) values give as many whole days as it can."""

import numpy as np

from xsynth.kernels.runtime import Array, Floats

# Gaps of up to this many hours are interpolated. Bridging longer ones would save more days, and
# make their patterns too smooth.
_LONGEST_BRIDGE = 3
# This many other gauges may stand in for a series. More find a closer amount, further away.
_N_SIBLINGS = 8


def bridge(hours: Array, has_storms: bool, turn: float) -> None:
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


def nearest_siblings(levels: Floats, families: Array) -> Array:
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


def borrow_from_siblings(hours: Array, siblings: Array, shifted: Array) -> None:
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
