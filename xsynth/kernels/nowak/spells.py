"""Fewer or more wet days, and longer or shorter dry spells, by the choice of windows alone.

Each window costs a *tilt* times its number of wet days, and another times its number of dry spells,
on top of its k-NN distance. What a tilt achieves depends on the record, so it is found beforehand
by Newton's method, on periods that are like the record's but are not among its windows.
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
_PROBE = 0.25  # the change in a tilt's inverse hyperbolic sine from which its slope is taken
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
    n_years = len(trial.seasons) / 365
    most = _MOST_VALUES // (len(trial.seasons) * len(trial.wet))
    numbers = np.arange(max(1, min(round(_TRIAL_YEARS / n_years), most)))
    means = np.repeat(trial.means[None], len(numbers), axis=0)
    draws, rain = Draws.of(0, trial.n_neighbors, uncertain=False), np.isfinite(trial.wet)
    months = np.repeat(trial.months, np.diff(trial.schedule.edges))
    every, scale = slice(0, len(trial.months)), len(patterns.library.guides.knees)

    rain_alone = patterns.filling_only(rain)

    def counts(leanings: Floats) -> Floats:
        """(3, month): of wet days, dry days and dry spells."""
        tilts = (scale * np.sinh(leanings))[trial.months].astype(np.float32)
        schedule = trial.schedule._replace(tilts=tilts)
        days = rain_alone.days(means, schedule, trial.seasons, numbers, draws, every)
        marks = wet_and_dry(days[:, rain], trial.wet[rain]).sum(axis=(1, 2))
        return 1 + np.array([np.bincount(months, row, 12) for row in marks])

    plain = counts(np.zeros((12, 2)))
    tilts, reached = np.zeros(asked.shape), np.ones((len(asked), 2))
    for case, factors in enumerate(asked):
        if (np.nan_to_num(factors, nan=1) != 1).any():
            leanings, reached[case] = _solve(counts, plain, factors)
            tilts[case] = scale * np.sinh(leanings)
    return tilts, reached


def _solve(
    counts: Callable[[Floats], Floats], plain: Floats, factors: Floats
) -> tuple[Floats, Floats]:
    """The (month, 2) inverse hyperbolic sines of the tilts, and what they reach over the year."""

    def logs(tally: Floats) -> Floats:
        return np.log([tally[0], tally[1] / tally[2]]).T

    fixed = np.flatnonzero(~np.isnan(factors[0]))
    changed = (factors[:, fixed] != 1).any(axis=1, keepdims=True)
    target, leanings, tally = logs(plain) + np.log(factors), np.zeros((12, 2)), plain
    for attempt in range(_N_STEPS):
        error = (target - logs(tally))[:, fixed] * changed
        if abs(error.mean(axis=0)).max() < _CLOSE / 4 and abs(error).max() < _CLOSE * 2:
            break
        # One month alone gives too noisy a slope, so it is averaged with that of all of them.
        probes = [logs(counts(leanings + _PROBE * np.eye(2)[j])) - logs(tally) for j in fixed]
        slopes = np.stack(probes, axis=-1)[:, fixed] / _PROBE
        slopes = (slopes + slopes.mean(axis=0)) / 2
        # Late steps are halved, since a short record's few windows make the response jump.
        steps = (np.linalg.pinv(slopes) @ error[..., None])[..., 0] * (1 if attempt < 3 else 0.5)
        leanings[:, fixed] += steps / np.maximum(
            abs(steps).max(axis=1, keepdims=True) / (3 * _PROBE), 1
        )
        leanings = leanings.clip(-np.arcsinh(_STEEPEST), np.arcsinh(_STEEPEST))
        tally = counts(leanings)
    wanted = np.exp(target.T)
    of_year = tally[0].sum() / wanted[0].sum(), tally[1].sum() / (tally[2] * wanted[1]).sum()
    return leanings, np.array(of_year)
