"""Statistics of daily and hourly series."""

import numpy as np

from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics import extremes
from xsynth.kernels.statistics.extremes import runs, window_means
from xsynth.kernels.statistics.links import Links, link_statistics
from xsynth.kernels.statistics.meteorology import Thresholds, known_mean, weather_statistics
from xsynth.kernels.statistics.periodic import EXCEEDANCES, autocorrelation

DAILY_LAGS = 7
RETURN_PERIODS = np.array([5.0, 10, 20, 50, 100])
NEED_WATER = ("daily_change", "boundary_change", "dry_day_share")  # that is never negative

DURATIONS = np.array([1, 3, 6, 12, 24])  # in hours


def dry_level(record: Floats) -> Floats:
    """(series, 1): zero for a series that dries up, and otherwise its median."""
    intermittent = (record == 0).any(axis=1) & ~(record < 0).any(axis=1)
    return np.where(intermittent, 0, np.nanmedian(record, axis=1))[:, None]


def daily_statistics(
    days: Floats,
    edges: Array,
    level: Floats,
    weather: Thresholds | None = None,
    links: Links | None = None,
) -> dict[str, Floats]:
    """`edges` is (year, period + 1): where each period of each year begins, and the year ends."""
    used = np.zeros(days.shape[1], bool)
    for first, stop in edges[:, [0, -1]]:
        used[first:stop] = True
    days = np.where(used, days, np.nan)
    known = ~np.isnan(days)
    count = np.maximum(known.sum(axis=1), 1)
    peaks, lows = ranked_extremes(days, edges).values()
    n_years, mean_peak = (~np.isnan(peaks)).sum(axis=1), known_mean(peaks)

    filled = np.where(known, days, 0)
    anomalies = (filled - (filled.sum(axis=1) / count)[:, None]) * known
    logs = np.log(np.where(days > 0, days, np.nan))
    steps = np.abs(np.diff(logs, prepend=np.nan))
    ordered = np.sort(days)
    places = np.rint((1 - EXCEEDANCES) * (count[:, None] - 1)).astype(np.intp)
    never = np.zeros(days.shape[1], bool)  # a gap is neither dry nor wet, so it ends a spell itself
    statistics = {
        "daily_change": known_mean(steps),
        "boundary_change": known_mean(steps[:, edges[:, :-1].ravel()]),
        "low_flow_7day": known_mean(lows),
        "annual_peak": mean_peak,
        "peak_frequency": extremes.levels_of_ranked(peaks, n_years, RETURN_PERIODS),
        "low_flow_frequency": extremes.levels_of_ranked(lows, n_years, RETURN_PERIODS),
        "peak_tail": _tail_weight(peaks, mean_peak),
        "ranked_peaks": peaks,
        "ranked_lows": lows,
        "dry_day_share": (days == 0).sum(axis=1) / count,
        "daily_duration_curve": np.take_along_axis(ordered, places, axis=1),
        "daily_autocorrelation": autocorrelation(anomalies, DAILY_LAGS),
        "daily_dry_spell": runs(days <= level, filled, never)[:, 0],
        "daily_wet_spell": runs(days > level, filled, never)[:, 0],
    }
    statistics |= weather_statistics(days, edges, weather) if weather else {}
    statistics |= link_statistics(days, edges, links) if links else {}
    for values in statistics.values():
        values[~known.any(axis=1)] = np.nan
    return statistics


def ranked_extremes(days: Floats, edges: Array) -> dict[str, Floats]:
    """(series, rank): each year's highest day and lowest seven days, from the most extreme on."""
    weeks = sum(days[:, k : days.shape[1] - 6 + k] for k in range(7)) / 7
    weeks = np.pad(weeks, ((0, 0), (3, 3)), constant_values=np.nan)
    # Years need not follow one another, so each one's end is a cut too.
    cuts = edges[:, [0, -1]].ravel()[:-1]
    peaks = np.fmax.reduceat(days[:, : edges[-1, -1]], cuts, axis=1)[:, ::2]
    lows = np.fmin.reduceat(weeks[:, : edges[-1, -1]], cuts, axis=1)[:, ::2]
    return {
        "ranked_peaks": extremes.ranked(peaks, highest=True),
        "ranked_lows": extremes.ranked(lows, highest=False),
    }


def _tail_weight(peaks: Floats, mean_peak: Floats) -> Floats:
    """How far the largest peak is above the mean one, in mean absolute deviations.

    It does not depend on the peaks' level or spread, and a ceiling makes it too small.
    """
    spread = known_mean(abs(peaks - mean_peak[:, None]))
    return (peaks[:, 0] - mean_peak) / np.where(spread > 0, spread, np.nan)


def hourly_statistics(hours: Floats, has_storms: Array, turns: Floats) -> dict[str, Floats]:
    """Each is by series first. The year begins at midnight, and `turns` are those of directions."""
    days = hours.reshape(-1, 24, hours.shape[1])
    changes = abs(np.diff(hours, axis=0, prepend=np.nan))
    changes = np.where(turns > 0, np.minimum(changes, abs(turns - changes)), changes).T
    peaks = [np.fmax.reduce(window_means(hours, n)) for n in DURATIONS]
    is_wet = np.where(np.isnan(hours), np.nan, hours > 0).T
    plain = turns[:, None] == 0
    return {
        "daily_cycle": np.where(plain, known_mean((days - days.mean(1, keepdims=True)).T), np.nan),
        "wet_hour_share": np.where(has_storms, known_mean(is_wet), np.nan),
        "hourly_change": known_mean(changes),
        "midnight_change": known_mean(changes[:, ::24]),
        "hourly_peak": np.where(plain, np.transpose(peaks), np.nan),
    }
