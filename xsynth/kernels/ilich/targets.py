"""What is to be matched: the record's scores, and the links between its years."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xsynth.kernels import dependence
from xsynth.kernels.dependence import ranks, standardise
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

# --------------------------------------------------------------------------------------------------
# The three kinds of score whose correlations are matched, each standardised along the years.
# Pearson's correlation of values sees only floods, and the rank correlation mostly ordinary years.
# Matching only those two pulls dry periods apart, so a third kind looks at the low flows.

# Scores are of values, of ranks and of low flows.
N_KINDS = 3
VALUE, RANK, LOW = range(N_KINDS)

# The low score is the normal score, level above the cap and twice as steep below the knee. Lower
# ones attend more to the very driest years, and long moderate droughts then come out too short.
_LOW_CAP, _LOW_KNEE = 1.0, -0.7
_EPHEMERAL = 0.01  # with this share of zeros, the low score is whether the period is wet at all


def scores_of(values: Floats, ascending: bool = False) -> Floats:
    """(kind, ..., year) from (..., year). Values that are already `ascending` need no sort."""
    n = values.shape[-1]
    rows = np.ascontiguousarray(values).reshape(-1, n)
    order = np.tile(np.arange(n), (len(rows), 1)) if ascending else np.argsort(rows)
    scores = np.empty((N_KINDS, *rows.shape))
    _score(rows, order, _low_scores(n), scores)
    return scores.reshape(N_KINDS, *values.shape)


@functools.lru_cache(8)
def _low_scores(n: int) -> Floats:
    """For the ranks 1, 1.5, 2 and so on, since tied values share their ranks."""
    deviates = ndtri((np.arange(2 * n - 1) + 1) / (2 * n))
    return np.minimum(deviates, _LOW_CAP) + np.minimum(deviates, _LOW_KNEE)


@compiled
def _score(rows: Floats, order: Array, low_scores: Floats, scores: Floats) -> None:
    n = rows.shape[1]
    for i in range(len(rows)):
        row, years, first, ephemeral = rows[i], order[i], 0, False
        while first < n:
            last, value = first, row[years[first]]
            while last + 1 < n and row[years[last + 1]] == value:
                last += 1
            ephemeral |= value == 0 and first == 0 and last + 1 >= _EPHEMERAL * n
            low = min(first, 1) if ephemeral else low_scores[first + last]
            for place in range(first, last + 1):
                y = years[place]
                scores[VALUE, i, y], scores[RANK, i, y] = value, first + last
                scores[LOW, i, y] = low
            first = last + 1
        for kind in range(len(scores)):
            of_kind = scores[kind, i]
            _standardise(of_kind, of_kind[years[0]] < of_kind[years[-1]])


@inlined(fastmath={"reassoc"})
def _standardise(row: Array, varies: bool) -> None:
    mean = squares = 0.0
    for y in range(len(row)):
        mean += row[y]
    mean /= len(row)
    for y in range(len(row)):
        squares += (row[y] - mean) ** 2
    scale = math.sqrt(len(row) / squares) if varies else 0.0
    for y in range(len(row)):
        row[y] = (row[y] - mean) * scale


# --------------------------------------------------------------------------------------------------
# What links one year to the next in the record: transitions and annual persistence.

# Annual lags reach at most a quarter of the smallest pool.
MAX_ANNUAL_LAGS = 250

_PARTNERS = 11  # other series with which each one's transition is matched
_OWN_WEIGHT = 3.0  # of a series' transitions to itself; other terms weigh 1


class Targets(NamedTuple):
    # Rows of (kind of score, period and series before New Year, period and series after).
    transition_terms: Array
    transitions: Floats
    annual_autocorrelation: Floats  # (lag, series); NaN where gaps leave no pair of years
    # Floods dominate the totals of values, so droughts need those of ranks to persist too.
    annual_rank_autocorrelation: Floats
    annual_variance_ratio: Floats  # (series,): over the record's
    swing_skew: Floats  # (span, series): the skew of multi-year means; NaN if unmatched

    def only(self, refined: Array) -> "Targets":
        """Those series, which must ascend and include all that have transitions."""
        terms = self.transition_terms.copy()
        terms[:, [2, 4]] = np.searchsorted(refined, terms[:, [2, 4]])
        return Targets(terms, self.transitions, *(x.take(refined, axis=-1) for x in self[2:]))


def fit_targets(
    record: Floats,
    years: Array,
    transition_lags: int,
    annual_lags: int,
    unbiased: bool,
    refined: Array | None = None,
) -> Targets:
    """`record` is (series, period, year). No pair of years spans a gap.

    If only some series are `refined`, the others get no transitions.
    """
    refined = np.arange(len(record)) if refined is None else refined
    joined = np.flatnonzero(np.diff(years) == 1)
    terms = _terms(refined_record := record[refined], transition_lags)
    before, after = sides(refined_record[..., joined], refined_record[..., joined + 1], terms)
    terms[:, [2, 4]] = refined[terms[:, [2, 4]]]
    estimate = dependence.unbiased_persistence if unbiased else dependence.sample_persistence
    of_values, of_ranks = (
        estimate(periods.sum(axis=1).T, years, annual_lags)
        for periods in (record, scores_of(record)[RANK].round(9))
    )
    return Targets(
        terms,
        (before * after).mean(axis=0),
        of_values.autocorrelation,
        of_ranks.autocorrelation,
        of_values.variance_ratio,
        dependence.multiyear_skews(record.sum(axis=1).T, years, annual_lags if unbiased else 0),
    )


def with_persistence(targets: Targets, of_values: Floats, of_ranks: Floats) -> Targets:
    """Every series gets these (lag, 1) autocorrelations, and keeps the record's annual variance."""
    ones = np.ones(len(targets.annual_variance_ratio))
    return targets._replace(
        annual_autocorrelation=of_values * ones,
        annual_rank_autocorrelation=of_ranks * ones,
        annual_variance_ratio=ones,
        swing_skew=np.full_like(targets.swing_skew, np.nan),
    )


