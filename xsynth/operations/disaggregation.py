"""Turn a monthly or weekly ensemble into a daily one."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.ensemble import blocks, labels, provenance
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.matching import pair_up
from xsynth.kernels import streams
from xsynth.kernels.marginals import coarsen
from xsynth.kernels.nowak import patterns, windows
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing
from xsynth.record import calendars
from xsynth.record.periods import MissingValues, Periods
from xsynth.record.timeline import Bins
from xsynth.record.variables import is_precipitation

_MIN_WINDOWS = 15  # one year's worth
_MAX_NEIGHBORS = 1000


class _Plan(NamedTuple):
    library: windows.Library
    unit: Floats  # of the library's values, by series
    summed: Array
    kinds: Array
    edges: Array
    key: Array
    rank_limits: Floats
    labels: list[str]


def disaggregate(
    obj: xr.Dataset | xr.DataArray,
    obs: xr.Dataset | xr.DataArray,
    *,
    seed: int | str | None,
    n_neighbors: int | None,
    smooth: bool | str | Mapping[str, bool | str],
    missing_values: MissingValues,
) -> Any:
    seed = provenance.resolve_seed(seed)
    pair = pair_up(obj, obs, {"missing_values": missing_values}, whole_record=False)
    ensemble, freq = pair.ensemble, pair.ensemble.timeline.step
    if freq not in calendars.PERIODS:
        raise ValueError(f"the ensemble is already {freq}; only months and weeks become days")
    bins = ensemble.bins(freq)
    checks.whole_number(
        "the number of years to make daily", bins.n_years, 1, checks.MAX_DAILY_YEARS
    )
    edges = _edges(ensemble, bins)
    record = pair.read_days()
    n_days, n_series = int(edges[-1] - edges[0]), len(record.layout.series)
    checks.task_size("one daily realization", n_days * n_series, "use fewer years or series")
    plan = _plan(record, ensemble, edges, seed, n_neighbors, smooth)

    expansion = math.ceil(n_days / ensemble.ds.sizes["time"])
    coarse = ensemble.stack(record.layout, pair.extra_dims, expansion)
    numbers = da.from_array(_stream_numbers(ensemble)[:, None, None], (coarse.chunks[-3], 1, 1))
    values = da.map_blocks(
        _block,
        coarse,
        numbers,
        blocks.shared(plan, "windows"),
        chunks=(*coarse.chunks[:-2], (n_days,), (n_series,)),
        meta=np.empty((0,) * coarse.ndim),
    )

    template = ensemble.layout(pair.extra_dims).template
    layout = replace(
        record.layout,
        template=template.copy(data={name: record.layout.numbers(name) for name in ensemble.names}),
    )
    coords: dict[Any, xr.Variable] = {
        **{name: c.variable for name, c in ensemble.ds.coords.items() if "time" not in c.dims},
        **labels.time_axis(ensemble.timeline.calendar, np.arange(edges[0], edges[-1] + 1)),
    }
    daily = labels.label(
        values, (*pair.extra_dims, "realization", "time"), layout, coords, ensemble.dtype
    )
    attrs = provenance.with_history(
        obj.attrs,
        "disaggregated to days after Nowak et al. (2010)",
        daily_seed=str(seed),
        daily_options=provenance.to_json({"n_neighbors": len(plan.rank_limits), "smooth": smooth}),
    )
    if isinstance(obj, xr.DataArray):
        return labels.as_array(daily, obj.name, attrs)
    return daily.assign_attrs(attrs)


def _edges(ensemble: Ensemble, bins: Bins) -> Array:
    """The day on which each of the ensemble's steps begins, and the day after the last."""
    if (np.diff(bins.index) == 1).all() and not _every_seventh_day(ensemble):
        return bins.edges[bins.index[0] : bins.index[-1] + 2]
    # Another tool's true weeks: a stamp starts its week, and Timeline centres one with bounds.
    days = ensemble.timeline.stamps // calendars.DAY
    days = days - (3 if ensemble.ds["time"].attrs.get("bounds") in ensemble.ds.variables else 0)
    return np.append(days, days[-1] + 7)


