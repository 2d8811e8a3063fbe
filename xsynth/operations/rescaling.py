"""Stress scenarios: change each period's mean and standard deviation, or shift it."""

import math
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks, labels, provenance
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.population import Population, without_population
from xsynth.handover.changes import Changes, read_changes
from xsynth.handover.factors import Axes
from xsynth.kernels.adjustments.confining import Confined, confine
from xsynth.kernels.distributions import change_factors, storms
from xsynth.kernels.distributions.change_factors import Summary
from xsynth.kernels.networks.tree import Tree
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.operations import reference
from xsynth.operations.inflows import realizations_of
from xsynth.operations.reference import Baseline, Rescaled
from xsynth.options.declared import Factor
from xsynth.record.limits.rules import Rules
from xsynth.record.periods import summed_series
from xsynth.record.series.layout import Layout
from xsynth.record.series.network import Network, network_of_totals
from xsynth.record.time import calendars
from xsynth.record.time.steps import OwnSteps

_CELLS_AT_ONCE = 50_000  # whose maps are fitted together; more take more memory
# In a chunk that is checked against its population. Fewer would hide a smaller change, and more
# would be generated for every realization that is selected.
_CHECKED_YEARS = 2_000
_LISTED_NUMBERS = 24


class _Plan(NamedTuple):
    """Steps of one kind are in the same period, and have the same factors."""

    changes: Changes
    subject: Rescaled
    kinds: Array  # (step,)
    examples: Array  # (kind,): a step of each
    periods: Array  # (kind,)
    months: Array  # (kind,)
    edges: list[Array]  # of the chunks of the realizations, and of time
    grid: tuple[int, ...]
    tree: Tree | None  # on a network it is the gains that change
    limits: list[Confined]
    months_of_days: Array | None  # the step at which each begins, and the end

    def during(self, steps: slice) -> "_Plan":
        days = self.months_of_days
        if days is not None:
            days = days[(days >= steps.start) & (days <= steps.stop)] - steps.start
        return self._replace(
            subject=self.subject.during(steps),
            kinds=self.kinds[steps],
            limits=[variable.during(steps) for variable in self.limits],
            months_of_days=days,
        )

    def at(self, case: int, rows: Array) -> list[Floats]:
        """Each of the `Changes`, by (realization or 1, kind or 1, series)."""
        return [numbers.at(case, rows, self.examples, self.months) for numbers in self.changes]


