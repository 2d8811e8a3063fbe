"""A few weighted realizations that stand for a whole ensemble."""

from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.ensemble import blocks
from xsynth.ensemble.intake import Ensemble
from xsynth.handover.matching import Parties, match
from xsynth.kernels.dependence import standardise
from xsynth.kernels.runtime import Array, Floats, one_blas_thread
from xsynth.kernels.statistics import thinning
from xsynth.kernels.statistics.extremes import running_mean
from xsynth.kernels.supply import reservoir
from xsynth.operations.extremes.index import region_weights, weighted
from xsynth.operations.extremes.return_levels import warn_if_chosen
from xsynth.operations.inflows import realizations_of
from xsynth.record.series.variables import as_dataset

_YIELDS = np.array([0.5, 0.7, 0.9])
_DROUGHT_YEARS = 1, 3
# At most this many series are matched one by one, besides the region. More would each count for
# less.
_MOST_SERIES = 24
_MOST_CHOSEN = 1_000


class _Summarising(NamedTuple):
    columns: Array
    water: Array  # (column,), with the region last
    scales: Floats  # (series,): to shares of the mean
    region: Floats  # (series,): weights
    per_year: float


def representative(obj: xr.Dataset | xr.DataArray, n: int, statistic: Any) -> Any:
    ensemble = Ensemble.of(obj)
    total = ensemble.ds.sizes["realization"]
    n = checks.whole_number("the number of realizations to choose", n, 1, min(total, _MOST_CHOSEN))
    warn_if_chosen(obj)
    if statistic is None:
        points = _own_statistics(ensemble)
    else:
        points = _given(statistic(obj) if callable(statistic) else statistic, ensemble)
    points = points[:, ~np.isnan(points).all(axis=0)]
    if not np.isfinite(points).all():
        label = ensemble.ds["realization"].data[np.argwhere(~np.isfinite(points))[0, 0]]
        raise ValueError(f"realization {label} has a missing value or statistic; leave it out")
    if not (varies := np.ptp(points, axis=0) > 0).any():
        raise ValueError("the statistic is the same in every realization, so it cannot choose any")
    points, rng = standardise(points[:, varies]), np.random.default_rng(0)
    with one_blas_thread():
        rows, weights = thinning.choose(points, n)
    by_chance = np.mean([thinning.mismatch(points, rng.choice(total, n, False)) for _ in range(20)])
    told = (
        f"the weighted quantiles of these {n} realizations miss those of all {total:,} by "
        f"{thinning.mismatch(points, rows, weights):.2f} standard deviations on average, and those "
        f"of {n} random ones by {by_chance:.2f}. They cannot show what is rarer than about 1 in {n}"
    )
    event = f"{n} weighted realizations were chosen"
    labelled = ensemble.ds.assign_coords(realization=ensemble.ds["realization"].variable.copy())
    about = {"long_name": "share of the ensemble", "units": "1"}
    few = labelled.isel(realization=rows).assign_coords(weight=("realization", weights, about))
    return ensemble.provenance.extended(event, event, representative=told).attach(few)


def _given(statistic: Any, ensemble: Ensemble) -> Floats:
    """(realization, statistic)."""
    arrays = list(as_dataset(statistic, "statistic").values())
    if not arrays or any("realization" not in array.dims for array in arrays):
        raise ValueError("statistic= must run along 'realization', with a value for each one")
    target, parties = realizations_of(ensemble.ds), Parties("statistic=", noun="value")
    laid = (match(a, target, parties, skip=set(a.dims) - {"realization"}) for a in arrays)
    return np.hstack(
        [
            a.transpose("realization", ...).to_numpy().reshape(target.sizes["realization"], -1)
            for a in laid
        ]
    ).astype(float)


def _own_statistics(ensemble: Ensemble) -> Floats:
    """Each scenario's series count as further series."""
    layout = ensemble.layout()
    values = ensemble.stack(layout)
    means, first = dask.compute(values.mean(axis=(0, 1)), values[0, 0])
    known = ~np.isnan(first) & (layout.turns == 0)
    water = layout.supply & (means > 0)
    scales = np.divide(1, means, out=np.ones(len(means)), where=water)
    columns = np.flatnonzero(known)
    columns = columns[np.unique(np.linspace(0, len(columns) - 1, _MOST_SERIES).round().astype(int))]
    per_year = ensemble.timeline.own_steps(ensemble.start_month).axis.steps_per_year
    plan = _Summarising(
        columns,
        np.append(water[columns], True),
        scales,
        region_weights(water, np.nan_to_num(means)),
        per_year,
    )
    shared, chunks = blocks.shared(plan, "plan"), (*values.chunks[:2], (len(columns) + 1,))
    few = blocks.map_chunks(_few_series, values, shared, chunks=chunks, meta=values._meta).rechunk(
        {1: -1}
    )
    chunks = few.chunks[0], (1 + len(_YIELDS) + len(_DROUGHT_YEARS),), few.chunks[2]
    statistics = blocks.map_chunks(
        _statistics, few, shared, chunks=chunks, meta=values._meta
    ).compute()
    return statistics.reshape(len(statistics), -1)


def _few_series(block: Floats, plan: _Summarising) -> Floats:
    scaled = block[..., plan.columns] * plan.scales[plan.columns]
    return np.concatenate([scaled, weighted(block, plan.region)[..., None]], axis=-1)


def _statistics(block: Floats, plan: _Summarising) -> Floats:
    """(realization, statistic, series): the mean and, of water, storages and lowest means."""
    n_steps, n_series = block.shape[1:]
    steps = reservoir.Steps.of_volumes(n_steps, n_series)
    demands = _YIELDS[:, None, None, None] * np.ones(n_series)
    storages = reservoir.sequent_peak(
        np.ascontiguousarray(block), demands, steps, np.zeros(n_steps, bool)
    )[0]
    windows = (min(round(years * plan.per_year), n_steps) for years in _DROUGHT_YEARS)
    lows = [np.fmin.reduce(running_mean(block, window), axis=1) for window in windows]
    return np.stack([block.mean(axis=1), *(x * plan.water for x in (*storages, *lows))], axis=1)
