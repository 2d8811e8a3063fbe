"""Every statistic of the report: its dimensions, its kind and its name in plain words."""

from typing import NamedTuple


class Statistic(NamedTuple):
    group: str
    title: str
    dims: tuple[str, ...]
    kind: str  # errors are "relative" or "absolute"; a "test" holds p-values; a "rule" must be 0


_BY_PERIOD, _PAIR = ("series", "period"), ("series_a", "series_b")
_BY_RARITY = "series", "return_period"


def _group(group: str, **rows: tuple[str, tuple[str, ...], str]) -> dict[str, Statistic]:
    return {name: Statistic(group, *row) for name, row in rows.items()}


def _with_ranks(**rows: tuple[str, tuple[str, ...]]) -> dict[str, Statistic]:
    return {
        name + suffix: Statistic("Dependence", title + kind, dims, "absolute")
        for name, (title, dims) in rows.items()
        for suffix, kind in (("", ""), ("_rank", ", by rank"))
    }


STATISTICS = {
    **_group(
        "What cannot happen",
        impossible_values=("share of values beyond their limits", ("series",), "rule"),
        broken_order=("share of values that are out of order", ("series",), "rule"),
    ),
    **_group(
        "By period",
        mean=("mean of each period", _BY_PERIOD, "relative"),
        std=("standard deviation of each period", _BY_PERIOD, "relative"),
        skew=("skew of each period", _BY_PERIOD, "absolute"),
        zero_share=("share of zeros in each period", _BY_PERIOD, "absolute"),
        minimum=("smallest value of each period", _BY_PERIOD, "relative"),
        maximum=("largest value of each period", _BY_PERIOD, "relative"),
        rank_sum=("rank-sum test of each period's level", _BY_PERIOD, "test"),
        levene=("Levene test of each period's spread", _BY_PERIOD, "test"),
    ),
    **_with_ranks(
        lag1=("correlation of each period with the next", _BY_PERIOD),
        autocorrelation=("autocorrelation", ("series", "lag")),
        cross_correlation=("correlation between series", _PAIR),
        cross_correlation_lag1=("correlation with other series one period later", _PAIR),
    ),
    **_group(
        "Dependence",
        new_year=("rank correlation across New Year", ("series",), "absolute"),
        mid_year=("rank correlation across mid-year", ("series",), "absolute"),
    ),
    **_group(
        "Annual",
        annual_mean=("annual mean", ("series",), "relative"),
        annual_std=("standard deviation of annual values", ("series",), "relative"),
        annual_autocorrelation=("year-to-year persistence", ("series", "annual_lag"), "absolute"),
        annual_cross_correlation=("correlation between series' annual values", _PAIR, "absolute"),
        hurst=("Hurst coefficient", ("series",), "absolute"),
        annual_minima=("lowest period of a year", ("series", "quantile"), "relative"),
        annual_maxima=("highest period of a year", ("series", "quantile"), "relative"),
    ),
    **_group(
        "Spells and droughts",
        duration_curve=("duration curve", ("series", "exceedance"), "relative"),
        dry_spell=("length of dry spells", ("series", "measure"), "relative"),
        wet_spell=("length of wet spells", ("series", "measure"), "relative"),
        drought_duration=("length of droughts", ("series", "measure"), "relative"),
        drought_deficit=("volume lacking in droughts", ("series", "measure"), "relative"),
        storage=("reservoir storage needed", ("series", "yield"), "relative"),
    ),
    **_group(
        "River network",
        losing_share=("share of periods in which a reach loses water", ("series",), "absolute"),
    ),
    **_group(
        "Daily",
        daily_change=("change from one day to the next", ("series",), "relative"),
        boundary_change=("change onto the first day of a period", ("series",), "relative"),
        low_flow_7day=("mean annual 7-day low", ("series",), "relative"),
        annual_peak=("mean annual peak day", ("series",), "relative"),
        dry_day_share=("share of dry days", ("series",), "absolute"),
        daily_duration_curve=("daily duration curve", ("series", "exceedance"), "relative"),
        daily_autocorrelation=("daily autocorrelation", ("series", "daily_lag"), "absolute"),
        daily_dry_spell=("length of dry spells in days", ("series", "measure"), "relative"),
        daily_wet_spell=("length of wet spells in days", ("series", "measure"), "relative"),
        multi_day_peak=("mean annual peak of several days", ("series", "span"), "relative"),
        heat_spell=("length of hot spells", ("series", "measure"), "relative"),
        wet_day_contrast=("difference between wet and dry days", ("series",), "absolute"),
        wet_day_share=("share of days with 1 mm or more", ("series",), "relative"),
        mean_dry_spell=("mean run of days with under 1 mm", ("series",), "relative"),
        heavy_day=("99.9th percentile of daily rain", ("series",), "relative"),
        rain_flow_correlation=(
            "correlation with the rain of the last days",
            ("series", "rain_lag"),
            "absolute",
        ),
        rain_before_peak=("rain in the five days up to the year's peak", ("series",), "relative"),
        joint_floods=("share of flood days that its neighbour has too", ("series",), "absolute"),
        wind_rose=("share of days from each direction", ("series", "sector"), "absolute"),
    ),
    **_group(
        "Rare events",
        peak_frequency=("peak day by return period", _BY_RARITY, "relative"),
        peak_tail=("reach of the largest peak beyond the usual ones", ("series",), "relative"),
        low_flow_frequency=("7-day low by return period", _BY_RARITY, "relative"),
    ),
    **_group(
        "Hourly",
        daily_cycle=("daily cycle", ("series", "hour"), "relative"),
        wet_hour_share=("share of wet hours", ("series",), "relative"),
        hourly_change=("change from one hour to the next", ("series",), "relative"),
        midnight_change=("change across midnight", ("series",), "relative"),
        hourly_peak=("mean annual peak of 1 to 24 hours", ("series", "duration"), "relative"),
    ),
}


def tolerance_of(name: str) -> float:
    """The error below which no check fails, however surely a long record could tell it."""
    statistic = STATISTICS[name]
    if statistic.kind in ("test", "rule"):
        return 0.0
    if name.endswith("mean") or (statistic.kind == "absolute" and name.endswith("_share")):
        return 0.01
    if statistic.kind == "absolute":
        return 0.03
    return 0.1 if statistic.group == "Hourly" else 0.05
