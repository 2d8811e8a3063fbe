"""Stress scenarios: change each period's mean and standard deviation by given factors."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks, labels, provenance
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.population import Population, without_population
from xsynth.kernels.distributions import change_factors
from xsynth.kernels.distributions.change_factors import Summary
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.operations.factors import Factor, by_series, by_variable, grid_of
from xsynth.record import calendars
from xsynth.record.layout import Layout

# The years that are sampled to fit the maps, or only to check the ensemble's own description.
# More are more exact, but are computed again for each part that is asked for.
_FITTING_YEARS, _CHECKING_YEARS = 50_000, 10_000
_MAX_SAMPLE_CHUNKS = 16


class _Request(NamedTuple):
    periods: Array  # of each step
    mean: Floats  # (*grid, period, series)
    std: Floats
    population: Population | None
    labels: list[str]


def rescale(obj: xr.Dataset | xr.DataArray, *, mean: Factor, std: Factor | None) -> Any:
    ensemble = Ensemble.of(obj)
    layout = ensemble.layout()
    means = by_variable("mean", mean, layout, dict.fromkeys(layout.names, xr.DataArray(1.0)))
    stds = means if std is None else by_variable("std", std, layout, means)
    grid = grid_of([*means.values(), *stds.values()], layout)
    population = Population.of(ensemble.ds, layout)
    start_month = population.start_month if population else ensemble.start_month()
    periods, months = _periods(ensemble, start_month)
    if population and (len(population.cells) != len(months) or ensemble.timeline.step == "daily"):
        population = None
    mean_factors, std_factors = (_by_cell(f, layout, grid, months) for f in (means, stds))
    request = _Request(periods, mean_factors, std_factors, population, layout.labels)

    values = ensemble.stack(layout)
    if (mean_factors == std_factors).all():
        maps = blocks.shared(change_factors.multiplying(mean_factors), "factors")
    elif ensemble.timeline.step == "daily":
        raise ValueError("std applies to months or weeks; rescale first, then disaggregate")
    else:
        maps = _lazy_maps(values, request)
    changed = da.map_blocks(
        _block,
        values,
        maps,
        blocks.shared(periods, "periods"),
        new_axis=list(range(grid.ndim)) or None,
        chunks=(*((1,) * size for size in grid.shape), *values.chunks),
        meta=np.empty((0,) * (grid.ndim + 3)),
    )

    coords = {name: c.variable for name, c in {**grid.coords, **ensemble.ds.coords}.items()}
    if "realization" in coords:
        coords["realization"] = without_population(coords["realization"])
        if population and not grid.ndim:
            cells = change_factors.changed_cells(population.cells, mean_factors, std_factors)
            coords["realization"].attrs |= population._replace(cells=cells).as_attrs(layout)
    result = labels.label(
        changed, (*grid.dims, "realization", "time"), layout, coords, ensemble.dtype
    )
    attrs = provenance.with_history(
        obj.attrs, f"rescaled with mean={_describe(mean)}, std={_describe(std)}"
    )
    if isinstance(obj, xr.DataArray):
        return labels.as_array(result, obj.name, attrs)
    others = {n: v.variable for n, v in ensemble.ds.data_vars.items() if n not in result.variables}
    return result.assign(others).assign_attrs(attrs)


def _lazy_maps(values: da.Array, request: _Request) -> Any:
    """One task that fits the maps, from summaries of the first realizations."""
    years_each = len(request.periods) / request.mean.shape[-2]
    group = blocks.auto_chunk(math.prod(values.shape[1:]))
    if request.population:
        group = min(group, math.ceil(_CHECKING_YEARS / years_each))
        count = group
    else:
        count = min(math.ceil(_FITTING_YEARS / years_each), _MAX_SAMPLE_CHUNKS * group)
    shared = blocks.shared(request, "factors")
    sample = values[:count].rechunk({0: group}).to_delayed(optimize_graph=False).ravel()
    return dask.delayed(_fit, pure=True)(
        [dask.delayed(_summarise, pure=True)(block, shared) for block in sample], shared
    )


def _summarise(block: Floats, request: _Request) -> tuple[Summary, Array]:
    """The block's distributions, and which series it shows to have left their population."""
    n_periods, n_series = request.mean.shape[-2:]
    cells = [block[:, request.periods == p].reshape(-1, n_series).T for p in range(n_periods)]
    summary = Summary(*map(np.stack, zip(*map(change_factors.summarise, cells), strict=True)))
    if request.population is None:
        return summary, np.ones(n_series, bool)
    population = request.population
    strayed = change_factors.strays(block, request.periods, population.cells, population.wander)
    return summary, strayed


