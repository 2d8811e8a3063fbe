"""Clean a record before it is aggregated."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.record.meaning import evidence, units
from xsynth.record.meaning.decided import MEANING
from xsynth.record.meaning.units import Conversion
from xsynth.record.screening import is_code
from xsynth.record.series import variables
from xsynth.record.series.layout import Layout, Series
from xsynth.record.series.variables import VARIABLE_DIM, decoded
from xsynth.record.time import calendars, clock
from xsynth.record.time.axis import HOUR, Ints
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import Timeline, bounds_name, find_time, holds_dates

# --------------------------------------------------------------------------------------------------
# What is done to a record before it is aggregated: by a source's conventions, or on request.

DATE = r"\d{1,4}(?:-\d\d(?:-\d\d)?)?"
_MASK = re.compile(rf"(.+?):({DATE}):({DATE})")
_MEAN_OF_DAILY_SUMS = re.compile(r"(?i)sum within days.*mean over days")


def as_record(obs: xr.Dataset | xr.DataArray, options: Mapping[str, Any]) -> xr.Dataset:
    """On one clock, with ERA5's versions as one series, and a mean of daily amounts as a rate."""
    ds = on_one_clock(variables.as_dataset(obs), options).copy()
    for name, variable in list(ds.data_vars.items()):
        if "expver" in variable.dims:
            ds[name] = variable = _as_one_version(variable)
        text = str(variable.attrs.get("units", ""))
        stated = _MEAN_OF_DAILY_SUMS.search(str(variable.attrs.get("cell_methods")))
        if (stated and units.could_be_amount(text)) or _holds_daily_totals(variable):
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
    if ending := _ending_at_their_stamps(ds):
        ds = clock.stamped_at_starts(ds, ending).copy()
        for name in ending:
            del ds.variables[name].attrs[ERA5_STEP_TYPE]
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
    names = variables.numeric_along(ds, timeline.dim)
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
    return _pooled_members(ds, options["members"]) if options.get("members") else ds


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
                    coded = is_code(values, code) & where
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
    result.attrs = {k: v for k, v in array.attrs.items() if k != ERA5_STEP_TYPE}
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
    second = stamps % DAY
    for phase in ((month * 32 + day) * DAY + second, day * DAY + second, second):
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


@dataclass(frozen=True)
class RawRecord:
    ds: xr.Dataset
    timeline: Timeline
    layout: Layout
    options: Mapping[str, Any]

    def values(self, series: Series, units: str | None = None) -> xr.DataArray:
        """The variable of a series, with time first, by default in the units asked for."""
        array = decoded(self.ds[series.name].variable)
        clean = with_codes(xr.Dataset({series.name: array}), self.options)[series.name]
        if label := dict(series.place).get(VARIABLE_DIM):
            labels = [str(x) for x in self.layout.template[VARIABLE_DIM].to_numpy()]
            clean = clean.isel({VARIABLE_DIM: labels.index(label)})
        wanted = units or self.units(series)
        conversion = series.meaning.conversion(series.units, wanted) or Conversion()
        clean = in_chunks(clean).transpose(self.timeline.dim, ...)
        return clean if conversion == Conversion() else conversion.of(clean)

    def units(self, series: Series) -> str:
        wanted = self.options.get("to_units")
        return (wanted[self.number(series)] if wanted else "") or series.units

    def number(self, series: Series) -> int:
        return int(self.layout.labels.index(series.label))


# --------------------------------------------------------------------------------------------------
# ERA5's conventions: two versions, hours that end at their stamp, and months of daily totals.

ERA5_STEP_TYPE = "GRIB_stepType"
_ACCUMULATED = "tp cp lsp sf e pev ro sro ssro smlt ssrd strd ssr str"
_AS_DOWNLOADED = "m", "J m-2"
# A mean below this is more likely a day's than a month's, though a desert's month may be less.
_MOST_IN_A_DAY = {"mm": 12, "J m-2": 4.5e7}
_SAMPLE_STEPS = 60


def _as_one_version(variable: xr.DataArray) -> xr.DataArray:
    """Final values, and provisional ones where there are none yet."""
    final, *others = (
        variable.isel(expver=i, drop=True) for i in np.argsort(variable["expver"].data)
    )
    for provisional in others:
        final = final.fillna(provisional)
    return final.assign_attrs(variable.attrs)


