"""What is done to a record before it is aggregated: by a source's conventions, or on request."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.record.cleaning import era5, members, screening
from xsynth.record.meaning import evidence, units
from xsynth.record.series import variables
from xsynth.record.series.layout import Layout, Series
from xsynth.record.time import calendars, clock
from xsynth.record.time.axis import Ints
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import Timeline, holds_dates

DATE = r"\d{1,4}(?:-\d\d(?:-\d\d)?)?"
_MASK = re.compile(rf"(.+?):({DATE}):({DATE})")
_MEAN_OF_DAILY_SUMS = re.compile(r"(?i)sum within days.*mean over days")


def as_record(obs: xr.Dataset | xr.DataArray, options: Mapping[str, Any]) -> xr.Dataset:
    """On one clock, with ERA5's versions as one series, and a mean of daily amounts as a rate."""
    ds = on_one_clock(variables.as_dataset(obs), options).copy()
    for name, variable in list(ds.data_vars.items()):
        if "expver" in variable.dims:
            ds[name] = variable = era5.as_one_version(variable)
        text = str(variable.attrs.get("units", ""))
        stated = _MEAN_OF_DAILY_SUMS.search(str(variable.attrs.get("cell_methods")))
        if (stated and units.could_be_amount(text)) or era5.holds_daily_totals(variable):
            ds[name] = variable.assign_attrs(units=units.per_day(text))
    return ds.drop_dims("expver") if "expver" in ds.dims else ds


def on_one_clock(ds: xr.Dataset, options: Mapping[str, Any]) -> xr.Dataset:
    """As ``timezone``, ``absent`` and ``stamps`` say, or else the record itself."""
    stamps, absent, zone = (options.get(key) for key in ("stamps", "absent", "timezone"))
    if not any(holds_dates(ds[name]) for name, v in ds.variables.items() if v.ndim == 1):
        return ds  # It has years, or else gets an error when its time axis is needed.
    ds = clock.in_standard_time(ds, zone)
    moving = stamps == "end" and not clock.is_done(ds, "stamps")
    if absent:
        ds = clock.with_absent_steps(ds, _dry_if_absent(ds, absent), stamped_at_ends=moving)
    if stamps or clock.is_done(ds, "stamps"):
        return clock.noted(clock.stamped_at_starts(ds) if moving else ds, "stamps")
    if ending := era5.ending_at_their_stamps(ds):
        ds = clock.stamped_at_starts(ds, ending).copy()
        for name in ending:
            del ds.variables[name].attrs[era5.STEP_TYPE]
    return ds


def _dry_if_absent(ds: xr.Dataset, absent: str | Mapping[str, str]) -> list[Hashable]:
    """The variables whose absent rows are zero: by default, flows and precipitation."""
    if isinstance(absent, Mapping):
        if unknown := [name for name in absent if name not in ds]:
            raise ValueError(
                f"absent names {listing(map(repr, unknown))}, but the variables are {listing(ds)}"
            )
        return [name for name, what in absent.items() if what == "zero"]
    flowing = [n for n, v in ds.items() if evidence.decide(str(n), v.attrs).kind.accumulates]
    return (flowing or list(ds)) if absent == "zero" else []


def edited(ds: xr.Dataset, options: Mapping[str, Any]) -> xr.Dataset:
    """As `running_totals`, `mask`, `since`, `until` and then `members` ask."""
    asked = ("running_totals", "mask", "since", "until", "members")
    if not any(options.get(name) for name in asked):
        return ds
    if clock.is_done(ds, "members"):
        return ds  # Its years are no longer those that the options speak of.
    if options.get("members") and options.get("as_of"):
        raise ValueError(
            "as_of= cannot detrend pooled members; choose years with since= and until="
        )
    timeline, ds = Timeline.of(ds), with_codes(ds, options)
    names = [n for n, v in ds.data_vars.items() if timeline.dim in v.dims and v.dtype.kind in "fiu"]
    layout = Layout.of(ds, names, [timeline.dim])
    for text in options["mask"] or ():
        chosen, first, last = masked(text, layout.series)
        if not chosen:
            raise ValueError(
                f"mask names no series in {text!r}; there are {listing(layout.labels)}"
            )
        during = xr.Variable(timeline.dim, within(timeline, first, last))
        for name, where in _by_variable(layout, chosen).items():
            ds[name] = ds[name].where(~(during & where)).assign_attrs(ds[name].attrs)
    for variable in options["running_totals"] or ():
        if not (
            chosen := [s for s, series in enumerate(layout.series) if series.variable == variable]
        ):
            raise ValueError(f"running_totals names {variable!r}, but there are {listing(names)}")
        for name, where in _by_variable(layout, chosen).items():
            ds[name] = _differenced(ds[name], timeline, where)
    kept = within(timeline, options["since"] or "0", options["until"] or "9999")
    if options["since"] or options["until"]:
        if kept.sum() < 2:
            span = " to ".join(
                timeline.describe(pick(timeline.stamps)) for pick in (np.argmin, np.argmax)
            )
            raise ValueError(f"since= and until= leave nothing of the record, which is of {span}")
        ds = ds.isel({timeline.dim: np.flatnonzero(kept)})
    return members.pooled(ds, options["members"]) if options.get("members") else ds


