"""Stress scenarios: change each period's mean and standard deviation by given factors."""

import math
import threading
from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xsynth.ensemble import blocks, labels, provenance
from xsynth.ensemble.intake import Ensemble
from xsynth.kernels import change_factors
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.operations.factors import Factor, by_variable
from xsynth.record import calendars
from xsynth.record.layout import Layout

SAMPLE_YEARS = 100_000
_GROUP_VALUES = 8_000_000
_REMEMBERED = 4

_lock = threading.RLock()
_fitted: dict[str, Floats] = {}


def rescale(obj: xr.Dataset | xr.DataArray, *, mean: Factor, std: Factor | None) -> Any:
    ensemble = Ensemble.of(obj)
    layout = ensemble.layout()
    means = by_variable("mean", mean, layout, dict.fromkeys(layout.names, xr.DataArray(1.0)))
    stds = means if std is None else by_variable("std", std, layout, means)
    grid = _grid([*means.values(), *stds.values()], layout)
    periods, months = _periods(ensemble)
    mean_factors, std_factors = (_by_cell(f, layout, grid, months) for f in (means, stds))

    values = ensemble.stack(layout)
    if (mean_factors == std_factors).all():
        maps: Floats | _Maps = mean_factors
    elif ensemble.timeline.step == "daily":
        raise ValueError("std applies to months or weeks; rescale first, then disaggregate")
    else:
        n_sampled = math.ceil(SAMPLE_YEARS * len(months) / len(periods))
        maps = _Maps(values[:n_sampled], periods, mean_factors, std_factors, layout.labels)
    changed = da.map_blocks(
        _block,
        values,
        blocks.shared((maps, periods), "factors"),
        new_axis=list(range(grid.ndim)) or None,
        chunks=(*((1,) * size for size in grid.shape), *values.chunks),
        meta=np.empty((0,) * (grid.ndim + 3)),
    )

    coords = {name: c.variable for name, c in {**grid.coords, **ensemble.ds.coords}.items()}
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


class _Maps:
    """The maps, fitted to the first realizations when first needed and once in each process.

    As a node of the graph, the fit would make dask hold the whole sample in memory until it was
    done, and be repeated for every part of the ensemble that is computed separately.
    """

    def __init__(
        self, sample: da.Array, periods: Array, mean: Floats, std: Floats, labels: list[str]
    ) -> None:
        self._inputs = sample, periods, mean, std, labels
        self._token = tokenize(sample.name, periods, mean, std)

    def __dask_tokenize__(self) -> str:
        return self._token

    def get(self) -> Floats:
        with _lock:
            if self._token not in _fitted:
                _fitted[self._token] = _fit(*self._inputs)
                if len(_fitted) > _REMEMBERED:
                    del _fitted[next(iter(_fitted))]
            return _fitted[self._token]


def _fit(sample: da.Array, periods: Array, mean: Floats, std: Floats, names: list[str]) -> Floats:
    step = max(1, _GROUP_VALUES // math.prod(sample.shape[1:]))
    parts = []
    for first in range(0, len(sample), step):
        group = sample[first : first + step].compute(scheduler="synchronous")
        cells = (group[:, periods == p].reshape(-1, len(names)).T for p in range(mean.shape[-2]))
        parts.append([np.stack(x) for x in zip(*map(change_factors.summarise, cells), strict=True)])
    points, weights, zeros = zip(*parts, strict=True)
    summary = np.concatenate(points, axis=-1), np.concatenate(weights, axis=-1), np.sum(zeros, 0)
    maps, missed = np.empty((*mean.shape, 3)), np.zeros(mean.shape[-2:], bool)
    for climate in np.ndindex(mean.shape[:-2]):
        maps[climate], short = change_factors.fit_maps(*summary, mean[climate], std[climate])
        missed |= short
    if missed.any():
        warn(
            "the std factor is out of reach, with zeros kept and no value below zero, for "
            f"{listing(f'{names[s]} in period {p + 1}' for p, s in np.argwhere(missed))}; "
            "the mean is met there, and the spread comes as near as it can"
        )
    return maps


def _block(values: Floats, state: tuple[Any, Array], block_id: tuple[int, ...] = ()) -> Floats:
    maps, periods = state
    climate = block_id[:-3]
    if isinstance(maps, _Maps):
        changed = change_factors.apply_maps(values, maps.get()[climate][periods])
    else:
        changed = values * maps[climate][periods]
    return changed.reshape((1,) * len(climate) + changed.shape[-3:])


def _grid(factors: list[xr.DataArray], layout: Layout) -> xr.DataArray:
    """An array over the dimensions that the factors add, with their coordinates."""
    known = ["month", *layout.template.dims]
    new = [f.isel(dict.fromkeys(known, 0), drop=True, missing_dims="ignore") for f in factors]
    try:
        grid = sum(xr.align(*new, join="exact"), xr.DataArray(0.0))
    except ValueError as error:
        raise ValueError(
            "the factors disagree about the length or labels of a new dimension; make them the "
            f"same, or name the dimensions differently to get every combination ({error})"
        ) from error
    return grid.drop_vars([name for name, c in grid.coords.items() if not c.ndim])


def _periods(ensemble: Ensemble) -> tuple[Array, Array]:
    """Each step's period, and the month (from 0) in which most of each period lies."""
    freq = "weekly" if ensemble.timeline.step == "weekly" else "monthly"
    bins = ensemble.timeline.bins(freq, ensemble.start_month())
    n_periods = calendars.PERIODS[freq]
    middles = calendars.to_cftime(ensemble.timeline.calendar, bins.edges[:n_periods] + 3)
    return bins.index % n_periods, np.array([date.month - 1 for date in middles])


def _by_cell(
    factors: dict[Hashable, xr.DataArray], layout: Layout, grid: xr.DataArray, months: Array
) -> Floats:
    """(*grid, period, series)."""
    parts = []
    for name, factor in factors.items():
        sizes = {**grid.sizes, "month": 12, **layout.template[name].sizes}
        parts.append(factor.variable.set_dims(sizes).to_numpy().reshape(*grid.shape, 12, -1))
    return np.concatenate(parts, axis=-1)[..., months, :]


def _describe(factor: Any) -> str:
    if isinstance(factor, xr.DataArray):
        return f"{factor.to_numpy().tolist()} along ({', '.join(map(str, factor.dims))})"
    if hasattr(factor, "items"):
        return "{" + ", ".join(f"{key}: {_describe(item)}" for key, item in factor.items()) + "}"
    return "as the mean" if factor is None else str(factor)
