"""What a record holds, before anything is fitted to it: in one line, or series by series."""

import math
import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xsynth.messages import counted, listing, warn
from xsynth.options.declared import Reading
from xsynth.options.signatures import completed
from xsynth.record.cleaning import RawRecord, as_record, edited, in_chunks, with_codes
from xsynth.record.findings import Finding, examine
from xsynth.record.limits.discovery import discover
from xsynth.record.limits.rules import Rules
from xsynth.record.periods import Periods, SuspectCodes, read_periods
from xsynth.record.present import in_the_present
from xsynth.record.series.layout import Layout, crowded, grid_positions
from xsynth.record.series.meanings import with_meanings
from xsynth.record.series.variables import select
from xsynth.record.time import calendars
from xsynth.record.time.timeline import Timeline


class Survey:
    def __init__(self, ds: xr.Dataset, given: Mapping[str, Any]) -> None:
        self.options = completed(Reading, given)
        ds = edited(as_record(ds, self.options), self.options)
        self.timeline = Timeline.of(ds)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # fitting says the same
            ds, self.names = select(ds, self.timeline.dim, self.options["variables"])
            ds = with_meanings(ds, self.names, self.timeline, self.options)
            self.layout = Layout.of(ds, self.names, [self.timeline.dim])
        self.ds, self.how = (
            with_codes(ds, self.options),
            np.where(self.layout.summed, "summed", "averaged"),
        )
        self.raw = RawRecord(ds, self.timeline, self.layout, self.options)
        self.counts = self.by_series(lambda values, dim: values.count(dim))
        if not self.counts.any():
            raise ValueError(f"every value of {listing(self.names)} is missing")

    @cached_property
    def rules(self) -> Rules:
        return discover(self.raw).rules

    def by_series(self, reduce: Any) -> Any:
        parts = (reduce(in_chunks(self.ds[name]), self.timeline.dim) for name in self.names)
        return np.concatenate([part.to_numpy().ravel() for part in parts])

    def missing(self) -> Any:
        """By series: the share of the record's span, which counts absent rows as well as NaN."""
        timeline, stamps = self.timeline, self.timeline.stamps
        counts, n_steps = self.counts, len(stamps)
        if timeline.step == "monthly":
            n_steps = int(np.ptp(timeline.bins("monthly", 1).index)) + 1
        elif (
            timeline.step != "weekly" or np.diff(np.sort(stamps)).max() >= 2 * timeline.step_seconds
        ):
            n_steps = math.floor(np.ptp(stamps) / timeline.step_seconds) + 1
        if timeline.step == "sub-daily":
            order = np.argsort(stamps)
            present = (self.ds[n].notnull().transpose(..., timeline.dim) for n in self.names)
            rows = (row for a in present for row in a.to_numpy().reshape(-1, len(stamps)))
            counts = np.array([timeline.spans(stamps[order][row[order]]).sum() for row in rows])
        return np.maximum(0, 1 - counts / n_steps)


def is_yearly(ds: xr.Dataset) -> bool:
    return "year" in ds.dims and "time" not in ds.dims and ds["year"].dtype.kind == "i"


def describe_record(ds: xr.Dataset, options: Mapping[str, Any] | None = None) -> str:
    if is_yearly(ds):
        named = (f"{name} ({v.attrs.get('units', 'no units')})" for name, v in ds.items())
        sites = f" at {listing(ds['site'].data, 4)}" if "site" in ds.dims else ""
        return (
            f"{listing(named)}{sites}; yearly, {ds['year'].data.min()} to {ds['year'].data.max()}"
        )
    return _in_one_line(Survey(ds, options or {}))


def _in_one_line(survey: Survey) -> str:
    timeline, held = survey.timeline, np.flatnonzero(survey.counts)
    series = [survey.layout.series[s] for s in held]
    variables = {
        member.variable: f"{member.variable} ({member.attrs.get('units', 'no units')}, {how})"
        for member, how in zip(series, survey.how[held], strict=True)
    }
    named_sites = list(dict.fromkeys(member.site for member in series if member.site))
    if not np.isnan(grid_positions(survey.layout)).all():
        named_sites = [f"{len(named_sites):,} cells of a grid"]
    missing, rules = survey.missing()[held].mean(), survey.rules.in_words()
    return (
        f"{len(held):,} series of {listing(variables.values())}"
        f"{f' at {listing(named_sites, 4)}' if named_sites else ''}; "
        f"{timeline.step}, {timeline.describe(timeline.stamps.argmin())} to "
        f"{timeline.describe(timeline.stamps.argmax())}; {missing:.1%} missing"
        + (f"; keeps {listing(rules, 16)}" if rules else "")
    )


