"""A report's charts, on matplotlib's axes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xsynth.messages import import_extra
from xsynth.validation import charts, drawing, maps
from xsynth.validation.drawing import ENSEMBLE, PALE_ENSEMBLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plots:
    """Each method draws one `series` (a label, a site or a position) on `ax`, and returns `ax`."""

    def __init__(self, statistics: xr.Dataset) -> None:
        self._statistics = statistics

    def seasonal(
        self, series: int | str = 0, *, statistic: str = "mean", ax: "Axes | None" = None
    ) -> "Axes":
        """Box plots of a by-period statistic across the ensemble, with the record's as dots."""
        return self._draw(partial(charts.seasonal, statistic=statistic), series, ax)

    def duration_curve(self, series: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """The value exceeded each share of the time, with the ensemble's central 90%."""
        return self._draw(charts.duration_curve, series, ax)

    def autocorrelation(self, series: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """Autocorrelation of the values once their seasonal mean and spread are removed."""
        return self._draw(charts.autocorrelation, series, ax)

    def storage_yield(self, series: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """The storage that meets each constant yield without fail, by sequent peak."""
        return self._draw(charts.storage_yield, series, ax)

    def frequency_curve(
        self, series: int | str = 0, *, extreme: str = "max", ax: "Axes | None" = None
    ) -> "Axes":
        """For days: the annual peak or, with "min", the 7-day low, by return period."""
        return self._draw(partial(charts.frequency_curve, extreme=extreme), series, ax)

    def daily_cycle(self, series: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """For hours: how far each hour of the day lies from the day's mean, on average."""
        return self._draw(charts.daily_cycle, series, ax, hourly=True)

    def hourly_peaks(self, series: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """For hours: the mean annual highest running mean over 1 to 24 hours."""
        return self._draw(charts.hourly_peaks, series, ax, hourly=True)

    def traces(self, series: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """The first years of the record and of three synthetic series."""
        return self._draw(charts.traces, series, ax)

    def correlation(self, *, ax: "Sequence[Axes] | None" = None) -> "tuple[Axes, Axes]":
        """Correlations between series in the record and the ensemble. `ax` is a pair of axes."""
        left, right = _two_axes(ax)
        matrices = charts.correlation(self._of_step(hourly=False))
        labels = list(map(drawing.plain, matrices.labels))
        size = 8 if len(labels) <= 16 else 6
        for axes, (title, matrix) in zip((left, right), matrices.values.items(), strict=True):
            image = axes.imshow(matrix, cmap="cividis", vmin=matrices.lowest, vmax=1)
            axes.set_xticks(range(len(labels)), labels, rotation=90, fontsize=size)
            axes.set_yticks(range(len(labels)), labels if axes is left else [], fontsize=size)
            axes.set_title(title)
        right.figure.colorbar(image, ax=[left, right], shrink=0.7, label="correlation")
        return left, right

    def map(
        self,
        statistic: str = "annual_mean",
        *,
        variable: str | None = None,
        ax: "Sequence[Axes] | None" = None,
    ) -> "tuple[Axes, Axes]":
        """On a grid: the record's statistic, and the ensemble's error. `ax` is a pair of axes."""
        drawn, pair = maps.of(self._statistics, statistic, variable), _two_axes(ax)
        for panel, axes in zip(drawn, pair, strict=True):
            colours = "BrBG" if panel.diverging else "cividis"
            mesh = axes.pcolormesh(panel.x, panel.y, panel.values, cmap=colours, clim=panel.limits)
            axes.figure.colorbar(mesh, ax=axes, extend="both")
            axes.set_title(f"{statistic}: {panel.title}")
        return pair

    def _of_step(self, hourly: bool) -> xr.Dataset:
        if (self._statistics.attrs["step"] == "hourly") != hourly:
            raise ValueError("a report on hours has daily_cycle and hourly_peaks, and no other has")
        return self._statistics

    def _draw(
        self,
        chart_of: Callable[[xr.Dataset], charts.Chart],
        series: int | str,
        ax: "Axes | None",
        hourly: bool = False,
    ) -> "Axes":
        statistics = self._of_step(hourly)
        if isinstance(series, str):
            names = (statistics[key].to_numpy().tolist() for key in ("series", "site", "variable"))
            series = drawing.position(series, *names)
        of_series = statistics.isel(series=series)
        chart, ax = chart_of(of_series), drawing.axes_for(ax)
        for mark in chart.marks:
            _add(mark, ax)
        if chart.x_names:
            ax.set_xticks(range(1, len(chart.x_names) + 1), chart.x_names)
        if chart.logarithmic:
            ax.set_yscale("log")
            ticker = import_extra("matplotlib.ticker", "plotting")
            ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set_major_formatter("{x:,.10g}")
            ax.yaxis.set_minor_formatter(ticker.NullFormatter())
        if chart.x_logarithmic:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter("{x:,.10g}")
        if chart.crowded:
            ax.set_ylim(top=ax.get_ylim()[1] + np.ptp(ax.get_ylim()) / 5)
        return drawing.finish(ax, of_series["series"].item(), chart.x_label, chart.y_label)


def _two_axes(ax: "Sequence[Axes] | None") -> "tuple[Axes, Axes]":
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plotting")
        ax = pyplot.subplots(1, 2, figsize=(10, 5), layout="constrained")[1]
    if np.size(np.asarray(ax)) != 2:
        raise ValueError("ax must be two axes: one for the record and one for the ensemble")
    return ax[0], ax[1]


def _add(mark: charts.Mark, ax: "Axes") -> None:
    style: dict[str, Any]
    if isinstance(mark, charts.Line):
        dashes = ("--" if mark.dots else "-") if mark.width else ""
        style = {"color": mark.colour, "linewidth": mark.width, "markersize": 4}
        ax.plot(mark.x, mark.y, ("o" if mark.dots else "") + dashes, label=mark.label, **style)
    elif isinstance(mark, charts.Band):
        ax.fill_between(mark.x, *mark.y, color=PALE_ENSEMBLE, linewidth=0, label=mark.label)
    else:
        low, lower, median, upper, high = mark.y
        left, right = mark.x - charts.BOX_WIDTH / 2, mark.x + charts.BOX_WIDTH / 2
        corners = np.transpose([[left, right, right, left], [lower, lower, upper, upper]])
        boxes = import_extra("matplotlib.collections", "plotting").PolyCollection
        style = {"edgecolor": ENSEMBLE, "linewidth": 0.9, "zorder": 1}
        ax.vlines(mark.x, low, high, **style)
        ax.add_collection(boxes(corners, facecolor=PALE_ENSEMBLE, label=mark.label, **style))
        ax.hlines(median, left, right, **style)
