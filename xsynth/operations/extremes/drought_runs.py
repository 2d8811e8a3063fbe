"""Droughts as runs below a level that the record sets for each time of year (Yevjevich, 1967)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.ensemble import blocks, labels
from xsynth.ensemble.blocks import Place
from xsynth.ensemble.intake import Ensemble, Watch
from xsynth.handover.pairing import Pair, for_both, pair_up
from xsynth.handover.volumes import Volumes
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply.runs import running_mean, shortfalls
from xsynth.messages import listing
from xsynth.operations.answers import Labelled
from xsynth.operations.inflows import is_record, warn_if_kirsch, water_variables
from xsynth.options.declared import Reading
from xsynth.options.signatures import completed
from xsynth.record.periods import Periods, read_periods
from xsynth.record.series.variables import as_dataset
from xsynth.record.time.axis import TimeAxis


class _Summing(NamedTuple):
    edges: Array  # the step at which each whole period begins, and then the end
    to_value: Floats  # (period, series): from the sum of its steps
    level: Floats
    to_volume: Floats
    window: int


class Definition(NamedTuple):
    """What counts as a drought, in a record and in its ensemble alike."""

    pair: Pair
    record: Periods  # as running means
    levels: Floats  # (period of the year, series)
    volumes: Volumes
    window: int
    watches: list[Watch]

    @classmethod
    def of(cls, obj: Labelled, obs: Labelled, options: Mapping[str, Any]) -> "Definition":
        if is_record(ds := as_dataset(obj)):
            obj = _as_one_realization(ds, options)
        if options["variables"] is None:
            whole = Ensemble.of(obj, for_both(options))
            kept = water_variables(whole.layout())
            options = {**options, "variables": kept}
        pair, window = pair_up(obj, obs, options, whole_record=False), options["window"]
        warn_if_kirsch(pair.ensemble)
        record = pair.read(pair.ensemble.coarse_step)
        smoothed = replace(record, values=running_mean(record.values, window))
        levels = _levels(smoothed, options["drought_quantile"], window)
        volumes = Volumes.of(record.layout, record.summed, record.axis.days)
        return cls(pair, smoothed, levels, volumes, window, pair.watches(record))

    def in_record(self) -> Floats:
        """(period, series): the volume that each lacks of its level."""
        axis = self.record.axis
        by_period = np.tile(self.levels, (axis.n_years, 1))
        return shortfalls(self.record.values, by_period, self.volumes.measure.volumes(axis.days))

    def in_ensemble(self) -> tuple[da.Array, TimeAxis]:
        """The same for (*scenarios, realization, period, series), and the periods.

        It is NaN where a value is missing. Each chunk has whole realizations.
        """
        ensemble, (plan, axis) = self.pair.ensemble, self._plan()
        values = ensemble.stack(self.record.layout, self.pair.extra_dims, watches=self.watches)
        shared, cuts = blocks.shared(plan, "periods"), blocks.chunk_edges(values.chunks[-2])
        counts = np.diff(np.searchsorted(plan.edges[:-1], cuts)).tolist()
        chunks = (*values.chunks[:-2], tuple(counts), values.chunks[-1])
        periods = blocks.map_places(_in_periods, values, shared, chunks=chunks)
        return blocks.map_places(_lacking, blocks.whole(periods, "finding droughts"), shared), axis

    def scenario(self, place: tuple[int, ...]) -> list[Any]:
        """Its label along each of the ensemble's own dimensions."""
        ds, dims = self.pair.ensemble.ds, self.pair.extra_dims
        return [ds[dim][i].item() for dim, i in zip(dims, place, strict=True)]

    def _plan(self) -> tuple[_Summing, TimeAxis]:
        bins = self.pair.ensemble.bins(self.record.axis.step)
        counts = np.bincount(bins.index, minlength=len(bins.expected))
        whole = np.flatnonzero(counts >= bins.expected)
        if not len(whole):
            raise ValueError(f"the ensemble holds no whole {bins.axis.step_name}")
        if len(whole) < self.window:
            raise ValueError(
                f"window={self.window} is longer than the ensemble's {len(whole)} periods; "
                "shorten it"
            )
        plan = _Summing(
            np.append(0, np.cumsum(counts))[np.append(whole, whole[-1] + 1)],
            np.where(self.record.summed, bins.steps[whole, None], 1) / counts[whole, None],
            self.levels[whole % len(self.levels)],
            self.volumes.measure.volumes(bins.axis.days[whole]),
            self.window,
        )
        return plan, bins.axis[whole]


def _in_periods(block: Floats, place: Place, plan: _Summing, cases: Any = ()) -> Floats:
    """Chunks are cut between years, so no period lies in two."""
    first, stop = np.searchsorted(plan.edges[:-1], [place.steps.start, place.steps.stop])
    edges = plan.edges[first : stop + 1] - place.steps.start
    sums = block[..., edges[0] : edges[-1], :]
    if sums.shape[-2] > stop - first:
        sums = np.add.reduceat(sums, edges[:-1] - edges[0], axis=-2)
    to_value = plan.to_value[first:stop]
    return sums if (to_value == 1).all() else sums * to_value


def _lacking(periods: Floats, place: Place, plan: _Summing, cases: Any = ()) -> Floats:
    means = running_mean(periods, plan.window)
    lacking = shortfalls(means, plan.level, plan.to_volume)
    lacking[np.isnan(means)] = np.nan
    return lacking


def _as_one_realization(record: xr.Dataset, options: Mapping[str, Any]) -> xr.Dataset:
    given = {name: value for name, value in options.items() if value is not None}
    periods = read_periods(record, completed(Reading, given))
    axis = labels.time_coordinates(periods.axis)
    values = da.from_array(periods.values[None], chunks=-1)
    return labels.label(values, ("realization", "time"), periods.layout, axis, np.float64)


def _levels(record: Periods, quantile: float, window: int) -> Floats:
    """(period, series)."""
    years = record.values.reshape(record.axis.n_years, -1, record.values.shape[1])
    if (short := (~np.isnan(years)).sum(axis=0).min(axis=0) < checks.MIN_RECORD_YEARS).any():
        raise ValueError(
            f"a drought level needs {checks.MIN_RECORD_YEARS} years of each period, and the record "
            f"has fewer of {listing(np.array(record.layout.labels)[short])}; leave those out"
            + (", or shorten window" if window > 1 else "")
        )
    return np.nanquantile(years, quantile, axis=0)
