"""Droughts as runs below a level: how rare the record's are, and which the ensemble has."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaincinv

from xsynth import checks
from xsynth.ensemble import blocks, labels
from xsynth.ensemble.blocks import Place
from xsynth.ensemble.intake import Ensemble, Watch
from xsynth.handover.pairing import Pair, for_both, pair_up
from xsynth.handover.volumes import Volumes
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics.extremes import run_totals, running_mean, shortfalls
from xsynth.messages import counted, listing, warn
from xsynth.operations.extremes.return_levels import (
    FEWEST_EVENTS,
    INTERVAL_COVERS,
    warn_if_beyond_record,
    warn_if_chosen,
)
from xsynth.operations.inflows import Labelled, is_record, warn_if_kirsch, water_variables
from xsynth.options.declared import Reading
from xsynth.options.signatures import completed
from xsynth.record.periods import Periods, read_periods
from xsynth.record.series.variables import as_dataset
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis

# --------------------------------------------------------------------------------------------------
# The level, which the record sets for each time of year, and the runs below it (Yevjevich, 1967).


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
        ensemble = Ensemble.of(obj, for_both(options))
        if options["variables"] is None:
            options = {**options, "variables": water_variables(ensemble.layout())}
        pair, window = pair_up(ensemble, obs, options, whole_record=False), options["window"]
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


# --------------------------------------------------------------------------------------------------
# The record's worst droughts, and how often the ensemble has one as severe.

_CONFIDENCE = 0.9
_SHORTEST_REALIZATION = 3  # times a drought's length; in less, the ends would cut too many
_TOO_SHORT = "the ensemble is too short to tell"
_COLUMNS = (
    "variable", "site", "start", "duration", "deficit", "units",
    "return_period", "return_period_low", "return_period_high", "matches", "note",
)  # fmt: skip


class _Worst(NamedTuple):
    """Each is (series, rank), with a deficit of 0 where a series has no more droughts."""

    start: Array
    duration: Array
    deficit: Floats


def droughts(obj: Labelled, obs: Labelled, options: Mapping[str, Any]) -> pd.DataFrame:
    definition = Definition.of(obj, obs, options)
    record, ensemble = definition.record, definition.pair.ensemble
    warn_if_chosen(obj)
    worst = _worst(definition.in_record(), options["n_worst"])
    if not (varied := worst.deficit[:, 0] > 0).all():
        warn(
            f"there is no drought in {listing(np.array(record.layout.labels)[~varied])}, which "
            "never falls below its drought level; if that is zero, raise drought_quantile"
        )

    deficits = blocks.shared(worst.deficit, "deficits")
    chunks = blocks.delayed_chunks(definition.in_ensemble()[0])[..., 0, 0]
    counts = dask.compute(*(dask.delayed(_count)(chunk, deficits) for chunk in chunks.ravel()))
    sums = np.reshape(counts, (*chunks.shape, *counts[0].shape)).sum(axis=chunks.ndim - 1)

    rows, count = [], ensemble.ds.sizes["realization"]
    for place in np.ndindex(chunks.shape[:-1]):
        rarity = _Rarity.of(sums[place], count, worst.duration, len(definition.levels))
        its_rows = _rows(record, worst, rarity, definition.volumes.units)
        rows += [(*definition.scenario(place), *row) for row in its_rows]
    table = pd.DataFrame(rows, columns=[*definition.pair.extra_dims, *_COLUMNS])
    table["interval_covers"] = INTERVAL_COVERS
    if rows:
        longest = table[["return_period", "return_period_low"]].max(axis=None)
        warn_if_beyond_record(ensemble.provenance, longest)
    if n_rough := int(table["note"].str.contains(_TOO_SHORT).sum() if rows else 0):
        warn(
            f"{_TOO_SHORT} the return period of {counted(n_rough, 'drought')}; see the column "
            "'note', and generate more or longer realizations"
        )
    return table


def _worst(lacking: Floats, count: int) -> _Worst:
    lengths, totals = run_totals(lacking.T)
    ends = np.argsort(-totals, axis=1, kind="stable")[:, :count]
    duration = np.take_along_axis(lengths, ends, axis=1).astype(np.int64)
    return _Worst(ends + 1 - duration, duration, np.take_along_axis(totals, ends, axis=1))


def _count(lacking: Floats, deficits: Floats) -> Array:
    """(3, series, rank): sums of the realizations' matches, their squares, and their periods."""
    lacking = lacking.reshape(lacking.shape[-3:])
    totals = run_totals(np.fmax(lacking, 0).swapaxes(1, 2))[1]
    # A hair less, so that a drought is matched by its own copy.
    matches = np.stack([(totals >= d[:, None] * (1 - 1e-9)).sum(-1) for d in deficits.T], -1)
    known = np.broadcast_to((~np.isnan(lacking)).sum(axis=1)[..., None], matches.shape)
    return np.array([matches, matches**2, known]).sum(axis=1)


