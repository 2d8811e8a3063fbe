"""Fewer or more wet days, and longer or shorter dry spells, by the choice of windows alone.

Each window costs a *tilt* times its number of wet days, and another times its number of dry spells,
on top of its k-NN distance. What a tilt achieves depends on the record, so it is found beforehand
by a damped Newton's method, on the record's own periods in another order.

Its constants were chosen on weather.nc and arid.nc.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xsynth.kernels.dependence import standardise
from xsynth.kernels.nowak.patterns import Patterns
from xsynth.kernels.nowak.windows import Draws, Schedule, Windows
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics.links import wet_and_dry
from xsynth.kernels.statistics.meteorology import known_mean

# The trial has about this many years. More make each month's factor truer, and take longer.
_TRIAL_YEARS = 400
_MOST_GAUGES = 100  # that describe a window
_MOST_VALUES = 5_000_000  # in the trial, which is shorter on a grid
# The search takes at most this many steps. More come closer on a short record, and take longer.
_N_STEPS = 7
_CLOSE = 0.01  # a miss, in logarithms, at which the search can end
# A tilt acts in proportion up to its knee, and by its logarithm beyond. So the search is made on
# its *leaning*, asinh(tilt / knee). Slopes are taken over the first change in that, and no step is
# longer than the second. Longer ones reach a far factor sooner, and may overshoot.
_PROBE, _LONGEST_STEP = 0.5, 1.5
# A month keeps a step only if it comes closer, and otherwise damps its next one ten times as much.
# More at the start is safer near the record's limits, and slower.
_DAMPING = 0.01
# Where both cannot be had, a miss in wet days counts this many times one in dry spells.
_WEIGHT_OF_WET_DAYS = 2
# The knee is the tilt that removes at most this share of the wet days. More overshoots a small
# factor, and less leaves a slope that is mostly noise.
_AT_THE_KNEE = 0.12
# Tilts stay below this, for each guide. More reaches further, with ever fewer different windows.
_STEEPEST = 6.0


class Trial(NamedTuple):
    """Periods to make daily, and the series that are counted."""

    means: Floats  # (period, series)
    schedule: Schedule
    seasons: Floats  # of each day
    months: Array  # of each period, from 0
    wet: Floats  # (series,): 1 mm, and NaN for all but precipitation
    n_neighbors: int


class _Scales(NamedTuple):
    knee: float
    steepest: float

    def tilts(self, leanings: Floats) -> Floats:
        return self.knee * np.sinh(leanings)


def with_structure(patterns: Patterns, wet: Floats, lengths: Array) -> Patterns:
    """Each window's counts, standardised among those of its kind, which are `lengths` days long.

    A window is first scaled half way to the usual total, or the tilt would merely choose dry ones.
    Its dry spells count only as far as its wet days do not explain them.
    """
    library, rain = patterns.library, np.flatnonzero(np.isfinite(wet))
    structure, counted = library.structure.copy(), rain[:: -(-len(rain) // _MOST_GAUGES)]
    for kind, (count, length) in enumerate(zip(library.counts, lengths, strict=True)):
        days = Windows(library.starts[kind, :count], length).of(patterns.record[counted])
        totals = days.sum(axis=-1, keepdims=True)  # (gauge, window, 1)
        scaled = days * np.sqrt(
            totals.mean(axis=1, keepdims=True) / np.where(totals, totals, np.nan)
        )
        marks = wet_and_dry(scaled.swapaxes(0, 1), (wet / patterns.unit)[counted])
        tally = np.where(
            totals[..., 0].T > 0, marks[::2].sum(axis=-1), np.nan
        )  # (2, window, gauge)
        departures = np.nan_to_num(tally - known_mean(tally.swapaxes(1, 2))[:, None])
        wet_days, dry_spells = standardise(departures.mean(axis=-1), axis=1)
        unexplained = dry_spells - wet_days * (wet_days @ dry_spells) / count
        structure[kind, :, :count] = wet_days, standardise(unexplained)
    return patterns._replace(library=library._replace(structure=structure))


def calibrate(patterns: Patterns, trial: Trial, asked: Floats) -> tuple[Floats, Floats]:
    """The (case, month, 2) tilts for such factors on wet days and on dry spells, and the (case, 2)
    ratios of what they reach over the year to what was asked. A factor of NaN is left free.
    """
    tilts, reached = np.zeros(asked.shape), np.ones((len(asked), 2))
    changing = np.flatnonzero((np.nan_to_num(asked, nan=1) != 1).any(axis=(1, 2)))
    if not len(changing):
        return tilts, reached
    n_years = len(trial.seasons) / 365
    most = _MOST_VALUES // (len(trial.seasons) * len(trial.wet))
    numbers = np.arange(max(1, min(round(_TRIAL_YEARS / n_years), most)))
    means = np.repeat(trial.means[None], len(numbers), axis=0)
    draws, rain = Draws.of(0, trial.n_neighbors, uncertain=False), np.isfinite(trial.wet)
    months = np.repeat(trial.months, np.diff(trial.schedule.edges))
    every, n_guides = slice(0, len(trial.months)), len(patterns.library.guides.knees)
    rain_alone = patterns.filling_only(rain)

    def counts(tilts: Floats) -> Floats:
        """(3, month): of wet days, dry days and dry spells, for (month, 2) tilts."""
        schedule = trial.schedule._replace(tilts=tilts[trial.months].astype(np.float32))
        days = rain_alone.days(means, schedule, trial.seasons, numbers, draws, every)
        marks = wet_and_dry(days[:, rain], trial.wet[rain]).sum(axis=(1, 2))
        return 1 + np.array([np.bincount(months, row, 12) for row in marks])

    plain = counts(np.zeros((12, 2)))
    scales = _Scales(_knee(counts, plain, n_guides), _STEEPEST * n_guides)
    for case in changing:
        tilts[case], reached[case] = _solve(counts, plain, asked[case], scales)
    return tilts, reached


def _knee(counts: Callable[[Floats], Floats], plain: Floats, n_guides: int) -> float:
    """One gauge's nearest windows are almost equally near, so a tiny tilt decides among them."""
    for knee in n_guides / 3.0 ** np.arange(8):
        if counts(np.tile([knee, 0], (12, 1)))[0].sum() > (1 - _AT_THE_KNEE) * plain[0].sum():
            break
    return float(knee)


