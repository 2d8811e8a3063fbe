"""The observed windows from which a synthetic period may take its days, and their context."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xsynth.kernels.nowak.guides import Guides, levels
from xsynth.kernels.runtime import Array, Floats

SHIFT_DAYS = 7
# This many windows are enough. If there are twice as many, every second one is used, to save time.
_ENOUGH = 500
# A river's context holds this many past months, and half as many on either side for its low point.
PAST_MONTHS = 6

# What describes a period, in each guide: its size in logarithms and in square roots; its contrasts
# with the periods before and after it and with the past months; its lowest day; and its contrasts
# with the day before it and with its own last day.
FEATURES = SIZE, ROOT, BEFORE, AFTER, PAST, LOW, LEAD_IN, LAST_DAY = range(8)
# A contrast weighs this much in the k-NN distance, where a period's size weighs 1. More joins
# periods better, and needs more scaling of their days.
_CONTEXT_WEIGHT = 0.5
# The size of rain, or of a store, weighs this much in its own distance, where a river's weighs 1.
# Less keeps it on the shared window with the other weather, and turns showers into great storms.
_SIZE_WEIGHT_OF_RAIN = 0.1

Beside = Callable[[int], Array]  # n -> the (..., guide) means n periods on, or NaN where unknown


class Windows(NamedTuple):
    """Those of one kind of period, which is a start date and a length."""

    starts: Array
    length: int

    def of(self, days: Array) -> Array:
        """(guide, window, day)."""
        return days[:, self.starts[:, None] + np.arange(self.length)]


class Library(NamedTuple):
    """The windows of each kind are padded to a common count."""

    guides: Guides
    starts: Array  # (kind, window)
    counts: Array  # (kind,)
    means: Floats  # (kind, guide, window)
    features: Array  # (kind, guide, feature, window)
    low_slopes: Floats  # (kind, guide, LOW + 2): of the lowest day, on the `context` and a constant
    weights: Array  # (kind, guide, feature): in the distance that all guides share
    own_weights: Array  # (guide, feature): in that of water by itself
    response_norms: Array  # (kind, guide, window): the Euclidean length of its `responses`
    structure: Array  # (kind, 2, window): its wet days and its dry spells; see `spells`

    def expecting_lows(self, context: Array, kinds: Array) -> Array:
        """A (..., period, guide, feature) `context`, with its expected lowest day for LOW."""
        slopes = self.low_slopes[kinds]
        context[..., LOW] = (context * slopes[..., :-1]).sum(axis=-1) + slopes[..., -1]
        return context


def complete_windows(complete: Array, dates: Array, length: int) -> Array:
    """The first days of the windows near `dates` that are `complete` from the day before."""
    starts = (dates[:, None] + np.arange(-SHIFT_DAYS, SHIFT_DAYS + 1)).ravel()
    starts = starts[(starts >= 1) & (starts + length <= len(complete))]
    gaps = np.append(0, np.cumsum(~complete))
    starts = starts[gaps[starts + length] == gaps[starts - 1]]
    return starts[:: max(1, len(starts) // _ENOUGH)]


def mean_beside(beside: Beside, steps: range) -> Floats:
    """Of those periods that are known. It is summed afresh each time, so no far period matters."""
    total, count = np.zeros(beside(0).shape), np.zeros(beside(0).shape, np.int8)
    for other in map(beside, steps):
        np.add(total, other, out=total, where=(known := ~np.isnan(other)))
        count += known
    return total / count


def context(beside: Beside, per_year: int, knees: Floats) -> Array:
    """(..., guide, feature), up to LOW, which holds the lowest of the periods around."""
    own, n_past = beside(0), PAST_MONTHS * per_year // 12
    past, low = mean_beside(beside, range(-n_past, 1)), own
    for n in range(-n_past // 2, n_past // 2 + 1):
        low = np.fmin(low, beside(n))
    before, after = (np.where(np.isnan(other), own, other) for other in map(beside, (-1, 1)))
    size, *others, low = (
        levels(x.astype(np.float32), knees) for x in (own, before, after, past, low)
    )
    root = np.where(knees > 0, np.sign(own) * np.sqrt(abs(own)), own)
    return np.stack([size, root, *(x - size for x in others), low], axis=-1, dtype=np.float32)


def build_library(guides: Guides, kinds: Sequence[Windows], per_year: int) -> Library:
    days, knees = guides.days, guides.knees
    known = ~np.isnan(days.T)
    sums, tally = (
        np.pad(x, ((1, 0), (0, 0))).cumsum(0, np.float64)
        for x in (np.where(known, days.T, 0), known)
    )
    energy = np.pad(guides.responses**2, ((0, 0), (1, 0))).cumsum(1, np.float64)
    counts = np.array([len(kind.starts) for kind in kinds])
    shape = len(kinds), len(days), counts.max()
    shared, own = _emphasis(guides)
    library = Library(
        guides,
        np.zeros(shape[::2], np.int64),
        counts,
        np.zeros(shape),
        np.zeros((*shape[:2], len(FEATURES), shape[2]), np.float32),
        np.zeros((*shape[:2], LOW + 2)),
        np.zeros((*shape[:2], len(FEATURES)), np.float32),
        own,
        np.zeros(shape, np.float32),
        np.zeros((len(kinds), 2, shape[2]), np.float32),
    )
    for k, (starts, length) in enumerate(kinds):

        @functools.cache
        def beside(n: int, starts: Array = starts, length: int = length) -> Array:
            first, stop = (np.clip(starts + length * m, 0, days.shape[1]) for m in (n, n + 1))
            whole = tally[stop] - tally[first] == length
            return np.where(whole, (sums[stop] - sums[first]) / length, np.nan)

        found, n = context(beside, per_year, knees), len(starts)
        lowest = levels(kinds[k].of(days).min(axis=-1).T, knees)
        library.low_slopes[k], found[..., LOW] = _regression(found, lowest), lowest
        ends = levels(days.T[[starts - 1, starts + length - 1]], knees) - found[..., SIZE]
        found = np.concatenate([found, np.moveaxis(ends, 0, -1)], axis=-1)
        variance = found.var(axis=0)
        np.divide(shared, variance, out=library.weights[k], where=variance > 1e-10)
        library.starts[k, :n], library.means[k, :, :n] = starts, beside(0).T
        library.response_norms[k, :, :n] = np.sqrt(
            (energy[:, starts + length] - energy[:, starts]).clip(0)
        )
        library.features[k, ..., :n] = np.moveaxis(found, 0, -1)
    return library


def _emphasis(guides: Guides) -> tuple[Floats, Array]:
    """(guide, feature) weights: in the shared distance, before it is standardised, and alone.

    Shared sizes are square roots, so that storms count. A river alone goes by logarithms.
    """
    shared = np.zeros((len(FEATURES), len(guides.days)))
    shared[ROOT], shared[LOW] = 1, guides.rivers
    shared[[BEFORE, AFTER]] = _CONTEXT_WEIGHT * guides.memory**4  # what is left after a few days
    shared[PAST] = _CONTEXT_WEIGHT * guides.rivers
    shared[[LEAD_IN, LAST_DAY]] = _CONTEXT_WEIGHT * (guides.memory > 0)
    own = shared.copy()
    own[SIZE], own[ROOT] = 1, 0
    own *= guides.rivers
    own[SIZE, (guides.knees > 0) & ~guides.rivers] = _SIZE_WEIGHT_OF_RAIN
    return shared.T, np.ascontiguousarray(own.T, np.float32)


def _regression(features: Array, wanted: Array) -> Floats:
    """(guide, feature + 1), from (window, guide, feature). A little ridge settles it."""
    x = np.pad(features.astype(np.float64), ((0, 0), (0, 0), (0, 1)), constant_values=1)
    moments, slopes = np.einsum("wgi,wgj->gij", x, x), np.arange(features.shape[-1])
    # The second term tells only if features are so large that rounding would swallow the first.
    moments[:, slopes, slopes] += 0.01 * len(x) + 1e-9 * moments[:, slopes, slopes]
    return np.linalg.solve(moments, np.einsum("wgi,wg->gi", x, wanted)[..., None])[..., 0]
