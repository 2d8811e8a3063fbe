"""Turn a monthly, weekly or daily ensemble into an hourly one."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.ensemble import blocks, claims
from xsynth.ensemble.carried import sorted_json
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.provenance import plain_attrs, resolve_seed
from xsynth.handover.pairing import Pair, for_both, on_the_fitted_clock, pair_up
from xsynth.kernels.hours.assembly import REACH
from xsynth.kernels.hours.donor_days import Profile
from xsynth.kernels.networks.reconciliation import Weights
from xsynth.kernels.nowak.windows import Draws
from xsynth.kernels.streams import HOURLY
from xsynth.messages import listing, warn
from xsynth.operations.disaggregation import hourly_patterns
from xsynth.operations.disaggregation.chunks import (
    disaggregated,
    observed_layout,
    rescaled_by,
    with_rules,
)
from xsynth.operations.disaggregation.daily_patterns import STRUCTURE_OPTIONS, TooFewWindows
from xsynth.operations.disaggregation.days import to_days
from xsynth.operations.disaggregation.hourly_patterns import HourlyPlan, hourly_chunk
from xsynth.operations.inflows import Labelled, is_record
from xsynth.record.cleaning import on_one_clock
from xsynth.record.limits.rules import Rules
from xsynth.record.meaning import kinds, time_methods
from xsynth.record.meaning.decided import MEANING, Meaning
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import with_meanings
from xsynth.record.series.variables import UNNAMED, VARIABLE_DIM, as_dataset, numeric_along
from xsynth.record.time import calendars
from xsynth.record.time.axis import HOUR
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import Timeline

# --------------------------------------------------------------------------------------------------
# Tell which variables of an ensemble an hourly record can make hourly.


class DailyRange(NamedTuple):
    """An hourly temperature, and the variables that hold each day's lowest and highest of it."""

    hourly: Hashable
    low: Hashable
    high: Hashable


