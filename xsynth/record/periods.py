"""Turn a labelled dataset into period values and the labels to put back on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsynth.kernels.records.flaws import Detail
from xsynth.messages import listing, warn
from xsynth.record import calendars, cell_methods, quantities, units
from xsynth.record import variables as kinds
from xsynth.record.aggregation import Treatment, period_means
from xsynth.record.discovery import Discovery, Steps
from xsynth.record.editing import as_record, edited
from xsynth.record.layout import Layout
from xsynth.record.timeline import Bins, Timeline

if TYPE_CHECKING:
    from xsynth.record.present import Present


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
    step: str  # of the record
    detail: Detail | None
    steps: Steps  # from which they were made
    present: "Present | None" = None  # to which `values` have been brought

    @property
    def discovery(self) -> Discovery:
        return self.steps.discovery


def read_periods(
    obs: xr.Dataset | xr.DataArray,
    options: Mapping[str, Any],
    *,
    refuse_codes: bool = True,
    bins: Bins | None = None,
    detailed: bool = False,
) -> Periods:
    """`options` are those of `Reading`, checked and complete; `freq` may also be "daily".

    They may add `to_units`, by series. `bins` replace the periods of `freq`.
    """
    ds = edited(as_record(obs), options)
    timeline = Timeline.of(ds)
    if timeline.bounds == "stale":
        warn(
            "the record's time bounds do not enclose its dates, so the dates alone decide each "
            "value's period. If they mark the ends of their steps, correct the bounds"
        )
    ds, names = kinds.select(ds, timeline.dim, options["variables"])
    for name in names:
        if taken := {"realization", "time"} & (set(ds[name].dims) - {timeline.dim}):
            raise ValueError(
                f"{name!r} has a dimension called {taken.pop()!r}, a name that the ensemble "
                "needs; select one position along it, or rename it"
            )
    freq = options["freq"] or ("weekly" if timeline.step == "weekly" else "monthly")
    bins = bins or timeline.bins(freq, options["year_start_month"])
    layout = Layout.of(ds.drop_vars("realization", errors="ignore"), names, [timeline.dim])
    summed = summed_series(layout, options["aggregate"], timeline)
    codes = (layout.per_series(name, options[name]) for name in ("missing_values", "zero_values"))
    series = list(map(Treatment, layout.series, *codes, summed, layout.ask(quantities.full_turn)))
    steps = Steps(ds, timeline, layout, summed, options)
    threshold = np.array(layout.per_series("zero_threshold", options["zero_threshold"]), float)

    parts = []
    for name in names:
        numbers = layout.numbers(name).ravel()
        span = slice(numbers[0], numbers[-1] + 1)
        variable = ds[name].variable
        parts.append(period_means(variable, timeline, bins, series[span], refuse_codes, detailed))
    means, counts, *detail = np.concatenate(parts, axis=-1)
    observed = counts.sum(axis=0) > 0
    if not observed.any():
        raise ValueError(f"every value of {listing(names)} is missing")

    coverage = counts / bins.expected[:, None]
    values = np.where(summed, means * bins.steps[:, None], means)
    values[coverage < options["min_coverage"] - 1e-12] = np.nan
    if "to_units" in options:
        values, layout = _converted(values, layout, options["to_units"])
    # A value near zero is nothing special in a temperature, or in a series that goes well below.
    threshold[layout.shifted | (values < -threshold).any(axis=0)] = 0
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
        timeline.step,
        Detail(*(part[:, observed] for part in detail)) if detailed else None,
        steps,
    )


def _converted(
    values: NDArray[np.float64], layout: Layout, to_units: Sequence[str]
) -> tuple[NDArray[np.float64], Layout]:
    """(period, series) values in other units, where both are stated."""
    template = layout.template.copy(deep=True)
    for s, (series, wanted) in enumerate(zip(layout.series, to_units, strict=True)):
        found = units.conversion(series.units, wanted) if series.units and wanted else None
        if series.units and wanted and not found:
            raise ValueError(
                f"the units of {series.variable!r} differ in kind: the record's {series.units!r} "
                f"cannot be converted to {wanted!r}. Convert it yourself, or correct its units"
            )
        if found:
            values[:, s] = values[:, s] * found.scale + found.offset
        if wanted and "units" not in template[series.name].coords:
            template[series.name].attrs["units"] = wanted
    return values, Layout(template)


def warn_of_doubtful_sums(layout: Layout, aggregate: Any, timeline: Timeline) -> None:
    asked = zip(layout.series, layout.per_series("aggregate", aggregate), strict=True)
    doubtful = {
        series.variable: None
        for series, how in asked
        if how == "auto" and quantities.has_doubtful_sums(series.attrs, timeline.dim)
    }
    if doubtful and timeline.step in calendars.PERIODS:
        warn(
            f"{listing(doubtful)} has the units of a rate, but its cell_methods say that it is a "
            "sum. It is taken for a rate; if each step holds a sum, pass aggregate='sum'"
        )


def summed_series(
    layout: Layout, aggregate: Any, timeline: Timeline, *, quiet: bool = False
) -> NDArray[np.bool_]:
    """By series, of a record or an ensemble: whether its values add up over time."""
    if not quiet:
        warn_of_doubtful_sums(layout, aggregate, timeline)
    time_dim = timeline.dim
    methods = layout.per_series("aggregate", aggregate)
    unknown = {}
    for s, series in enumerate(layout.series):
        if methods[s] == "auto":
            methods[s] = quantities.natural_aggregation(series.variable, series.attrs, time_dim)
            if quantities.has_unknown_units(series.attrs, time_dim):
                unknown[series.variable] = f"{series.attrs['units']!r} of {series.variable}"
    if unknown and not quiet:
        warn(
            f"the units {listing(unknown.values())} are not understood, so the values are "
            "averaged. Respell the units, or pass aggregate='sum' or aggregate='mean'"
        )
    return np.array(methods) == "sum"


def _with_cell_methods(layout: Layout, summed: NDArray[np.bool_], time_dim: str) -> Layout:
    template = layout.template.copy(deep=True)
    for name in layout.names:
        variable = template.variables[name]
        methods = np.where(summed[layout.numbers(name)], "sum", "mean")
        variable.attrs.pop(quantities.SUMMED_RATE, None)
        rates = (
            units.is_rate(layout.series[s].units) for s in layout.numbers(name).flat if summed[s]
        )
        if any(rates):
            variable.attrs[quantities.SUMMED_RATE] = "true"
        if len(np.unique(methods)) == 1:
            variable.attrs["cell_methods"] = cell_methods.ending_in(
                variable.attrs, time_dim, str(methods.flat[0])
            )
        else:
            by_series = xr.Variable(variable.dims, np.char.add("time: ", methods))
            alike = [dim for dim in variable.dims if (by_series == by_series[{dim: 0}]).all()]
            template.coords["cell_methods"] = by_series[dict.fromkeys(alike, 0)]
            variable.attrs.pop("cell_methods", None)
    return Layout(template)
