"""Turn a monthly or weekly ensemble into a daily one."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.ensemble import blocks, labels, provenance
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.population import without_population
from xsynth.handover.pairing import pair_up
from xsynth.kernels import streams
from xsynth.kernels.distributions.marginals import coarsen
from xsynth.kernels.networks.days import restore_means
from xsynth.kernels.networks.reconciliation import Weights, reconcile
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.nowak import patterns, windows
from xsynth.kernels.nowak.borrowing import borrow_days
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing
from xsynth.record import calendars
from xsynth.record.periods import Periods
from xsynth.record.quantities import Quantity, quantity_of

_MIN_WINDOWS = 15  # one year's worth
_ENOUGH_WINDOWS = 150  # with as many wholly observed ones, none need be borrowed


class _Plan(NamedTuple):
    library: windows.Library
    unit: Floats  # of the library's values, by series
    origin: Floats  # from which they are measured
    summed: Array
    kinds: Array
    edges: Array
    key: Array
    rank_limits: Floats
    labels: list[str]
    network: tuple[Reaches, Weights] | None


def disaggregate(
    obj: xr.Dataset | xr.DataArray,
    obs: xr.Dataset | xr.DataArray,
    options: Mapping[str, Any],
) -> Any:
    seed, smooth = provenance.resolve_seed(options["seed"]), options["smooth"]
    pair = pair_up(obj, obs, options, whole_record=False)
    ensemble, freq = pair.ensemble, pair.ensemble.timeline.step
    if freq not in calendars.PERIODS:
        raise ValueError(f"the ensemble is already {freq}; only months and weeks become days")
    n_years = ensemble.bins(freq).n_years
    checks.whole_number("the number of years to make daily", n_years, 1, checks.MAX_DAILY_YEARS)
    edges = ensemble.step_edges()
    record = pair.read("daily")
    n_days, n_series = int(edges[-1] - edges[0]), len(record.layout.series)
    checks.task_size("one daily realization", n_days * n_series, "use fewer years or series")
    plan = _plan(
        *pair.with_gains(record), ensemble, edges, seed, {**options, "gaps": pair.options["gaps"]}
    )

    expansion = math.ceil(n_days / ensemble.ds.sizes["time"])
    coarse = ensemble.stack(record.layout, pair.extra_dims, expansion)
    numbers = da.from_array(_stream_numbers(ensemble)[:, None, None], (coarse.chunks[-3], 1, 1))
    values = blocks.map_chunks(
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
    if "realization" in coords:
        coords["realization"] = without_population(coords["realization"])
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


def _stream_numbers(ensemble: Ensemble) -> Array:
    """Labels key the random streams, so that a selection keeps its days."""

    def number(label: Any) -> int:
        if isinstance(label, int) or (isinstance(label, float) and label.is_integer()):
            return int(label) % 2**63
        return int.from_bytes(hashlib.sha256(str(label).encode()).digest()[:7])

    return np.array([number(label) for label in ensemble.ds["realization"].to_numpy().tolist()])


def _shapes(calendar: str, edges: Array) -> Array:
    """(period, 3): the month, day and length of each."""
    return np.column_stack([*calendars.fields(calendar, edges[:-1])[1:], np.diff(edges)])


def _plan(
    record: Periods,
    reaches: Reaches | None,
    ensemble: Ensemble,
    edges: Array,
    seed: int,
    options: Mapping[str, Any],
) -> _Plan:
    shifted, rain = record.layout.shifted, _is_rain(record)
    origin = np.where(shifted, np.nanmean(record.values, axis=0), 0)
    # Rain is never negative, so a value that is can only be a model's noise.
    values = np.where(rain & (record.values < 0), 0, record.values - origin)
    unit = np.nanmean(np.abs(values), axis=0)
    unit[unit == 0] = 1
    days = np.ascontiguousarray(coarsen(values / unit).T)
    shapes, kinds = np.unique(
        _shapes(ensemble.timeline.calendar, edges), axis=0, return_inverse=True
    )
    years = record.bins.first_year + np.arange(record.bins.n_years + 1)

    def find(month: int, day: int, length: int) -> windows.Windows:
        same_date = calendars.day_number(record.calendar, years, month, day) - record.bins.edges[0]
        return windows.Windows(windows.complete_windows(days, same_date, length), length)

    # What all periods share is learnt from one plain year, whatever part of time is asked for.
    year = _shapes("noleap", calendars.period_edges("noleap", ensemble.timeline.step, 2001, 1, 1))
    smooth = ~rain & _smooth(record, days, options["smooth"])
    if options["gaps"] == "fill" and min(len(find(*s).starts) for s in year) < _ENOUGH_WINDOWS:
        variables = np.array([series.variable for series in record.layout.series])
        days = borrow_days(days, variables[:, None] == variables)
    needed, usual = ([find(*shape) for shape in which] for which in (shapes, year))
    for (month, day, length), found in zip(shapes, needed, strict=True):
        if len(found.starts) < _MIN_WINDOWS:
            gappy = np.argsort(-np.isnan(days).sum(axis=1), kind="stable")[:3]
            raise ValueError(
                f"the record has only {len(found.starts)} gap-free runs of {length} days that "
                f"start near {month:02d}-{day:02d}, and {_MIN_WINDOWS} are needed. Give a longer "
                f"record, or pass gaps='fill'; most gaps are in "
                f"{listing(record.layout.labels[s] for s in gappy)}"
            )
    library = windows.build_library(days, shifted, smooth, needed, usual)
    n_neighbors = options["n_neighbors"]
    if n_neighbors is None:
        n_neighbors = max(1, round(math.sqrt(np.median([len(w.starts) for w in usual]))))
    weights = 1 / np.arange(1, n_neighbors + 1)
    key = streams.stream_key(seed, streams.DAILY)
    limits = np.cumsum(weights) / weights.sum()
    network = None
    if reaches:
        network = reaches, Weights.of_sample((days.T * unit)[:, None])
    return _Plan(
        library, unit, origin, record.summed, kinds.ravel(), edges, key, limits,
        record.layout.labels, network,
    )  # fmt: skip


def _is_rain(record: Periods) -> Array:
    kinds = (quantity_of(series.variable, series.attrs) for series in record.layout.series)
    return np.array([kind is Quantity.PRECIPITATION for kind in kinds])


def _smooth(record: Periods, days: Floats, smooth: Any) -> Array:
    asked, natural = record.layout.per_series("smooth", smooth), windows.varies_smoothly(days)
    return np.array([n if a == "auto" else a for a, n in zip(asked, natural, strict=True)])


def _block(coarse: Floats, numbers: Array, plan: _Plan) -> Floats:
    if not np.isfinite(coarse).all():
        *_, s = np.argwhere(~np.isfinite(coarse))[0]
        raise ValueError(
            f"{plan.labels[s]} has a missing or infinite value; "
            "only a complete ensemble can be made daily"
        )
    lengths, n_series = np.diff(plan.edges)[:, None], coarse.shape[-1]
    means = coarse / np.where(plan.summed[:n_series], lengths, 1)
    targets = (
        (plan.network[0].with_gains(means) if plan.network else means) - plan.origin
    ) / plan.unit
    days = np.empty((*coarse.shape[:-2], lengths.sum(), targets.shape[-1]))
    realizations = np.array(numbers.ravel())
    for climate in np.ndindex(coarse.shape[:-3]):
        patterns.disaggregate(
            plan.library, targets[climate], plan.kinds, plan.edges, plan.key, realizations,
            plan.rank_limits, plan.unit, days[climate],
        )  # fmt: skip
    if plan.origin.any():
        days += plan.origin
    return _on_network(days, means, plan.edges, *plan.network) if plan.network else days


def _on_network(
    days: Floats, means: Floats, edges: Array, reaches: Reaches, weights: Weights
) -> Floats:
    """Totals and gains have each taken their own days from a window, which nearly add up."""
    totals = reconcile(days.reshape(-1, 1, days.shape[-1]), np.zeros(1, int), reaches, weights)
    by_realization, wanted = (
        a.reshape(-1, n, means.shape[-1])
        for a, n in ((totals, days.shape[-2]), (means, means.shape[-2]))
    )
    restore_means(by_realization, edges - edges[0], wanted, reaches.tree.gains(wanted), reaches)
    return by_realization.reshape(*days.shape[:-1], -1)
