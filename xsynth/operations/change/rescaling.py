"""Stress scenarios: change each period's mean and standard deviation, or shift it."""

import math
import warnings
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xsynth.ensemble import blocks, claims, labels, scenarios
from xsynth.ensemble.carried import Population
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.provenance import Provenance
from xsynth.ensemble.scenarios import BESIDE_THE_MEAN
from xsynth.handover.factors import Axes
from xsynth.kernels.distributions import change_factors
from xsynth.kernels.distributions.change_factors import Summary
from xsynth.kernels.networks.tree import Tree
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import warn
from xsynth.operations.change import reference
from xsynth.operations.change.changes import Asked, Changes, read_changes
from xsynth.operations.change.reference import Rescaled
from xsynth.operations.change.rescaled_chunks import RescalePlan, rescaled_chunk
from xsynth.operations.inflows import realizations_of
from xsynth.options.declared import Factor
from xsynth.record.limits.rules import Rules, columns_of, laid_out
from xsynth.record.series.layout import Layout
from xsynth.record.series.network import Network, holds_gains, network_of_totals
from xsynth.record.time import calendars

# A chunk is checked against its population on this many years. Fewer would hide a smaller change,
# and more would be generated for every realization that is selected.
_CHECKED_YEARS = 2_000
_LISTED_NUMBERS = 24  # The ensemble's attributes list this many factors, or else their range.


def rescale(
    obj: xr.Dataset | xr.DataArray,
    *,
    mean: Factor,
    std: Factor | None,
    shift: Factor | None,
    extremes: Factor | None,
    kind: Any = None,
) -> Any:
    ensemble = Ensemble.of(obj, {"kind": kind})
    layout, fine = ensemble.layout(), ensemble.timeline.step not in calendars.PERIODS
    if extremes is not None and not fine:
        raise ValueError("extremes applies to days or hours; disaggregate first, then rescale")
    axes, periods, n_periods = _axes(ensemble, layout)
    summed = layout.summed
    asked = read_changes(axes, summed, mean, std, shift, extremes)
    on_totals = _is_for_totals(asked.changes, layout)
    suffixes = _suffixes(layout, on_totals)
    population = ensemble.provenance.population(layout, suffixes)
    if population and (len(population.cells) != n_periods or population.daily != fine):
        population = None
    subject = Rescaled(periods, n_periods, population, layout.shifted, layout.labels)
    plan = _plan(asked, subject, ensemble, axes, summed, on_totals)

    if plan.settled or ensemble.provenance.rules(layout).ceilings:
        claims.warn_if_joined(ensemble, "otherwise their limits and given days may be wrong")
    values = stacked = ensemble.stack(layout, watches=claims.on_given_days(ensemble, layout))
    baseline, tree = None, plan.tree
    if std is not None and _reshaped(plan, len(values), "std").any():
        if fine:
            raise ValueError("std applies to months or weeks; rescale first, then disaggregate")
        ensemble.provenance.warn_if_population_is_lost(layout)
        baseline = reference.lazy_reference(_as_gains(values, None if on_totals else tree), subject)
        values = _in_long_chunks(values, len(periods) / n_periods) if population else values
    elif extremes is not None and (stormy := _reshaped(plan, len(values), "extremes")).any():
        if tree and stormy[tree.series].any():
            raise ValueError(
                "extremes= cannot keep a network; apply it to synth.gains(), and then take "
                "synth.totals()"
            )
        ensemble.provenance.warn_if_population_is_lost(layout)
        steps_per_day = calendars.DAY // ensemble.timeline.step_seconds
        plan = plan._replace(wholes=_wholes(ensemble.provenance.rules(layout), layout, stormy))
        baseline = reference.lazy_storms(values, subject, stormy & (plan.wholes < 0), steps_per_day)
    grid = asked.grid
    changed = blocks.map_places(
        rescaled_chunk,
        values,
        blocks.shared(plan, "factors"),
        baseline,
        new_axis=list(range(grid.ndim)) or None,
        chunks=(*((1,) * size for size in grid.shape), *values.chunks),
    ).rechunk({grid.ndim: stacked.chunks[0]})

    given = {"mean": mean, "std": std, "shift": shift, "extremes": extremes}
    event = "rescaled with " + ", ".join(
        f"{name}={_describe(value)}" for name, value in given.items() if value is not None
    )
    after = _changed(population, plan) if population and not grid.ndim else None
    provenance = _remembering(ensemble, plan, grid).extended(event, f"it was {event}")
    wanted = [name for name, value in given.items() if value is not None]
    provenance = scenarios.with_asked(provenance, layout, grid, _ends(plan, wanted))
    provenance = provenance.with_population(layout, after, list(enumerate(suffixes)))
    coords = {name: c.variable for name, c in {**grid.coords, **ensemble.ds.coords}.items()}
    dims = *grid.dims, "realization", "time"
    result = labels.label(changed, dims, layout, coords, ensemble.dtype)
    others = {n: v.variable for n, v in ensemble.ds.data_vars.items() if n not in result.variables}
    return provenance.attach(result.assign(others))


