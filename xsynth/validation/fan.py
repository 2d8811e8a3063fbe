"""Draw a record running into the quantiles of the traces that follow it."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsynth.handover.pairing import pair_up
from xsynth.kernels.runtime import Array
from xsynth.messages import import_extra
from xsynth.record.time import calendars
from xsynth.record.time.calendars import DAY, GREGORIAN
from xsynth.validation import drawing
from xsynth.validation.drawing import ENSEMBLE, RECORD

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = ((0.05, 0.95, 0.18), (0.25, 0.75, 0.3))  # two quantiles, and the opacity between them
_PAST_DAYS = 731


def plot_traces(
    obj: xr.Dataset | xr.DataArray,
    recent: xr.Dataset | xr.DataArray,
    series: int | str,
    ax: "Axes | None",
) -> "Axes":
    pair = pair_up(obj, recent, {}, whole_record=False, as_fitted=False)
    ensemble, timeline = pair.ensemble, pair.ensemble.timeline
    if pair.extra_dims:
        raise ValueError(f"the ensemble has the dimension {pair.extra_dims[0]!r}; select one of it")
    layout, step = ensemble.layout(), timeline.step
    if isinstance(series, str):
        names = ([getattr(s, key) for s in layout.series] for key in ("site", "variable"))
        series = drawing.position(series, layout.labels, *names)
    chosen, days = (
        layout.series[series],
        _gregorian(timeline.calendar, ensemble.axis.day_edges[:-1]),
    )
    traces = ensemble.stack(layout)[..., series].compute()

    record = pair.read(step)
    column = record.layout.positions_of(layout)[series]
    observed_days = _gregorian(record.axis.calendar, record.axis.day_edges[:-1])
    shown = (observed_days >= days[0] - _PAST_DAYS) & (observed_days <= days[-1])
    observed = record.values[shown, column] if column >= 0 else np.full(shown.sum(), np.nan)
    # The fan opens from the last observed value.
    if (before := np.flatnonzero(observed_days[shown] < days[0])).size:
        days = np.append(observed_days[shown][before[-1]], days)
        traces = np.pad(traces, ((0, 0), (1, 0)), constant_values=observed[before[-1]])

    ax = drawing.axes_for(ax)
    for low, high, alpha in _BANDS:
        lower, upper = np.quantile(traces, [low, high], axis=0)
        label = f"central {high - low:.0%} of traces"
        ax.fill_between(days, lower, upper, color=ENSEMBLE, alpha=alpha, linewidth=0, label=label)
    ax.plot(days, np.median(traces, axis=0), color=ENSEMBLE, label="median")
    ax.plot(observed_days[shown], observed, color=RECORD, label="record")
    dates = import_extra("matplotlib.dates", "plotting")
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    quantity = drawing.quantity(chosen.variable, chosen.attrs.get("units"))
    return drawing.finish(ax, chosen.label, "", f"{step} {quantity}")


def _gregorian(calendar: str, days: Array) -> Array:
    return (calendars.convert(days * DAY, calendar, GREGORIAN) // DAY).astype("datetime64[D]")