def _fit(parts: list[tuple[Summary, Array]], request: _Request) -> Floats:
    """(*grid, period, series, 3)."""
    sample, strayed = Summary.merge([summary for summary, _ in parts]), parts[0][1]
    if request.population:
        known = Summary.of_cells(request.population.cells)
        if (changed := strayed & sample.weights.any(axis=(0, 2))).any():
            warn(
                f"the values of {listing(np.array(request.labels)[changed])} are no longer as they "
                "were generated, so std is fitted to them as they stand. Other parts of the "
                "ensemble would get other maps; rescale the whole, and select afterwards"
            )
    maps, missed = np.empty((*request.mean.shape, 3)), np.zeros(request.mean.shape[-2:], bool)
    sources = [(sample, strayed), *([(known, ~strayed)] if request.population else [])]
    for climate in np.ndindex(request.mean.shape[:-2]):
        for source, series in sources:
            chosen = (a[:, series] for a in (*source, request.mean[climate], request.std[climate]))
            points, weights, zeros, *factors = chosen
            found, short = change_factors.fit_maps(Summary(points, weights, zeros), *factors)
            maps[climate][:, series] = found
            missed[:, series] |= short
    if missed.any():
        cells = (f"{request.labels[s]} in period {p + 1}" for p, s in np.argwhere(missed))
        warn(
            "the std factor is out of reach, with zeros kept and no value below zero, for "
            f"{listing(cells)}; the mean is met there, and the spread comes as near as it can"
        )
    return maps


def _block(values: Floats, maps: Floats, periods: Array, block_id: tuple[int, ...] = ()) -> Floats:
    climate = block_id[:-3]
    changed = change_factors.apply_maps(values, maps[climate][periods])
    return changed.reshape((1,) * len(climate) + changed.shape[-3:])


def _periods(ensemble: Ensemble, start_month: int) -> tuple[Array, Array]:
    """Each step's period, and the month (from 0) in which most of each period lies."""
    timeline = ensemble.timeline
    if timeline.step == "monthly" and len(np.unique(timeline.stamps)) < len(timeline.stamps):
        raise ValueError("the ensemble has two steps in one month; correct its dates")
    freq = "weekly" if timeline.step == "weekly" else "monthly"
    bins, n_periods = timeline.bins(freq, start_month), calendars.PERIODS[freq]
    middles = calendars.to_cftime(timeline.calendar, bins.edges[:n_periods] + 3)
    return bins.index % n_periods, np.array([date.month - 1 for date in middles])


def _by_cell(
    factors: dict[Hashable, xr.DataArray], layout: Layout, grid: xr.DataArray, months: Array
) -> Floats:
    """(*grid, period, series)."""
    values = by_series(factors, layout, grid)
    return values[..., months % values.shape[-2], :]


def _describe(factor: Any) -> str:
    if isinstance(factor, xr.DataArray):
        return f"{factor.to_numpy().tolist()} along ({', '.join(map(str, factor.dims))})"
    if hasattr(factor, "items"):
        return "{" + ", ".join(f"{key}: {_describe(item)}" for key, item in factor.items()) + "}"
    return "as the mean" if factor is None else str(factor)
