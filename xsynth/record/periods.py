"""Turn a labelled dataset into period values and the labels to put back on them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsynth import checks
from xsynth.messages import listing
from xsynth.record import variables as kinds
from xsynth.record.aggregation import Codes, period_means
from xsynth.record.layout import Layout
from xsynth.record.timeline import Bins, Timeline

MissingValues = float | Sequence[float] | Mapping[str, float | Sequence[float]] | None


@dataclass(frozen=True)
class RecordOptions:
    """The keywords that say how to read a record. The API reference describes them."""

    freq: str | None = None
    variables: str | Sequence[str] | None = None
    aggregate: str | Mapping[str, str] = "auto"
    year_start_month: int = 1
    zero_threshold: float | Mapping[str, float] = 0
    missing_values: MissingValues = None
    min_coverage: float = 0.9

    def __post_init__(self) -> None:
        checks.whole_number("year_start_month", self.year_start_month, 1, 12)
        checks.number("min_coverage", self.min_coverage, 0, 1, above=True)


@dataclass(frozen=True)
class Periods:
    """Every period of the years that a record touches; NaN where too little was observed."""

    values: NDArray[np.float64]  # (period, series)
    coverage: NDArray[np.float64]
    freq: str
    calendar: str
    bins: Bins
    layout: Layout
    summed: NDArray[np.bool_]
    zero_threshold: NDArray[np.float64]


def read_periods(obs: xr.Dataset | xr.DataArray, options: RecordOptions) -> Periods:
    ds = kinds.as_dataset(obs)
    timeline = Timeline.of(ds)
    ds, names = kinds.select(ds, timeline.dim, options.variables)
    for name in names:
        if taken := {"realization", "time"} & (set(ds[name].dims) - {timeline.dim}):
            raise ValueError(
                f"{name!r} has a dimension called {taken.pop()!r}, a name that the ensemble "
                "needs; select one position along it, or rename it"
            )
    freq = options.freq or ("weekly" if timeline.step == "weekly" else "monthly")
    bins = timeline.bins(freq, options.year_start_month)
    layout = Layout.of(ds.drop_vars("realization", errors="ignore"), names, [timeline.dim])
    summed = _summed(layout, options.aggregate, timeline.dim)
    codes = layout.per_series("missing_values", options.missing_values, None, _codes)
    threshold = np.array(
        layout.per_series(
            "zero_threshold", options.zero_threshold, 0.0, partial(checks.number, low=0)
        )
    )

    parts = []
    for name in names:
        numbers = layout.numbers(name).ravel()
        span = slice(numbers[0], numbers[-1] + 1)
        parts.append(
            period_means(ds[name].variable, timeline, bins, layout.series[span], codes[span])
        )
    means, counts = (np.hstack(part) for part in zip(*parts, strict=True))
    observed = counts.sum(axis=0) > 0
    if not observed.any():
        raise ValueError(f"every value of {listing(names)} is missing")

    coverage = counts / bins.expected[:, None]
    values = np.where(summed, means * bins.steps[:, None], means)
    values[coverage < options.min_coverage - 1e-12] = np.nan
    # In a series that goes well below zero, such as temperature, zero is no special value.
    threshold[(values < -threshold).any(axis=0)] = 0
    values[np.abs(values) <= threshold] = 0
    return Periods(
        values[:, observed],
        coverage[:, observed],
        freq,
        timeline.calendar,
        bins,
        _with_cell_methods(layout, summed, timeline.dim).keep(observed),
        summed[observed],
        threshold[observed],
    )


def _codes(option: str, value: Any) -> Codes:
    if value is None:
        return None
    many = isinstance(value, Iterable) and not isinstance(value, str)
    codes = list(value) if many else [value]
    if not all(isinstance(code, Real) and not isinstance(code, bool) for code in codes):
        raise ValueError(f"{option} must be a number or a list of numbers, not {value!r}")
    return [float(code) for code in codes]


def _summed(layout: Layout, aggregate: Any, time_dim: str) -> NDArray[np.bool_]:
    check = partial(checks.choice, allowed=("auto", "mean", "sum"))
    chosen = layout.per_series("aggregate", aggregate, "auto", check)
    methods = [
        kinds.natural_aggregation(series.variable, series.attrs, time_dim) if how == "auto" else how
        for series, how in zip(layout.series, chosen, strict=True)
    ]
    return np.array(methods) == "sum"


def _with_cell_methods(layout: Layout, summed: NDArray[np.bool_], time_dim: str) -> Layout:
    template = layout.template.copy(deep=True)
    for name in layout.names:
        variable = template.variables[name]
        methods = np.where(summed[layout.numbers(name)], "time: sum", "time: mean")
        if len(np.unique(methods)) == 1:
            variable.attrs["cell_methods"] = kinds.with_time_method(
                variable.attrs, time_dim, str(methods.flat[0])
            )
        else:
            by_series = xr.Variable(variable.dims, methods)
            alike = [dim for dim in variable.dims if (by_series == by_series[{dim: 0}]).all()]
            template.coords["cell_methods"] = by_series[dict.fromkeys(alike, 0)]
            variable.attrs.pop("cell_methods", None)
    return Layout(template)
