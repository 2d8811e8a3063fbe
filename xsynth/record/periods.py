"""Turn a labelled dataset into period values and the labels to put back on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsynth.kernels.records.flaws import Detail
from xsynth.messages import listing, warn
from xsynth.record.cleaning.aggregation import Screened, Treatment
from xsynth.record.cleaning.editing import as_record, edited
from xsynth.record.limits.discovery import Discovery, RawRecord
from xsynth.record.meaning import cell_methods, quantities, units
from xsynth.record.series import variables
from xsynth.record.series.layout import Layout
from xsynth.record.time import calendars
from xsynth.record.time.timeline import Bins, Timeline

if TYPE_CHECKING:
    from xsynth.record.present import Present


@dataclass(frozen=True)
class Periods:
    """Every period of the years that a record touches; NaN where too little was observed."""

    values: NDArray[np.float64]  # (period, series)
    touched: NDArray[np.bool_]  # (period,): whether any series has any step in it
    freq: str
    calendar: str
    bins: Bins
    layout: Layout
    summed: NDArray[np.bool_]
    zero_threshold: NDArray[np.float64]
    step: str  # of the record
    detail: Detail | None
    steps: RawRecord  # from which they were made
    present: "Present | None" = None  # to which `values` have been brought

    @property
    def discovery(self) -> Discovery:
        return self.steps.discovery


def read_periods(
    obs: xr.Dataset | xr.DataArray,
    options: Mapping[str, Any],
    *,
    bins: Bins | None = None,
    detailed: bool = False,
) -> Periods:
    """`options` are those of `Reading`, checked and complete; `freq` may also be "daily".

    They may add `to_units`, by series, and `own_precision`. `bins` replace the periods of `freq`.
    """
    ds = edited(as_record(obs), options)
    timeline = Timeline.of(ds)
    if timeline.bounds == "stale":
        warn(
            "the record's time bounds do not enclose its dates, so the dates alone decide each "
            "value's period. If they mark the ends of their steps, correct the bounds"
        )
    ds, names = variables.select(ds, timeline.dim, options["variables"])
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
    steps = RawRecord(ds, timeline, layout, summed, options)
    how = Treatment(
        np.array(layout.labels),
        np.fromiter(layout.per_series("missing_values", options["missing_values"]), object),
        np.fromiter(layout.per_series("zero_values", options["zero_values"]), object),
        summed,
        layout.ask(quantities.full_turn),
        layout.ask(quantities.quantity_of) == quantities.Quantity.TEMPERATURE,
    )
    screened = [
        Screened.of(ds[name].variable, timeline, bins, how.only(layout.numbers(name).ravel()))
        for name in names
    ]
    observed = np.concatenate([variable.observed for variable in screened])
    if not observed.any():
        raise ValueError(f"every value of {listing(names)} is missing")
    own = np.result_type(np.float32, *(variable.dtype for variable in screened))
    dtype = own if options.get("own_precision") else np.float64
    values, touched, detail = _aggregated(screened, bins, options["min_coverage"], dtype, detailed)

    threshold = np.array(layout.per_series("zero_threshold", options["zero_threshold"]), float)
    if "to_units" in options:
        by_day = summed if timeline.step == "daily" else None
        layout = _convert(values, observed, layout, options["to_units"], by_day)
    # A value near zero is nothing special in a temperature, or in a series that goes well below.
    threshold = np.where(layout.shifted, 0, threshold)[observed]
    threshold[np.fmin.reduce(values) < -threshold] = 0
    for s in np.flatnonzero(threshold):
        values[abs(values[:, s]) <= threshold[s], s] = 0
    return Periods(
        values,
        touched,
        freq,
        timeline.calendar,
        bins,
        _with_cell_methods(layout, summed, timeline.dim).keep(observed),
        summed[observed],
        threshold,
        timeline.step,
        detail,
        steps,
    )


def _aggregated(
    screened: Sequence[Screened], bins: Bins, min_coverage: float, dtype: Any, detailed: bool
) -> tuple[NDArray[Any], NDArray[np.bool_], Detail | None]:
    """The first fields of `Periods`, for the series that were observed."""
    n_periods, first = len(bins.expected), 0
    n_series = sum(variable.observed.sum() for variable in screened)
    wholes = np.full((1 + detailed * len(Detail._fields), n_series, n_periods), np.nan, dtype)
    touched = np.zeros(n_periods, bool)
    for variable in screened:
        numbers = first + np.cumsum(variable.observed) - 1
        for periods, columns, (means, counts, *detail) in variable.averages(detailed):
            touched[periods] |= counts.any(axis=1)
            means *= np.where(variable.how.summed[columns], bins.steps[periods, None], 1)
            means[counts / bins.expected[periods, None] < min_coverage - 1e-12] = np.nan
            kept = variable.observed[columns]
            unbroken = np.ptp(periods) < len(periods)  # a slice is much quicker
            rows, span = numbers[columns[kept]], slice(periods[0], periods[-1] + 1)
            for whole, part in zip(wholes, (means, *detail), strict=True):
                whole[(rows, span) if unbroken else np.ix_(rows, periods)] = part.T[kept]
        first = numbers[-1] + 1
    return wholes[0].T, touched, Detail(*wholes[1:].swapaxes(1, 2)) if detailed else None


def _convert(
    values: NDArray[Any],
    observed: NDArray[np.bool_],
    layout: Layout,
    to_units: Sequence[str],
    summed_days: NDArray[np.bool_] | None,
) -> Layout:
    """Change the (period, observed series) values to other units, where both are stated."""
    template, columns = layout.template.copy(deep=True), np.cumsum(observed) - 1
    kinds: dict[tuple[Any, ...], list[int]] = {}
    for s, (series, wanted) in enumerate(zip(layout.series, to_units, strict=True)):
        kinds.setdefault((series.name, series.variable, series.units, wanted), []).append(s)
    for (name, variable, stated, wanted), members in kinds.items():
        found = units.conversion(stated, wanted) if stated and wanted else units.Conversion()
        if found is None and summed_days is not None:  # a day's amount is its rate per day
            amount, rate = (wanted, stated) if summed_days[members[0]] else (stated, wanted)
            if units.could_be_amount(amount) and (
                found := units.conversion(units.per_day(amount), rate)
            ):
                found = units.Conversion(1 / found.scale) if summed_days[members[0]] else found
        if found is None:
            raise ValueError(
                f"the units of {variable!r} differ in kind: the record's {stated!r} "
                f"cannot be converted to {wanted!r}. Convert it yourself, or correct its units"
            )
        for s in columns[members][observed[members]] if found != units.Conversion() else ():
            values[:, s] = values[:, s].astype(np.float64) * found.scale + found.offset
        if wanted and "units" not in template[name].coords:
            template[name].attrs["units"] = wanted
    return Layout(template)


def warn_of_doubtful_sums(layout: Layout, aggregate: Any, timeline: Timeline) -> None:
    auto = np.array(layout.per_series("aggregate", aggregate)) == "auto"
    sums = layout.ask(lambda _, attrs: quantities.has_doubtful_sums(attrs, timeline.dim))
    doubtful = {one.variable: None for one in compress(layout.series, auto & sums)}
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
    natural = layout.ask(lambda name, attrs: quantities.natural_aggregation(name, attrs, time_dim))
    auto = np.array(methods) == "auto"
    strange = layout.ask(lambda _, attrs: quantities.has_unknown_units(attrs, time_dim))
    unknown = {
        one.variable: f"{one.attrs['units']!r} of {one.variable}"
        for one in compress(layout.series, auto & strange)
    }
    if unknown and not quiet:
        warn(
            f"the units {listing(unknown.values())} are not understood, so the values are "
            "averaged. Respell the units, or pass aggregate='sum' or aggregate='mean'"
        )
    odd = layout.ask(quantities.has_unlikely_units) & (not quiet)
    for name, text in {one.variable: one.units for one in compress(layout.series, odd)}.items():
        warn(
            f"the units {text!r} of {name} were read as {units.reading(text)}, which does not "
            "suit it, so converting them would go wrong. Respell them"
        )
    return np.asarray(np.where(auto, natural, methods) == "sum")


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
