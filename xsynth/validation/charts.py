"""What each chart of a report shows. `plots.py` draws them on axes, and `svg.py` as images."""

import calendar
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Array
from xsynth.kernels.statistics import extremes
from xsynth.kernels.statistics.verdict import BAND
from xsynth.messages import listing
from xsynth.operations.extremes.return_levels import FEWEST_EVENTS
from xsynth.validation import drawing
from xsynth.validation.drawing import ENSEMBLE, RECORD

BOX_WIDTH = 0.65  # in periods

_TRACE_COLOURS = (ENSEMBLE, "#56B4E9", "#009E73")
_EXTREMES = {"max": ("ranked_peaks", "peak day of"), "min": ("ranked_lows", "7-day low of")}
_SHORTEST_PERIOD, _CURVE_POINTS = 1.05, 40
_TRACE_STEPS = {"monthly": 72, "weekly": 156}


class Line(NamedTuple):
    x: Array
    y: Array
    colour: str
    label: str = ""
    width: float = 1.5  # 0 for dots alone
    dots: bool = False  # a line through dots is dashed


class Band(NamedTuple):
    x: Array
    y: Array  # (2, x): its lower and upper edge
    label: str


class Boxes(NamedTuple):
    x: Array
    y: Array  # (5, x): from the lower whisker to the upper
    label: str


Mark = Line | Band | Boxes


class Chart(NamedTuple):
    marks: Sequence[Mark]  # NaN is left blank
    x_label: str
    y_label: str
    logarithmic: bool = False
    x_names: Sequence[str] = ()  # of 1, 2, 3...
    crowded: bool = False  # whether a legend inside it needs room to be made
    x_logarithmic: bool = False


class Matrices(NamedTuple):
    values: dict[str, Array]  # by title
    labels: list[str]
    lowest: float  # of the colour scale, which ends at 1


def seasonal(statistics: xr.Dataset, statistic: str = "mean") -> Chart:
    by_period = [
        str(n) for n in statistics if "period" in statistics[n].dims and f"{n}_record" in statistics
    ]
    if statistic not in by_period:
        raise ValueError(f"statistic must be one of {listing(by_period, 20)}, not {statistic!r}")
    periods = statistics["period"].to_numpy()
    marks: list[Mark] = [
        Boxes(
            periods,
            _quantiles(statistics[statistic], [BAND[0], 0.25, 0.5, 0.75, BAND[1]]),
            "ensemble",
        ),
        Line(periods, statistics[f"{statistic}_record"].to_numpy(), RECORD, "record", 0, dots=True),
    ]
    months = (
        (periods + statistics.attrs["year_start_month"] - 2) % 12 + 1 if len(periods) == 12 else []
    )
    in_units = statistic in ("mean", "std", "minimum", "maximum")
    y_label = f"{statistic} {_quantity(statistics)}" if in_units else statistic.replace("_", " ")
    return Chart(
        marks, _step(statistics), y_label, x_names=[calendar.month_abbr[m][0] for m in months]
    )


def duration_curve(statistics: xr.Dataset) -> Chart:
    name = "daily_duration_curve" if statistics.attrs["step"] == "daily" else "duration_curve"
    marks = _compared(100 * statistics["exceedance"].to_numpy(), statistics, name)
    positive = all((mark.y > 0).all() for mark in marks)
    return Chart(
        marks, "time exceeded (%)", f"{statistics.attrs['step']} {_quantity(statistics)}", positive
    )


def autocorrelation(statistics: xr.Dataset) -> Chart:
    lags = statistics["lag"].to_numpy()
    zero = Line(lags[[0, -1]], np.zeros(2), "#B3B3B3", width=0.8)
    marks = [zero, *_compared(lags, statistics, "autocorrelation")]
    return Chart(marks, f"lag ({_step(statistics)}s)", "autocorrelation")


def storage_yield(statistics: xr.Dataset) -> Chart:
    marks = _compared(100 * statistics["yield"].to_numpy(), statistics, "storage")
    return Chart(marks, "yield (% of mean inflow)", "storage (years of mean inflow)")


