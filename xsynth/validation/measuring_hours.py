"""Compare an hourly ensemble with an hourly record, which may be short, year by year."""

from typing import NamedTuple

import dask
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks
from xsynth.ensemble.blocks import Place
from xsynth.handover.pairing import Pair
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics.daily import DURATIONS, hourly_statistics
from xsynth.kernels.statistics.meteorology import known_mean
from xsynth.record.periods import Periods
from xsynth.record.time.axis import HOUR, TimeAxis
from xsynth.record.years import describe_years
from xsynth.validation.catalogue import STATISTICS
from xsynth.validation.measuring import Found, check_complete, check_windows, series_coordinates
from xsynth.validation.possibility import Possibility

_LEAST_COVERAGE = 0.25  # of a year of the record, in any series


class _HourlyYears(NamedTuple):
    year_edges: Array  # of the ensemble's whole years
    gaps: list[Array]  # of each year of the record, by (hour, series); the ensemble's take them
    has_storms: Array
    turns: Floats
    possibility: Possibility
    labels: list[str]


def measure_hours(pair: Pair) -> xr.Dataset:
    ensemble, axis = pair.ensemble, pair.ensemble.axis
    if axis.step_name != "hour" or not len(edges := axis.whole_years()):
        raise ValueError("only whole years of hours, days, weeks or months can be validated")
    record = pair.read_like(axis)
    layout, count, n_years = record.layout, ensemble.ds.sizes["realization"], len(edges) - 1
    names, years = _whole_years(record, axis.start_month)
    length = min(len(years), n_years)
    n_windows = n_years // length
    check_windows(length, count * n_windows)
    plan = _HourlyYears(
        edges,
        [np.isnan(year) for year in years],
        layout.ask(lambda series: series.meaning.days == "storms"),
        layout.turns,
        Possibility.of(record, axis[:1]),
        layout.keys,
    )
    values = ensemble.stack(layout, watches=pair.watches(record))
    shared = blocks.shared(plan, "hours")
    tasks = [
        [dask.delayed(_measure)(chunk, place, shared) for chunk, place in zip(*row, strict=True)]
        for row in zip(blocks.delayed_chunks(values)[..., 0], blocks.places(values), strict=True)
    ]
    (synthetic,), observed = dask.compute(tasks), [_of_year(year, plan) for year in years]

    variables = {}
    for name in filter(synthetic[0][0].__contains__, STATISTICS):
        statistic = STATISTICS[name]
        by_year = np.vstack([np.hstack([part[name] for part in row]) for row in synthetic])
        windows = by_year[:, : n_windows * length].reshape(count, n_windows, length, -1)
        means = known_mean(windows.swapaxes(2, 3)).reshape(count, n_windows, *by_year.shape[2:])
        attrs = {"long_name": statistic.title}
        variables[name] = xr.Variable(("realization", "window", *statistic.dims), means, attrs)
        if statistic.kind != "rule":
            of_record = known_mean(np.stack([year[name] for year in observed], axis=-1))
            variables[f"{name}_record"] = xr.Variable(statistic.dims, of_record, attrs)
    coords = {**series_coordinates(layout), "hour": np.arange(24), "duration": DURATIONS}
    if "realization" in ensemble.ds.coords:
        coords["realization"] = ensemble.ds["realization"].variable
    attrs_of_all = {
        "step": "hourly",
        "ensemble_years": n_years,
        "window_years": length,
        "record_years": describe_years(names, axis.start_month),
        "made_to_differ": ensemble.provenance.made_to_differ,
        "method": ensemble.provenance.method,
    }
    return xr.Dataset(variables, coords, attrs_of_all)


def _whole_years(record: Periods, start_month: int) -> tuple[Array, list[Floats]]:
    """The calendar years in which they begin, and their (hour, series) values with NaN to fill."""
    axis = record.axis.in_years_from(start_month)
    years = TimeAxis.of_years(axis.calendar, "monthly", axis.first_year, axis.n_years, start_month)
    edges = (years.edges[::12] - axis.starts[0]) // HOUR
    padding = (-edges[0], edges[-1] - len(axis)), (0, 0)
    values = np.split(
        np.pad(record.values, padding, constant_values=np.nan), edges[1:-1] - edges[0]
    )
    kept = [i for i, x in enumerate(values) if (~np.isnan(x)).mean(axis=0).max() >= _LEAST_COVERAGE]
    if not kept:
        raise ValueError("the hourly record has under three months in any year; give a longer one")
    return axis.first_year + np.array(kept), [values[i] for i in kept]


def _of_year(hours: Floats, plan: _HourlyYears) -> Found:
    return hourly_statistics(hours, plan.has_storms, plan.turns)


def _measure(block: Floats, place: Place, plan: _HourlyYears) -> Found:
    """Each is (realization, year, series, ...), for the whole years that begin in the chunk."""
    check_complete(block, place.first, plan.labels)
    edges, by_realization = plan.year_edges - place.steps.start, []
    years = np.flatnonzero((edges[:-1] >= 0) & (edges[:-1] < block.shape[1]))
    for r, hours in enumerate(block, place.first):
        by_year = []
        for year in years:
            its_hours = hours[edges[year] : edges[year + 1]]
            gaps = plan.gaps[(r * (len(edges) - 1) + year) % len(plan.gaps)]
            seen = np.where(gaps[np.arange(len(its_hours)) % len(gaps)], np.nan, its_hours)
            shares = {name: x[0] for name, x in plan.possibility.shares(its_hours[None]).items()}
            by_year.append(_of_year(seen, plan) | shares)
        by_realization.append(by_year)
    names = by_realization[0][0]
    return {
        n: np.array([[year[n] for year in by_year] for by_year in by_realization]) for n in names
    }
