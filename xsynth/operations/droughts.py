"""The record's worst droughts, and how often the ensemble has one as severe."""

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
from xsynth.ensemble.intake import Ensemble
from xsynth.handover.pairing import pair_up
from xsynth.handover.volumes import Volumes
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply.runs import run_totals, running_mean, shortfalls
from xsynth.messages import counted, listing, warn
from xsynth.operations.inflows import is_record, warn_if_chosen, warn_if_kirsch, water_variables
from xsynth.options.declared import Reading
from xsynth.options.signatures import completed
from xsynth.record.periods import Periods, read_periods
from xsynth.record.series.variables import as_dataset
from xsynth.record.time import calendars

_CONFIDENCE = 0.9
_FEWEST_MATCHES = 5  # with fewer, the interval spans more than a factor of five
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


class _Search(NamedTuple):
    edges: Array  # the step at which each whole period begins, and then the end
    to_value: Floats  # (period, series): from the sum of its steps
    level: Floats
    to_volume: Floats
    deficit: Floats  # (series, rank)
    window: int


def droughts(
    obj: xr.Dataset | xr.DataArray, obs: xr.Dataset | xr.DataArray, options: Mapping[str, Any]
) -> pd.DataFrame:
    if is_record(ds := as_dataset(obj)):
        obj = _as_one_realization(ds, options)
    if options["variables"] is None:
        whole = Ensemble.of(obj, options["kind"])
        kept = water_variables(whole.layout(), options["aggregate"] or "auto", whole.timeline)
        options = {**options, "variables": kept}
    pair = pair_up(obj, obs, options, whole_record=False)
    ensemble, freq = pair.ensemble, pair.ensemble.coarse_step
    warn_if_kirsch(ensemble)
    warn_if_chosen(obj)
    record, window = pair.read(freq), options["window"]
    watch, record = pair.watch(record), replace(record, values=running_mean(record.values, window))
    levels = _levels(record, options["drought_quantile"], window)
    days = record.axis.days
    volumes = Volumes.of(record.layout, record.summed, days)
    by_step = np.tile(levels, (record.axis.n_years, 1))
    lacking = shortfalls(record.values, by_step, volumes.measure.volumes(days))
    worst = _worst(lacking, options["n_worst"])
    if not (varied := worst.deficit[:, 0] > 0).all():
        warn(
            f"there is no drought in {listing(np.array(record.layout.labels)[~varied])}, which "
            "never falls below its drought level; if that is zero, raise drought_quantile"
        )

    search = _search(ensemble, record, volumes, levels, worst.deficit, window)
    values = blocks.whole(
        ensemble.stack(record.layout, pair.extra_dims, watch=watch), "ranking droughts"
    )
    shared = blocks.shared(search, "search")
    chunks = blocks.delayed_chunks(values)[..., 0, 0]
    found = dask.compute(*(dask.delayed(_count)(chunk, shared) for chunk in chunks.ravel()))
    sums = np.reshape(found, (*chunks.shape, *found[0].shape)).sum(axis=chunks.ndim - 1)

    rows, count = [], ensemble.ds.sizes["realization"]
    for place in np.ndindex(chunks.shape[:-1]):
        scenario = [
            ensemble.ds[dim][i].item() for dim, i in zip(pair.extra_dims, place, strict=True)
        ]
        rarity = _Rarity.of(sums[place], count, worst.duration, len(levels))
        rows += [(*scenario, *row) for row in _rows(record, worst, rarity, volumes.units)]
    table = pd.DataFrame(rows, columns=[*pair.extra_dims, *_COLUMNS])
    if n_rough := int(table["note"].str.contains(_TOO_SHORT).sum() if rows else 0):
        warn(
            f"{_TOO_SHORT} the return period of {counted(n_rough, 'drought')}; see the column "
            "'note', and generate more or longer realizations"
        )
    return table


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
            + ", or shorten window"
            * (window > 1)
        )
    return np.nanquantile(years, quantile, axis=0)


def _worst(lacking: Floats, count: int) -> _Worst:
    lengths, totals = run_totals(lacking.T)
    ends = np.argsort(-totals, axis=1, kind="stable")[:, :count]
    duration = np.take_along_axis(lengths, ends, axis=1).astype(np.int64)
    return _Worst(ends + 1 - duration, duration, np.take_along_axis(totals, ends, axis=1))


def _search(
    ensemble: Ensemble,
    record: Periods,
    volumes: Volumes,
    levels: Floats,
    deficit: Floats,
    window: int,
) -> _Search:
    bins = ensemble.bins(record.axis.step)
    counts = np.bincount(bins.index, minlength=len(bins.expected))
    whole = np.flatnonzero(counts >= bins.expected)
    if not len(whole):
        raise ValueError(f"the ensemble holds no whole {record.axis.step.removesuffix('ly')}")
    if len(whole) < window:
        raise ValueError(
            f"window={window} is longer than the ensemble's {len(whole)} periods; shorten it"
        )
    span = np.append(whole, whole[-1] + 1)
    return _Search(
        np.append(0, np.cumsum(counts))[span],
        np.where(record.summed, bins.steps[whole, None], 1) / counts[whole, None],
        levels[whole % len(levels)],
        volumes.measure.volumes(bins.axis.days[whole]),
        deficit,
        window,
    )


def _count(block: Floats, search: _Search) -> Array:
    """(3, series, rank): sums of the realizations' matches, their squares, and their periods."""
    block = block.reshape(block.shape[-3:])[:, search.edges[0] : search.edges[-1]]
    if block.shape[1] > len(search.level):
        block = np.add.reduceat(block, search.edges[:-1] - search.edges[0], axis=1)
    block = running_mean(block * search.to_value, search.window)
    lacking = shortfalls(block, search.level, search.to_volume)
    totals = run_totals(lacking.swapaxes(1, 2))[1]
    # A hair less, so that a drought is matched by its own copy.
    matches = np.stack([(totals >= d[:, None] * (1 - 1e-9)).sum(-1) for d in search.deficit.T], -1)
    known = np.broadcast_to((~np.isnan(block)).sum(axis=1)[..., None], matches.shape)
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
            cut | (events < _FEWEST_MATCHES),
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
