"""An ensemble or a record as inflows: values by step, and the volume that each stands for."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble.intake import Ensemble
from xsynth.kernels.runtime import Array
from xsynth.kernels.supply.reservoir import Steps
from xsynth.messages import listing, warn
from xsynth.options.declared import Reading
from xsynth.options.signatures import completed
from xsynth.record import calendars, units, variables
from xsynth.record.layout import Layout
from xsynth.record.periods import Periods, read_periods, summed_series
from xsynth.record.timeline import Timeline

_MONTH_DAYS = 365.242198781 / 12  # in UDUNITS


class Inflows(NamedTuple):
    values: da.Array  # (realization, step, series); a record is one realization
    layout: Layout
    steps: Steps  # whose seasons are months, from 0
    volume_units: list[str]  # by series
    realization: xr.Variable | None  # None for a record, or for a single selected realization

    @classmethod
    def of(cls, obj: xr.Dataset | xr.DataArray, options: Mapping[str, Any]) -> "Inflows":
        """`options` are those of `Selecting`."""
        ds = variables.as_dataset(obj, "the inflow")
        if is_record(ds):
            return cls._of_record(ds, options)
        ensemble = Ensemble.of(ds).only(options["variables"])
        if options["variables"] is None:
            ensemble = ensemble.only(water_variables(ensemble.layout(), options["aggregate"]))
        layout, timeline = ensemble.layout(), ensemble.timeline
        summed = ensemble.summed(layout, options["aggregate"])
        steps, volume_units = steps_of(layout, summed, timeline.calendar, ensemble.step_edges())
        realization = ds["realization"].variable if "realization" in ds.dims else None
        return cls(ensemble.stack(layout), layout, steps, volume_units, realization)

    @classmethod
    def _of_record(cls, ds: xr.Dataset, options: Mapping[str, Any]) -> "Inflows":
        timeline = Timeline.of(ds)
        reading = completed(Reading, options)
        if options["variables"] is None:
            ds, names = variables.select(ds, timeline.dim, None)
            whole = Layout.of(ds, names, [timeline.dim])
            reading["variables"] = water_variables(whole, options["aggregate"], timeline.dim)
        periods = read_periods(ds, reading | {"freq": timeline.step.removeprefix("sub-")})
        _warn_of_gaps(periods)
        steps, volume_units = steps_of(
            periods.layout, periods.summed, periods.calendar, periods.bins.edges
        )
        values = da.from_array(np.ascontiguousarray(periods.values[None]), chunks=-1)
        return cls(values, periods.layout, steps, volume_units, None)


def is_record(ds: xr.Dataset) -> bool:
    return "realization" not in (*ds.dims, *ds.coords)


def water_variables(layout: Layout, aggregate: Any, time_dim: str = "time") -> list[Hashable]:
    """The variables that can add up to a volume, with a warning of any others."""
    summed = summed_series(layout, aggregate, time_dim)
    stacked = len(layout.names) == 1 and variables.VARIABLE_DIM in layout.template.indexes
    named = [s.variable if stacked else s.name for s in layout.series]
    others = {n: None for n, s, sums in zip(named, layout.series, summed, strict=True)
              if not sums and _is_no_rate(s.attrs)}  # fmt: skip
    kept = [name for name in dict.fromkeys(named) if name not in others]
    if kept and others:
        warn(f"left out {listing(others)}: neither a rate nor an amount of water")
    return kept or list(others)


def steps_of(layout: Layout, summed: Array, calendar: str, edges: Array) -> tuple[Steps, list[str]]:
    """For steps that begin on the days in `edges`; and the units of each series' volumes."""
    days = np.diff(edges).astype(np.float64)
    per_day, per_step = np.zeros(len(summed)), summed.astype(np.float64)
    names, unknown = [], set()
    for s, series in enumerate(layout.series):
        text = str(series.attrs.get("units", ""))
        if summed[s]:
            names.append(text)
        elif _is_no_rate(series.attrs):
            raise ValueError(
                f"{series.label} is in {text!r} and is averaged, so it adds up to no volume. Give "
                "it the units of a rate, or pass aggregate='sum' if it is an amount in each step"
            )
        elif volume := units.volume_of(text):
            names.append(volume.units)
            # So much a month is so much in each month, however long.
            monthly = days.min() >= 28 and np.isclose(volume.per_day * _MONTH_DAYS, 1)
            per_day[s], per_step[s] = (0, 1) if monthly else (volume.per_day, 0)
        else:
            names.append("")
            per_day[s] = 1
            unknown.add(series.variable)
    if unknown:
        warn(
            f"{listing(sorted(unknown))} has no known units, so a volume is its value times days. "
            "Set its 'units' attribute, or pass aggregate='sum' if it is an amount in each step"
        )
    months = calendars.fields(calendar, (edges[:-1] + edges[1:]) // 2)[1] - 1
    return Steps(days, per_day, per_step, months), names


def broken(values: Array) -> Array:
    """(..., series) of (..., step, series): whether it has no value, or a gap between two."""
    known = ~np.isnan(values)
    span = known.shape[-2] - known.argmax(axis=-2) - known[..., ::-1, :].argmax(axis=-2)
    return known.sum(axis=-2) < span


def _is_no_rate(attrs: Mapping[Any, Any]) -> bool:
    text = str(attrs.get("units", ""))
    known = units.parse(text) is not None and not units.has_dimension(text, "1")
    return known and units.volume_of(text) is None


def _warn_of_gaps(periods: Periods) -> None:
    labels, known = np.array(periods.layout.labels), ~np.isnan(periods.values)
    if (gappy := broken(periods.values)).any():
        warn(
            f"the result is NaN for {listing(labels[gappy])}, since a gap may hide the worst "
            "drought. Select a span without gaps, or bridge short ones with interpolate_na"
        )
    if (short := ~gappy & (known.sum(axis=0) < known.any(axis=1).sum())).any():
        warn(f"the result for {listing(labels[short])} rests on only a part of the record's span")
