"""Step 3, or Algorithm 3: order the years so that one leads into the next as in the record.

D is the sum of squared errors of the correlations across New Year and of the autocorrelations of
annual totals (Equations 7 to 9). Each of those is a sum over neighbouring years, of which a swap
changes few terms. A swap is judged by D plus the quartic terms of `_growth`, which the paper lacks.
"""

import math
from typing import NamedTuple

import numpy as np

from xsynth.kernels.dependence.correlation import standardise
from xsynth.kernels.ilich.targets import Targets, sides, term_weights
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

_SWEEP = 400  # swaps tried for each year between checks on progress
# A swap's effect on annual autocorrelation is worked out only if this many typical gains could make
# up for its loss in the transitions. More misses fewer good swaps, and is slower.
_ANNUAL_REACH = 4.0
# At these errors, the quartic term equals the square. Smaller ones attend more to the worst error,
# and less to the rest.
_LARGE_TRANSITION_ERROR, _LARGE_ANNUAL_ERROR = 0.35, 0.15
# From a random order, early sweeps also keep swaps that raise D a little, to escape local minima.
_ANNEALING = (*np.linspace(1, 0, 12, endpoint=False), *(0.0,) * 6)
# Years that already follow one another get short, greedy sweeps. Longer ones would polish far
# below the record's sampling error, and loosen the links that D does not see.
_POLISHING, _POLISHING_SWEEP = (0.0,) * 20, 8
_STALLED = 0.9  # a sweep that leaves more of D than this is the last


class _Links(NamedTuple):
    """All that D is made of, in the years' present order."""

    before: Array  # (year, term): the scores before New Year, scaled so that sums are correlations
    after: Array
    totals: Array  # (year, series), with as many rows of zeros at each end as there are lags
    known: Array  # (lag,): whether it has a target
    errors: Array  # of each transition, and then of each (lag, series) autocorrelation
    change: Array  # room for what a swap would add to those


def order_years(
    pool: Floats, targets: Targets, tolerance: float, joined: bool, rng: np.random.Generator
) -> tuple[Array, float]:
    """An order for the years of a (series, period, year) pool, and the D that it achieves.

    `joined` says that Step 2 has already made each year follow the one before.
    """
    n_years, n_lags = pool.shape[-1], len(targets.annual_autocorrelation)
    # The first and last years stay put, so that the means and spreads of the two sides hold.
    before, after = sides(pool[..., :-1], pool[..., 1:], targets.transition_terms, np.float32)
    ends = np.zeros((2, n_years, len(targets.transition_terms)), np.float32)
    roots = np.sqrt(term_weights(targets.transition_terms))
    np.multiply(before, (roots / (n_years - 1)).astype(np.float32), out=ends[0, :-1])
    ends[1, 1:] = after
    totals = np.zeros((n_years + 2 * n_lags, len(pool)), np.float32)
    years = totals[n_lags : n_lags + n_years]
    years[:] = standardise(pool.sum(axis=1).T) / np.sqrt(n_years)

    known = np.isfinite(targets.annual_autocorrelation)
    transitions = np.einsum("yt,yt->t", before, after, dtype=np.float64) / (n_years - 1)
    transition_errors = roots * (transitions - targets.transitions)
    annual_errors = np.zeros(known.shape)
    for lag in range(1, n_lags + 1):
        annual_errors[lag - 1] = (years[:-lag] * years[lag:]).sum(axis=0, dtype=np.float64)
    annual_errors = np.where(known, annual_errors - targets.annual_autocorrelation, 0)
    errors = np.concatenate([transition_errors, annual_errors.ravel()], dtype=np.float32)
    links = _Links(ends[0], ends[1], totals, known[:, 0].copy(), errors, np.zeros_like(errors))
    goal = tolerance**2 * ((roots**2).sum() + known.sum())

    order = np.arange(n_years)
    distance = float((transition_errors**2).sum() + (annual_errors**2).sum())
    # Years further apart than any lag share no term, which keeps the update simple.
    nearest = max(n_lags, 1) + 1
    offsets = np.arange(nearest, min(n_years - 1 - nearest, nearest + 1000))
    # With very many terms each trial costs more, and no order can satisfy them all anyway.
    # A long pool outgrows the cache, but has less sampling noise to remove.
    n_tried = round(_SWEEP * min(1, math.sqrt(200 / max(len(roots), 1))) * (1000 / n_years) ** 0.2)
    for heat in _POLISHING if joined else _ANNEALING:
        if distance <= goal:
            break
        tried = rng.permutation(offsets)[: _POLISHING_SWEEP if joined else n_tried]
        slack = heat * rng.exponential(size=len(tried))
        earlier = distance
        distance = _sweep(order, links, tried, slack, goal)
        if not heat and distance > _STALLED * earlier:
            break
    return order, distance