def _axes(ensemble: Ensemble, layout: Layout) -> tuple[Axes, Array, int]:
    """With each step's period, and how many a year has. The steps need not follow one another."""
    timeline, start_month = ensemble.timeline, ensemble.start_month
    if timeline.step == "monthly" and len(np.unique(timeline.stamps)) < len(timeline.stamps):
        raise ValueError("the ensemble has two steps in one month; correct its dates")
    freq = "weekly" if timeline.step == "weekly" else "monthly"
    steps, n_periods = timeline.own_steps(start_month), calendars.PERIODS[freq]
    axes = Axes(layout, realizations_of(ensemble.ds), steps.axis[steps.index])
    return axes, timeline.bins(freq, start_month).index % n_periods, n_periods


def _is_for_totals(changes: Changes, layout: Layout) -> bool:
    """A model's change is measured on a network's totals. Any other is meant for its gains."""
    measured = any(stated.of_totals for stated in changes.mean.stated)
    if measured and holds_gains(layout.template):
        warn(
            "these change factors were measured on totals, but the ensemble holds the gains "
            "between gauges. Rescale its synth.totals(), or measure them on the model's gains"
        )
    return measured and network_of_totals(layout) is not None


def _suffixes(layout: Layout, on_totals: bool) -> list[str]:
    """By series: what marks its gain in the population, if it is that which is changed."""
    network = Network.carried_by(layout.template)
    as_gains = holds_gains(layout.template) or (network_of_totals(layout) and not on_totals)
    return network.suffixes(layout) if network and as_gains else [""] * len(layout.series)


def _plan(
    asked: Asked, subject: Rescaled, ensemble: Ensemble, axes: Axes, summed: Array, on_totals: bool
) -> RescalePlan:
    layout, months, changes = axes.layout, axes.time.months, asked.changes
    times = [part.times for numbers in changes for part in numbers.parts if len(part.times)]
    keys = subject.periods * 12 + months
    for positions in times:
        keys = np.unique(keys, return_inverse=True)[1] * (positions.max() + 1) + positions
    kinds = pd.factorize(keys)[0]
    examples = np.empty(kinds.max() + 1, np.int64)
    examples[kinds] = np.arange(len(kinds))
    fine, network = axes.time.step not in calendars.PERIODS, network_of_totals(layout)
    recent = ensemble.provenance.recent(layout, axes.time)
    return RescalePlan(
        changes,
        subject,
        kinds,
        examples,
        periods=subject.periods[examples],
        months=months[examples],
        grid=asked.grid.shape,
        tree=network.tree(layout) if network else None,
        on_totals=on_totals,
        limits=laid_out(ensemble.provenance.rules(layout), layout, summed, axes.time),
        month_edges=np.flatnonzero(np.diff(months, prepend=-1, append=-1)) if fine else None,
        days=axes.time.days,
        shift_by_day=asked.shift_by_day,
        wholes=np.full(len(layout.series), -1),
        settled=recent and recent.settled(axes.time, summed),
    )


