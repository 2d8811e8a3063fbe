"""The three steps of Marković et al. (2019): draw values, order each column, and order the years.

`make_pool`, at the end, runs them in turn. What xsynth adds to Step 2 is in `refinement`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from xsynth.kernels import dependence
from xsynth.kernels.dependence import standardise
from xsynth.kernels.distributions.marginals import (
    TABLE_DEVIATES,
    TABLE_MASSES,
    Marginals,
    calibrate,
)
from xsynth.kernels.ilich import refinement
from xsynth.kernels.ilich.refinement import DENSE_COLUMNS
from xsynth.kernels.ilich.targets import Targets, sides, term_weights
from xsynth.kernels.runtime import Array, Floats, compiled, inlined, one_blas_thread

# --------------------------------------------------------------------------------------------------
# Step 1, or Algorithm 1: the values of each (period, series), in no order yet.

# The logs are curved at most this much to meet their skew. More would pile them against one end.
_MAX_CURVATURE = 3.0
# A pool reaches this many standard deviations. Its calibration scales back any rarer value.
_POOL_REACH = 3.6


def log_moments(values: Floats, signed: Array) -> Floats:
    """(period, series, 3): mean, standard deviation and skew of the logs of non-zero values.

    Cells that are `signed` have no logs, and give the moments of their values.
    """
    nonzero = values != 0
    logs = np.where(signed, values, np.log(np.where(values > 0, values, 1)))
    mean, std, skew = _moments(np.moveaxis(logs, 0, -1), np.moveaxis(nonzero, 0, -1))
    count = nonzero.sum(axis=0)
    return np.stack([mean, std * np.sqrt(count / np.maximum(count - 1, 1)), skew], axis=-1)


def draw_values(
    marginals: Marginals, n_years: int, rng: np.random.Generator, log_targets: Floats | None
) -> Floats:
    """(period, series, year) values, ascending. Moments match in logs if `log_targets` is given."""
    share = 1 - marginals.zero_probability  # as in Equation 6
    n_nonzero = np.where(share > 0, np.maximum(np.rint(share * n_years), 1), 0)[..., None]
    stratum = np.arange(n_years) - (n_years - n_nonzero)
    nonzero = stratum >= 0
    # The series share their random numbers. Otherwise one gauge could draw a far greater flood
    # than its neighbour, and no ordering could then restore their correlation.
    n_periods = len(share)
    probabilities = (stratum + rng.random((n_periods, 1, n_years))) / np.maximum(n_nonzero, 1)
    # These are the random tail points of Equations 4 and 5.
    gentlest, steepest = marginals.tail_slopes[..., 0], marginals.tail_slopes[..., 2]
    slopes = gentlest + (steepest - gentlest) * rng.random((n_periods, 1, 2))
    points = marginals.points(probabilities, slopes)

    weights = nonzero.astype(np.float64)
    counted = _for_count(marginals, n_nonzero[..., 0] / n_years)
    values = _matched(counted, points, weights, log_targets)
    values[~nonzero] = 0
    if marginals.signed.any():
        values[marginals.signed] = np.sort(values[marginals.signed])
    return values


def typical_values(marginals: Marginals, log_targets: Floats | None) -> Floats:
    """(period, series, node): the non-zero values of a typical pool, at TABLE_DEVIATES."""
    shape = (*marginals.signed.shape, len(TABLE_DEVIATES))
    probabilities = np.broadcast_to(ndtr(TABLE_DEVIATES), shape)
    points = marginals.points(probabilities, marginals.tail_slopes[..., ::2].mean(axis=-1))
    # Nodes beyond a pool's reach have no say in its moments. They still rise, or the stages that
    # shift scores would pile values up at one ceiling.
    reached = np.flatnonzero(np.abs(TABLE_DEVIATES) <= _POOL_REACH + 1e-9)
    nearest = np.arange(shape[-1]).clip(reached[0], reached[-1])
    masses = np.bincount(nearest, TABLE_MASSES, shape[-1])
    return _matched(marginals, points, np.broadcast_to(masses, shape), log_targets)


def _matched(
    marginals: Marginals, points: Floats, weights: Floats, log_targets: Floats | None
) -> Floats:
    if log_targets is None:
        return marginals.calibrated(points, weights)
    values = _match_logs(points, weights, log_targets, marginals.bounds)
    return np.exp(values, out=values, where=~marginals.signed[..., None])


def _for_count(marginals: Marginals, drawn_share: Floats) -> Marginals:
    """Make up for rounding the number of zeros, which matters where few years are wet."""
    share, mean = 1 - marginals.zero_probability, marginals.nonzero_mean
    mixed = (share > 0) & (share < 1)
    ratio = np.divide(share, drawn_share, out=np.ones_like(share), where=mixed)
    variance = ratio * marginals.nonzero_std**2 + ratio * (1 - ratio) * mean**2
    std = np.sqrt(np.maximum(variance, marginals.nonzero_std**2 / 4))
    return marginals._replace(nonzero_mean=mean * ratio, nonzero_std=std)


def _match_logs(points: Floats, weights: Floats, targets: Floats, bounds: Floats) -> Floats:
    """Curve the points until their skew is right, by bisection; calibration does the rest."""
    mean, std, _ = _moments(points, weights)
    scores = np.clip((points - mean[..., None]) / np.where(std > 0, std, 1)[..., None], -8, 8)
    low = np.full(mean.shape, -_MAX_CURVATURE)
    high = -low * 1.001  # so that no midpoint is exactly zero
    for _ in range(15):
        curvature = (low + high) / 2
        curved = np.expm1(curvature[..., None] * scores) / curvature[..., None]
        logs, _ = calibrate(
            curved, weights, np.array(False), targets[..., 0], targets[..., 1], bounds
        )
        too_skewed = _moments(logs, weights)[2] > targets[..., 2]
        low, high = np.where(too_skewed, low, curvature), np.where(too_skewed, curvature, high)
    return logs


def _moments(points: Floats, weights: Array) -> tuple[Floats, Floats, Floats]:
    total = np.maximum(weights.sum(axis=-1), 1e-9)
    mean = (weights * points).sum(axis=-1) / total
    centred = points - mean[..., None]
    squares = weights * centred * centred
    std = np.sqrt(squares.sum(axis=-1) / total)
    std[std < 1e-12] = 0
    skew = (squares * centred).sum(axis=-1) / total / np.where(std > 0, std, np.inf) ** 3
    return mean, std, skew


# --------------------------------------------------------------------------------------------------
# Step 2: order each column so that the columns correlate as the record's do.
# Arrays here are (series, period, year), so that each column of the paper's matrix is contiguous.

_MAX_SURPRISE = 5.0  # in standard deviations, lest a short record's regression run away
# Gauges this alike are one gauge twice, but for the rounding of their published values.
_TWIN_CORRELATION, _TWIN_RANK_CORRELATION = 0.9999, 0.999


class Start(NamedTuple):
    """A Gaussian model of the latent scores. A year's past is summarised by mean scores over the
    last period, quarter and year before it; there are no summaries if years start independent.
    """

    factor: Floats  # (series, period, component): F such that F F' is the columns' correlation
    past_factor: Floats  # (series, summary, component): the same for the summaries
    past_weights: Floats  # (series, summary, period): the summaries from the scores of a year
    carry_over: Floats  # (series, summary, period): the regression of a year on its past


def fit_start(record: Floats, joined: Array, pearson: bool, repair_method: str) -> Start:
    """`joined` lists the years that follow another. With none, years start independent."""
    n_series, n_periods, n_years = record.shape
    # A sample correlation matrix has no negative eigenvalue to repair. Its rank is below the
    # number of years, and the data give its factor without the matrix being formed.
    low_rank = pearson or n_series * n_periods > DENSE_COLUMNS
    transform = dependence.normal_scores if low_rank else dependence.ranks
    scores = standardise(record.T if pearson else transform(record.T)).T

    spans = np.array([1, n_periods // 4, n_periods] if len(joined) else [], int)[:, None]
    weights = (np.arange(n_periods) >= n_periods - spans) / spans
    spread = (weights @ scores).std(axis=-1, keepdims=True)
    weights = weights / np.where(spread > 1e-6, spread, np.inf)
    past = np.zeros((n_series, len(spans), n_years))
    past[..., joined] = weights @ scores[..., joined - 1]
    past = standardise(past, -1)
    ridge = past @ past.swapaxes(1, 2) + np.eye(len(spans))
    carry_over: Array = np.linalg.solve(ridge, past @ scores.swapaxes(1, 2))

    columns = np.concatenate([scores, past], axis=1).reshape(-1, n_years)
    if low_rank:
        vectors, roots, _ = np.linalg.svd(columns / math.sqrt(n_years), full_matrices=False)
    else:
        # Normal scores with this correlation have the record's rank correlation.
        matrix = 2 * np.sin(np.pi / 6 * dependence.correlation(columns.T))
        eigenvalues, vectors = np.linalg.eigh(dependence.repair(matrix, repair_method))
        vectors, roots = vectors[:, ::-1], np.sqrt(np.maximum(eigenvalues[::-1], 0))
    factor = (vectors * roots)[:, roots > 0.02].reshape(n_series, n_periods + len(spans), -1)
    return Start(factor[:, :n_periods], factor[:, n_periods:], weights, carry_over)


def draw_noise(start: Start, n_years: int, rng: np.random.Generator) -> Floats:
    """(component, year), without the correlation that it has by chance."""
    noise = rng.standard_normal((start.factor.shape[-1], n_years))
    if not 0 < len(noise) < 0.9 * n_years:
        return noise
    noise -= noise.mean(axis=1, keepdims=True)
    return solve_triangular(np.linalg.cholesky(noise @ noise.T / n_years), noise, lower=True)


def iman_conover(start: Start, noise: Floats, rng: np.random.Generator) -> Array:
    """Algorithm 2.1: scores with the correlation of Equation 3, whose ranks order each column."""
    latent, drawn_past = (
        factor.astype(np.float32) @ noise.astype(np.float32, order="C")
        for factor in (start.factor, start.past_factor)
    )
    # A period that is constant in the record has no factor, and still needs some order.
    latent[~latent.any(axis=-1)] = rng.standard_normal(noise.shape[1])
    if drawn_past.size:
        _join_years(latent, drawn_past, start.past_weights, start.carry_over)
    return latent


@compiled
def _join_years(latent: Array, drawn_past: Array, weights: Floats, carry_over: Floats) -> None:
    """Each year was drawn with a past of its own. Shift it to follow the year that precedes it."""
    n_series, n_periods, n_years = latent.shape
    for s in range(n_series):
        for y in range(1, n_years):
            for summary in range(weights.shape[1]):
                surprise = -drawn_past[s, summary, y]
                for p in range(n_periods):
                    surprise += weights[s, summary, p] * latent[s, p, y - 1]
                surprise = min(max(surprise, -_MAX_SURPRISE), _MAX_SURPRISE)
                for p in range(n_periods):
                    latent[s, p, y] += carry_over[s, summary, p] * surprise


def find_twins(record: Floats) -> Array:
    """For each series, the first that is identical or proportional to it; usually itself."""
    twins = np.ones((len(record),) * 2, bool)
    ranks = dependence.ranks(record, -1)
    for kind, least in ((record, _TWIN_CORRELATION), (ranks, _TWIN_RANK_CORRELATION)):
        flat = standardise(standardise(kind, -1).reshape(len(kind), -1), -1)
        twins &= flat @ flat.T >= least * flat.shape[1]
    np.fill_diagonal(twins, True)
    firsts = twins.argmax(axis=1)
    while (firsts[firsts] != firsts).any():
        firsts = firsts[firsts]
    return firsts


def arrange(ordered: Floats, latent: Array) -> Floats:
    """Ascending values placed in the order of the latent scores."""
    arranged = np.empty(ordered.shape)
    order = np.argsort(latent, axis=-1).reshape(-1, latent.shape[-1])
    order += order.shape[1] * np.arange(len(order))[:, None]
    arranged.ravel()[order.ravel()] = ordered.ravel()
    return arranged


# --------------------------------------------------------------------------------------------------
# Step 3, or Algorithm 3: order the years so that one leads into the next as in the record.
# D is the sum of squared errors of the correlations across New Year and of the autocorrelations of
# annual totals (Equations 7 to 9). Each of those is a sum over neighbouring years, of which a swap
# changes few terms. A swap is judged by D plus the quartic terms of `_growth`, which the paper
# lacks.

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


# --------------------------------------------------------------------------------------------------
# The three steps together, for one pool of years.

# A pool has at least this many years. Fewer would force the record's statistics on short
# realizations, and more take longer for a small ensemble.
MIN_POOL_YEARS = 1000

# Step 2.2 gives up after this many rounds. More reach a larger share, and cost correlation.
_ROUNDS = 200
_MARGIN = 1e-6  # of the record's spread, so that rounding cannot undo a bare success


class Recipe(NamedTuple):
    """All that a pool needs. None of it has units, so a change of units changes no ordering."""

    marginals: Marginals
    log_targets: Floats | None
    weights: Floats  # (series, period, 1): each period's scale relative to its series' largest
    totals: Floats  # (series, year): the record's, on those relative scales
    observed: refinement.Observed
    twins: Array  # (series,): the series whose order each one takes
    start: Start
    refine: int
    joined: bool  # whether refinement also matches low flows and joins the years
    extreme_fractions: Floats  # (series, 2): dry, wet
    targets: Targets
    tolerance: float
    supply: Array  # (series,): whether it is water that flows in, and so has droughts


class Pool(NamedTuple):
    values: Floats  # (series, period, year)
    reached: Floats  # (series, 2): the shares of extreme years, after Step 2.2
    noise: Floats  # (component, year): from which each year began


def realizations_per_pool(n_years: int) -> int:
    return -(-MIN_POOL_YEARS // n_years)


def sorted_values(recipe: Recipe, n_years: int, rng: np.random.Generator) -> Floats:
    drawn = draw_values(recipe.marginals, n_years, rng, recipe.log_targets)
    return np.ascontiguousarray(drawn.transpose(1, 0, 2)) * recipe.weights


def make_pool(recipe: Recipe, n_years: int, rng: np.random.Generator) -> Pool:
    with one_blas_thread():
        ordered = sorted_values(recipe, n_years, rng)
        noise = draw_noise(recipe.start, n_years, rng)
        latent = iman_conover(recipe.start, noise, rng)
        if recipe.refine:
            # A distribution of format 1 has no hinges, and its droughts were not deepened.
            supply = recipe.supply & ~np.isnan(recipe.marginals.hinges).all(axis=(0, 2))
            goals = refinement.Goals(recipe.observed, recipe.targets, recipe.joined, supply)
            refinement.refine(latent, ordered, goals, recipe.refine, rng)
        pool = arrange(ordered, latent[recipe.twins])
        del ordered, latent

        reached = np.zeros_like(recipe.extreme_fractions)
        for s in np.flatnonzero(recipe.extreme_fractions.any(axis=1)):
            pool[s], reached[s] = force_extreme_years(
                pool[s], recipe.totals[s], *recipe.extreme_fractions[s]
            )
        order, _ = order_years(pool, recipe.targets, recipe.tolerance, recipe.joined, rng)
    return Pool(pool[..., order], reached, noise[:, order])


def force_extreme_years(
    values: Floats, observed_totals: Floats, dry_fraction: float, wet_fraction: float
) -> tuple[Floats, tuple[float, float]]:
    """Step 2.2, or Algorithm 2.2: make some years as dry, or as wet, as the record's extremes.

    Returns one series' (period, year) values, permuted within periods, and the shares reached.

    The years that are already driest sink a little in every period's ranking, round after round,
    until they pass the record. The published swap of a year's largest value with its column's
    smallest needs fewer moves, but each one tears a hole in that year's hydrograph.
    """
    n_years = values.shape[1]
    margin = _MARGIN * np.ptp(observed_totals)
    driest, wettest = observed_totals.min(), observed_totals.max()
    by_total = np.argsort(values.sum(axis=0), kind="stable")
    dry = by_total[: _count(dry_fraction, n_years)]
    wet = by_total[n_years - _count(wet_fraction, n_years) :]
    dry_limit = driest - margin if driest else 0.0

    ordered = np.sort(values, axis=1)
    latent = np.empty(values.shape)
    deviates = np.broadcast_to(ndtri((np.arange(n_years) + 0.5) / n_years), values.shape)
    np.put_along_axis(latent, np.argsort(values, axis=1, kind="stable"), deviates, axis=1)
    for attempt in range(_ROUNDS):
        totals = values.sum(axis=0)
        too_wet, too_dry = dry[totals[dry] > dry_limit], wet[totals[wet] < wettest + margin]
        if not len(too_wet) and not len(too_dry):
            break
        push = 0.02 * (1 + attempt / 20)
        latent[:, too_wet] -= push
        latent[:, too_dry] += push
        values = arrange(ordered, latent)
    totals = values.sum(axis=0)
    return values, (float(np.mean(totals <= driest)), float(np.mean(totals >= wettest)))


def within_reach(ordered: Floats, observed_totals: Floats, fraction: Array, wet: bool) -> Array:
    """Whether, series by series, the most extreme values of every period would be enough."""
    n_years = ordered.shape[-1]
    sign = -1 if wet else 1
    best = (sign * ordered.sum(axis=1))[:, ::sign]
    needed = (sign * observed_totals).min(axis=1)
    counts = [_count(share, n_years) for share in fraction]
    return np.array([not n or best[s, :n].mean() <= needed[s] + 1e-9 for s, n in enumerate(counts)])


def _count(fraction: float, n_years: int) -> int:
    return math.ceil(fraction * n_years - 1e-9)
