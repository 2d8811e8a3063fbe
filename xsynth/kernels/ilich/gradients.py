"""The gradient of each kind of squared error, with respect to the scores of a group of series.

`scores` and `gradients` are (kind, series, period, year) in single precision. The weights below
trade one kind of error against the others. NumPy does only the large products: each call hands
Python's lock to another thread, which costs more than a small one saves.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from xsynth.kernels.dependence.persistence import SKEW_SPANS
from xsynth.kernels.ilich.scores import LOW, RANK, VALUE
from xsynth.kernels.ilich.targets import Targets, term_weights
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

_KIND_WEIGHTS = np.array([1.0, 1.3, 0.3])
# The correlation of a series' adjacent periods weighs this much, where most others weigh 1.
_NEIGHBOUR_WEIGHT = 4.0
# That of their low scores weighs this much. Less shortens dry spells, and more costs the rest.
_LOW_NEIGHBOUR_WEIGHT = 6.0
# The correlation of different series in one period weighs this much.
_SAME_PERIOD_WEIGHT = 2.0
# That of series which meet only in some steps, because their groups change, weighs this much.
_SELDOM_WEIGHT = 1.4
# Series whose correlation is within this of 1 weigh more, since their errors are so small.
_CLOSE, _MAX_CLOSE_WEIGHT = 0.1, 10.0
# A series' annual variance weighs this much for each covariance that competes with it.
_OWN_VARIANCE_WEIGHT = 0.2
# Transitions weigh this much times the periods and the root of the series, which compete with them.
_TRANSITION_WEIGHT = 0.045
# The persistence of values and of ranks weighs this much for each column, or the many errors
# between series would drown it.
_PERSISTENCE_WEIGHTS = 0.06, 0.035
_SKEW_WEIGHT = 0.15  # relative to that of persistence
_EXTREME_WEIGHTS = 8.0, 1.0  # of a year's lowest and highest value
# A relative error counts up to this size. An ephemeral river's can be far larger, and would
# dominate.
_MAX_EXTREME_ERROR = 0.1
_LARGE_ERROR = 0.045  # an error this large weighs twice as much as a small one
_MAX_EMPHASIS = 3.0  # of one transition or one year's extreme
# Errors along this many leading eigenvectors are damped, and less so if the second number is
# larger. With less damping the descent oscillates, and with more it slows.
_DAMPED_MODES, _DAMPING_SCALE = 8, 0.06


class Columns(NamedTuple):
    """Pearson and rank correlations between all columns, and the covariance of annual totals."""

    targets: Array  # (kind, column, column)
    shares: Array  # (series, period): each column's weight in a standardised annual total
    annual_targets: Array  # (series, series)
    annual_weights: Array
    between_series: np.float32  # the weight of an error between two, over that of one within
    modes: Array  # (mode, column): the rank correlation's leading eigenvectors, scaled to damp them

    @classmethod
    def of(cls, observed: Array, shares: Array, variance_ratio: Floats, partial: bool) -> "Columns":
        """A `partial` group has only some of the series."""
        n_series, n_periods, n_years = observed.shape[1:]
        flat = observed[:LOW].reshape(LOW, -1, n_years) / np.float32(math.sqrt(n_years))
        diagonal = np.eye(n_series, dtype=np.float32)
        totals = np.einsum("sp,spy->sy", shares, flat[VALUE].reshape(n_series, n_periods, -1))
        totals *= np.sqrt(variance_ratio[:, None], dtype=np.float32)
        between = np.float32(_SELDOM_WEIGHT if partial else 1)
        weights = n_periods * np.where(diagonal, _OWN_VARIANCE_WEIGHT * max(n_series, 10), between)
        # Errors along the leading modes react so strongly to a step that they would oscillate.
        leading = n_years - _DAMPED_MODES, n_years - 1
        eigenvalues, by_year = eigh(flat[RANK].T @ flat[RANK], subset_by_index=leading)
        modes = flat[RANK] @ by_year / np.sqrt(eigenvalues + _DAMPING_SCALE * flat.shape[1])
        return cls(_products(flat), shares, totals @ totals.T, weights, between, modes.T.copy())


class LowFlows(NamedTuple):
    """Correlations of low scores between a series' periods, and between the series in a period."""

    in_time: Array  # (series, period, period)
    in_space: Array  # (period, series, series)

    @classmethod
    def of(cls, observed: Array) -> "LowFlows":
        low = observed[LOW] / np.float32(math.sqrt(observed.shape[-1]))
        return cls(_products(low), _products(low.swapaxes(0, 1)))