def _wholes(rules: Rules, layout: Layout, stormy: Array) -> Array:
    """By series: the largest `stormy` one of which it is a part, or else -1."""
    wholes = np.full(len(layout.series), -1)
    columns = columns_of(layout, {name for pair in rules.order for name in pair})
    lower = {name for name, _ in rules.order}
    for part, whole in rules.order:
        for place, s in columns[part].items() if whole not in lower else ():
            if (other := columns[whole].get(place)) is not None and stormy[other]:
                wholes[s] = other
    return wholes


def _remembering(ensemble: Ensemble, plan: RescalePlan, grid: xr.DataArray) -> Provenance:
    """With the new scenarios, and the factors by which `disaggregate` can tell them alike."""
    mean, layout, months = plan.changes.mean, ensemble.layout(), np.arange(12)
    factors = None
    plain = not (mean.varies("realization") or mean.varies("time"))
    if plain and grid.size * len(layout.series) <= blocks.CHUNK_VALUES // 12:
        factors = np.empty((grid.size, 12, len(layout.series)))
        factors[:] = [mean.at(case, months[:1], months, months)[0] for case in range(grid.size)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A doubt about the sites changes nothing here.
        earlier = ensemble.scenarios
    provenance = ensemble.provenance.without_likely_range()
    return scenarios.with_factors(provenance, layout, earlier, grid, factors)


def _ends(plan: RescalePlan, changes: list[str]) -> dict[str, Floats]:
    """The (case, 2, series) lowest and highest of each, with any factor of the mean taken out."""
    by_change = {}
    for name in changes:
        numbers = getattr(plan.changes, name)
        by_change[name] = np.empty((math.prod(plan.grid), 2, len(numbers.stated)))
        for series, values, _ in numbers.parts:
            ends = [pick(values, axis=(1, 2, 3)) for pick in (np.min, np.max)]
            by_change[name][..., series] = np.stack(ends, axis=1)
    return by_change | {
        name: by_change[name] / by_change["mean"] for name in BESIDE_THE_MEAN if name in by_change
    }


def _reshaped(plan: RescalePlan, count: int, other: str) -> Array:
    """By series: whether the `other` factor ever differs from that of its mean."""
    varies = any(numbers.varies("realization") for numbers in plan.changes)
    rows = [np.array([row]) for row in range(count if varies else 1)]
    differs = np.zeros(len(plan.subject.labels), bool)
    for case, row in product(range(math.prod(plan.grid)), rows):
        factors = dict(zip(Changes._fields, plan.at(case, row), strict=True))
        differs |= (factors["mean"] != factors[other]).any(axis=(0, 1))
    return differs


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


def _changed(population: Population, plan: RescalePlan) -> Population | None:
    """What the result is drawn from, if that is still one distribution for each period."""
    if any(numbers.varies(axis) for numbers in plan.changes for axis in ("realization", "time")):
        return None
    periods, cells = plan.periods, population.cells.copy()
    mean, std, shift, extremes, _ = np.broadcast_arrays(
        *plan.at(0, np.zeros(1, int)), cells[periods, :, 0]
    )
    if (mean != extremes).any() or plan.on_totals or plan.shift_by_day.any():
        return None
    transforms = change_factors.multiplying(mean[0])
    if (mean != std).any():
        summary = Summary.of_cells(cells[periods])
        shifted = plan.subject.shifted
        transforms, _ = change_factors.fit_transforms(summary, mean[0], std[0], shifted)
    cells[periods] = change_factors.changed_cells(cells[periods], transforms)
    cells[periods, :, 1:] += shift[0, ..., None]
    return population._replace(cells=cells)


def _describe(factor: Any) -> str:
    if isinstance(factor, xr.DataArray):
        values, along = factor.to_numpy(), f" along ({', '.join(map(str, factor.dims))})"
        if values.size > _LISTED_NUMBERS:
            return f"{values.min():g} to {values.max():g}{along}"
        return f"{values.tolist()}{along if factor.ndim else ''}"
    if hasattr(factor, "items"):
        return "{" + ", ".join(f"{key}: {_describe(item)}" for key, item in factor.items()) + "}"
    return str(factor)
