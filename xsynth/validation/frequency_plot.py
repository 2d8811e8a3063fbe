"""Floods and droughts by return period, with the record's own among them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xsynth.handover.pairing import pair_up
from xsynth.kernels.statistics.extremes import find_troughs, return_periods
from xsynth.operations.extremes import return_levels
from xsynth.operations.extremes.design_droughts import Search
from xsynth.operations.extremes.index import weighted
from xsynth.operations.extremes.return_levels import RankedYears
from xsynth.operations.inflows import Inflows, Labelled
from xsynth.record.time import calendars
from xsynth.validation import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_POINTS = 60


def plot_return_levels(
    obj: Labelled,
    obs: Labelled | None,
    series: int | str,
    options: Mapping[str, Any],
    ax: "Axes | None",
) -> "Axes":
    steps, periods = return_levels.steps_of(obj, options), options["return_periods"]
    if steps.ensemble and steps.ensemble.scenarios:
        raise ValueError(
            f"a plot shows one scenario; select one along {steps.ensemble.scenarios[0]!r}"
        )
    layout = steps.axes.layout
    if isinstance(series, str):
        sites, variables = (
            [getattr(member, k) for member in layout.series] for k in ("site", "variable")
        )
        series = drawing.position(series, layout.keys, sites, variables)
    shortest = min(periods[0], 2)
    extremes = return_levels.rank_years(steps, options, shortest)
    return_levels.warn_if_unsure(steps, extremes, periods[-1], options)
    observed = None if steps.ensemble else (extremes, series)
    if obs is not None:
        observed = _of_record(obj, obs, steps, series, options, shortest)

    ax, along = drawing.axes_for(ax), np.geomspace(shortest, periods[-1], _N_POINTS)
    for i, curve in enumerate(extremes.levels(along.tolist())[:, series]):
        (line,) = ax.plot(
            along, curve, label=f"{options['windows'][i]}-{steps.axes.time.step_name}"
        )
        if observed:
            record, s = observed
            rarities = return_periods(record.n_years[i, s])
            rarities = rarities[rarities >= shortest]
            seen = record.ranked[i, s, : len(rarities)]
            ax.plot(rarities, seen, "o", color=line.get_color(), markersize=4)
    if observed:
        ax.plot([], [], "o", color="0.3", markersize=4, label="the record")
    ax.set_xscale("log")
    ax.set_xticks(periods, [f"{period:,g}" for period in periods])
    what = return_levels.describe(options["extreme"], steps.summed[[series]])
    units = layout.series[series].units
    y_label = what + (f" ({drawing.short(units, 24)})" if units else "")
    return drawing.finish(ax, layout.keys[series], "return period (years)", y_label)


def _of_record(
    obj: Labelled,
    obs: Labelled,
    steps: Inflows,
    series: int,
    options: Mapping[str, Any],
    shortest: float,
) -> tuple[RankedYears, int] | None:
    """Its extremes in the ensemble's steps and units, and the position of the series among them."""
    if not steps.ensemble:
        raise ValueError("this is a record, whose own extremes are drawn; leave obs out")
    pair = pair_up(obj, obs, {**options, "min_coverage": None}, whole_record=False)
    periods = pair.read_like(steps.axes.time)
    if (s := periods.layout.positions_of(steps.axes.layout)[series]) < 0:
        return None
    record = Inflows.of_periods(periods).in_years_from(steps.axes.time.start_month)
    return return_levels.rank_years(record, options, shortest), int(s)


def plot_drought_levels(
    obj: xr.Dataset | xr.DataArray,
    obs: xr.Dataset | xr.DataArray,
    options: Mapping[str, Any],
    ax: "Axes | None",
) -> "Axes":
    search = Search.of(obj, options["series"])
    pair = pair_up(search.ensemble, obs, {}, whole_record=False)
    index, periods = search.wetness, options["return_periods"]
    if index.scenarios:
        raise ValueError(f"a plot shows one scenario; select one along {index.scenarios[0]!r}")
    record = pair.read(search.ensemble.timeline.step)
    observed = weighted(record.values, index.weights[index.layout.positions_of(record.layout)])
    n_years = np.isfinite(observed).sum() / search.per_year
    levels = search.levels(
        options["windows"], np.geomspace(periods[0], periods[-1], _N_POINTS).tolist()
    )
    ax = drawing.axes_for(ax)
    for window, row in zip(options["windows"], levels.to_numpy(), strict=True):
        (line,) = ax.plot(levels["return_period"], row, label=f"{window} months")
        seen = find_troughs(observed[None], search.steps(window)).lowest(
            max(int(n_years / periods[0]), 1)
        )
        rarity = (n_years + 1) / (1 + np.arange(len(seen.level)))
        ax.plot(rarity, seen.level, "o", color=line.get_color(), markersize=4)
        year = calendars.fields(record.axis.calendar, record.axis.day_edges[seen.start[:1]])[0][0]
        ax.annotate(
            str(year),
            (rarity[0], seen.level[0]),
            (5, 0),
            textcoords="offset points",
            va="center",
            size="small",
        )
    ax.plot([], [], "o", color="0.3", markersize=4, label="the record")
    ax.set_xscale("log")
    ax.set_xticks(periods, [f"{period:g}" for period in periods])
    return drawing.finish(
        ax, index.name, "return period (years)", drawing.quantity("lowest mean", index.units)
    )