class Years(NamedTuple):
    """Transitions across New Year, and the autocorrelation and skew of annual totals."""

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
        before, after = (place[targets.transition_terms[:, side]] for side in (2, 4))
        inside = np.flatnonzero((before >= 0) & (after >= 0))
        terms = targets.transition_terms[inside]
        terms[:, 2], terms[:, 4] = before[inside], after[inside]
        weights = term_weights(terms) * _KIND_WEIGHTS[terms[:, 0]]
        weights *= _TRANSITION_WEIGHT * shares.shape[-1] * math.sqrt(max(len(series), 10))
        annual = targets.annual_autocorrelation, targets.annual_rank_autocorrelation
        by_series = np.ascontiguousarray([kind.T[series] for kind in annual])
        skew = np.ascontiguousarray(targets.swing_skew.T[series])
        return cls(terms, targets.transitions[inside], weights, shares, by_series, skew)


class Extremes(NamedTuple):
    """The means of each year's lowest and highest value."""

    targets: Floats  # (series, 2)
    means: Array  # (series, period): with the spreads, they turn value scores into values
    spreads: Array


@inlined(fastmath={"reassoc", "contract"})
def dot(a: Array, b: Array) -> np.float32:
    """Over the length of `a`."""
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined(fastmath={"contract"})
def _add_multiple(target: Array, factor: np.float32, source: Array) -> None:
    """Over the length of the shorter."""
    for i in range(min(len(target), len(source))):
        target[i] += factor * source[i]


@inlined()
def _lagged_dot(before: Array, after: Array, lag: int) -> float:
    return np.float64(dot(after[lag:], before))


@inlined()
def _add_lagged_gradient(
    on_before: Array, on_after: Array, error: float, before: Array, after: Array, lag: int
) -> None:
    """The gradient of `_lagged_dot`, times its error."""
    _add_multiple(on_before, np.float32(error), after[lag:])
    _add_multiple(on_after[lag:], np.float32(error), before)


def _products(rows: Array, out: Array | None = None) -> Array:
    """Of every two rows, in each matrix of a stack. BLAS works out only one triangle."""
    return np.matmul(rows, rows.swapaxes(-1, -2), out=out)


@inlined()
def _emphasised(error: np.float32) -> np.float32:
    return error * (np.float32(1) + np.float32(1 / _LARGE_ERROR**2) * error * error)


def set_column_gradients(
    goal: Columns, scores: Array, errors: Array, rows: Array, gradients: Array
) -> float:
    """`scores` and `gradients` are (kind, column, year), for values and ranks.

    `errors` is room for a (kind, column, column) array, and `rows` for a (series, column) one.
    Returns the root mean square error.
    """
    _products(scores, errors)
    squares = _weigh_errors(errors, goal, np.float32(1 / scores.shape[-1]), rows)
    np.matmul(errors, scores, out=gradients)
    return math.sqrt(squares) / errors.shape[1]