def _holds_daily_totals(variable: xr.DataArray) -> bool:
    """The values are checked too, since attributes outlive a conversion, or may be lacking."""
    text = str(variable.attrs.get("units", ""))
    marked = variable.attrs.get(ERA5_STEP_TYPE) == "avgad"
    untouched = any(units.same(text, original) for original in _AS_DOWNLOADED)
    likely = untouched and variable.name in _ACCUMULATED.split()
    if (
        not (marked or likely)
        or "cell_methods" in variable.attrs
        or not units.could_be_amount(text)
    ):
        return False
    timeline = Timeline.of(variable.to_dataset())
    if timeline.step != "monthly":
        return False
    mean = float(abs(variable.isel({timeline.dim: slice(_SAMPLE_STEPS)})).mean())
    scales = ((units.conversion(text, to), most) for to, most in _MOST_IN_A_DAY.items())
    daily = all(mean * conversion.scale < most for conversion, most in scales if conversion)
    if daily != (marked and untouched) or (marked and not untouched):
        remedy = (
            "give it cell_methods 'time: sum'"
            if daily
            else f"give it the units '{units.per_day(text)}'"
        )
        warn(
            f"{variable.name} seems to be from ERA5, whose months hold totals per day. Its mean is "
            f"{mean:.3g} {text}, so it was taken as totals per {'day' if daily else 'month'}; if "
            f"that is wrong, {remedy}"
        )
    return daily


def _ending_at_their_stamps(ds: xr.Dataset) -> list[Hashable]:
    """Its hourly accumulations, mean rates and extremes. The other variables are of an instant."""
    of_a_step = "accum", "avg", "max", "min"
    # A variable that already carries a meaning has had its stamps moved.
    names = [
        n
        for n, v in ds.items()
        if v.attrs.get(ERA5_STEP_TYPE) in of_a_step and MEANING not in v.attrs
    ]
    return names if names and Timeline.of(ds).step_seconds == HOUR else []


# --------------------------------------------------------------------------------------------------
# ``members=``: the runs of a large ensemble, as further years of one record.
# They are laid end to end with empty years between them, and no method crosses an empty year.

# On the time axis: the years from the start of one run to that of the next, and the number of runs.
_POOLED = "xsynth_pooled"
_NAMED_LIKE_MEMBERS = re.compile(r"(?i)(ens(emble)?_?)?(members?|runs?|number)(_?id)?|ens(emble)?")


def _pooled_members(ds: xr.Dataset, dim: Hashable) -> xr.Dataset:
    timeline = Timeline.of(ds)
    if dim not in ds.dims or dim == timeline.dim:
        others = listing(repr(other) for other in ds.dims if other != timeline.dim)
        raise ValueError(
            f"members names {dim!r}, but the record's dimensions besides time are {others}"
        )
    time, calendar, n_runs = find_time(ds), timeline.calendar, ds.sizes[dim]
    ds = ds.drop_vars([bounds_name(time)], errors="ignore")
    timed = [name for name, array in ds.items() if timeline.dim in array.dims]
    if lacking := [name for name in timed if dim not in ds[name].dims]:
        raise ValueError(f"{listing(lacking)} has no {dim!r}, as every variable must; leave it out")
    days, seconds = np.divmod(timeline.stamps, DAY)
    years, months, dates = calendars.fields(calendar, days)
    # Whole leap cycles, with two years to spare, leave an empty one wherever years begin.
    stride = -(-(np.ptp(years) + 3) // 4) * 4
    moved = years + stride * np.arange(n_runs)[:, None]
    days = calendars.day_number(calendar, moved, months, dates)
    exists = (days < calendars.day_number(calendar, moved, months + 1)).ravel()  # not so in 2100
    stamps = calendars.to_dates(calendar, (days * DAY + seconds).ravel()[exists])
    attrs = {key: value for key, value in time.attrs.items() if key != "bounds"}
    attrs[_POOLED] = stride, n_runs
    result = ds.drop_dims([dim, timeline.dim]).assign_coords(
        {time.name: (timeline.dim, stamps, attrs)}
    )
    for name in timed:
        runs = ds.variables[name].transpose(dim, timeline.dim, ...)
        values = runs.data.reshape(-1, *runs.shape[2:])
        result[name] = runs.dims[1:], values if exists.all() else values[exists], runs.attrs
    return clock.noted(result, "members")


def years_added(ds: xr.Dataset, years: NDArray[np.int64]) -> NDArray[np.int64]:
    """By how much pooling has moved each of the record's consecutive `years`, if at all."""
    stride, n_runs = find_time(ds).attrs.get(_POOLED, (1, 1))
    return np.asarray(stride * np.minimum((years - years[0]) // stride, n_runs - 1))


def warn_if_members_are_taken_for_sites(dims: Iterable[Hashable]) -> None:
    for dim in [dim for dim in dims if _NAMED_LIKE_MEMBERS.fullmatch(str(dim))][:1]:
        warn(
            f"each position along {dim!r} is taken for a site. If they are runs of one model, pass "
            f"members={dim!r} to pool them as one long record; members=False ends this warning"
        )