@inlined()
def _growth(error: np.float32, step: np.float32, large: float) -> np.float32:
    """What a step adds to ``error**2 + error**4 / large**2``, which lets no one error stay bad."""
    moved = error + step
    emphasis = (error * error + moved * moved) * np.float32(1 / large**2)
    return step * (error + moved) * (np.float32(1) + emphasis)


@inlined(fastmath={"reassoc"})
def _transition_change(links: _Links, i: int, j: int) -> np.float32:
    """Note what swapping years i and j adds to each error; return what D gains."""
    before, after, _, _, errors, change = links
    gain = np.float32(0)
    for t in range(before.shape[1]):
        step = (before[i - 1, t] - before[j - 1, t]) * (after[j, t] - after[i, t])
        step += (before[j, t] - before[i, t]) * (after[i + 1, t] - after[j + 1, t])
        change[t] = step
        gain += _growth(errors[t], step, _LARGE_TRANSITION_ERROR)
    return gain


@inlined(fastmath={"reassoc"})
def _annual_change(links: _Links, i: int, j: int) -> np.float32:
    before, _, totals, known, errors, change = links
    gain, n_series = np.float32(0), totals.shape[1]
    for k in range(len(known)):
        if known[k]:
            lag, first = k + 1, before.shape[1] + k * n_series
            for s in range(n_series):
                around = totals[i - lag, s] + totals[i + lag, s]
                around -= totals[j - lag, s] + totals[j + lag, s]
                step, term = (totals[j, s] - totals[i, s]) * around, np.uint64(first + s)
                change[term] = step
                gain += _growth(errors[term], step, _LARGE_ANNUAL_ERROR)
    return gain


@inlined()
def _swap_rows(array: Array, i: int, j: int) -> None:
    for t in range(array.shape[1]):
        array[i, t], array[j, t] = array[j, t], array[i, t]


@inlined()
def _squares(errors: Array) -> float:
    total = 0.0
    for t in range(len(errors)):
        total += errors[t] * errors[t]
    return total


@compiled
def _sweep(order: Array, links: _Links, offsets: Array, slack: Floats, goal: float) -> float:
    """Try every year against the one each offset further on, and keep swaps that lower D.

    A swap may raise D by `slack` times a typical change. Arrays are updated in place.
    """
    movable, pad, errors = len(order) - 2, len(links.known), links.errors
    of_transitions, of_totals = errors[: links.before.shape[1]], errors[links.before.shape[1] :]
    for k in range(len(offsets)):
        offset = offsets[k]
        allowed = slack[k] * math.sqrt(_squares(of_transitions)) / movable
        # About the most that one swap gains in autocorrelation, which is the slower part to try.
        hope = _ANNUAL_REACH * math.sqrt(_squares(of_totals)) / movable
        for i in range(1, movable + 1):
            j = i + offset if i + offset <= movable else i + offset - movable
            gain = _transition_change(links, i, j)
            if gain < allowed + hope and gain + _annual_change(links, i + pad, j + pad) < allowed:
                for t in range(len(errors)):
                    errors[t] += links.change[t]
                order[i], order[j] = order[j], order[i]
                _swap_rows(links.before, i, j)
                _swap_rows(links.after, i, j)
                _swap_rows(links.totals, i + pad, j + pad)
        # Checked only between passes, so that no part of the pool gets more care than the rest.
        if _squares(errors) <= goal:
            break
    return _squares(errors)