def _every_seventh_day(ensemble: Ensemble) -> bool:
    steps = np.diff(ensemble.timeline.stamps)
    return len(steps) >= 52 and bool((steps == 7 * calendars.DAY).all())


def _stream_numbers(ensemble: Ensemble) -> Array:
    """Whole-number labels key the random streams, so that a selection keeps its days."""
    numbers = ensemble.ds["realization"].to_numpy()
    return numbers.astype(np.int64) if numbers.dtype.kind in "iu" else np.arange(len(numbers))


def _plan(
    record: Periods,
    ensemble: Ensemble,
    edges: Array,
    seed: int,
    n_neighbors: int | None,
    smooth: Any,
) -> _Plan:
    unit = np.nanmean(np.abs(record.values), axis=0)
    unit[unit == 0] = 1
    days = np.ascontiguousarray(coarsen(record.values / unit).T)
    dates = calendars.to_cftime(ensemble.timeline.calendar, edges[:-1])
    shapes = np.column_stack([[d.month for d in dates], [d.day for d in dates], np.diff(edges)])
    shapes, kinds = np.unique(shapes, axis=0, return_inverse=True)
    years = record.bins.first_year + np.arange(record.bins.n_years + 1)
    starts = []
    for month, day, length in shapes:
        same_date = calendars.day_number(record.calendar, years, month, day) - record.bins.edges[0]
        starts.append(windows.complete_windows(days, same_date, length))
        if len(starts[-1]) < _MIN_WINDOWS:
            gappy = np.argsort(-np.isnan(days).sum(axis=1), kind="stable")[:3]
            raise ValueError(
                f"the record has only {len(starts[-1])} gap-free runs of {length} days that start "
                f"near {month:02d}-{day:02d}, and {_MIN_WINDOWS} are needed. Give a longer record, "
                f"or fill its gaps; most are in {listing(record.layout.labels[s] for s in gappy)}"
            )
    library = windows.build_library(days, _smooth(record, days, smooth), starts, shapes[:, 2])
    if n_neighbors is None:
        n_neighbors = round(math.sqrt(np.median(library.counts)))
    weights = 1 / np.arange(
        1, checks.whole_number("n_neighbors", n_neighbors, 1, _MAX_NEIGHBORS) + 1
    )
    key = streams.stream_key(seed, streams.DAILY)
    limits = np.cumsum(weights) / weights.sum()
    return _Plan(
        library, unit, record.summed, kinds.ravel(), edges, key, limits, record.layout.labels
    )


def _smooth(record: Periods, days: Floats, smooth: Any) -> Array:
    check = partial(checks.choice, allowed=("auto", True, False))
    asked = record.layout.per_series("smooth", smooth, "auto", check)
    rain = np.array([is_precipitation(s.variable, s.attrs) for s in record.layout.series])
    natural = windows.varies_smoothly(days)
    return ~rain & np.array([n if a == "auto" else a for a, n in zip(asked, natural, strict=True)])


def _block(coarse: Floats, numbers: Array, plan: _Plan) -> Floats:
    if not np.isfinite(coarse).all():
        *_, r, _, s = np.argwhere(~np.isfinite(coarse))[0]
        raise ValueError(
            f"{plan.labels[s]} has a missing or infinite value in realization {numbers[r, 0, 0]}; "
            "only a complete ensemble can be made daily"
        )
    lengths = np.diff(plan.edges)[:, None]
    targets = coarse / (np.where(plan.summed, lengths, 1) * plan.unit)
    days = np.empty((*coarse.shape[:-2], lengths.sum(), coarse.shape[-1]))
    realizations = np.array(numbers.ravel())
    for climate in np.ndindex(coarse.shape[:-3]):
        patterns.disaggregate(
            plan.library, targets[climate], plan.kinds, plan.edges, plan.key, realizations,
            plan.rank_limits, plan.unit, days[climate],
        )  # fmt: skip
    return days
