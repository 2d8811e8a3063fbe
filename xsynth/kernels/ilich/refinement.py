"""Step 2, continued: adjust the order of each column until all the correlations match.

It is gradient descent on the latent scores. The gradients come first, and then `refine`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtri

from xsynth.kernels.dependence import SKEW_SPANS, dot
from xsynth.kernels.ilich.targets import LOW, N_KINDS, RANK, VALUE, Targets, scores_of, term_weights
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

# --------------------------------------------------------------------------------------------------
# The gradient of each kind of squared error, with respect to the scores of a group of series.
# `scores` and `gradients` are (kind, series, period, year) in single precision. The weights below
# trade one kind of error against the others. NumPy does only the large products: each call hands
# Python's lock to another thread, which costs more than a small one saves.

# Errors of values, of ranks and of low scores weigh this much.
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


def _set_column_gradients(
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


def _set_low_flow_gradients(goal: LowFlows, low: Array, in_time: Array, in_space: Array) -> None:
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
def _add_yearly_gradients(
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


# --------------------------------------------------------------------------------------------------
# The descent: rank each column, look up its scores, and step down their gradients.

_FIRST_STEP, _LAST_STEP = 0.19, 0.022  # in standard deviations of the latent scores
# Each step keeps this share of the last. More descends faster, and overshoots.
_MOMENTUM = 0.83
# The last steps lose their momentum, so that the descent does not stop while it overshoots.
_SETTLING_STEPS = 3
# Below this error every other step is skipped. Larger is quicker, and leaves more error.
_EASY_ERROR = 0.013
# On a hard record steps stay large, as does the error above a floor. Larger ones overshoot.
_STEP_PER_ERROR, _ERROR_FLOOR, _MAX_LATE_STEP = 6.0, 0.007, 0.14
# About this many series are refined together, so that time grows with the series and not with their
# square. Larger groups match the correlations between series a little better, and the rest worse.
_GROUP_SERIES = 24
_SLOPE_REACH = 0.3  # a score's slope is taken over this many deviations either side
# A score's slope counts up to this, or the few largest floods would take all of the gradient.
_MAX_SLOPE = 4.0
# The counting sort has this many buckets for each year. More rank more exactly, and more slowly.
_BUCKETS = 2

# A year's mean score that is this many standard deviations low comes about once in 20 years. Lower
# reaches into the droughts of the record, whose statistics refinement has matched.
_RARE = 2.0
# How much further such a year sinks, for each unit by which it is lower still. More covers more
# real droughts that a record lacked, and overstates those of a known catchment.
_DEEPENING = 0.5
DENSE_COLUMNS = 1280  # the most columns whose correlation matrix is formed at once


class Observed(NamedTuple):
    scores: Array  # (kind, series, period, year)
    shares: Array  # (kind, series, period): each period's weight in a standardised annual total
    extremes: Floats  # (series, 2): the mean annual minimum and maximum; 0 if any is negative

    @classmethod
    def of(cls, record: Floats) -> "Observed":
        scores = scores_of(record)
        weights = np.stack([record.std(axis=-1), np.ones(record.shape[:2])])
        annual_std = np.einsum("ksp,kspy->ksy", weights, scores[:LOW]).std(axis=-1, keepdims=True)
        shares = weights / np.where(annual_std > 1e-6, annual_std, np.inf)
        # Where periods cancel out, as in a signed series, the totals are not worth chasing.
        shares /= np.maximum(np.linalg.norm(shares, axis=-1, keepdims=True), 1)
        extremes = np.stack([record.min(axis=1), record.max(axis=1)], axis=1).mean(axis=-1)
        extremes[record.min(axis=(1, 2)) < 0] = 0
        return cls(scores.astype(np.float32), shares.astype(np.float32), extremes)


class Goals(NamedTuple):
    observed: Observed
    targets: Targets
    droughts: bool  # whether low flows, annual extremes and the links between years are matched
    supply: Array  # (series,): those whose rarest droughts are deepened


class _Pool(NamedTuple):
    latent: Array  # (column, year)
    velocity: Array
    tables: Array  # (column, rank, kind): the scores
    slopes: Array  # (column, rank, kind): how fast each rises with the latent score


class _Group(NamedTuple):
    columns: Array
    within_years: Columns
    low_flows: LowFlows
    years: Years
    extremes: Extremes

    @classmethod
    def of(
        cls, series: Array, observed: Observed, targets: Targets, extremes: Extremes
    ) -> "_Group":
        partial = len(series) < len(observed.extremes)
        scores, shares = (array.take(series, axis=1) for array in observed[:2])
        return cls(
            (series[:, None] * shares.shape[-1] + np.arange(shares.shape[-1])).ravel(),
            Columns.of(scores, shares[VALUE], targets.annual_variance_ratio[series], partial),
            LowFlows.of(scores),
            Years.of(targets, series, shares),
            Extremes(*(array[series] for array in extremes)),
        )


class _Room(NamedTuple):
    """Working arrays for one group. Fresh ones at each step would cost as much as the step."""

    scores: Array  # (kind, column, year)
    gradients: Array
    in_space: Array  # (column, year): the gradient of other series' low flows
    ranks: Array
    errors: Array  # (kind, column, column)
    annual: Array  # (series, column)
    rows: Array  # (4, year)
    buckets: Array  # (year,)
    starts: Array  # (bucket,)
    norms: Floats  # (column,)

    @classmethod
    def of(cls, n_series: int, n_periods: int, n_years: int) -> "_Room":
        n_columns = n_series * n_periods
        scores, gradients = np.zeros((2, N_KINDS, n_columns, n_years), np.float32)
        return cls(
            scores,
            gradients,
            np.zeros((n_columns, n_years), np.float32),
            np.empty((n_columns, n_years), np.uint32),
            np.empty((LOW, n_columns, n_columns), np.float32),
            np.empty((n_series, n_columns), np.float32),
            np.empty((4, n_years), np.float32),
            np.empty(n_years, np.uint32),
            np.empty(_BUCKETS * n_years + 1, np.uint32),
            np.empty(n_columns),
        )


def refine(
    latent: Array, ordered: Floats, goals: Goals, steps: int, rng: np.random.Generator
) -> None:
    """Move the (series, period, year) latent scores, in place, down the gradient of the errors.

    Those are the Pearson and rank errors within a year, and any that the `goals` add.
    Many series are refined in groups, drawn afresh at each step.
    """
    observed, targets, droughts, supply = goals
    n_series, n_periods, n_years = latent.shape
    n_groups = max(round(n_series / _GROUP_SERIES), -(-n_series // (DENSE_COLUMNS // n_periods)))
    flat = latent.reshape(-1, n_years)
    pool = _Pool(flat, np.zeros_like(flat), *_tables(ordered))
    moments = (moment(ordered, axis=-1).astype(np.float32) for moment in (np.mean, np.std))
    extremes = Extremes(observed.extremes, *moments)
    room_for = functools.cache(lambda count: _Room.of(count, n_periods, n_years))
    sizes, step, deepened = np.geomspace(_FIRST_STEP, _LAST_STEP, steps), 0, not droughts
    while step < steps:
        settling = steps - step <= _SETTLING_STEPS
        if settling and not deepened:
            # The last steps are enough to mend the correlations, and too small to undo this.
            deepen(latent, supply)
            deepened = True
        for series in _regroup(observed.scores[RANK], n_groups, step, rng):
            if n_groups > 1 or not step:
                group = _Group.of(series, observed, targets, extremes)
            room = room_for(len(series))
            error = _set_gradients(pool, group, room, droughts)
            size = max(
                float(sizes[step]), min(_STEP_PER_ERROR * (error - _ERROR_FLOOR), _MAX_LATE_STEP)
            )
            _descend(pool, group.columns, room, size, _MOMENTUM / 2 if settling else _MOMENTUM)
        easy = n_groups == 1 and error < _EASY_ERROR
        step += 2 if easy and steps - step > _SETTLING_STEPS + 1 else 1


def _set_gradients(pool: _Pool, group: _Group, room: _Room, droughts: bool) -> float:
    """Returns the RMS error of the correlations within a year."""
    _look_up(pool, group.columns, room)
    error = _set_column_gradients(
        group.within_years, room.scores[:LOW], room.errors, room.annual, room.gradients[:LOW]
    )
    if droughts:
        shape = *group.extremes.means.shape, -1
        scores, gradients = (
            array.reshape(N_KINDS, *shape) for array in (room.scores, room.gradients)
        )
        _set_low_flow_gradients(
            group.low_flows, scores[LOW], gradients[LOW], room.in_space.reshape(shape)
        )
        _add_yearly_gradients(group.years, group.extremes, scores, room.rows, gradients)
    return error


def _regroup(scores: Floats, n_groups: int, step: int, rng: np.random.Generator) -> list[Array]:
    """Random groups. Two in three put like series together, lest near twins drift apart."""
    if n_groups == 1:
        return [np.arange(len(scores))]
    if step % 3 == 2:
        return np.array_split(rng.permutation(len(scores)), n_groups)
    flat = scores.reshape(len(scores), -1)
    angles = np.arctan2(*(flat @ rng.standard_normal((flat.shape[1], 2))).T)
    return np.array_split(np.roll(np.argsort(angles), rng.integers(len(flat))), n_groups)


def _tables(ordered: Floats) -> tuple[Array, Array]:
    n = ordered.shape[-1]
    deviates = ndtri((np.arange(n) + 0.5) / n)
    below = np.searchsorted(deviates, deviates - _SLOPE_REACH).clip(0, n - 2)
    above = np.searchsorted(deviates, deviates + _SLOPE_REACH).clip(1, n - 1)
    per_deviate = 1 / (deviates[above] - deviates[below])
    tables, slopes = np.empty((2, *ordered.shape, N_KINDS), np.float32)
    for s, values in enumerate(ordered):
        scores = scores_of(values, ascending=True)
        _tabulate(scores, below, above, per_deviate, tables[s], slopes[s])
    return tables.reshape(-1, n, N_KINDS), slopes.reshape(-1, n, N_KINDS)


@compiled
def _tabulate(
    scores: Floats, below: Array, above: Array, per_deviate: Floats, tables: Array, slopes: Array
) -> None:
    for kind in range(len(scores)):
        for p in range(scores.shape[1]):
            row = scores[kind, p]
            for rank in range(len(row)):
                slope = (row[above[rank]] - row[below[rank]]) * per_deviate[rank]
                tables[p, rank, kind], slopes[p, rank, kind] = row[rank], min(slope, _MAX_SLOPE)


@inlined(fastmath={"nnan", "nsz"})
def _extremes(values: Array) -> tuple[np.float32, np.float32]:
    low = high = values[0]
    for i in range(len(values)):
        low = values[i] if values[i] < low else low
        high = values[i] if values[i] > high else high
    return low, high


@compiled
def _look_up(pool: _Pool, columns: Array, room: _Room) -> None:
    """Rank each column by a counting sort on a fine grid, and fetch the scores of each rank."""
    n, buckets, starts, scores = pool.latent.shape[1], room.buckets, room.starts, room.scores
    for i in range(len(columns)):
        latent, table, places = pool.latent[columns[i]], pool.tables[columns[i]], room.ranks[i]
        low, high = _extremes(latent)
        rate = np.float32((_BUCKETS * n - 1) / (high - low + 1e-6))
        for b in range(len(starts)):
            starts[b] = 0
        for y in range(n):
            buckets[y] = min(np.uint32((latent[y] - low) * rate), np.uint32(_BUCKETS * n))
        for y in range(n):
            places[y] = starts[buckets[y]]
            starts[buckets[y]] += np.uint32(1)
        passed = np.uint32(0)
        for b in range(len(starts)):
            passed, starts[b] = np.uint32(passed + starts[b]), passed
        of_values, of_ranks, lows = scores[VALUE, i], scores[RANK, i], scores[LOW, i]
        for y in range(n):
            place = places[y] = np.uint32(places[y] + starts[buckets[y]])
            of_values[y], of_ranks[y] = table[place, VALUE], table[place, RANK]
            lows[y] = table[place, LOW]


@compiled
def _descend(pool: _Pool, columns: Array, room: _Room, size: float, momentum: float) -> None:
    """One step with momentum. Steeper columns move more, but at most twice `size`."""
    n, gradients, norms, typical = pool.latent.shape[1], room.gradients, room.norms, 0.0
    for i in range(len(columns)):
        slopes, places = pool.slopes[columns[i]], room.ranks[i]
        gradient, by_rank, by_low = gradients[VALUE, i], gradients[RANK, i], gradients[LOW, i]
        in_space = room.in_space[i]
        for y in range(n):
            place = places[y]
            others = (
                by_rank[y] * slopes[place, RANK] + (by_low[y] + in_space[y]) * slopes[place, LOW]
            )
            gradient[y] = gradient[y] * slopes[place, VALUE] + others
        norms[i] = math.sqrt(dot(gradient, gradient) / n)
        typical += norms[i] / len(columns)
    for i in range(len(columns)):
        rate = np.float32(2 * size / (norms[i] + typical + 1e-12))
        latent, moving = pool.latent[columns[i]], pool.velocity[columns[i]]
        gradient = gradients[VALUE, i]
        for y in range(n):
            moving[y] = np.float32(momentum) * moving[y] + rate * gradient[y]
            latent[y] -= moving[y]


def deepen(latent: Array, supply: Array) -> None:
    """Lower the (series, period, year) latent scores of the `supply` series, in place.

    In a real drought, dry soil makes each dry month follow the last more surely than correlations
    say, so the driest twelve months of a pool would otherwise hold too much water.
    Only the order of each period's values changes, so their distribution stays as it is.
    """
    n_periods = latent.shape[1]
    for s in np.flatnonzero(supply):
        in_time = latent[s].T.ravel()
        sums = np.append(0, np.cumsum(in_time, dtype=np.float64))
        yearly_means = (sums[n_periods:] - sums[:-n_periods]) / n_periods
        beyond = yearly_means.mean() - _RARE * yearly_means.std() - yearly_means
        starts = np.flatnonzero(beyond > 0)
        sinking = np.zeros(len(in_time), latent.dtype)
        steps = (starts[:, None] + np.arange(n_periods)).ravel()
        np.maximum.at(sinking, steps, beyond[starts].repeat(n_periods).astype(latent.dtype))
        latent[s] -= _DEEPENING * sinking.reshape(-1, n_periods).T
