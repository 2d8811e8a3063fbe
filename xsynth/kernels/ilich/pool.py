"""The three steps together, for one pool of years."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xsynth.kernels.distributions.marginals import Marginals
from xsynth.kernels.ilich import columns, refinement, swaps, values
from xsynth.kernels.ilich.columns import arrange
from xsynth.kernels.ilich.targets import Targets
from xsynth.kernels.runtime import Array, Floats, one_blas_thread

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
    start: columns.Start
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
    drawn = values.draw_values(recipe.marginals, n_years, rng, recipe.log_targets)
    return np.ascontiguousarray(drawn.transpose(1, 0, 2)) * recipe.weights


def make_pool(recipe: Recipe, n_years: int, rng: np.random.Generator) -> Pool:
    with one_blas_thread():
        ordered = sorted_values(recipe, n_years, rng)
        noise = columns.draw_noise(recipe.start, n_years, rng)
        latent = columns.iman_conover(recipe.start, noise, rng)
        if recipe.refine:
            # A distribution of format 1 has no hinges, and its droughts were not deepened.
            supply = recipe.supply & ~np.isnan(recipe.marginals.hinges).all(axis=(0, 2))
            goals = refinement.Goals(recipe.observed, recipe.targets, recipe.joined, supply)
            refinement.refine(latent, ordered, goals, recipe.refine, rng)
        pool = columns.arrange(ordered, latent[recipe.twins])
        del ordered, latent

        reached = np.zeros_like(recipe.extreme_fractions)
        for s in np.flatnonzero(recipe.extreme_fractions.any(axis=1)):
            pool[s], reached[s] = force_extreme_years(
                pool[s], recipe.totals[s], *recipe.extreme_fractions[s]
            )
        order, _ = swaps.order_years(pool, recipe.targets, recipe.tolerance, recipe.joined, rng)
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