def rescale(
    obj: xr.Dataset | xr.DataArray,
    *,
    mean: Factor,
    std: Factor | None,
    shift: Factor | None,
    extremes: Factor | None,
) -> Any:
    ensemble = Ensemble.of(obj)
    layout = ensemble.layout()
    network, carried = network_of_totals(layout), Network.carried_by(layout.template)
    as_gains = network or (carried if carried and carried.holds == "gains" else None)
    suffixes = as_gains.suffixes(layout) if as_gains else [""] * len(layout.series)
    population = Population.of(ensemble.ds, layout, suffixes)
    start_month = population.start_month if population else ensemble.start_month()
    axes, periods, n_periods = _axes(ensemble, layout, start_month)
    daily = ensemble.timeline.step == "daily"
    if population and (len(population.cells) != n_periods or population.daily != daily):
        population = None
    if extremes is not None and not daily:
        raise ValueError("extremes applies to days; disaggregate first, then rescale")
    changes, grid = read_changes(axes, mean, std, shift, extremes)
    subject = Rescaled(periods, n_periods, population, layout.shifted, layout.labels)

    values = stacked = ensemble.stack(layout)
    tree = network.tree(layout) if network else None
    plan, distributions = _plan(changes, subject, ensemble, axes, grid.shape, tree), None
    if std is not None and _reshaped(plan, len(values), "std").any():
        if ensemble.timeline.step not in calendars.PERIODS:
            raise ValueError("std applies to months or weeks; rescale first, then disaggregate")
        distributions = reference.lazy_reference(_as_gains(values, tree), subject)
        values = _in_long_chunks(values, len(periods) / n_periods) if population else values
    elif extremes is not None and (stormy := _reshaped(plan, len(values), "extremes")).any():
        if tree and stormy[tree.series].any():
            raise ValueError(
                "extremes= cannot keep a network; apply it to synth.gains(), and then take "
                "synth.totals()"
            )
        distributions = reference.lazy_storms(values, subject, stormy)
    changed = blocks.map_chunks(
        _block,
        values,
        blocks.shared(
            plan._replace(edges=[np.cumsum((0, *x)) for x in values.chunks[:2]]), "factors"
        ),
        distributions,
        new_axis=list(range(grid.ndim)) or None,
        chunks=(*((1,) * size for size in grid.shape), *values.chunks),
        meta=np.empty((0,) * (grid.ndim + 3)),
    ).rechunk({grid.ndim: stacked.chunks[0]})

    given = {"mean": mean, "std": std, "shift": shift, "extremes": extremes}
    event = "rescaled with " + ", ".join(
        f"{name}={_describe(value)}" for name, value in given.items() if value is not None
    )
    differs = provenance.made_to_differ(ensemble.attrs, f"it was {event}")
    attrs = provenance.with_history(obj.attrs, event, made_to_differ=differs)
    coords = {name: c.variable for name, c in {**grid.coords, **ensemble.ds.coords}.items()}
    if "realization" in coords:
        coords["realization"] = without_population(coords["realization"])
        coords["realization"].attrs |= provenance.travelling_attrs(attrs)
        if population and not grid.ndim and (after := _changed(population, plan)):
            coords["realization"].attrs |= after.as_attrs(layout, enumerate(suffixes))
    result = labels.label(
        changed, (*grid.dims, "realization", "time"), layout, coords, ensemble.dtype
    )
    if isinstance(obj, xr.DataArray):
        return labels.as_array(result, obj.name, attrs)
    others = {n: v.variable for n, v in ensemble.ds.data_vars.items() if n not in result.variables}
    return result.assign(others).assign_attrs(attrs)


def _axes(ensemble: Ensemble, layout: Layout, start_month: int) -> tuple[Axes, Array, int]:
    """With each step's period, and how many a year has. The steps need not follow one another."""
    timeline = ensemble.timeline
    if timeline.step == "monthly" and len(np.unique(timeline.stamps)) < len(timeline.stamps):
        raise ValueError("the ensemble has two steps in one month; correct its dates")
    freq = "weekly" if timeline.step == "weekly" else "monthly"
    steps, n_periods = OwnSteps.of(timeline, start_month), calendars.PERIODS[freq]
    spans = steps.edges[steps.places], steps.edges[steps.places + 1]
    axes = Axes(layout, realizations_of(ensemble.ds), timeline.calendar, *spans, start_month)
    return axes, timeline.bins(freq, start_month).index % n_periods, n_periods


def _plan(
    changes: Changes,
    subject: Rescaled,
    ensemble: Ensemble,
    axes: Axes,
    grid: tuple[int, ...],
    tree: Tree | None,
) -> _Plan:
    months = axes.months
    times = [part.times for numbers in changes for part in numbers.parts if len(part.times)]
    keys = subject.periods * 12 + months
    for positions in times:
        keys = np.unique(keys, return_inverse=True)[1] * (positions.max() + 1) + positions
    _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True)
    edges = None
    if ensemble.timeline.step == "daily":
        edges = np.flatnonzero(np.diff(months, prepend=-1, append=-1))
    limits = _limits(ensemble, axes)
    return _Plan(
        changes,
        subject,
        kinds,
        examples,
        subject.periods[examples],
        months[examples],
        [],
        grid,
        tree,
        limits,
        edges,
    )


def _limits(ensemble: Ensemble, axes: Axes) -> list[Confined]:
    """Those that the ensemble was made with or, for another tool's, those of its names."""
    layout, stated = axes.layout, ensemble.attrs.get("xsynth_rules")
    rules = Rules.from_json(str(stated)) if stated else Rules.by_name(layout)
    summed = summed_series(layout, "auto", ensemble.timeline, quiet=True)
    # Steps need not follow one another, so each is laid out with the gap after it.
    days = np.column_stack([axes.starts, axes.ends]) // calendars.DAY
    days[:, 1] = np.maximum(days[:, 1], days[:, 0] + 1)
    edges, places = np.unique(days, return_inverse=True)
    variables = rules.laid_out(layout, summed, axes.calendar, edges)
    return [variable.during(places.reshape(days.shape)[:, 0]) for variable in variables]