def kinds_table(layout: Layout, timeline: Timeline, rules: Rules) -> pd.DataFrame:
    """A row for each variable."""
    rows = {}
    for variable in layout.variables:
        name, series, sums = variable.name, variable.first, variable.first.meaning.summed
        floor = rules.floors.get(name, 0 if series.kind.floor and series.kind.water else None)
        limits = [] if floor is None else [f">= {floor:g}"]
        limits += [f"<= {rules.ceiling_in_words(name)}"] if name in rules.ceilings else []
        rows[name] = {
            "kind": series.kind.name,
            "evidence": series.meaning.evidence,
            "units": series.units,
            "aggregation": "sum" if sums else "circular mean" if series.full_turn else "mean",
            "time_method": series.meaning.method,
            "step": timeline.step_name,
            "limits": ", ".join(limits)
            + (" for each day" if sums and name in rules.ceilings else ""),
            "order": "; ".join(rules.links_in_words(name)),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("variable")


class Inspection(NamedTuple):
    summary: str
    kinds: pd.DataFrame  # a row for each variable
    table: pd.DataFrame  # a row of text for each series, or for all of a grid
    notes: list[str]  # on the whole
    periods: Periods
    findings: list[Finding]


def inspect_record(ds: xr.Dataset, options: Mapping[str, Any]) -> Inspection:
    """Values that look like codes get a warning, and count as missing."""
    survey = Survey(ds, options)
    timeline, held = survey.timeline, survey.counts > 0
    try:
        periods = read_periods(ds, survey.options, detailed=True)
    except SuspectCodes as suspect:
        warn(f"{suspect}. Here it counts as missing")
        declared = survey.layout.per_series("missing_values", survey.options["missing_values"])
        codes = {
            member.variable: its_codes
            for member, its_codes in zip(survey.layout.series, declared, strict=True)
        }
        for name in {
            member.variable for member in survey.layout.series if member.label in suspect.labels
        }:
            codes[name] = [*(codes[name] or ()), *suspect.codes]
        return inspect_record(ds, {**options, "missing_values": codes})
    if survey.options["as_of"]:
        periods = in_the_present(periods, ds, survey.options)
    by_year = periods.values.reshape(periods.axis.n_years, calendars.PERIODS[periods.axis.step], -1)
    complete: Any = ~np.isnan(by_year).any(axis=1)
    order = np.argsort(timeline.stamps, kind="stable")

    def end(order: Any) -> Any:
        return survey.by_series(lambda a, dim: a.notnull().isel({dim: order}).argmax(dim))[held]

    series, on_a_grid = periods.layout.series, crowded(periods.layout)
    figures = pd.DataFrame(
        {
            "units": [member.attrs.get("units", "none") for member in series],
            "how": survey.how[held],
            "first": end(order),
            "last": len(order) - 1 - end(order[::-1]),
            "missing": survey.missing()[held],
            "count": survey.counts[held],
            "zeros": survey.by_series(lambda values, dim: (values == 0).sum(dim))[held],
            "sum": survey.by_series(lambda values, dim: values.astype(float).sum(dim))[held],
            "years": complete.sum(axis=0),
        }
    )
    names = np.where(on_a_grid, [member.variable for member in series], periods.layout.labels)
    rows = figures.groupby([names, np.where(on_a_grid, -1, figures.index)], sort=False)
    table = pd.DataFrame(_row(name, some, timeline, order) for (name, _), some in rows)
    notes = [f"{counted(int(complete.all(axis=1).sum()), 'year')} complete in every series"]
    unused: list[Hashable] = [
        name
        for name, v in ds.data_vars.items()
        if timeline.dim in v.dims and name not in survey.names
    ]
    if unused:
        notes.append(f"variables that are not series: {listing(unused, 20)}")
    if empty := [survey.layout.labels[s] for s in np.flatnonzero(~held)]:
        notes.append(
            f"left out as missing throughout: {listing(empty, 3 if on_a_grid.any() else 20)}"
        )
    if len(dry := np.flatnonzero((periods.values == 0).sum(axis=0) > 0.03 * len(periods.values))):
        notes.append(
            f"often dry, so false zeros cannot be told from real ones, and a step may not show: "
            f"{listing(periods.layout.labels[s] for s in dry)}"
        )
    if periods.present:
        notes += periods.present.in_lines(
            periods.layout.labels, periods.present.in_words(periods.layout)
        )
    kinds = kinds_table(survey.layout, timeline, survey.rules)
    return Inspection(_in_one_line(survey), kinds, table, notes, periods, examine(periods))


def _row(name: str, series: pd.DataFrame, timeline: Timeline, order: Any) -> dict[str, Any]:
    mean = series["sum"].sum() / series["count"].sum()
    return {
        "series": name + (f" ({len(series):,} series)" if len(series) > 1 else ""),
        "units": series["units"].iloc[0],
        "periods are": series["how"].iloc[0],
        "from": timeline.describe(order[series["first"].min()]),
        "to": timeline.describe(order[series["last"].max()]),
        "missing": f"{series['missing'].mean():.1%}",
        "zeros": f"{series['zeros'].sum() / series['count'].sum():.1%}",
        "mean": f"{mean:,.0f}" if abs(mean) >= 1000 else f"{mean:.4g}",
        "complete years": series["years"].min(),
    }
