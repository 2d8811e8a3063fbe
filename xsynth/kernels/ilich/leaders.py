"""Many series: the three steps are run on a few leaders, and all series follow them.

Step 2 starts from latent scores that are linear in some noise, and have the record's correlation
between all series. That start is cheap for any number. What the later steps then change in the
leaders' scores is passed on to each series by its regression on them.

A year's *drivers* are its noise, that of the years before, and those changes. Every score is a
weighted sum of them, so any years of any series can be made alone.
"""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.dependence import normal_scores, standardise
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.ilich.three_steps import Start, arrange
from xsynth.kernels.runtime import Array, Floats

# Leaders are chosen among this many series. More choose a little better, in quadratic time.
_CANDIDATES = 1024
# A larger ridge penalty steadies a series' weights, and passes less of the refinement on to it.
_RIDGE = 0.02
_LAGS = 3  # years of noise in one year's scores; what earlier ones would add is too small to show
# Loadings and drivers are multiples of this, so their sums are exact in any order and any chunk.
_GRAIN = 2.0**-16


def choose(scores: Floats, kinds: Array, count: int) -> Array:
    """The series that best explain the rest, of (series, step) scores. Each kind counts alike."""
    members = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    each = -(-max(_CANDIDATES, 2 * count) // len(members))
    samples = [m[np.linspace(0, len(m) - 1, min(each, len(m))).astype(int)] for m in members]
    candidates = np.concatenate(samples)
    votes = np.concatenate([np.full(len(some), 1 / len(some)) for some in samples])
    unexplained, chosen = scores[candidates] @ scores[candidates].T / scores.shape[1], list[int]()
    for _ in range(min(count, len(candidates))):
        gains = unexplained**2 @ votes / (unexplained.diagonal() + _RIDGE)
        gains[chosen] = -1
        chosen.append(best := int(gains.round(9).argmax()))
        column = unexplained[best]
        unexplained = unexplained - np.outer(column, column) / (column[best] + _RIDGE)
    return np.sort(candidates[chosen])


def scores_in_time(record: Floats) -> Floats:
    """(series, step), from a (series, period, year) record."""
    return standardise(normal_scores(record.T)).reshape(-1, len(record)).T


def regress(scores: Floats, leaders: Array) -> tuple[Floats, Floats]:
    """(series, leader) weights, and the share of each series' variance that they explain."""
    covariance = scores @ scores[leaders].T / scores.shape[1]
    weights = np.linalg.solve(covariance[leaders] + _RIDGE * np.eye(len(leaders)), covariance.T).T
    return weights, (weights * covariance).sum(axis=1)


def noise_weights(start: Start) -> Floats:
    """(series, period, lag and component): `three_steps.iman_conover` as a moving average."""
    carry = start.carry_over.swapaxes(1, 2)
    terms = [start.factor - carry @ start.past_factor]
    for _ in range(1, _LAGS):
        terms.append(carry @ (start.past_weights @ terms[-1]))
    return np.concatenate(terms, axis=-1)


def n_drivers(start: Start) -> int:
    n_leaders, n_periods, n_components = start.factor.shape
    return _LAGS * n_components + n_periods * n_leaders


def drivers(start: Start, noise: Floats, pool: Floats) -> Array:
    """(year, driver), from the (component, year) noise of the leaders' finished `pool`."""
    lagged = np.concatenate([np.roll(noise, lag, axis=1) for lag in range(_LAGS)])
    begun = noise_weights(start) @ lagged
    # Zeros keep the order that they began in. As one lump, they would make lumps in every series.
    deviates = np.broadcast_to(standardise(normal_scores(np.arange(pool.shape[-1]))), pool.shape)
    changes = arrange(deviates, np.argsort(np.lexsort((begun, pool)))) - begun
    changes = changes.swapaxes(0, 1).reshape(-1, noise.shape[1])
    return _on_grain(np.concatenate([lagged, changes]).T)


def _on_grain(values: Floats) -> Array:
    return np.ascontiguousarray(np.rint(values / _GRAIN) * _GRAIN, np.float32)


class Loadings(NamedTuple):
    """Of some series."""

    noise: Array  # (period, lag and component, series)
    leaders: Array  # (leader, series)

    @classmethod
    def of(cls, start: Start, on_leaders: Floats) -> "Loadings":
        return cls(_on_grain(noise_weights(start).transpose(1, 2, 0)), _on_grain(on_leaders.T))

    def scores(self, drivers: Array) -> Floats:
        """(year, period, series)."""
        n_periods, n_noises, n_series = self.noise.shape
        noise, changes = np.split(drivers.astype(np.float64), [n_noises], axis=1)
        scores = changes.reshape(len(drivers) * n_periods, -1) @ self.leaders.astype(np.float64)
        scores = scores.reshape(len(drivers), n_periods, n_series)
        for p in range(n_periods):
            scores[:, p] += noise @ self.noise[p].astype(np.float64)
        return scores


def shape_of(scores: Floats) -> tuple[Floats, Floats]:
    """Of (year, period, series) scores: each period's spread, and each series' skew."""
    spread = np.sqrt(np.einsum("yps,yps->ps", scores, scores) / len(scores)) + 1e-9
    cubes = np.einsum("yps,yps->ps", scores * scores, scores) / len(scores)
    return spread, (cubes / spread**3).mean(axis=0)


class Followers(NamedTuple):
    weights: Loadings
    spread: Floats  # (period, series)
    skew: Floats  # (series,)
    quantiles: Quantiles  # in single precision, and of values that are divided by their scale
    scale: Floats  # (period, series)

    def values(self, drivers: Array) -> Floats:
        """(step, series)."""
        scores = self.weights.scores(drivers)
        scores /= self.spread
        # Low flows are kept together, which skews a sum of leaders (Cornish and Fisher, 1938).
        scores -= self.skew / 6 * (scores * scores - 1)
        periods = np.arange(scores[..., 0].size) % len(self.spread)
        looked_up = self.quantiles.values(scores.reshape(len(periods), -1), periods)
        return (looked_up.reshape(scores.shape) * self.scale).reshape(looked_up.shape)
