"""Step 2, continued: adjust the order of each column until all the correlations match."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xsynth.kernels.ilich.columns import DENSE_COLUMNS
from xsynth.kernels.ilich.gradients import (
    Columns,
    Extremes,
    LowFlows,
    Years,
    add_yearly_gradients,
    dot,
    set_column_gradients,
    set_low_flow_gradients,
)
from xsynth.kernels.ilich.scores import LOW, N_KINDS, RANK, VALUE, scores_of
from xsynth.kernels.ilich.targets import Targets
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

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
    error = set_column_gradients(
        group.within_years, room.scores[:LOW], room.errors, room.annual, room.gradients[:LOW]
    )
    if droughts:
        shape = *group.extremes.means.shape, -1
        scores, gradients = (
            array.reshape(N_KINDS, *shape) for array in (room.scores, room.gradients)
        )
        set_low_flow_gradients(
            group.low_flows, scores[LOW], gradients[LOW], room.in_space.reshape(shape)
        )
        add_yearly_gradients(group.years, group.extremes, scores, room.rows, gradients)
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
