"""An ensemble or a record as inflows, and the labels of what is computed from them."""

from collections.abc import Hashable, Mapping
from itertools import compress
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks, claims
from xsynth.ensemble.blocks import Place
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.labels import about_statistics, label
from xsynth.ensemble.provenance import plain_attrs
from xsynth.ensemble.recent import Settled
from xsynth.handover.factors import Axes
from xsynth.handover.volumes import Volumes, is_no_rate
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.options.declared import Reading
from xsynth.options.signatures import completed
from xsynth.record.cleaning import as_record
from xsynth.record.periods import Periods, read_periods
from xsynth.record.series import variables
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import warn_if_unknown, warn_of_units, with_meanings
from xsynth.record.series.variables import VARIABLE_DIM, as_dataset
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import Timeline


class Inflows(NamedTuple):
    values: da.Array  # (realization, step, series); a record is one realization
    axes: Axes
    summed: Array
    own_steps: float = 1  # how many of the input's steps make each of these
    ensemble: Ensemble | None = None  # None for a record

    @classmethod
    def of(cls, obj: xr.Dataset | xr.DataArray, options: Mapping[str, Any]) -> "Inflows":
        """`options` are those of `Selecting`."""
        ds = variables.as_dataset(obj, "the inflow")
        if is_record(ds):
            return cls._of_record(as_record(ds, options), options)
        ensemble = Ensemble.of(obj, options).only(options["variables"])
        warn_if_kirsch(ensemble)
        if options["variables"] is None:
            ensemble = ensemble.only(water_variables(ensemble.layout()))
        return cls.of_ensemble(ensemble, options["aggregate"])

    @classmethod
    def of_ensemble(cls, ensemble: Ensemble, aggregate: Any) -> "Inflows":
        layout = ensemble.layout()
        warn_of_units(layout, aggregate)
        axes = Axes(layout, realizations_of(ensemble.given), ensemble.axis)
        # A stated aggregation may say that the values are not what the fit took them for.
        watches = claims.on_the_units(ensemble, layout) if aggregate in (None, "auto") else []
        return cls(ensemble.stack(layout, watches=watches), axes, layout.summed, 1, ensemble)

    @classmethod
    def of_periods(cls, periods: Periods, own_steps: float = 1) -> "Inflows":
        values = da.from_array(np.ascontiguousarray(periods.values[None]), chunks=-1)
        axes = Axes(periods.layout, xr.Dataset(), periods.axis)
        return cls(values, axes, periods.summed, own_steps)

    @classmethod
    def _of_record(cls, ds: xr.Dataset, options: Mapping[str, Any]) -> "Inflows":
        """Unlike an ensemble it may hold codes, absent rows and repeated ones."""
        timeline = Timeline.of(ds)
        reading = completed(Reading, options)
        if options["variables"] is None:
            ds, names = variables.select(ds, timeline.dim, None)
            ds, reading["kind"] = with_meanings(ds, names, timeline, options), None
            reading["variables"] = water_variables(Layout.of(ds, names, [timeline.dim]))
        reading["year_start_month"] = timeline.likely_start_month()
        periods = in_its_own_steps(ds, timeline, reading)
        if periods.axis.step == "sub-daily" and Gaps.of(periods.values).broken.any():
            periods = read_periods(ds, reading | {"freq": "daily"})
            warn("the record has gaps within its days, so it is taken day by day")
        own_steps = periods.bins.steps[0] if timeline.step == "sub-daily" else 1.0
        _warn_of_gaps(periods)
        return cls.of_periods(periods, own_steps)

    @property
    def days(self) -> Floats:
        return self.axes.time.days

    def in_years_from(self, start_month: int | None) -> "Inflows":
        time = self.axes.time.in_years_from(start_month)
        return self._replace(axes=self.axes._replace(time=time))

    def from_today(self) -> tuple["Inflows", Floats]:
        """Without the days that an outlook was given, and the share of each step that is left.

        A step that has passed is NaN, and one that has begun takes the level of its other days.
        """
        layout, axis = self.axes.layout, self.axes.time
        recent = self.ensemble and self.ensemble.provenance.recent(layout, axis)
        if not recent or not (settled := recent.settled(axis, self.summed)):
            return self, np.ones(len(self.days))
        passed = (recent.start + len(recent.days) - axis.starts / DAY) / self.days
        shares = 1 - passed.clip(0, 1).round(9)
        values = blocks.map_places(
            _still_to_come, self.values, blocks.shared((settled, shares), "given")
        )
        return self._replace(values=values), shares

    def volumes(self) -> Volumes:
        return Volumes.of(self.axes.layout, self.summed, self.days)


def _still_to_come(block: Floats, place: Place, plan: tuple[Settled, Floats]) -> Floats:
    settled, shares = plan
    remainders = Settled(*(part[place.steps] for part in settled)).remainders(block)
    return np.where(shares[place.steps, None] > 0, remainders, np.nan)


def in_its_own_steps(ds: xr.Dataset, timeline: Timeline, reading: Mapping[str, Any]) -> Periods:
    """One step holds throughout, so that a window is one duration and an amount one rate."""
    bins, longest = timeline.own_steps(reading["year_start_month"]), timeline.longest_step()
    if timeline.uneven or longest == DAY != timeline.step_seconds:
        bins = timeline.bins("daily", reading["year_start_month"])
        warn("the record's steps are uneven, so it is taken day by day, and windows are days")
    elif longest != timeline.step_seconds:
        bins = timeline.bins_within_days(longest)
        warn(
            f"the record's step changes, and is {timeline.step_seconds / 60:g} minutes at its "
            f"finest, so all of it is taken in steps of {longest / 60:g} minutes. Select the "
            "finer part to use its own"
        )
    return read_periods(ds, reading, timeline=timeline, bins=bins)