def term_weights(terms: Array) -> Floats:
    to_itself = (terms[:, 2] == terms[:, 4]) & (terms[:, 0] != LOW)
    return np.where(to_itself, _OWN_WEIGHT, 1.0)


def sides(
    earlier: Floats, later: Floats, terms: Array, dtype: type = np.float64
) -> tuple[Array, Array]:
    """(year, term) scores on either side of New Year."""

    def side(values: Floats, periods: Array, series: Array) -> Array:
        used, where = np.unique(periods, return_inverse=True)
        scores = scores_of(values[:, used])
        rows = np.ravel_multi_index((terms[:, 0], series, where), scores.shape[:-1])
        by_year: Array = np.ascontiguousarray(scores.reshape(-1, scores.shape[-1]).T, dtype)
        return by_year.take(rows, axis=1)

    return side(earlier, terms[:, 1], terms[:, 2]), side(later, terms[:, 3], terms[:, 4])


def _terms(record: Floats, lags: int) -> Array:
    n_series, n_periods, _ = record.shape
    if not lags:
        return np.empty((0, 5), np.int32)

    def of_itself(kind: int, reach: int, stride: int) -> list[tuple[int, ...]]:
        return [
            (kind, n_periods - back, s, on, s)
            for back in range(1, reach + 1, stride)
            for on in range(0, reach + 1 - back, stride)
            for s in range(n_series)
        ]

    # Low flows remember for longer, so they are matched for half a year, about a month apart.
    terms = (
        of_itself(VALUE, lags, 1)
        + of_itself(RANK, lags, 1)
        + of_itself(LOW, n_periods // 2, n_periods // 12)
    )
    edge = standardise(ranks(record[:, [-1, 0]], -1), -1).reshape(n_series, -1)
    for s in range(n_series):
        alike = np.argsort(-np.abs(edge @ edge[s]).round(6), kind="stable")
        terms += [(RANK, n_periods - 1, s, 0, other) for other in alike[alike != s][:_PARTNERS]]
    return np.array(terms, np.int32)
