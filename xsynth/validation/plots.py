"""Plots of a report's statistics."""

import calendar
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xsynth.kernels.statistics.verdict import BAND
from xsynth.messages import import_extra, listing
from xsynth.validation import drawing
from xsynth.validation.drawing import ENSEMBLE, RECORD

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRACE_COLOURS = (ENSEMBLE, "#56B4E9", "#009E73")
_TRACE_STEPS = {"monthly": 72, "weekly": 156}


class Plots:
    """Each method draws one `series` (a label, a site or a position) on `ax`, and returns `ax`."""

    def __init__(self, statistics: xr.Dataset) -> None:
        self._statistics = statistics

    def seasonal(
        self, series: int | str = 0, *, statistic: str = "mean", ax: "Axes | None" = None
    ) -> "Axes":
        """Box plots of a by-period statistic across the ensemble, with the record's as dots."""
        one = self._select(series)
        by_period = [str(n) for n in one if "period" in one[n].dims and f"{n}_record" in one]
        if statistic not in by_period:
            raise ValueError(
                f"statistic must be one of {listing(by_period, 20)}, not {statistic!r}"
            )
        ax = drawing.axes_for(ax)
        periods = one["period"].to_numpy()
        line = {"color": ENSEMBLE, "linewidth": 0.9}
        ax.boxplot(
            [column[np.isfinite(column)] for column in _windows(one[statistic]).T],
            positions=periods,
            whis=(100 * BAND[0], 100 * BAND[1]),
            widths=0.65,
            showfliers=False,
            showcaps=False,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": "#CCE3F0", "edgecolor": ENSEMBLE, "linewidth": 0.9},
            whiskerprops=line,
            medianprops=line,
            label="ensemble",
        )
        record = one[f"{statistic}_record"]
        ax.plot(periods, record, "o", color=RECORD, markersize=4, zorder=3, label="record")
        if len(periods) == 12:
            months = (periods + one.attrs["year_start_month"] - 2) % 12 + 1
            ax.set_xticks(periods, [calendar.month_abbr[month][0] for month in months])
        in_units = statistic in ("mean", "std", "minimum", "maximum")
        y_label = f"{statistic} {_quantity(one)}" if in_units else statistic.replace("_", " ")
        return _finish(ax, one, _step(one), y_label)

    def duration_curve(self, series: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """The value exceeded each share of the time, with the ensemble's central 90%."""
        one, ax = self._select(series), drawing.axes_for(ax)
        name = "daily_duration_curve" if one.attrs["step"] == "daily" else "duration_curve"
        low = _band(ax, 100 * one["exceedance"].to_numpy(), one, name)
        if low > 0 and one[f"{name}_record"].min() > 0:
            ax.set_yscale("log")
            ticker = import_extra("matplotlib.ticker", "plotting")
            ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set_major_formatter("{x:,.10g}")
            ax.yaxis.set_minor_formatter(ticker.NullFormatter())
        return _finish(ax, one, "time exceeded (%)", f"{one.attrs['step']} {_quantity(one)}")

    def autocorrelation(self, series: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """Autocorrelation of the values once their seasonal mean and spread are removed."""
        one, ax = self._select(series), drawing.axes_for(ax)
        ax.axhline(0, color="0.7", linewidth=0.8)
        _band(ax, one["lag"].to_numpy(), one, "autocorrelation")
        return _finish(ax, one, f"lag ({_step(one)}s)", "autocorrelation")

    def storage_yield(self, series: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """The storage that meets each constant yield without fail, by sequent peak."""
        one, ax = self._select(series), drawing.axes_for(ax)
        _band(ax, 100 * one["yield"].to_numpy(), one, "storage")
        return _finish(ax, one, "yield (% of mean inflow)", "storage (years of mean inflow)")

    def traces(self, series: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """The first years of the record and of three synthetic series."""
        one, ax = self._select(series), drawing.axes_for(ax)
        samples = one["trace"].transpose("sample", "window_year", "period").to_numpy()
        n_steps = min(samples[0].size, _TRACE_STEPS[one.attrs["freq"]])
        years = np.arange(n_steps) / one.sizes["period"]
        for sample, colour in zip(samples, _TRACE_COLOURS, strict=False):
            label = "ensemble samples" if colour == ENSEMBLE else None
            ax.plot(years, sample.ravel()[:n_steps], color=colour, linewidth=0.7, label=label)
        record = one["record"].dropna("year", how="all").to_numpy().ravel()[:n_steps]
        ax.plot(years[: len(record)], record, color=RECORD, linewidth=1.6, label="record")
        ax.set_ylim(top=ax.get_ylim()[1] + np.ptp(ax.get_ylim()) / 5)  # room for the legend
        return _finish(ax, one, "time (years)", f"{one.attrs['freq']} {_quantity(one)}")

    def correlation(self, *, ax: "Sequence[Axes] | None" = None) -> "tuple[Axes, Axes]":
        """Correlations between series in the record and the ensemble. `ax` is a pair of axes."""
        if ax is None:
            pyplot = import_extra("matplotlib.pyplot", "plotting")
            ax = pyplot.subplots(1, 2, figsize=(10, 5), layout="constrained")[1]
        if np.size(np.asarray(ax)) != 2:
            raise ValueError("ax must be two axes: one for the record and one for the ensemble")
        left, right = ax
        statistics = self._statistics
        paired = statistics[["variable", "site"]].sel(series=statistics["series_a"].to_numpy())
        by_site = len(set(paired["variable"].to_numpy())) == 1 and paired["site"][0] != ""
        labels = [
            drawing.plain(text, 28) for text in paired["site" if by_site else "series"].to_numpy()
        ]
        matrices = {
            "record": statistics["cross_correlation_record"],
            "ensemble mean": statistics["cross_correlation"].mean(["realization", "window"]),
        }
        lowest = float(np.floor(10 * np.nanmin([0.9, *(m.min() for m in matrices.values())])) / 10)
        size = 8 if len(labels) <= 16 else 6
        for axes, (title, matrix) in zip((left, right), matrices.items(), strict=True):
            image = axes.imshow(matrix, cmap="cividis", vmin=lowest, vmax=1)
            axes.set_xticks(range(len(labels)), labels, rotation=90, fontsize=size)
            axes.set_yticks(range(len(labels)), labels if axes is left else [], fontsize=size)
            axes.set_title(title)
        right.figure.colorbar(image, ax=[left, right], shrink=0.7, label="correlation")
        return left, right

    def _select(self, series: int | str) -> xr.Dataset:
        statistics = self._statistics
        if not isinstance(series, str):
            return statistics.isel(series=series)
        names = (statistics[key].to_numpy().tolist() for key in ("series", "site", "variable"))
        return statistics.isel(series=drawing.position(series, *names))


def _windows(statistic: xr.DataArray) -> Any:
    return statistic.to_numpy().reshape(-1, statistic.shape[-1])


def _band(ax: "Axes", x: Any, one: xr.Dataset, name: str) -> float:
    """Draw the ensemble's band and median and the record; return the band's lowest value."""
    windows = _windows(one[name])
    defined = np.isfinite(windows).any(axis=0)
    low, median, high = np.nanquantile(np.where(defined, windows, 0), [BAND[0], 0.5, BAND[1]], 0)
    style: Any = {"color": ENSEMBLE, "alpha": 0.2, "linewidth": 0}
    ax.fill_between(x, low, high, where=defined, label="ensemble, central 90%", **style)
    ax.plot(x[defined], median[defined], color=ENSEMBLE, label="ensemble median")
    ax.plot(x, one[f"{name}_record"], "o--", color=RECORD, markersize=4, label="record")
    return float(low.min())


def _step(one: xr.Dataset) -> str:
    return str(one.attrs["freq"]).removesuffix("ly")


def _quantity(one: xr.Dataset) -> str:
    return drawing.quantity(one["variable"].item(), one["units"].item())


def _finish(ax: "Axes", one: xr.Dataset, x_label: str, y_label: str) -> "Axes":
    return drawing.finish(ax, one["series"].item(), x_label, y_label)
