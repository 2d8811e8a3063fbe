"""What is done to a record before it is aggregated: by a source's conventions, or on request."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.record.cleaning import era5, screening
from xsynth.record.meaning import units
from xsynth.record.series import variables
from xsynth.record.series.layout import Layout, Series
from xsynth.record.time import calendars
from xsynth.record.time.axis import Ints
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import Timeline

DATE = r"\d{1,4}(?:-\d\d(?:-\d\d)?)?"
_MASK = re.compile(rf"(.+?):({DATE}):({DATE})")
_MEAN_OF_DAILY_SUMS = re.compile(r"(?i)sum within days.*mean over days")


def as_record(obs: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """With ERA5's two versions as one series, and a mean of daily amounts as the rate it is."""
    ds = variables.as_dataset(obs).copy()
    for name, variable in list(ds.data_vars.items()):
        if "expver" in variable.dims:
            ds[name] = variable = era5.as_one_version(variable)
        text = str(variable.attrs.get("units", ""))
        stated = _MEAN_OF_DAILY_SUMS.search(str(variable.attrs.get("cell_methods")))
        if (stated and units.could_be_amount(text)) or era5.holds_daily_totals(variable):
            ds[name] = variable.assign_attrs(units=units.per_day(text))
    return ds.drop_dims("expver") if "expver" in ds.dims else ds


def edited(ds: xr.Dataset, options: Mapping[str, Any]) -> xr.Dataset:
    """As `running_totals`, `mask`, `since` and `until` ask."""
    if not any(options.get(name) for name in ("running_totals", "mask", "since", "until")):
        return ds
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
        if not (chosen := [s for s, one in enumerate(layout.series) if one.variable == variable]):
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
    return ds


def masked(text: str, series: Sequence[Series]) -> tuple[list[int], str, str]:
    """The series that one entry of `mask` names, and its first and last date."""
    if not (found := _MASK.fullmatch(text)):
        raise ValueError(f"each mask must be like 'SITE:1960-01:1962-12', not {text!r}")
    chosen = [s for s, one in enumerate(series) if one.is_called(found[1])]
    return chosen, found[2], found[3]


def with_codes(ds: xr.Dataset, options: Mapping[str, Any]) -> xr.Dataset:
    """Numeric `missing_values` as NaN and `zero_values` as 0, lazily."""
    ds = ds.copy()
    for option, meaning in (("missing_values", np.nan), ("zero_values", 0)):
        for name, variable in ds.data_vars.items():
            codes = options[option]
            codes = codes.get(name) if isinstance(codes, Mapping) else codes
            for code in codes or () if variable.dtype.kind in "fiu" else ():
                if not isinstance(code, str):
                    values = in_chunks(ds[name])
                    coded = screening.is_code(values, code)
                    ds[name] = values.where(~coded, meaning).assign_attrs(variable.attrs)
    return ds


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
    result.attrs = {k: v for k, v in array.attrs.items() if k != "GRIB_stepType"}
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
