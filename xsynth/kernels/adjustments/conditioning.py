"""Start every trace from the observed past (Hirsch, 1981).

In normal scores, the coming steps are regressed on summaries of the past year, within a long run of
the model itself. Each trace is then shifted by that regression of the difference between the
observed past and its own, which leaves it the variation that the past does not explain.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xsynth.kernels.dependence import standardise
from xsynth.kernels.runtime import Array, Floats, compiled

HORIZON_YEARS = 10  # beyond this, a record of decades cannot show a memory

_NEIGHBOURS = 3  # that stand in for a series whose latest values are missing
# How far a season's slopes are expected to lie from the whole year's. More follows the seasons more
# closely, and the quirks of one record with them.
_SEASONAL_SLOPE = 0.15
# This slope is expected on a whole year's mean, and a steeper one on a shorter mean. More lets a
# long memory tell, and mistakes a record's chance fluctuations for one.
_YEARLY_SLOPE = 0.2
# The regression's own error fades over this many years. More widens later years too.
_ERROR_YEARS = 1.0
_STRIDES = {12: 5, 52: 21}  # with no factor in common with the year, so as to meet every season
_FURTHEST_SCORE = 3.0  # a record flood tells no more of next month than a rare one


class Regression(NamedTuple):
    weights: Floats  # (series, summary, past step): each summary is a mean of observed steps
    observed: Floats  # (series, summary)
    sources: Array  # (series, source): whose summaries predict a series, itself first; else -1
    slopes: Floats  # (coming step, series, source, summary)
    errors: Floats  # (coming step, series): of the regression, per unit of a trace's own past year

    @classmethod
    def of(
        cls, run: Floats, start: int, observed: Floats, horizon: int, effective_years: Floats
    ) -> Self:
        """`run` is long, and from step `start` it is in the periods of the `observed` year.

        Both are (step, series) scores, the latter with NaN. `effective_years` are by series.
        """
        n_periods = len(observed)
        windows = sliding_window_view(run[start:], (1 + HORIZON_YEARS) * n_periods, axis=0)
        # Each is (sample, series, step).
        seasonal, pooled = (
            windows[::stride, :, : n_periods + horizon]
            for stride in (n_periods, _STRIDES[n_periods])
        )
        weights = _summary_weights(~np.isnan(observed))
        sources = _sources(seasonal[..., :n_periods], ~np.isnan(observed[-1]))
        slopes = np.zeros((horizon, *sources.shape, weights.shape[1]))
        spans = (weights > 0).mean(axis=-1)
        errors = np.zeros((horizon, len(sources)))
        fading = np.exp(-np.arange(horizon) / (_ERROR_YEARS * n_periods))
        for s, row in enumerate(sources):
            used = row[row >= 0]
            here, always = (_Sample.of(w, weights, used) for w in (seasonal, pooled))
            seasonal_slopes, unexplained = _slopes(
                here, always, effective_years[s], spans[used].ravel()
            )
            slopes[:, s, : len(used)] = seasonal_slopes.T.reshape(horizon, len(used), -1)
            # From n years, each slope and the mean add 1 / n of the residual variance.
            variance = unexplained * (weights.shape[1] + 1) / effective_years[s]
            own_year = seasonal[:, s, :n_periods].mean(axis=1).std()
            errors[:, s] = fading * np.sqrt(variance) / max(own_year, 0.1)
        clipped = np.nan_to_num(observed).clip(-_FURTHEST_SCORE, _FURTHEST_SCORE)
        return cls(weights, np.einsum("ts,skt->sk", clipped, weights), sources, slopes, errors)

    def shift(self, past: Floats, coming: Floats) -> None:
        """Change the (trace, step, series) scores of `coming` in place."""
        _shift(self, past, coming)

    def respond(self, new: Floats, changed: Array, coming: Floats) -> None:
        """Let the later steps of `coming` answer to `new` scores in its first steps, in place.

        Those end the past year. `changed` says which (step, series) of them count.
        """
        n_first = new.shape[1]
        change = (new.clip(-_FURTHEST_SCORE, _FURTHEST_SCORE) - coming[:, :n_first]) * changed
        surprise = np.einsum("rts,skt->rsk", change, self.weights[..., -n_first:])
        later = coming[:, n_first : n_first + len(self.slopes)]
        later += np.einsum("rsk,tsk->rts", surprise, self.slopes[:, :, 0])


def _summary_weights(known: Array) -> Floats:
    """Means over the latest step, month, quarter and year that each series has."""
    n_periods = len(known)
    spans = np.unique([1, n_periods // 12, n_periods // 4, n_periods])
    lateness = np.cumsum(known[::-1], axis=0)[::-1].T[:, None]
    inside = known.T[:, None] & (lateness <= spans[:, None])
    return np.ascontiguousarray(inside / np.maximum(inside.sum(axis=-1, keepdims=True), 1))


def _sources(past: Floats, up_to_date: Array) -> Array:
    sources = np.full((len(up_to_date), 1 + _NEIGHBOURS * (not up_to_date.all())), -1)
    sources[:, 0] = np.arange(len(sources))
    recent = (
        standardise(past[..., -(past.shape[2] // 4) :]).swapaxes(1, 2).reshape(-1, len(sources))
    )
    candidates = np.flatnonzero(up_to_date)
    for s in np.flatnonzero(~up_to_date):
        strength = np.abs(recent[:, s] @ recent / len(recent))[candidates].round(9)
        best = candidates[np.argsort(-strength, kind="stable")[:_NEIGHBOURS]]
        sources[s, 1 : 1 + len(best)] = best
    return sources


class _Sample(NamedTuple):
    gram: Floats  # (predictor, predictor)
    products: Floats  # (predictor, coming step)
    variance: Floats  # (coming step,)
    size: int

    @classmethod
    def of(cls, windows: Floats, weights: Floats, used: Array) -> Self:
        n, n_past = len(windows), weights.shape[-1]
        design = np.hstack([windows[:, s, :n_past] @ weights[s].T for s in used])
        design -= design.mean(axis=0)
        targets = windows[:, used[0], n_past:]
        return cls(design.T @ design / n, design.T @ targets / n, targets.var(axis=0), n)

    def ridge(self, prior: Floats, penalties: Floats) -> Floats:
        """The (predictor, coming step) slopes, each drawn to its `prior` by its penalty."""
        diagonals = np.broadcast_to(penalties + 1e-4, prior.shape).T[..., None]
        residual = (self.products - self.gram @ prior).T[..., None]
        return (
            prior + np.linalg.solve(self.gram + diagonals * np.eye(len(prior)), residual)[..., 0].T
        )

    def explained(self, slopes: Floats) -> Floats:
        return np.clip((slopes * (2 * self.products - self.gram @ slopes)).sum(0), 0, self.variance)


def _slopes(here: _Sample, always: _Sample, n_years: float, spans: Floats) -> tuple[Floats, Floats]:
    """This season's slopes, drawn to the whole year's; and the variance that they leave.

    `spans` are the lengths of the predictors' means, in years.
    """
    nothing = np.zeros(here.products.shape)
    unexplained = here.variance - here.explained(here.ridge(nothing, nothing[0]))
    pooled = always.ridge(nothing, unexplained / n_years * (spans[:, None] / _YEARLY_SLOPE) ** 2)
    slopes = here.ridge(pooled, unexplained / (n_years * _SEASONAL_SLOPE**2))
    # Slopes shrink to zero where chance would explain as much as they do (James and Stein).
    explained, by_chance = here.explained(slopes), len(slopes) * here.variance / here.size
    slopes *= np.maximum(1 - by_chance / np.maximum(explained, 1e-300), 0)
    return slopes, here.variance - here.explained(slopes)


@compiled
def _shift(regression: Regression, past: Floats, coming: Floats) -> None:
    n_series, n_summaries, n_past = regression.weights.shape
    for r in range(len(past)):
        surprise, own_year = regression.observed.copy(), np.zeros(n_series)
        for s in range(n_series):
            own_year[s] = past[r, :, s].mean()
            for k in range(n_summaries):
                for t in range(n_past):
                    surprise[s, k] -= regression.weights[s, k, t] * past[r, t, s]
        for t in range(len(regression.slopes)):
            for s in range(n_series):
                # A trace's residual is independent of its past, so it is a fair random error.
                coming[r, t, s] += regression.errors[t, s] * own_year[s]
                for i, source in enumerate(regression.sources[s]):
                    for k in range(n_summaries if source >= 0 else 0):
                        coming[r, t, s] += regression.slopes[t, s, i, k] * surprise[source, k]
