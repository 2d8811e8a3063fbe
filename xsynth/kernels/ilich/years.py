"""Step 3: order the years so that one leads into the next as in the record.

D is the sum of squared errors of the correlations across New Year and of the autocorrelations of
annual totals. Each of those is a sum over neighbouring years, of which a swap changes few terms.
"""

import math
from typing import NamedTuple

import numpy as np

from xsynth.kernels.correlation import ranks, standardise
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

MAX_ANNUAL_LAGS = 250

_PARTNERS = 11  # other series with which each one's transition is matched
_SWEEP = 400  # swaps tried for each year between checks on progress
_ANNUAL_REACH = 4.0
_LARGE_TRANSITION_ERROR, _LARGE_ANNUAL_ERROR = 0.35, 0.15
_OWN_WEIGHT = 3.0  # in D, of a series' transitions to itself; other terms weigh 1
# Early sweeps also keep swaps that raise D a little, to escape local minima.
_SCHEDULE = (*np.linspace(1, 0, 12, endpoint=False), *(0.0,) * 6)
_STALLED = 0.9  # a sweep that leaves more of D than this is the last


class Targets(NamedTuple):
    """The record's statistics."""

    terms: Array  # rows of (by rank?, period and series before New Year, period and series after)
    transitions: Floats
    autocorrelation: Floats  # (lag, series); NaN where gaps leave no pair of years


def fit_targets(record: Floats, years: Array, transition_lags: int, annual_lags: int) -> Targets:
    """`record` is (series, period, year). No pair of years spans a gap."""
    joined = np.flatnonzero(np.diff(years) == 1)
    terms = _terms(record, transition_lags)
    before, after = _sides(record[..., joined], record[..., joined + 1], terms)

    totals = standardise(record.sum(axis=1).T)
    run = np.cumsum(np.append(0, np.diff(years) > 1))
    autocorrelation = np.full((annual_lags, len(record)), np.nan)
    for lag in range(1, annual_lags + 1):
        if (unbroken := run[:-lag] == run[lag:]).any():
            products = (totals[:-lag] * totals[lag:])[unbroken]
            # Equal to the usual estimator without gaps; with them, few pairs count for little.
            autocorrelation[lag - 1] = products.sum(axis=0) / (len(products) + lag)
    return Targets(terms, (before * after).mean(axis=0), autocorrelation)


def order_years(
    pool: Floats, targets: Targets, tolerance: float, rng: np.random.Generator
) -> tuple[Array, float]:
    """An order for the years of a (series, period, year) pool, and the D that it achieves."""
    n_years, n_lags = pool.shape[-1], len(targets.autocorrelation)
    # The first and last years stay put, so that the means and spreads of the two sides hold.
    before, after = _sides(pool[..., :-1], pool[..., 1:], targets.terms)
    ends = np.zeros((2, n_years, len(targets.terms)), np.float32)
    roots = np.sqrt(term_weights(targets.terms))
    ends[0, :-1], ends[1, 1:] = before * roots / (n_years - 1), after
    totals = np.zeros((n_years + 2 * n_lags, len(pool)), np.float32)
    years = totals[n_lags : n_lags + n_years]
    years[:] = standardise(pool.sum(axis=1).T) / np.sqrt(n_years)

    known = np.isfinite(targets.autocorrelation)
    transition_errors = roots * ((before * after).mean(axis=0) - targets.transitions)
    annual_errors = np.zeros(known.shape)
    for lag in range(1, n_lags + 1):
        annual_errors[lag - 1] = (years[:-lag] * years[lag:]).sum(axis=0, dtype=np.float64)
    annual_errors = np.where(known, annual_errors - targets.autocorrelation, 0)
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
    for heat in _SCHEDULE:
        if distance <= goal:
            break
        tried = rng.permutation(offsets)[:n_tried]
        slack = heat * rng.exponential(size=len(tried))
        earlier = distance
        distance = _sweep(
            order, ends[0], ends[1], totals, known[:, 0].copy(), *errors, tried, slack, goal
        )
        if not heat and distance > _STALLED * earlier:
            break
    return order, distance


def term_weights(terms: Array) -> Floats:
    return np.where(terms[:, 2] == terms[:, 4], _OWN_WEIGHT, 1.0)


def _terms(record: Floats, lags: int) -> Array:
    n_series, n_periods, _ = record.shape
    pairs = [(n_periods - back, on) for back in range(1, lags + 1) for on in range(lags + 1 - back)]
    terms = [(kind, a, s, b, s) for kind in (0, 1) for a, b in pairs for s in range(n_series)]
    if lags:
        edge = standardise(ranks(record[:, [-1, 0]], -1), -1).reshape(n_series, -1)
        for s in range(n_series):
            alike = np.argsort(-np.abs(edge @ edge[s]).round(6), kind="stable")
            terms += [(1, n_periods - 1, s, 0, other) for other in alike[alike != s][:_PARTNERS]]
    return np.array(terms, np.int32).reshape(-1, 5)


def _sides(earlier: Floats, later: Floats, terms: Array) -> tuple[Floats, Floats]:
    """(year, term) standardised values on either side of New Year."""

    def side(values: Floats, periods: Array, series: Array) -> Floats:
        used, where = np.unique(periods, return_inverse=True)
        kinds = standardise(np.stack([values[:, used], ranks(values[:, used], -1)]), -1)
        return kinds[terms[:, 0], series, where].T

    return side(earlier, terms[:, 1], terms[:, 2]), side(later, terms[:, 3], terms[:, 4])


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
