"""Compute the statistics of the record and, chunk by chunk, of the ensemble."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks, scenarios
from xsynth.ensemble.carried import to_json
from xsynth.handover.pairing import Pair
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.runtime import Array, Floats, one_blas_thread
from xsynth.kernels.statistics import daily, links, meteorology, periodic
from xsynth.kernels.statistics.directions import N_SECTORS, mean_directions
from xsynth.messages import counted, warn
from xsynth.record.findings import examine, in_brief
from xsynth.record.meaning import kinds
from xsynth.record.series.layout import Layout, grid_positions
from xsynth.record.time import calendars
from xsynth.record.time.timeline import Bins
from xsynth.record.years import Record, describe_years, read_years
from xsynth.validation.catalogue import STATISTICS
from xsynth.validation.possibility import Possibility, rain_beside

MAX_PAIRED = 40
N_TRACES = 3
_MIN_YEARS = 3
_ENOUGH_WINDOWS = 20
_OF_DIRECTIONS = "impossible_values", "wind_rose"  # the rest know nothing of going round

Found = dict[str, Array]


class _DailyThresholds(NamedTuple):
    dry_level: Floats
    weather: meteorology.Thresholds
    links: links.Links


class _Windows(NamedTuple):
    """How to cut windows from a (realization, time, series) block."""

    step_edges: Array  # (year, period + 1): the step at which each period of each year begins
    mean_to_value: Floats | None  # (period of any year, series), if steps must be aggregated
    length: int
    joined: Array
    gaps: Array  # (window of the record, series, period, year); the ensemble's windows take them
    reference: periodic.Reference
    days: _DailyThresholds | None  # in a daily ensemble
    possibility: Possibility
    turns: Floats  # (series,): of directions
    labels: list[str]
    reaches: Reaches | None  # of a network, whose gains are judged as further series


def measure(pair: Pair, drought_quantile: float, yields: Sequence[float]) -> xr.Dataset:
    ensemble, step = pair.ensemble, pair.ensemble.timeline.step
    freq = ensemble.coarse_step
    bins = ensemble.bins(freq)
    blocks.check_whole(ensemble.ds.sizes["time"] * len(ensemble.layout().series), "validating")
    # Days are summed without a threshold, so the record's must be too.
    threshold = {"zero_threshold": 0} if step == "daily" else {}
    periods = pair.read(freq, True, **threshold)
    record = read_years(periods, pair.options)
    step_edges, mean_to_value = _whole_years(bins, record)
    length = min(len(record.years), len(step_edges))
    count, n_windows = ensemble.ds.sizes["realization"], len(step_edges) // max(length, 1)
    _check_size(length, count * n_windows)

    observed = np.ascontiguousarray(record.values.transpose(2, 1, 0))
    n_series, n_periods, n_years = observed.shape
    days = np.diff(calendars.period_edges(record.calendar, freq, 2001, 4, record.start_month))
    shares = days.reshape(4, n_periods).sum(axis=0) / days.sum()
    paired = np.unique(np.linspace(0, n_series - 1, min(n_series, MAX_PAIRED)).round()).astype(int)
    reference = periodic.make_reference(
        observed, record.summed, shares, drought_quantile, np.array(yields, float), paired
    )
    joined = np.diff(record.years) == 1
    # A record longer than the realizations is cut to their length, and its windows averaged.
    starts = np.linspace(0, n_years - length, -(-n_years // length)).round().astype(int)
    windows = _without_scraps(np.stack([observed[..., s : s + length] for s in starts]))
    gaps = np.isnan(windows)
    parts = [
        periodic.periodic_statistics(window[None], joined[s : s + length - 1], reference)
        for window, s in zip(windows, starts, strict=True)
    ]
    for part, window in zip(parts, windows, strict=True):
        part |= _losses(window[None], record.reaches)
    of_days, turns, extremes = None, record.layout.turns, {}
    if step == "daily":
        record_days, day_edges = _record_days(pair, record)
        temperature = record.layout.are(kinds.TEMPERATURE)
        water = record.layout.water
        rain, rivers = rain_beside(record.layout), record.layout.are(kinds.FLOW)
        of_weather = np.where(water | (turns > 0), -1, rain)
        variables = record.layout.ask(lambda series: series.variable)
        of_days = _DailyThresholds(
            daily.dry_level(record_days),
            meteorology.Thresholds.of(record_days, temperature, of_weather, turns),
            links.Links.of(record_days, rivers, variables, rain, record.layout.wet_day_levels),
        )
        extremes = daily.ranked_extremes(record_days, day_edges)
        for part, s, its_gaps in zip(parts, starts, gaps, strict=True):
            part |= _daily([(record_days, day_edges[s : s + length], its_gaps)], of_days)
            for name in daily.NEED_WATER:
                part[name][:, ~water | (np.nanmin(record_days, axis=1) < 0)] = np.nan

    like_record = joined if length == n_years else np.ones(length - 1, bool)
    labels = record.layout.keys
    plan = _Windows(
        step_edges,
        mean_to_value,
        length,
        like_record,
        gaps,
        reference,
        of_days,
        Possibility.of(periods, ensemble.axis),
        turns,
        labels,
        record.reaches,
    )
    values = blocks.whole(
        ensemble.stack(periods.layout, watches=pair.watches(periods)), "validating"
    )
    shared = blocks.shared(plan, "reference")
    firsts = blocks.chunk_edges(values.chunks[0])[:-1]
    chunks = zip(blocks.delayed_chunks(values).ravel(), firsts, strict=True)
    by_chunk = dask.compute(*(dask.delayed(_measure_block)(b, int(i), shared) for b, i in chunks))

    statistics = _assemble(by_chunk, parts, record, plan, count)
    for name, of_record in extremes.items():
        ranked = np.concatenate([part[name] for part in by_chunk])
        by_window = ranked.reshape(count, n_windows, *ranked.shape[1:])
        statistics[name] = ("realization", "window", "series", "rank"), by_window
        statistics[f"{name}_record"] = ("series", "record_rank"), of_record
    if "realization" in ensemble.ds.coords:
        statistics = statistics.assign_coords(realization=ensemble.ds["realization"].variable)
    return statistics.assign_attrs(
        step=step,
        freq=freq,
        year_start_month=record.start_month,
        ensemble_years=len(step_edges),
        window_years=length,
        record_years=describe_years(record.years, record.start_month),
        drought_quantile=drought_quantile,
        findings="\n".join(map(str, in_brief(examine(periods), periods))),
        made_to_differ=ensemble.provenance.made_to_differ,
        asked=to_json(scenarios.asked_of(ensemble.provenance, ensemble.layout())),
        method=ensemble.provenance.method,
    )


def _without_scraps(windows: Floats) -> Floats:
    """A series is left out of a window that holds little of it, whose statistics would be noise."""
    counts = (~np.isnan(windows)).sum(axis=(2, 3), keepdims=True)
    return np.where(2 * counts < counts.max(axis=0), np.nan, windows)


def _losses(windows: Floats, reaches: Reaches | None) -> Found:
    """Of (window, series, period, year) values; NaN for any series but a gain."""
    if reaches is None:
        return {}
    shares = (windows < 0).sum(axis=(2, 3)) / np.maximum((~np.isnan(windows)).sum(axis=(2, 3)), 1)
    return {"losing_share": np.where(np.isin(range(shares.shape[1]), reaches.gain), shares, np.nan)}


def _whole_years(bins: Bins, record: Record) -> tuple[Array, Floats | None]:
    n_periods = record.values.shape[1]
    counts = np.bincount(bins.index, minlength=len(bins.expected))
    whole = np.flatnonzero((counts >= bins.expected).reshape(-1, n_periods).all(axis=1))
    periods = whole[:, None] * n_periods + np.arange(n_periods + 1)
    step_edges = np.append(0, np.cumsum(counts))[periods]
    if (bins.steps == 1).all():
        return step_edges, None
    return step_edges, np.where(record.summed, bins.steps[periods[:, :-1].ravel(), None], 1)


def _check_size(length: int, n_windows: int) -> None:
    if length < _MIN_YEARS:
        raise ValueError(
            f"the realizations have {counted(length, 'whole year')}, but {_MIN_YEARS} are needed"
        )
    check_windows(length, n_windows)


def check_windows(length: int, n_windows: int) -> None:
    problem = f"the ensemble holds only {counted(n_windows, 'window')} of {length} years"
    remedy = f"generate {_ENOUGH_WINDOWS} realizations or more"
    if n_windows < 2:
        raise ValueError(f"{problem}, so it has no spread to compare the record with; {remedy}")
    if n_windows < _ENOUGH_WINDOWS:
        warn(f"{problem}, so only gross faults can be found; {remedy}")


def _record_days(pair: Pair, record: Record) -> tuple[Floats, Array]:
    days = pair.read("daily")
    edges = [
        calendars.period_edges(record.calendar, record.freq, year, 1, record.start_month)
        for year in record.years
    ]
    values = record.reaches.with_gains(days.values) if record.reaches else days.values
    return np.ascontiguousarray(values.T), np.array(edges) - days.axis.day_edges[0]


def _daily(windows: Sequence[tuple[Floats, Array, Array]], about: _DailyThresholds) -> Found:
    """Each window is its (series, day) values, the edges of its periods, and its gaps."""
    by_window = []
    for all_days, edges, gaps in windows:
        days, own_edges = all_days[:, edges[0, 0] : edges[-1, -1]], edges - edges[0, 0]
        if gaps.any():
            period = np.searchsorted(own_edges[:, :-1].ravel(), range(days.shape[1]), "right") - 1
            days = np.where(gaps.swapaxes(1, 2).reshape(len(days), -1)[:, period], np.nan, days)
        by_window.append(daily.daily_statistics(days, own_edges, *about))
    return {name: np.stack([window[name] for window in by_window]) for name in by_window[0]}


def check_complete(block: Floats, first: int, labels: Sequence[str]) -> None:
    if not np.isfinite(block).all():
        r, _, s = np.argwhere(~np.isfinite(block))[0]
        raise ValueError(
            f"{labels[s]} has a missing or infinite value in the realization at position "
            f"{first + r}; only a complete ensemble can be validated"
        )


def _measure_block(block: Floats, first: int, plan: _Windows) -> Found:
    check_complete(block, first, plan.labels)
    edges, block = plan.step_edges, plan.reaches.with_gains(block) if plan.reaches else block
    values = block[:, edges[0, 0] : edges[-1, -1]]
    if plan.mean_to_value is not None:
        starts, turning = edges[:, :-1].ravel() - edges[0, 0], plan.turns > 0
        bearings = values[..., turning].swapaxes(1, 2)
        values = np.add.reduceat(values, starts, axis=1) / np.diff(edges).reshape(-1, 1)
        values *= plan.mean_to_value
        bearings = mean_directions(bearings, True, starts, plan.turns[turning, None])
        values[..., turning] = bearings.swapaxes(1, 2)
    years = values.reshape(len(block), len(edges), -1, block.shape[-1]).transpose(0, 3, 2, 1)

    # Realizations start their windows at different years, so that no year escapes notice.
    n_windows, spare = divmod(len(edges), plan.length)
    spans = [
        (r, slice(start, start + plan.length))
        for r in range(len(block))
        for start in (first + r) % (spare + 1) + plan.length * np.arange(n_windows)
    ]
    windows = np.empty((len(spans), *years.shape[1:-1], plan.length))
    for window, (r, span) in zip(windows, spans, strict=True):
        window[:] = years[r, ..., span]
    traces = windows[: max(0, N_TRACES - first * n_windows)].copy()
    gaps = plan.gaps[(first * n_windows + np.arange(len(spans))) % len(plan.gaps)]
    windows[gaps] = np.nan
    with one_blas_thread():
        statistics = periodic.periodic_statistics(windows, plan.joined, plan.reference)
    statistics |= _losses(windows, plan.reaches)
    if plan.days:
        days = np.ascontiguousarray(block.transpose(0, 2, 1))
        cut = [
            (days[r], edges[span], its_gaps)
            for (r, span), its_gaps in zip(spans, gaps, strict=True)
        ]
        statistics |= _daily(cut, plan.days)
    for name, shares in plan.possibility.shares(block).items():
        statistics[name] = shares.repeat(n_windows, axis=0)
    statistics["trace"] = traces
    return {name: array.astype(np.float32) for name, array in statistics.items()}


def series_coordinates(layout: Layout) -> dict[str, Any]:
    return {
        "series": layout.keys,
        "variable": ("series", [series.variable for series in layout.series]),
        "site": ("series", [series.site for series in layout.series]),
        "units": ("series", [series.units for series in layout.series]),
    }


def _assemble(
    synthetic: Sequence[Found],
    observed: Sequence[Found],
    record: Record,
    plan: _Windows,
    count: int,
) -> xr.Dataset:
    variables = {}
    for name in filter(synthetic[0].__contains__, STATISTICS):
        statistic = STATISTICS[name]
        attrs = {"long_name": statistic.title}
        values = np.concatenate([part.pop(name) for part in synthetic])
        if statistic.dims[0] == "series" and name not in _OF_DIRECTIONS:
            values[:, plan.turns > 0] = np.nan
        dims = ("realization", "window", *statistic.dims)
        variables[name] = xr.Variable(dims, values.reshape(count, -1, *values.shape[1:]), attrs)
        if statistic.kind not in ("test", "rule"):
            windows = np.concatenate([part[name] for part in observed])
            known = np.isfinite(windows).sum(axis=0)
            mean = np.nansum(windows, axis=0) / np.where(known, known, np.nan)
            variables[f"{name}_record"] = xr.Variable(statistic.dims, mean, attrs)
    traces = np.concatenate([part["trace"] for part in synthetic])
    variables["trace"] = xr.Variable(("sample", "series", "period", "window_year"), traces)
    variables["record"] = xr.Variable(("year", "period", "series"), record.values)

    n_periods = record.values.shape[1]
    paired = np.array(plan.labels)[plan.reference.paired]
    coords = {
        **series_coordinates(record.layout),
        "series_a": paired,
        "series_b": paired,
        "year": record.years,
        "period": np.arange(1, n_periods + 1),
        "lag": np.arange(1, periodic.n_lags(n_periods) + 1),
        "annual_lag": np.arange(1, periodic.ANNUAL_LAGS + 1),
        "quantile": periodic.QUANTILES,
        "exceedance": periodic.EXCEEDANCES,
        "measure": ["mean", "largest"],
        "yield": plan.reference.yields,
    }
    if not np.isnan(places := grid_positions(record.layout)).all():
        coords |= {"x": ("series", places[0]), "y": ("series", places[1])}
    if plan.days:
        coords |= {"daily_lag": np.arange(1, daily.DAILY_LAGS + 1), "span": meteorology.SPANS}
        coords |= {"return_period": daily.RETURN_PERIODS, "rain_lag": links.RAIN_LAGS}
    if "wind_rose" in variables:
        coords["sector"] = np.arange(0, 360, 360 // N_SECTORS)
    return xr.Dataset(variables, coords)