def frequency_curve(statistics: xr.Dataset, extreme: str = "max") -> Chart:
    """All of the ensemble's years give the curve, and its windows the band for a record."""
    if extreme not in _EXTREMES:
        raise ValueError(f"extreme must be 'max' or 'min', not {extreme!r}")
    name, what = _EXTREMES[extreme]
    if name not in statistics:
        raise ValueError("a frequency curve is drawn for a daily ensemble; disaggregate it first")
    pooled = extremes.ranked(statistics[name].to_numpy().ravel(), highest=extreme == "max")
    n_years = np.isfinite(pooled).sum()
    along = np.geomspace(_SHORTEST_PERIOD, max(n_years / FEWEST_EVENTS, 2), _CURVE_POINTS)
    band = _quantiles(statistics[name], BAND)
    band = band[:, np.isfinite(band).all(axis=0)]
    seen = statistics[f"{name}_record"].dropna("record_rank").to_numpy()
    marks: list[Mark] = [
        Band(extremes.return_periods(band.shape[1]), band, "central 90%"),
        Line(
            along, extremes.levels_of_ranked(pooled, np.array(n_years), along), ENSEMBLE, "ensemble"
        ),
        Line(extremes.return_periods(len(seen)), seen, RECORD, "record", 0, dots=True),
    ]
    return Chart(
        marks, "return period (years)", f"{what} {_quantity(statistics)}", x_logarithmic=True
    )


def daily_cycle(statistics: xr.Dataset) -> Chart:
    marks = _compared(statistics["hour"].to_numpy(), statistics, "daily_cycle")
    return Chart(marks, "hour of the day", f"{_quantity(statistics)}, less the day's mean")


def hourly_peaks(statistics: xr.Dataset) -> Chart:
    marks = _compared(statistics["duration"].to_numpy(), statistics, "hourly_peak")
    return Chart(
        marks, "duration (hours)", f"annual peak {_quantity(statistics)}", x_logarithmic=True
    )


def traces(statistics: xr.Dataset) -> Chart:
    samples = statistics["trace"].transpose("sample", "window_year", "period").to_numpy()
    n_steps = min(samples[0].size, _TRACE_STEPS[statistics.attrs["freq"]])
    years = np.arange(n_steps) / statistics.sizes["period"]
    marks = [
        Line(
            years,
            sample.ravel()[:n_steps],
            colour,
            ("ensemble samples" if colour == ENSEMBLE else ""),
            0.7,
        )
        for sample, colour in zip(samples, _TRACE_COLOURS, strict=False)
    ]
    record = statistics["record"].dropna("year", how="all").to_numpy().ravel()[:n_steps]
    marks.append(Line(years[: len(record)], record, RECORD, "record", 1.6))
    return Chart(
        marks, "time (years)", f"{statistics.attrs['freq']} {_quantity(statistics)}", crowded=True
    )


def correlation(statistics: xr.Dataset) -> Matrices:
    paired = statistics[["variable", "site"]].sel(series=statistics["series_a"].to_numpy())
    by_site = len(set(paired["variable"].to_numpy())) == 1 and paired["site"][0] != ""
    labels = [drawing.short(text, 28) for text in paired["site" if by_site else "series"].values]
    matrices = {
        "record": statistics["cross_correlation_record"],
        "ensemble mean": statistics["cross_correlation"].mean(["realization", "window"]),
    }
    lowest = float(np.floor(10 * np.nanmin([0.9, *(m.min() for m in matrices.values())])) / 10)
    return Matrices({title: m.to_numpy() for title, m in matrices.items()}, labels, lowest)


def _quantiles(statistic: xr.DataArray, levels: Sequence[float]) -> Array:
    """Across all windows, by the last dimension; NaN where no window has a value."""
    windows = statistic.to_numpy().reshape(-1, statistic.shape[-1])
    windows = np.where(np.isfinite(windows), windows, np.nan)
    defined = ~np.isnan(windows).all(axis=0)
    return np.where(defined, np.nanquantile(np.where(defined, windows, 0), levels, 0), np.nan)


def _compared(x: Array, statistics: xr.Dataset, name: str) -> list[Mark]:
    quantiles = _quantiles(statistics[name], [BAND[0], 0.5, BAND[1]])
    return [
        Band(x, quantiles[::2], "ensemble, central 90%"),
        Line(x, quantiles[1], ENSEMBLE, "ensemble median"),
        Line(x, statistics[f"{name}_record"].to_numpy(), RECORD, "record", dots=True),
    ]


def _step(statistics: xr.Dataset) -> str:
    return str(statistics.attrs["freq"]).removesuffix("ly")


def _quantity(statistics: xr.Dataset) -> str:
    return drawing.quantity(statistics["variable"].item(), statistics["units"].item())
