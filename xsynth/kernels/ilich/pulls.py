"""The gradient of each kind of squared error, with respect to the scores of a group of series.

`scores` and `pulls` are (kind, series, period, year) in single precision. The weights below trade
one kind of error against the others.
"""

import math
from typing import NamedTuple

import numpy as np

from xsynth.kernels.dependence.persistence import SWING_YEARS
from xsynth.kernels.ilich.scores import LOW, RANK, VALUE
from xsynth.kernels.ilich.targets import Targets, term_weights
from xsynth.kernels.runtime import Array, Floats, inlined

_KIND_WEIGHTS = np.array([1.0, 1.3, 0.3])
_NEIGHBOUR_WEIGHT = 4.0  # for a series in adjacent periods
_SAME_PERIOD_WEIGHT = 2.0  # for different series in one period
# Series whose correlation is within this of 1 weigh more, since their errors are so small.
_CLOSE, _MAX_CLOSE_WEIGHT = 0.1, 10.0
_OWN_VARIANCE_WEIGHT = 0.2  # for a series' annual variance, times the covariances that compete
_TRANSITION_WEIGHT = 0.045  # times the periods and the root of the series, which compete with it
# Of values and of ranks, for each column, lest the many errors between series drown them.
_PERSISTENCE_WEIGHTS = 0.06, 0.035
_SKEW_WEIGHT = 0.15  # relative to that of persistence
_EXTREME_WEIGHTS = 8.0, 1.0  # of a year's lowest and highest value
_MAX_EXTREME_ERROR = 0.1  # relative; an ephemeral river's can be far larger, and would take over
_LARGE_ERROR = 0.045  # an error this large weighs twice as much as a small one
_MAX_EMPHASIS = 3.0  # of one transition or one year's extreme
_DAMPED_MODES, _DAMPING_SCALE = 8, 0.06
_BAND_ROWS = 64  # of a symmetric product; fewer skip more of its upper half, in slower calls


class Columns(NamedTuple):
    """Pearson and rank correlations between all columns, and the covariance of annual totals."""

    targets: Array  # (kind, column, column)
    shares: Array  # (series, period): each period's weight in its standardised annual total
    annual_excess: Array  # (series, series): the wanted annual covariance, less the record's
    modes: Array  # leading eigenvectors of the rank correlation, scaled by how much to damp each

    @classmethod
    def of(cls, observed: Array, shares: Array, variance_ratio: Floats) -> "Columns":
        n_years = observed.shape[-1]
        flat = observed[:LOW].reshape(LOW, -1, n_years)
        totals = np.einsum("sp,spy->sy", shares, observed[VALUE])
        growth = np.sqrt(np.outer(variance_ratio, variance_ratio)) - 1
        # Errors along the leading modes react so strongly to a step that they would oscillate.
        vectors, roots, _ = np.linalg.svd(flat[RANK] / np.sqrt(n_years), full_matrices=False)
        eigenvalues = roots[:_DAMPED_MODES] ** 2
        damping = eigenvalues / (eigenvalues + _DAMPING_SCALE * flat.shape[1])
        return cls(
            np.stack([kind @ kind.T / n_years for kind in flat]),
            shares,
            (totals @ totals.T / n_years * growth).astype(np.float32),
            np.ascontiguousarray(vectors[:, :_DAMPED_MODES] * np.sqrt(damping), np.float32),
        )


class LowFlows(NamedTuple):
    """Correlations of low scores between a series' periods, and between the series in a period."""

    in_time: Array  # (series, period, period)
    in_space: Array  # (period, series, series)

    @classmethod
    def of(cls, observed: Array) -> "LowFlows":
        low = observed[LOW]
        products = (a @ a.swapaxes(1, 2) / low.shape[-1] for a in (low, low.swapaxes(0, 1)))
        return cls(*map(np.ascontiguousarray, products))


class Years(NamedTuple):
    """Transitions across New Year, and the autocorrelation and swings of annual totals."""

    terms: Array  # as in Targets, with the series numbered within the group
    transitions: Floats
    weights: Floats
    shares: Array  # (kind, series, period)
    autocorrelation: Floats  # (kind, series, lag)
    swing_skew: Floats  # (series, span)

    @classmethod
    def of(cls, targets: Targets, series: Array, shares: Array) -> "Years":
        place = np.full(len(targets.annual_variance_ratio), -1, np.int32)
        place[series] = np.arange(len(series))
        terms = targets.transition_terms.copy()
        terms[:, [2, 4]] = place[terms[:, [2, 4]]]
        inside = (terms >= 0).all(axis=1)
        terms = terms[inside]
        weights = term_weights(terms) * _KIND_WEIGHTS[terms[:, 0]]
        weights *= _TRANSITION_WEIGHT * shares.shape[-1] * math.sqrt(max(len(series), 10))
        annual = targets.annual_autocorrelation, targets.annual_rank_autocorrelation
        by_series = np.ascontiguousarray([kind.T[series] for kind in annual])
        skew = np.ascontiguousarray(targets.swing_skew.T[series])
        return cls(terms, targets.transitions[inside], weights, shares, by_series, skew)


