"""Turn a labelled dataset into period values and the labels to put back on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsynth.kernels.records.flaws import Detail
from xsynth.messages import listing, warn
from xsynth.record.cleaning.aggregation import Screened, Treatment
from xsynth.record.cleaning.editing import as_record, edited
from xsynth.record.cleaning.raw import RawRecord
from xsynth.record.limits.discovery import Discovery, discover
from xsynth.record.meaning import kinds, units
from xsynth.record.series import variables
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import in_steps_of, warn_of_units, with_meanings
from xsynth.record.time.axis import TimeAxis
from xsynth.record.time.calendars import DAY, PERIODS
from xsynth.record.time.timeline import Bins, Timeline
from xsynth.record.trends import Present

# Absent rows look like dry spells if they follow this share of all rows, and come in more than this
# many lengths. Lower figures would also refuse a gauge that is read only on working days.
_SCATTERED, _DRY_SPELLS = 0.05, 10


@dataclass(frozen=True)
class Periods:
    """Every period of the years that a record touches; NaN where too little was observed."""

    values: NDArray[np.float64]  # (period, series)
    touched: NDArray[np.bool_]  # (period,): whether any series has any step in it
    bins: Bins
    layout: Layout
    summed: NDArray[np.bool_]
    zero_threshold: NDArray[np.float64]
    detail: Detail | None
    raw: RawRecord  # from which they were made
    present: Present | None = None  # to which `values` have been brought
    _discovered: list[Discovery] = field(default_factory=list)  # Copies share it.

    @property
    def axis(self) -> TimeAxis:
        return self.bins.axis

    @property
    def discovery(self) -> Discovery:
        if not self._discovered:
            self._discovered.append(discover(self.raw))
        return self._discovered[0]


def read_periods(
    obs: xr.Dataset | xr.DataArray,
    options: Mapping[str, Any],
    *,
    timeline: Timeline | None = None,
    bins: Bins | None = None,
    detailed: bool = False,
) -> Periods:
    """`options` are those of `Reading`, checked and complete; `freq` may also be "daily".

    They may add `to_units`, by series, `own_precision` and `scale_up_sums`. `bins` replace the
    periods of `freq`. A `timeline` says that `obs` has been through `as_record`, and is its own.
    """
    whole = variables.as_dataset(obs) if timeline else as_record(obs, options)
    ds = edited(whole, options)
    timeline = timeline if timeline and ds is whole else Timeline.of(ds)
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
                "needs; select one position along it, rename it, or pass members='realization' to "
                "pool its runs as one long record"
            )
    freq = options["freq"] or ("weekly" if timeline.step == "weekly" else "monthly")
    bins = bins or timeline.bins(freq, options["year_start_month"])
    ds = with_meanings(ds, names, timeline, options)
    layout = Layout.of(ds.drop_vars("realization", errors="ignore"), names, [timeline.dim])
    warn_of_units(layout, options["aggregate"])
    raw, summed = RawRecord(ds, timeline, layout, options), layout.summed
    how = Treatment(
        np.array(layout.labels),
        np.fromiter(layout.per_series("missing_values", options["missing_values"]), object),
        np.fromiter(layout.per_series("zero_values", options["zero_values"]), object),
        layout.ask(lambda one: one.meaning.method),
        layout.turns,
        layout.are(kinds.TEMPERATURE),
    )
    screened = [
        Screened.of(ds[name].variable, timeline, bins, how.only(layout.numbers(name).ravel()))
        for name in names
    ]
    observed = np.concatenate([variable.observed for variable in screened])
    if not observed.any():
        raise ValueError(f"every value of {listing(names)} is missing")
    _refuse_wet_steps_only(raw, np.concatenate([variable.lowest for variable in screened]))
    precision = np.result_type(np.float32, *(variable.dtype for variable in screened))
    dtype = precision if options.get("own_precision") else np.float64
    values, touched, detail = _aggregated(screened, bins, options, dtype, detailed)

    threshold = np.array(layout.per_series("zero_threshold", options["zero_threshold"]), float)
    if "to_units" in options:
        step_days = timeline.step_seconds / DAY if timeline.step not in PERIODS else None
        layout = _convert(values, observed, layout, options["to_units"], summed, step_days)
    # A value near zero is nothing special in a temperature, or in a series that goes well below.
    threshold = np.where(layout.shifted, 0, threshold)[observed]
    threshold[np.fmin.reduce(values) < -threshold] = 0
    for s in np.flatnonzero(threshold):
        values[abs(values[:, s]) <= threshold[s], s] = 0
    return Periods(
        values,
        touched,
        bins,
        in_steps_of(layout, bins.axis.step, timeline.dim).keep(observed),
        summed[observed],
        threshold,
        detail,
        raw,
    )


def _refuse_wet_steps_only(raw: RawRecord, lowest: NDArray[np.float64]) -> None:
    """A gauge that lists only its wet steps would otherwise seem to have rain in every one."""
    timeline, layout = raw.timeline, raw.layout
    could_be_rain = layout.are(kinds.PRECIPITATION) | layout.ask(
        lambda one: one.meaning.is_assumed and not units.is_rate(one.units)
    )
    never_dry = could_be_rain & (lowest > 0)
    if timeline.step in PERIODS or not never_dry.any():
        return
    gaps = np.diff(np.sort(timeline.stamps)).astype(np.float64) / timeline.step_seconds
    outages = gaps[gaps > 1.5]
    scattered = len(outages) > _SCATTERED * len(gaps) and len(np.unique(outages)) > _DRY_SPELLS
    if scattered and not raw.options["absent"]:
        raise ValueError(
            f"{listing(np.array(layout.labels)[never_dry], 4)} is never zero, and "
            f"{1 - len(gaps) / gaps.sum():.0%} of its steps have no row. If only wet steps are "
            "listed, pass absent='zero'; if the others are unknown, pass absent='gap'"
        )


def _aggregated(
    screened: Sequence[Screened], bins: Bins, options: Mapping[str, Any], dtype: Any, detailed: bool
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
            steps = bins.steps[periods, None] if options.get("scale_up_sums", True) else counts
            means *= np.where(variable.how.method[columns] == "sum", steps, 1)
            means[counts / bins.expected[periods, None] < options["min_coverage"] - 1e-12] = np.nan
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
    summed: NDArray[np.bool_],
    step_days: float | None,
) -> Layout:
    """Change the (period, observed series) values to other units, where both are stated."""
    template, columns = layout.template.copy(deep=True), np.cumsum(observed) - 1
    alike: dict[tuple[Any, ...], list[int]] = {}
    for s, (series, wanted) in enumerate(zip(layout.series, to_units, strict=True)):
        alike.setdefault((series.name, series.variable, series.units, wanted), []).append(s)
    for (name, variable, stated, wanted), members in alike.items():
        conversion = layout.series[members[0]].meaning.conversion(stated, wanted)
        if conversion is None and step_days:
            conversion = _between_amount_and_rate(stated, wanted, summed[members[0]], step_days)
        if conversion is None:
            raise ValueError(
                f"the units of {variable!r} differ in kind: the record's {stated!r} "
                f"cannot be converted to {wanted!r}. Convert it yourself, or correct its units"
            )
        for s in columns[members][observed[members]] if conversion != units.Conversion() else ():
            values[:, s] = conversion.of(values[:, s].astype(np.float64))
        if wanted and "units" not in template[name].coords:
            template[name].attrs["units"] = wanted
    return Layout(template)


def _between_amount_and_rate(
    stated: str, wanted: str, summed: bool, step_days: float
) -> units.Conversion | None:
    """A step's amount is its rate times its length. What is `summed` is wanted as an amount."""
    amount, rate = (wanted, stated) if summed else (stated, wanted)
    conversion = units.could_be_amount(amount) and units.conversion(units.per_day(amount), rate)
    if not conversion:
        return None
    return units.Conversion(
        step_days / conversion.scale if summed else conversion.scale / step_days
    )