class _Rarity(NamedTuple):
    """Each is (series, rank)."""

    years: Floats
    low: Floats
    high: Floats
    matches: Array
    too_short: Array

    @classmethod
    def of(cls, sums: Array, count: int, duration: Array, per_year: int) -> "_Rarity":
        matches, squares, n_steps = sums[0], sums[1], sums[2] / count
        # A drought fits only if it starts that long before the end.
        searched = count * np.maximum(n_steps - duration + 1, 0) / per_year
        # Droughts cluster, as in the dry realizations of an uncertain fit, and so count for less.
        variance = (squares - matches**2 / count) / max(count - 1, 1)
        clustering = np.maximum(variance * count / np.maximum(matches, 1), 1)
        events, tail = matches / clustering, (1 - _CONFIDENCE) / 2
        # The exact interval of a Poisson count (Garwood, 1936).
        most = clustering * gammaincinv(events + 1, 1 - tail)
        least = clustering * gammaincinv(np.where(matches, events, np.nan), tail)
        cut = n_steps < _SHORTEST_REALIZATION * duration
        return cls(
            np.where(cut, np.nan, searched / np.where(matches, matches, np.nan)),
            np.where(cut, np.nan, searched / most),
            np.where(cut, np.nan, np.where(matches, searched / np.maximum(least, 1e-300), np.inf)),
            matches,
            cut | (events < FEWEST_EVENTS),
        )


def _rows(
    record: Periods, worst: _Worst, rarity: _Rarity, volume_units: list[str]
) -> Iterator[tuple[Any, ...]]:
    dates = calendars.to_dates(record.axis.calendar, record.axis.edges)
    unknown = np.pad(np.isnan(record.values), ((1, 1), (0, 0)), constant_values=True)
    for s, rank in np.argwhere(worst.deficit > 0):
        series, (start, duration, deficit) = record.layout.series[s], (a[s, rank] for a in worst)
        *figures, too_short = (a[s, rank] for a in rarity)
        notes = [_TOO_SHORT] if too_short else []
        if unknown[start, s] or unknown[start + duration + 1, s]:
            notes.append("the record holds only part of it")
        drought = dates[start], duration, deficit, volume_units[s]
        yield series.variable, series.site, *drought, *figures, "; ".join(notes)


# --------------------------------------------------------------------------------------------------
# List an ensemble's own droughts.


class _Events(NamedTuple):
    """Each is by drought."""

    scenario: Array  # its number, counting through all of the ensemble's own dimensions
    series: Array
    realization: Array  # its position
    start: Array
    duration: Array
    deficit: Floats
    censored: Array


def drought_events(obj: Labelled, obs: Labelled, options: Mapping[str, Any]) -> pd.DataFrame:
    definition = Definition.of(obj, obs, options)
    ds, series = definition.pair.ensemble.ds, definition.record.layout.series
    lacking, axis = definition.in_ensemble()
    firsts = [row[0].first for row in blocks.places(lacking)]
    tasks = [
        dask.delayed(_find)(chunk, scenario, first)
        for scenario, chunks in enumerate(blocks.delayed_chunks(lacking).reshape(-1, len(firsts)))
        for chunk, first in zip(chunks, firsts, strict=True)
    ]
    events = _Events(*map(np.concatenate, zip(*dask.compute(*tasks), strict=True)))
    order = np.lexsort((events.start, events.series, events.realization, events.scenario))
    events = _Events(*(field[order] for field in events))

    scenarios = [definition.scenario(place) for place in np.ndindex(lacking.shape[:-3])]
    by_scenario = pd.DataFrame(scenarios, columns=definition.pair.extra_dims)

    def by_series(texts: list[str]) -> pd.Index:
        return pd.Index(texts)[events.series]

    return (
        by_scenario.iloc[events.scenario]
        .reset_index(drop=True)
        .assign(
            realization=ds["realization"].to_numpy()[events.realization],
            variable=by_series([member.variable for member in series]),
            site=by_series([member.site for member in series]),
            start=calendars.to_dates(axis.calendar, axis.starts)[events.start],
            duration=events.duration,
            deficit=events.deficit,
            units=by_series(definition.volumes.units),
            censored=events.censored,
        )
    )


def _find(lacking: Floats, scenario: int, first: int) -> _Events:
    lacking = lacking.reshape(lacking.shape[-3:]).swapaxes(1, 2)
    lengths, totals = run_totals(np.nan_to_num(lacking))
    rows, series, ends = last_steps = np.nonzero(totals)
    duration = lengths[last_steps].astype(np.int64)
    starts = ends + 1 - duration
    # Padding moves each step up by one, so these are the steps just before and just after.
    unknown = np.pad(np.isnan(lacking), ((0, 0), (0, 0), (1, 1)), constant_values=True)
    censored = unknown[rows, series, starts] | unknown[rows, series, ends + 2]
    scenarios = np.full(len(rows), scenario)
    return _Events(scenarios, series, first + rows, starts, duration, totals[last_steps], censored)
