"""A few weighted points that stand for many, by least energy distance (Mak and Joseph, 2018)."""

import numpy as np
from scipy.spatial.distance import cdist

from xsynth.kernels.runtime import Array, Floats

# Representatives are chosen among the first number of realizations, to match the second number.
# More of either gain little, and cost time.
_CANDIDATES, _TARGETS = 2_000, 10_000
_JOINT = 0.3  # the weight of the distance in all statistics at once, beside that in each alone
# Each gets at least this share of an equal weight, so that no run of a slow model is wasted.
_LEAST_SHARE = 0.2
_ROUNDS = 12


def choose(points: Floats, count: int) -> tuple[Array, Floats]:
    """Ascending rows of the standardised (point, statistic) `points`, and their weights."""
    rng = np.random.default_rng(0)
    order = rng.permutation(len(points))
    candidates, targets = order[: max(_CANDIDATES, 2 * count)], points[order[:_TARGETS]]
    eligible = points[candidates]
    to_all = np.concatenate(
        [
            _distances(some, targets).mean(axis=1)
            for some in np.array_split(eligible, len(eligible) // 200 + 1)
        ]
    )
    chosen, weights = np.arange(count), np.full(count, 1 / count)
    to_chosen = _distances(eligible[chosen], eligible)
    for _ in range(_ROUNDS):
        before, repulsion = chosen.copy(), weights @ to_chosen
        for slot in range(count):
            repulsion -= weights[slot] * to_chosen[slot]
            energy = to_all - repulsion
            energy[np.delete(chosen, slot)] = np.inf
            chosen[slot] = energy.round(9).argmin()
            to_chosen[slot] = _distances(eligible[chosen[slot], None], eligible)
            repulsion += weights[slot] * to_chosen[slot]
        weights = _weights(to_chosen[:, chosen], to_all[chosen])
        if (chosen == before).all():
            break
    ascending = np.argsort(candidates[chosen])
    return candidates[chosen][ascending], weights[ascending]


def _distances(a: Floats, b: Floats) -> Floats:
    return cdist(a, b, "cityblock") / a.shape[1] + _JOINT * cdist(a, b) / np.sqrt(a.shape[1])


def _weights(between: Floats, to_all: Floats) -> Floats:
    """Those of least energy that sum to 1. Any that would be too small is held at the least."""
    n, free = len(to_all), np.ones(len(to_all), bool)
    weights = np.full(n, _LEAST_SHARE / n)
    while True:
        system = np.pad(
            between[free][:, free] - 1e-6 * np.eye(free.sum()), (0, 1), constant_values=1
        )
        system[-1, -1] = 0
        held = weights * ~free
        wanted = [*(to_all - between @ held)[free], 1 - held.sum()]
        weights[free] = np.linalg.solve(system, wanted)[:-1]
        if not (small := free & (weights < _LEAST_SHARE / n)).any():
            return weights
        weights[small], free[small] = _LEAST_SHARE / n, False


def mismatch(points: Floats, rows: Array, weights: Floats | None = None) -> float:
    """The mean distance between the quantiles of some rows and those of all."""
    levels = (np.arange(40) + 0.5) / 40
    order = np.argsort(points[rows], axis=0)
    reached = np.cumsum(
        (np.full(len(rows), 1 / len(rows)) if weights is None else weights)[order], axis=0
    )
    ranks = (reached[None] < levels[:, None, None]).sum(axis=1)
    ours = np.take_along_axis(np.take_along_axis(points[rows], order, 0), ranks, 0)
    return float(
        abs(ours - np.quantile(points[:_TARGETS], levels, axis=0, method="inverted_cdf")).mean()
    )
