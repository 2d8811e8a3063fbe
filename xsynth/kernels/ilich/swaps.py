"""Step 3: order the years so that one leads into the next as in the record.

D is the sum of squared errors of the correlations across New Year and of the autocorrelations of
annual totals. Each of those is a sum over neighbouring years, of which a swap changes few terms.
"""

import math

import numpy as np

from xsynth.kernels.dependence.correlation import standardise
from xsynth.kernels.ilich.targets import Targets, sides, term_weights
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

_SWEEP = 400  # swaps tried for each year between checks on progress
_ANNUAL_REACH = 4.0
_LARGE_TRANSITION_ERROR, _LARGE_ANNUAL_ERROR = 0.35, 0.15
# From a random order, early sweeps also keep swaps that raise D a little, to escape local minima.
_ANNEALING = (*np.linspace(1, 0, 12, endpoint=False), *(0.0,) * 6)
# Years that already follow one another get short, greedy sweeps. Longer ones would polish far
# below the record's sampling error, and loosen the links that D does not see.
_POLISHING, _POLISHING_SWEEP = (0.0,) * 20, 8
_STALLED = 0.9  # a sweep that leaves more of D than this is the last


def order_years(
    pool: Floats, targets: Targets, tolerance: float, joined: bool, rng: np.random.Generator
) -> tuple[Array, float]:
    """An order for the years of a (series, period, year) pool, and the D that it achieves.

    `joined` says that Step 2 has already made each year follow the one before.
    """
    n_years, n_lags = pool.shape[-1], len(targets.annual_autocorrelation)
    # The first and last years stay put, so that the means and spreads of the two sides hold.
    before, after = sides(pool[..., :-1], pool[..., 1:], targets.transition_terms)
    ends = np.zeros((2, n_years, len(targets.transition_terms)), np.float32)
    roots = np.sqrt(term_weights(targets.transition_terms))
    ends[0, :-1], ends[1, 1:] = before * roots / (n_years - 1), after
    totals = np.zeros((n_years + 2 * n_lags, len(pool)), np.float32)
    years = totals[n_lags : n_lags + n_years]
    years[:] = standardise(pool.sum(axis=1).T) / np.sqrt(n_years)

    known = np.isfinite(targets.annual_autocorrelation)
    transition_errors = roots * ((before * after).mean(axis=0) - targets.transitions)
    annual_errors = np.zeros(known.shape)
    for lag in range(1, n_lags + 1):
        annual_errors[lag - 1] = (years[:-lag] * years[lag:]).sum(axis=0, dtype=np.float64)
    annual_errors = np.where(known, annual_errors - targets.annual_autocorrelation, 0)
    errors = transition_errors.astype(np.float32), annual_errors.astype(np.float32)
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
        distance = _sweep(
            order, ends[0], ends[1], totals, known[:, 0].copy(), *errors, tried, slack, goal
        )
        if not heat and distance > _STALLED * earlier:
            break
    return order, distance


@inlined()
def _growth(error: np.float32, step: np.float32, large: float) -> np.float32:
    """What a step adds to a squared error. Errors beyond `large` count extra, lest one stay bad."""
    moved = error + step
    emphasis = (error * error + moved * moved) * np.float32(1 / large**2)
    return step * (error + moved) * (np.float32(1) + emphasis)


@inlined(fastmath={"reassoc"})
def _transition_change(
    before: Array, after: Array, i: int, j: int, errors: Array, change: Array
) -> np.float32:
    """Fill `change` with what swapping years i and j adds to each error; return what D gains."""
    gain = np.float32(0)
    for t in range(len(errors)):
        step = (before[i - 1, t] - before[j - 1, t]) * (after[j, t] - after[i, t])
        step += (before[j, t] - before[i, t]) * (after[i + 1, t] - after[j + 1, t])
        change[t] = step
        gain += _growth(errors[t], step, _LARGE_TRANSITION_ERROR)
    return gain


@inlined(fastmath={"reassoc"})
def _annual_change(
    totals: Array, i: int, j: int, known: Array, errors: Array, change: Array
) -> np.float32:
    gain = np.float32(0)
    for k in range(len(errors)):
        if known[k]:
            lag = k + 1
            for s in range(errors.shape[1]):
                around = totals[i - lag, s] + totals[i + lag, s]
                around -= totals[j - lag, s] + totals[j + lag, s]
                step = (totals[j, s] - totals[i, s]) * around
                change[k, s] = step
                gain += _growth(errors[k, s], step, _LARGE_ANNUAL_ERROR)
    return gain


@inlined()
def _swap_rows(array: Array, i: int, j: int) -> None:
    for t in range(array.shape[1]):
        array[i, t], array[j, t] = array[j, t], array[i, t]


@inlined()
def _apply(errors: Array, change: Array) -> float:
    """Add the change to the errors, and return their new sum of squares."""
    total = 0.0
    for t in range(len(errors)):
        errors[t] += change[t]
        total += errors[t] * errors[t]
    return total


@compiled
def _sweep(
    order: Array,
    before: Array,
    after: Array,
    totals: Array,
    known: Array,
    transition_errors: Array,
    annual_errors: Array,
    offsets: Array,
    slack: Floats,
    goal: float,
) -> float:
    """Try every year against the one each offset further on, and keep swaps that lower D.

    A swap may raise D by `slack` times a typical change. Arrays are updated in place.
    """
    movable, pad = len(order) - 2, len(annual_errors)
    change = np.zeros(len(transition_errors), np.float32)
    annual_change = np.zeros(annual_errors.shape, np.float32)
    flat_errors, flat_change = annual_errors.ravel(), annual_change.ravel()
    transition_d, annual_d = _apply(transition_errors, change), _apply(flat_errors, flat_change)
    for k in range(len(offsets)):
        offset = offsets[k]
        allowed = slack[k] * math.sqrt(transition_d) / movable
        # About the most that one swap gains in autocorrelation, which is the slower part to try.
        hope = _ANNUAL_REACH * math.sqrt(annual_d) / movable
        for i in range(1, movable + 1):
            j = i + offset if i + offset <= movable else i + offset - movable
            gain = _transition_change(before, after, i, j, transition_errors, change)
            if gain >= allowed + hope:
                continue
            gain += _annual_change(totals, i + pad, j + pad, known, annual_errors, annual_change)
            if gain < allowed:
                transition_d = _apply(transition_errors, change)
                annual_d = _apply(flat_errors, flat_change)
                order[i], order[j] = order[j], order[i]
                _swap_rows(before, i, j)
                _swap_rows(after, i, j)
                _swap_rows(totals, i + pad, j + pad)
        # Checked only between passes, so that no part of the pool gets more care than the rest.
        if transition_d + annual_d <= goal:
            break
    return transition_d + annual_d
