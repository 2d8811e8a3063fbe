"""Step 2: order each column so that the columns correlate as the record's do.

Arrays here are (series, period, year), so that each column of the paper's matrix is contiguous.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from xsynth.kernels.dependence import correlation
from xsynth.kernels.dependence.correlation import standardise
from xsynth.kernels.runtime import Array, Floats, compiled

DENSE_COLUMNS = 1280  # the most columns whose correlation matrix is formed at once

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
    transform = correlation.normal_scores if low_rank else correlation.ranks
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
        matrix = 2 * np.sin(np.pi / 6 * correlation.correlation(columns.T))
        eigenvalues, vectors = np.linalg.eigh(correlation.repair(matrix, repair_method))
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
    ranks = correlation.ranks(record, -1)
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
