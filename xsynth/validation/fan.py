"""Draw a record running into the quantiles of the traces that follow it."""

from typing import TYPE_CHECKING

import numpy as np

from xsynth.ensemble.intake import Ensemble
from xsynth.handover.pairing import Pair, pair_up
from xsynth.kernels.runtime import Array
from xsynth.messages import import_extra
from xsynth.operations.inflows import Labelled
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis
from xsynth.record.time.calendars import GREGORIAN
from xsynth.validation import drawing
from xsynth.validation.drawing import ENSEMBLE, RECORD

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = ((0.05, 0.95, 0.18), (0.25, 0.75, 0.3))  # two quantiles, and the opacity between them
_PAST = np.timedelta64(731, "D")


def plot_traces(
    obj: Labelled,
    recent: Labelled | None,
    series: int | str,
    ax: "Axes | None",
    with_risk: bool = False,
) -> "Axes":
    """`with_risk` adds the share of traces that have been at zero, as an empty reservoir is."""
    pair = None
    if recent is not None:
        pair = pair_up(obj, recent, {}, whole_record=False, as_fitted=False)
    ensemble = pair.ensemble if pair else Ensemble.of(obj)
    if scenarios := pair.extra_dims if pair else ensemble.scenarios:
        raise ValueError(f"the ensemble has the dimension {scenarios[0]!r}; select one of it")
    layout, axis = ensemble.layout(), ensemble.axis
    if isinstance(series, str):
        names = ([getattr(s, key) for s in layout.series] for key in ("site", "variable"))
        series = drawing.position(series, layout.labels, *names)
    dates, traces = _gregorian(axis), ensemble.stack(layout)[..., series].compute()
    observed_dates, observed = (
        _observed(pair, series, dates) if pair else (dates[:0], traces[0, :0])
    )
    # The fan opens from the last observed value.
    if (before := np.flatnonzero(observed_dates < dates[0])).size:
        dates = np.append(observed_dates[before[-1]], dates)
        traces = np.pad(traces, ((0, 0), (1, 0)), constant_values=observed[before[-1]])

    ax = drawing.axes_for(ax)
    for low, high, alpha in _BANDS:
        lower, upper = np.quantile(traces, [low, high], axis=0)
        label = f"central {high - low:.0%} of traces"
        ax.fill_between(dates, lower, upper, color=ENSEMBLE, alpha=alpha, linewidth=0, label=label)
    ax.plot(dates, np.median(traces, axis=0), color=ENSEMBLE, label="median")
    if pair:
        ax.plot(observed_dates, observed, color=RECORD, label="record")
    if with_risk:
        risk = 100 * np.logical_or.accumulate(traces <= 0, axis=1).mean(axis=0)
        twin = ax.twinx()
        twin.plot(dates, risk, color=RECORD, linestyle="--")
        twin.set(ylabel="has run short (%, dashed)", ylim=(0, None))
    formatter = import_extra("matplotlib.dates", "plotting").ConciseDateFormatter
    ax.xaxis.set_major_formatter(formatter(ax.xaxis.get_major_locator()))
    chosen = layout.series[series]
    quantity = drawing.quantity(chosen.variable, chosen.attrs.get("units"))
    return drawing.finish(ax, chosen.label, "", f"{axis.step} {quantity}")


def _observed(pair: Pair, series: int, dates: Array) -> tuple[Array, Array]:
    """The dates and values of the record, from a little before `dates` to their end."""
    record = pair.read_like(pair.ensemble.axis)
    column, record_dates = record.layout.positions_of(pair.layout)[series], _gregorian(record.axis)
    shown = (record_dates >= dates[0] - _PAST) & (record_dates <= dates[-1])
    return record_dates[shown], record.values[shown, column] if column >= 0 else np.full(
        shown.sum(), np.nan
    )


def _gregorian(axis: TimeAxis) -> Array:
    return calendars.convert(axis.starts, axis.calendar, GREGORIAN).astype("datetime64[s]")