def is_record(ds: xr.Dataset) -> bool:
    return "realization" not in (*ds.dims, *ds.coords)


def realizations_of(ds: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Their coordinate alone. Without one, they are numbered from 0."""
    return xr.Dataset(coords={"realization": ds["realization"].variable})


def warn_if_kirsch(ensemble: Ensemble) -> None:
    if ensemble.provenance.method == "kirsch":
        warn(
            "this is a Kirsch ensemble, whose droughts are too mild: it needs less storage "
            "than a real river does, above all for the sum of many. Use the Ilich "
            "method (synth.ilich) for storage, reliability and droughts"
        )


def water_variables(layout: Layout) -> list[Hashable]:
    """The variables that are supply and add up to a volume, with a warning of any others."""
    stacked = len(layout.names) == 1 and variables.VARIABLE_DIM in layout.template.indexes
    named = [s.variable if stacked else s.name for s in layout.series]
    inflow = (layout.summed | ~layout.ask(is_no_rate)) & layout.supply
    others = dict.fromkeys(compress(named, ~inflow))
    kept = [name for name in dict.fromkeys(named) if name not in others]
    if kept and others:
        warn(
            f"left out {listing(others)}: neither a rate nor an amount of water that flows in. "
            "Choose the variables yourself with variables="
        )
        warn_if_unknown(layout, inflow, "it counts as an inflow")
    return kept or list(others)


class Gaps(NamedTuple):
    """Each is (..., series), of the (..., step, series) values so far."""

    n_stretches: Array  # of known values
    ends_known: Array
    n_known: Array

    @classmethod
    def of(cls, values: Array, before: "Gaps | None" = None) -> "Gaps":
        # Without any gap, one step stands for all.
        known = ~np.isnan(values if np.isnan(values.sum()) else values[..., :1, :])
        count, previous, n_known = before or (0, np.False_, 0)
        n_known = n_known + known.sum(axis=-2) * (values.shape[-2] // known.shape[-2])
        begun = (known[..., 1:, :] > known[..., :-1, :]).sum(axis=-2)
        return cls(count + begun + (known[..., 0, :] > previous), known[..., -1, :].copy(), n_known)

    @property
    def broken(self) -> Array:
        """Whether it has no value, or a gap between two."""
        return np.asarray(self.n_stretches != 1)


def _warn_of_gaps(periods: Periods) -> None:
    labels, known = np.array(periods.layout.labels), ~np.isnan(periods.values)
    if (gappy := Gaps.of(periods.values).broken).any():
        warn(
            f"the result is NaN for {listing(labels[gappy])}, since a gap may hide the worst "
            "drought. Select a span without gaps, or bridge short ones with interpolate_na"
        )
    if (short := ~gappy & (known.sum(axis=0) < known.any(axis=1).sum())).any():
        warn(f"the result for {listing(labels[short])} rests on only a part of the record's span")


# --------------------------------------------------------------------------------------------------
# Put labels on results that are no ensembles: a value for each series, and perhaps realization.

Labelled = xr.Dataset | xr.DataArray


def is_lazy(obj: Labelled) -> bool:
    return any(variable.chunks for variable in as_dataset(obj).variables.values())


def labelled(
    results: da.Array,
    obj: Labelled,
    inflows: Inflows,
    grid: xr.DataArray,
    by_realization: bool = True,
    time: Mapping[Any, xr.Variable] | None = None,
) -> xr.Dataset:
    """Of (case, realization, time, series) values, which may lack either axis in the middle."""
    layout, coords = inflows.axes.layout, {name: c.variable for name, c in grid.coords.items()}
    if by_realization and "realization" in obj.coords:
        coords |= {n: c.variable for n, c in obj.coords.items() if c.dims == ("realization",)}
        numbers = coords["realization"] = obj["realization"].variable.copy(deep=False)
        numbers.attrs = plain_attrs(numbers.attrs)
    sizes = dict(grid.sizes)
    if by_realization and "realization" in obj.dims:
        sizes["realization"] = len(inflows.values)
    if time:
        sizes["time"], coords = results.shape[-2], {**coords, **time}
    results = results.reshape(*sizes.values(), results.shape[-1])
    ds = label(results, tuple(sizes), layout, coords, np.float64).drop_attrs(deep=False)
    ds = ds.drop_vars("cell_methods", errors="ignore")
    return ds.assign({name: _ordered_like(ds[name], obj) for name in layout.names})


def _ordered_like(array: xr.DataArray, obj: Labelled) -> xr.DataArray:
    source = obj if isinstance(obj, xr.DataArray) else obj[array.name]
    return array.transpose(..., *(dim for dim in source.dims if dim in array.dims))


def in_the_form_of(obj: Labelled, result: xr.Dataset, layout: Layout) -> Any:
    """A DataArray for a DataArray."""
    if isinstance(obj, xr.DataArray):
        return result[layout.names[0]].rename(obj.name)
    return result.assign_attrs(about_statistics(obj) | result.attrs)


def side_by_side(ds: xr.Dataset) -> xr.DataArray:
    """Its only variable, or all of them along a new dimension, with no attributes."""
    array = ds.to_dataarray(VARIABLE_DIM) if len(ds) > 1 else next(iter(ds.values()))
    array = array.drop_vars("units", errors="ignore")
    array.attrs = {}
    return array