def _reshaped(plan: _Plan, count: int, other: str) -> Array:
    """By series: whether the `other` factor ever differs from that of its mean."""
    varies = any(numbers.varies("realization") for numbers in plan.changes)
    rows = [np.array([row]) for row in range(count if varies else 1)]
    found = np.zeros(len(plan.subject.labels), bool)
    for case, row in product(range(math.prod(plan.grid)), rows):
        factors = dict(zip(Changes._fields, plan.at(case, row), strict=True))
        found |= (factors["mean"] != factors[other]).any(axis=(0, 1))
    return found


def _as_gains(values: da.Array, tree: Tree | None) -> da.Array:
    return (
        values
        if tree is None
        else blocks.map_chunks(_gains, values, blocks.shared(tree, "tree"), meta=values._meta)
    )


def _gains(totals: Floats, tree: Tree) -> Floats:
    return tree.gains(totals)


def _in_long_chunks(values: da.Array, years_each: float) -> da.Array:
    least = min(math.ceil(_CHECKED_YEARS / years_each), blocks.auto_chunk(values[0].size))
    sizes = [0]
    for size in values.chunks[0]:
        sizes[-1:] = [sizes[-1] + size] if sizes[-1] < least else [sizes[-1], size]
    return values.rechunk({0: tuple(sizes)})


def _changed(population: Population, plan: _Plan) -> Population | None:
    """What the result is drawn from, if that is still one distribution for each period."""
    if any(numbers.varies(axis) for numbers in plan.changes for axis in ("realization", "time")):
        return None
    periods, cells = plan.periods, population.cells.copy()
    mean, std, shift, extremes, _ = np.broadcast_arrays(
        *plan.at(0, np.zeros(1, int)), cells[periods, :, 0]
    )
    if (mean != extremes).any():
        return None
    maps = change_factors.multiplying(mean[0])
    if (mean != std).any():
        summary = Summary.of_cells(cells[periods])
        maps = change_factors.fit_maps(summary, mean[0], std[0], plan.subject.shifted)[0]
    cells[periods] = change_factors.changed_cells(cells[periods], maps)
    cells[periods, :, 1:] += shift[0, ..., None]
    return population._replace(cells=cells)


def _block(
    values: Floats, plan: _Plan, distributions: Baseline | None, block_id: tuple[int, ...] = ()
) -> Floats:
    case = int(np.ravel_multi_index(block_id[:-3], plan.grid)) if plan.grid else 0
    rows, steps = (edges[i : i + 2] for edges, i in zip(plan.edges, block_id[-3:-1], strict=True))
    plan = plan.during(slice(*steps))
    mean, std, shift, extremes = plan.at(case, np.arange(*rows))

    def by_step(numbers: Floats) -> Floats:
        return numbers[:, plan.kinds] if numbers.shape[1] > 1 else numbers

    totals, tree = values, plan.tree
    if (
        tree
        and distributions is None
        and (mean[..., tree.series] == mean[..., tree.series[:1]]).all()
    ):
        tree = None  # one factor for the whole river
    values = tree.gains(totals) if tree else totals
    if distributions is None:
        changed = values * by_step(mean)
    elif plan.months_of_days is not None:
        changed = _with_storms(
            values, by_step(mean), by_step(_storm_maps(mean, extremes, plan, distributions)), plan
        )
    else:
        if not case:
            reference.check(values, plan.subject, distributions)
        changed = change_factors.apply_maps(values, by_step(_maps(mean, std, plan, distributions)))
    if shift.any():
        changed += by_step(shift)
    if tree:
        changed = tree.totals(changed, never_negative=totals >= 0)
    if plan.limits:
        _confine(changed, totals, plan)
    return changed.reshape((1,) * len(plan.grid) + changed.shape)