def masked(text: str, series: Sequence[Series]) -> tuple[list[int], str, str]:
    """The series that one entry of `mask` names, and its first and last date."""
    if not (match := _MASK.fullmatch(text)):
        raise ValueError(f"each mask must be like 'SITE:1960-01:1962-12', not {text!r}")
    chosen = [s for s, member in enumerate(series) if member.is_called(match[1])]
    return chosen, match[2], match[3]


def with_codes(ds: xr.Dataset, options: Mapping[str, Any]) -> xr.Dataset:
    """Numeric `missing_values` as NaN and `zero_values` as 0, lazily."""
    ds = ds.copy()
    for option, meaning in (("missing_values", np.nan), ("zero_values", 0)):
        for name, variable in ds.data_vars.items():
            for codes, where in _codes_of(variable, options.get(option)):
                for code in (code for code in codes or () if not isinstance(code, str)):
                    values = in_chunks(ds[name])
                    coded = screening.is_code(values, code) & where
                    ds[name] = values.where(~coded, meaning).assign_attrs(variable.attrs)
    return ds


def _codes_of(variable: xr.DataArray, declared: Any) -> list[tuple[Any, Any]]:
    """Each list of codes, with the part of a stack of variables that it is for."""
    if variable.dtype.kind not in "fiu":
        return []
    if not isinstance(declared, Mapping):
        return [(declared, True)]
    stacked = variables.VARIABLE_DIM in variable.indexes
    labels = variable[variables.VARIABLE_DIM] if stacked else ()
    by_label = [(declared.get(label.item()), labels == label.item()) for label in labels]
    return [(declared.get(variable.name), True), *by_label]


def in_chunks(array: xr.DataArray) -> xr.DataArray:
    return array.chunk("auto") if array.size > 2**25 else array


def _by_variable(layout: Layout, chosen: list[int]) -> dict[Hashable, xr.Variable]:
    marks = {name: layout.template[name].isin(chosen).variable for name in layout.names}
    return {name: where for name, where in marks.items() if where.any()}


def within(timeline: Timeline, first: str, last: str) -> Array:
    """Each is a year, a month or a day, and counts whole."""
    start, end = ([int(part) for part in text.split("-")] for text in (first, last))
    end[-1] += 1
    low, high = (calendars.day_number(timeline.calendar, *date) * DAY for date in (start, end))
    return (timeline.stamps >= low) & (timeline.stamps < high)


def _differenced(array: xr.DataArray, timeline: Timeline, where: xr.Variable) -> xr.DataArray:
    order = np.argsort(timeline.stamps, kind="stable")
    laid = array.transpose(timeline.dim, *where.dims)
    totals = laid.to_numpy().astype(np.float64).reshape(len(order), -1)
    for s in np.flatnonzero(where):
        changes = np.diff(abs(totals[order, s]))
        if (changes < 0).sum() > 0.7 * (changes > 0).sum():
            warn(f"{array.name} falls too often to be a running total, so it was left as it is")
            continue
        totals[order, s] = _increments(totals[order, s], timeline.stamps[order], timeline)
    result = laid.copy(data=totals.reshape(laid.shape)).transpose(*array.dims).drop_encoding()
    result.attrs = {k: v for k, v in array.attrs.items() if k != era5.STEP_TYPE}
    return result.assign_attrs(cell_methods="time: sum")


def _increments(totals: Floats, stamps: Ints, timeline: Timeline) -> Floats:
    """A total may start again above where it ended, so restarts are known by when they come."""
    before = np.append(np.nan, totals[:-1])
    before[1:][np.diff(stamps) > 1.5 * np.median(np.diff(stamps))] = np.nan
    # A total that falls, as ERA5-Land's evaporation does, may well turn back for some hours.
    signed = np.nanmean(totals) < 0
    restarts = abs(totals) < abs(before) / 2
    restarts &= not signed or abs(before) > np.nanmedian(abs(totals))
    _, month, day = calendars.fields(timeline.calendar, stamps // DAY)
    clock = stamps % DAY
    for phase in ((month * 32 + day) * DAY + clock, day * DAY + clock, clock):
        moments, counts = np.unique(phase[restarts], return_counts=True)
        if len(counts) and counts.max() >= 0.8 * counts.sum():
            restarts = (restarts & (not signed)) | (phase == moments[counts.argmax()])
            break
    if signed:
        return np.where(restarts, totals, totals - before)
    # A gauge's reading sinks a little as it warms or its water evaporates. That is no new rain.
    highest = totals.copy()
    for run in np.split(highest, np.flatnonzero(restarts)):
        run[:] = np.where(np.isnan(run), np.nan, np.fmax.accumulate(run))
    return np.where(
        restarts, totals, np.where(np.isnan(before), np.nan, np.diff(highest, prepend=0))
    )
