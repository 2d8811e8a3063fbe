"""Step 2, continued: adjust the order until Pearson and rank correlations both match."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xsynth.kernels import correlation
from xsynth.kernels.correlation import standardise
from xsynth.kernels.ilich.columns import DENSE_COLUMNS
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

_FIRST_STEP, _LAST_STEP = 0.15, 0.015  # in standard deviations of the latent scores
_MOMENTUM = 0.85
_SETTLING_STEPS = 3  # the last steps brake, so as not to stop in mid-swing
_RANK_WEIGHT = 1.3
_NEIGHBOUR_WEIGHT = 4.0  # for a series in adjacent periods
_SAME_PERIOD_WEIGHT = 2.0  # for different series in one period
_LARGE_ERROR = 0.045  # an error this large weighs twice as much as a small one
_MAX_SLOPE = 4.0
_DAMPED_MODES, _DAMPING_SCALE = 8, 0.06


def refine(
    latent: Array,
    ordered: Floats,
    record: Floats,
    steps: int,
    rng: np.random.Generator,
) -> None:
    """Move the latent scores, in place, down the gradient of the squared correlation errors.

    The errors are those of Pearson and rank correlations between columns, and of the covariance
    of annual totals. Many series are refined in groups, drawn afresh at each step.
    """
    n_series, n_periods, n_years = latent.shape
    lookup = _lookup(ordered)
    observed = np.stack([standardise(record, -1), standardise(correlation.ranks(record, -1), -1)])
    annual_std = record.sum(axis=1).std(axis=-1, keepdims=True)
    shares = record.std(axis=-1) / np.where(annual_std > 1e-6, annual_std, np.inf)
    # Where periods cancel out, as they can in a signed series, the totals are not worth chasing.
    shares /= np.maximum(np.linalg.norm(shares, axis=1, keepdims=True), 1)
    n_groups = -(-n_series // (DENSE_COLUMNS // n_periods))
    velocity = np.zeros_like(latent)
    buffers = np.empty((3, 2, -(-n_series // n_groups) * n_periods, n_years), np.float32)

    groups: Iterable[_Group] = []
    if n_groups == 1:
        groups = [_Group.of(np.arange(n_series), observed, shares)]
    for step, size in enumerate(np.geomspace(_FIRST_STEP, _LAST_STEP, steps)):
        if n_groups > 1:
            members = _regroup(observed[1], n_groups, step, rng)
            groups = (_Group.of(series, observed, shares) for series in members)
        for group in groups:
            n_columns = len(group.columns)
            scores, slopes, pulls = ([b[:n_columns] for b in pair] for pair in buffers)
            flat = latent.reshape(-1, n_years)
            _look_up(flat, lookup, group.columns, scores[0], scores[1], slopes[0], slopes[1])
            for kind, errors in enumerate(_weighted_errors(scores, group)):
                np.matmul(errors, scores[kind], out=pulls[kind])
            moving = velocity.reshape(flat.shape)
            momentum = _MOMENTUM if step < steps - _SETTLING_STEPS else _MOMENTUM / 2
            _descend(
                flat,
                moving,
                group.columns,
                pulls[0],
                pulls[1],
                slopes[0],
                slopes[1],
                size,
                momentum,
            )


class _Group(NamedTuple):
    columns: Array
    targets: Array  # the record's Pearson and rank correlation matrices
    shares: Array  # (series, period): each period's weight in its standardised annual total
    modes: Array  # leading eigenvectors of the rank correlation, scaled by how much to damp each

    @classmethod
    def of(cls, series: Array, observed: Floats, shares: Floats) -> "_Group":
        n_periods, n_years = observed.shape[2:]
        scores = observed[:, series].reshape(2, -1, n_years).astype(np.float32)
        columns = (series[:, None] * n_periods + np.arange(n_periods)).ravel()
        targets = np.stack([kind @ kind.T / n_years for kind in scores])
        # Errors along the leading modes react so strongly to a step that they would oscillate.
        eigenvalues, vectors = np.linalg.eigh(scores[1].T @ scores[1] / n_years)
        damping = n_years * (eigenvalues[-_DAMPED_MODES:] + _DAMPING_SCALE * len(columns))
        modes = scores[1] @ vectors[:, -_DAMPED_MODES:] / np.sqrt(damping)
        return cls(columns, targets, shares[series].astype(np.float32), modes)


def _regroup(scores: Floats, n_groups: int, step: int, rng: np.random.Generator) -> list[Array]:
    """Random groups. Two in three put like series together, lest near twins drift apart."""
    if step % 3 == 2:
        return np.array_split(rng.permutation(len(scores)), n_groups)
    flat = scores.reshape(len(scores), -1)
    angles = np.arctan2(*(flat @ rng.standard_normal((flat.shape[1], 2))).T)
    return np.array_split(np.roll(np.argsort(angles), rng.integers(len(flat))), n_groups)


def _lookup(ordered: Floats) -> Array:
    """(column, rank, 4): the standardised value and rank, and how fast each rises with a score."""
    n = ordered.shape[-1]
    deviates = ndtri((np.arange(n) + 0.5) / n)
    below = np.searchsorted(deviates, deviates - 0.3).clip(0, n - 2)
    above = np.searchsorted(deviates, deviates + 0.3).clip(1, n - 1)
    lookup = np.empty((*ordered.shape, 4), np.float32)
    for values, table in zip(ordered, lookup, strict=True):
        for kind, scale in enumerate((values, correlation.ranks_of_sorted(values))):
            table[..., kind] = scores = standardise(scale, -1)
            slopes = (scores[:, above] - scores[:, below]) / (deviates[above] - deviates[below])
            table[..., 2 + kind] = np.minimum(slopes, _MAX_SLOPE)
    return lookup.reshape(-1, n, 4)


def _weighted_errors(scores: list[Array], group: _Group) -> list[Array]:
    n_years = scores[0].shape[1]
    products = [kind @ kind.T for kind in scores]
    for product, target, weight in zip(products, group.targets, (1.0, _RANK_WEIGHT), strict=True):
        _weigh(product, target, n_years, weight, group.shares, product is products[0])
        product -= (product @ group.modes) @ group.modes.T
    return products


@compiled
def _weigh(
    errors: Array, target: Array, n_years: int, weight: float, shares: Array, annual: bool
) -> None:
    """Turn sums of products into weighted correlation errors, in place."""
    n_series, n_periods = shares.shape
    flat_shares = shares.ravel()
    totals = np.zeros((n_series, len(errors)), np.float32)
    per_year, large = np.float32(1 / n_years), np.float32(1 / _LARGE_ERROR**2)
    factor = np.float32(weight)
    for i in range(len(errors)):
        row, wanted, total = errors[i], target[i], totals[i // n_periods]
        for j in range(len(row)):
            error = row[j] * per_year - wanted[j]
            total[j] += flat_shares[i] * error
            row[j] = factor * error * (np.float32(1) + large * error * error)
        for j in (i - 1, i + 1):
            if j // n_periods == i // n_periods:
                row[j] *= _NEIGHBOUR_WEIGHT
        for j in range(i % n_periods, len(row), n_periods):
            row[j] *= _SAME_PERIOD_WEIGHT
        row[i] = 0
    if not annual:
        return
    for total in totals:
        for start in range(0, len(total), n_periods):
            annual_error = 0.0
            for j in range(start, start + n_periods):
                annual_error += total[j] * flat_shares[j]
            for j in range(start, start + n_periods):
                total[j] = n_periods * annual_error * flat_shares[j]
    for i in range(len(errors)):
        row, total = errors[i], totals[i // n_periods]
        for j in range(len(row)):
            row[j] += flat_shares[i] * total[j]


@compiled
def _look_up(
    latent: Array,
    lookup: Array,
    columns: Array,
    values: Array,
    ranks: Array,
    value_slopes: Array,
    rank_slopes: Array,
) -> None:
    """Rank each column by a counting sort on a fine grid, and fetch what goes with each rank."""
    n = latent.shape[1]
    buckets = np.empty(n, np.uint32)
    starts = np.empty(4 * n + 1, np.uint32)
    for i in range(len(columns)):
        scores, table = latent[columns[i]], lookup[columns[i]]
        low = high = scores[0]
        for y in range(n):
            low, high = min(low, scores[y]), max(high, scores[y])
        rate = np.float32((4 * n - 1) / (high - low + 1e-6))
        for b in range(len(starts)):
            starts[b] = 0
        for y in range(n):
            buckets[y] = min(np.uint32((scores[y] - low) * rate), np.uint32(4 * n))
        for y in range(n):
            starts[buckets[y]] += np.uint32(1)
        passed = np.uint32(0)
        for b in range(len(starts)):
            passed, starts[b] = np.uint32(passed + starts[b]), passed
        for y in range(n):
            rank = starts[buckets[y]]
            starts[buckets[y]] += np.uint32(1)
            values[i, y], ranks[i, y] = table[rank, 0], table[rank, 1]
            value_slopes[i, y], rank_slopes[i, y] = table[rank, 2], table[rank, 3]


@compiled
def _descend(
    latent: Array,
    velocity: Array,
    columns: Array,
    value_pulls: Array,
    rank_pulls: Array,
    value_slopes: Array,
    rank_slopes: Array,
    size: float,
    momentum: float,
) -> None:
    """One step with momentum. Steeper columns move more, but at most twice `size`."""
    n = latent.shape[1]
    norms, typical = np.empty(len(columns)), 0.0
    for i in range(len(columns)):
        gradient = value_pulls[i]
        for y in range(n):
            gradient[y] = gradient[y] * value_slopes[i, y] + rank_pulls[i, y] * rank_slopes[i, y]
        norms[i] = math.sqrt(_sum_of_squares(gradient) / n)
        typical += norms[i] / len(columns)
    for i in range(len(columns)):
        rate = np.float32(2 * size / (norms[i] + typical + 1e-12))
        scores, moving, gradient = latent[columns[i]], velocity[columns[i]], value_pulls[i]
        for y in range(n):
            moving[y] = np.float32(momentum) * moving[y] + rate * gradient[y]
            scores[y] -= moving[y]


@inlined(fastmath={"reassoc"})
def _sum_of_squares(values: Array) -> np.float32:
    total = np.float32(0)
    for i in range(len(values)):
        total += values[i] * values[i]
    return total