def _confine(changed: Floats, before: Floats, plan: _Plan) -> None:
    asked = np.nanmean(changed, axis=(0, 1))
    confine(changed, plan.limits, plan.months_of_days, before)
    change, lost = (abs(asked - np.nanmean(x, axis=(0, 1))) for x in (before, changed))
    if (short := lost > np.maximum(0.1 * change, 0.02 * np.nanstd(before, axis=(0, 1)))).any():
        warn(
            f"{listing(np.array(plan.subject.labels)[short])} was held to its limits or its order, "
            "so its mean is not the one that was asked for; change related variables together"
        )


def _with_storms(values: Floats, mean: Floats, maps: Floats, plan: _Plan) -> Floats:
    """A part, such as snowfall, changes on each day as its whole does, and then by its own mean."""
    plain, changed = values * mean, change_factors.apply_maps(values, maps)
    for variable in plan.limits:
        for own, wholes, above in variable.ties:
            if not above and not plan.subject.shifted[wholes].any():
                whole, parts = plain[..., wholes], variable.columns[own]
                ratio = np.divide(
                    changed[..., wholes], whole, out=np.ones(whole.shape), where=whole > 0
                )
                changed[..., parts] = np.where(
                    ratio == 1, changed[..., parts], plain[..., parts] * ratio
                )
    return changed


def _storm_maps(mean: Floats, extremes: Floats, plan: _Plan, distributions: Baseline) -> Floats:
    """(realization or 1, kind, series, 3)."""
    months, periods = Summary.of_cells(distributions.cells), plan.periods
    heavy, days = storms.percentile(months), Summary(*(part[periods] for part in months))
    mean, extremes, _ = np.broadcast_arrays(mean, extremes, days.zeros)
    fits = [storms.fit_storm_maps(days, heavy, m, e) for m, e in zip(mean, extremes, strict=True)]
    maps, missed = map(np.array, zip(*fits, strict=True))
    missed |= (mean != extremes) & np.isnan(heavy)
    if missed.any():
        at = tuple(np.argwhere(missed)[0])
        raise ValueError(
            f"{plan.subject.labels[at[2]]} cannot have {mean[at]:g} times its mean in month "
            f"{plan.months[at[1]] + 1} and {extremes[at]:g} times its heaviest days, with the same "
            "days wet; bring mean and extremes closer together"
        )
    return maps


def _maps(mean: Floats, std: Floats, plan: _Plan, distributions: Baseline) -> Floats:
    """(realization or 1, kind, series, 3)."""
    subject, periods = plan.subject, plan.periods
    summary = Summary.of_cells(distributions.cells[periods])
    mean, std, _ = np.broadcast_arrays(mean, std, summary.zeros)
    maps, missed = np.empty((*mean.shape, 3)), np.zeros(summary.zeros.shape, bool)
    group = max(1, _CELLS_AT_ONCE // missed.size)
    for rows in (slice(first, first + group) for first in range(0, len(mean), group)):
        maps[rows], short = change_factors.fit_maps(summary, mean[rows], std[rows], subject.shifted)
        missed |= short.any(axis=0)
    if missed.any():
        cells = {
            f"{subject.labels[s]} in period {periods[k] + 1}": 0 for k, s in np.argwhere(missed)
        }
        warn(
            "the std factor is out of reach, with zeros kept and no value below zero, for "
            f"{listing(cells)}; the mean is met there, and the spread comes as near as it can"
        )
    return maps


def _describe(factor: Any) -> str:
    if isinstance(factor, xr.DataArray):
        values, along = factor.to_numpy(), f" along ({', '.join(map(str, factor.dims))})"
        if values.size > _LISTED_NUMBERS:
            return f"{values.min():g} to {values.max():g}{along}"
        return f"{values.tolist()}{along * bool(factor.ndim)}"
    if hasattr(factor, "items"):
        return "{" + ", ".join(f"{key}: {_describe(item)}" for key, item in factor.items()) + "}"
    return str(factor)
