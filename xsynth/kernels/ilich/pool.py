"""The three steps together, for one pool of years."""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.distributions.marginals import Marginals
from xsynth.kernels.ilich import columns, extremes, refinement, swaps, values
from xsynth.kernels.ilich.targets import Targets
from xsynth.kernels.runtime import Array, Floats, one_blas_thread

MIN_POOL_YEARS = 1000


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
            pool[s], reached[s] = extremes.force_extreme_years(
                pool[s], recipe.totals[s], *recipe.extreme_fractions[s]
            )
        order, _ = swaps.order_years(pool, recipe.targets, recipe.tolerance, recipe.joined, rng)
    return Pool(pool[..., order], reached, noise[:, order])