class Counterparts(NamedTuple):
    names: list[Hashable]  # that the ensemble and the record share
    extremes: list[DailyRange]
    labels: list[Any] | None  # that they share along a dimension of variables
    logged: list[Hashable]  # those of the extremes that the record has too, for each hour

    @classmethod
    def of(cls, ensemble: Ensemble, record: xr.Dataset, timeline: Timeline) -> "Counterparts":
        """Any other variable of the ensemble is named in a warning."""
        hourly = numeric_along(record, timeline.dim)
        if len(ensemble.names) == 1 == len(hourly) and UNNAMED in (*ensemble.names, *hourly):
            return cls(ensemble.names, [], None, [])
        theirs = Layout.of(with_meanings(record, hourly, timeline, {}), hourly, [timeline.dim])
        extremes = _extremes(ensemble, {v.first.name: v.first.meaning for v in theirs.variables})
        logged = [name for span in extremes for name in span[1:] if name in hourly]
        names = [name for name in ensemble.names if name in hourly and name not in logged]
        others = [name for name in ensemble.names if name not in hourly]
        lacking = [name for name in others if not any(name in span for span in extremes)]
        if not names and not extremes:
            raise ValueError(
                f"the ensemble has {listing(map(repr, ensemble.names))}, but the variables of the "
                f"hourly record are {listing(map(repr, hourly))}; rename them to match"
            )
        labels = None
        if VARIABLE_DIM in ensemble.ds.indexes and VARIABLE_DIM in record.indexes:
            ours, theirs = (ds.indexes[VARIABLE_DIM] for ds in (ensemble.ds, record))
            if 0 < (shared := ours.isin(theirs)).sum() < len(ours):
                labels, lacking = list(ours[shared]), [*lacking, *ours[~shared]]
        if lacking:
            warn(f"left out {listing(lacking)}, of which the hourly record has no counterpart")
        return cls(names, extremes, labels, logged)

    def chosen(self, ensemble: Ensemble) -> Any:
        """What is needed of the ensemble, in the form in which it was given."""
        needed = {*self.names, *(name for span in self.extremes for name in span[1:])}
        given = ensemble.given
        if isinstance(given, xr.Dataset):
            given = given.drop_vars([name for name in ensemble.names if name not in needed])
        return given if self.labels is None else given.sel({VARIABLE_DIM: self.labels})

    def with_daily_extremes(self, record: xr.Dataset, timeline: Timeline) -> xr.Dataset:
        """Each hour holds its day's lowest, mean and highest, so that months can be made daily."""
        days = xr.DataArray(timeline.stamps // DAY, dims=timeline.dim, name="day")
        added = {}
        for hourly, low, high in self.extremes:
            hours = record[hourly].compute()
            by_day = hours.groupby(days)
            units = {"units": hours.attrs["units"]} if "units" in hours.attrs else {}
            for name, daily in ((low, by_day.min()), (hourly, by_day.mean()), (high, by_day.max())):
                added[name] = daily.sel(day=days).drop_vars("day").where(hours.notnull())
                added[name].attrs = hours.attrs if name == hourly else units
        return record.assign(added)

    def with_logged_extremes(self, hours: Any, ensemble: Ensemble) -> Any:
        """Each hour's lowest and highest are its temperature, which meets those of its day."""
        for hourly, *ends in self.extremes:
            for name in set(ends) & set(self.logged):
                series, made = ensemble.layout().firsts[str(name)], hours[hourly]
                meaning = time_methods.carried_to(series.meaning, "sub-daily")
                named = {key: series.attrs[key] for key in ("long_name",) if key in series.attrs}
                methods = time_methods.cell_methods_with(made.attrs, meaning.method)
                hours[name] = made.assign_attrs(
                    named, cell_methods=methods, **{MEANING: meaning.to_json()}
                )
        return hours


def _extremes(ensemble: Ensemble, theirs: dict[Hashable, Meaning]) -> list[DailyRange]:
    def is_temperature(meaning: Meaning, statistic: str) -> bool:
        named = meaning.quantity in ("temperature", "")
        return meaning.kind is kinds.TEMPERATURE and named and meaning.statistic == statistic

    ours = {v.first.name: v.first.meaning for v in ensemble.layout().variables}
    unstacked = [name for name in ours if VARIABLE_DIM not in ensemble.ds[name].dims]
    lows, highs = (
        {ours[name].family: name for name in unstacked if is_temperature(ours[name], statistic)}
        for statistic in ("minimum", "maximum")
    )
    temperatures = {n: meaning for n, meaning in theirs.items() if is_temperature(meaning, "")}
    families, ranges = [family for family in lows if family in highs], []
    for family in families:
        alike = [
            name
            for name, meaning in temperatures.items()
            if family in (meaning.family, ours.get(name, meaning).family)
        ]
        if not alike and len(families) == 1:
            alike = list(temperatures)
        if len(alike) == 1:
            ranges.append(DailyRange(alike[0], lows[family], highs[family]))
    return ranges


# --------------------------------------------------------------------------------------------------
# Make days first where that is needed, and then hours.

# A long realization is cut into parts this many times smaller than usual, since its time axis
# takes memory of its own. Short ones are quicker in chunks of the usual size.
_SMALLER_PARTS = 3
# More neighbours give more variety, from donors that are less alike.
_N_NEIGHBORS = 10


def to_hours(obj: Labelled, obs: Labelled, options: Mapping[str, Any]) -> Any:
    if is_record(as_dataset(obj)):
        obj = _as_one_realization(obj)
    ensemble, seed = Ensemble.of(obj, for_both(options)), resolve_seed(options["seed"])
    record, timeline = on_the_fitted_clock(ensemble, obs, options)
    _check_request(ensemble, timeline)
    counterparts = Counterparts.of(ensemble, record, timeline)
    days, record = counterparts.chosen(ensemble), record.drop_vars(counterparts.logged)
    restructuring = [name for name in STRUCTURE_OPTIONS if options[name] is not None]
    if restructuring and ensemble.timeline.step == "daily":
        raise ValueError(f"{restructuring[0]}= acts as days are made; pass it in that call")
    if ensemble.timeline.step != "daily":
        with_extremes = counterparts.with_daily_extremes(record, timeline)
        days = _days_first(days, with_extremes, {**options, "seed": seed})
    days = _with_means(days, counterparts.extremes, options["kind"])
    extremes = {span.hourly: span.hourly in counterparts.names for span in counterparts.extremes}
    hours = _from_days(days, record, counterparts.extremes, extremes, {**options, "seed": seed})
    return counterparts.with_logged_extremes(hours, ensemble)


def _as_one_realization(record: Labelled) -> Labelled:
    """Of a gauge's own days or a climate model's run. A day without a row is a gap."""
    ds = on_one_clock(as_dataset(record), {"absent": "gap"}).assign_coords(realization=0)
    return ds if isinstance(record, xr.Dataset) else next(iter(ds.values())).rename(record.name)


def _check_request(ensemble: Ensemble, record: Timeline) -> None:
    if ensemble.timeline.step == "sub-daily":
        raise ValueError("the ensemble is finer than daily already")
    if record.step != "sub-daily":
        raise ValueError(
            f"the record is {record.step}; hours need an hourly or finer one, which may be short"
        )
    # The dates of any other calendar are objects, which take far more memory.
    usual = ensemble.timeline.calendar == calendars.GREGORIAN
    most = checks.MAX_HOURLY_YEARS if usual else checks.MAX_HOURLY_MODEL_YEARS
    checks.whole_number("the number of years to make hourly", ensemble.axis.n_years, 1, most)
    n_series = len(ensemble.layout(ensemble.scenarios).series)
    checks.whole_number(
        "the number of series to make hourly", n_series, 1, checks.MAX_HOURLY_SERIES
    )


def _days_first(periods: Labelled, record: xr.Dataset, options: Mapping[str, Any]) -> Any:
    """A few years of hours with scattered gaps may hold hardly one whole month."""
    try:
        return to_days(periods, record, options)
    except TooFewWindows:
        if options["gaps"]:
            raise
    days = to_days(periods, record, {**options, "gaps": "fill"})
    warn(
        "the hourly record has too few whole months to give days, so they were made with "
        "gaps='fill', and have few patterns. If you have a long daily record, disaggregate with "
        "that first, and then make those days hourly"
    )
    return days


def _with_means(days: Labelled, extremes: list[DailyRange], kind: Any) -> Any:
    """Extremes in the units of their mean. Where there is none, their middle stands for it."""
    if not extremes:
        return days
    assert isinstance(days, xr.Dataset)
    firsts, days = Ensemble.of(days, {"kind": kind}).layout().firsts, days.copy()
    for hourly, *ends in extremes:
        wanted = firsts.get(str(hourly), firsts[str(ends[0])]).units
        for name in ends:
            series = firsts[str(name)]
            if (conversion := series.meaning.conversion(series.units, wanted)) is None:
                raise ValueError(
                    f"{name} is in {series.units!r}, and {hourly} in {wanted!r}; convert it"
                )
            days[name] = days[name].copy(data=conversion.of(days[name].data))
        if hourly not in days:
            attrs = plain_attrs(days[ends[0]].attrs)
            kept = {key: attrs[key] for key in ("units", "units_metadata") if key in attrs}
            carried = {k: v for k, v in days[ends[0]].attrs.items() if k == "xsynth_provenance"}
            days[hourly] = (days[ends[0]] + days[ends[1]]) / 2
            middle = firsts[str(ends[0])].meaning._replace(
                name=str(hourly), statistic="", rank=0, method="mean", cell_method=""
            )
            days[hourly].attrs = {**kept, **carried, MEANING: middle.to_json()}
        for name in ends:
            days[name] = days[name].broadcast_like(days[hourly]).transpose(*days[hourly].dims)
    return days


def _from_days(
    days: Labelled,
    obs: xr.Dataset,
    extremes: list[DailyRange],
    has_mean: Mapping[Any, bool],
    options: Mapping[str, Any],
) -> Any:
    ends = [name for side in (1, 2) for name in (span[side] for span in extremes)]
    plain = days.drop_vars(ends) if ends else days
    pair = pair_up(plain, obs, options, whole_record=False, as_fitted=False)
    ensemble, axis = pair.ensemble, pair.ensemble.axis
    if ensemble.provenance.has_given_days:
        claims.warn_if_joined(ensemble, "otherwise all get the same hours of today")
    hourly = axis.divided(HOUR)
    record = pair.read_like(hourly)
    layout, rules = observed_layout(pair, record), _rules(pair, record, options)
    is_long = len(hourly) * len(layout.series) > blocks.CHUNK_VALUES
    expansion = 24 * (_SMALLER_PARTS if is_long else 1)
    values = ensemble.stack(layout, pair.extra_dims, expansion, pair.watches(record))
    names = list(layout.labels)
    if extremes:
        values, names = _beside_extremes(values, days, pair, layout, extremes)
    plan = _plan(pair, record, layout, rules, has_mean, names, options)

    result = disaggregated(hourly_chunk, plan, REACH, values, pair, layout, hourly)
    used = {"n_neighbors": len(plan.draws.size_limits), "smooth": options["smooth"]}
    event = "disaggregated to hours by the method of fragments"
    event += "".join(f"; {name} meets {low} and {high}" for name, low, high in extremes)
    provenance = with_rules(pair, rules, layout).with_population(layout, None)
    attrs = {"hourly_seed": str(options["seed"]), "hourly_options": sorted_json(used)}
    return provenance.extended(event, **attrs).attach(result)


def _rules(pair: Pair, record: Periods, options: Mapping[str, Any]) -> Rules:
    """A limit that only the short hourly record suggests gives way to the ensemble's own."""
    suggested = record.discovery.rules
    carried, floors, ceilings = pair.ensemble.provenance.rules(pair.layout), {}, {}
    if options["bounds"] is None:
        floors = {n: min(x, carried.floors.get(n, x)) for n, x in suggested.floors.items()}
        ceilings = {
            n: [max(x + carried.ceilings.get(n, []))] for n, x in suggested.ceilings.items()
        }
    return replace(
        suggested, floors=suggested.floors | floors, ceilings=suggested.ceilings | ceilings
    )


def _beside_extremes(
    values: da.Array, days: Labelled, pair: Pair, layout: Layout, extremes: list[DailyRange]
) -> tuple[da.Array, list[str]]:
    """`values`, and then the lowest and the highest of each series that has them; and labels."""
    parts, names = [values], list(layout.labels)
    in_order = sorted(extremes, key=lambda extreme: layout.names.index(extreme.hourly))
    for side in (1, 2):
        for extreme in in_order:
            numbers = layout.numbers(extreme.hourly).ravel()
            of_extreme = Ensemble.of(days[[extreme[side]]])
            stacked = of_extreme.stack(of_extreme.layout(pair.extra_dims), pair.extra_dims)[
                ..., numbers >= 0
            ]
            parts.append(stacked.rechunk((*values.chunks[:-1], -1)))
            names += np.array(of_extreme.layout(pair.extra_dims).labels)[numbers >= 0].tolist()
    chunks = (*values.chunks[:-1], (len(names),))
    return blocks.map_chunks(_side_by_side, *parts, chunks=chunks, meta=values._meta), names


def _side_by_side(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts, axis=-1)


def _plan(
    pair: Pair,
    record: Periods,
    layout: Layout,
    rules: Rules,
    has_mean: Mapping[Any, bool],
    labels: list[str],
    options: Mapping[str, Any],
) -> HourlyPlan:
    axis, (columns, reaches) = pair.ensemble.axis, pair.with_gains(record)
    dates = hourly_patterns.dates_of(axis)
    library = hourly_patterns.learn(columns, rules, has_mean, options["smooth"], np.unique(dates))
    n_neighbors = options["n_neighbors"] or _N_NEIGHBORS
    recent = pair.ensemble.provenance.recent(layout, axis)
    is_rain = library.traits.shapes[: len(layout.series)] == Profile.STORMS
    return HourlyPlan(
        library,
        axis.day_edges[:-1],
        dates,
        Draws.of(options["seed"], n_neighbors, uncertain=False, purpose=HOURLY),
        record.summed,
        hourly_patterns.ordered_within_a_day(record, rules, next(map(str, has_mean), None)),
        labels,
        (reaches, Weights.of_sample(columns.values[:, None])) if reaches else None,
        hourly_patterns.extremes_of(record),
        recent if recent and len(recent.hours) else None,
        axis.months,
        np.where(is_rain, rescaled_by(pair, layout), 1),
    )
