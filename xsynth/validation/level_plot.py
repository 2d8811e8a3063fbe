"""Drought levels by return period, with the record's own droughts among them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xsynth.handover.pairing import pair_up
from xsynth.kernels.supply import troughs
from xsynth.operations.extremes.design_droughts import Search
from xsynth.operations.extremes.index import weighted
from xsynth.record.time import calendars
from xsynth.validation import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_POINTS = 40


def plot_drought_levels(
    obj: xr.Dataset | xr.DataArray,
    obs: xr.Dataset | xr.DataArray,
    options: Mapping[str, Any],
    ax: "Axes | None",
) -> "Axes":
    pair, search = pair_up(obj, obs, {}, whole_record=False), Search.of(obj, options["series"])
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
        seen = troughs.find(observed[None], search.steps(window)).lowest(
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
