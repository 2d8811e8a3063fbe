"""Turn a monthly or weekly ensemble into a daily one."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.sizeof import sizeof

from xsynth import checks
from xsynth.ensemble import blocks, labels, provenance
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.population import MAX_CELLS, Population, without_population
from xsynth.handover.pairing import pair_up
from xsynth.kernels.adjustments.confining import Confined, confine
from xsynth.kernels.distributions.change_factors import COARSE, FINE, Summary, condense
from xsynth.kernels.networks.days import restore_means
from xsynth.kernels.networks.reconciliation import Weights, reconcile
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.nowak import choosing, windows
from xsynth.kernels.nowak.borrowing import borrow_days
from xsynth.kernels.nowak.choosing import Draws
from xsynth.kernels.nowak.guides import N_REGIONS
from xsynth.kernels.nowak.patterns import Patterns, Roles, has_floods, reach
from xsynth.kernels.runtime import Array, Floats, one_blas_thread
from xsynth.messages import listing, warn
from xsynth.operations.reference import by_period
from xsynth.record.meaning.quantities import Quantity, full_turn, is_water, quantity_of
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.series.network import network_of_totals
from xsynth.record.time import calendars
from xsynth.record.time.steps import has_fixed_weeks

_MIN_WINDOWS = 15  # one year's worth
_ENOUGH_WINDOWS = 150  # with as many wholly observed ones, none need be borrowed
# With fewer, days are borrowed from a series' own other years. That gives more patterns, and loses
# the daily links between the series.
_FEWEST_SHARED_WINDOWS = 22


class _Plan(NamedTuple):
    patterns: Patterns
    periods: choosing.Schedule
    seasons: Floats
    draws: Draws
    summed: Array
    limits: list[Confined]
    labels: list[str]
    network: tuple[Reaches, Weights] | None


@sizeof.register(_Plan)
def _size(plan: _Plan) -> int:
    """Dask would weigh a sample of the fields, and could miss the record."""
    return sum(map(sizeof, (*plan.patterns, *plan[1:])))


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
    # Gains are small differences, which single precision would blur.
    plain = network_of_totals(ensemble.layout(pair.extra_dims)) is None
    record = pair.read("daily", own_precision=plain)
    n_days, n_series = int(edges[-1] - edges[0]), len(record.layout.series)
    template = ensemble.layout(pair.extra_dims).template
    layout = replace(
        record.layout,
        template=template.copy(data={name: record.layout.numbers(name) for name in ensemble.names}),
    )
    population = _population_of_rain(ensemble, layout, record)
    options = {**options, "gaps": pair.options["gaps"]}
    limits = record.discovery.rules.laid_out(
        record.layout, record.summed, ensemble.timeline.calendar, np.arange(edges[0], edges[-1] + 1)
    )
    plan = _plan(*pair.with_gains(record), ensemble, limits, seed, options)

    expansion = math.ceil(n_days / ensemble.ds.sizes["time"])
    coarse = ensemble.stack(record.layout, pair.extra_dims, expansion)
    cuts = np.cumsum((0, *coarse.chunks[-2]))
    days = tuple(np.diff(edges[cuts]).tolist())
    if len(days) > 1:
        depth = {coarse.ndim - 2: reach(plan.patterns.per_year)}
        coarse = da.overlap.overlap(coarse, depth, boundary="none", allow_rechunk=False)
    numbers = da.from_array(_stream_numbers(ensemble)[:, None, None], (coarse.chunks[-3], 1, 1))
    values = blocks.map_chunks(
        _block,
        coarse,
        numbers,
        blocks.shared(cuts, "cuts"),
        blocks.shared(plan, "windows"),
        chunks=(*coarse.chunks[:-2], days, (n_series,)),
        meta=np.empty((0,) * coarse.ndim),
    )

    coords: dict[Any, xr.Variable] = {
        **{name: c.variable for name, c in ensemble.ds.coords.items() if "time" not in c.dims},
        **labels.time_axis(ensemble.timeline.calendar, np.arange(edges[0], edges[-1] + 1)),
    }
    if "realization" in coords:
        coords["realization"] = without_population(coords["realization"])
        coords["realization"].attrs |= population
    daily = labels.label(
        values, (*pair.extra_dims, "realization", "time"), layout, coords, ensemble.dtype
    )
    attrs = provenance.with_history(
        obj.attrs,
        "disaggregated to days after Nowak et al. (2010)",
        daily_seed=str(seed),
        daily_options=provenance.to_json(
            {"n_neighbors": len(plan.draws.size_limits), "smooth": smooth}
        ),
    )
    if isinstance(obj, xr.DataArray):
        return labels.as_array(daily, obj.name, attrs)
    return daily.assign_attrs(attrs)


def _population_of_rain(ensemble: Ensemble, layout: Layout, record: Periods) -> dict[str, str]:
    """The record's wet days in each month, at the level of the ensemble's own population."""
    rain = np.flatnonzero(layout.ask(quantity_of) == Quantity.PRECIPITATION)
    periods = Population.of(ensemble.ds, layout, [""] * len(layout.series))
    if not periods or not 0 < 12 * len(rain) * FINE <= MAX_CELLS * COARSE:
        return {}
    start_month, n_periods = periods.start_month, len(periods.cells)
    months = (calendars.fields(record.calendar, record.bins.edges[:-1])[1] - start_month) % 12
    days = by_period(record.values[:, rain].clip(0), months, 12, np.zeros(len(rain), bool))
    cells, lengths = condense(days, n_points=FINE), np.bincount(months) / record.bins.n_years
    daily, coarse = (
        np.prod(x.moments()[:2], axis=0) for x in (days, Summary.of_cells(periods.cells[:, rain]))
    )
    daily = daily * np.where(record.summed[rain], lengths[:, None] * 12 / n_periods, 1)
    if n_periods != 12:  # weeks do not fall into months, so the whole year sets the level
        daily, coarse = daily.mean(axis=0), coarse.mean(axis=0)
    cells[..., 1:] *= np.divide(coarse, daily, out=np.ones(daily.shape), where=daily * coarse > 0)[
        ..., None
    ]
    return Population(cells, start_month, 0, True).as_attrs(
        layout, ((s, "") for s in rain.tolist())
    )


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
    limits: list[Confined],
    seed: int,
    options: Mapping[str, Any],
) -> _Plan:
    """The values of `record` are used up."""
    layout, calendar, step = record.layout, ensemble.timeline.calendar, ensemble.timeline.step
    days, edges = np.ascontiguousarray(record.values.T), ensemble.step_edges()
    roles = _roles(record, days, reaches, options["smooth"])
    for s in np.flatnonzero(roles.rain):
        np.maximum(days[s], 0, out=days[s])  # rain is never negative, but for a model's noise
    shapes, kinds = np.unique(_shapes(calendar, edges), axis=0, return_inverse=True)
    years = record.bins.first_year + np.arange(record.bins.n_years + 1)

    def find(month: int, day: int, length: int) -> windows.Windows:
        same_date = calendars.day_number(record.calendar, years, month, day) - record.bins.edges[0]
        return windows.Windows(windows.complete_windows(complete, same_date, length), length)

    # What all periods share is learnt from one plain year, whatever part of time is asked for.
    year = _shapes("noleap", calendars.period_edges("noleap", step, 2001, 1, 1))
    complete = np.asarray(~np.isnan(days.sum(axis=0)))
    variables = np.array([series.variable for series in layout.series])
    for other_years, enough in ((False, _ENOUGH_WINDOWS), (True, _FEWEST_SHARED_WINDOWS)):
        if options["gaps"] == "fill" and min(len(find(*s).starts) for s in year) < enough:
            if other_years:
                _warn_of_lost_links(layout, days)
            days = borrow_days(days, variables[:, None] == variables, other_years=other_years)
            complete = np.asarray(~np.isnan(days.sum(axis=0)))
    needed, usual = ([find(*shape) for shape in which] for which in (shapes, year))
    for (month, day, length), found in zip(shapes, needed, strict=True):
        if len(found.starts) < _MIN_WINDOWS:
            gappy = np.argsort(-np.isnan(days).sum(axis=1), kind="stable")[:3]
            raise ValueError(
                f"the record has only {len(found.starts)} gap-free runs of {length} days that "
                f"start near {month:02d}-{day:02d}, and {_MIN_WINDOWS} are needed. Give a longer "
                f"record, or pass gaps='fill'; most gaps are in "
                f"{listing(layout.labels[s] for s in gappy)}"
            )
    network = (reaches, Weights.of_sample(days.T[:, None])) if reaches else None
    n_neighbors = options["n_neighbors"]
    if n_neighbors is None:
        n_neighbors = max(1, round(math.sqrt(np.median([len(w.starts) for w in usual]))))
    draws = Draws.of(seed, n_neighbors, "xsynth_uncertainty" in ensemble.attrs)
    seasons = calendars.share_of_year(record.calendar, record.bins.edges[:-1])
    with one_blas_thread():
        patterns = Patterns.of(days, seasons, roles, needed, usual)
    return _Plan(
        patterns,
        choosing.Schedule(kinds.ravel(), edges, _turns(ensemble, edges)),
        calendars.share_of_year(calendar, np.arange(edges[0], edges[-1])),
        draws,
        record.summed,
        limits,
        layout.labels,
        network,
    )


def _warn_of_lost_links(layout: Layout, days: Floats) -> None:
    if len(days) > 1:
        gappy = np.array(layout.labels)[np.isnan(days).any(axis=1)]
        warn(
            f"the series share under two years of days, so {listing(gappy)} took patterns from "
            "other years. Their months go together with the other series', but their days may "
            "not; a record in which all overlap for longer would mend that"
        )


def _turns(ensemble: Ensemble, edges: Array) -> Array:
    """0 and 1 by turns, and fixed by the calendar, so that a slice of time keeps its own."""
    timeline = ensemble.timeline
    if timeline.step == "monthly":
        return calendars.fields(timeline.calendar, edges[:-1])[1] % 2
    if has_fixed_weeks(timeline, ensemble.start_month()):
        return ensemble.bins("weekly").index % 2
    return edges[:-1] // 7 % 2


def _roles(record: Periods, days: Floats, reaches: Reaches | None, smooth: Any) -> Roles:
    layout = record.layout
    quantity = layout.ask(quantity_of)
    rain, store = quantity == Quantity.PRECIPITATION, quantity == Quantity.STORE
    water, passenger = layout.ask(is_water), layout.ask(full_turn) > 0
    # Evaporation has a ceiling, and so may a variable that does not say what it is.
    doubtful = water & np.isin(quantity, np.array([None, Quantity.OTHER_FLUX]))
    if reaches:
        doubtful[reaches.series] = doubtful[reaches.gain[reaches.gain >= 0]] = False
    for s in np.flatnonzero(doubtful):
        water[s] = has_floods(days[s])
    carried = np.array([asked is not False for asked in layout.per_series("smooth", smooth)])
    variables = np.unique([series.variable for series in layout.series], return_inverse=True)[1]
    kinds = [
        variables * (variables.max() < N_REGIONS),
        water,
        rain,
        store,
        passenger,
        layout.shifted,
        carried,
    ]
    family = np.unique(kinds, axis=1, return_inverse=True)[1].ravel()
    return Roles(
        water,
        rain,
        store,
        water & ~store,
        passenger,
        layout.shifted & ~passenger,
        carried & ~passenger,
        family,
    )


def _block(
    coarse: Floats, numbers: Array, cuts: Array, plan: _Plan, block_id: tuple[int, ...] = ()
) -> Floats:
    """`coarse` also has the periods on either side of its own that can bear on them."""
    if not np.isfinite(coarse).all():
        *_, s = np.argwhere(~np.isfinite(coarse))[0]
        raise ValueError(
            f"{plan.labels[s]} has a missing or infinite value; "
            "only a complete ensemble can be made daily"
        )
    first, stop = cuts[block_id[-2] :][:2].tolist()
    lead = min(first, reach(plan.patterns.per_year))
    periods = plan.periods.during(slice(first - lead, first - lead + coarse.shape[-2]))
    own, origin = slice(lead, lead + stop - first), plan.periods.edges[0]
    means = coarse.reshape(coarse.shape[-3:]) / np.where(
        plan.summed[: coarse.shape[-1]], np.diff(periods.edges)[:, None], 1
    )
    wanted = plan.network[0].with_gains(means) if plan.network else means
    seasons = plan.seasons[periods.edges[0] - origin : periods.edges[-1] - origin]
    days = plan.patterns.days(
        wanted, periods, seasons, np.array(numbers.ravel()), plan.draws, own
    ).swapaxes(1, 2)
    edges = periods.during(own).edges
    if plan.network:
        days = _on_network(days, np.ascontiguousarray(means[:, own]), edges, *plan.network)
    during = slice(edges[0] - origin, edges[-1] - origin)
    confine(days, [variable.during(during) for variable in plan.limits], edges - edges[0])
    return days.reshape(*coarse.shape[:-2], *days.shape[1:])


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
