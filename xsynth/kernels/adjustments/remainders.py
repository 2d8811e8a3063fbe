"""What the coming days may average, given the days up to today. It is for one series at a time.

Each function returns equally likely values.

Its constants were chosen on susquehanna.nc, arid.nc and weather.nc.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xsynth.kernels.runtime import Array, Floats

# A forecast is kept as this many values. More smooth its distribution, and cost memory.
N_VALUES = 400
_SPANS = 1, 2, 7, 30, 90  # days up to today, whose means are the predictors
# The regression takes days on either side of today's date in each year, up to this many in all.
# More give steadier slopes, and blur the season.
_SEASON_DAYS, _NARROWEST, _WIDEST = 600, 15, 45
_FEWEST_CASES = 30  # that do not overlap
_RIDGE = 0.02  # It steadies the slopes of predictors that are nearly alike, and costs little skill.
_KNEE = 0.02  # of the mean. Below it, water differs by amounts and not by ratios.
_STEEPEST = 0.002  # A quantile, since the very steepest recession may be a gauge's error.
# A river is certain to deliver this share of what that recession would. More narrows the forecast
# after a flood, and overrates a flood that is beyond the record.
_CERTAIN = 0.3
_LEVELS = (np.arange(N_VALUES) + 0.5) / N_VALUES


class Coming(NamedTuple):
    """A run of days, counted from the last that is known."""

    lead: int  # days that come before it
    length: int


def level(values: Floats, knee: float) -> Floats:
    """Water is compared by ratios above `knee`. Weather has none, and is compared as it is."""
    return np.arcsinh(values / knee) if knee else values


def from_history(
    days: Floats, coming: Coming, year_days: float, is_water: bool, has_storms: bool
) -> Floats | None:
    """By regression on the same season of earlier years, with the residuals of the cases that
    began most like today. `days` end with today. None if they hold too few such cases.
    """
    today, ahead = len(days) - 1, coming.lead + coming.length
    half_width = np.clip(_SEASON_DAYS * year_days / len(days), _NARROWEST, _WIDEST)
    offsets = (np.arange(len(days)) - today + year_days / 2) % year_days - year_days / 2
    outcomes, counts = (x[ahead:] for x in _trailing(days, coming.length))
    usable = (abs(offsets) <= half_width) & ~np.isnan(days)
    cases = np.flatnonzero(usable[: len(outcomes)] & (counts == coming.length))
    n_independent = len(cases) * (1 / coming.length + 1 / (2 * half_width))
    if min(n_independent, len(cases)) < _FEWEST_CASES:
        return None

    signed = np.nanmin(days) < 0
    knee = np.nanmean(abs(days)) * (1 if signed else _KNEE) * is_water

    # What today's water yields as it drains away is certain, and only the rest is forecast.
    is_stored_water = is_water and not (signed or has_storms)
    drained = _CERTAIN * _least_share(days, outcomes, counts == coming.length) * is_stored_water
    rows, outcomes = np.append(cases, today), outcomes[cases] - drained * days[cases]
    predictors = [level(_trailing(days, span)[0][rows], knee) for span in _SPANS]
    fitted = _fitted(np.column_stack([*predictors, offsets[rows]]), level(outcomes, knee))
    alike = np.argsort(abs(fitted[:-1] - fitted[-1]), kind="stable")
    # A dry river needs a storm to run again, whereas the least trickle goes on by itself.
    began_dry = (days[cases[alike]] == 0) & is_stored_water
    if days[today] == 0 and began_dry.sum() >= _FEWEST_CASES:
        alike = alike[began_dry]
    alike = alike[: len(cases) // 2]
    forecast = outcomes[alike]
    if not has_storms:
        residuals = level(forecast, knee) - fitted[alike]
        # Residuals are smaller than the errors of a forecast, by what the slopes were fitted to.
        n_slopes = len(_SPANS) + 2
        widening = np.sqrt((n_independent + n_slopes) / (n_independent - n_slopes))
        moved = fitted[-1] + residuals.mean() + widening * (residuals - residuals.mean())
        moved = knee * np.sinh(moved) if knee else moved
        stays_dry = (forecast <= 0) & (days[today] <= days[cases[alike]])
        forecast = moved if signed else np.where(stays_dry, 0, np.maximum(moved, 0))
    return drained * days[today] + np.quantile(forecast, _LEVELS, method="inverted_cdf")


def scores_from_memory(today: float, coming: Coming, lag1: float, period_days: float) -> Floats:
    """Normal scores among whole periods, for a series with too short a history.

    Its days are taken for a Markov process whose periods have the correlation `lag1`, and `today`
    is the score of its latest days.
    """

    def variance(span: Floats | float) -> Floats:
        """The variance of the process's mean over so many of its correlation times."""
        return np.asarray(2 * (span + np.expm1(-span)) / np.square(span))

    spans = np.geomspace(60, 0.01, 200)
    correlations = (np.expm1(-spans) / spans) ** 2 / variance(spans)
    period = np.interp(lag1, correlations, spans)
    lead, length = np.multiply(coming, period / period_days)
    slope = np.exp(-lead) * -np.expm1(-length) / length
    # A few days vary more than whole periods, but the periods' skew would turn that into a bias.
    spread = min(np.sqrt(max(variance(length) - slope**2, 0) / variance(period)), 1)
    return np.asarray(slope * today + spread * ndtri(_LEVELS))


def _least_share(days: Floats, outcomes: Floats, complete: Array) -> float:
    """The mean of the coming days over today's value, in the steepest recessions from high flow."""
    starts = days[: len(outcomes)]
    high = complete & (starts > np.nanmean(days).clip(0))
    return float(np.quantile(outcomes[high] / starts[high], _STEEPEST)) if high.any() else 0.0


def _trailing(days: Floats, span: int) -> tuple[Floats, Array]:
    """The mean of the known values in the `span` days up to each, and their number."""
    sums, counts = (np.pad(x, (span, 0)).cumsum() for x in (np.nan_to_num(days), ~np.isnan(days)))
    counts = counts[span:] - counts[:-span]
    return (sums[span:] - sums[:-span]) / np.maximum(counts, 1), counts


def _fitted(design: Floats, outcomes: Floats) -> Floats:
    """By ridge regression. `design` is (case, predictor), with today in one more row."""
    past = design[:-1]
    design = (design - past.mean(axis=0)) / np.where(past.std(axis=0) > 0, past.std(axis=0), np.inf)
    past = design[:-1]
    gram = past.T @ past + _RIDGE * np.sqrt(len(past)) * np.eye(past.shape[1])
    return outcomes.mean() + design @ np.linalg.solve(gram, past.T @ (outcomes - outcomes.mean()))
