"""Statistics of daily values, for one window at a time: (series, day), NaN where unobserved."""

import numpy as np

from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics.meteorology import Thresholds, known_mean, weather_statistics
from xsynth.kernels.statistics.periodic import EXCEEDANCES, autocorrelation
from xsynth.kernels.supply.runs import runs

DAILY_LAGS = 7
NEED_WATER = ("daily_change", "boundary_change", "dry_day_share")  # that is never negative


def dry_level(record: Floats) -> Floats:
    """(series, 1): zero for a series that dries up, and otherwise its median."""
    intermittent = (record == 0).any(axis=1) & ~(record < 0).any(axis=1)
    return np.where(intermittent, 0, np.nanmedian(record, axis=1))[:, None]


def daily_statistics(
    days: Floats, edges: Array, level: Floats, weather: Thresholds | None = None
) -> dict[str, Floats]:
    """`edges` is (year, period + 1): where each period of each year begins, and the year ends."""
    used = np.zeros(days.shape[1], bool)
    for first, stop in edges[:, [0, -1]]:
        used[first:stop] = True
    days = np.where(used, days, np.nan)
    known = ~np.isnan(days)
    count = np.maximum(known.sum(axis=1), 1)
    years = edges[:, 0]

    filled = np.where(known, days, 0)
    weeks = sum(days[:, k : days.shape[1] - 6 + k] for k in range(7)) / 7
    weeks = np.pad(weeks, ((0, 0), (3, 3)), constant_values=np.nan)
    anomalies = (filled - (filled.sum(axis=1) / count)[:, None]) * known
    logs = np.log(np.where(days > 0, days, np.nan))
    steps = np.abs(np.diff(logs, prepend=np.nan))
    ordered = np.sort(days)
    places = np.rint((1 - EXCEEDANCES) * (count[:, None] - 1)).astype(np.intp)
    never = np.zeros(days.shape[1], bool)  # a gap is neither dry nor wet, so it ends a spell itself
    found = {
        "daily_change": known_mean(steps),
        "boundary_change": known_mean(steps[:, edges[:, :-1].ravel()]),
        "low_flow_7day": known_mean(np.fmin.reduceat(weeks, years, axis=1)),
        "annual_peak": known_mean(np.fmax.reduceat(days, years, axis=1)),
        "dry_day_share": (days == 0).sum(axis=1) / count,
        "daily_duration_curve": np.take_along_axis(ordered, places, axis=1),
        "daily_autocorrelation": autocorrelation(anomalies, DAILY_LAGS),
        "daily_dry_spell": runs(days <= level, filled, never)[:, 0],
        "daily_wet_spell": runs(days > level, filled, never)[:, 0],
    }
    found |= weather_statistics(days, edges, weather) if weather else {}
    for values in found.values():
        values[~known.any(axis=1)] = np.nan
    return found
