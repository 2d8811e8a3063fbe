"""Daily links between rain and flow and between neighbours, and the structure of rain itself.

Days are (series, day), and NaN where they were not observed.
"""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics.meteorology import known_mean

RAIN_LAGS = np.arange(3)  # in days, from rain to flow
HEAVY = 0.999  # the quantile of all days that stands for the heaviest
_FLOOD = 0.99  # the quantile of the record's days above which a river is in flood
_DAYS_BEFORE_A_PEAK = 5
_NEIGHBOURHOOD = 12  # A river's neighbour is sought among this many series on either side.


class Links(NamedTuple):
    """Each is (series,), and -1 or NaN where it does not apply."""

    rain: Array  # for a river: the precipitation at its own place
    neighbour: Array  # for a river: the one of its variable that the record shows to be most alike
    flood: Floats  # for a river
    wet: Floats  # for precipitation: 1 mm, in its units

    @classmethod
    def of(
        cls, record: Floats, rivers: Array, variables: Array, rain: Array, wet: Floats
    ) -> "Links":
        """`rivers` mark the series that flow, and `variables` number those of each."""
        neighbour, flood = np.full(len(record), -1), np.full(len(record), np.nan)
        for s in np.flatnonzero(rivers):
            flood[s] = np.nanquantile(record[s], _FLOOD)
            others = np.flatnonzero(rivers & (variables == variables[s]))
            others = others[(others != s) & (abs(others - s) <= _NEIGHBOURHOOD)]
            if len(others):
                likeness = _correlation(record[others], record[[s]])
                neighbour[s] = others[np.nan_to_num(likeness, nan=-1).argmax()]
        return cls(np.where(rivers, rain, -1), neighbour, flood, wet)


def link_statistics(days: Floats, edges: Array, links: Links) -> dict[str, Floats]:
    """`edges` is (year, period + 1), as for `daily_statistics`."""
    statistics = {}

    def of_some(chosen: Array, values: Floats) -> Floats:
        every = np.full((len(days), *values.shape[1:]), np.nan)
        every[chosen] = values
        return every

    if (fed := links.rain >= 0).any():
        flow, rain, n_days = days[fed], days[links.rain[fed]], days.shape[1]
        lagged = [_correlation(flow[:, lag:], rain[:, : n_days - lag]) for lag in RAIN_LAGS]
        statistics["rain_flow_correlation"] = of_some(fed, np.column_stack(lagged))
        statistics["rain_before_peak"] = of_some(fed, _rain_before_peaks(flow, rain, edges))
    if (paired := links.neighbour >= 0).any():
        in_flood = days > links.flood[:, None]
        this, other = in_flood[paired], in_flood[links.neighbour[paired]]
        both, either = (this & other).sum(axis=1), np.sqrt(this.sum(axis=1) * other.sum(axis=1))
        statistics["joint_floods"] = of_some(paired, both / np.where(either > 0, either, np.nan))
    if (raining := np.isfinite(links.wet)).any():
        n_wet, n_dry, n_spells = wet_and_dry(days[raining], links.wet[raining]).sum(axis=-1)
        statistics["wet_day_share"] = of_some(raining, n_wet / np.maximum(n_wet + n_dry, 1))
        statistics["mean_dry_spell"] = of_some(
            raining, n_dry / np.where(n_spells, n_spells, np.nan)
        )
        seen = raining & ~np.isnan(days).all(axis=1)
        statistics["heavy_day"] = of_some(seen, np.nanquantile(days[seen], HEAVY, axis=1))
    return statistics


def wet_and_dry(days: Array, wet: Floats) -> Array:
    """(3, ..., series, day): whether each day is wet, is dry, and begins a dry spell."""
    # A day of exactly 1 mm must stay wet through a change of units.
    is_wet = days >= wet[:, None] * (1 - 1e-6)
    is_dry = ~is_wet & ~np.isnan(days)
    return np.array([is_wet, is_dry, is_dry & np.roll(is_wet, 1, axis=-1)])


def _rain_before_peaks(flow: Floats, rain: Floats, edges: Array) -> Floats:
    """The mean rain of the days up to each year's highest flow."""
    by_year = []
    for first, stop in edges[:, [0, -1]]:
        year = np.nan_to_num(flow[:, first:stop], nan=-np.inf)
        before = first + year.argmax(axis=1)[:, None] - np.arange(_DAYS_BEFORE_A_PEAK)
        means = np.take_along_axis(rain, before.clip(0), axis=1).mean(axis=1)
        by_year.append(np.where(year.max(axis=1) > 0, means, np.nan))
    return known_mean(np.column_stack(by_year))


def _correlation(first: Floats, second: Floats) -> Floats:
    """By row, over the days that both have."""
    both = ~np.isnan(first + second)
    count = np.maximum(both.sum(axis=1, keepdims=True), 1)
    first, second = (np.where(both, x, 0) for x in (first, second))
    first, second = ((x - x.sum(axis=1, keepdims=True) / count) * both for x in (first, second))
    spread = np.sqrt((first * first).sum(axis=1) * (second * second).sum(axis=1))
    return (first * second).sum(axis=1) / np.where(spread > 0, spread, np.nan)