@compiled
def _weigh_errors(errors: Array, goal: Columns, per_year: np.float32, rows: Array) -> float:
    """Turn sums of products into weighted errors. Returns the worse kind's sum of squares."""
    n_columns, n_periods, worst = errors.shape[1], goal.shares.shape[1], 0.0
    _set_annual_errors(errors[VALUE], goal, per_year, rows)
    for kind in range(len(errors)):
        weight, squares = np.float32(_KIND_WEIGHTS[kind] * goal.between_series), 0.0
        for i in range(n_columns):
            row, wanted = errors[kind, i], goal.targets[kind, i]
            for j in range(n_columns):
                row[j] = row[j] * per_year - wanted[j]
            squares += float(dot(row, row))
            for j in range(n_columns):
                row[j] = weight * _emphasised(row[j])
            for j in range(i - i % n_periods, i - i % n_periods + n_periods):
                row[j] *= (_NEIGHBOUR_WEIGHT if abs(i - j) == 1 else 1.0) / goal.between_series
            for j in range(i % n_periods, n_columns, n_periods):
                closeness = _CLOSE / (1 - wanted[j] + 1e-6)
                row[j] *= _SAME_PERIOD_WEIGHT * min(max(closeness, 1.0), _MAX_CLOSE_WEIGHT)
            row[i] = 0
            if kind == VALUE:
                _add_multiple(row, goal.shares[i // n_periods, i % n_periods], rows[i // n_periods])
            # The modes are orthogonal, so they can be damped one after another.
            for m in range(len(goal.modes)):
                _add_multiple(row, -dot(row, goal.modes[m]), goal.modes[m])
        worst = max(worst, squares)
    return worst


@inlined()
def _set_annual_errors(products: Array, goal: Columns, per_year: np.float32, rows: Array) -> None:
    """Each series' row gets the errors of its total's covariances, shared among the columns."""
    n_series, n_periods = goal.shares.shape
    for s in range(n_series):
        row = rows[s]
        for j in range(len(row)):
            row[j] = 0
        for p in range(n_periods):
            _add_multiple(row, goal.shares[s, p], products[s * n_periods + p])
        for other in range(n_series):
            first = other * n_periods
            error = dot(goal.shares[other], row[first:]) * per_year - goal.annual_targets[s, other]
            for p in range(n_periods):
                row[first + p] = goal.annual_weights[s, other] * error * goal.shares[other, p]


def set_low_flow_gradients(goal: LowFlows, low: Array, in_time: Array, in_space: Array) -> None:
    """`low` and the two parts of its gradient are (series, period, year)."""
    errors = np.empty_like(goal.in_time), np.empty_like(goal.in_space)
    _set_low_flow_errors(goal, low, *errors)
    np.matmul(errors[0], low, out=in_time)
    np.matmul(errors[1], low.swapaxes(0, 1), out=in_space.swapaxes(0, 1))


@compiled
def _set_low_flow_errors(goal: LowFlows, low: Array, in_time: Array, in_space: Array) -> None:
    per_year = np.float32(1 / low.shape[2])
    for s in range(len(in_time)):
        for p in range(len(in_space)):
            for q in range(p + 1):
                error = _emphasised(dot(low[s, p], low[s, q]) * per_year - goal.in_time[s, p, q])
                weight = _LOW_NEIGHBOUR_WEIGHT if q == p - 1 else 1.0 * (q < p)
                in_time[s, p, q] = in_time[s, q, p] = _KIND_WEIGHTS[LOW] * weight * error
    for p in range(len(in_space)):
        for s in range(len(in_time)):
            for t in range(s + 1):
                error = _emphasised(dot(low[s, p], low[t, p]) * per_year - goal.in_space[p, s, t])
                weight = _SAME_PERIOD_WEIGHT * (t < s)
                in_space[p, s, t] = in_space[p, t, s] = _KIND_WEIGHTS[LOW] * weight * error


@compiled
def add_yearly_gradients(
    years: Years, extremes: Extremes, scores: Array, rows: Array, gradients: Array
) -> None:
    """`rows` is room for four runs of years."""
    _add_extreme_gradients(extremes, scores[VALUE], rows, gradients[RANK])
    _add_transition_gradients(years, scores, gradients)
    _add_persistence_gradients(years, scores, rows, gradients)


@inlined()
def _add_transition_gradients(goal: Years, scores: Array, gradients: Array) -> None:
    n_pairs = scores.shape[-1] - 1
    for t in range(len(goal.terms)):
        term = goal.terms[t]
        kind, p, s, q, other = term[0], term[1], term[2], term[3], term[4]
        before, after = scores[kind, s, p], scores[kind, other, q]
        error = _lagged_dot(before, after, 1) / n_pairs - goal.transitions[t]
        error *= goal.weights[t] * min(1 + error * error / _LARGE_ERROR**2, _MAX_EMPHASIS)
        _add_lagged_gradient(
            gradients[kind, s, p], gradients[kind, other, q], error, before, after, 1
        )


@inlined()
def _add_persistence_gradients(goal: Years, scores: Array, rows: Array, gradients: Array) -> None:
    _, n_series, n_periods, n_years = scores.shape
    totals, gradient = rows[0], rows[1]
    for kind in range(LOW):
        weight = _PERSISTENCE_WEIGHTS[kind] * n_series * n_periods
        for s in range(n_series):
            for y in range(n_years):
                totals[y] = gradient[y] = 0
            for p in range(n_periods):
                _add_multiple(totals, goal.shares[kind, s, p], scores[kind, s, p])
            squares = dot(totals, totals)
            for lag in range(1, goal.autocorrelation.shape[2] + 1):
                error = _lagged_dot(totals, totals, lag) / squares
                error -= goal.autocorrelation[kind, s, lag - 1]
                if math.isfinite(error):
                    _add_lagged_gradient(gradient, gradient, error, totals, totals, lag)
            for row in range(len(SKEW_SPANS)):
                if kind == VALUE and math.isfinite(goal.swing_skew[s, row]):
                    _add_skew_gradient(rows, SKEW_SPANS[row], goal.swing_skew[s, row])
            for p in range(n_periods):
                share = np.float32(weight * goal.shares[kind, s, p])
                _add_multiple(gradients[kind, s, p], share, gradient)


@inlined()
def _add_skew_gradient(rows: Array, span: int, target: float) -> None:
    """For the skew of sums over `span` years. The totals have a mean of zero."""
    n = rows.shape[1] - span + 1
    totals, gradient, sums, slopes = rows[0], rows[1], rows[2, :n], rows[3, :n]
    for y in range(n):
        sums[y] = 0
    for offset in range(span):
        _add_multiple(sums, np.float32(1), totals[offset:])
    scale = np.float32(1 / math.sqrt(dot(sums, sums) / n + 1e-30))
    for y in range(n):
        sums[y] *= scale
        slopes[y] = sums[y] * sums[y] - np.float32(1)
    skew = dot(slopes, sums) / n
    _add_multiple(slopes, np.float32(-skew), sums)
    for offset in range(span):
        _add_multiple(gradient[offset:], np.float32(_SKEW_WEIGHT * (skew - target) / span), slopes)


@inlined(fastmath={"reassoc", "arcp"})
def _add_extreme_gradients(goal: Extremes, values: Array, rows: Array, gradients: Array) -> None:
    """The gradients act on the ranks, since the scores of `values` hardly move at their low end."""
    n_series, n_periods, n_years = values.shape
    extreme, gradient = rows[0], rows[1]
    for s in range(n_series):
        for end in range(2):
            if not goal.targets[s, end] > 0:
                continue
            sign = np.float32(1 - 2 * end)  # so that the lowest signed value is the extreme
            for y in range(n_years):
                extreme[y] = np.inf
            for p in range(n_periods):
                mean, spread, row = sign * goal.means[s, p], sign * goal.spreads[s, p], values[s, p]
                for y in range(n_years):
                    extreme[y] = min(extreme[y], mean + spread * row[y])
            level = 1e-30
            for y in range(n_years):
                level += abs(extreme[y])
            level /= n_years
            error = level / goal.targets[s, end] - 1
            error = min(max(error, -_MAX_EXTREME_ERROR), _MAX_EXTREME_ERROR)
            error *= _EXTREME_WEIGHTS[end] * n_periods
            for y in range(n_years):
                gradient[y] = error * min(abs(extreme[y]) / level, _MAX_EMPHASIS)
            for p in range(n_periods):
                mean, spread, row = sign * goal.means[s, p], sign * goal.spreads[s, p], values[s, p]
                for y in range(n_years):
                    gradients[s, p, y] += gradient[y] * np.float32(
                        mean + spread * row[y] <= extreme[y]
                    )
