"""Stand-in days for a record whose series seldom overlap. They serve as patterns, not as data.

A gap follows the ups and downs of the most alike series, or else of another of its own years,
and takes its own series' distribution: the QPPQ transfer of Fennessey (1994).
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr

from xsynth.kernels.dependence import normal_scores
from xsynth.kernels.runtime import Array, Floats

_LEAST_CORRELATION = 0.5  # below this, a series' own other years are the better guide
# A series lends days only to one with which it shares this many. Fewer would trust a chance
# correlation.
_FEWEST_SHARED_DAYS = 365


def borrow_days(days: Floats, alike: Array, year_days: float, *, other_years: bool) -> Floats:
    """`days` is (series, day), with NaN in gaps. `alike` says which series may lend to which.

    A day from `other_years` knows nothing of what the other series did on the day that it fills.
    Without them, a gap that no like series covers stays.
    """
    scores = np.array([_scores(row) for row in days])
    filled = days.copy()
    for s in np.flatnonzero(np.isnan(days).any(axis=1)).tolist():
        gaps, guide = np.isnan(days[s]), np.full(days.shape[1], np.nan)
        for lender in _lenders(scores, s, alike[s], year_days if other_years else None):
            guide = np.where(np.isnan(guide), lender, guide)
            if not np.isnan(guide[gaps]).any():
                break
        levels = ndtr(guide + _carried_over(scores[s] - guide))[gaps]
        ordered = np.sort(days[s, ~gaps])
        drawn = np.interp(levels * len(ordered) - 0.5, np.arange(len(ordered)), ordered)
        filled[s, gaps] = drawn
    return filled


def _scores(days: Floats) -> Floats:
    """Equal values, such as dry days, are ranked by how wet the month around them was."""
    known, scores = ~np.isnan(days), np.full(len(days), np.nan)
    around = uniform_filter1d(np.nan_to_num(days), 31).round(9)
    order = np.lexsort((around[known], days[known]))
    scores[known] = normal_scores(np.argsort(order))
    return scores


def _lenders(scores: Floats, s: int, alike: Array, year_days: float | None) -> Iterator[Floats]:
    """The best first. Its own other years come last, if the length of a year is given."""
    others = [scores[other] for other in np.flatnonzero(alike) if other != s]
    usable = [row for row in others if _correlation(row, scores[s]) >= _LEAST_CORRELATION]
    changes = np.diff(scores[s])
    yield from sorted(usable, key=lambda row: -round(_correlation(np.diff(row), changes), 9))
    for shift in np.arange(year_days, scores.shape[1], year_days) if year_days else ():
        yield from (np.roll(scores[s], round(sign * shift)) for sign in (1, -1))


def _correlation(a: Floats, b: Floats) -> float:
    both = ~np.isnan(a + b)
    if both.sum() < _FEWEST_SHARED_DAYS or not (np.ptp(a[both]) and np.ptp(b[both])):
        return 0.0
    return float(np.corrcoef(a[both], b[both])[0, 1])


def _carried_over(errors: Floats) -> Floats:
    """The guide's error at each end of a gap, fading into it, so that the join does not jump."""
    known, days = np.flatnonzero(~np.isnan(errors)), np.arange(len(errors))
    if not len(known):
        return np.zeros(len(errors))
    place = np.searchsorted(known, days)
    distance = np.abs(known[np.clip([place - 1, place], 0, len(known) - 1)] - days).min(axis=0)
    memory = max(_correlation(errors[1:], errors[:-1]), 0)
    return np.interp(days, known, errors[known]) * memory**distance
