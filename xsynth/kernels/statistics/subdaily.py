"""Statistics of one year of (hour, series) values, with NaN where they are unobserved."""

import numpy as np

from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics.meteorology import known_mean
from xsynth.kernels.supply.runs import window_means

DURATIONS = np.array([1, 3, 6, 12, 24])  # in hours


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
