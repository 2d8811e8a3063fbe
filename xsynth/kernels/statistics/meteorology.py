"""Statistics of daily weather, for one window at a time: (series, day), NaN where unobserved."""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics.directions import wind_rose
from xsynth.kernels.statistics.extremes import running_mean, runs

SPANS = np.array([3, 10])  # in days, of the multi-day maxima
HOT = 0.9  # the quantile of the record's days above which one is hot
WET = 0.1  # of the mean wet day; less is a trace


class Thresholds(NamedTuple):
    """Each is (series,), and NaN, -1 or 0 where it does not apply."""

    hot: Floats  # for a temperature
    rain: Array  # for weather: the precipitation at its own place
    wet: Floats  # for that precipitation
    turn: Floats  # for a direction

    @classmethod
    def of(cls, record: Floats, temperature: Array, rain: Array, turn: Floats) -> "Thresholds":
        hot, wet = np.full((2, len(record)), np.nan)
        hot[temperature] = [np.nanquantile(days, HOT) for days in record[temperature]]
        for s in np.unique(rain[rain >= 0]):
            wet[rain == s] = WET * np.nansum(record[s]) / max((record[s] > 0).sum(), 1)
        return cls(hot, rain, wet, turn)


def weather_statistics(days: Floats, edges: Array, reference: Thresholds) -> dict[str, Floats]:
    """`edges` is (year, period + 1), as for `daily_statistics`."""
    peaks = [np.fmax.reduceat(running_mean(days.T, n), edges[:, 0]).T for n in SPANS]
    statistics = {
        "multi_day_peak": np.where(reference.turn[:, None], np.nan, known_mean(np.stack(peaks, 1)))
    }
    if (hot := np.isfinite(reference.hot)).any():
        never = np.zeros(days.shape[1], bool)
        spells = runs(days > reference.hot[:, None], np.nan_to_num(days), never)[:, 0]
        statistics["heat_spell"] = np.where(hot[:, None], spells, np.nan)
    if (rained_on := reference.rain >= 0).any():
        statistics["wet_day_contrast"] = np.full(len(days), np.nan)
        statistics["wet_day_contrast"][rained_on] = _contrast(
            days[rained_on], days[reference.rain[rained_on]], reference.wet[rained_on, None], edges
        )
    if reference.turn.any():
        statistics["wind_rose"] = wind_rose(days, reference.turn)
    return statistics


def _contrast(days: Floats, rain: Floats, wet: Floats, edges: Array) -> Floats:
    """Wet days less dry ones, within each period, so that the seasons do not count."""
    starts = edges[:, :-1].ravel()

    def by_period(chosen: Array) -> Floats:
        chosen &= ~np.isnan(days)
        sums, counts = (
            np.add.reduceat(x, starts, axis=1) for x in (np.where(chosen, days, 0), chosen * 1)
        )
        return sums / np.where(counts > 0, counts, np.nan)

    return known_mean(by_period(rain > wet) - by_period(rain <= wet))


def known_mean(values: Floats) -> Floats:
    """Along the last axis; NaN, without a warning, where nothing is known."""
    count = (~np.isnan(values)).sum(axis=-1)
    return np.nansum(values, axis=-1) / np.where(count, count, np.nan)