def _solve(
    counts: Callable[[Floats], Floats], plain: Floats, factors: Floats, scales: _Scales
) -> tuple[Floats, Floats]:
    """The (month, 2) tilts, and what they reach over the year."""

    def logs(tally: Floats) -> Floats:
        return np.log([tally[0], tally[1] / tally[2]]).T

    fixed = np.flatnonzero(~np.isnan(factors[0]))
    weights = np.array([_WEIGHT_OF_WET_DAYS, 1])[fixed]
    changed = (factors[:, fixed] != 1).any(axis=1, keepdims=True)
    target, furthest = logs(plain) + np.log(factors), np.arcsinh(scales.steepest / scales.knee)

    def misses(tally: Floats) -> Floats:
        return (target - logs(tally))[:, fixed] * changed

    leanings, tally, damping = np.zeros((12, 2)), plain, np.full(12, _DAMPING)
    for _ in range(_N_STEPS):
        error = misses(tally)
        if abs(error.mean(axis=0)).max() < _CLOSE / 4 and abs(error).max() < _CLOSE * 2:
            break
        # One month alone gives too noisy a slope, so it is averaged with that of all of them.
        probed = (scales.tilts(leanings + _PROBE * np.eye(2)[j]) for j in fixed)
        probes = [logs(counts(tilts)) - logs(tally) for tilts in probed]
        slopes = np.stack(probes, axis=-1)[:, fixed] / _PROBE
        slopes = (slopes + slopes.mean(axis=0)) / 2
        tried = leanings.copy()
        tried[:, fixed] += _step(slopes * weights[:, None], error * weights, damping)
        tried = tried.clip(-furthest, furthest)
        outcome = counts(scales.tilts(tried))
        before, after = (np.linalg.norm(misses(x) * weights, axis=1) for x in (tally, outcome))
        closer = after < before
        leanings[closer], tally = tried[closer], np.where(closer, outcome, tally)
        damping *= np.where(closer, 0.3, 10)
    wanted = np.exp(target.T)
    of_year = tally[0].sum() / wanted[0].sum(), tally[1].sum() / (tally[2] * wanted[1]).sum()
    return scales.tilts(leanings), np.array(of_year)


def _step(slopes: Floats, error: Floats, damping: Floats) -> Floats:
    """(month, factor): Levenberg and Marquardt's, from (month, factor, leaning) slopes."""
    normal = slopes.mT @ slopes
    ridge = damping * np.trace(normal, axis1=1, axis2=2) + 1e-12
    damped = normal + ridge[:, None, None] * np.eye(error.shape[1])
    steps = np.linalg.solve(damped, slopes.mT @ error[..., None])[..., 0]
    return np.asarray(steps / np.maximum(abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1))