@inlined(fastmath={"reassoc", "contract"})
def dot(a: Array, b: Array) -> np.float32:
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined(fastmath={"contract"})
def _add_multiple(target: Array, factor: float | np.float32, source: Array) -> None:
    single = np.float32(factor)
    for i in range(len(target)):
        target[i] += single * source[i]


@inlined()
def _emphasised(error: np.float32) -> np.float32:
    return error * (np.float32(1) + np.float32(1 / _LARGE_ERROR**2) * error * error)


@inlined()
def set_column_pulls(goal: Columns, kind: int, scores: Array, pulls: Array) -> float:
    """`scores` and `pulls` are (column, year), for values or ranks. Returns the RMS error."""
    n_periods = goal.shares.shape[1]
    errors = np.empty((len(scores), len(scores)), np.float32)
    per_year = np.float32(1 / scores.shape[1])
    for first in range(0, len(scores), _BAND_ROWS):
        products = np.dot(scores[first : first + _BAND_ROWS], scores[: first + _BAND_ROWS].T)
        for i in range(len(products)):
            row, sums, wanted = errors[first + i], products[i], goal.targets[kind, first + i]
            for j in range(len(sums)):
                row[j] = sums[j] * per_year - wanted[j]
        for j in range(first):
            mirrored = errors[j, first : first + len(products)]
            for i in range(len(mirrored)):
                mirrored[i] = errors[first + i, j]
    squares = dot(errors.ravel(), errors.ravel())
    annual = _annual_errors(goal, errors)
    for i in range(len(errors)):
        row = errors[i]
        for j in range(len(row)):
            row[j] = np.float32(_KIND_WEIGHTS[kind]) * _emphasised(row[j])
        for j in (i - 1, i + 1):
            if j // n_periods == i // n_periods:
                row[j] *= _NEIGHBOUR_WEIGHT
        for j in range(i % n_periods, len(row), n_periods):
            apart = 1 - goal.targets[kind, i, j]
            row[j] *= _SAME_PERIOD_WEIGHT * min(max(_CLOSE / (apart + 1e-6), 1), _MAX_CLOSE_WEIGHT)
        row[i] = 0
        if kind == VALUE:
            _add_multiple(row, goal.shares[i // n_periods, i % n_periods], annual[i // n_periods])
    damped = np.dot(np.dot(errors, goal.modes), goal.modes.T)
    for i in range(len(errors)):
        _add_multiple(errors[i], -1.0, damped[i])
    np.dot(errors, scores, pulls)
    return math.sqrt(squares) / len(errors)


@inlined()
def _annual_errors(goal: Columns, errors: Array) -> Array:
    """(series, column): the weighted error of each annual covariance, dealt out to the periods."""
    n_series, n_periods = goal.shares.shape
    annual = np.zeros((n_series, len(errors)), np.float32)
    for s in range(n_series):
        for p in range(n_periods):
            _add_multiple(annual[s], goal.shares[s, p], errors[s * n_periods + p])
        for other in range(n_series):
            part = annual[s, other * n_periods : (other + 1) * n_periods]
            error = dot(part, goal.shares[other]) - goal.annual_excess[s, other]
            error *= n_periods * (_OWN_VARIANCE_WEIGHT * max(n_series, 10) if other == s else 1.0)
            for p in range(n_periods):
                part[p] = error * goal.shares[other, p]
    return annual


@inlined()
def _low_error(a: Array, b: Array, target: np.float32) -> float:
    return _KIND_WEIGHTS[LOW] * _emphasised(dot(a, b) / np.float32(len(a)) - target)


@inlined()
def set_low_flow_pulls(goal: LowFlows, low: Array, pulls: Array) -> None:
    """`low` and `pulls` are (series, period, year)."""
    n_series, n_periods, _ = low.shape
    errors = np.zeros((n_periods, n_periods), np.float32)
    for s in range(n_series):
        for p in range(n_periods):
            for q in range(p):
                error = _low_error(low[s, p], low[s, q], goal.in_time[s, p, q])
                error *= _NEIGHBOUR_WEIGHT if q == p - 1 else 1.0
                errors[p, q] = errors[q, p] = error
        np.dot(errors, low[s], pulls[s])
    for p in range(n_periods):
        for s in range(n_series):
            for other in range(s):
                error = _low_error(low[s, p], low[other, p], goal.in_space[p, s, other])
                _add_multiple(pulls[s, p], _SAME_PERIOD_WEIGHT * error, low[other, p])
                _add_multiple(pulls[other, p], _SAME_PERIOD_WEIGHT * error, low[s, p])


@inlined()
def add_transition_pulls(goal: Years, scores: Array, pulls: Array) -> None:
    for t in range(len(goal.terms)):
        term = goal.terms[t]
        kind, p, s, q, other = term[0], term[1], term[2], term[3], term[4]
        before, after = scores[kind, s, p, :-1], scores[kind, other, q, 1:]
        error = dot(before, after) / len(before) - goal.transitions[t]
        error *= goal.weights[t] * min(1 + (error / _LARGE_ERROR) ** 2, _MAX_EMPHASIS)
        _add_multiple(pulls[kind, s, p, :-1], error, after)
        _add_multiple(pulls[kind, other, q, 1:], error, before)


@inlined()
def add_persistence_pulls(goal: Years, scores: Array, pulls: Array) -> None:
    n_series, n_periods, n_years = scores.shape[1:]
    totals, pull = np.empty(n_years, np.float32), np.empty(n_years, np.float32)
    for kind in (VALUE, RANK):
        weight = _PERSISTENCE_WEIGHTS[kind] * n_series * n_periods
        for s in range(n_series):
            shares, targets = goal.shares[kind, s], goal.autocorrelation[kind, s]
            for y in range(n_years):
                totals[y] = pull[y] = 0
            for p in range(n_periods):
                _add_multiple(totals, shares[p], scores[kind, s, p])
            squares = dot(totals, totals)
            for lag in range(1, len(targets) + 1):
                error = dot(totals[:-lag], totals[lag:]) / squares - targets[lag - 1]
                if np.isfinite(error):
                    _add_multiple(pull[:-lag], error, totals[lag:])
                    _add_multiple(pull[lag:], error, totals[:-lag])
            for row in range(len(SWING_YEARS)):
                if kind == VALUE and np.isfinite(goal.swing_skew[s, row]):
                    _add_skew_pull(totals, SWING_YEARS[row], goal.swing_skew[s, row], pull)
            for p in range(n_periods):
                _add_multiple(pulls[kind, s, p], weight * shares[p], pull)


@inlined()
def _add_skew_pull(totals: Array, span: int, target: float, pull: Array) -> None:
    """For the skew of sums over `span` years. `totals` have a mean of zero."""
    n = len(totals) - span + 1
    sums, slopes = np.zeros(n, np.float32), np.empty(n, np.float32)
    for offset in range(span):
        _add_multiple(sums, 1.0, totals[offset : offset + n])
    scale = np.float32(1 / math.sqrt(dot(sums, sums) / n + 1e-30))
    for y in range(n):
        sums[y] *= scale
        slopes[y] = sums[y] * sums[y] - np.float32(1)
    skew = dot(slopes, sums) / n
    _add_multiple(slopes, -skew, sums)
    for offset in range(span):
        _add_multiple(pull[offset : offset + n], _SKEW_WEIGHT * (skew - target) / span, slopes)


@inlined()
def add_extreme_pulls(targets: Floats, moments: Array, values: Array, pulls: Array) -> None:
    """For the means of each year's lowest and highest value, the (series, 2) `targets`.

    `values` are the value scores, `moments` the (series, period, 2) means and spreads that undo
    them, and `pulls` those on the ranks, since values hardly move at their low end.
    """
    n_series, n_periods, n_years = values.shape
    extreme, when = np.empty(n_years, np.float32), np.empty(n_years, np.int32)
    for s in range(n_series):
        for end in range(2):
            if not targets[s, end] > 0:
                continue
            sign = np.float32(1 - 2 * end)  # so that the lowest signed value is the extreme
            for y in range(n_years):
                extreme[y] = np.inf
            for p in range(n_periods):
                mean, spread, row = sign * moments[s, p, 0], sign * moments[s, p, 1], values[s, p]
                for y in range(n_years):
                    value = mean + spread * row[y]
                    when[y] = np.int32(p) if value < extreme[y] else when[y]
                    extreme[y] = min(value, extreme[y])
            level = 1e-30
            for y in range(n_years):
                level += abs(extreme[y]) / n_years
            error = min(max(level / targets[s, end] - 1, -_MAX_EXTREME_ERROR), _MAX_EXTREME_ERROR)
            pull = _EXTREME_WEIGHTS[end] * n_periods * error
            for y in range(n_years):
                pulls[s, when[y], y] += pull * min(abs(extreme[y]) / level, _MAX_EMPHASIS)
